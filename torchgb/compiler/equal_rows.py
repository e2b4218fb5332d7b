"""Evaluate equal rows of the data once, and weigh them by their number.

Rows with discrete covariates repeat, as the words of a document do. That can be used if all that
is computed for a row depends on its own data alone, and ends in sums or extremes over the rows.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchgb.compiler.graph import Array, Node, dense
from torchgb.compiler.strides import Shape, View
from torchgb.core.random import GAMMA

_LEAST_ROWS, _FEWEST_KEPT = 512, 32
_MOST_DISTINCT = 0.6  # The share of the rows beyond which little is gained.


class Distinct(NamedTuple):
    """The rows that are kept, and how many each stands for."""

    rows: np.ndarray
    counts: np.ndarray


class _Coupled(Exception):
    """Something is not computed row by row."""


def distinct(data: Sequence[np.ndarray], rows: int) -> Distinct | None:
    """Find the distinct rows of arrays that have an axis of that length, if they are few.

    Some repeats are kept, so that their number is round and like data share their machine code.
    """
    tables = [np.moveaxis(own, own.shape.index(rows), -1) for own in data]
    if any(len(np.unique(own[(0,) * (own.ndim - 1)])) > _MOST_DISTINCT * rows for own in tables):
        return None
    columns = [own[at] for own in tables for at in np.ndindex(own.shape[:-1])]
    keys: np.ndarray = np.zeros(rows, np.uint64)
    for column in columns:
        keys = (keys ^ keys >> 29 ^ column.astype(np.float64).view(np.uint64)) * np.uint64(GAMMA)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    stands_for = first[group]
    if len(first) > _MOST_DISTINCT * rows or not all(
        np.array_equal(column, column[stands_for], equal_nan=True) for column in columns
    ):
        return None
    step = max(_FEWEST_KEPT, 1 << max(len(first).bit_length() - 3, 0))
    repeats = np.flatnonzero(stands_for != np.arange(rows))[: -len(first) % step]
    stands_for[repeats] = repeats
    return Distinct(*np.unique(stands_for, return_counts=True))


def data_by_rows(nodes: Sequence[Node]) -> dict[int, list[Node]]:
    """Group the long constants by the length of their longest axis."""
    found: dict[int, list[Node]] = {}
    for node in nodes:
        if node.kind == "constant" and (rows := max(node.shape, default=0)) >= _LEAST_ROWS:
            found.setdefault(rows, []).append(node)
    return found


class Merging:
    """A graph's nodes, with `kept` weighted rows in place of `rows`.

    Attributes:
        ends: The new outputs, or none if the rows cannot be merged.
    """

    def __init__(self, nodes: Sequence[Node], ends: Sequence[Node], rows: int, kept: int) -> None:
        self._rows, self._kept, self._data = rows, kept, data_by_rows(nodes)[rows]
        self._weights = _stand_in((kept,), np.float64)
        self._new: dict[Node, Node] = {}
        self._strides: dict[Node, int] = {}  # Of the rows, in the nodes that have them.
        try:
            for node in nodes:
                self._new[node] = self._merged(node)
            self.ends = [] if self._strides.keys() & ends else [self._new[end] for end in ends]
        except _Coupled:
            self.ends = []

    def constants(self, data: Sequence[np.ndarray], found: Distinct) -> dict[int, np.ndarray]:
        """Return the new constants by the ids of their stand-ins, from the old ones' values."""
        return {id(self._weights.detail): found.counts} | {
            id(self._new[node].detail): own.take(found.rows, own.shape.index(self._rows))
            for node, own in zip(self._data, data, strict=True)
        }

    def _merged(self, node: Node) -> Node:
        if node.kind == "constant" and node in self._data:
            axis = node.shape.index(self._rows)
            return _stand_in(self._shape(node, axis), node.detail.dtype)
        having = [arg for arg in node.args if arg.node in self._strides]
        if not having:
            args = [Array(self._new[arg.node], arg.view) for arg in node.args]
            return Node(node.kind, node.detail, args, node.shape) if args else node
        if node.kind == "call":
            return self._scattered(node)
        if node.kind == "place":
            return self._placed(node)
        axis = self._axis(having[0])
        if node.kind == "gather" and node.args[1].node not in self._strides:
            source = Array(self._new[node.args[1].node], node.args[1].view)
            args = [self._along(node.args[0], axis), source]
        elif node.kind in ("map", "reduce"):
            args = [self._along(arg, axis) for arg in node.args]
        else:
            raise _Coupled
        name, folded = node.detail if node.kind == "reduce" else (None, ())
        if axis not in folded:
            shape = self._shape(node, axis - sum(a < axis for a in folded))
            return Node(node.kind, node.detail, args, shape)
        if name == "mul":
            raise _Coupled
        if name == "add":
            *others, least = sorted(args, key=lambda arg: -arg.node.size)
            weights = self._weights_for(least, axis)
            args = [*others, least * weights] if others else [least, weights]
        return Node("reduce", node.detail, args, node.shape)

    def _scattered(self, node: Node) -> Node:
        name, sizes = node.detail
        strides = {self._strides.get(arg.node) for arg in node.args}
        if name != "scatter" or not sizes[2] or len(strides) > 1:
            raise _Coupled
        places, amounts = (Array(self._new[arg.node]) for arg in node.args)
        inner = self._strides[node.args[0].node]
        amounts = amounts.reshape(amounts.size // self._kept // inner, self._kept, inner)
        args = places, dense(amounts * self._weights_for(amounts, 1))
        return Node("call", (name, (places.size, *sizes[1:])), args, node.shape)

    def _placed(self, node: Node) -> Node:
        if any(arg.node not in self._strides for arg in node.args):
            raise _Coupled
        axes = list(map(self._axis, node.args))
        stride = node.detail[0][0].strides[axes[0]]
        if node.size % (stride * self._rows):
            raise _Coupled
        self._strides[node] = stride
        pairs = zip(node.detail, axes, strict=True)
        detail = tuple((self._view(at, axis, stride), add) for (at, add), axis in pairs)
        args = list(map(self._along, node.args, axes))
        return Node("place", detail, args, (node.size // self._rows * self._kept,))

    def _shape(self, node: Node, axis: int) -> Shape:
        """Note that a node's rows lie along an axis, and return its new shape."""
        self._strides[node] = math.prod(node.shape[axis + 1 :])
        return (*node.shape[:axis], self._kept, *node.shape[axis + 1 :])

    def _axis(self, array: Array) -> int:
        axes = list(zip(array.shape, array.view.strides, strict=True))
        if (rows := (self._rows, self._strides[array.node])) not in axes:
            raise _Coupled
        return axes.index(rows)

    def _along(self, array: Array, axis: int) -> Array:
        """Take an argument that has its own rows along the axis, or is the same all along it."""
        stride = self._strides.get(array.node, 0)
        return Array(self._new[array.node], self._view(array.view, axis, stride))

    def _view(self, view: View, axis: int, stride: int) -> View:
        shape, strides, offset = view
        if (shape[axis], strides[axis]) != (self._rows, stride):
            raise _Coupled
        shape = (*shape[:axis], self._kept, *shape[axis + 1 :])
        if not stride:
            return View(shape, strides, offset)
        period = stride * self._rows
        within = View(view.shape, tuple(own % period for own in strides), offset % period)
        if within.last >= period:  # Some other axis moves from row to row.
            raise _Coupled
        offset, *new = (x // period * stride * self._kept + x % period for x in (offset, *strides))
        return View(shape, tuple(new), offset)

    def _weights_for(self, array: Array, axis: int) -> Array:
        return Array(
            self._weights, View(array.shape, tuple(+(a == axis) for a in range(array.ndim)))
        )


def _stand_in(shape: Shape, dtype: Any) -> Node:
    return Node("constant", np.broadcast_to(np.zeros((), dtype), shape), (), shape)
