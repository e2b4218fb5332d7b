"""Algebra on batches of small matrices."""

import torch
from torch import Tensor

from torchgb.methods.deconvolution.model.problem import RIDGE


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower factor, without the check that would wait for the device."""
    ridge = RIDGE * matrix.diagonal(dim1=-2, dim2=-1) + 1e-300
    return torch.linalg.cholesky_ex(matrix + ridge.diag_embed()).L


def inverse(lower: Tensor) -> Tensor:
    """Invert lower-triangular matrices."""
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)


def gram(matrix: Tensor) -> Tensor:
    """Return `matrix.mT @ matrix`."""
    return matrix.mT @ matrix


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply matrices (..., a, b) by vectors (..., b)."""
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)
