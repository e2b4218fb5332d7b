"""A compiled function with its data, and how to call it from Python or from compiled code."""

import collections
import math
import threading
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchgb.compiler.graph import LEAVES
from torchgb.compiler.recipe import Constants
from torchgb.compiler.simplify import Graph, signature
from torchgb.compiler.targets.native import driver
from torchgb.compiler.targets.native.emit import emit
from torchgb.compiler.targets.native.fuse import fuse
from torchgb.compiler.targets.native.layout import LINE, Layout
from torchgb.compiler.targets.native.machine import Machine, register_width
from torchgb.core.runtime.threads import thread_map

_KEPT = 64  # The programs whose machine code is kept, for other data of the same shapes.
_LONG = 6000  # Lines of IR.
_WORTH_A_THREAD = 2_000_000  # Operations, which take about a tenth of a millisecond.
_LONG_RUN = 1e9  # Operations, in which a signal should not have to wait.


class _Code(NamedTuple):
    machine: Machine
    sizes: dict[str, int]
    buffers: dict[int, tuple]  # Of the constants, by their place among the nodes.


_codes: collections.OrderedDict[tuple, _Code] = collections.OrderedDict()
_by_graph = weakref.WeakKeyDictionary[Graph, _Code]()


class Program:
    """Machine code for a graph, and the graph's constants. Threads may share it."""

    def __init__(self, graph: Graph, constants: Constants) -> None:
        graph, constants = graph.on(constants)
        code = _by_graph[graph] = _by_graph.get(graph) or _code_for(graph)
        self._machine, self.shapes, self.cost = code.machine, graph.shapes, sum(graph.cost)
        self._data, self._room = _aligned(code.sizes["data"]), code.sizes["work"]
        self._local = threading.local()
        for at, (_, start, view, kind, _) in code.buffers.items():
            strides = [np.dtype(kind).itemsize * stride for stride in view.strides]
            own = graph.nodes[at].detail
            np.ndarray(view.shape, kind, self._data, start, strides)[...] = constants.get(
                id(own), own
            )

    def addresses(self, work: np.ndarray | None = None) -> tuple[int, int, int]:
        """Return those of the function, its data and its scratch space, by default the thread's."""
        if work is None and not hasattr(self._local, "work"):
            self._local.work = self.new_work()
        work = self._local.work if work is None else work
        return self._machine.once, self._data.ctypes.data, work.ctypes.data

    def new_work(self) -> np.ndarray:
        return _aligned(self._room + -self._room % 8)

    def each(self, inputs: Sequence[np.ndarray], seeds: np.ndarray, step: int) -> list[np.ndarray]:
        """Evaluate along a leading axis, on inputs of the types that were recorded."""
        outputs = [_room_for(len(inputs[0]), shape=shape) for shape in self.shapes]
        moves = [(x.ctypes.data, x.strides[0], 0, 0) for x in (*inputs, *outputs)]
        self._run(moves, len(inputs[0]), (step, 1, 1), seeds, np.zeros(0))
        return [_shaped(room, shape) for room, shape in zip(outputs, self.shapes, strict=True)]

    def repeat(
        self,
        inputs: Sequence[np.ndarray],
        state: int,
        count: int,
        thin: int,
        seeds: np.ndarray,
        step: int,
    ) -> list[np.ndarray]:
        """See `Function.repeat`. The state has two places, which are read and written in turn."""
        members, shapes = len(inputs[0]), self.shapes
        pairs = [_room_for(2, members, shape=shape) for shape in shapes[:state]]
        kept = [_room_for(members, count, shape=shape) for shape in shapes[state:-1]]
        for pair, start, shape in zip(pairs, inputs, shapes, strict=False):
            _shaped(pair[0], shape)[...] = start
        stop = np.zeros(members)
        moves = [(x.ctypes.data, x.strides[1], 0, x.strides[0]) for x in pairs]
        moves += [(x.ctypes.data, x.strides[0], 0, 0) for x in inputs[state:]]
        moves += [(x[1].ctypes.data, x.strides[1], 0, -x.strides[0]) for x in pairs]
        moves += [(x.ctypes.data, x.strides[0], x.strides[1], 0) for x in kept] + [
            (stop.ctypes.data, 8, 0, 0)
        ]
        self._run(moves, members, (step, count * thin, thin), seeds, stop)
        found = [pair[count * thin % 2] for pair in pairs] + kept
        return [*map(_shaped, found, shapes), stop]

    def _run(
        self,
        moves: list,
        count: int,
        steps: tuple[int, int, int],
        seeds: np.ndarray,
        stop: np.ndarray,
    ) -> None:
        if len(seeds) not in (0, count):
            raise ValueError(f"{len(seeds)} seeds were given for {count} members.")
        work, table = count * steps[1] * self.cost, np.array(moves, np.int64).T.copy()
        parts = min(count, 1 + work // _WORTH_A_THREAD, 64)

        def run(part: int) -> None:
            members = count * part // parts, count * (part + 1) // parts
            own = np.empty(len(moves) + 1, np.int64)
            driver.run(self.addresses(), table, own, members, steps, seeds, np.zeros(2), stop)

        thread_map(run, parts, long=steps[1] > 1 and work > _LONG_RUN)


def _room_for(*counts: int, shape: tuple[int, ...]) -> np.ndarray:
    """Even an output without entries is written to."""
    return np.empty((*counts, max(math.prod(shape), 1)))


def _shaped(room: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return room[..., : math.prod(shape)].reshape((*room.shape[:-1], *shape))


def _code_for(graph: Graph) -> _Code:
    key = graph.inputs, signature(graph.nodes), tuple(map(graph.nodes.index, graph.ends))
    code = _codes.pop(key) if key in _codes else _compile(graph)
    _codes[key] = code
    while len(_codes) > _KEPT:
        _codes.popitem(last=False)
    return code


def _compile(graph: Graph) -> _Code:
    sections = fuse(graph.nodes)
    sweeps = [sweep for section in sections for sweep in section.sweeps]
    layout = Layout(graph.nodes, sweeps, graph.inputs, graph.ends, register_width())
    text = emit(sections, layout)
    # Long code without loops takes long to optimise, and gains about a tenth by it.
    lines = text.count("\n")
    machine = Machine(text, optimise=lines < _LONG or sum(graph.cost) > 4 * lines)
    known = [(at, node) for at, node in enumerate(graph.nodes) if node.kind in LEAVES[1:]]
    return _Code(machine, layout.sizes, {at: layout.buffers[node] for at, node in known})


def _aligned(size: int) -> np.ndarray:
    room = np.zeros(size + 2 * LINE, np.uint8)
    return room[-room.ctypes.data % LINE :][: size + LINE]
