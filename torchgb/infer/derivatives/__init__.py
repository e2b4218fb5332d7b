"""Gradients through a fit. None follows a sampler's or an optimiser's steps.

`slopes` differentiates the density. `sampled`, `mode` and `cloud` turn that into the derivative of
a sampler's draws, of a Laplace fit and of a Gaussian guide. `origins` chooses among them, and
`linked` ties the choice to the result.
"""
