"""Pyro models. Those with discrete latent variables offer MSNG their conditionals directly."""

from torchgb.methods.deconvolution.model.pyro_model import Deconvolution
from torchgb.methods.discrete.annotation import Annotation
from torchgb.methods.discrete.networks import NoisyOrNetwork, SigmoidBeliefNetwork
from torchgb.methods.discrete.relational import ProbitFeatures, StochasticBlockModel

__all__ = [
    "Annotation",
    "Deconvolution",
    "NoisyOrNetwork",
    "ProbitFeatures",
    "SigmoidBeliefNetwork",
    "StochasticBlockModel",
]
