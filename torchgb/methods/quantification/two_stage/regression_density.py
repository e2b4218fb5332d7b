"""The log density of a `Logits` model and its hand-derived gradient, compiled."""

from typing import NamedTuple

import numpy as np

from torchgb.kernels.simd import compiled, exp, inner, log
from torchgb.methods.quantification.joint.coordinates import FLOOR
from torchgb.methods.quantification.joint.density_numba import mix_rows, multiply, padded
from torchgb.methods.quantification.model.regression import Logits


class Work(NamedTuple):
    """One chain's scratch space. `d_x` is the log density's derivative in `x`."""

    values: np.ndarray  # (parameters,): the parameters at the last position
    d_values: np.ndarray
    coefficients: np.ndarray  # (D, I, J): one classifier's
    d_coefficients: np.ndarray
    matrix: np.ndarray  # (I, J): one pattern's
    d_log_matrix: np.ndarray
    logits: np.ndarray  # (J,)
    fitted: np.ndarray  # (u,)

    @classmethod
    def allocate(cls, model: Logits) -> "Work":
        terms, _, rows, columns = model.slots.shape
        shapes = [model.centre.shape, (terms, rows, columns), (rows, columns)]
        pairs = [padded(shape) for shape in shapes for _ in range(2)]
        return cls(*pairs, *map(padded, (columns, model.beliefs.shape[1])))


@inner
def log_density(model: Logits, y: np.ndarray, gradient: np.ndarray, work: Work) -> float:
    """Return the log density at a sampler's position, and fill `gradient` and `work.values`."""
    multiply(model.factor, y, work.values)
    for d in range(len(y)):
        work.values[d] += model.centre[d]
    value = evaluate(model, work)
    mix_rows(work.d_values, model.factor.reshape(-1), gradient)
    return value


@compiled
def evaluate(model: Logits, work: Work) -> float:
    """Return the log density at `work.values`, and fill `work.d_values`."""
    theta, (terms, members, rows, columns) = work.values, model.slots.shape
    value = 0.0
    for d in range(len(theta)):
        work.d_values[d] = -model.precision[d] * theta[d]
        value += work.d_values[d] * theta[d] / 2
    for k in range(members):
        for d in range(terms):
            for i in range(rows):
                for j in range(columns):
                    slot = model.slots[d, k, i, j]
                    work.coefficients[d, i, j] = theta[slot] if slot >= 0 else 0.0
                    work.d_coefficients[d, i, j] = 0.0
        for pattern in range(len(model.design)):
            for i in range(rows):
                if model.needed[pattern, i]:
                    value += _fill_row(model, pattern, k, i, work)
            value += _groups(model, pattern, k, work)
            for i in range(rows):
                if model.needed[pattern, i]:
                    _through_row(model, pattern, i, work)
        for d in range(terms):
            for i in range(rows):
                for j in range(columns):
                    if model.slots[d, k, i, j] >= 0:
                        work.d_values[model.slots[d, k, i, j]] += work.d_coefficients[d, i, j]
    return value


@inner
def _fill_row(model: Logits, pattern: int, k: int, i: int, work: Work) -> float:
    """Compute a row of the matrix. For the first pattern, return its log prior."""
    logits, top, total, value = work.logits, -np.inf, 0.0, 0.0
    for j in range(len(logits)):
        logit = model.offset[k, i, j]
        for d in range(model.design.shape[1]):
            logit += model.design[pattern, d] * work.coefficients[d, i, j]
        logits[j], top = logit, max(top, logit)
    for j in range(len(logits)):
        work.matrix[i, j] = exp(logits[j] - top)
        total += work.matrix[i, j]
    for j in range(len(logits)):
        work.matrix[i, j] /= total
        work.d_log_matrix[i, j] = model.prior[k, i, j] if pattern == 0 else 0.0
    for j in range(len(logits) if pattern == 0 else 0):
        value += model.prior[k, i, j] * (logits[j] - top - log(total))
    return value


@inner
def _groups(model: Logits, pattern: int, k: int, work: Work) -> float:
    """Return eta times the sum of a_j log (M'b)_j, and add to `work.d_log_matrix`."""
    rows, columns = work.matrix.shape
    first, last = model.starts[pattern], model.starts[pattern + 1]
    fitted, value = work.fitted, 0.0
    for j in range(columns):
        weights = model.weights[k, j, first:last]
        for r in range(len(weights)):
            fitted[r] = FLOOR
        for i in range(rows):
            if model.needed[pattern, i]:
                entry, beliefs = work.matrix[i, j], model.beliefs[i, first:last]
                for r in range(len(weights)):
                    fitted[r] += entry * beliefs[r]
        for r in range(len(weights)):
            value += weights[r] * log(fitted[r])
            fitted[r] = weights[r] / fitted[r]
        for i in range(rows):
            if model.needed[pattern, i]:
                total, beliefs = 0.0, model.beliefs[i, first:last]
                for r in range(len(weights)):
                    total += beliefs[r] * fitted[r]
                work.d_log_matrix[i, j] += model.eta * total * work.matrix[i, j]
    return model.eta * value


@inner
def _through_row(model: Logits, pattern: int, i: int, work: Work) -> None:
    """Carry a row's gradient through its softmax to the coefficients."""
    total = 0.0
    for j in range(len(work.logits)):
        total += work.d_log_matrix[i, j]
    for j in range(len(work.logits)):
        d_logit = work.d_log_matrix[i, j] - work.matrix[i, j] * total
        for d in range(model.design.shape[1]):
            work.d_coefficients[d, i, j] += model.design[pattern, d] * d_logit
