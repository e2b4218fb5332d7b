"""The Gibbs sampler in Numba, a chain per thread. `batched` is the same sampler in torch.

It draws from conjugate conditionals, and so is no copy of an engine. A chain in torch takes 16
times as long on the CPU (`scripts/benchmarks/deconvolution.py`).
"""
