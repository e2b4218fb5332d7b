"""Take the rows out of sums of squares and products, as a linear regression has them.

A residual is a combination of the data's columns C, with weights that all rows share. If C = QR,
the inner product of two such combinations is that of the same combinations of R's columns, which
have only as many rows as C has columns. Unlike the normal equations, that loses no precision.
"""

import collections
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from torchgb.compiler.graph import Array, Node, apply, constant, copy, reduce
from torchgb.compiler.strides import View, compose, row_major

_LEAST_ROWS, _MOST_COLUMNS = 128, 1000
_ROWS_FOR_EACH = 4  # Column. With fewer, little is gained.
_BLOCK = 2**20  # The entries that are factored at a time.
_DEEPEST = 100  # Operations in a combination, one upon another.

#: Gives a constant's values, from those of the others by their ids.
Derived = Callable[[Mapping[int, np.ndarray]], np.ndarray]
#: Some columns of the data: a constant, and a view (rows, columns) of it.
Block = tuple[Node, View]


class _Nonlinear(Exception):
    """An array is no combination of constant columns."""


def shorten(nodes: Sequence[Node]) -> dict[int, Derived]:
    """Rewrite such sums in place. Return the new constants, by the ids of their placeholders."""
    sums, derived = collections.defaultdict(list), dict[int, Derived]()
    for node in filter(_is_sum, nodes):
        if (rows := node.space[node.detail[1][0]]) >= _LEAST_ROWS:
            sums[rows].append(node)
    for rows, own in sums.items():
        blocks, linear = dict[Block, None](), list[Node]()
        for node in own:
            try:
                (trial := _Rows(rows, None, {})).total(node)
            except _Nonlinear:
                continue
            if any(arg.node.kind != "constant" for arg in node.args):
                blocks, linear = blocks | dict.fromkeys(trial.starts), [*linear, node]
        *starts, width = np.cumsum([1, *(view.shape[1] for _, view in blocks)]).tolist()
        if not blocks or width > min(_MOST_COLUMNS, rows / _ROWS_FOR_EACH):
            continue
        factor = constant(np.zeros((width, width)))
        short = _Rows(rows, factor, dict(zip(blocks, starts, strict=True)))
        for node, total in [(node, short.total(node)) for node in linear]:
            new = copy(total).node
            node.kind, node.detail, node.args = new.kind, new.detail, new.args
        derived[id(factor.node.detail)] = functools.partial(_triangle, [*blocks], width)
    return derived


class _Rows:
    """Maps arrays (rows, ...) to the same combinations of the columns of `factor`, which is R.

    `starts` has each block's first column there, and column 0 stands for ones. Without a factor,
    the results mean nothing, and `starts` gathers the blocks.
    """

    def __init__(self, rows: int, factor: Array | None, starts: dict[Block, int]) -> None:
        self._rows, self._factor, self.starts = rows, factor, starts
        self._known: dict[Block, Array] = {}

    def total(self, node: Node) -> Array:
        """Return a sum over the rows."""
        factors = [self._short(_turned(arg, node.detail[1][0]), 0) for arg in node.args]
        return reduce("add", [0], *factors, *[self._columns(0, 1)] * (len(factors) == 1))

    def _columns(self, start: int, count: int) -> Array:
        factor = self._factor or Array(Node("unknown", "", (), (2, start + count + 1)))
        height, width = factor.shape
        return Array(factor.node, View((height, count), (width, 1), start))

    def _short(self, array: Array, depth: int) -> Array:
        """Take an array (rows, columns). One that is the same in all columns keeps just one."""
        if not array.view.strides[1]:
            array = _first(array, 1)
        if (key := (array.node, array.view)) not in self._known:
            self._known[key] = self._combination(array, depth + 1)
        return self._known[key]

    def _combination(self, array: Array, depth: int) -> Array:
        node, view = array.node, array.view
        if not view.strides[0]:
            return self._columns(0, 1) * _first(array, 0)
        if node.kind == "constant":
            return self._columns(self.starts.setdefault((node, view), 1), view.shape[1])
        if depth > _DEEPEST:
            raise _Nonlinear
        if node.kind == "map":
            args = [Array(arg.node, _within(view, arg.view)) for arg in node.args]
            if node.detail in ("add", "sub", "copy"):
                parts = [self._short(arg, depth) for arg in args]
                return apply(node.detail, *parts) if parts[1:] else parts[0]
            if node.detail == "mul":
                return apply("mul", *self._scaled(args, depth))
        whole = view.squeezed() == row_major((self._rows,)) and node.shape == (self._rows,)
        if whole and _is_sum(node) and len(node.args) == 2:  # A matrix times a vector.
            args = [_turned(arg, 1 - node.detail[1][0]) for arg in node.args]
            if all(arg.view.strides[1] for arg in args):
                return reduce("add", [1], *self._scaled(args, depth))
        raise _Nonlinear

    def _scaled(self, factors: Sequence[Array], depth: int) -> tuple[Array, Array]:
        """Of a product's two factors, one must be the same in all rows."""
        shared, other = sorted(factors, key=lambda factor: abs(factor.view.strides[0]))
        if shared.view.strides[0]:
            raise _Nonlinear
        return self._short(other, depth), _first(shared, 0)


def _is_sum(node: Node) -> bool:
    """Whether it adds up one axis of a vector or a matrix."""
    if node.kind != "reduce":
        return False
    return node.detail[0] == "add" and len(node.detail[1]) == 1 and len(node.space) <= 2


def _turned(array: Array, axis: int) -> Array:
    """Return a vector or matrix as (rows, columns), where the rows were along `axis`."""
    shape, strides, offset = array.view.only([axis, 1 - axis][: array.ndim])
    return Array(array.node, View((*shape, 1)[:2], (*strides, 0)[:2], offset))


def _first(array: Array, axis: int) -> Array:
    shape = tuple(1 if a == axis else n for a, n in enumerate(array.shape))
    return Array(array.node, array.view._replace(shape=shape))


def _within(outer: View, inner: View) -> View:
    if (view := compose(outer, inner)) is None:
        raise _Nonlinear
    return view


def _triangle(blocks: Sequence[Block], width: int, values: Mapping[int, np.ndarray]) -> np.ndarray:
    """Return R for a column of ones and the blocks' columns, a few rows at a time."""
    parts = []
    for node, (shape, strides, offset) in blocks:
        flat = np.ravel(values.get(id(node.detail), node.detail))[offset:]
        parts.append(
            np.lib.stride_tricks.as_strided(flat, shape, np.multiply(strides, flat.strides))
        )
    found, step = np.zeros((0, width)), max(_BLOCK // width, _ROWS_FOR_EACH * width)
    for start in range(0, len(parts[0]), step):
        own = [part[start : start + step] for part in parts]
        rows = np.hstack([np.ones((len(own[0]), 1)), *own])
        found = np.asarray(np.linalg.qr(np.vstack([found, rows]), "r"))
    return found
