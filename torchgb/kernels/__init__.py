"""Batched numerical operators."""
