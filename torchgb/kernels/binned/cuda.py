"""Triton kernels for the binned cross-entropy. The module `cpu` gives the method."""

import triton
import triton.language as tl

from torchgb.kernels.blocks import (
    first_block,
    launch,
    load_parts,
    load_rows,
    locate,
    log,
    lowest,
    row_tile,
    store,
)
from torchgb.kernels.layout import Job

_FEW = tl.constexpr(16)  # Classes.


@triton.jit
def _block(
    logits: tl.tuple, allowed: tl.tuple, place: tl.tuple, column: tl.tensor, REAL: tl.constexpr
) -> tl.tuple:
    """Return a block's logits, with -inf beyond the last class, and which are in the set."""
    x = tl.where(column < logits.width, load_rows(logits, place, column, REAL), -float("inf"))
    return x, load_rows(allowed, place, column, tl.int1)


@triton.jit
def _masses(
    logits: tl.tuple,
    allowed: tl.tuple,
    place: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
) -> tl.tuple:
    """Return the largest logit inside the set and the sum of exp(logit - it); and so outside."""
    top_in, top_out = lowest(ROWS, REAL), lowest(ROWS, REAL)
    mass_in, mass_out = tl.zeros_like(top_in), tl.zeros_like(top_in)
    if logits.width <= _FEW:  # A thread takes whole rows.
        x, inside = load_parts(logits, place, 1, REAL), load_parts(allowed, place, 1, tl.int1)
        for at in tl.static_range(logits.width):
            top_in = tl.where(inside[at], tl.maximum(top_in, x[at]), top_in)
            top_out = tl.where(inside[at], top_out, tl.maximum(top_out, x[at]))
        for at in tl.static_range(logits.width):
            term = tl.exp(x[at] - tl.where(inside[at], top_in, top_out))
            mass_in = tl.where(inside[at], mass_in + term, mass_in)
            mass_out = tl.where(inside[at], mass_out, mass_out + term)
    else:
        for start in range(0, logits.width, COLUMNS):
            x, inside = _block(logits, allowed, place, start + tl.arange(0, COLUMNS)[None, :], REAL)
            new_in = tl.maximum(top_in, tl.max(tl.where(inside, x, top_in), 1, keep_dims=True))
            new_out = tl.maximum(top_out, tl.max(tl.where(inside, top_out, x), 1, keep_dims=True))
            mass_in, mass_out = (
                mass_in * tl.exp(top_in - new_in),
                mass_out * tl.exp(top_out - new_out),
            )
            top_in, top_out = new_in, new_out
            terms = tl.exp(x - tl.where(inside, top_in, top_out))
            mass_in += tl.sum(tl.where(inside, terms, 0), 1, keep_dims=True)
            mass_out += tl.sum(tl.where(inside, 0, terms), 1, keep_dims=True)
    return top_in, mass_in, top_out, mass_out


@triton.jit
def _forward(
    rows: tl.tensor,
    programs: tl.tensor,
    logits: tl.tuple,
    allowed: tl.tuple,
    result: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
) -> None:
    place = locate(rows, programs, first_block(programs), ROWS)
    top_in, mass_in, top_out, mass_out = _masses(logits, allowed, place, ROWS, COLUMNS, REAL)
    gap = top_out - top_in + log(mass_out / mass_in)
    small = tl.exp(-tl.abs(gap))
    rounded = 1 + small
    log1p = tl.where(rounded == 1, small, tl.log(rounded) * (small / (rounded - 1)))
    store(result, place, 0, tl.where(gap < 0, 0, gap) + log1p)


@triton.jit
def _backward(
    rows: tl.tensor,
    programs: tl.tensor,
    upstream: tl.tuple,
    logits: tl.tuple,
    allowed: tl.tuple,
    d_logits: tl.tuple,
    d_allowed: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
) -> None:
    for block in range(first_block(programs), tl.cdiv(rows, ROWS), programs):
        place = locate(rows, programs, block, ROWS)
        g = load_rows(upstream, place, 0, REAL)
        top_in, mass_in, top_out, mass_out = _masses(logits, allowed, place, ROWS, COLUMNS, REAL)
        g /= 1 + tl.exp(top_in - top_out - log(mass_out / mass_in))
        factor_in, factor_out = -g / tl.maximum(mass_in, 1), g / tl.maximum(mass_out, 1)
        for start in range(0, logits.width, COLUMNS):
            column = start + tl.arange(0, COLUMNS)[None, :]
            x, inside = _block(logits, allowed, place, column, REAL)
            terms = tl.exp(x - tl.where(inside, top_in, top_out))
            store(d_logits, place, column, terms * tl.where(inside, factor_in, factor_out))


def binned(job: Job) -> None:
    launch(_forward, job, row_tile(job, 2048, 4))


def binned_backward(job: Job) -> None:
    launch(_backward, job, row_tile(job, 2048, 4))
