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
from torchgb.infer.calibration import bounds, ties
from torchgb.infer.calibration.units import Units
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.laplace import NoMode, Quadratic, laplace

_ROUNDS = 15
_FAR = 2.0  # The draws' root mean square distance from the mode, in sds of its Gaussian.


@recorded("Sandwich", "eta posterior meat ratio tied")
@dataclass(frozen=True)
class Sandwich:
    eta: float
    posterior: Quadratic
    meat: Tensor  # V, widened where it rests on few rows.
    ratio: float = 1.0  # By which eta would have to grow to match the traces.
    tied: bool = False  # Whether V is the bootstrap's, for want of a curvature.

    def sds(self) -> tuple[Tensor, Tensor]:
        """Return each parameter's sd under the sandwich, and under the posterior."""
        factor = self.posterior.factor
        wanted = self.meat + matrix_power(self.posterior.prior, 1, least=0)
        return ((factor @ wanted) * factor).sum(1).sqrt(), factor.norm(dim=1)

    def adjusted(self, unconstrained: Tensor, exact: bool) -> Tensor:
        """Stretch draws (..., size) about their mean, to the sandwich covariance.

        Exact draws of a smooth posterior are stretched by the ratio to its Gaussian approximation,
        which leaves alone a skewed parameter that rests on its prior. Others are measured first.
        """
        factor, flat = self.posterior.factor, unconstrained.double().flatten(0, -2)
        whitened = torch.linalg.solve(factor, (flat - flat.mean(0)).T)
        wanted = self.meat + matrix_power(self.posterior.prior, 1, least=0)
        if self.tied:  # The posterior's shape is then that of one kink.
            noise = torch.randn_like(flat) @ matrix_power(wanted, 0.5) @ factor.T
            return (self.posterior.mode + noise).to(unconstrained).view(unconstrained.shape)
        if exact and self.posterior.smooth:
            stretch = matrix_power(wanted, 0.5)
        elif len(flat) > 2 * len(factor):
            # Draws that go far from the mode are on a flat side, where the data say nothing.
            away = torch.linalg.solve(factor, (flat - self.posterior.mode).T)
            far = away @ away.T / len(flat) - _FAR**2 * torch.ones_like(factor[0]).diag()
            wanted = wanted + matrix_power(far, 1, least=0) * exact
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


def sandwich_at(
    target: LogJoint, units: Units, eta: float, near: Quadratic | None = None
) -> Sandwich:
    """Return the sandwich at a given eta. The target's own eta must be 1."""
    posterior = laplace(target, eta, near, units.width)
    return _sandwich(target, units, eta, posterior, ties.tied_share(target, units, posterior) > 0)


def match_sandwich(
    target: LogJoint, units: Units, monitor: Monitor, posterior: Quadratic | None = None
) -> Sandwich:
    """Iterate eta to the value at which the traces match. `posterior` is that at the first."""
    eta = units.events or 1.0
    monitor.phase("calibrating", _ROUNDS)
    try:
        posterior = posterior or laplace(target, eta, None, units.width)
    except NoMode:  # The loss may be so large that its rounding hides the mode.
        total = target.losses(target.space.centre.unsqueeze(0)).abs().sum()
        size = float(target.shards.sum(total)[0]) / target.observations
        if not 1 < size < math.inf:
            raise
        eta, posterior = 1 / size, laplace(target, 1 / size, None, units.width)
    best, sides = None, set()
    for count in range(_ROUNDS):
        tied = ties.tied_share(target, units, posterior)
        if tied > 0.3 and (finer := ties.resolved(target, units, posterior, eta)):
            (posterior, eta), tied = finer, 0.0
        found = _sandwich(target, units, eta, posterior, tied > 0)
        monitor.scalars("calibration", {"eta": eta}, count)
        monitor.advance()
        ratio = found.ratio
        # A smoothed curvature is noisy, and no more rounds would mend that.
        if abs(ratio - 1) < (0.005 if posterior.smooth else 0.03 * (1 + count)):
            return found
        if 0 < ratio < math.inf:
            best = min(best or found, found, key=lambda own: abs(math.log(own.ratio)))
            sides.add(ratio > 1)
        if not ratio < math.inf:
            break
        # Far from the loss's minimum its curvature may be negative. A higher eta gets closer.
        ratio = min(max(ratio, 1e-6), 1e6) if ratio > 0 else 10
        eta, near = eta * ratio, replace(posterior, factor=posterior.factor / max(ratio, 1) ** 0.5)
        posterior = laplace(target, eta, near, units.width)
    # A curvature that jumps, as Huber's does, may leave no eta at which the traces match.
    if best and (len(sides) == 2 or (best is found and 1 / 3 < best.ratio < 3)):
        return best
    raise InputError(
        f"eta did not settle (it reached {eta:.3g}), as happens when {target.space.size} "
        f"parameters can fit {units.count} observations or clusters perfectly. Use fewer "
        "parameters or more of those, or give a number for eta."
    )


def _sandwich(
    target: LogJoint, units: Units, eta: float, posterior: Quadratic, tied: bool
) -> Sandwich:
    if tied:
        return Sandwich(eta, posterior, ties.bootstrap_spread(units, posterior, eta), tied=True)
    posterior = replace(posterior, prior=posterior.prior + bounds.curvature(target, posterior))
    meat, trace = units.meat(posterior, eta)
    return Sandwich(eta, posterior, meat, float((len(meat) - posterior.prior.trace()) / trace))
