"""Arithmetic on strided views."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Shape = tuple[int, ...]


class View(NamedTuple):
    """The entry at an index lies at `offset + index . strides`."""

    shape: Shape
    strides: Shape
    offset: int = 0

    @property
    def last(self) -> int:
        """The highest place that is reached."""
        return self.offset + sum((n - 1) * s for n, s in zip(self.shape, self.strides, strict=True))

    def only(self, axes: Sequence[int]) -> "View":
        """Keep these axes, in this order."""
        shape, strides = self.shape, self.strides
        return View(tuple(shape[a] for a in axes), tuple(strides[a] for a in axes), self.offset)

    def squeezed(self) -> "View":
        return self.only([a for a, n in enumerate(self.shape) if n != 1])


@functools.lru_cache(1024)
def row_major(shape: Shape) -> View:
    """Return the view of a whole array, with the last axis contiguous."""
    return View(shape, tuple(math.prod(shape[a + 1 :]) for a in range(len(shape))))


@functools.lru_cache(4096)
def compose(outer: View, inner: View) -> View | None:
    """Return where `outer` lands, if it counts `inner`'s entries in row-major order.

    None means that no strides describe it, as for the flattening of a transposed matrix.
    """
    axes: list[tuple[int, int]] = []  # Of `inner`, merged where they can be, the fastest first.
    for size, stride in zip(inner.shape[::-1], inner.strides[::-1], strict=True):
        if axes and stride == axes[-1][0] * axes[-1][1]:
            axes[-1] = size * axes[-1][0], axes[-1][1]
        elif size != 1:
            axes.append((size, stride))
    steps = [0 if n == 1 else s for n, s in zip(outer.shape, outer.strides, strict=True)]
    start, offset, strides = outer.offset, inner.offset, [0] * len(steps)
    for size, stride in axes:
        start, reach = divmod(start, size)
        offset += reach * stride
        for a, length in enumerate(outer.shape):
            steps[a], step = divmod(steps[a], size)
            strides[a] += step * stride
            reach += step * (length - 1)
        if reach >= size:
            return None
    return View(outer.shape, tuple(strides), offset)


def places_of(view: View) -> np.ndarray:
    """Return the place of each entry."""
    found = np.array(view.offset)
    for length, stride in zip(view.shape, view.strides, strict=True):
        found = found[..., None] + stride * np.arange(length)
    return found


def broadcast(*shapes: Shape) -> Shape:
    """Return the shape to which these broadcast."""
    result = [1] * max(map(len, shapes))
    for shape in shapes:
        for a, size in enumerate(shape, len(result) - len(shape)):
            if size != 1:
                result[a] = size
    return tuple(result)


def row_axis(shape: Shape) -> int:
    """Return the last of the longest axes. Loops run over it in vectors."""
    return len(shape) - 1 - shape[::-1].index(max(shape)) if shape else -1


def rows_innermost(shape: Shape, length: int) -> View:
    """Return a layout in which the rows are contiguous, with room for `length` of them."""
    axis = row_axis(shape)
    others = [1 if a == axis else n for a, n in enumerate(shape)]
    strides = [1 if a == axis else length * math.prod(others[a + 1 :]) for a in range(len(shape))]
    return View(shape, tuple(strides))
