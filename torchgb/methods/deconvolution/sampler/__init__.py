"""The Gibbs sampler in Numba, with a chain per thread, and the variational fit."""
