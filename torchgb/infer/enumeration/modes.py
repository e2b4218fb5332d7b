"""Search a summed density for its highest modes.

A mixture has many low ones, in which two clusters share a component. Chains that all start in one
would agree with each other. So the optimiser runs from many starts, and then from the best with a
component split in two (Ueda et al. 2000, "SMEM Algorithm for Mixture Models"), with components
swapped, or with some coordinates drawn anew.
"""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchgb.infer.enumeration.labels import Labelling, candidates
from torchgb.infer.tracing.log_joint import MOST_OPTIMISED, LogJoint

_STARTS, _ROUNDS = 24, 12
_WIDEST = 30.0  # The most that a prior's spread is believed.


def search(target: LogJoint, symmetry: Labelling | None) -> Tensor | None:
    """Return positions at the modes that may hold mass, the highest first, if any is found.

    Under a symmetry they all have one labelling.
    """
    space = target.space
    if space.size > MOST_OPTIMISED:
        return None
    spreads = [site.spread.flatten() for site in space.sites if site.spread is not None]
    wide = torch.cat(spreads).clamp(max=_WIDEST)
    labellings = [symmetry] if symmetry else list(candidates(target.model.summed.model))
    labellings = [own for own in labellings if own.parts[1:]]

    starts = target.starts(_STARTS, optimise=False)
    starts[::2] = space.centre + wide * torch.randn_like(starts[::2])
    positions, heights, idle = starts[:0], starts.new_empty(0, dtype=torch.float64), 0
    for _ in range(_ROUNDS):
        # In a funnel the density rises without end, and that is no place to start.
        found = target.maximise(starts, 1.0, space.spread, 0.02, 100 + 10 * space.size)
        kept, best = found.reached & found.value.isfinite(), max(heights.tolist() or [-math.inf])
        heights, order = torch.cat([heights, found.value[kept]]).sort(descending=True, stable=True)
        positions = torch.cat([positions, found.position[kept]])[order]
        if not len(heights):
            return None
        idle = idle + 1 if heights[0] < best + 1 else 0
        if idle > max([own.count > 2 for own in labellings], default=0):
            break
        starts = _mutations(target, positions[0], wide, labellings)
    # No volume is likely to make up for a wider gap.
    positions = positions[heights > heights[0] - 8 - space.size / 2]
    if symmetry and len(positions) > 1:
        values = space.constrain(positions)[0]
        positions = space.unconstrain(symmetry.relabelled(values, symmetry.order(values)))
        positions = positions[positions.isfinite().all(1)]
    return positions if len(positions) else None


def _mutations(target: LogJoint, best: Tensor, wide: Tensor, labellings: list[Labelling]) -> Tensor:
    space = target.space
    starts = best.repeat(_STARTS, 1)
    anew = torch.rand_like(starts) < max(1 / 8, 1 / space.size)
    starts = starts.where(~anew, space.centre + wide * torch.randn_like(starts))
    count = 3 * _STARTS // 4 // max(len(labellings), 1)
    for at, labelling in enumerate(labellings if count else []):
        # One component takes another's place, and one time in four the other takes its place too.
        order = torch.arange(labelling.count, device=best.device).repeat(count, 1)
        pairs = torch.rand(count, labelling.count, device=best.device).argsort(1)[:, :2]
        order.scatter_(1, pairs[:, :1], pairs[:, 1:])
        order[::4].scatter_(1, pairs[::4, 1:], pairs[::4, :1])
        values = labelling.relabelled(space.constrain(best.repeat(count, 1))[0], order)
        for site in space.sites:
            if _is_simplex(getattr(site.transform, "codomain", None)):
                values[site.name] = values[site.name] / values[site.name].sum(-1, keepdim=True)
        moved = space.unconstrain(values)
        moved = moved + 0.3 * space.spread * torch.randn_like(moved)
        rows = slice(at * count, (at + 1) * count)
        starts[rows] = moved.where(moved.isfinite().all(1, keepdim=True), starts[rows])
    return starts


def _is_simplex(support: object) -> bool:
    return getattr(support, "base_constraint", support) is constraints.simplex
