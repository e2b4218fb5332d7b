"""Small numerical helpers: functions of symmetric matrices, and a floor for logarithms."""

import torch
from torch import Tensor

#: Added to a probability before its log is taken, so that `0 * log(0)` is 0.
FLOOR = 1e-300
#: The log density given to an entry that is impossible or NaN. Differences then stay finite, and a
#: state that breaks fewer constraints is preferred to one that breaks more.
IMPOSSIBLE = -1e12


def matrix_power(matrix: Tensor, power: float, least: float = 1e-300) -> Tensor:
    """Raise symmetric matrices to a power, with their eigenvalues kept at `least` or above."""
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp(min=least).pow(power).unsqueeze(-2) @ vectors.mT


def transport(source: Tensor, target: Tensor) -> Tensor:
    """Return the symmetric T with T source T = target."""
    values, vectors = torch.linalg.eigh(source)
    roots = values.clamp(min=1e-300).sqrt().unsqueeze(-2)
    root, inverse = vectors * roots, vectors / roots
    return inverse @ matrix_power(root.mT @ target @ root, 0.5) @ inverse.mT
