"""Whether two evaluations of a density differ by more than the model's own rounding."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgb.compiler.targets.torch_graph import Tensors

_NUDGES = 3


def agrees(
    both: Callable[[Tensor], tuple[Tensors, Tensors]],
    position: Tensor,
    closely: bool,
    steep: float,
    widened: bool = False,
) -> bool:
    """Compare log densities and gradients.

    Rounding can be far above the type's precision, as under a badly conditioned matrix. So a
    difference passes if the model's own results move as much with the position's last digits.

    Args:
        both: Maps a position to the compiled value and gradient, and to the model's own.
        position: Where to compare, in the model's type.
        closely: Whether the position is in the posterior's bulk. Far from there, float32 saturates.
        steep: The gradient's size away from the mode. At the mode, terms of that size cancel.
        widened: Whether a part of the model may be in float32, though the position is not.
    """
    precision = torch.finfo(torch.float32 if widened else position.dtype)
    single = precision.bits < 64
    found, expected = map(_flat, both(position))
    if not expected[0].isfinite():  # In float32 that may be an overflow, which float64 is spared.
        return single or not found[0].isfinite()
    usable = expected.isfinite()
    share = (1e-5 if closely else 2e-2) if single else 1e-8
    slope = expected.where(usable, 0)[1:].abs().max()
    allowed = torch.full_like(expected, float(1e-6 + share**0.75 * slope))
    allowed += 100 * precision.eps * steep
    allowed[0] = (1e-3 if single else 1e-6) + share * expected[0].abs()
    gap = (found - expected).abs()
    if (gap <= allowed)[usable].all():
        return True
    if not _flat(both(position)[1])[usable].equal(expected[usable]):  # Noise is no rounding.
        return False
    reach = 50 * precision.eps * (position.abs() + 0.1)
    turns = torch.arange(_NUDGES * len(position), device=position.device).view(_NUDGES, -1)
    nudges = reach * turns.to(position).cos()  # Both ways, so as to cross any kink.
    nearby = [_flat(both(position + nudge)[1]) for nudge in torch.cat([nudges, -nudges])]
    low, high = torch.stack([expected, *nearby]).aminmax(dim=0)
    return bool((gap <= allowed + 10 * (high - low).nan_to_num(math.inf))[usable].all())


def _flat(parts: Tensors) -> Tensor:
    return torch.cat([part.double().flatten() for part in parts])
