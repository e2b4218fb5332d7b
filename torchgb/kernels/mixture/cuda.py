"""Triton kernels for Gaussian mixtures. The module `cpu` gives the gradients."""

from functools import partial

import triton
import triton.language as tl

from torchgb.kernels.blocks import (
    accumulate,
    add_rows,
    address,
    launch,
    load,
    locate,
    lowest,
    store,
)


@triton.jit
def _whiten(
    offset: tl.tensor,
    table: tl.tuple,
    batch: tl.tensor,
    k: tl.tensor,
    i: tl.tensor,
    size: tl.tensor,
) -> tl.tuple:
    """Return row i of component k's W, and the coordinate z_i of each point."""
    column = tl.arange(0, offset.shape[1])[None, :]
    weights = load(table, batch, k, 1 + size * (1 + i) + column, column <= i, offset.dtype)
    return weights, tl.sum(offset * weights, 1, keep_dims=True)


@triton.jit
def _term(
    x: tl.tensor, table: tl.tuple, batch: tl.tensor, k: tl.tensor, size: tl.tensor
) -> tl.tuple:
    """Return component k's term, and the points' offsets from its mean."""
    column = tl.arange(0, x.shape[1])[None, :]
    offset = x - load(table, batch, k, 1 + column, column < size, x.dtype)
    square = tl.zeros((x.shape[0], 1), x.dtype)
    for i in range(size):
        z = _whiten(offset, table, batch, k, i, size)[1]
        square += z * z
    return tl.load(address(table, batch, k, 0)) - square * 0.5, offset


@triton.jit
def _normalise(x: tl.tensor, table: tl.tuple, batch: tl.tensor, size: tl.tensor) -> tl.tuple:
    top = lowest(x.shape[0], x.dtype)
    mass = tl.zeros_like(top)
    for k in range(table.height):
        top, mass = accumulate(top, mass, _term(x, table, batch, k, size)[0])
    return top, mass


@triton.jit
def _share(term: tl.tensor, top: tl.tensor, mass: tl.tensor) -> tl.tensor:
    """Return a responsibility. A term summed in another order may pass the top by its rounding."""
    return tl.exp(tl.minimum(term - top, 0)) / mass


@triton.jit
def _forward(
    rows: tl.tensor,
    points: tl.tuple,
    table: tl.tuple,
    result: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
    EACH: tl.constexpr,
) -> None:
    batch, row, exists = locate(rows, ROWS)
    column, size = tl.arange(0, COLUMNS)[None, :], points.width
    x = load(points, batch, row, column, exists & (column < size), REAL)
    top, mass = _normalise(x, table, batch, size)
    if EACH:
        for k in range(table.height):
            term = _term(x, table, batch, k, size)[0]
            store(result, batch, row, k, exists, _share(term, top, mass))
    else:
        store(result, batch, row, 0, exists, top + tl.log(mass))


@triton.jit
def _backward(
    rows: tl.tensor,
    upstream: tl.tuple,
    points: tl.tuple,
    table: tl.tuple,
    d_points: tl.tuple,
    d_table: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
    EACH: tl.constexpr,
) -> None:
    batch, row, exists = locate(rows, ROWS)
    column, size = tl.arange(0, COLUMNS)[None, :], points.width
    mask = exists & (column < size)
    x = load(points, batch, row, column, mask, REAL)
    top, mass = _normalise(x, table, batch, size)
    mean, dx = tl.zeros_like(top), tl.zeros_like(x)
    if EACH:
        for k in range(table.height):
            responsibility = _share(_term(x, table, batch, k, size)[0], top, mass)
            mean += responsibility * load(upstream, batch, row, k, exists, REAL)
    for k in range(table.height):
        term, offset = _term(x, table, batch, k, size)
        g = load(upstream, batch, row, k if EACH else 0, exists, REAL)
        w = _share(term, top, mass) * (g - mean)
        pull = tl.zeros_like(x)
        for i in range(size):
            weights, z = _whiten(offset, table, batch, k, i, size)
            pull += w * z * weights
            if d_table is not None:
                at = 1 + size * (1 + i) + column
                add_rows(d_table, batch, k, at, exists, column <= i, -w * z * offset)
        dx -= pull
        if d_table is not None:
            add_rows(d_table, batch, k, 0, exists, tl.full((1, 1), 1, tl.int1), w)
            add_rows(d_table, batch, k, 1 + column, exists, column < size, pull)
    if d_points is not None:
        store(d_points, batch, row, column, mask, dx)


mixture = partial(launch, _forward, whole_rows=True, EACH=False)
mixture_backward = partial(launch, _backward, whole_rows=True, EACH=False)
responsibilities = partial(launch, _forward, whole_rows=True, EACH=True)
responsibilities_backward = partial(launch, _backward, whole_rows=True, EACH=True)
