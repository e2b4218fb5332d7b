"""Triton kernels for KL(a || q) and KL(a || M'b). The module `cpu` gives the gradients."""

import triton
import triton.language as tl

from torchgb.kernels.blocks import MOST_COLUMNS, add_rows, launch, load, locate, store
from torchgb.kernels.layout import Job


@triton.jit
def _block(
    observed: tl.tuple,
    expected: tl.tuple,
    matrix: tl.tuple,
    place: tl.tuple,
    column: tl.tensor,
    REAL: tl.constexpr,
) -> tl.tuple:
    """Return a mask, a, and a and q with 1 wherever a is zero, for a block of classes."""
    batch, row, exists = place
    mask = exists & (column < observed.width)
    a = load(observed, batch, row, column, mask, REAL)
    if matrix is None:
        q = load(expected, batch, row, column, mask, REAL)
    else:
        q = tl.zeros_like(a)
        for k in range(expected.width):
            b = load(expected, batch, row, k, exists, REAL)
            q += b * load(matrix, batch, k, column, column < observed.width, REAL)
    return mask, a, tl.where(a == 0, 1, a), tl.where(a == 0, 1, q)


@triton.jit
def _forward(
    rows: tl.tensor,
    observed: tl.tuple,
    expected: tl.tuple,
    matrix: tl.tuple,
    result: tl.tuple,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    REAL: tl.constexpr,
) -> None:
    place = locate(rows, ROWS)
    batch, row, exists = place
    value = tl.zeros((ROWS, 1), REAL)
    for start in range(0, observed.width, COLUMNS):
        column = start + tl.arange(0, COLUMNS)[None, :]
        _, a, safe_a, q = _block(observed, expected, matrix, place, column, REAL)
        value += tl.sum(a * (tl.log(safe_a) - tl.log(q)), 1, keep_dims=True)
    store(result, batch, row, 0, exists, value)


@triton.jit
def _backward(
    rows: tl.tensor,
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
) -> None:
    place = locate(rows, ROWS)
    batch, row, exists = place
    g = load(upstream, batch, row, 0, exists, REAL)
    for start in range(0, observed.width, COLUMNS):
        column = start + tl.arange(0, COLUMNS)[None, :]
        mask, a, safe_a, q = _block(observed, expected, matrix, place, column, REAL)
        if d_observed is not None:
            da = tl.where(a == 0, 0, g * (tl.log(safe_a) - tl.log(q) + 1))
            store(d_observed, batch, row, column, mask, da)
        dq = -g * a / q
        if matrix is None:
            if d_expected is not None:
                store(d_expected, batch, row, column, mask, dq)
        else:
            for k in range(expected.width):
                if d_expected is not None:
                    entries = load(matrix, batch, k, column, column < observed.width, REAL)
                    db = tl.sum(dq * entries, 1, keep_dims=True)
                    store(d_expected, batch, row, k, exists, db)
                if d_matrix is not None:
                    b = load(expected, batch, row, k, exists, REAL)
                    add_rows(d_matrix, batch, k, column, exists, column < observed.width, b * dq)


def kl(job: Job) -> None:
    launch(_forward, job._replace(inputs=[*job.inputs, None]))


def kl_backward(job: Job) -> None:
    launch(_backward, job._replace(inputs=[*job.inputs, None], outputs=[*job.outputs, None]))


def mixed_kl(job: Job) -> None:
    launch(_forward, job)


def mixed_kl_backward(job: Job) -> None:
    d_observed, d_shares, d_matrix = job.outputs
    if d_shares is None or d_shares.summed or job.width <= MOST_COLUMNS:
        launch(_backward, job)
        return
    # Each block of classes adds to db.
    total = d_shares._replace(
        data=d_shares.data.new_zeros(d_shares.data.shape, dtype=job.dtype), summed=True
    )
    launch(_backward, job._replace(outputs=[d_observed, total, d_matrix]))
    d_shares.data.copy_(total.data)
