"""A compiled function with its data, and how to call it from Python or from compiled code."""

import collections
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchgb.compiler.graph import Array, Node
from torchgb.compiler.simplify import signature, simplify
from torchgb.compiler.targets.native.emit import emit
from torchgb.compiler.targets.native.fuse import LEAVES, fuse
from torchgb.compiler.targets.native.layout import LINE, Layout
from torchgb.compiler.targets.native.machine import Machine, register_width
from torchgb.core.runtime.threads import thread_map

_KEPT = 64  # The programs whose machine code is kept, for other data of the same shapes.
_LONG = 6000  # Lines of IR.
_WORTH_A_THREAD = 2_000_000  # Operations, which take about a tenth of a millisecond.


class Cost(NamedTuple):
    """The operations in one evaluation."""

    products: int  # In products of matrices and factorisations, which torch does quicker.
    others: int


class _Code(NamedTuple):
    machine: Machine
    sizes: dict[str, int]
    buffers: dict[int, tuple]  # Of the constants, by their place among the nodes.


_codes: collections.OrderedDict[tuple, _Code] = collections.OrderedDict()


class Graph:
    """A simplified graph, whose cost can be seen before it is compiled."""

    def __init__(self, inputs: int, outputs: Sequence[Array]) -> None:
        self.inputs, self.shapes = inputs, [output.shape for output in outputs]
        self.nodes, self.ends = simplify(outputs)
        self.cost = Cost(*map(sum, zip(*map(_cost, self.nodes), strict=True)))


class Program:
    """Machine code for a graph, and the graph's constants. Threads may share it."""

    def __init__(self, graph: Graph) -> None:
        key = graph.inputs, signature(graph.nodes), tuple(map(graph.nodes.index, graph.ends))
        code = _codes.pop(key, None) or _compile(graph)
        _codes[key] = code
        while len(_codes) > _KEPT:
            _codes.popitem(last=False)
        self.machine, self.shapes, self.cost = code.machine, graph.shapes, sum(graph.cost)
        self.data, self._room = _aligned(code.sizes["data"]), code.sizes["work"]
        self._local = threading.local()
        for at, (_, start, view, narrow, _) in code.buffers.items():
            kind = np.dtype(np.float32 if narrow else np.float64)
            strides = [kind.itemsize * stride for stride in view.strides]
            np.ndarray(view.shape, kind, self.data, start, strides)[...] = graph.nodes[at].detail

    def work(self) -> np.ndarray:
        """Return this thread's scratch space."""
        if not hasattr(self._local, "work"):
            self._local.work = self.new_work()
        return self._local.work

    def new_work(self) -> np.ndarray:
        return _aligned(self._room + -self._room % 8)

    def __call__(self, *inputs: np.ndarray) -> list[np.ndarray]:
        """Evaluate along a leading axis, on inputs of the types that were recorded."""
        inputs = tuple(map(by_member, inputs))
        count = len(inputs[0])
        outputs = [np.empty((count, *shape)) for shape in self.shapes]
        arrays = [*inputs, *(output if output.size else np.empty((count, 1)) for output in outputs)]
        starts = np.array([array.ctypes.data for array in arrays])
        steps = np.array([array.strides[0] for array in arrays])
        parts = min(count, 1 + count * self.cost // _WORTH_A_THREAD, 64)

        def run(part: int) -> None:
            first, last = count * part // parts, count * (part + 1) // parts
            table = starts + first * steps
            pointers = [array.ctypes.data for array in (table, self.data, self.work(), steps)]
            self.machine.many(*pointers, last - first)

        thread_map(run, parts)
        return outputs


def by_member(batch: np.ndarray) -> np.ndarray:
    """Return a batch in which each member is contiguous. Members may share their memory."""
    return batch if batch[:1].flags.c_contiguous else np.ascontiguousarray(batch)


def _compile(graph: Graph) -> _Code:
    sweeps = fuse(graph.nodes)
    layout = Layout(graph.nodes, sweeps, graph.inputs, graph.ends, register_width())
    text = emit(sweeps, layout, graph.inputs + len(graph.ends))
    # Long code without loops takes long to optimise, and gains about a tenth by it.
    lines = text.count("\n")
    machine = Machine(text, optimise=lines < _LONG or sum(graph.cost) > 4 * lines)
    known = [(at, node) for at, node in enumerate(graph.nodes) if node.kind in LEAVES[1:]]
    return _Code(machine, layout.sizes, {at: layout.buffers[node] for at, node in known})


def _cost(node: Node) -> Cost:
    work = 0 if node.kind in LEAVES else 8 + math.prod(node.space)
    if node.kind == "call" and node.detail[0].startswith(("solve", "cholesky", "lu", "eigh")):
        return Cost(work * node.detail[1][1] * (20 if node.detail[0] == "eigh" else 1) // 2, 0)
    # In a product of two matrices, each entry is used many times.
    product = node.kind == "reduce" and len(node.args) > 1
    if product and work > 16 * max(node.size, *(arg.node.size for arg in node.args)):
        return Cost(work, 0)
    return Cost(0, work)


def _aligned(size: int) -> np.ndarray:
    room = np.zeros(size + 2 * LINE, np.uint8)
    return room[-room.ctypes.data % LINE :][: size + LINE]
