"""Variational guides as torch modules. Each owns its parameters, and is a Pyro guide too."""

from torchgb.guides.amortised import Amortised
from torchgb.guides.base import Product
from torchgb.guides.gaussian import FullGaussian, LowRank, MeanField, Mixture
from torchgb.guides.sitewise import Dirichlet, Discrete

__all__ = [
    "Amortised",
    "Dirichlet",
    "Discrete",
    "FullGaussian",
    "LowRank",
    "MeanField",
    "Mixture",
    "Product",
]
