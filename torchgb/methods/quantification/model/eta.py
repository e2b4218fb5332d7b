"""The learning rate that makes intervals hold, and the sandwich variance of the prevalence.

To first order the estimate's error is `sum_k gain_k @ e_k`, where `e_k` is the error in classifier
k's unlabelled mean less the error in `M_k'p`. The second is a sum of one influence per labelled
row. This is the prevalence block of the paper's `J^-1 Omega J^-1`, with the expected Hessian for
`J`, and never forms a matrix over all K * C * C parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr, ndtri

from torchgb.methods.quantification.data.moments import Moments
from torchgb.methods.quantification.data.statistics import SufficientStatistics
from torchgb.methods.quantification.model.priors import Prior

_SMALLEST = 1e-9  # Probabilities are floored here where they divide.
_NOMINAL, _WORST = 0.95, 0.92
_LARGEST_ETA = 1e8  # The sums are too coarsely rounded to show a spread smaller than its inverse.


class Estimate(NamedTuple):
    """A point at which to linearise."""

    prevalence: np.ndarray  # (C,)
    matrix: np.ndarray  # (K, C, C)


class _Errors(NamedTuple):
    """Covariances of the stacked errors `e_k`, each (K, C, K, C), and the gain (C, K, C)."""

    gain: np.ndarray
    observed: np.ndarray  # from the spread of the data
    hard: np.ndarray  # if each prediction were rounded at random to one class
    one_row: np.ndarray  # of one more hard prediction for each class
    prior: np.ndarray  # what the prior's pseudo-rows leave unknown


def rough_matrix(beliefs: np.ndarray, sums: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    """Estimate matrices (K, C, C) by EM, from predictions (K, u, C) and a prior's pseudo-rows."""
    matrix = concentration + beliefs.T @ sums
    matrix /= matrix.sum(-1, keepdims=True)
    for _ in range(0 if (beliefs.max(-1, initial=0) == 1).all() else 100):
        ratio = sums / np.maximum(beliefs @ matrix, _SMALLEST)
        matrix = concentration + matrix * (beliefs.T @ ratio)
        matrix /= matrix.sum(-1, keepdims=True)
    return matrix


def rough_estimate(statistics: SufficientStatistics, prior: Prior) -> Estimate:
    """Estimate the matrices from the labelled rows and then the prevalence, both by EM."""
    matrix = rough_matrix(statistics.beliefs, statistics.sums, prior.concentration)
    # The unlabelled mean is worth no more rows than the matrices are known to.
    known = statistics.class_rows[0].sum() + prior.concentration[0].sum()
    worth = 1 / (1 / statistics.rows.mean() + 1 / known)
    columns, mean = np.concatenate(list(matrix), 1), statistics.mean.ravel() / len(matrix)
    pseudo = np.maximum(prior.prevalence.mean(0), 0.5)
    p = np.full(len(pseudo), 1 / len(pseudo))
    for _ in range(200):
        p = pseudo + worth * p * (columns @ (mean / (p @ columns + _SMALLEST)))
        p /= p.sum()
    return Estimate(p, matrix)


def calibrated_eta(statistics: SufficientStatistics, prior: Prior, estimate: Estimate) -> float:
    """Return the eta at which the posterior variance of the prevalence matches the sandwich.

    At eta = 1 the posterior takes each prediction for a hard label, and the classifiers for
    independent. So one classifier's hard labels give exactly 1.
    """
    errors = _linearise(statistics, prior, estimate, eta=1.0, ridge=1.0)
    classifiers = len(statistics.mean)
    # The extra row, shared by all classifiers, stops a few lucky rows from giving a huge eta.
    assumed = _project(errors.gain, errors.hard + errors.one_row)
    actual = _project(errors.gain, errors.observed + classifiers * errors.one_row)
    return float(compromise(assumed, actual, classifiers))


def average_eta(statistics: SufficientStatistics) -> float:
    """Return the calibrated eta for the plain average, which has no labelled rows."""
    classifiers = len(statistics.mean)
    average = statistics.mean.mean(0)
    hard = average * (1 - average)
    rows = statistics.rows.mean()
    actual = ((rows * _average_sd(statistics)) ** 2 + hard) / (rows + 1)
    return float(compromise(hard / classifiers, actual, classifiers))


def _average_sd(statistics: SufficientStatistics) -> np.ndarray:
    """Return the standard errors (C,) of the plain average."""
    spread = statistics.unlabeled.spread(statistics.unlabeled.mean)[0]
    return np.sqrt(np.maximum(np.einsum("kjlj->j", spread), 0)) / statistics.rows.sum()


def sandwich_sd(
    statistics: SufficientStatistics, prior: Prior, estimate: Estimate, eta: float
) -> np.ndarray:
    """Return the standard errors (C,) of the paper's Theorem 4 and Corollary 2."""
    errors = _linearise(statistics, prior, estimate, eta, ridge=1e-6)
    return np.sqrt(np.maximum(_project(errors.gain, errors.observed + errors.prior), 0))


def compromise(assumed: np.ndarray, actual: np.ndarray, classifiers: int) -> np.ndarray:
    """Pick one eta for the quantities on the last axis, from their variances at eta = 1.

    It gives nominal coverage on average, and none far below it.
    """
    informative = (assumed > 1e-12 * assumed.max(-1, keepdims=True)) & (actual > 0)
    ratios = np.where(informative, assumed, 1) / np.where(informative, actual, 1)
    z = ndtri((1 + _NOMINAL) / 2)
    low = ratios.min(-1, where=informative, initial=_LARGEST_ETA)
    high = low * (z / ndtri((1 + _WORST) / 2)) ** 2
    for _ in range(30):
        middle = (low + high) / 2
        covered = 2 * ndtr(z * np.sqrt(ratios / middle[..., None])) - 1
        enough = (covered - _NOMINAL).sum(-1, where=informative) > 0
        low, high = np.where(enough, middle, low), np.where(enough, high, middle)
    return np.where(informative.any(-1), low, 1 / classifiers)


def _project(gain: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    gain = gain.reshape(len(gain), -1)
    return ((gain @ covariance.reshape(gain.shape[1], -1)) * gain).sum(-1)


def _linearise(
    statistics: SufficientStatistics, prior: Prior, estimate: Estimate, eta: float, ridge: float
) -> _Errors:
    """Expand around `estimate`. `ridge` scales the precision that the prior gives `p`."""
    p, matrices = estimate
    classifiers, classes, outputs = matrices.shape
    beliefs, labeled, eye = statistics.beliefs, statistics.labeled, np.eye(outputs)
    fitted = (beliefs @ np.maximum(matrices, _SMALLEST)).swapaxes(0, 1)
    tangent, across = (null_space(np.ones((1, size))) for size in (classes, outputs))
    one_row, unknown = np.zeros((2, classifiers, outputs, classifiers, outputs))
    effects, weighted = [], []

    for k, matrix in enumerate(np.maximum(matrices, _SMALLEST)):
        pseudo_rows = prior.concentration[k].sum(-1) / eta
        response, covariance = _response(p, matrix, beliefs, labeled.rows[:, k], pseudo_rows)
        # How much of a labelled prediction for class j reaches each entry of M'p: (u, j, C).
        effects.append((beliefs @ response).swapaxes(0, 1) / fitted[:, k, :, None])
        hard_row = (response / np.sqrt(matrix.T[..., None])).swapaxes(0, 1)
        per_class = hard_row.swapaxes(1, 2) @ hard_row  # The variance from one row of each class.
        one_row[k, :, k] = np.tensordot(np.minimum(statistics.class_rows[k], 1), per_class, 1)
        unknown[k, :, k] = np.tensordot(pseudo_rows / eta, per_class, 1)

        q = p @ matrix
        covariance += (eye * q - np.outer(q, q)) / statistics.rows[k]
        weighted.append(
            tangent.T @ matrix @ across @ np.linalg.solve(across.T @ covariance @ across, across.T)
        )

    design = np.concatenate(list(matrices), 1)  # (C, K * C)
    weights = np.concatenate(weighted, 1)  # (C - 1, K * C)
    precision = weights @ design.T @ tangent + ridge * classes * (classes + 1) * np.eye(classes - 1)
    gain = tangent @ np.linalg.solve(precision, weights)

    def total(spread: Callable[[Moments, np.ndarray], np.ndarray]) -> np.ndarray:
        """Carry a spread of the predictions through to the errors."""
        errors = spread(statistics.unlabeled, statistics.unlabeled.mean)[0]
        errors /= np.outer(statistics.rows, statistics.rows)[:, None, :, None]
        within = spread(labeled, fitted)
        for k, m in np.ndindex(classifiers, classifiers):
            half = (within[:, k, :, m] @ effects[m]).reshape(-1, outputs)
            errors[k, :, m] += effects[k].reshape(-1, outputs).T @ half
        return errors

    observed, hard = total(Moments.spread), total(Moments.hard_spread)
    return _Errors(gain.reshape(classes, classifiers, outputs), observed, hard, one_row, unknown)


def _response(
    p: np.ndarray,
    matrix: np.ndarray,
    beliefs: np.ndarray,
    rows: np.ndarray,
    pseudo_rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the labelled rows' Fisher information against the gradient of M'p.

    The information is block diagonal by column of M, and multipliers keep each row's sum at 1.

    Returns:
        `response[j, i, l]`, the change in (M'p)_l per unit of score for M_ij, and the
        covariance (C, C) of M'p that the information implies.
    """
    fitted, weighted = beliefs @ matrix, beliefs * rows[:, None]
    information = np.stack(
        [
            (weighted / fitted[:, j, None]).T @ beliefs + np.diag(pseudo_rows / matrix[:, j])
            for j in range(matrix.shape[1])
        ]
    )
    inverse = np.linalg.inv(information)
    free = inverse @ p  # (j, i)
    response = -inverse @ np.linalg.solve(inverse.sum(0), free.T)
    response[np.arange(len(free)), :, np.arange(len(free))] += free
    return response, p @ response
