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
from torchgb.losses.survival import Cox

__all__ = [
    "Absolute",
    "BinnedCrossEntropy",
    "CompositionalKL",
    "Cox",
    "Hinge",
    "Huber",
    "Logistic",
    "MixtureNLL",
    "Quantile",
    "QuasiLikelihood",
    "Squared",
]
