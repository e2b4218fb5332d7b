"""Jacobians of a network's outputs in its weights, and Hessians of a loss in those outputs."""
