"""The same loss for dense features on the CPU, in one compiled pass over tiles of rows.

With a dozen types the two products are too thin for BLAS, and the calls between them cost as much
again. Here a tile's logits, losses and gradient are all made while it is in the cache.
"""

import copy
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchgb.core.threads import thread_map
from torchgb.kernels.binned.cpu import masses, to_gradient, to_loss
from torchgb.kernels.simd import compiled, inner
from torchgb.methods.binned.design import reciprocal
from torchgb.methods.binned.problem import Point, Problem, Rows

_TILE = 256
_PARTS = 4  # Summed in a fixed order, so that the number of threads changes nothing.


class FusedProblem(Problem):
    """Its logits are (tiles, types, rows). Picking features copies nothing."""

    def _store(self, rows: Rows) -> None:
        kind, tiles, terms = self.like.numpy().dtype, -(-len(rows.x) // _TILE), len(self.gram)
        self._x = np.zeros((tiles, self.shape[0], _TILE), kind)
        self._inside = np.ones((tiles, self.shape[1], _TILE), bool)
        self._weight = np.zeros((tiles, _TILE), kind)
        self._features, inverse = np.arange(self.shape[0]), reciprocal(rows.moments[1])
        for tile in range(tiles):
            at = slice(tile * _TILE, (tile + 1) * _TILE)
            size = len(rows.shares[at])
            self._x[tile, :terms, :size] = rows.terms[at].T
            self._x[tile, terms:, :size] = ((rows.x[at] - rows.moments[0]) * inverse).T
            self._inside[tile, :, :size], self._weight[tile, :size] = (
                rows.allowed[at].T,
                rows.shares[at],
            )

    def pick(self, features: Tensor) -> Self:
        part, terms = copy.copy(self), len(self.gram)
        part._features = np.concatenate([np.arange(terms), terms + features.numpy()])
        return part

    def loss(self, weights: Tensor) -> Tensor:
        return self._run(weights, None, 0.0, self._features[:0])[1]

    def at(
        self, weights: Tensor, before: Tensor | None = None, momentum: Tensor | float | None = None
    ) -> Point:
        found = self._run(
            weights, before, 0.0 if momentum is None else float(momentum), self._features
        )
        return found._replace(gradient=found.gradient @ self.symmetry)

    def _run(
        self, weights: Tensor, before: Tensor | None, momentum: float, wanted: np.ndarray
    ) -> Point:
        tiles, types, kind = len(self._x), self.shape[1], self._x.dtype
        values = weights.numpy()
        used = np.flatnonzero(values.any(1))
        # The loops take three features and four types at a time.
        sources, sinks = (
            np.concatenate([at, np.zeros(-len(at) % 3, int)])
            for at in (self._features[used], wanted)
        )
        padded = np.zeros((len(sources), types + -types % 4), kind)
        padded[: len(used), :types] = values[used]
        logits = np.empty((tiles, types, _TILE), kind)
        earlier, parts = logits if before is None else before.numpy(), min(_PARTS, tiles)
        gradients = np.zeros((parts, len(sinks), padded.shape[1]), kind)

        def work(part: int) -> tuple[float, float]:
            at = slice(tiles * part // parts, tiles * (part + 1) // parts)
            data = self._x[at], self._inside[at], self._weight[at]
            return _pass(
                *data,
                sources,
                padded,
                earlier[at],
                kind.type(momentum),
                logits[at],
                sinks,
                gradients[part],
            )

        loss, ahead = torch.from_numpy(np.sum(thread_map(work, parts), 0))
        gradient = gradients.sum(0)[: len(wanted), :types]
        return Point(torch.from_numpy(logits), loss, ahead, torch.from_numpy(gradient))


@compiled
def _pass(
    x: np.ndarray,
    inside: np.ndarray,
    shares: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    before: np.ndarray,
    momentum: float,
    logits: np.ndarray,
    sinks: np.ndarray,
    gradient: np.ndarray,
) -> tuple[float, float]:
    types, loss, ahead = inside.shape[1], 0.0, 0.0
    padded = np.empty((weights.shape[1], _TILE), x.dtype)
    top = np.empty((2, _TILE), x.dtype)
    tile, mass, gap, upstream = (
        padded[:types],
        np.empty_like(top),
        np.empty_like(top),
        np.empty_like(top),
    )
    for t in range(len(x)):
        padded.fill(0)
        _forward(x[t], sources, weights, padded)
        for k in range(types):
            for row in range(_TILE):
                logits[t, k, row] = tile[k, row]
        for moved in range(2 if momentum else 1):
            for k in range(types * moved):
                for row in range(_TILE):
                    logit = logits[t, k, row]
                    tile[k, row] = logit + momentum * (logit - before[t, k, row])
            masses(tile, inside[t], _TILE, top, mass, gap)
            if moved or not momentum:
                for row in range(_TILE):
                    upstream[0, row] = shares[t, row]
                to_gradient(tile, inside[t], _TILE, upstream, mass, gap)
            to_loss(gap, _TILE)
            total = 0.0
            for row in range(_TILE):
                total += gap[0, row] * shares[t, row]
            loss, ahead = loss + total * (1 - moved), ahead + total * moved
        _backward(x[t], sinks, padded, gradient)
    return loss, ahead if momentum else loss


@inner
def _forward(x: np.ndarray, sources: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for j in range(0, len(sources), 3):
        a, b, c = x[sources[j]], x[sources[j + 1]], x[sources[j + 2]]
        for k in range(0, len(out), 2):
            a0, b0, c0 = weights[j, k], weights[j + 1, k], weights[j + 2, k]
            a1, b1, c1 = weights[j, k + 1], weights[j + 1, k + 1], weights[j + 2, k + 1]
            first, second = out[k], out[k + 1]
            for row in range(_TILE):
                u, v, w = a[row], b[row], c[row]
                first[row] += u * a0 + v * b0 + w * c0
                second[row] += u * a1 + v * b1 + w * c1


@inner
def _backward(x: np.ndarray, sinks: np.ndarray, residuals: np.ndarray, out: np.ndarray) -> None:
    for j in range(0, len(sinks), 3):
        a, b, c = x[sinks[j]], x[sinks[j + 1]], x[sinks[j + 2]]
        for k in range(0, len(residuals), 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = x.dtype.type(0)
            for row in range(_TILE):
                u, v, w = a[row], b[row], c[row]
                r0, r1 = residuals[k, row], residuals[k + 1, row]
                r2, r3 = residuals[k + 2, row], residuals[k + 3, row]
                a0, a1, a2, a3 = a0 + u * r0, a1 + u * r1, a2 + u * r2, a3 + u * r3
                b0, b1, b2, b3 = b0 + v * r0, b1 + v * r1, b2 + v * r2, b3 + v * r3
                c0, c1, c2, c3 = c0 + w * r0, c1 + w * r1, c2 + w * r2, c3 + w * r3
            for at, sums in enumerate(((a0, a1, a2, a3), (b0, b1, b2, b3), (c0, c1, c2, c3))):
                for offset in range(4):
                    out[j + at, k + offset] += sums[offset]
