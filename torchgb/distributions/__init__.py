"""Pyro distributions that Pyro lacks."""

from torchgb.distributions.bingham import Bingham, FisherBingham, SequentialBingham
from torchgb.distributions.gaussian_mixture import GaussianMixture
from torchgb.distributions.log_dirichlet import LogDirichlet

__all__ = ["Bingham", "FisherBingham", "GaussianMixture", "LogDirichlet", "SequentialBingham"]
