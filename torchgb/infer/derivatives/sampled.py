"""The derivative of a mean over a sampler's draws is a covariance:

    d E[f] = Cov(f, d log p).

So each draw gets a log weight of zero, whose derivative is that of its log density.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgb.core.fit import at_each_draw
from torchgb.core.tensors import Tensors
from torchgb.infer.derivatives.slopes import Slopes


def log_weights(
    slopes: Slopes, positions: Tensor, steady: Callable[[Tensor], Tensor] | None
) -> Tensor:
    """Return those of positions (draws, size). `steady` takes noise out of their cotangent."""
    return _LogWeights.apply(slopes, positions, steady, *slopes.sources)


class _LogWeights(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, slopes: Slopes, positions: Tensor, steady: Any, *sources: Tensor
    ) -> Tensor:
        ctx.slopes, ctx.positions, ctx.steady = slopes, positions, steady
        ctx.save_for_backward(*sources)
        return positions.new_zeros(len(positions))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple:
        _ = ctx.saved_tensors  # Torch refuses those that were changed in place.
        weights = ctx.steady(weights) if ctx.steady else weights
        return None, None, None, *ctx.slopes.pull(ctx.positions, weights)


def steadying(
    positions: Tensor, gradients: Callable[[], Tensor], approximate: bool = False
) -> Callable[[Tensor], Tensor] | None:
    """Return a control variate for centred weights (draws, ...), which is exact in a linear model.

    By Stein's identity, the covariance of the gradient and the position is minus the identity. How
    far the draws miss that shows the error in their own covariance. The density must have no edge.
    For `approximate` draws the miss may be of any size, and this is their linear response.
    """
    count, size = positions.shape
    centred = positions - positions.mean(0)
    limit = 4 * (1 + size**0.5) / count**0.5  # Beyond it, the gradients have heavy tails.
    if count < 2 * size if approximate else limit > 0.6:
        return None
    factor, failed = torch.linalg.cholesky_ex(centred.T @ centred / count)
    if failed:
        return None
    white = torch.linalg.solve_triangular(factor, centred.T, upper=False).T
    stein = (gradients() @ factor).T @ white / -count
    eye = torch.eye(size).to(stein)
    if not stein.isfinite().all():
        return None
    if (
        torch.linalg.eigvalsh(stein + stein.T)[0] <= 0
        if approximate
        else torch.linalg.matrix_norm(stein - eye, 2) > limit
    ):
        return None
    correction = (torch.linalg.inv(stein).T - eye) / count
    return lambda weights: weights + white @ (correction @ (white.T @ weights))


def moving(weights: Tensor, *draws: Tensor) -> Tensors:
    """Return draws (draws, ...) that move as `weights`, which are logs, move their two moments."""
    return _Moving.apply(weights, *draws)


class _Moving(torch.autograd.Function):
    """A cotangent is read as the gradient of a quadratic, whose values weigh the draws."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, *draws: Tensor) -> Tensors:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*draws)
        return tuple(own.clone() for own in draws)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple:
        pairs = [
            pair for pair in zip(ctx.saved_tensors, cotangents, strict=True) if pair[1] is not None
        ]
        values, slopes = (
            torch.cat([own.reshape(len(own), -1) for own in side], 1)
            for side in zip(*pairs, strict=True)
        )
        used = (slopes != 0).any(0)
        values, slopes = values[:, used].double(), slopes[:, used].double()
        values, level = values - values.mean(0), slopes.mean(0)
        weights = values @ level
        if (slopes != slopes[0]).any():
            weights += (_projected(slopes - level, values) * values).sum(1) / 2
        return weights - weights.mean(), *cotangents


def _projected(targets: Tensor, columns: Tensor) -> Tensor:
    """Return the least-squares fit of the targets by the columns, which may be collinear."""
    unit = columns / columns.norm(dim=0).clamp(min=1e-300)
    wide = unit.shape[1] > len(unit)
    squares, vectors = torch.linalg.eigh(unit @ unit.T if wide else unit.T @ unit)
    kept = squares > 1e-11 * squares[-1]
    basis = vectors[:, kept] if wide else unit @ (vectors[:, kept] / squares[kept].sqrt())
    return basis @ (basis.T @ targets)


class Reweighted:
    """Draws (draws, ...) of a method's own sampler, with gradients through their log weights."""

    def __init__(self, draws: dict[str, Tensor], log_densities: Tensor) -> None:
        self._held, self._weights = draws, log_densities - log_densities.detach()
        self.draws = dict(zip(draws, moving(self._weights, *draws.values()), strict=True))

    def expect(self, function: Callable[[Any], Tensor], device: torch.device) -> Tensor:
        held = {name: value.to(device) for name, value in self._held.items()}
        return weighted_mean(at_each_draw(function, held), self._weights.to(device))


def weighted_mean(values: Tensor, log_weights: Tensor) -> Tensor:
    return torch.tensordot(log_weights.softmax(0), values.to(log_weights), 1).to(values)
