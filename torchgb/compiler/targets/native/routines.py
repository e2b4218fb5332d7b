"""What does not fit a sweep: scans, sorting, scattering and factorisations.

Each routine takes two arrays, of which it may ignore the second, an array for its result, and
some sizes. Arrays are flat, in row-major order, and the first size counts the members of a batch.
The factorisations are plain loops along rows: on small matrices they beat a call to LAPACK, whose
threads would also contend with the chains'. Large ones are left to torch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from torchgb.compiler.targets.native.driver import convert, pointer
from torchgb.kernels.simd import callback, helper, inner

Pointer = Any

#: By name, a function that returns the routine, and compiles it when first asked.
ROUTINES: dict[str, Callable[[], Any]] = {}


def _routine(function: Any) -> Any:
    sizes = [numba.int64] * (function.__code__.co_argcount - 3)
    signature = numba.void(*[numba.types.CPointer(numba.float64)] * 3, *sizes)
    ROUTINES[function.__name__] = functools.cache(lambda: callback(function, signature))
    return function


@_routine
def scan(x: Pointer, _: Pointer, out: Pointer, batch: int, size: int, kind: int) -> None:
    """Running sums (kind 0), products (1) or logs of sums of exponentials (2)."""
    for start in range(0, batch * size, size):
        running = out[start] = x[start]
        for at in range(start + 1, start + size):
            if kind == 0:
                running += x[at]
            elif kind == 1:
                running *= x[at]
            else:
                running = np.logaddexp(running, x[at])
            out[at] = running


@_routine
def argsort(x: Pointer, _: Pointer, out: Pointer, batch: int, size: int, descending: int) -> None:
    """A stable order, in which NaN is the largest."""
    values = numba.carray(x, (batch, size))
    for member in range(batch):
        own = values[member, ::-1].copy() if descending else values[member].copy()
        order = np.argsort(own, kind="mergesort")
        for at in range(size):
            out[member * size + at] = size - 1 - order[size - 1 - at] if descending else order[at]


@_routine
def scatter(places: Pointer, x: Pointer, out: Pointer, count: int, size: int, add: int) -> None:
    """Write or add `x` at `places`, among `size` zeros."""
    for at in range(size):
        out[at] = 0.0
    # Equal places often come in runs. Four streams keep one sum from waiting for the last.
    quarter = count // 4 if add else 0
    for first in range(quarter):
        for stream in range(4):
            at = first + stream * quarter
            if 0 <= places[at] < size:
                out[int(places[at])] += x[at]
    for at in range(4 * quarter, count):
        if 0 <= places[at] < size:
            out[int(places[at])] = x[at] + (out[int(places[at])] if add else 0.0)


_WORD, _ADDRESS = numba.intp, numba.types.voidptr
#: Numba's way to SciPy's BLAS, in Fortran's order.
_gemm = numba.types.ExternalFunction(
    "numba_xxgemm",
    numba.intc(
        *[numba.types.char] * 3,
        *[_WORD] * 3,
        *[_ADDRESS, _ADDRESS, _WORD],
        _ADDRESS,
        _WORD,
        _ADDRESS,
        _ADDRESS,
        _WORD,
    ),
)


@_routine
def gemm(
    x: Pointer,
    y: Pointer,
    out: Pointer,
    rows: int,
    inner: int,
    columns: int,
    single: int,
    x_turned: int,
    x_single: int,
    y_turned: int,
    y_single: int,
) -> None:
    """One product, in float32 if `single`. Each factor may be transposed, or be float32 already."""
    left, right = numba.carray(x, rows * inner), numba.carray(y, inner * columns)
    result = numba.carray(out, rows * columns)
    room = np.empty(single * (len(left) + len(right) + len(result)), np.float32)
    scales, single_scales = np.array([1.0, 0.0]), np.array([1.0, 0.0], np.float32)
    first, second, third = left.ctypes.data, right.ctypes.data, result.ctypes.data
    one, zero = scales.ctypes.data, scales[1:].ctypes.data
    if single:
        one, zero, third = (
            single_scales.ctypes.data,
            single_scales[1:].ctypes.data,
            room.ctypes.data,
        )
        if not x_single:
            first = convert(left, room[len(result) :])
        if not y_single:
            second = convert(right, room[len(result) + len(left) :])
    kinds = (
        ord("s") if single else ord("d"),
        ord("t") if y_turned else ord("n"),
        ord("t") if x_turned else ord("n"),
    )
    steps = inner if y_turned else columns, rows if x_turned else inner
    _gemm(
        kinds[0],
        kinds[1],
        kinds[2],
        columns,
        rows,
        inner,
        pointer(one),
        pointer(second),
        steps[0],
        pointer(first),
        steps[1],
        pointer(zero),
        pointer(third),
        columns,
    )
    # This last use also keeps the scales alive during the call.
    convert(room[: len(result) * int(single * scales[0] * single_scales[0])], result)


@inner
def _subtract(row: np.ndarray, weight: float, other: np.ndarray) -> None:
    for at in range(len(row)):
        row[at] -= weight * other[at]


@_routine
def cholesky(x: Pointer, _: Pointer, out: Pointer, batch: int, size: int, __: int) -> None:
    """The lower factor, from the lower triangle. All NaN if there is none."""
    given, found = numba.carray(x, (batch, size, size)), numba.carray(out, (batch, size, size))
    for member in range(batch):
        matrix, lower, failed = given[member], found[member], False
        for j in range(size):
            pivot, root = lower[j], 0.0
            for i in range(j, size):
                row, rest = lower[i], matrix[i, j]
                for k in range(j):
                    rest -= row[k] * pivot[k]
                if i == j:
                    root, failed = math.sqrt(rest), failed or not rest > 0
                lower[j, i], row[j] = 0.0, root if i == j else rest / root
        for i in range(size if failed else 0):
            for j in range(size):
                lower[i, j] = math.nan


@inner
def _substitute(matrix: np.ndarray, given: np.ndarray, solved: np.ndarray, upper: bool) -> None:
    size, width = given.shape
    for step in range(size):
        i = size - 1 - step if upper else step
        first, last = (i + 1, size) if upper else (0, i)
        row, weights, scale = solved[i], matrix[i], 1 / matrix[i, i]
        if width == 1:
            rest, known, weights = given[i, 0], solved[first:last], weights[first:last]
            for k in range(step):
                rest -= weights[k] * known[k, 0]
            row[0] = rest * scale
            continue
        for at in range(width):
            row[at] = given[i, at]
        for k in range(first, last - 3, 4):
            w0, w1, w2, w3 = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
            r0, r1, r2, r3 = solved[k], solved[k + 1], solved[k + 2], solved[k + 3]
            for at in range(width):
                row[at] -= w0 * r0[at] + w1 * r1[at] + w2 * r2[at] + w3 * r3[at]
        for k in range(last - step % 4, last):
            _subtract(row, weights[k], solved[k])
        for at in range(width):
            row[at] *= scale


@helper
def _solve(
    a: Pointer, b: Pointer, out: Pointer, batch: int, size: int, width: int, upper: bool
) -> None:
    given, found = numba.carray(b, (batch, size, width)), numba.carray(out, (batch, size, width))
    matrices = numba.carray(a, (batch, size, size))
    for member in range(batch):
        _substitute(matrices[member], given[member], found[member], upper)


@_routine
def solve_lower(a: Pointer, b: Pointer, out: Pointer, batch: int, size: int, width: int) -> None:
    """Solve `a out = b` for a lower triangular `a`, and `b` of `width` columns."""
    _solve(a, b, out, batch, size, width, np.bool_(False))


@_routine
def solve_upper(a: Pointer, b: Pointer, out: Pointer, batch: int, size: int, width: int) -> None:
    """The same for an upper triangular `a`."""
    _solve(a, b, out, batch, size, width, np.bool_(True))


@_routine
def lu(x: Pointer, _: Pointer, out: Pointer, batch: int, size: int, __: int) -> None:
    """The factors in one square, as LAPACK has them, and its pivots in a further row."""
    given, found = numba.carray(x, (batch, size, size)), numba.carray(out, (batch, size + 1, size))
    for member in range(batch):
        both = found[member]
        for i in range(size):
            for j in range(size):
                both[i, j] = given[member, i, j]
        for j in range(size):
            best = j
            for i in range(j + 1, size):
                best = i if abs(both[i, j]) > abs(both[best, j]) else best
            both[size, j] = best + 1
            for k in range(size):
                both[j, k], both[best, k] = both[best, k], both[j, k]
            for i in range(j + 1, size if both[j, j] != 0 else 0):
                both[i, j] /= both[j, j]
                _subtract(both[i, j + 1 :], both[i, j], both[j, j + 1 :])


@_routine
def permutation(pivots: Pointer, _: Pointer, out: Pointer, batch: int, size: int, __: int) -> None:
    """The order of the rows after LAPACK's swaps."""
    for start in range(0, batch * size, size):
        for at in range(size):
            out[start + at] = at
        for at in range(start, start + size):
            if 1 <= pivots[at] <= size:
                other = start + int(pivots[at]) - 1
                out[at], out[other] = out[other], out[at]


@_routine
def eigh(x: Pointer, _: Pointer, out: Pointer, batch: int, size: int, __: int) -> None:
    """Eigenvectors as the rows of a square, and their values in a further row, in no order.

    Jacobi's rotations, on the lower triangle.
    """
    given, found = numba.carray(x, (batch, size, size)), numba.carray(out, (batch, size + 1, size))
    work = np.empty((size, size))
    for member in range(batch):
        vectors, turned, sweeps = found[member], True, 0
        for i in range(size):
            for j in range(size):
                work[i, j], vectors[i, j] = given[member, max(i, j), min(i, j)], i == j
        while turned and sweeps < 60:
            turned, sweeps = False, sweeps + 1
            for i in range(size):
                for j in range(i):
                    if abs(work[i, j]) <= 1e-17 * math.sqrt(abs(work[i, i] * work[j, j])):
                        continue
                    ratio, turned = (work[j, j] - work[i, i]) / (2 * work[i, j]), True
                    tangent = math.copysign(1, ratio) / (abs(ratio) + math.hypot(ratio, 1))
                    cosine = 1 / math.hypot(tangent, 1)
                    _rotate(work[i], work[j], cosine, tangent * cosine)
                    _rotate(work[:, i], work[:, j], cosine, tangent * cosine)
                    _rotate(vectors[i], vectors[j], cosine, tangent * cosine)
                    work[i, j] = work[j, i] = 0 * tangent
        for i in range(size):
            vectors[size, i] = work[i, i]


@inner
def _rotate(first: np.ndarray, second: np.ndarray, cosine: float, sine: float) -> None:
    for at in range(len(first)):
        x, y = first[at], second[at]
        first[at], second[at] = cosine * x - sine * y, sine * x + cosine * y
