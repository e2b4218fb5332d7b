"""The Gibbs sampler in Numba, a chain per thread. `batched` is the same sampler in torch.

It draws from conjugate conditionals, and so is no copy of an engine. The form in torch takes 11 to
17 times as long on the CPU (`scripts/benchmarks/deconvolution.py`).
"""
