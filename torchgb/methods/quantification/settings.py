"""The checked options of a run."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Settings:
    """How to sample. See `quantify`."""

    method: str  # As in `quantify`, or "average" where the matrices are the identity
    backend: str
    device: torch.device
    chains: int
    draws: int
    warmup: int
    max_thin: int
    coarsening: int
