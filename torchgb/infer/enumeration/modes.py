"""Search a density for its highest modes.

A mixture has many low ones, in which two clusters share a component. Chains that all start in one
would agree with each other. So the optimiser runs from many starts, and then from the best with a
component split in two (Ueda et al. 2000, "SMEM Algorithm for Mixture Models"), with components
swapped, or with some coordinates drawn anew.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchgb.core.latents.space import Space
from torchgb.infer.density.log_joint import MOST_EXPLORED, MOST_OPTIMISED, LogJoint
from torchgb.infer.enumeration.labels import Labelling, candidates

_STARTS, _ROUNDS, _MOST_MODES = 24, 12, 8
_NEGLIGIBLE = 6.0  # A mode whose log mass is this far below the largest gets no chain.
_BATCH, _BATCHES = 32, 16  # Starts, and the most batches of them.
_SCOUTING = 2**24  # The entries that the first batch may take for each gradient.
_CONFIRMED = 3  # The starts that must lead to a mode before it is taken for the highest.
_WIDEST = 30.0  # The most that a prior's spread is believed.


class Modes(NamedTuple):
    """Distinct modes that hold some mass, the largest first. A symmetry's copies count as one."""

    positions: Tensor
    log_masses: Tensor  # By Laplace's approximation, less the first's.

    @property
    def rivals(self) -> int:
        """How many others hold more than a twentieth as much as the first."""
        return int((self.log_masses[1:] > -3).sum())


def wide_spread(space: Space) -> Tensor:
    """Return the prior's sd in each coordinate, as far as it is believed."""
    return space.prior_spread.clamp(max=_WIDEST)


def search(target: LogJoint, symmetry: Labelling | None) -> Modes | None:
    """Return the modes, if any is found."""
    space, wide = target.space, wide_spread(target.space)
    if space.size > MOST_OPTIMISED:
        return None
    assert target.model.summed is not None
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
        if idle > max([own.size > 2 for own in labellings], default=0):
            break
        starts = _mutations(target, positions[0], wide, labellings)
    positions = positions[heights > heights[0] - 20 - space.size]
    if symmetry and symmetry.exact and len(positions) > 1:
        positions = in_one_labelling(space, symmetry, positions)
    return _distinct(target, positions, heights[: len(positions)])


def in_one_labelling(space: Space, symmetry: Labelling, positions: Tensor) -> Tensor:
    """Renumber each position's components to match the others'."""
    values = space.constrain(positions)[0]
    aligned = space.unconstrain(symmetry.relabelled(values, symmetry.order(values)))
    return aligned.where(aligned.isfinite().all(1, keepdim=True), positions)


def explore(target: LogJoint, starts: Tensor) -> Modes | None:
    """Return the modes, if the starts lie in several and a search can tell the highest.

    Restarting chains in the best of a few would make them agree on a mode that may be a minor one.
    """
    space, wide = target.space, wide_spread(target.space)
    if target.model.summed or space.size > MOST_EXPLORED or space.given.any():
        return None
    heights = target.value(starts)
    shares = torch.linspace(0.25, 0.75, 3).to(starts)[:, None, None]
    between = target.value(starts.lerp(starts[heights.argmax()], shares).flatten(0, 1))
    if (between.view(3, -1) > heights - _NEGLIGIBLE - space.size).all():  # No valley parts them.
        return None
    positions, heights = starts[:0], heights[:0]
    scale = space.prior_spread  # With less, the optimiser would stall where the units are large.
    for done in range(1 + _BATCHES):
        found = target.maximise(starts, 1.0, scale, 1e-3, 100 + 10 * space.size)
        kept = found.reached & found.value.isfinite()
        heights, order = torch.cat([heights, found.value[kept]]).sort(descending=True, stable=True)
        positions = torch.cat([positions, found.position[kept]])[order]
        creeping = ~found.reached & (
            found.value > max(heights.tolist() or [math.inf]) - _NEGLIGIBLE
        )
        if 4 * creeping.sum() >= len(starts):  # The top is a ridge, and more would be as slow.
            return None
        hits = (heights.diff(prepend=heights[:1]) < -0.1).cumsum(0).bincount()
        if len(hits) == 1 and kept.all() and not done:  # One mode, or a symmetry's copies.
            equal = _distinct(target, positions, heights)
            return equal if equal.rivals else None
        # In a funnel, no two searches end at one height.
        if len(hits) < 2 or (done > 1 and (hits[:8] == 1).all()):
            return None
        if done and hits[0] >= _CONFIRMED and 100 * (hits == 1).sum() < len(heights):
            break  # By Good and Turing's estimate, few starts lead to a mode not yet seen.
        starts = target.starts(_BATCH, optimise=False)
        starts[::2] = space.centre + wide * torch.randn_like(starts[::2])
        starts[::4] = target.screened(starts[1::4])
    if hits[0] < _CONFIRMED:
        return None
    near = heights > heights[0] - 20 - 5 * space.size
    return _distinct(target, positions[near], heights[near])


def chain_starts(target: LogJoint, chains: int) -> Tensor:
    """Return a position for each chain, none of them in a mode of negligible mass.

    A few chains may all start in one of two modes, so a small model is searched from more points.
    """
    space, model = target.space, target.model
    small = space.size <= MOST_EXPLORED and not (model.summed or space.given.any())
    count = min(target.shards.gather(min(_BATCH, _SCOUTING // model.size))) if small else 0
    return among_modes(target, target.starts(max(chains, count)))[:chains]


def among_modes(target: LogJoint, starts: Tensor) -> Tensor:
    """Share the starts out among the modes that hold some mass, if they lie in several."""
    if not (found := explore(target, starts)):
        return starts
    return found.positions[torch.arange(len(starts), device=starts.device) % len(found.positions)]


def _distinct(target: LogJoint, positions: Tensor, heights: Tensor) -> Modes:
    """Two positions are at one mode if there is no valley halfway between them."""
    modes, masses = list[Tensor](), list[Tensor]()
    while len(positions) and len(modes) < _MOST_MODES:
        apart = ~(target.value((positions + positions[0]) / 2) > heights - 1)
        apart[0] = False
        modes.append(positions[0])
        masses.append(
            heights[0] + (_log_volume(target, modes[-1]) if modes[1:] or apart.any() else 0)
        )
        positions, heights = positions[apart], heights[apart]
    log_masses, order = torch.stack(masses).sort(descending=True, stable=True)
    kept = log_masses > log_masses[0] - _NEGLIGIBLE
    return Modes(torch.stack(modes)[order][kept], (log_masses - log_masses[0])[kept])


def _log_volume(target: LogJoint, mode: Tensor) -> Tensor:
    nudges = 0.01 * target.space.spread
    left, right = (target.value_and_gradient(mode + s * nudges.diag())[1] for s in (-1, 1))
    precision = ((left - right) / (2 * nudges[:, None])).double().nan_to_num(0, 0, 0)
    curvatures = torch.linalg.eigvalsh((precision + precision.T) / 2)
    return -curvatures.clamp(min=_WIDEST**-2).log().sum() / 2


def _mutations(target: LogJoint, best: Tensor, wide: Tensor, labellings: list[Labelling]) -> Tensor:
    space = target.space
    starts = best.repeat(_STARTS, 1)
    anew = torch.rand_like(starts) < max(1 / 8, 1 / space.size)
    starts = starts.where(~anew, space.centre + wide * torch.randn_like(starts))
    count = 3 * _STARTS // 4 // max(len(labellings), 1)
    for at, labelling in enumerate(labellings if count else []):
        # One component takes another's place, and one time in four the other takes its place too.
        order = torch.arange(labelling.size, device=best.device).repeat(count, 1)
        pairs = torch.rand(count, labelling.size, device=best.device).argsort(1)[:, :2]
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


def rivals_warning(found: Modes | None) -> str | None:
    """Say so if an approximation around one mode leaves others out."""
    if not found or not found.rivals:
        return None
    return (
        f"The starts disagree: {found.rivals} other modes hold a good part of the posterior, and "
        "this approximation has only one. Use method='gibbs' with temperatures."
    )
