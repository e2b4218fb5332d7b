"""One compiled pass over tiles of rows, for the logits, the loss and its gradient.

With a dozen types the two products are too thin for BLAS, and the calls between them cost as much
again. Here a tile's logits, losses and gradient are all made while it is in the cache, with the
binned operator's own row functions. Products in torch around that operator take 1.5 to 3.4 times as
long (`scripts/benchmarks/engine/private_copies.py`).
"""

from typing import NamedTuple

import numpy as np

from torchgb.kernels.binned.cpu import masses, to_gradient, to_loss
from torchgb.kernels.simd import compiled, inner
from torchgb.kernels.vectors import load, store

TILE = 256
WIDTH = 16  # Types at a time, for sparse columns.


class Tiles(NamedTuple):
    """The rows, padded to whole tiles. Some columns are dense, and the rest are in CSR form."""

    dense: np.ndarray  # (tiles, columns, TILE)
    inside: np.ndarray  # (tiles, types, TILE)
    shares: np.ndarray  # (tiles, TILE)
    starts: np.ndarray  # (tiles * TILE + 1,), unsigned as is the next
    columns: np.ndarray
    values: np.ndarray


class Coefficients(NamedTuple):
    """Weights, or their gradient."""

    columns: np.ndarray  # The dense ones that take part, padded to a multiple of 3.
    dense: np.ndarray  # (those, types padded to a multiple of 4)
    sparse: np.ndarray  # (sparse columns, types padded to a multiple of WIDTH)


@compiled
def evaluate(
    rows: Tiles,
    first: int,
    end: int,
    weights: Coefficients,
    before: np.ndarray,
    momentum: float,
    logits: np.ndarray,
    gradient: Coefficients,
) -> tuple[float, float]:
    """Fill these tiles' logits, and return their loss there and where momentum carries them.

    The gradient at the second is added to `gradient`.
    """
    types, loss, ahead = rows.inside.shape[1], 0.0, 0.0
    padded = np.empty((weights.dense.shape[1], TILE), logits.dtype)
    by_row = np.empty((TILE, weights.sparse.shape[1]), logits.dtype)
    tile, top = padded[:types], np.empty((2, TILE), logits.dtype)
    mass, gap, upstream = np.empty_like(top), np.empty_like(top), np.empty_like(top)
    for t in range(first, end):
        x, inside, starts = rows.dense[t], rows.inside[t], rows.starts[t * TILE :]
        padded.fill(0)
        if len(weights.sparse):
            by_row.fill(0)
            _gather(starts, rows.columns, rows.values, weights.sparse, by_row)
            for k in range(types):
                for row in range(TILE):
                    tile[k, row] = by_row[row, k]
        _forward(x, weights.columns, weights.dense, padded)
        for k in range(types):
            for row in range(TILE):
                logits[t, k, row] = tile[k, row]
        for moved in range(2 if momentum else 1):
            for k in range(types * moved):
                for row in range(TILE):
                    logit = logits[t, k, row]
                    tile[k, row] = logit + momentum * (logit - before[t, k, row])
            masses(tile, inside, TILE, top, mass, gap)
            if moved or not momentum:
                for row in range(TILE):
                    upstream[0, row] = rows.shares[t, row]
                to_gradient(tile, inside, TILE, upstream, mass, gap)
            to_loss(gap, TILE)
            total = 0.0
            for row in range(TILE):
                total += gap[0, row] * rows.shares[t, row]
            loss, ahead = loss + total * (1 - moved), ahead + total * moved
        _backward(x, gradient.columns, padded, gradient.dense)
        if len(gradient.sparse):
            for k in range(types):
                for row in range(TILE):
                    by_row[row, k] = tile[k, row]
            _scatter(starts, rows.columns, rows.values, by_row, gradient.sparse)
    return loss, ahead if momentum else loss


@inner
def _gather(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    for row in range(TILE):
        for k in range(0, out.shape[1], WIDTH):
            total = load(out, (row, k), WIDTH)
            for at in range(starts[row], starts[row + 1]):
                total += load(weights, (columns[at], k), WIDTH) * values[at]
            store(out, (row, k), total)


@inner
def _scatter(
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    residuals: np.ndarray,
    out: np.ndarray,
) -> None:
    for row in range(TILE):
        for k in range(0, out.shape[1], WIDTH):
            residual = load(residuals, (row, k), WIDTH)
            for at in range(starts[row], starts[row + 1]):
                place = columns[at], k
                store(out, place, load(out, place, WIDTH) + residual * values[at])


@inner
def _forward(x: np.ndarray, sources: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for j in range(0, len(sources), 3):
        a, b, c = x[sources[j]], x[sources[j + 1]], x[sources[j + 2]]
        for k in range(0, len(out), 2):
            a0, b0, c0 = weights[j, k], weights[j + 1, k], weights[j + 2, k]
            a1, b1, c1 = weights[j, k + 1], weights[j + 1, k + 1], weights[j + 2, k + 1]
            first, second = out[k], out[k + 1]
            for row in range(TILE):
                u, v, w = a[row], b[row], c[row]
                first[row] += u * a0 + v * b0 + w * c0
                second[row] += u * a1 + v * b1 + w * c1


@inner
def _backward(x: np.ndarray, sinks: np.ndarray, residuals: np.ndarray, out: np.ndarray) -> None:
    for j in range(0, len(sinks), 3):
        a, b, c = x[sinks[j]], x[sinks[j + 1]], x[sinks[j + 2]]
        for k in range(0, len(residuals), 4):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = x.dtype.type(0)
            for row in range(TILE):
                u, v, w = a[row], b[row], c[row]
                r0, r1 = residuals[k, row], residuals[k + 1, row]
                r2, r3 = residuals[k + 2, row], residuals[k + 3, row]
                a0, a1, a2, a3 = a0 + u * r0, a1 + u * r1, a2 + u * r2, a3 + u * r3
                b0, b1, b2, b3 = b0 + v * r0, b1 + v * r1, b2 + v * r2, b3 + v * r3
                c0, c1, c2, c3 = c0 + w * r0, c1 + w * r1, c2 + w * r2, c3 + w * r3
            for at, sums in enumerate(((a0, a1, a2, a3), (b0, b1, b2, b3), (c0, c1, c2, c3))):
                for offset in range(4):
                    out[j + at, k + offset] += sums[offset]
