"""Calibration by the sandwich covariance of the mode.

In the whitened coordinates of the posterior, with prior precision P and V the sum of squared
scores, the mode varies around the truth with covariance V + P. Intervals hold when that is the
identity, that is when V equals the loss's curvature I - P. One eta can match their traces.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.linalg import matrix_power, transport
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.states import recorded
from torchgb.infer.laplace import Quadratic, laplace
from torchgb.infer.tracing.log_joint import LogJoint

_ROUNDS = 15


@recorded("Sandwich", "eta posterior meat")
@dataclass(frozen=True)
class Sandwich:
    eta: float
    posterior: Quadratic
    meat: Tensor  # V

    def adjusted(self, unconstrained: Tensor, exact: bool) -> Tensor:
        """Stretch draws (..., size) about their mean, to the sandwich covariance.

        Exact draws of a smooth posterior are stretched by the ratio to its Gaussian approximation,
        which leaves alone a skewed parameter that rests on its prior. Others are measured first.
        """
        factor, flat = self.posterior.factor, unconstrained.double().flatten(0, -2)
        whitened = torch.linalg.solve(factor, (flat - flat.mean(0)).T)
        wanted = self.meat + matrix_power(self.posterior.prior, 1, least=0)
        if exact and self.posterior.smooth:
            stretch = matrix_power(wanted, 0.5)
        elif len(flat) > 2 * len(factor):
            stretch = transport(whitened @ whitened.T / (len(flat) - 1), wanted)
        else:
            raise InputError(
                f"{len(flat)} draws are too few to adjust {len(factor)} parameters. Raise draws."
            )
        return (
            (flat.mean(0) + (factor @ stretch @ whitened).T)
            .to(unconstrained)
            .view(unconstrained.shape)
        )


def sandwich_at(target: LogJoint, eta: float, near: Quadratic | None = None) -> Sandwich:
    """Return the sandwich at a given eta. The target's own eta must be 1."""
    count, size = target.observations, target.space.size
    # For quantile regression this cloud is a kernel of width n^(-1/3), the order that Hall and
    # Sheather found best for intervals. It is never smaller than the posterior itself.
    posterior = laplace(target, eta, near, width=max(1.5, 1.5 * count ** (1 / 6) / math.sqrt(size)))
    # A row pulls the mode towards itself, and so hides part of its score. Undo that, as HC3 does.
    # Its leverage is its curvature, summed over the whitened axes.
    middle = target.losses(posterior.mode.unsqueeze(0))[0].double()
    leverage = torch.zeros_like(middle)
    for axes in posterior.factor.T.to(posterior.mode).split(target.density.mapped.chunk):
        sides = (target.losses(posterior.mode + sign * axes).double() for sign in (-1, 1))
        leverage += eta * (sum(sides) - 2 * middle).sum(0)
    scores = posterior.scores / (1 - leverage.nan_to_num(0).clamp(0, 0.5)).unsqueeze(-1)
    scores = scores - target.shards.sum(scores.sum(0))[0] / count
    return Sandwich(eta, posterior, *target.shards.sum(scores.T @ scores))


def match_sandwich(target: LogJoint, monitor: Monitor) -> Sandwich:
    """Iterate eta to the value at which the traces match."""
    eta, near = 1.0, None
    monitor.phase("calibrating", _ROUNDS)
    for count in range(_ROUNDS):
        found = sandwich_at(target, eta, near)
        monitor.scalars("calibration", {"eta": eta}, count)
        monitor.advance()
        curvature = target.space.size - found.posterior.prior.trace()
        ratio = float(curvature / found.meat.trace())
        # A smoothed curvature is noisy, and no more rounds would mend that.
        if abs(ratio - 1) < (0.005 if found.posterior.smooth else 0.03 * (1 + count)):
            return found
        if not ratio < math.inf:
            break
        # Far from the loss's minimum its curvature may be negative. A higher eta gets closer.
        ratio = min(max(ratio, 1e-6), 1e6) if ratio > 0 else 10
        eta, near = (
            eta * ratio,
            replace(found.posterior, factor=found.posterior.factor / max(ratio, 1) ** 0.5),
        )
    raise InputError(
        f"eta did not settle (it reached {eta:.3g}), as happens when {target.space.size} "
        f"parameters can fit {target.observations} observations perfectly. Use fewer parameters "
        "or more observations, or give a number for eta."
    )
