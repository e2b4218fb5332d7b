"""The Gibbs sampler in Numba, a chain per thread. `batched` is the same sampler in torch."""
