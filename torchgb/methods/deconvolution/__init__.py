"""Density deconvolution: the distribution of true values, from noisy repeated measurements."""
