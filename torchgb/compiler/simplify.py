"""Order a graph, drop what no output needs, and merge what is computed twice."""

import collections
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchgb.compiler.equal_rows import Merging, data_by_rows, distinct
from torchgb.compiler.graph import LEAVES, Array, Node, Unsupported
from torchgb.compiler.least_squares import shorten
from torchgb.compiler.recipe import Constants
from torchgb.compiler.strides import Shape, row_major

_COMMUTATIVE = ("add", "mul")
_BLAS, _SERIES = 6, 500  # How much quicker a product is there; the operations of such a function.


class Cost(NamedTuple):
    """The operations in one evaluation."""

    products: int  # In products of matrices and factorisations, which torch does quicker.
    others: int

    @property
    def suits_torch(self) -> bool:
        """Whether its products outweigh all else, and the cost of torch's calls."""
        return self.products > 8_000_000 + 8 * self.others


@dataclass(eq=False)
class Graph:
    """A simplified graph, whose cost can be seen before it is compiled."""

    inputs: int
    shapes: list[Shape]  # Of the outputs.
    nodes: list[Node]
    ends: list[Node]
    derived: Mapping[int, Callable[[Constants], Any]]  # Constants that follow from the others.
    _data: dict[int, list[Node]]  # By their number of rows, the data whose equal rows may merge.

    def __post_init__(self) -> None:
        self.cost = _total_cost(self.nodes)
        self.random = any(node.kind == "input" and node.detail[0] < 0 for node in self.nodes)
        self._merged: dict[tuple[int, int], tuple[Merging, Graph] | None] = {}

    @classmethod
    def of(cls, inputs: int, outputs: Sequence[Array], shortened: bool) -> "Graph":
        """Simplify what the outputs need. It may be `shortened`, as `least_squares` says."""
        nodes, ends = simplify(outputs)
        derived = shorten(nodes) if shortened else {}
        nodes, shapes = _ordered(ends) if derived else nodes, [output.shape for output in outputs]
        return cls(inputs, shapes, nodes, ends, derived, data_by_rows(nodes))

    def on(self, constants: Constants) -> tuple["Graph", Constants]:
        """Return the graph to run on these data, as in `equal_rows`, and all of its constants."""
        constants = constants | {key: find(constants) for key, find in self.derived.items()}
        for rows, nodes in self._data.items():
            data = [constants.get(id(node.detail), node.detail) for node in nodes]
            if (found := distinct(data, rows)) and (own := self._with(rows, len(found.rows))):
                return own[1].on(constants | own[0].constants(data, found))
        return self, constants

    def _with(self, rows: int, kept: int) -> tuple[Merging, "Graph"] | None:
        if (rows, kept) not in self._merged:
            merging, self._merged[rows, kept] = Merging(self.nodes, self.ends, rows, kept), None
            if ends := merging.ends:
                rest = {n: own for n, own in self._data.items() if n not in (rows, kept)}
                graph = Graph(self.inputs, self.shapes, _ordered(ends), ends, {}, rest)
                self._merged[rows, kept] = merging, graph
        return self._merged[rows, kept]


def simplify(outputs: Sequence[Array]) -> tuple[list[Node], list[Node]]:
    """Return new nodes with each after its arguments, and those among them that are the outputs."""
    merged: dict[Node, Node] = {}
    known: dict[Any, Node] = {}
    for node in _ordered([output.node for output in outputs]):
        if node.kind == "unknown":
            raise Unsupported(node.detail)
        args = [Array(merged[arg.node], arg.view) for arg in node.args]
        operands: Any = tuple((arg.node, arg.view) for arg in args)
        if node.kind == "map" and node.detail in _COMMUTATIVE:
            operands = frozenset(operands)
        key = node if node.kind == "constant" else (node.kind, node.detail, node.shape, operands)
        merged[node] = known.setdefault(key, Node(node.kind, node.detail, args, node.shape))
    ends = []
    for output in outputs:
        view = output.view.squeezed() if output.size else row_major(())
        ends.append(Node("map", "copy", [Array(merged[output.node], view)], view.shape))
    _join_writes([*known.values(), *ends])
    return _ordered(ends), ends


def signature(nodes: Sequence[Node]) -> tuple:
    """Return all that the machine code depends on. The values of constants are no part of it."""
    numbers = {node: number for number, node in enumerate(nodes)}

    def detail(node: Node) -> Any:
        if node.kind == "constant":
            return node.detail.dtype.char
        return None if node.kind == "literal" else node.detail

    return tuple(
        (node.kind, detail(node), node.shape, *((numbers[arg.node], arg.view) for arg in node.args))
        for node in nodes
    )


def _total_cost(nodes: Sequence[Node]) -> Cost:
    return Cost(*map(sum, zip(*map(_cost, nodes), strict=True)))


def _cost(node: Node) -> Cost:
    work = 0 if node.kind in LEAVES else 8 + math.prod(node.space)
    if node.kind == "call" and node.detail[0] == "gemm":
        return Cost(math.prod(node.detail[1][:3]) // _BLAS, work)
    if node.kind == "map" and node.detail in ("gammainc", "gammaincc", "betainc"):
        return Cost(0, _SERIES * work)
    if node.kind == "call" and node.detail[0].startswith(("solve", "cholesky", "lu", "eigh")):
        return Cost(work * node.detail[1][1] * (20 if node.detail[0] == "eigh" else 1) // 2, 0)
    # In a product of two matrices, each entry is used many times.
    product = node.kind == "reduce" and len(node.args) > 1
    if product and work > 16 * max(node.size, *(arg.node.size for arg in node.args)):
        return Cost(work, 0)
    return Cost(0, work)


def _ordered(ends: Sequence[Node]) -> list[Node]:
    """Walk depth first, without recursion, since an unrolled loop makes a graph deep."""
    done: dict[Node, None] = {}
    stack = [(node, False) for node in ends[::-1]]
    while stack:
        node, ready = stack.pop()
        if ready:
            done[node] = None
        elif node not in done:
            stack.append((node, True))
            stack += [(arg.node, False) for arg in node.args[::-1]]
    return list(done)


def _join_writes(nodes: Sequence[Node]) -> None:
    """Let a write go on in its base's memory, where nothing else reads that base."""
    uses = collections.Counter(arg.node for node in nodes for arg in node.args)
    joined: set[Node] = set()
    for node in nodes[::-1]:
        series = [node] if node.kind == "place" and node not in joined else []
        while series and len(series[-1].args) > 1:
            base = series[-1].args[0]
            if not (base.node.kind == "place" and base.whole and uses[base.node] == 1):
                break
            series.append(base.node)
        if series[1:]:
            joined.update(series)
            first, *later = series[::-1]
            node.detail = (*first.detail, *(x for own in later for x in own.detail[1:]))
            node.args = (*first.args, *(x for own in later for x in own.args[1:]))
