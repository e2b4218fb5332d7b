"""Hold a model's gradient to its density. Autograd sees neither a cut nor a jump."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgb.core.errors import listing
from torchgb.core.latents.space import Space

#: Maps positions to log densities and their gradients.
Differentiated = Callable[[Tensor], tuple[Tensor, Tensor]]

_MOST_GROUPS = 32  # With more sites than this, several are tried at once.
_HUGE = 1e30
_SHARE, _NATS = 0.05, 0.1  # What a gradient may miss: of a small change, and between two draws.


class Fault(NamedTuple):
    """Some sites whose gradient is of no use, and why."""

    sites: list[str]
    kind: str

    def __str__(self) -> str:
        return _SAID[self.kind].format(listing(self.sites))


_SAID = {
    "NaN": "The gradient in {} is NaN where the density is finite. Most often the unused branch of "
    "a torch.where takes a root or a log of a negative number: clamp its argument.",
    "cut": "The gradient in {} is not that of the density. The model cuts it, as detach, item, "
    "NumPy and torch.tensor([a, b]) do: stay in torch, and join tensors with torch.stack.",
    "jump": "The density jumps, or its gradient is cut, as {} changes. A comparison or rounding of "
    "a continuous site does that: smooth it, or use method='gibbs'.",
}


def nan_fault(density: Differentiated, space: Space, points: Tensor) -> Fault | None:
    """Look for a gradient that is not finite, where the density is far from overflowing."""
    value, gradient = density(points)
    if not (broken := ~gradient[value.abs() < _HUGE].isfinite()).any():
        return None
    return Fault(_named(space, (_groups(space, points) * broken.any(0)).any(1)), "NaN")


def fault_at(density: Differentiated, space: Space, points: Tensor) -> Fault | None:
    """Look for a gradient that is NaN at some of the points, or cut at most of them."""
    value, gradient = density(points)
    usable = value.abs() < _HUGE
    if (fault := nan_fault(lambda _: (value, gradient), space, points)) or not usable.any():
        return fault
    points, groups = points[usable], _groups(space, points)
    turns = torch.arange(points.numel(), device=points.device).view_as(points).to(points).sin()
    directions = space.spread * (turns + turns.sign() + (turns == 0))
    wrong = torch.ones_like(groups[:, 0], dtype=torch.bool)
    for step in (1e-3, 1e-6 if points.dtype == torch.float64 else 1e-2):
        ends = points + step * groups[:, None] * directions
        found, slope = (part.unflatten(0, ends.shape[:2]) for part in density(ends.flatten(0, 1)))
        change = found - value[usable]
        foreseen = ((gradient[usable] + slope) * (ends - points)).sum(-1) / 2
        rounding = 10 * torch.finfo(points.dtype).eps * (found.abs() + 1)
        wrong &= 2 * ((change - foreseen).abs() > _SHARE * change.abs() + rounding).sum(1) > len(
            points
        )
        if not wrong.any():
            return None
    return Fault(_named(space, wrong), "cut")


def fault_between(density: Differentiated, space: Space, draws: Tensor) -> Fault | None:
    """Look for changes of density between some draws that the gradient does not account for."""
    starts, steps = draws[::2], draws[1::2] - draws[::2]
    if not _is_unexplained(density, starts, steps):
        return None
    groups = _groups(space, draws)
    wrong = torch.tensor([_is_unexplained(density, starts, steps * own) for own in groups])
    return Fault(_named(space, wrong if wrong.any() else ~wrong), "jump")


def _is_unexplained(density: Differentiated, starts: Tensor, steps: Tensor) -> bool:
    """The trapezoid rule's error on a continuous function falls as its pieces get shorter."""
    earlier = 0.0
    for pieces in (2, 16, 128):
        shares = torch.linspace(0, 1, pieces + 1).to(starts)[:, None, None]
        points = starts + shares * steps
        value, slope = (
            part.unflatten(0, points.shape[:2]) for part in density(points.flatten(0, 1))
        )
        foreseen = ((slope[1:] + slope[:-1]) * points.diff(dim=0)).sum(-1) / 2
        rounding = torch.finfo(starts.dtype).eps * value[1:].abs()
        missed = ((value.diff(dim=0) - foreseen).abs() - rounding).clamp(min=0).nan_to_num(0, 0, 0)
        if (mean := float(missed.sum(0).mean())) < _NATS:
            return False
        shrinks, earlier = mean < earlier / 3, mean
    return not shrinks


def _groups(space: Space, like: Tensor) -> Tensor:
    """Return a row for each group of sites, with ones at its coordinates."""
    sizes = torch.tensor([shape.numel() for shape in space.shapes.values()], device="cpu")
    owners = (torch.arange(len(sizes), device="cpu") % _MOST_GROUPS).repeat_interleave(sizes)
    return torch.nn.functional.one_hot(owners).T.to(like)


def _named(space: Space, groups: Tensor) -> list[str]:
    chosen = groups.tolist()
    return [name for at, name in enumerate(space.shapes) if chosen[at % _MOST_GROUPS]]
