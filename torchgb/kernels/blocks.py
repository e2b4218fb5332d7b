"""What the Triton kernels share. Each program takes one block of rows of one batch."""

from typing import Any

import torch
import triton
import triton.language as tl

from torchgb.kernels.layout import Job, Strided

_BLOCK_BYTES = 2048  # For 4 warps: 4 float32 per thread, which leaves registers to spare.
MOST_COLUMNS = 128
# Without a stated limit, ptxas spills to reach a round number of registers. Without fusion, two
# passes over the same term round alike.
_OPTIONS = {"maxnreg": 255, "enable_fp_fusion": False}


def launch(kernel: Any, job: Job, whole_rows: bool = False, **constants: Any) -> None:
    """Run `kernel(rows, *inputs, *outputs, ...)` over all blocks.

    A kernel loops over blocks of columns, unless it needs `whole_rows` at once.
    """
    columns = triton.next_power_of_2(job.width)
    columns = columns if whole_rows else min(columns, MOST_COLUMNS)
    rows = max(1, min(128, _BLOCK_BYTES // job.dtype.itemsize // columns))
    operands = [_for_triton(operand) for operand in (*job.inputs, *job.outputs)]
    real = tl.float64 if job.dtype == torch.float64 else tl.float32
    grid = (job.batches * triton.cdiv(job.rows, rows),)
    with torch.cuda.device_of(job.inputs[0].data):
        kernel[grid](
            job.rows, *operands, ROWS=rows, COLUMNS=columns, REAL=real, **constants, **_OPTIONS
        )


def _for_triton(operand: Strided | None) -> Strided | None:
    return operand._replace(summed=tl.constexpr(operand.summed)) if operand else None


@triton.jit
def locate(rows: tl.tensor, ROWS: tl.constexpr) -> tl.tuple:
    """Return this program's batch, its rows (ROWS, 1) as int64, and which of them exist."""
    program = tl.program_id(0).to(tl.int64)
    blocks = (rows + ROWS - 1) // ROWS
    row = program % blocks * ROWS + tl.arange(0, ROWS)[:, None]
    return program // blocks, row, row < rows


@triton.jit
def address(operand: tl.tuple, batch: tl.tensor, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    """Return pointers to entries, with all offsets in int64."""
    offset = batch // operand.repeat % operand.batches * operand.batch_stride
    offset += tl.cast(row, tl.int64) * operand.row_stride
    return operand.data + (offset + tl.cast(column, tl.int64) * operand.column_stride)


@triton.jit
def load(
    source: tl.tuple,
    batch: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    mask: tl.tensor,
    REAL: tl.constexpr,
) -> tl.tensor:
    """Read entries in the working precision. Those that are masked are zero."""
    return tl.load(address(source, batch, row, column), mask, other=0).to(REAL)


@triton.jit
def store(
    target: tl.tuple,
    batch: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    mask: tl.tensor,
    value: tl.tensor,
) -> None:
    """Write entries, or add to them if other programs do too."""
    if target.summed:
        if target.height == 1:  # One addition a block, and not one a row.
            wanted = column + tl.zeros((1, 1), tl.int32) < target.width
            add_rows(target, batch, 0, column, mask, wanted, value)
        else:
            tl.atomic_add(address(target, batch, row, column), value, mask, sem="relaxed")
    else:
        tl.store(address(target, batch, row, column), value, mask)


@triton.jit
def add_rows(
    target: tl.tuple,
    batch: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    exists: tl.tensor,
    wanted: tl.tensor,
    value: tl.tensor,
) -> None:
    """Sum `value` over the rows that exist, and add its wanted columns to one row of `target`."""
    total = tl.sum(tl.where(exists, value, 0), 0, keep_dims=True)
    pointers = address(target, batch, row, column + tl.zeros(total.shape, tl.int32))
    tl.atomic_add(pointers, total, wanted, sem="relaxed")


@triton.jit
def lowest(ROWS: tl.constexpr, REAL: tl.constexpr) -> tl.tensor:
    """Return a finite start (ROWS, 1) for a running maximum, so that no inf - inf arises."""
    if tl.float64 == REAL:
        start = tl.full((ROWS, 1), -1.7e308, REAL)
    else:
        start = tl.full((ROWS, 1), -3.4e38, REAL)
    return start


@triton.jit
def accumulate(top: tl.tensor, mass: tl.tensor, terms: tl.tensor) -> tl.tuple:
    """Take a block of terms into a running maximum and a sum of exp(term - maximum)."""
    new_top = tl.maximum(top, tl.max(terms, 1, keep_dims=True))
    added = tl.sum(tl.exp(terms - new_top), 1, keep_dims=True)
    return new_top, mass * tl.exp(top - new_top) + added
