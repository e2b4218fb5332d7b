"""Group nodes into sweeps: loops that take a few rows at a time through many nodes.

A node's rows are its longest axis. A sweep holds nodes with equally many rows, in which each row
needs only the same row of the others. So a regression's product, its residuals, their sum and the
product for the gradient are one pass over the data, and nothing in between leaves the cache.
Inside a sweep, a stage is one loop nest over the other axes, with its values in registers.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torchgb.compiler.graph import LEAVES, Node
from torchgb.compiler.strides import compose, row_axis, row_major, rows_innermost

Stage = list[Node]
Sweep = list[Stage]

ALONE = ("place", "call")  # These fuse with nothing.
_LONGEST = 250  # Nodes in a sweep. LLVM's time grows faster than a block's length.


class Section(NamedTuple):
    """Sweeps that run once, or else as long as a loop's counter is above 0."""

    sweeps: list[Sweep]
    counter: Node | None = None


def fuse(nodes: Sequence[Node]) -> list[Section]:
    """Return the sweeps in the order in which they run. What a loop leaves as it is comes first."""
    left, sections = [node for node in nodes if node.kind not in LEAVES], []
    for loop in [node for node in left if node.kind == "loop"]:
        needed, changing = {loop}, {fed.node.args[1].node for fed in loop.args}
        for node in left[::-1]:
            needed.update(arg.node for arg in node.args if node in needed)
        before, body, feeds = list[Node](), list[Node](), list[Node]()
        for node in (node for node in left if node in needed and node is not loop):
            if any(arg.node in changing for arg in node.args):
                changing.add(node)
                (feeds if node.kind == "fed" else body).append(node)
            else:
                before.append(node)
        counter = loop.args[0].node.args[1].node
        sections += [Section(_sweeps(before)), Section(_sweeps(body) + _sweeps(feeds), counter)]
        left = [node for node in left if node not in needed]
    return [*sections, Section(_sweeps(left))]


def _sweeps(computed: Sequence[Node]) -> list[Sweep]:
    return [
        _groups(group[start : start + _LONGEST], _stage_key, _same_entry)
        for group in _groups(computed, _sweep_key, _same_row)
        for start in range(0, len(group), _LONGEST)
    ]


def rows(node: Node) -> int:
    return max(node.space, default=1)


def folds_rows(node: Node) -> bool:
    """Whether it is a reduction that is complete only when its sweep has ended."""
    return node.kind == "reduce" and row_axis(node.space) in node.detail[1]


def _sweep_key(node: Node, number: int) -> tuple:
    return (0, number) if node.kind in ALONE else (rows(node),)


def _stage_key(node: Node, number: int) -> tuple:
    alone = node.kind in ALONE or (node.kind == "reduce" and not folds_rows(node))
    return len(node.space), node.space, number if alone else -1


def _same_row(node: Node, at: int) -> bool:
    """Whether each row of `node` reads only the same row of its argument."""
    arg = node.args[at]
    if folds_rows(arg.node) or (node.kind == "gather" and at == 1):
        return False
    # Laid out thus, a place tells its row by its remainder.
    axis, period = row_axis(arg.shape), 2 * rows(node)
    view = compose(arg.view, rows_innermost(arg.node.shape, period))
    return (
        view is not None
        and view.offset % period == 0
        and all(s == 1 if a == axis else s % period == 0 for a, s in enumerate(view.strides))
    )


def _same_entry(node: Node, at: int) -> bool:
    """Whether the argument is its node, in the node's own shape."""
    return node.args[at].view == row_major(node.args[at].node.shape)


def _groups(
    nodes: Sequence[Node], key: Callable[[Node, int], tuple], joins: Callable[[Node, int], bool]
) -> list[list[Node]]:
    """Split ordered nodes into groups of one key each, that can run one after another.

    Lower keys go first, so that as much as possible is ready when a long loop has to run.
    """
    order = {node: number for number, node in enumerate(nodes)}
    keys = {node: key(node, number) for node, number in order.items()}
    waiting: collections.Counter = collections.Counter()
    # Each node's readers that may be in its group, and those that must come after that.
    inside: dict[Node, list[Node]] = collections.defaultdict(list)
    after: dict[Node, list[Node]] = collections.defaultdict(list)
    for node in nodes:
        for at, arg in enumerate(node.args):
            if arg.node in order:
                fusible = keys[arg.node] == keys[node] and joins(node, at)
                (inside if fusible else after)[arg.node].append(node)
                waiting[node] += 1
    ready: dict[Any, list[Node]] = collections.defaultdict(list)

    def release(readers: Sequence[Node]) -> None:
        for reader in readers:
            waiting[reader] -= 1
            if not waiting[reader]:
                ready[keys[reader]].append(reader)

    for node in nodes:
        if not waiting[node]:
            ready[keys[node]].append(node)
    groups = []
    while ready:
        lowest = min(ready)
        for node in ready[lowest]:  # The list grows meanwhile.
            release(inside[node])
        groups.append(sorted(ready.pop(lowest), key=order.__getitem__))
        for node in groups[-1]:
            release(after[node])
    return groups
