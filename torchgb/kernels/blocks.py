"""What the Triton kernels share. A program takes blocks of rows of one batch.

A sum over rows goes to a copy of the output that is the program's own, and torch adds the copies
up. So no result depends on the order in which programs run.
"""

import os
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl

from torchgb.kernels.layout import Job, Strided, describe

_MOST_COLUMNS = 1024
_MOST_PROGRAMS, _MOST_COPIED = 4096, 2**24  # Where each has a copy; and the copies' entries.
# Without a stated limit, ptxas spills to reach a round number of registers. Without fusion, two
# passes over the same term round alike.
_OPTIONS = {"maxnreg": 255, "enable_fp_fusion": False, "num_stages": 1}
_HAS_PTX = tl.constexpr(os.environ.get("TRITON_INTERPRET") != "1" and not torch.version.hip)


class Tile(NamedTuple):
    """The shape of a block, in powers of two, and the warps that share it."""

    rows: int
    columns: int
    warps: int


def row_tile(job: Job, entries: int, warps: int) -> Tile:
    """Return a block of about so many float32 entries, which has whole rows if they are short."""
    entries = entries * 4 // job.dtype.itemsize
    columns = min(triton.next_power_of_2(job.width), _MOST_COLUMNS, entries)
    return Tile(entries // columns, columns, warps)


def launch(kernel: Any, job: Job, tile: Tile, **constants: Any) -> None:
    """Run `kernel(rows, programs, *inputs, *outputs, ...)`, with so many programs for each batch.

    That is one for each block, unless an output is summed.
    """
    programs = triton.cdiv(job.rows, tile.rows)
    sums = {at: output.data for at, output in enumerate(job.outputs) if output and output.summed}
    if sums:
        most = min(_MOST_PROGRAMS, _MOST_COPIED // sum(data[0].numel() for data in sums.values()))
        programs = min(programs, max(1, most // job.batches))
    count = job.batches * programs
    outputs = list(job.outputs)
    for at, data in sums.items():
        outputs[at] = describe(data.new_zeros(count, *data.shape[1:]), (count,), summed=True)
    real = tl.float64 if job.dtype == torch.float64 else tl.float32
    constants |= {"ROWS": tile.rows, "COLUMNS": tile.columns, "REAL": real, "num_warps": tile.warps}
    with torch.cuda.device_of(job.inputs[0].data):
        operands = map(_for_triton, (*job.inputs, *outputs))
        kernel[(count,)](job.rows, programs, *operands, **constants, **_OPTIONS)
    for at, data in sums.items():
        torch.sum(outputs[at].data.unflatten(0, (-1, programs)), 1, out=data)  # type: ignore[union-attr]


def _for_triton(operand: Strided | None) -> Strided | None:
    """A kernel is compiled for each width, so that it reads dense rows in wide loads."""
    if operand is None:
        return None
    *first, row_stride, column_stride, height, width, summed = operand
    strides = [tl.constexpr(x) if x in (0, 1, width) else x for x in (row_stride, column_stride)]
    return Strided(*first, *strides, height, tl.constexpr(width), tl.constexpr(summed))  # type: ignore[call-arg]


@triton.jit
def first_block(programs: tl.tensor) -> tl.tensor:
    """Return this program's. It goes on in steps of `programs`."""
    return tl.program_id(0) % programs


@triton.jit
def locate(rows: tl.tensor, programs: tl.tensor, block: tl.tensor, ROWS: tl.constexpr) -> tl.tuple:
    """Return this program's batch, a block's rows (ROWS, 1) as int64, and which of them exist."""
    start, within = tl.cast(block, tl.int64) * ROWS, tl.arange(0, ROWS)[:, None]
    exists = within < tl.minimum(rows - start, ROWS).to(tl.int32)
    return tl.program_id(0) // programs, start + within, exists


@triton.jit
def address(operand: tl.tuple, batch: tl.tensor, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    """Return pointers to entries, with all offsets in int64."""
    start = tl.cast(batch // operand.repeat % operand.batches, tl.int64) * operand.batch_stride
    offset = tl.cast(row, tl.int64) * operand.row_stride
    return operand.data + start + offset + tl.cast(column, tl.int64) * operand.column_stride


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
def load_rows(
    source: tl.tuple, place: tl.tuple, column: tl.tensor, REAL: tl.constexpr
) -> tl.tensor:
    """Read some columns of a block of rows."""
    batch, row, exists = place
    return load(source, batch, row, column, exists & (column < source.width), REAL)


@triton.jit
def load_parts(
    source: tl.tuple, place: tl.tuple, COLUMNS: tl.constexpr, REAL: tl.constexpr
) -> tl.tuple:
    """Read whole rows, as a tuple of parts of so many columns.

    With one column in each, a thread holds whole rows, and does no work for padding.
    """
    parts = ()
    for start in tl.static_range(0, source.width, COLUMNS):
        parts += (load_rows(source, place, start + tl.arange(0, COLUMNS)[None, :], REAL),)
    return parts


@triton.jit
def zeros_like_parts(parts: tl.tuple) -> tl.tuple:
    zeros = ()
    for at in tl.static_range(len(parts)):
        zeros += (tl.zeros_like(parts[at]),)
    return zeros


@triton.jit
def store_parts(target: tl.tuple, place: tl.tuple, parts: tl.tuple) -> None:
    for at in tl.static_range(len(parts)):
        store(target, place, at + tl.arange(0, parts[0].shape[1])[None, :], parts[at])


@triton.jit
def store(target: tl.tuple, place: tl.tuple, column: tl.tensor, value: tl.tensor) -> None:
    """Write a block's entries, or their sum if the target has one row for all."""
    batch, row, exists = place
    wanted = column + tl.zeros((1, 1), tl.int32) < target.width
    if target.summed:
        add(target, 0, column, wanted, tl.sum(tl.where(exists, value, 0), 0, keep_dims=True))
    else:
        tl.store(address(target, batch, row, column), value, exists & wanted)


@triton.jit
def add(
    target: tl.tuple, row: tl.tensor, column: tl.tensor, wanted: tl.tensor, value: tl.tensor
) -> None:
    """Add to this program's copy of a summed output. An atomic addition waits for no load."""
    within = row * target.width + column + tl.zeros(value.shape, tl.int32)
    pointers = address(target, tl.program_id(0), 0, 0) + within
    tl.atomic_add(pointers, value, wanted, sem="relaxed")


@triton.jit
def product(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """Multiply matrices. In float32 that takes three passes through the tensor cores."""
    if left.dtype == tl.float64:
        result = tl.sum(left[:, :, None] * right[None, :, :], 1)
    else:
        result = tl.dot(left, right, input_precision="tf32x3")
    return result


@triton.jit
def log(x: tl.tensor) -> tl.tensor:
    """In float32 it is the hardware's, which errs by 2e-7 or by two units in the last place."""
    if _HAS_PTX and x.dtype == tl.float32:
        result = tl.inline_asm_elementwise("lg2.approx.f32 $0, $1;", "=r,r", [x], x.dtype, True, 1)
        result *= 0.6931471805599453
    else:
        result = tl.log(x)
    return result


@triton.jit
def lowest(ROWS: tl.constexpr, REAL: tl.constexpr) -> tl.tensor:
    """Return a finite start (ROWS, 1) for a running maximum, so that no inf - inf arises."""
    if tl.float64 == REAL:
        start = tl.full((ROWS, 1), -1.7e308, REAL)
    else:
        start = tl.full((ROWS, 1), -3.4e38, REAL)
    return start
