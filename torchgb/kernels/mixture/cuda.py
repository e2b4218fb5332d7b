"""Triton kernels for Gaussian mixtures. The module `cpu` gives the gradients.

In few dimensions a thread takes whole points, which are a tuple of columns. In more, the points
are one block, and the tensor cores whiten it.
"""

from functools import partial

import torch
import triton
import triton.language as tl

from torchgb.kernels.blocks import (
    Tile,
    add,
    address,
    first_block,
    launch,
    load,
    load_parts,
    locate,
    log,
    lowest,
    product,
    store,
    store_parts,
    zeros_like_parts,
)
from torchgb.kernels.layout import Job
from torchgb.kernels.mixture import FEW_DIMENSIONS


@triton.jit
def _entry(component: tl.tuple, at: tl.constexpr) -> tl.tensor:
    table, batch, k = component
    return tl.load(address(table, batch, k, at))


@triton.jit
def _whitening(component: tl.tuple, i: tl.tensor, j: tl.tensor, SIZE: tl.constexpr) -> tl.tensor:
    table, batch, k = component
    return tl.load(address(table, batch, k, 1 + SIZE) + (SIZE * i + j), (j <= i) & (i < SIZE), 0)


@triton.jit
def _term(x: tl.tuple, component: tl.tuple, SIZE: tl.constexpr) -> tl.tuple:
    """Return a component's term, the points' offsets from its mean, and those whitened."""
    if x[0].shape[1] == 1:
        offset, z, square = (), (), tl.zeros_like(x[0])
        for i in tl.static_range(SIZE):
            offset += (x[i] - _entry(component, 1 + i),)
            own = offset[0] * _entry(component, 1 + SIZE * (1 + i))
            for j in tl.static_range(1, i + 1):
                own = tl.fma(offset[j], _entry(component, 1 + SIZE * (1 + i) + j), own)
            z += (own,)
            square = tl.fma(own, own, square)
    else:
        at = tl.arange(0, x[0].shape[1])
        table, batch, k = component
        mean = load(table, batch, k, 1 + at[None, :], at[None, :] < SIZE, x[0].dtype)
        offset = (x[0] - mean,)
        z = (product(offset[0], _whitening(component, at[None, :], at[:, None], SIZE)),)
        square = tl.sum(z[0] * z[0], 1, keep_dims=True)
    return tl.fma(square, tl.full((), -0.5, square.dtype), _entry(component, 0)), offset, z


@triton.jit
def _pull(
    dx: tl.tuple, w: tl.tensor, z: tl.tuple, component: tl.tuple, SIZE: tl.constexpr
) -> tl.tuple:
    """Take w W'z from the points' gradient."""
    if z[0].shape[1] == 1:
        moved = ()
        for j in tl.static_range(SIZE):
            own = dx[j]
            for i in tl.static_range(j, SIZE):
                own = tl.fma(-w * z[i], _entry(component, 1 + SIZE * (1 + i) + j), own)
            moved += (own,)
    else:
        at = tl.arange(0, z[0].shape[1])
        moved = (dx[0] - product(w * z[0], _whitening(component, at[:, None], at[None, :], SIZE)),)
    return moved


@triton.jit
def _add_to_table(
    d_table: tl.tuple,
    w: tl.tensor,
    offset: tl.tuple,
    z: tl.tuple,
    component: tl.tuple,
    SIZE: tl.constexpr,
) -> None:
    """Sum a component's gradient over a block. `w` is zero in the rows that do not exist."""
    k = component[2]
    add(d_table, k, 0, None, tl.sum(w))
    if z[0].shape[1] == 1:
        totals = ()
        for i in tl.static_range(SIZE):
            totals += (tl.sum(w * z[i]),)
            for j in tl.static_range(i + 1):
                add(d_table, k, 1 + SIZE * (1 + i) + j, None, -tl.sum(w * z[i] * offset[j]))
        for j in tl.static_range(SIZE):
            d_mean = tl.zeros_like(totals[0])
            for i in tl.static_range(j, SIZE):
                d_mean += totals[i] * _entry(component, 1 + SIZE * (1 + i) + j)
            add(d_table, k, 1 + j, None, d_mean)
    else:
        at = tl.arange(0, z[0].shape[1])
        down, across = at[:, None], at[None, :]
        d_whitening = -product(tl.trans(w * z[0]), offset[0])
        wanted = (across <= down) & (down < SIZE)
        add(d_table, k, 1 + SIZE * (1 + down) + across, wanted, d_whitening)
        pulls = product(w * z[0], _whitening(component, down, across, SIZE))
        add(d_table, k, 1 + at, at < SIZE, tl.sum(pulls, 0))


@triton.jit
def _normalise(x: tl.tuple, table: tl.tuple, batch: tl.tensor, SIZE: tl.constexpr) -> tl.tuple:
    """Return the largest term, and the sum of exp(term - it)."""
    top = lowest(x[0].shape[0], x[0].dtype)
    mass = tl.zeros_like(top)
    for k in range(table.height):
        term = _term(x, (table, batch, k), SIZE)[0]
        smaller = tl.exp(-tl.abs(term - top))
        mass = tl.where(
            term > top, tl.fma(mass, smaller, tl.full((), 1, mass.dtype)), mass + smaller
        )
        top = tl.maximum(top, term)
    return top, mass


@triton.jit
def _relative(term: tl.tensor, top: tl.tensor) -> tl.tensor:
    """A term summed in another order may pass the top by its rounding."""
    return tl.exp(tl.minimum(term - top, 0))


@triton.jit
def _forward(
    rows: tl.tensor,
    programs: tl.tensor,
    points: tl.tuple,
    table: tl.tuple,
    result: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
    SIZE: tl.constexpr,
    EACH: tl.constexpr,
) -> None:
    place = locate(rows, programs, first_block(programs), ROWS)
    x = load_parts(points, place, COLUMNS, REAL)
    top, mass = _normalise(x, table, place[0], SIZE)
    if EACH:
        for k in range(table.height):
            store(result, place, k, _relative(_term(x, (table, place[0], k), SIZE)[0], top) / mass)
    else:
        store(result, place, 0, top + log(mass))


@triton.jit
def _backward(
    rows: tl.tensor,
    programs: tl.tensor,
    upstream: tl.tuple,
    points: tl.tuple,
    table: tl.tuple,
    d_points: tl.tuple,
    d_table: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
    SIZE: tl.constexpr,
    EACH: tl.constexpr,
) -> None:
    for block in range(first_block(programs), tl.cdiv(rows, ROWS), programs):
        place = locate(rows, programs, block, ROWS)
        batch, row, exists = place
        x = load_parts(points, place, COLUMNS, REAL)
        top, mass = _normalise(x, table, batch, SIZE)
        factor, mean, dx = tl.where(exists, 1 / mass, 0), tl.zeros_like(top), zeros_like_parts(x)
        if EACH:
            for k in range(table.height):
                share = _relative(_term(x, (table, batch, k), SIZE)[0], top) * factor
                mean += share * load(upstream, batch, row, k, exists, REAL)
        else:
            factor *= load(upstream, batch, row, 0, exists, REAL)
        for k in range(table.height):
            term, offset, z = _term(x, (table, batch, k), SIZE)
            w = _relative(term, top) * factor
            if EACH:
                w *= load(upstream, batch, row, k, exists, REAL) - mean
            if d_points is not None:
                dx = _pull(dx, w, z, (table, batch, k), SIZE)
            if d_table is not None:
                _add_to_table(d_table, w, offset, z, (table, batch, k), SIZE)
        if d_points is not None:
            store_parts(d_points, place, dx)


def _launch(kernel: triton.JITFunction, job: Job, each: bool) -> None:
    columns = triton.next_power_of_2(job.width)
    if job.width <= FEW_DIMENSIONS:  # One warp sums its rows without a barrier.
        tile = Tile(min(256, 4096 // job.dtype.itemsize // columns), 1, 1)
    elif job.dtype == torch.float64:
        tile = Tile(max(1, 2048 // columns**2), columns, 4)
    else:
        tile = Tile(16, columns, 4)
    launch(kernel, job, tile, SIZE=job.width, EACH=each)


mixture = partial(_launch, _forward, each=False)
mixture_backward = partial(_launch, _backward, each=False)
responsibilities = partial(_launch, _forward, each=True)
responsibilities_backward = partial(_launch, _backward, each=True)
