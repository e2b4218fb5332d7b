"""Posteriors over the weights of trained networks, from streams of batches."""
