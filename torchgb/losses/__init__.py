"""Losses as torch modules. Each returns one value per observation."""

from torchgb.losses.fused import BinnedCrossEntropy, CompositionalKL, MixtureNLL
from torchgb.losses.pointwise import (
    Absolute,
    Hinge,
    Huber,
    Logistic,
    Quantile,
    QuasiLikelihood,
    Squared,
)

__all__ = [
    "Absolute",
    "BinnedCrossEntropy",
    "CompositionalKL",
    "Hinge",
    "Huber",
    "Logistic",
    "MixtureNLL",
    "Quantile",
    "QuasiLikelihood",
    "Squared",
]
