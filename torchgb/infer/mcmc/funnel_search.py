"""Look for funnels in a warm-up's draws and gradients."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgb.core.latents.space import Space
from torchgb.core.tensors import Tensors
from torchgb.infer.mcmc.funnel import Funnel, Slopes, fitted, ridge, through, undone

_MOST_SCALES, _LARGEST_BLOCK = 8, 1000
_LEAST_NARROWING, _MILD = 1.0, 2.5  # A mild funnel must explain much of its block's density.
_NOISE = 0.2  # Twice the error of a mean over a window, in sds.
# The diagnostics miss the neck if the log density gains so much by the scale's sd, and if the scale
# takes so many iterations to cross that.
_DEEP, _SLOW = 10, 10
_MOST_COMPARED, _PROBES = 256, 32


def search(
    x: Tensor, g: Tensor, density: Callable[[Tensor], Tensors], space: Space, earlier: list[Funnel]
) -> tuple[list[Funnel], list[tuple[int, float]], Tensor]:
    """Take the widest funnel first: in a nest, the lowest level.

    Args:
        x: Draws (count, size), in coordinates in which the `earlier` funnels are straight.
        g: Their gradients.
        density: Maps such positions to log densities and gradients.
        space: The sites.
        earlier: The funnels that are known.

    Returns:
        The further funnels; the scales of those in which draws cannot be trusted, with their sds;
        and the draws with the further funnels straightened.
    """
    slopes: Slopes = lambda positions: density(positions)[1]  # noqa: E731
    further, crooked = list[Funnel](), []
    necks = filter(None, (_neck(scale, x, g, slopes) for scale in _suspects(x, g, space)))
    for scale, *_ in sorted(necks, key=lambda neck: -neck.narrowing):
        known = earlier + further
        if any(scale in own.block for own in known) or not (neck := _neck(scale, x, g, slopes)):
            continue
        gain, spread = _gain(neck, x, density, further)
        # In a funnel the density gains what the volume loses. Along a curved ridge it does not.
        mild = neck.narrowing < _MILD and gain < 0.6 * spread
        if mild or gain + _NOISE * spread < neck.narrowing / 2:
            continue
        slowness = (g @ ridge(scale, x)).var()
        if gain > max(_DEEP, 0.7 * float(spread)) and slowness > _SLOW:
            crooked.append((scale, float(x[:, scale].std())))
        scales = [own.scale for own in known]
        block = neck.block[~torch.isin(neck.block, neck.block.new_tensor(scales))]
        if scale in scales or len(known) == _MOST_SCALES or len(block) > _LARGEST_BLOCK:
            continue
        if len(block) and (funnel := fitted([(scale, neck.side)], block, x, g, slopes)):
            straight, found, onward = through(funnel, x, g, slopes)
            if (found @ ridge(scale, straight)).var() < slowness / 2:
                x, g, slopes = straight, found, onward
                further.append(funnel)
    return further, crooked, x


def _suspects(x: Tensor, g: Tensor, space: Space) -> list[int]:
    """List the coordinates with which the gradients' sizes vary most.

    Under a Gaussian, the slope along a regression on one of them has variance 1, by its sd. A
    funnel's is to be halved.
    """
    sizes = torch.tensor([shape.numel() for shape in space.shapes.values()])
    own = sizes.repeat_interleave(sizes).argsort(stable=True)[:_MOST_COMPARED].to(x.device)
    centred, logs = x - x.mean(0), g.abs().clamp(min=1e-30).log()
    t = centred[:, own] / centred[:, own].std(0)
    uneven = (g @ (centred.T @ t) / len(x)).var(0) > 2
    scores = (t[:, uneven].T @ (logs - logs.mean(0))).square().sum(1).nan_to_num(0)
    return own[uneven][scores.argsort(descending=True)[:_MOST_SCALES]].tolist()


class _Neck(NamedTuple):
    scale: int
    side: float
    block: Tensor  # The coordinates whose gradients the scale changes.
    narrowing: float  # The fall in their log volume, by the scale's sd.


def _neck(scale: int, x: Tensor, g: Tensor, slopes: Slopes) -> _Neck | None:
    """Move some draws to either side of a scale, and see whether their gradients grow on one."""
    points, step = x[:: max(1, len(x) // _PROBES)], ridge(scale, x)
    t = (points[:, scale] - x[:, scale].mean()) / step[scale]
    moved = points + (x.new_tensor([[-2], [2]]) - t)[..., None] * step
    low, high = slopes(moved.flatten(0, 1)).chunk(2)
    changed = (high - low).square().mean(0) > 1e-6 * g.var(0)
    changed[scale] = False
    growth = (high.std(0) / low.std(0)).log().nan_to_num(0, 0, 0) * changed
    total = float(growth.sum()) / 8  # A gradient grows as the precision does, over four sds here.
    if abs(total) < _LEAST_NARROWING or growth.abs().max() < math.log(2):
        return None
    return _Neck(scale, math.copysign(1, total), changed.nonzero()[:, 0], abs(total))


def _gain(
    neck: _Neck, x: Tensor, density: Callable[[Tensor], Tensors], further: list[Funnel]
) -> Tensors:
    """Return the log density's rise by the scale's sd, and its own sd, with all else held."""
    own, held = [neck.scale, *neck.block.tolist()], x.mean(0).repeat(len(x), 1)
    held[:, own] = x[:, own]
    held, log_jacobians = undone(further, held)
    levels = density(held)[0] + log_jacobians
    t = (x[:, neck.scale] - x[:, neck.scale].mean()) / x[:, neck.scale].std()
    return neck.side * (t * (levels - levels.mean())).mean(), levels.std()
