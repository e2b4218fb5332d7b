"""The derivative of the Gaussian that maximises the ELBO, from a cloud of its points.

In its own whitened coordinates, the Gaussian moves its points z to shift + z + stretch @ z. Both
stay where the ELBO's gradient is zero, which one linear solve turns into their derivative. Slopes
are differences across a part of an sd, so they hold for a loss with kinks too.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgb.core.linalg import matrix_power
from torchgb.core.tensors import Tensors
from torchgb.infer.derivatives.slopes import Slopes

MOST = 2000  # Coordinates.
_STEP, _ROUNDS, _TOLERANCE = 0.25, 10, 0.01
_PAIRS, _FEWEST_PAIRS, _ENTRIES = 512, 64, 2**26


def balanced(pairs: int, like: Tensor) -> Tensor:
    """Return points (2 pairs, size) with the first three moments of a standard normal."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(max(pairs, 2 * len(like)), len(like), generator=generator, device="cpu")
    white = torch.linalg.qr(noise.to(like)).Q * len(noise) ** 0.5
    return torch.cat([white, -white])


def affordable(size: int) -> int:
    """Return the number of pairs for a model whose run makes so many entries."""
    return min(max(_ENTRIES // size, _FEWEST_PAIRS), _PAIRS)


def moving(slopes: Slopes, mean: Tensor, factor: Tensor, diagonal: bool) -> Tensors:
    """Return the mean and a factor of the covariance, as functions of the sources."""
    slopes.prepare(mean)
    slopes.gradients(mean[None])
    return _Implicit.apply(slopes, (mean, factor, diagonal), *slopes.sources)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slopes: Slopes, gaussian: tuple, *sources: Tensor) -> Tensors:
        ctx.slopes, ctx.gaussian = slopes, gaussian
        ctx.save_for_backward(*sources)
        return gaussian[0].clone(), gaussian[1].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple:
        _ = ctx.saved_tensors  # Torch refuses those that were changed in place.
        return None, None, *pull(ctx.slopes, *ctx.gaussian, *cotangents)


def pull(
    slopes: Slopes, mean: Tensor, factor: Tensor, diagonal: bool, of_mean: Tensor, of_factor: Tensor
) -> Tensors:
    """Map the cotangents of the mean and the factor to those of the sources."""
    cloud = _Cloud(slopes, mean, factor, diagonal)
    residual = cloud.move(factor.T @ of_mean, factor.T @ of_factor)
    found, direction = torch.zeros_like(residual), cloud.preconditioned(residual)
    first = size = (residual * direction).sum()
    for _ in range(_ROUNDS):  # Conjugate gradients.
        if not size > _TOLERANCE**2 * first:
            break
        product = cloud.curved(direction)
        if not (curvature := (direction * product).sum()) > 0:
            break
        found, residual = (
            found + size / curvature * direction,
            residual - size / curvature * product,
        )
        better = cloud.preconditioned(residual)
        earlier, size = size, (residual * better).sum()
        direction = better + size / earlier * direction
    return slopes.pull(*cloud.differences(found))


class _Cloud:
    """A move is a matrix (1 + size, size): the shift, above the symmetric stretch."""

    def __init__(self, slopes: Slopes, mean: Tensor, factor: Tensor, diagonal: bool) -> None:
        self._slopes, self._mean, self._factor, self._diagonal = slopes, mean, factor, diagonal
        self._white = white = balanced(affordable(slopes.size), mean)
        precision = (slopes.gradients(mean + white @ factor.T) @ factor).T @ white / -len(white)
        self._response = matrix_power((precision + precision.T) / 2, -1, least=1e-8)

    def move(self, shift: Tensor, stretch: Tensor) -> Tensor:
        stretch = stretch.diagonal().diag() if self._diagonal else (stretch + stretch.T) / 2
        return torch.cat([shift[None], stretch])

    def preconditioned(self, move: Tensor) -> Tensor:
        return torch.cat([move[:1] @ self._response, move[1:] / 2])

    def differences(self, move: Tensor) -> Tensors:
        """Return positions, and the weights that give a mean's slope along the move."""
        unit = _STEP / move.norm().clamp(min=1e-150)
        moved = unit * (move[0] + self._white @ move[1:])
        white = torch.cat([self._white + moved, self._white - moved])
        signs = white.new_tensor([1, -1]).repeat_interleave(len(moved))
        return self._mean + white @ self._factor.T, signs / (unit * len(white))

    def curved(self, move: Tensor) -> Tensor:
        """Multiply by minus the ELBO's Hessian."""
        positions, weights = self.differences(move)
        change = self._slopes.gradients(positions) * weights[:, None] @ self._factor
        return self.move(-change.sum(0), move[1:] - change.T @ self._white.repeat(2, 1))
