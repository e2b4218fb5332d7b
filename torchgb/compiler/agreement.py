"""Whether compiled code and its function differ by more than the function's own rounding."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchgb.core.tensors import Tensors

_NUDGES = 3


def agrees(
    both: Callable[[Tensor], tuple[Tensors, Tensors]],
    position: Tensor,
    closely: bool,
    usual: Sequence[float],
    single: bool,
) -> bool:
    """Compare outputs. If the first is a number that is not finite, the others do not matter.

    Rounding can be far above the type's precision, as under a badly conditioned matrix. So a
    difference passes if the function's own results move as much with the position's last digits.

    Args:
        both: Maps the first input to the compiled outputs, and to the function's own.
        position: That input.
        closely: Whether the position is a usual one. Far from those, float32 saturates.
        usual: Each output's size where it was recorded. At a mode, terms of that size cancel.
        single: Whether any part of the function is in float32.
    """
    epsilon = torch.finfo(torch.float32 if single else torch.float64).eps
    compiled, own = both(position)
    if not own[0].ndim and not own[0].isfinite():  # In float32 that may be a mere overflow.
        return single or not compiled[0].isfinite()
    share = (1e-5 if closely else 2e-2) if single else 1e-8

    def allowance(output: Tensor, size: float) -> Tensor:
        if not output.ndim:
            return (1e-3 if single else 1e-6) + share * output.double().abs()
        allowed = 1e-6 + share**0.75 * largest(output) + 100 * epsilon * size
        return torch.full_like(output, allowed, dtype=torch.float64)

    found, expected, allowed = map(_flat, (compiled, own, tuple(map(allowance, own, usual))))
    usable, gap = expected.isfinite(), (found - expected).abs()
    if (gap <= allowed)[usable].all():
        return True
    if not position.is_floating_point():
        return False
    if not _flat(both(position)[1])[usable].equal(expected[usable]):  # Noise is no rounding.
        return False
    reach = 50 * epsilon * (position.abs() + 0.1)
    turns = torch.arange(_NUDGES * position.numel(), device=position.device)
    nudges = reach * turns.view(_NUDGES, *position.shape).to(position).cos()
    # Both ways, so as to cross any kink.
    nearby = [_flat(both(position + nudge)[1]) for nudge in torch.cat([nudges, -nudges])]
    low, high = torch.stack([expected, *nearby]).aminmax(dim=0)
    return bool((gap <= allowed + 10 * (high - low).nan_to_num(math.inf))[usable].all())


def close(found: Sequence[Tensor], expected: Sequence[Tensor], inputs: Sequence[Tensor]) -> bool:
    """Whether two runs' tensors agree in norm, to about half the digits of the coarsest type."""
    kinds = {x.dtype for x in (*expected, *inputs) if x.is_floating_point()}
    share = 5 * max((torch.finfo(kind).eps for kind in kinds), default=0) ** 0.5
    for own, other in zip(found, expected, strict=True):
        own, other = (x.detach().double().where(other.isfinite(), 0) for x in (own, other))
        if not (own - other).norm() <= share * (other.norm() + 1):
            return False
    return True


def largest(values: Tensor) -> float:
    """Return the size of the largest finite entry."""
    return float(values.detach().double().nan_to_num(0, 0, 0).abs().max()) if values.numel() else 0


def _flat(parts: Tensors) -> Tensor:
    return torch.cat([part.double().flatten() for part in parts])
