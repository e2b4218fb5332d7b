"""The penalised binned loss, its minimiser, and the path over the penalties."""
