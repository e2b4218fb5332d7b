"""Pyro distributions that Pyro lacks."""

from torchgb.distributions.log_dirichlet import LogDirichlet

__all__ = ["LogDirichlet"]
