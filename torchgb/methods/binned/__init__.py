"""Binned multinomial regression: one classifier from labels of mixed resolution."""
