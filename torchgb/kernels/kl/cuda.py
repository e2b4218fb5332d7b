"""Triton kernels for KL(a || q) and KL(a || M'b). The module `cpu` gives the gradients.

With a small M a thread takes whole rows, and b is a tuple of columns. With a large one b is one
block, for the tensor cores.
"""

import torch
import triton
import triton.language as tl

from torchgb.kernels.blocks import (
    Tile,
    add,
    first_block,
    launch,
    load,
    load_parts,
    load_rows,
    locate,
    log,
    product,
    row_tile,
    store,
    store_parts,
    zeros_like_parts,
)
from torchgb.kernels.kl import FEW_CLASSES
from torchgb.kernels.layout import Job


@triton.jit
def _entries(matrix: tl.tuple, batch: tl.tensor, k: tl.tensor, column: tl.tensor) -> tl.tensor:
    mask = (k < matrix.height) & (column < matrix.width)
    real: tl.constexpr = tl.float64 if matrix.data.dtype.element_ty == tl.float64 else tl.float32
    return load(matrix, batch, k, column, mask, real)


@triton.jit
def _mixed(b: tl.tuple, matrix: tl.tuple, batch: tl.tensor, column: tl.tensor) -> tl.tensor:
    k = tl.arange(0, b[0].shape[1])[:, None]
    if column.shape[1] == 1:
        q = b[0] * _entries(matrix, batch, k, column)
        for at in tl.static_range(1, len(b)):
            q = tl.fma(b[at], _entries(matrix, batch, k + at, column).to(q.dtype), q)
    else:
        q = product(b[0], _entries(matrix, batch, k, column).to(b[0].dtype))
    return q


@triton.jit
def _terms(a: tl.tensor, q: tl.tensor) -> tl.tensor:
    return tl.where(a == 0, 0, a * (log(a) - log(q)))


@triton.jit
def _forward(
    rows: tl.tensor,
    programs: tl.tensor,
    observed: tl.tuple,
    expected: tl.tuple,
    matrix: tl.tuple,
    result: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
    INNER: tl.constexpr,
) -> None:
    place = locate(rows, programs, first_block(programs), ROWS)
    if INNER > 0:
        b = load_parts(expected, place, INNER, REAL)
    terms = tl.zeros((ROWS, COLUMNS), REAL)
    for start in range(0, observed.width, COLUMNS):
        column = start + tl.arange(0, COLUMNS)[None, :]
        a = load_rows(observed, place, column, REAL)
        if INNER > 0:
            terms += _terms(a, _mixed(b, matrix, place[0], column))
        else:
            terms += _terms(a, load_rows(expected, place, column, REAL))
    store(result, place, 0, tl.sum(terms, 1, keep_dims=True))


@triton.jit
def _backward(
    rows: tl.tensor,
    programs: tl.tensor,
    upstream: tl.tuple,
    observed: tl.tuple,
    expected: tl.tuple,
    matrix: tl.tuple,
    d_observed: tl.tuple,
    d_expected: tl.tuple,
    d_matrix: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
    INNER: tl.constexpr,
) -> None:
    for block in range(first_block(programs), tl.cdiv(rows, ROWS), programs):
        place = locate(rows, programs, block, ROWS)
        g = load_rows(upstream, place, 0, REAL)
        if INNER > 0:
            b = load_parts(expected, place, INNER, REAL)
            db = zeros_like_parts(b)
        for start in range(0, observed.width, COLUMNS):
            column = start + tl.arange(0, COLUMNS)[None, :]
            a = load_rows(observed, place, column, REAL)
            if INNER > 0:
                q = _mixed(b, matrix, place[0], column)
            else:
                q = load_rows(expected, place, column, REAL)
            if d_observed is not None:
                store(d_observed, place, column, tl.where(a == 0, 0, g * (log(a) - log(q) + 1)))
            dq = tl.where(a == 0, 0, -g * a / q)
            if INNER > 0 and d_matrix is not None:
                _add_to_matrix(d_matrix, b, dq, column)
            if d_expected is not None:
                if INNER > 0:
                    db = _add_to_shares(db, dq, matrix, place[0], column)
                else:
                    store(d_expected, place, column, dq)
        if INNER > 0 and d_expected is not None:
            store_parts(d_expected, place, db)


@triton.jit
def _add_to_matrix(d_matrix: tl.tuple, b: tl.tuple, dq: tl.tensor, column: tl.tensor) -> None:
    if column.shape[1] == 1:
        for k in tl.static_range(len(b)):
            add(d_matrix, k, tl.sum(column), None, tl.sum(b[k] * dq))
    else:
        down = tl.arange(0, b[0].shape[1])[:, None]
        wanted = (down < d_matrix.height) & (column < d_matrix.width)
        add(d_matrix, down, column, wanted, product(tl.trans(b[0]), dq))


@triton.jit
def _add_to_shares(
    db: tl.tuple, dq: tl.tensor, matrix: tl.tuple, batch: tl.tensor, column: tl.tensor
) -> tl.tuple:
    k, moved = tl.arange(0, db[0].shape[1])[:, None], ()
    for at in tl.static_range(len(db)):
        entries = _entries(matrix, batch, k + at, column).to(dq.dtype)
        if column.shape[1] == 1:
            moved += (tl.fma(dq, entries, db[at]),)
        else:
            moved += (db[at] + product(dq, tl.trans(entries)),)
    return moved


def kl(job: Job) -> None:
    launch(_forward, job._replace(inputs=[*job.inputs, None]), row_tile(job, 2048, 4), INNER=0)


def kl_backward(job: Job) -> None:
    job = job._replace(inputs=[*job.inputs, None], outputs=[*job.outputs, None])
    launch(_backward, job, row_tile(job, 1024, 4), INNER=0)


def mixed_kl(job: Job) -> None:
    _with_matrix(_forward, job)


def mixed_kl_backward(job: Job) -> None:
    _with_matrix(_backward, job)


def _with_matrix(kernel: triton.JITFunction, job: Job) -> None:
    inner, columns = map(triton.next_power_of_2, (job.inputs[-1].height, job.width))
    if max(inner, columns) <= FEW_CLASSES:  # One warp sums its rows without a barrier.
        inner, tile = 1, Tile(512 // job.dtype.itemsize, 1, 1)
    elif job.dtype == torch.float64:
        columns = min(max(columns, 2), 32)
        tile = Tile(max(1, 2048 // inner // columns), columns, 4)
    else:  # The tensor cores take no side below 16.
        inner, tile = max(inner, 16), Tile(64, min(max(columns, 16), 32), 4)
    launch(kernel, job, tile, INNER=inner)
