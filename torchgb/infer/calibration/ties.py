"""A loss with kinks at which many rows sit together, as a quantile of counts has.

The estimate then stays at one value or jumps to the next, and no curvature says which. So its
spread is taken from the bootstrap.
"""

import contextlib
from dataclasses import replace

import torch
from scipy import special
from torch import Tensor

from torchgb.infer.calibration.leverage import unit_rows
from torchgb.infer.calibration.units import Units
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.laplace import TOLERANCE, NoMode, Quadratic, laplace

_REPLICATES = 200
_AT_ONCE = 2**23  # Weights.
_MARGIN = 1.15  # The truth may be just the value at an interval's end, which the draws must pass.


def tied_share(target: LogJoint, units: Units, near: Quadratic) -> float:
    """Return the share of rows at a kink at the mode, or 0 if chance could put them there."""
    if near.smooth:
        return 0.0
    mode, size = near.mode, len(near.mode)
    turns = torch.arange(1, 1 + 3 * size, device=mode.device).view(3, size).double().square().cos()
    steps = (unit_rows(turns) @ near.factor.T).to(mode)
    lengths = mode.new_tensor([-0.03, -1.0, 0.03, 1.0]).view(-1, 1, 1)
    found = target.losses(mode + torch.cat([0 * steps[:1], (lengths * steps).flatten(0, 1)]))
    left, right = (found[1:] - found[0]).view(2, 2, len(steps), -1)
    kinked = ((left + right).abs() > 0.1 * (left.abs() + right.abs())).any(1)
    counts = torch.cat([kinked.double() @ units.counts, units.counts.sum(0, keepdim=True)])
    at_kink, nearby, rows = target.shards.sum(counts)[0].tolist()
    return at_kink / rows if at_kink > size + 1 + 0.2 * (nearby - size) else 0.0


def resolved(
    target: LogJoint, units: Units, near: Quadratic, eta: float
) -> tuple[Quadratic, float] | None:
    """Return a posterior without ties, and its eta, if a much higher one tells the rows apart.

    All rows look tied where the response's unit is far smaller than the posterior.
    """
    rounding = 1e3 * torch.finfo(near.mode.dtype).eps * near.mode.abs()
    with contextlib.suppress(NoMode):
        for _ in range(4):
            eta, near = 100 * eta, replace(near, factor=near.factor / 100)
            if (near.factor.norm(dim=1) < rounding).any():
                break
            near = laplace(target, eta, near, units.width)
            if not tied_share(target, units, near):
                return near, eta
    return None


def bootstrap_spread(units: Units, near: Quadratic, eta: float) -> Tensor:
    """Return a whitened covariance whose intervals about the mode hold those of the bootstrap."""
    target, found, widening = units.resampled, [], 1.0
    count, spread = min(_REPLICATES, 1 + _AT_ONCE // target.observations), target.space.spread
    for _ in range(0, _REPLICATES, count):
        weights, widening = units.resamples(count, near.mode, near.factor)
        # At the kink itself an optimiser sees no way down.
        start = near.mode + 0.1 * spread * torch.randn_like(spread.expand(count, -1))
        rounds = 500 + 50 * len(near.mode)
        found.append(target.maximise(start, eta * weights, spread, TOLERANCE, rounds).position)
    shifts = (torch.cat(found) - near.mode).double()
    ends = shifts.quantile(shifts.new_tensor([0.02, 0.98]), 0).abs().amax(0)
    sds = _MARGIN * widening * ends / special.ndtri(0.975)
    whitened = torch.linalg.solve(near.factor, sds.unsqueeze(1) * unit_rows(shifts.T))
    return whitened @ whitened.T + torch.ones_like(sds).diag()
