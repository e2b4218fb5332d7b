"""Give memory to the nodes that need it, and choose the order of their entries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchgb.compiler.graph import LEAST_NARROW, Node
from torchgb.compiler.strides import View, compose, row_major, rows_innermost
from torchgb.compiler.targets.native.fuse import ALONE, Sweep, folds_rows, rows

LINE = 64  # Bytes in a cache line.


class Buffer(NamedTuple):
    """Where a node's entries lie."""

    base: str  # "data", "work", or the number of an input or output.
    start: int  # In bytes.
    view: View
    kind: str = "float64"  # One of `HELD`.
    tile: bool = False  # Whether only the present rows of a sweep are held.


class Layout:
    """The buffers of a program, whose table of pointers has its inputs, outputs and stream."""

    def __init__(
        self,
        nodes: Sequence[Node],
        sweeps: Sequence[Sweep],
        inputs: int,
        ends: Sequence[Node],
        register: int,
    ) -> None:
        self.register = register  # The entries that a vector register holds.
        self.buffers: dict[Node, Buffer] = {}
        self.sizes = {"data": 0, "work": 0}
        self._ordered, self._wide = _constraints(nodes)
        for number, node in enumerate(ends, inputs):
            self.buffers[node] = Buffer(str(number), 0, row_major(node.shape))
        for node in nodes:
            if node.kind == "input":
                number, kind = node.detail
                slot = number % (inputs + len(ends) + 1)  # The stream's is the last.
                self.buffers[node] = Buffer(str(slot), 0, row_major(node.shape), kind)
            elif node.kind in ("constant", "literal"):
                narrow = node.size >= LEAST_NARROW and node.detail.dtype == np.float32
                self._add(node, "data", narrow and node not in self._wide)
        home = {node: sweep for sweep in sweeps for stage in sweep for node in stage}
        for node, sweep in home.items():
            outside = [arg.node for arg in node.args if home.get(arg.node, sweep) is not sweep]
            for kept in outside + ([node] if node.kind in ALONE else []):
                if kept not in self.buffers:
                    self._add(kept, "work")
        self.buffers |= {n: self.buffers[n.args[1].node] for n in nodes if n.kind == "fed"}
        self.totals: dict[Node, Buffer] = {}  # The running results of reductions over rows.
        start = self.sizes["work"] = _aligned(self.sizes["work"])
        for sweep in sweeps:
            self.sizes["work"] = max(self.sizes["work"], self._add_tiles(sweep, start))

    def _add(self, node: Node, base: str, narrow: bool = False) -> None:
        view, size = row_major(node.shape), 4 if narrow else 8
        if node not in self._ordered:
            view = rows_innermost(node.shape, _padded(max(node.shape, default=1), size))
        start = _aligned(self.sizes[base]) if node.shape else -(-self.sizes[base] // 8) * 8
        self.buffers[node] = Buffer(base, start, view, "float32" if narrow else "float64")
        self.sizes[base] = start + size * (view.last + 1)

    def _add_tiles(self, sweep: Sweep, end: int) -> int:
        """Make room for what passes between stages. Every sweep uses the same room."""
        lanes, narrow = widths(rows(sweep[0][0]), self.register)
        for stage in sweep:
            for node in stage:
                for source in (arg.node for arg in node.args):
                    # A value with no other axes stays in its register.
                    if source not in self.buffers and source not in stage and source.shape[1:]:
                        view = rows_innermost(source.shape, lanes)
                        self.buffers[source] = Buffer("work", end, view, tile=True)
                        end += 8 * lanes * source.size // max(source.shape)
                if folds_rows(node):
                    strides = tuple(narrow * stride for stride in row_major(node.shape).strides)
                    self.totals[node] = Buffer("work", end, View(node.shape, strides))
                    end += 8 * narrow * node.size
        return end


def widths(count: int, register: int) -> tuple[int, int]:
    """Return how many of `count` rows a loop takes at a time, and how many the one for the rest.

    Both are powers of two. Several registers at once keep the processor from waiting for a result.
    """
    narrow = min(register, 1 << count.bit_length() - 1)
    return 4 * narrow if count >= 8 * narrow else narrow, narrow


def _constraints(nodes: Sequence[Node]) -> tuple[set[Node], set[Node]]:
    """Return the nodes that must lie in row-major order, and those that must be float64 too."""
    wide = {arg.node for node in nodes if node.kind == "call" for arg in node.args}
    wide |= {node.args[1].node for node in nodes if node.kind == "gather"}
    ordered = set(wide)
    for arg in (arg for node in nodes for arg in node.args if len(arg.node.shape) > 1):
        shape = arg.node.shape
        if compose(arg.view, rows_innermost(shape, max(shape) + 1)) is None:
            ordered.add(arg.node)
    return ordered, wide


def _padded(count: int, size: int) -> int:
    """Lengthen long columns to an odd number of cache lines, so that they share no cache sets."""
    return count if count * size < LINE else (_aligned(count * size) | LINE) // size


def _aligned(size: int) -> int:
    return -(-size // LINE) * LINE
