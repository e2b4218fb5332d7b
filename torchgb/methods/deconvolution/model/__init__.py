"""The model and its parts, in standardised units."""
