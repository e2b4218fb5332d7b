"""Pictures of results, drawn on figures of their own so that no backend is needed."""
