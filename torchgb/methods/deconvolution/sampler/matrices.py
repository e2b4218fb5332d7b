"""Algebra on small matrices. At this size, loops beat a call into LAPACK."""

import math
from typing import Any

import numpy as np

from torchgb.kernels.simd import helper, keep_small
from torchgb.methods.deconvolution.model.problem import RIDGE


@helper
def empty(rows: int, columns: int) -> Any:
    """A matrix of zeros. Each call site of `np.zeros` would be compiled anew."""
    keep_small()
    return np.zeros((rows, columns))


@helper
def add(target: Any, factor: float, matrix: Any) -> Any:
    """Add `factor * matrix` to `target`, and return that."""
    keep_small()
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            target[i, j] += factor * matrix[i, j]
    return target


@helper
def scaled(factor: float, matrix: Any) -> Any:
    """Return `factor * matrix`."""
    keep_small()
    return add(empty(matrix.shape[0], matrix.shape[1]), factor, matrix)


@helper
def assign(target: Any, matrix: Any) -> None:
    """Copy `matrix` into `target`."""
    keep_small()
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            target[i, j] = matrix[i, j]


@helper
def transposed(matrix: Any) -> Any:
    """Return the transpose as a matrix of its own."""
    keep_small()
    result = empty(matrix.shape[1], matrix.shape[0])
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@helper
def product(left: Any, right: Any) -> Any:
    """Return `left @ right`."""
    keep_small()
    result = empty(left.shape[0], right.shape[1])
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[k, j]
            result[i, j] = total
    return result


@helper
def gram(matrix: Any) -> Any:
    """Return `matrix.T @ matrix`."""
    keep_small()
    return product(transposed(matrix), matrix)


@helper
def cholesky(matrix: Any) -> Any:
    """Return the lower factor. Only the lower triangle is read."""
    keep_small()
    factor = empty(len(matrix), len(matrix))
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = rest / factor[j, j]
            else:
                factor[i, i] = math.sqrt(max(rest, 0.0) + RIDGE * matrix[i, i] + 1e-300)
    return factor


@helper
def inverse(lower: Any) -> Any:
    """Invert a lower-triangular matrix."""
    keep_small()
    result = empty(len(lower), len(lower))
    for i in range(len(lower)):
        result[i, i] = 1 / lower[i, i]
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total += lower[i, k] * result[k, j]
            result[i, j] = -total * result[i, i]
    return result


@helper
def log_diagonal(lower: Any) -> float:
    """Return half the log determinant of `lower @ lower.T`."""
    keep_small()
    total = 0.0
    for i in range(len(lower)):
        total += math.log(lower[i, i])
    return total


@helper
def normal(rng: Any, rows: int, columns: int) -> Any:
    """Draw a matrix of standard normals."""
    keep_small()
    result = empty(rows, columns)
    for i in range(rows):
        for j in range(columns):
            result[i, j] = rng.standard_normal()
    return result


@helper
def gamma(rng: Any, shape: float, rate: float) -> float:
    """Draw one gamma variable."""
    keep_small()
    return rng.standard_gamma(shape) / rate


@helper
def gaussian(rng: Any, precision: Any, linear: Any) -> Any:
    """Draw a row vector with density proportional to exp(linear x' - x precision x' / 2)."""
    whitening = inverse(cholesky(precision))
    whitened = product(linear, transposed(whitening))
    return product(add(whitened, 1.0, normal(rng, len(linear), len(precision))), whitening)


@helper
def wishart_root(rng: Any, degrees: float, size: int) -> Any:
    """Draw a lower-triangular B such that `B.T @ B` is Wishart(degrees, identity)."""
    root = empty(size, size)
    for i in range(size):
        root[i, i] = math.sqrt(gamma(rng, (degrees - size + 1 + i) / 2, 0.5))
        for j in range(i):
            root[i, j] = rng.standard_normal()
    return root


@helper
def summed(values: Any) -> float:
    """Sum an array. Numba's own sum takes a second to compile."""
    result = 0.0
    for value in values.flat:
        result += value
    return result
