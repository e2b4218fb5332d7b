"""Losses that are far from quadratic over their posterior, as they are with few events.

Rows without an event have scores near zero, and that is no certainty. So where the loss bends, the
sandwich may not narrow the posterior. And where the data bound a direction on one side only, the
density gets the slope of Jeffreys' prior, which is Firth's correction (Firth 1993, "Bias reduction
of maximum likelihood estimates").
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from torchgb.core.latents.space import Space
from torchgb.core.linalg import matrix_power
from torchgb.infer.calibration.leverage import unit_rows
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.laplace import Quadratic, covariance_factor

_ENOUGH = 30.0  # From about so many events on, a sandwich is believed.
_WORTH_IT = 0.2  # The least shift, in posterior sds, for which the slope is added.
_OPEN = 0.5  # The same, where the data must also be seen to separate.
_PRIOR_SHARE = 0.02  # Of the curvature. On a flat tail it is about one over the mode's distance.
_SHARPER = 3.0  # The curvature at a mode, over that across the posterior, which marks a kink.
_FLATTER = 0.35  # An open direction has less of the curvature that it has under Jeffreys' prior.


class Bends(NamedTuple):
    """Whitened axes (p, p) as columns, and for each about one over the events that bear on it."""

    axes: Tensor
    squares: Tensor

    def of_rows(self, scores: Tensor) -> Tensor:
        return (unit_rows(scores) @ self.axes).square() @ self.squares

    def floor(self, pooled: Tensor) -> Tensor:
        """Return the part of a pooled covariance that the sandwich may not go below."""
        axes = matrix_power(pooled, 0.5, least=0) @ self.axes
        return axes * doubt(self.squares) @ axes.T


def doubt(bends: Tensor) -> Tensor:
    """Map squared bends to the share of the pooled variance that a direction has at the least."""
    return 1 / (1 + (_ENOUGH * bends) ** -2)


def bends(target: LogJoint, posterior: Quadratic, eta: float, meat: Tensor) -> Bends:
    """Measure how far the gradient strays from a straight line, two sds along each axis."""
    axes = torch.linalg.eigh(meat)[1]
    if not posterior.smooth:
        return Bends(axes, 0 * axes[0])
    steps = 2 * torch.cat([axes.T, -axes.T])
    strays = (_slopes(target, posterior, eta, steps) + steps).norm(dim=1) / 2
    return Bends(axes, strays.nan_to_num(3).view(2, -1).amax(0).clamp(max=3).square())


def jeffreys_slope(
    target: LogJoint, near: Quadratic | None, rate: float, always: bool
) -> Tensor | None:
    """Return the slope of half the log determinant of the curvature, at the mode that it gives.

    Unless `always`, that is only along the directions that the data leave open, if there are any.
    `near` is the posterior without it. Far out on a flat tail that does not pass for smooth.
    """
    if near and near.smooth:
        shifts = unit_rows(near.factor) @ _half_log_determinant_slope(target, near, rate)
        if not shifts.abs().max() > (_WORTH_IT if always else _OPEN):
            return None
    if not always:
        if near is None:
            return None
        precision, prior = (target.derivatives(near.mode, own)[0] for own in (rate, 0.0))
        shares = torch.linalg.eigvals(torch.linalg.pinv(precision, hermitian=True) @ prior).real
        # The prior has all of the curvature if the loss has only kinks.
        if shares.max() < _PRIOR_SHARE or shares.min() > 0.99:
            return None
        # A flat tail curves less at the mode than around it, and a rounded kink far more.
        if torch.linalg.eigvalsh(near.factor.T @ precision @ near.factor)[-1] > _SHARPER:
            return None
    gentle = near and near.smooth and shifts.abs().max() < _OPEN
    firth = _firth(target, near.mode if near and gentle else target.space.centre, rate)
    if firth is None:
        return None
    slope = _half_log_determinant_slope(target, firth, rate)
    if not always:
        values, axes = torch.linalg.eigh(firth.factor.T @ precision @ firth.factor)
        free = axes[:, values < _FLATTER]
        slope = free @ (free.T @ slope)
    return torch.linalg.solve(firth.factor.T, slope) if slope.any() else None


def with_slope(model: PreparedModel, slope: Tensor) -> PreparedModel:
    """Return the model with a term that is linear in its unconstrained coordinates."""
    return replace(model, function=_Sloped(model.function, Space(model.sites.values()), slope))


class _Sloped(Messenger):
    def __init__(self, function: Callable[..., Any], space: Space, slope: Tensor) -> None:
        super().__init__()
        self._function, self._space, self._slope = function, space, slope.to(space.centre)
        self._values: dict[str, Tensor] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with self:
            result = self._function(*args, **kwargs)
        values, self._values = self._values, {}
        pyro.factor("jeffreys_slope", self._space.unconstrain(values) @ self._slope)
        return result

    def _pyro_post_sample(self, msg: Any) -> None:
        self._values[msg["name"]] = msg["value"]


def _slopes(target: LogJoint, near: Quadratic, rate: float, steps: Tensor) -> Tensor:
    """Return how the whitened gradient changes over whitened steps (count, p) from the mode."""
    steps = torch.cat([0 * steps[:1], steps])
    found = target.value_and_gradient(near.mode + (steps @ near.factor.T).to(near.mode), rate)[1]
    return (found[1:].double() - found[0]) @ near.factor


def _half_log_determinant_slope(target: LogJoint, near: Quadratic, rate: float) -> Tensor:
    """In whitened coordinates, by second differences of the gradient."""
    axes = 0.15 * torch.ones_like(near.factor[0]).diag()
    return -_slopes(target, near, rate, torch.cat([axes, -axes])).sum(0) / (2 * 0.15**2)


def _firth(target: LogJoint, start: Tensor, rate: float) -> Quadratic | None:
    """Maximise the density times the root of its curvature's determinant, by Newton's method."""

    def at(position: Tensor) -> tuple[float, Quadratic | None]:
        precision, scores = target.derivatives(position, rate)
        if (factor := covariance_factor(precision)) is None:
            return -math.inf, None
        value = float(target.value(position.unsqueeze(0), rate) - factor.diagonal().log().sum())
        if not math.isfinite(value):
            return -math.inf, None
        return value, Quadratic(position, factor, precision, scores, True)

    value, near = at(start)
    for _ in range(60):
        if near is None:
            break
        gradient = target.value_and_gradient(near.mode.unsqueeze(0), rate)[1][0].double()
        step = gradient @ near.factor + _half_log_determinant_slope(target, near, rate)
        if (length := float(step.norm())) < 0.03:
            return near
        # No direction that rests on few rows may leap, or it would land on a flat tail.
        move = (near.factor @ step).to(start) / max(length, 1.0) ** 0.25
        tries = (at(near.mode + move / 2**halvings) for halvings in range(12))
        value, better = next((found for found in tries if found[0] > value), (value, None))
        if better is None and length < 0.3:  # Differences of the gradient are no more exact.
            return near
        near = better
    return None
