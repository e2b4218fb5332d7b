"""Algebra and random draws on batches of small matrices."""

import torch
from torch import Tensor
from torch.distributions import Gamma

from torchgb.methods.deconvolution.problem import RIDGE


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


def log_diagonal(lower: Tensor) -> Tensor:
    """Return half the log determinant of `lower @ lower.mT`."""
    return lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply matrices (..., a, b) by vectors (..., b)."""
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def gamma(shape: Tensor | float, rate: Tensor | float) -> Tensor:
    """Draw gamma variables. At least one argument is a tensor."""
    return Gamma(shape, rate, validate_args=False).sample()


def gaussian(precision: Tensor, linear: Tensor) -> Tensor:
    """Draw vectors with density proportional to exp(linear' x - x' precision x / 2)."""
    whitening = inverse(cholesky(precision))
    return times(whitening.mT, times(whitening, linear) + torch.randn_like(linear))


def wishart_root(degrees: Tensor, size: int) -> Tensor:
    """Draw lower-triangular B such that `B.mT @ B` is Wishart(degrees, identity)."""
    own = degrees.unsqueeze(-1) + torch.arange(1 - size, 1, device=degrees.device)
    root = gamma(own / 2, 0.5).sqrt().diag_embed()
    return root + torch.randn_like(root).tril(-1)


def accepts(gain: Tensor) -> Tensor:
    """Take Metropolis decisions on log ratios. NaN is rejected."""
    return torch.rand_like(gain).log() < gain
