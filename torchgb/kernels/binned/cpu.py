"""Fused CPU kernels for the binned cross-entropy.

The classes inside and outside the set each get their own largest logit and their own sum of
exponentials, so neither underflows. With `gap` the log of the outside mass over the inside mass,
the loss is softplus(gap). Its gradient is sigmoid(gap) times the softmax within the outside, and
minus that times the softmax within the inside.
"""

import numpy as np

from torchgb.kernels.layout import Strided
from torchgb.kernels.simd import compiled, exp, inner, log, log1p
from torchgb.kernels.tiles import Share, fill, launcher, load, store

_IN, _OUT = 0, 1


@inner
def masses(
    x: np.ndarray, inside: np.ndarray, size: int, top: np.ndarray, mass: np.ndarray, gap: np.ndarray
) -> None:
    """Replace each logit by its exponential relative to its side's top. Fill `mass` and `gap`."""
    zero, lowest = x.dtype.type(0), np.finfo(x.dtype).min
    for side in (_IN, _OUT):
        fill(top, side, size, lowest)
        fill(mass, side, size, zero)
    for c in range(len(x)):
        for row in range(size):
            logit, top_in, top_out = x[c, row], top[_IN, row], top[_OUT, row]
            top[_IN, row] = logit if inside[c, row] & (logit > top_in) else top_in
            top[_OUT, row] = logit if ~inside[c, row] & (logit > top_out) else top_out
    for c in range(len(x)):
        for row in range(size):
            top_in, top_out = top[_IN, row], top[_OUT, row]
            x[c, row] = exp(x[c, row] - (top_in if inside[c, row] else top_out))
        for row in range(size):
            weight = x[c, row]
            mass[_IN, row] += weight if inside[c, row] else zero
            mass[_OUT, row] += zero if inside[c, row] else weight
    for row in range(size):
        gap[0, row] = top[_OUT, row] - top[_IN, row]
    for row in range(size):  # A loop apart, or the sum may be reordered and lose digits.
        gap[0, row] += log(mass[_OUT, row] / mass[_IN, row])


@inner
def to_loss(gap: np.ndarray, size: int) -> None:
    zero = gap.dtype.type(0)
    for row in range(size):
        value = gap[0, row]
        gap[0, row] = (zero if value < zero else value) + log1p(exp(-abs(value)))


@inner
def to_gradient(
    x: np.ndarray, inside: np.ndarray, size: int, g: np.ndarray, mass: np.ndarray, gap: np.ndarray
) -> None:
    one = x.dtype.type(1)
    for row in range(size):
        g[0, row] /= one + exp(-gap[0, row])
    for row in range(size):  # A side's mass is at least 1, unless the side is empty.
        mass[_IN, row] = -g[0, row] / max(mass[_IN, row], one)
        mass[_OUT, row] = g[0, row] / max(mass[_OUT, row], one)
    for c in range(len(x)):
        for row in range(size):
            factor_in, factor_out = mass[_IN, row], mass[_OUT, row]
            x[c, row] *= factor_in if inside[c, row] else factor_out


@compiled
def _binned(share: Share, logits: Strided, allowed: Strided, result: Strided) -> None:
    x = np.empty((logits.width, share.tile), logits.data.dtype)
    inside, top = np.empty(x.shape, np.bool_), np.empty((2, share.tile), x.dtype)
    mass, gap = np.empty_like(top), np.empty_like(top)
    for batch in range(share.first_batch, share.end_batch):
        for start in range(share.first_row, share.end_row, share.tile):
            size = min(share.tile, share.end_row - start)
            load(logits, batch, start, size, x)
            load(allowed, batch, start, size, inside)
            masses(x, inside, size, top, mass, gap)
            to_loss(gap, size)
            store(result, batch, start, size, gap)


@compiled
def _binned_backward(
    share: Share,
    upstream: Strided,
    logits: Strided,
    allowed: Strided,
    d_logits: Strided,
    _: Strided,
) -> None:
    x = np.empty((logits.width, share.tile), logits.data.dtype)
    inside, top = np.empty(x.shape, np.bool_), np.empty((2, share.tile), x.dtype)
    mass, gap, g = np.empty_like(top), np.empty_like(top), np.empty_like(top)
    for batch in range(share.first_batch, share.end_batch):
        for start in range(share.first_row, share.end_row, share.tile):
            size = min(share.tile, share.end_row - start)
            load(upstream, batch, start, size, g)
            load(logits, batch, start, size, x)
            load(allowed, batch, start, size, inside)
            masses(x, inside, size, top, mass, gap)
            to_gradient(x, inside, size, g, mass, gap)
            store(d_logits, batch, start, size, x)


binned = launcher(_binned)
binned_backward = launcher(_binned_backward)
