"""The log density and its hand-derived gradient, compiled. `target` explains the coordinates."""

import math
from typing import NamedTuple

import numpy as np

from torchgb.kernels.simd import exp, inner, log
from torchgb.methods.quantification.joint.coordinates import FLOOR, TILT_TOLERANCE, Target

_MOST_NEWTON_STEPS = 200


class Work(NamedTuple):
    """One chain's scratch space. `d_x` is the log density's derivative in `x`."""

    values: np.ndarray  # (dimensions,): p, the matrices and the strengths at the last position
    pull: np.ndarray  # (K, C): kept between calls, as the solver's start
    decay: np.ndarray  # (dimensions,): exp(-y)
    log_p: np.ndarray  # (C,)
    d_p: np.ndarray  # (C,)
    slope: np.ndarray  # (C,): d log g / dy
    log_g: np.ndarray  # (C * C,): one classifier's log G
    totals: np.ndarray  # (C,): the sums of G's rows
    d_matrix: np.ndarray  # (C, C)
    inverse: np.ndarray  # (C, C): of slack + H
    vectors: np.ndarray  # (2, C)
    fitted: np.ndarray  # (u,)

    @classmethod
    def allocate(cls, target: Target, dimensions: int) -> "Work":
        members, c, uncertain = target.weights.shape
        shapes = [dimensions, (members, c), dimensions, c, c, c, c * c, c, (c, c), (c, c), (2, c)]
        return cls(*(padded(shape) for shape in [*shapes, uncertain]))


def padded(shape: int | tuple[int, ...]) -> np.ndarray:
    """Return zeros with room around them, to keep two threads off each other's cache lines."""
    size = int(np.prod(shape))
    return np.zeros(size + 32)[16 : 16 + size].reshape(shape)


@inner
def log_density(target: Target, y: np.ndarray, gradient: np.ndarray, work: Work) -> float:
    """Return the log density at `y`, up to a constant, and fill `gradient` and `work.values`."""
    members, classes = target.sums.shape
    p, decay = work.values, work.decay
    value = 0.0
    for d in range(classes + members * classes * classes):  # The Jacobian of squeeze.
        decay[d] = exp(-y[d])
        value += log(1 + decay[d])

    total = 0.0
    for i in range(classes):
        x = y[i] - decay[i]
        small = exp(-abs(x))
        rising = (1.0 if x > 0 else small) / (1 + small)
        # log(1 + small) / small, without the loss of digits in 1 + small.
        ratio = log(1 + small) / ((1 + small) - 1) if small > 1e-8 else 1 - small / 2
        softplus = max(x, 0.0) + small * ratio
        work.slope[i] = rising / softplus if x > 0 else 1 / ((1 + small) * ratio)
        work.log_p[i] = log(softplus) if x > 0 else x + log(ratio)
        value += log(work.slope[i])
        gradient[i] = 1 - rising - work.slope[i]
        p[i] = softplus
        total += softplus
    log_total = log(total)
    for i in range(classes):
        p[i] /= total
        work.log_p[i] -= log_total
        work.d_p[i] = 0.0
    value += target.total_mass * log_total - target.knee * total

    for k in range(members):
        value += _classifier(target, k, y, gradient, work)

    d_log_p = work.vectors[0]
    value += _prevalence_prior(target, work.log_p, d_log_p)
    through_total = target.total_mass - target.knee * total
    for i in range(classes):
        d_log_p[i] += p[i] * work.d_p[i]
        through_total -= d_log_p[i]
    for i in range(classes):
        gradient[i] += (d_log_p[i] + p[i] * through_total) * work.slope[i]
    for d in range(classes + members * classes * classes):
        gradient[d] = gradient[d] * (1 + decay[d]) - decay[d] / (1 + decay[d])
    return value


@inner
def _prevalence_prior(target: Target, log_p: np.ndarray, d_log_p: np.ndarray) -> float:
    """Evaluate the mixture of Dirichlets by an online log-sum-exp over its components."""
    value = 0.0
    for m in range(len(target.prevalence_norms)):
        term = target.prevalence_norms[m]
        for i in range(len(log_p)):
            term += target.prevalence_prior[m, i] * log_p[i]
        value = term if m == 0 else max(value, term) + log(1 + exp(-abs(value - term)))
        share = exp(term - value)
        for i in range(len(log_p)):
            earlier = 0.0 if m == 0 else (1 - share) * d_log_p[i]
            d_log_p[i] = earlier + share * target.prevalence_prior[m, i]
    return value


@inner
def _classifier(target: Target, k: int, y: np.ndarray, gradient: np.ndarray, work: Work) -> float:
    """Return classifier k's terms. Write its gradient in squeeze(y), and add to `work.d_p`."""
    members, classes = target.sums.shape
    start, size = classes + k * classes * classes, classes * classes
    p, matrix = work.values, work.values[start : start + size]
    d_log_g, d_matrix, ratio = gradient[start : start + size], work.d_matrix, work.vectors[0]

    value = 0.0
    if target.tilted:
        value -= _solve_tilt(target, k, y, work)
    else:
        _fill_matrix(target, k, y, work)

    mix_rows(p, matrix, ratio)
    for j in range(classes):
        value += target.sums[k, j] * log(ratio[j] + FLOOR)
        ratio[j] = target.sums[k, j] / (ratio[j] + FLOOR)
    for i in range(classes):
        along = 0.0
        for j in range(classes):
            d_matrix[i, j] = p[i] * ratio[j]
            along += matrix[i * classes + j] * ratio[j]
        work.d_p[i] += along
    if len(work.fitted):
        value += _uncertain_rows(target, k, matrix, work)
    if target.tilted:
        _jacobian_gradient(target, k, matrix, work)

    for i in range(classes):
        row, log_total, strength = i * classes, log(work.totals[i]), 1.0
        at = classes + members * size + k * classes + i
        if target.strength_prior[k, 0] > 0:
            strength = exp(y[at])
            term, gradient[at] = _strength(target, k, i, strength, log_total, work.log_g[row:])
            value += term
        elif at < len(y):
            gradient[at] = 0.0
        if at < len(y):
            work.values[at] = strength
        mass, along = 0.0, 0.0
        for j in range(classes):
            shape = strength * target.matrix_prior[k, i, j] + target.counts[k, i, j]
            value += shape * (work.log_g[row + j] - log_total)
            d_log_g[row + j] = shape
            mass += shape
            along += matrix[row + j] * d_matrix[i, j]
        value += target.row_mass[k, i] * log_total - work.totals[i]
        through_total = target.row_mass[k, i] - work.totals[i] - mass - along
        for j in range(classes):
            d_log_g[row + j] += matrix[row + j] * (d_matrix[i, j] + through_total)

    if target.tilted:
        _through_tilt(target, k, matrix, d_log_g, work)
    return value


@inner
def _fill_matrix(target: Target, k: int, y: np.ndarray, work: Work) -> None:
    """Compute log G, its row sums and the matrix, under the current pull."""
    classes = target.sums.shape[1]
    start, size = classes + k * classes * classes, classes * classes
    matrix, log_g = work.values[start : start + size], work.log_g
    free, decay = y[start : start + size], work.decay[start : start + size]
    for d in range(size):
        log_g[d] = free[d] - decay[d]
    if target.tilted:
        for i in range(classes):
            lever = _lever(target, k, i, work)
            for j in range(classes):
                log_g[i * classes + j] += lever * work.pull[k, j]
    for d in range(size):
        matrix[d] = exp(log_g[d])
    for i in range(classes):
        row, total = matrix[i * classes : (i + 1) * classes], 0.0
        for j in range(classes):
            row[j] = row[j] if target.matrix_prior[k, i, j] > 0 else 0.0
            total += row[j]
        work.totals[i], share = total, 1 / total
        for j in range(classes):
            row[j] *= share


@inner
def _lever(target: Target, k: int, i: int, work: Work) -> float:
    return (work.values[i] + target.least_share) / target.row_mass[k, i]


@inner
def mix_rows(p: np.ndarray, matrix: np.ndarray, q: np.ndarray) -> None:
    """Set q = M'p, for M flattened by rows."""
    classes = len(q)
    for j in range(classes):
        q[j] = 0.0
    for i in range(classes):
        row, weight = matrix[i * classes : (i + 1) * classes], p[i]
        for j in range(classes):
            q[j] += weight * row[j]


@inner
def _uncertain_rows(target: Target, k: int, matrix: np.ndarray, work: Work) -> float:
    """Return the sum of a_j log (M'b)_j over uncertain rows, and add to `work.d_matrix`."""
    classes, rows = target.beliefs.shape
    fitted, value = work.fitted, 0.0
    for j in range(classes):
        for r in range(rows):
            fitted[r] = FLOOR
        for i in range(classes):
            entry = matrix[i * classes + j]
            for r in range(rows):
                fitted[r] += entry * target.beliefs[i, r]
        for r in range(rows):
            value += target.weights[k, j, r] * log(fitted[r])
            fitted[r] = target.weights[k, j, r] / fitted[r]
        for i in range(classes):
            total = 0.0
            for r in range(rows):
                total += target.beliefs[i, r] * fitted[r]
            work.d_matrix[i, j] += total
    return value


@inner
def _strength(
    target: Target, k: int, i: int, strength: float, log_total: float, log_g: np.ndarray
) -> tuple[float, float]:
    """Return a strength's prior times its row's Dirichlet normaliser, and d/d log strength."""
    shape, rate = target.strength_prior[k, 0], target.strength_prior[k, 1]
    value, slope, mass = shape * log(strength) - rate * strength, shape - rate * strength, 0.0
    last, log_gamma, psi = 0.0, 0.0, 0.0
    for j in range(target.sums.shape[1]):
        alpha = strength * target.matrix_prior[k, i, j]
        if alpha > 0:
            if alpha != last:  # Around the identity nearly all entries are equal.
                last, log_gamma, psi = alpha, math.lgamma(alpha), _digamma(alpha)
            value -= log_gamma
            slope += alpha * (log_g[j] - log_total - psi)
            mass += alpha
    return value + math.lgamma(mass), slope + mass * _digamma(mass)


@inner
def _digamma(x: float) -> float:
    """Shift x up by the recurrence, then use the asymptotic series."""
    value = 0.0
    while 0 <= x < 8:
        value -= 1 / x
        x += 1
    t = 1 / (x * x)
    return value + log(x) - 0.5 / x - t * (1 / 12 - t * (1 / 120 - t * (1 / 252 - t / 240)))


@inner
def _solve_tilt(target: Target, k: int, y: np.ndarray, work: Work) -> float:
    """Find the pull by damped Newton steps. Return log det(slack + H), or NaN on failure."""
    classes = target.sums.shape[1]
    start = classes + k * classes * classes
    p, matrix = work.values, work.values[start : start + classes * classes]
    residual, move = work.vectors[0], work.vectors[1]
    mass, lever = 0.0, 0.0
    for i in range(classes):
        mass += target.sums[k, i]
        lever = max(lever, _lever(target, k, i, work))

    stale, size, log_determinant = True, math.inf, 0.0
    for _ in range(_MOST_NEWTON_STEPS):
        _fill_matrix(target, k, y, work)
        mix_rows(p, matrix, residual)
        for j in range(classes):
            residual[j] += target.slack[k, j] * work.pull[k, j] - target.sums[k, j] / mass
        if stale:
            log_determinant = _invert_curvature(target, k, matrix, work)
        multiply(work.inverse, residual, move)
        previous, size = size, 0.0
        for j in range(classes):
            size = max(size, 2 * lever * abs(move[j]))
        if not math.isfinite(size + log_determinant):
            break
        if stale and size < TILT_TOLERANCE:
            return log_determinant
        # The inverse costs C^3 and a step C^2, so it is kept while the steps shrink fast.
        stale = size > min(0.5, previous / 3) or size < TILT_TOLERANCE
        # The objective is generalised self-concordant, so a Newton step damped thus descends.
        damping = 1.0 if size < 0.5 else math.log1p(size) / size
        for j in range(classes):
            work.pull[k, j] -= damping * move[j]
    for j in range(classes):
        work.pull[k, j] = 0.0
    return math.nan


@inner
def _invert_curvature(target: Target, k: int, matrix: np.ndarray, work: Work) -> float:
    """Set `work.inverse` to that of slack + H. Return the log determinant of slack + H."""
    classes, p, curvature = target.sums.shape[1], work.values, work.inverse
    for j in range(classes):
        for m in range(classes):
            curvature[j, m] = 0.0
        curvature[j, j] = target.slack[k, j]
    for i in range(classes):
        row, variance = matrix[i * classes :], p[i] * _lever(target, k, i, work)
        for j in range(classes):
            weight = variance * row[j]
            for m in range(classes):
                curvature[j, m] -= weight * row[m]
            curvature[j, j] += weight
    return _invert(curvature)


@inner
def _jacobian_gradient(target: Target, k: int, matrix: np.ndarray, work: Work) -> None:
    """Add the derivatives of -log det(slack + H) to `work.d_matrix` and `work.d_p`."""
    classes = target.sums.shape[1]
    solved = work.vectors[1]
    for i in range(classes):
        row, lever = matrix[i * classes :], _lever(target, k, i, work)
        multiply(work.inverse, row, solved)
        trace = 0.0
        for j in range(classes):
            work.d_matrix[i, j] -= lever * work.values[i] * (work.inverse[j, j] - 2 * solved[j])
            trace += row[j] * (work.inverse[j, j] - solved[j])
        work.d_p[i] -= (lever + work.values[i] / target.row_mass[k, i]) * trace


@inner
def _through_tilt(
    target: Target, k: int, matrix: np.ndarray, d_log_g: np.ndarray, work: Work
) -> None:
    """Carry the gradient through the solved pull, by the implicit function theorem."""
    classes = target.sums.shape[1]
    p, d_pull, adjoint = work.values, work.vectors[0], work.vectors[1]
    for i in range(classes):
        adjoint[i] = _lever(target, k, i, work)
    mix_rows(adjoint, d_log_g, d_pull)
    multiply(work.inverse, d_pull, adjoint)
    for i in range(classes):
        row, d_row = matrix[i * classes :], d_log_g[i * classes :]
        along, d_lever = 0.0, 0.0
        for j in range(classes):
            along += row[j] * adjoint[j]
        for j in range(classes):
            d_row[j] -= p[i] * row[j] * (adjoint[j] - along)
            d_lever += d_row[j] * work.pull[k, j]
        work.d_p[i] += d_lever / target.row_mass[k, i] - along


@inner
def multiply(matrix: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for j in range(len(out)):
        total = 0.0
        for m in range(len(out)):
            total += matrix[j, m] * vector[m]
        out[j] = total


@inner
def _invert(matrix: np.ndarray) -> float:
    """Invert a positive definite matrix in place, by Gauss-Jordan. Return its log determinant."""
    size, log_determinant = len(matrix), 0.0
    for i in range(size):
        log_determinant += log(matrix[i, i])
        pivot_row, scale = matrix[i], 1 / matrix[i, i]
        pivot_row[i] = 1.0
        for m in range(size):
            pivot_row[m] *= scale
        for j in range(size):
            if j != i:
                row, factor = matrix[j], matrix[j, i]
                for m in range(size):
                    row[m] -= factor * pivot_row[m]
                row[i] = -factor * scale
    return log_determinant
