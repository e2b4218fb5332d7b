"""Fused CPU kernels for KL(a || q) and KL(a || M'b).

With upstream gradient g:  da = g (log a - log q + 1),  dq = -g a / q,  db = M dq,  dM = b dq'.
"""

import numpy as np

from torchgb.kernels.layout import Strided
from torchgb.kernels.simd import compiled, inner, log
from torchgb.kernels.tiles import Share, add_scaled, dot, fill, launcher, load, origin, store


@inner
def _divergence(a: np.ndarray, q: np.ndarray, size: int, value: np.ndarray) -> None:
    """Fill `value`, and overwrite q."""
    zero, one, nan = a.dtype.type(0), a.dtype.type(1), a.dtype.type(np.nan)
    largest = np.finfo(a.dtype).max
    fill(value, 0, size, zero)
    for c in range(len(a)):
        # One log serves. q / a overflows only where a is too small to count.
        for row in range(size):
            ratio = q[c, row] / a[c, row]
            ratio = largest if ratio > largest else ratio
            q[c, row] = ratio if a[c, row] > zero else one if a[c, row] == zero else nan
        for row in range(size):
            value[0, row] -= a[c, row] * log(q[c, row])


@inner
def _observed_gradient(
    g: np.ndarray, a: np.ndarray, q: np.ndarray, size: int, da: np.ndarray
) -> None:
    zero, one = a.dtype.type(0), a.dtype.type(1)
    for c in range(len(a)):
        for row in range(size):
            slope = g[0, row] * (log(a[c, row]) - log(q[c, row]) + one)
            da[c, row] = zero if a[c, row] == zero else slope


@inner
def _to_expected_gradient(g: np.ndarray, a: np.ndarray, q: np.ndarray, size: int) -> None:
    """Replace q by dq."""
    zero = a.dtype.type(0)
    for c in range(len(a)):
        for row in range(size):
            slope = -g[0, row] * a[c, row] / q[c, row]
            q[c, row] = zero if a[c, row] == zero else slope


@inner
def _mix(b: np.ndarray, matrix: Strided, batch: int, size: int, q: np.ndarray) -> None:
    first = origin(matrix, batch)
    for c in range(len(q)):
        fill(q, c, size, q.dtype.type(0))
        for k in range(len(b)):
            add_scaled(q, c, size, matrix.data[first + k * len(q) + c], b, k)


@compiled
def _kl(share: Share, observed: Strided, expected: Strided, result: Strided) -> None:
    a = np.empty((observed.width, share.tile), observed.data.dtype)
    q, value = np.empty_like(a), np.empty((1, share.tile), a.dtype)
    for batch in range(share.first_batch, share.end_batch):
        for start in range(share.first_row, share.end_row, share.tile):
            size = min(share.tile, share.end_row - start)
            load(observed, batch, start, size, a)
            load(expected, batch, start, size, q)
            _divergence(a, q, size, value)
            store(result, batch, start, size, value)


@compiled
def _kl_backward(
    share: Share,
    upstream: Strided,
    observed: Strided,
    expected: Strided,
    d_observed: Strided,
    d_expected: Strided,
) -> None:
    a = np.empty((observed.width, share.tile), observed.data.dtype)
    q, da, g = np.empty_like(a), np.empty_like(a), np.empty((1, share.tile), a.dtype)
    for batch in range(share.first_batch, share.end_batch):
        for start in range(share.first_row, share.end_row, share.tile):
            size = min(share.tile, share.end_row - start)
            load(upstream, batch, start, size, g)
            load(observed, batch, start, size, a)
            load(expected, batch, start, size, q)
            if d_observed.width:
                _observed_gradient(g, a, q, size, da)
                store(d_observed, batch, start, size, da)
            _to_expected_gradient(g, a, q, size)
            store(d_expected, batch, start, size, q)


@compiled
def _mixed_kl(
    share: Share, observed: Strided, shares: Strided, matrix: Strided, result: Strided
) -> None:
    a = np.empty((observed.width, share.tile), observed.data.dtype)
    b = np.empty((shares.width, share.tile), a.dtype)
    q, value = np.empty_like(a), np.empty((1, share.tile), a.dtype)
    for batch in range(share.first_batch, share.end_batch):
        for start in range(share.first_row, share.end_row, share.tile):
            size = min(share.tile, share.end_row - start)
            load(observed, batch, start, size, a)
            load(shares, batch, start, size, b)
            _mix(b, matrix, batch, size, q)
            _divergence(a, q, size, value)
            store(result, batch, start, size, value)


@compiled
def _mixed_kl_backward(
    share: Share,
    upstream: Strided,
    observed: Strided,
    shares: Strided,
    matrix: Strided,
    d_observed: Strided,
    d_shares: Strided,
    d_matrix: Strided,
) -> None:
    a = np.empty((observed.width, share.tile), observed.data.dtype)
    b = np.empty((shares.width, share.tile), a.dtype)
    q, da, db = np.empty_like(a), np.empty_like(a), np.empty_like(b)
    g, classes = np.empty((1, share.tile), a.dtype), len(a)
    for batch in range(share.first_batch, share.end_batch):
        first, d_first = origin(matrix, batch), origin(d_matrix, batch)
        for start in range(share.first_row, share.end_row, share.tile):
            size = min(share.tile, share.end_row - start)
            load(upstream, batch, start, size, g)
            load(observed, batch, start, size, a)
            load(shares, batch, start, size, b)
            _mix(b, matrix, batch, size, q)
            if d_observed.width:
                _observed_gradient(g, a, q, size, da)
                store(d_observed, batch, start, size, da)
            _to_expected_gradient(g, a, q, size)
            for k in range(d_shares.width):
                fill(db, k, size, a.dtype.type(0))
                for c in range(classes):
                    add_scaled(db, k, size, matrix.data[first + k * classes + c], q, c)
            store(d_shares, batch, start, size, db)
            for k in range(d_matrix.height):
                for c in range(classes):
                    d_matrix.data[d_first + k * classes + c] += dot(b, k, size, q, c)


kl = launcher(_kl)
kl_backward = launcher(_kl_backward)
mixed_kl = launcher(_mixed_kl)
mixed_kl_backward = launcher(_mixed_kl_backward)
