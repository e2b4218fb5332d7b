"""Marginalised stochastic natural gradients, for discrete sites."""
