"""Triton kernels for the binned cross-entropy. The module `cpu` gives the method."""

from functools import partial

import triton
import triton.language as tl

from torchgb.kernels.blocks import accumulate, launch, load, locate, lowest, store


@triton.jit
def _sides(
    logits: tl.tuple, allowed: tl.tuple, place: tl.tuple, column: tl.tensor, REAL: tl.constexpr
) -> tl.tuple:
    """Return a mask, and a block's logits inside and outside the set, with -inf elsewhere."""
    batch, row, exists = place
    mask = exists & (column < logits.width)
    x = load(logits, batch, row, column, mask, REAL)
    x = tl.where(column < logits.width, x, -float("inf"))
    inside = load(allowed, batch, row, column, mask, tl.int1)
    return mask, tl.where(inside, x, -float("inf")), tl.where(inside, -float("inf"), x)


@triton.jit
def _masses(
    logits: tl.tuple,
    allowed: tl.tuple,
    place: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
) -> tl.tuple:
    top_in, top_out = lowest(ROWS, REAL), lowest(ROWS, REAL)
    mass_in, mass_out = tl.zeros_like(top_in), tl.zeros_like(top_in)
    for start in range(0, logits.width, COLUMNS):
        column = start + tl.arange(0, COLUMNS)[None, :]
        _, x_in, x_out = _sides(logits, allowed, place, column, REAL)
        top_in, mass_in = accumulate(top_in, mass_in, x_in)
        top_out, mass_out = accumulate(top_out, mass_out, x_out)
    return top_out - top_in + tl.log(mass_out / mass_in), top_in, mass_in, top_out, mass_out


@triton.jit
def _forward(
    rows: tl.tensor,
    logits: tl.tuple,
    allowed: tl.tuple,
    result: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
) -> None:
    place = locate(rows, ROWS)
    batch, row, exists = place
    gap = _masses(logits, allowed, place, ROWS, COLUMNS, REAL)[0]
    small = tl.exp(-tl.abs(gap))
    rounded = 1 + small
    log1p = tl.where(rounded == 1, small, tl.log(rounded) * (small / (rounded - 1)))
    store(result, batch, row, 0, exists, tl.where(gap < 0, 0, gap) + log1p)


@triton.jit
def _backward(
    rows: tl.tensor,
    upstream: tl.tuple,
    logits: tl.tuple,
    allowed: tl.tuple,
    d_logits: tl.tuple,
    d_allowed: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
) -> None:
    place = locate(rows, ROWS)
    batch, row, exists = place
    gap, top_in, mass_in, top_out, mass_out = _masses(logits, allowed, place, ROWS, COLUMNS, REAL)
    g = load(upstream, batch, row, 0, exists, REAL) / (1 + tl.exp(-gap))
    factor_in, factor_out = g / tl.maximum(mass_in, 1), g / tl.maximum(mass_out, 1)
    for start in range(0, logits.width, COLUMNS):
        column = start + tl.arange(0, COLUMNS)[None, :]
        mask, x_in, x_out = _sides(logits, allowed, place, column, REAL)
        slope = factor_out * tl.exp(x_out - top_out) - factor_in * tl.exp(x_in - top_in)
        store(d_logits, batch, row, column, mask, slope)


binned = partial(launch, _forward)
binned_backward = partial(launch, _backward)
