"""Losses as torch modules. Each returns one value per observation."""

from torchgb.losses.compositional import CompositionalKL

__all__ = ["CompositionalKL"]
