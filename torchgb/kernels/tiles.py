"""What the fused CPU kernels share.

A kernel copies a few hundred rows into a tile (columns, rows) that stays in the cache. All its
inner loops then run along rows, so they vectorise whether there are 2 classes or 1,000, and
strides and broadcasting cost nothing after the copy.
"""

import ctypes
import mmap
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from torchgb.core.runtime.threads import thread_map
from torchgb.kernels.layout import Job, Strided
from torchgb.kernels.simd import inner

_TILE_ENTRIES = 4096
_ROWS_PER_THREAD = 2048


class Share(NamedTuple):
    """One thread's batches and rows, and how many rows make a tile."""

    first_batch: int
    end_batch: int
    first_row: int
    end_row: int
    tile: int


def launcher(kernel: Callable[..., None], *constants: Any) -> Callable[[Job], None]:
    """Return a function that runs `kernel(share, *inputs, *outputs, *constants)` on threads."""

    def launch(job: Job) -> None:
        threads = min(torch.get_num_threads(), 1 + job.batches * job.rows // _ROWS_PER_THREAD)
        by_rows = job.rows >= threads * _ROWS_PER_THREAD or job.batches < threads
        width = max(source.width for source in job.inputs[: -1 if job.has_table else None])
        tile = min(max(_TILE_ENTRIES // width // 32 * 32, 32), 256)
        inputs = [_on_host(source) for source in job.inputs]
        outputs = [_on_host(output) if output else _unwanted(job.dtype) for output in job.outputs]
        for output in outputs:
            _use_huge_pages(output.data)
        # Threads that would add to the same entries each get a copy.
        shared = [o.batches < job.batches if not by_rows else o.height == 1 for o in outputs]
        shared[-1] |= by_rows and job.has_table
        shared = [copy and output.summed for copy, output in zip(shared, outputs, strict=True)]

        def work(thread: int) -> list[Strided]:
            total = job.rows if by_rows else job.batches
            part = total * thread // threads, total * (thread + 1) // threads
            share = Share(*((0, job.batches, *part) if by_rows else (*part, 0, job.rows)), tile)
            own = [
                output._replace(data=np.zeros_like(output.data)) if thread and copy else output
                for output, copy in zip(outputs, shared, strict=True)
            ]
            kernel(share, *inputs, *own, *constants)
            return own

        for own in thread_map(work, threads)[1:]:
            for output, part in zip(outputs, own, strict=True):
                if part is not output:
                    np.add(output.data, part.data, out=output.data)

    return launch


def _on_host(operand: Strided) -> Strided:
    """Swap the tensor for a flat view of its memory, so that one compilation serves any strides."""
    tensor = operand.data
    span = 1 + sum(
        (size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True)
    )
    return operand._replace(data=tensor.as_strided((span,), (1,)).numpy(force=True))


def _use_huge_pages(fresh: np.ndarray) -> None:
    """Advise as NumPy does for its own arrays. Page faults cost as much as the arithmetic."""
    if sys.platform == "linux" and fresh.nbytes >= 2**22:
        skip = -fresh.ctypes.data % mmap.PAGESIZE
        start, length = (
            ctypes.c_void_p(fresh.ctypes.data + skip),
            ctypes.c_size_t(fresh.nbytes - skip),
        )
        ctypes.CDLL(None).madvise(start, length, mmap.MADV_HUGEPAGE)


def _unwanted(dtype: torch.dtype) -> Strided:
    return Strided(torch.empty(0, dtype=dtype, device="cpu").numpy(), 1, 1, 0, 0, 0, 0, 0, False)


@inner
def origin(operand: Strided, batch: int) -> int:
    """Return where a batch's entries begin."""
    return batch // operand.repeat % operand.batches * operand.batch_stride


@inner
def load(source: Strided, batch: int, start: int, size: int, tile: np.ndarray) -> None:
    """Copy `size` rows from `start` on into `tile`."""
    data, step = source.data, np.uint64(source.row_stride)  # Unsigned indices do not wrap around.
    first = origin(source, batch) + start * source.row_stride
    for column in range(source.width):
        at = np.uint64(first + column * source.column_stride)
        for row in range(size):
            tile[column, row] = data[at]
            at += step


@inner
def store(target: Strided, batch: int, start: int, size: int, tile: np.ndarray) -> None:
    """Write or add `tile` to `size` rows from `start` on. An unwanted target has no columns."""
    data, step = target.data, np.uint64(target.row_stride)
    first = origin(target, batch) + start * target.row_stride
    for column in range(target.width):
        at = np.uint64(first + column * target.column_stride)
        if not target.summed:
            for row in range(size):
                data[at] = tile[column, row]
                at += step
        elif target.height > 1:
            for row in range(size):
                data[at] += tile[column, row]
                at += step
        else:
            data[at] += total(tile, column, size)


@inner
def fill(tile: np.ndarray, column: int, size: int, value: Any) -> None:
    """Set one column of a tile."""
    for row in range(size):
        tile[column, row] = value


@inner
def add_scaled(tile: np.ndarray, column: int, size: int, factor: Any, other: Any, at: int) -> None:
    """Add `factor` times column `at` of `other` to one column of a tile."""
    for row in range(size):
        tile[column, row] += factor * other[at, row]


@inner
def total(tile: np.ndarray, column: int, size: int) -> Any:
    """Sum one column of a tile."""
    result = tile.dtype.type(0)
    for row in range(size):
        result += tile[column, row]
    return result


@inner
def dot(tile: np.ndarray, column: int, size: int, other: np.ndarray, at: int) -> Any:
    """Multiply one column of a tile by column `at` of `other`, and sum."""
    result = tile.dtype.type(0)
    for row in range(size):
        result += tile[column, row] * other[at, row]
    return result
