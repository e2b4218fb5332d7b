"""The same loss on the CPU, by the compiled pass in `tiles`."""

import copy
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchgb.core.runtime.threads import thread_map
from torchgb.methods.binned.data.matrices import Matrix
from torchgb.methods.binned.solver.design import reciprocal
from torchgb.methods.binned.solver.problem import Point, Problem, TrainingRows
from torchgb.methods.binned.solver.tiles import TILE, WIDTH, Coefficients, Tiles, evaluate

_PARTS = 4  # Summed in a fixed order, so that the number of threads changes nothing.


class FusedProblem(Problem):
    """Its logits are (tiles, types, rows).

    Dense features are standardised in a copy, from which picking copies nothing. Sparse ones are
    read as they are, and their means and sds are folded into the weights.
    """

    def _store(self, rows: TrainingRows) -> None:
        (count, terms), thin = rows.terms.shape, sparse.issparse(rows.x)
        kind, tiles, inverse = (
            self.like.numpy().dtype,
            -(-count // TILE),
            reciprocal(rows.moments[1]),
        )
        self._columns = np.arange(terms if thin else self.shape[0])
        self._dense = np.zeros((tiles, len(self._columns), TILE), kind)
        self._inside = np.ones((tiles, self.shape[1], TILE), bool)
        self._weight = np.zeros((tiles, TILE), kind)
        for tile in range(tiles):
            at, size = slice(tile * TILE, (tile + 1) * TILE), min(TILE, count - tile * TILE)
            self._dense[tile, :terms, :size] = rows.terms[at].T
            if not thin:
                self._dense[tile, terms:, :size] = ((rows.x[at] - rows.moments[0]) * inverse).T
            self._inside[tile, :, :size] = rows.allowed[at].T
            self._weight[tile, :size] = rows.shares[at]
        x = rows.x if thin else sparse.csr_matrix((count, 0))
        self._bind(x, np.stack([rows.moments[0], inverse])[:, : x.shape[1]].astype(kind))

    def _bind(self, x: Matrix, folded: np.ndarray) -> None:
        """Take the sparse features, with their means and reciprocal sds (2, features)."""
        self._sparse, self._folded = x, folded
        starts = np.pad(x.indptr.astype(np.uint64), (0, -x.shape[0] % TILE), "edge")
        columns = np.require(x.indices, np.int32, ["C", "W"]).view(np.uint32)
        values = np.require(x.data, self._dense.dtype, ["C", "W"])
        self._tiles = Tiles(self._dense, self._inside, self._weight, starts, columns, values)

    def pick(self, features: Tensor) -> Self:
        part, terms, chosen = copy.copy(self), len(self.gram), features.numpy()
        if not self._sparse.shape[1]:
            part._columns = np.concatenate([np.arange(terms), terms + chosen])
        elif len(chosen) < self._sparse.shape[1]:
            part._bind(self._sparse[:, chosen], self._folded[:, chosen])
        return part

    def loss(self, weights: Tensor) -> Tensor:
        return self._run(weights, None, 0.0, differentiate=False).loss

    def at(
        self, weights: Tensor, before: Tensor | None = None, momentum: Tensor | float | None = None
    ) -> Point:
        found = self._run(weights, before, float(momentum or 0), differentiate=True)
        return found._replace(gradient=found.gradient @ self.symmetry)

    def _run(
        self, weights: Tensor, before: Tensor | None, momentum: float, differentiate: bool
    ) -> Point:
        tiles, kind, given = len(self._dense), self._dense.dtype, self._padded(weights.numpy())
        wanted = self._columns[: len(self._columns) * differentiate]
        logits = np.empty(self._inside.shape, kind)
        earlier, parts = logits if before is None else before.numpy(), min(_PARTS, tiles)
        sums = self._zeros(wanted, len(given.sparse) * differentiate, parts)

        def work(part: int) -> tuple[float, float]:
            first, end = tiles * part // parts, tiles * (part + 1) // parts
            own = Coefficients(sums.columns, sums.dense[part], sums.sparse[part])
            return evaluate(
                self._tiles, first, end, given, earlier, kind.type(momentum), logits, own
            )

        loss, ahead = torch.from_numpy(np.array(thread_map(work, parts)).sum(0))
        gradient = sums.dense.sum(0)[: len(wanted), : self.shape[1]]
        if sums.sparse.size:
            mean, inverse = self._folded[..., None]
            raw = sums.sparse.sum(0)[:, : self.shape[1]]
            gradient = np.vstack([gradient, (raw - mean * gradient[0]) * inverse])
        return Point(torch.from_numpy(logits), loss, ahead, torch.from_numpy(gradient))

    def _padded(self, weights: np.ndarray) -> Coefficients:
        """Lay the weights out for the pass. Dense columns that have none are left out."""
        dense, slopes = weights[: len(self._columns)], weights[len(self._columns) :]
        used = np.flatnonzero(dense.any(1) | (self._columns == 0))
        found, types = self._zeros(self._columns[used], len(slopes)), self.shape[1]
        found.dense[: len(used), :types] = dense[used]
        if len(slopes):
            found.sparse[:, :types] = slopes = slopes * self._folded[1, :, None]
            found.dense[0, :types] -= np.einsum("j,jk->k", self._folded[0], slopes, dtype=float)
        return found

    def _zeros(self, dense: np.ndarray, thin: int, *leading: int) -> Coefficients:
        """Make room for these dense columns, and for `thin` sparse ones."""
        columns = np.concatenate([dense, np.zeros(-len(dense) % 3, int)])
        types, kind = self.shape[1], self._dense.dtype
        return Coefficients(
            columns,
            np.zeros((*leading, len(columns), types + -types % 4), kind),
            np.zeros((*leading, thin, types + -types % WIDTH), kind),
        )
