"""Feature matrices that are not all in this process's memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from torchgb.core.runtime.ranks import Ranks

#: Rows by features: a NumPy array or a SciPy CSR matrix.
Matrix = Any

_ENTRIES = 2**22
_STORED_ENTRIES = 2**23  # In a block that is read from a file.


@dataclass(frozen=True)
class Shard:
    """A matrix whose rows lie on several ranks. Its shape, and masks of its rows, count them all.

    Labels are small, so every rank has all of those. It then takes the decisions that one process
    would, such as which rows to hold out.
    """

    local: Matrix
    owner: np.ndarray  # Each row's rank.
    ranks: Ranks

    @classmethod
    def cut(cls, x: Matrix, ranks: Ranks) -> Self:
        """Keep this rank's share of a matrix that every rank has."""
        shares = [ranks.share(x.shape[0], rank) for rank in range(ranks.size)]
        owner, own = np.repeat(range(ranks.size), list(map(len, shares))), shares[ranks.rank]
        return cls(x[own.start : own.stop].copy(), owner, ranks)

    @property
    def own(self) -> np.ndarray:
        return self.owner == self.ranks.rank

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.owner), self.local.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.local.dtype

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return replace(self, local=self.local[chosen[self.own]], owner=self.owner[chosen])


def locally(change: Callable[[Matrix], Matrix], x: Matrix) -> Matrix:
    """Apply a function that treats each row by itself."""
    return replace(x, local=change(x.local)) if isinstance(x, Shard) else change(x)


def by_row(measure: Callable[[Matrix], Matrix], x: Matrix) -> Matrix:
    """Return a value for each row, from whichever rank has it."""
    if not isinstance(x, Shard):
        return measure(x)
    parts = x.ranks.gather(measure(x.local) if x.own.any() else None)
    held = [part for part in parts if part is not None]
    joined = stacked(held) if sparse.issparse(held[0]) else np.concatenate(held)
    return joined[np.argsort(np.argsort(x.owner, kind="stable"))]


def summed(measure: Callable[[Matrix], np.ndarray], x: Matrix) -> Any:
    """Add a statistic up over blocks of rows, and over the ranks."""
    local = x.local if isinstance(x, Shard) else x
    total = sum(measure(local[at]) for at in row_blocks(local))
    return sum(x.ranks.gather(total)) if isinstance(x, Shard) else total


def row_blocks(x: Matrix) -> list[slice]:
    """Cut the rows into blocks that are small enough to copy."""
    step = 1 + _ENTRIES * x.shape[0] // max(x.nnz if sparse.issparse(x) else x.size, 1)
    return [slice(start, start + step) for start in range(0, x.shape[0], step)]


def stacked(matrices: Sequence[Matrix]) -> Matrix:
    """Stack matrices. The result is sparse if any is."""
    if len(matrices) == 1:
        return matrices[0]
    if isinstance(matrices[0], Shard):
        owner = np.concatenate([x.owner for x in matrices])
        return Shard(stacked([x.local for x in matrices]), owner, matrices[0].ranks)
    if any(map(sparse.issparse, matrices)):
        return sparse.vstack(list(map(sparse.csr_matrix, matrices)), "csr")
    return np.vstack(matrices)


class Stored:
    """A matrix in a file, as backed AnnData has it. `check` gets each block that is read."""

    def __init__(self, x: Any, check: Callable[[Any], Matrix]) -> None:
        self._x, self._check, self.shape = x, check, tuple(x.shape)
        group = getattr(x, "group", None)
        self._entries = self.shape[0] * self.shape[1] if group is None else len(group["data"])

    def columns(self, kept: np.ndarray) -> Self:
        """Keep the columns at which a mask is true."""
        narrow = type(self)(self._x, lambda block: self._check(block)[:, kept])
        narrow.shape = self.shape[0], int(kept.sum())
        return narrow

    def __iter__(self) -> Iterator[Matrix]:
        # Rows are scattered all over a file of columns, so that is searched less often.
        by_column = getattr(self._x, "format", None) == "csc"
        step = 1 + _STORED_ENTRIES * (1 + 3 * by_column) * self.shape[0] // max(self._entries, 1)
        genes = self._x.shape[1]
        width = 1 + _STORED_ENTRIES * genes // max(self._entries, 1)
        for start in range(0, max(self.shape[0], 1), step):
            if by_column:
                columns = (self._x[:, at : at + width] for at in range(0, genes, width))
                yield self._check(sparse.hstack([x[start : start + step] for x in columns], "csr"))
            else:
                yield self._check(self._x[start : start + step])


def blocks(x: Matrix) -> Iterator[Matrix]:
    """Yield a matrix in memory whole, and a stored one in blocks of rows."""
    return iter(x) if isinstance(x, Stored) else iter([x])
