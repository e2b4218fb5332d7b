"""One funnel, as a warm-up's draws and gradients show it, and a map that straightens it.

Given a scale t, a block of coordinates is taken to be Gaussian with the precision R + exp(a t) Q,
as it is in any normal hierarchy, random walk or field, however the model writes that. One basis
makes both matrices diagonal. In it, each direction is sampled as (u - mean) / sd, with

    1 / sd² = r + q exp(a t),    mean = sd² (b + exp(a t) (c + d t)).

Any values give the same posterior. The basis comes from the curvature in the neck and in the bulk,
and the rest from regressing the gradients on the draws.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgb.core.runtime.states import recorded
from torchgb.core.tensors import Tensors

Slopes = Callable[[Tensor], Tensor]  # From positions (count, size) to the log density's gradients.

_LOG_RATES = -1.5, 2.5  # The range of log a, by the scale's sd.
_USELESS = 1e3
_NARROWS = 0.05  # The least rise in a direction's curvature, from the bulk to the neck.
_TIED = 0.8  # A correlation.
_BATCH, _MOST_DRAWS = 64, 150


@recorded("Funnel", "scale block line origin basis coefficients")
class Funnel(NamedTuple):
    scale: int  # Its coordinate.
    block: Tensor  # The coordinates that it narrows.
    line: Tensor  # The scale's centre, and a.
    origin: Tensor
    basis: Tensor  # (directions, block)
    coefficients: Tensor  # (5, directions): r, q, b, c and d

    def plain(self, position: Tensor) -> Tensors:
        """Map straightened positions (..., size) back. Return the log Jacobians too."""
        mean, sd = self._given_scale(position)
        own = self.origin + (mean + sd * position[..., self.block]) @ self.basis
        return position.index_copy(-1, self.block, own), sd.log().sum(-1)

    def entered(self, plain: Tensor) -> Tensor:
        mean, sd = self._given_scale(plain)
        along = torch.linalg.solve(self.basis, plain[..., self.block] - self.origin, left=False)
        return plain.index_copy(-1, self.block, (along - mean) / sd)

    def slopes(self, position: Tensor, of_plain: Slopes) -> Tensor:
        """Return the gradients at straightened positions."""
        with torch.enable_grad():
            plain, log_jacobian = self.plain(position := position.detach().requires_grad_())
            total = (plain * of_plain(plain.detach())).sum() + log_jacobian.sum()
            return torch.autograd.grad(total, position)[0]

    def _given_scale(self, position: Tensor) -> Tensors:
        r, q, b, c, d = self.coefficients
        t = self.line[1] * (position[..., self.scale, None] - self.line[0])
        precision = r + q * t.exp()
        return (b + t.exp() * (c + d * t)) / precision, precision.rsqrt()


def undone(funnels: list[Funnel], positions: Tensor) -> tuple[Tensor, Any]:
    """Undo some straightenings. Return the log Jacobians too."""
    total: Any = 0.0
    for funnel in reversed(funnels):
        positions, log_jacobian = funnel.plain(positions)
        total = total + log_jacobian
    return positions, total


def through(funnel: Funnel, x: Tensor, g: Tensor, slopes: Slopes) -> tuple[Tensor, Tensor, Slopes]:
    """Return draws, their gradients and the gradient's function, with a funnel straightened."""
    straight, further = funnel.entered(x), functools.partial(funnel.slopes, of_plain=slopes)
    return straight, funnel.slopes(straight, lambda _: g), further


def fitted(
    necks: Sequence[tuple[int, float]], block: Tensor, x: Tensor, g: Tensor, slopes: Slopes
) -> Funnel | None:
    """Fit a funnel to draws and their gradients (count, size).

    `necks` has its scale and the side of its neck, and then those of the funnels that follow. Its
    basis is found deep in theirs, so that its map leaves alone what they narrow.
    """
    (scale, side), *later = necks
    centre, unit = x[:, scale].mean(), side * x[:, scale].std()
    t = (x[:, scale] - centre) / unit
    deepest = t.topk(max(8, len(t) // 10)).indices
    depths = torch.stack([t.max() + 1, t.mean()]) - t[deepest].mean()
    neck, bulk = x[deepest].mean(0) + side * depths[:, None] * (step := ridge(scale, x))
    for other, way in later:
        neck[other] = bulk[other] = way * ((way * x[:, other]).max() + 2 * x[:, other].std())
    steps = 1 / g[deepest][:, block].abs().median(0).values.clamp(min=1e-30)
    wide, narrow = (_curvature(slopes, point, block, steps) for point in (bulk, neck))
    if not (wide + narrow).isfinite().all():
        return None
    sizes, axes = torch.linalg.eigh(wide + wide.T)
    white = axes.T * (sizes.abs() / 2).clamp(min=1e-10).rsqrt()[:, None]
    _, rises, turn = torch.linalg.svd(white @ (narrow - wide) @ white.T)
    basis = turn @ white * steps
    origin, inverse = neck[block], torch.linalg.inv_ex(basis).inverse

    def given_the_rest(draws: Tensor) -> Funnel | None:
        """Coordinates outside the block would be noise in the regression, so they are held."""
        held = neck + (draws[:, scale, None] - neck[scale]) / step[scale] * step
        held[:, block] = draws[:, block]
        found, depth = slopes(held), (held[:, scale] - centre) / unit
        along = inverse.T @ (held[:, block] - origin).T, basis @ found[:, block].T
        if not (best := _best(*along, depth, found[:, scale] * unit, rises > _NARROWS)):
            return None
        return Funnel(scale, block, torch.stack([centre, best[0] / unit]), origin, basis, best[1])

    x = x[:: math.ceil(len(x) / _MOST_DRAWS)]
    if not (first := given_the_rest(x)):
        return None
    deeper = first.plain(first.entered(x) + 2 * side * step.index_fill(0, block, 0))[0]
    return given_the_rest(torch.cat([x, deeper])) or first


def _best(
    u: Tensor, g: Tensor, t: Tensor, by_t: Tensor, narrows: Tensor
) -> tuple[float, Tensor] | None:
    """Return the rate and coefficients of the least Fisher divergence from a Gaussian.

    `u` and `g` are positions and gradients (directions, count). `t` is the scale, in sds, and
    `by_t` the gradient in it.
    """
    from scipy.optimize import minimize_scalar

    tried = {}

    def divergence(log_rate: float) -> float:
        rate = math.exp(log_rate)
        tried[log_rate] = found = _regressed(u, g, rate * t, narrows)
        (r, q, b, c, d), w = found[..., None], (rate * t).exp()
        variances, pull = 1 / (r + q * w), w * (c + d * rate * t)
        mean, narrowing = (b + pull) * variances, q * w * variances
        # The slope along the scale, with the straightened coordinates held.
        drifts = (pull + d * w) * variances - narrowing * (u + mean) / 2
        slopes = by_t + rate * (g * drifts - narrowing / 2).sum(0)
        misses = (u - mean + g * variances) * variances.rsqrt()
        return float((misses.var(1).sum() + slopes.var()).log().nan_to_num(_USELESS, _USELESS))

    best = minimize_scalar(divergence, bounds=_LOG_RATES, options={"xatol": 0.01})
    return (math.exp(best.x), tried[best.x]) if best.fun < _USELESS else None


def ridge(scale: int, x: Tensor) -> Tensor:
    """Return a step of one sd in a scale, with that of the coordinates which keep pace with it.

    The two shapes of a beta prior are such a pair. Their ratio is well known, and their sum is not.
    """
    centred = x - x.mean(0)
    steps = centred[:, scale] @ centred / (len(x) - 1) / x[:, scale].std()
    return steps * (steps.abs() > _TIED * x.std(0))


def _curvature(slopes: Slopes, point: Tensor, block: Tensor, steps: Tensor) -> Tensor:
    """Return minus the block's Hessian in units of `steps`, by differences. A kink has one too."""
    rows = []
    for places, own in zip(block.split(_BATCH), steps.split(_BATCH), strict=True):
        shifts = point.new_zeros(len(own), len(point)).scatter(1, places[:, None], own[:, None])
        rows.append((slopes(point - shifts) - slopes(point + shifts))[:, block])
    return torch.cat(rows) * steps / 2


def _regressed(u: Tensor, g: Tensor, t: Tensor, narrows: Tensor) -> Tensor:
    """Return the coefficients, from positions and gradients (directions, count).

    A direction that does not narrow, or whose regression says otherwise, is left as it is.
    """
    w = t.exp()
    terms = torch.stack(torch.broadcast_tensors(-u, -u * w, torch.ones_like(w), w, w * t), 1)
    variances, plain = 1 / (1 + w), torch.eye(5).to(u)[0]
    for _ in range(2):
        weighted = terms * variances
        square = weighted @ terms.mT
        square = square + 1e-10 * square.diagonal(dim1=1, dim2=2).diag_embed()
        found = torch.linalg.solve_ex(square, weighted @ g[..., None]).result[..., 0]
        found[:, 0].clamp_(min=0)
        found = found.where((narrows & (found[:, 1] > 0))[:, None], plain)
        variances = (1 / (found[:, :1] + found[:, 1:2] * w))[:, None]
    return found.T.contiguous()
