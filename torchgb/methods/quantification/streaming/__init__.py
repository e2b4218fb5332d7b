"""Predictions that arrive in batches."""
