"""Broadcast tensors, described by strides so that a kernel reads them in place.

Every operand is (..., rows, width), and the leading axes of all operands broadcast to one flat
batch. An operand has a row per observation, or one row for all, or is a table of parameters.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Strided(NamedTuple):
    """Entry (batch, row, column) of an operand lies in `data` at

    (batch // repeat) % batches * batch_stride + row * row_stride + column * column_stride
    """

    data: Any
    repeat: int
    batches: int
    batch_stride: int
    row_stride: int
    column_stride: int
    height: int
    width: int
    summed: Any  # For an output: whether several batches or rows add to each entry.


class Job(NamedTuple):
    """One launch of a kernel. An output that is not wanted is None."""

    batches: int
    rows: int
    width: int  # Of the first operand.
    inputs: list[Any]
    outputs: list[Strided | None]
    dtype: torch.dtype  # Of the arithmetic.
    has_table: bool  # Whether the last input is one.


def working_dtype(tensors: Sequence[Tensor]) -> torch.dtype:
    """Return float64 if any tensor has it, and float32 otherwise."""
    return torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32


def broadcast(*shapes: Sequence[int]) -> tuple[int, ...] | None:
    """Return the shape that all broadcast to, or None. Torch's own is slow, and imports SymPy."""
    result = [1] * max(len(shape) for shape in shapes)
    for shape in shapes:
        for axis, size in enumerate(shape, len(result) - len(shape)):
            if result[axis] == 1:
                result[axis] = size
            elif size != 1 and size != result[axis]:
                return None
    return tuple(result)


def stored_shape(shape: Sequence[int], batch: Sequence[int]) -> tuple[int, ...]:
    """Pad `shape` to the batch's rank, and fill in broadcast axes that lie between its own.

    What is left to broadcast is a prefix and a suffix of the batch, which two integers describe.
    """
    own = [1] * (len(batch) + 2 - len(shape)) + list(shape[:-2])
    varying = [axis for axis, size in enumerate(own) if size != 1]
    if varying:
        own[varying[0] : varying[-1]] = batch[varying[0] : varying[-1]]
    return (*own, *shape[-2:])


def describe(tensor: Tensor, batch: Sequence[int], summed: bool = False) -> Strided:
    """Describe `tensor`. It is copied only if its batch axes do not merge into one."""
    shape = stored_shape(tensor.shape, batch)
    last = max((axis for axis, size in enumerate(shape[:-2]) if size != 1), default=len(batch))
    data = tensor.detach().expand(shape).reshape(-1, *shape[-2:])
    strides = [0 if size == 1 else data.stride(axis) for axis, size in enumerate(data.shape)]
    batch_stride, row_stride, column_stride = strides
    repeat, count = math.prod(batch[last + 1 :]), len(data)
    height, width = shape[-2:]
    return Strided(
        data, repeat, count, batch_stride, row_stride, column_stride, height, width, summed
    )
