"""Fused CPU kernels for Gaussian mixtures. Only responsibilities need room for K values a row.

With z = W (x - m), and w the gradient that reaches a component's term:
dc = w,  dW = -w z (x - m)',  dm = w W'z = -dx.  For responsibilities r and upstream gradient g,
w is r g from the log density, and r (g - sum r g) from the responsibilities.
"""

import numpy as np

from torchgb.kernels.layout import Strided
from torchgb.kernels.simd import compiled, exp, inner, log
from torchgb.kernels.tiles import Share, add_scaled, dot, fill, launcher, load, origin, store, total

# The columns of the tile that holds one number per point.
_TERM, _TOP, _MASS, _MEAN = range(4)

# That tile, and three of D columns: the points, their offsets from a mean, and those whitened.
_Tiles = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@compiled
def _tiles(points: Strided, tile: int) -> _Tiles:
    x = np.empty((points.width, tile), points.data.dtype)
    return np.empty((4, tile), x.dtype), x, np.empty_like(x), np.empty_like(x)


@inner
def _term(tiles: _Tiles, size: int, table: np.ndarray, at: int) -> None:
    """Evaluate the component whose row of the table begins at `at`."""
    state, x, offset, z = tiles
    dimensions, half = len(x), x.dtype.type(0.5)
    fill(state, _TERM, size, table[at])
    for i in range(dimensions):
        weights = at + 1 + dimensions * (1 + i)
        mean, diagonal = table[at + 1 + i], table[weights + i]
        for row in range(size):
            offset[i, row] = x[i, row] - mean
            z[i, row] = diagonal * offset[i, row]
        for j in range(i):
            add_scaled(z, i, size, table[weights + j], offset, j)
        for row in range(size):
            state[_TERM, row] -= half * z[i, row] * z[i, row]


@inner
def _normalise(tiles: _Tiles, size: int, table: Strided, first: int) -> None:
    """Find the top term, and the sum of exp(term - top), in one pass."""
    state = tiles[0]
    one = state.dtype.type(1)
    fill(state, _TOP, size, np.finfo(state.dtype).min)
    fill(state, _MASS, size, state.dtype.type(0))
    for k in range(table.height):
        _term(tiles, size, table.data, first + k * table.width)
        for row in range(size):
            term, top, mass = state[_TERM, row], state[_TOP, row], state[_MASS, row]
            ratio = exp(-abs(term - top))
            state[_MASS, row] = mass * ratio + one if term > top else mass + ratio
            state[_TOP, row] = term if term > top else top


@inner
def _responsibility(tiles: _Tiles, size: int, table: np.ndarray, at: int) -> None:
    """Leave a component's responsibility in the place of its term."""
    state = tiles[0]
    _term(tiles, size, table, at)
    for row in range(size):
        state[_TERM, row] = exp(state[_TERM, row] - state[_TOP, row]) / state[_MASS, row]


@inner
def _pull_back(
    tiles: _Tiles, size: int, table: np.ndarray, at: int, dx: np.ndarray, out: np.ndarray, to: int
) -> None:
    """With w in the place of the term, add to dx and to the row of `out` that begins at `to`."""
    state, _, offset, z = tiles
    dimensions = len(z)
    for i in range(dimensions):
        for row in range(size):
            z[i, row] *= state[_TERM, row]
        weights = 1 + dimensions * (1 + i)
        for j in range(min(i + 1, len(dx))):
            add_scaled(dx, j, size, -table[at + weights + j], z, i)
        if len(out):
            pull = total(z, i, size)
            for j in range(i + 1):
                out[to + 1 + j] += table[at + weights + j] * pull
                out[to + weights + j] -= dot(z, i, size, offset, j)
    if len(out):
        out[to] += total(state, _TERM, size)


@compiled
def _forward(share: Share, points: Strided, table: Strided, result: Strided, each: bool) -> None:
    tiles = _tiles(points, share.tile)
    state, x = tiles[:2]
    value = np.empty((result.width, share.tile), x.dtype)
    for batch in range(share.first_batch, share.end_batch):
        first = origin(table, batch)
        for start in range(share.first_row, share.end_row, share.tile):
            size = min(share.tile, share.end_row - start)
            load(points, batch, start, size, x)
            _normalise(tiles, size, table, first)
            if each:
                for k in range(table.height):
                    _responsibility(tiles, size, table.data, first + k * table.width)
                    for row in range(size):
                        value[k, row] = state[_TERM, row]
            else:
                for row in range(size):
                    value[0, row] = state[_TOP, row] + log(state[_MASS, row])
            store(result, batch, start, size, value)


@compiled
def _backward(
    share: Share,
    upstream: Strided,
    points: Strided,
    table: Strided,
    d_points: Strided,
    d_table: Strided,
    each: bool,
) -> None:
    tiles = _tiles(points, share.tile)
    state, x = tiles[:2]
    g = np.empty((upstream.width, share.tile), x.dtype)
    dx = np.empty((d_points.width, share.tile), x.dtype)
    for batch in range(share.first_batch, share.end_batch):
        first, d_first = origin(table, batch), origin(d_table, batch)
        for start in range(share.first_row, share.end_row, share.tile):
            size = min(share.tile, share.end_row - start)
            load(upstream, batch, start, size, g)
            load(points, batch, start, size, x)
            _normalise(tiles, size, table, first)
            fill(state, _MEAN, size, x.dtype.type(0))
            for i in range(len(dx)):
                fill(dx, i, size, x.dtype.type(0))
            for k in range(table.height if each else 0):
                _responsibility(tiles, size, table.data, first + k * table.width)
                for row in range(size):
                    state[_MEAN, row] += state[_TERM, row] * g[k, row]
            for k in range(table.height):
                at, column = k * table.width, k if each else 0
                _responsibility(tiles, size, table.data, first + at)
                for row in range(size):
                    state[_TERM, row] *= g[column, row] - state[_MEAN, row]
                _pull_back(tiles, size, table.data, first + at, dx, d_table.data, d_first + at)
            store(d_points, batch, start, size, dx)


mixture = launcher(_forward, False)
mixture_backward = launcher(_backward, False)
responsibilities = launcher(_forward, True)
responsibilities_backward = launcher(_backward, True)
