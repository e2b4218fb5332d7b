"""The errors' scale s(x), in torch."""

import torch
from torch import Tensor

from torchgb.methods.deconvolution.model.problem import (
    BASES,
    PROPORTIONAL,
    REACH,
    SPLINE,
    Specification,
)

_CELLS = BASES - 2
_SLOPE_SD = 0.5  # Of log s, per knot interval
_AVERAGE_SD = 0.02  # The errors' covariances carry the average of log s, so it is held near zero.


def locate(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the knot interval of each x, the place within it, and that place's derivative.

    The whole line is squashed onto the knots, so s levels off beyond the data.
    """
    inverse = (REACH**2 + x.square()).rsqrt()
    position = (x * inverse + 1) * (_CELLS / 2)
    cell = position.detach().nan_to_num().clamp(0, _CELLS - 1).long()
    return cell, position - cell, inverse**3 * (REACH**2 * _CELLS / 2)


def basis(x: Tensor) -> Tensor:
    """Map values (...) to the B-splines at them, (..., BASES)."""
    cell, place, _ = locate(x)
    heights = torch.stack([(1 - place) ** 2 / 2, 0.5 + place * (1 - place), place**2 / 2], -1)
    index = cell.unsqueeze(-1) + torch.arange(3, device=x.device)
    return x.new_zeros(*x.shape, BASES).scatter(-1, index, heights)


def anchor(x: Tensor) -> Tensor:
    """The precision of a spline's slope and of its average over x, which roughness leaves free."""
    average = basis(x).mean(0) / _AVERAGE_SD
    slope = torch.eye(BASES, dtype=x.dtype, device=x.device).diff(dim=0).mean(0) / _SLOPE_SD
    return average.outer(average) + slope.outer(slope)


def scale(x: Tensor, spline: Tensor, specification: Specification) -> tuple[Tensor, Tensor]:
    """Map x (..., p) and coefficients that broadcast to (..., p, BASES) to s and s' / s."""
    level = specification.level
    if specification.form == PROPORTIONAL:
        size = x - specification.origin
        return level * size, 1 / size
    if specification.form != SPLINE:
        return level.expand(x.shape), torch.zeros_like(x)
    cell, place, rate = locate(x)
    shape = torch.broadcast_shapes(x.shape, spline.shape[:-1])
    index = cell.expand(shape).unsqueeze(-1) + torch.arange(3, device=x.device)
    left, middle, right = spline.expand(*shape, BASES).gather(-1, index).unbind(-1)
    rise, bend = middle - left, left - 2 * middle + right
    log_scale = (left + middle) / 2 + place * (rise + place * bend / 2)
    return level * log_scale.exp(), (rise + place * bend) * rate
