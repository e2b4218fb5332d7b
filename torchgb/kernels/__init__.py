"""Fused, batched operators, each with a plain-torch, a CPU and a CUDA path."""

from torchgb.kernels.binned import binned_cross_entropy
from torchgb.kernels.kl import compositional_kl
from torchgb.kernels.mixture import mixture_log_prob, mixture_responsibilities
from torchgb.kernels.paths import last_path

__all__ = [
    "binned_cross_entropy",
    "compositional_kl",
    "last_path",
    "mixture_log_prob",
    "mixture_responsibilities",
]
