"""Pyro models with discrete latent variables. Each offers MSNG its conditionals directly."""

from torchgb.methods.discrete.annotation import Annotation
from torchgb.methods.discrete.networks import NoisyOrNetwork, SigmoidBeliefNetwork
from torchgb.methods.discrete.relational import ProbitFeatures, StochasticBlockModel

__all__ = [
    "Annotation",
    "NoisyOrNetwork",
    "ProbitFeatures",
    "SigmoidBeliefNetwork",
    "StochasticBlockModel",
]
