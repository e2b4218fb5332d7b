"""Quasi-likelihood regression with group effects, as a sequential posterior."""
