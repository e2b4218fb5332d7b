"""Move a start off a wall, such as an exponential makes, where no step size suits for long."""

import torch
from torch import Tensor

from torchgb.infer.density.evaluation.compiled import Compiled
from torchgb.infer.density.log_joint import MOST_OPTIMISED

_STEEP, _TURNS = 1e4, 12
_STRIDES = (1.0, 1e3, 1e6)  # Where an sd has grown to hide a misfit, only long steps gain.


def off_the_walls(density: Compiled, start: Tensor) -> Tensor:
    """Return a start (size,) as it is, unless the density is very steep there.

    It is then drawn towards zero, and climbs to about the posterior's bulk.
    """
    if density(start[None])[1].abs().max() < _STEEP:
        return start
    points = start * 0.5 ** torch.arange(40).to(start)[:, None]
    value, best = density(points)[0].nan_to_num(-torch.inf, -torch.inf, -torch.inf).max(0)
    position, size = points[best][None], len(start)
    for _ in range(_TURNS if size <= MOST_OPTIMISED else 0):
        before = value
        for stride in _STRIDES:
            found = density.maximise(position, (), start * 0 + stride, size / 2, 150 + 2 * size)
            if found.value[0] > value + size + 5:
                position, value = found.position, found.value[0]
        if value is before:
            break
    return position[0]
