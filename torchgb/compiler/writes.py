"""Find the last of a long series of writes that reached some entries, without going through all."""

import bisect
from typing import Any

from torchgb.compiler.strides import View, places_of

MOST_NOTED = 256  # The entries of one write.


class Writes:
    """Nodes of which each is the one before, with a few entries written."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self._numbers: dict[int, list[int]] = {}  # By entry, those of the nodes that wrote it.

    def add(self, node: Any, at: View) -> int:
        """Note the next node, and return its number."""
        for entry in _entries(at):
            self._numbers.setdefault(entry, []).append(len(self.nodes))
        self.nodes.append(node)
        return len(self.nodes) - 1

    def last(self, view: View, number: int) -> int:
        """Return the number of the last node up to that one that wrote in the view, or -1."""
        lists = filter(None, map(self._numbers.get, _entries(view)))
        return max((own[at - 1] for own in lists if (at := bisect.bisect(own, number))), default=-1)


def _entries(view: View) -> list[int]:
    return places_of(view).ravel().tolist() if view.shape else [view.offset]
