"""The learning rate that makes intervals hold, and the sandwich variance of the prevalence.

To first order the estimate's error is `sum_k gain_k @ e_k`, where `e_k` is the error in classifier
k's unlabelled mean less the error in `M_k'p`. The second is a sum of one influence per labelled
row. This is the prevalence block of the paper's `J^-1 Omega J^-1`, with the expected Hessian for
`J`, and never forms a matrix over all K * C * C parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr, ndtri

from torchgb.methods.quantification.evidence import Evidence
from torchgb.methods.quantification.priors import Prior

_SMALLEST = 1e-9  # Probabilities are floored here where they divide.
_NOMINAL, _WORST = 0.95, 0.92


class Estimate(NamedTuple):
    """A point at which to linearise."""

    prevalence: np.ndarray  # (C,)
    matrix: np.ndarray  # (K, C, C)


class _Errors(NamedTuple):
    """Covariances of the stacked errors `e_k`, each (K, C, K, C), and the gain (C, K, C)."""

    gain: np.ndarray
    observed: np.ndarray  # from the spread of the data
    softness: np.ndarray  # what rounding each prediction at random to one class would add
    one_row: np.ndarray  # of one more hard prediction for each class
    prior: np.ndarray  # what the prior's pseudo-rows leave unknown


def rough_estimate(evidence: Evidence, prior: Prior) -> Estimate:
    """Estimate the matrices from the labelled rows and then the prevalence, both by EM."""
    beliefs, sums = evidence.pooled()
    matrix = prior.concentration + beliefs.T @ sums
    matrix /= matrix.sum(-1, keepdims=True)
    for _ in range(0 if (beliefs.max(-1, initial=0) == 1).all() else 100):
        ratio = sums / np.maximum(beliefs @ matrix, _SMALLEST)
        matrix = prior.concentration + matrix * (beliefs.T @ ratio)
        matrix /= matrix.sum(-1, keepdims=True)

    # The unlabelled mean is worth no more rows than the matrices are known to.
    worth = 1 / (1 / evidence.rows + 1 / (len(evidence.beliefs) + prior.concentration[0].sum()))
    columns, mean = np.concatenate(list(matrix), 1), evidence.mean.ravel() / len(matrix)
    pseudo = np.maximum(prior.prevalence.mean(0), 0.5)
    p = np.full(len(pseudo), 1 / len(pseudo))
    for _ in range(200):
        p = pseudo + worth * p * (columns @ (mean / (p @ columns + _SMALLEST)))
        p /= p.sum()
    return Estimate(p, matrix)


def calibrated_eta(evidence: Evidence, prior: Prior, estimate: Estimate) -> float:
    """Return the eta at which the posterior variance of the prevalence matches the sandwich.

    At eta = 1 the posterior takes each prediction for a hard label, and the classifiers for
    independent. By the law of total variance, a hard label varies by the observed spread plus the
    prediction's softness, so one classifier's hard labels give exactly 1.
    """
    errors = _linearise(evidence, prior, estimate, eta=1.0, ridge=1.0)
    members = len(evidence.mean)
    apart = np.eye(members)[:, None, :, None]
    # The extra row, shared by all classifiers, stops a few lucky rows from giving a huge eta.
    assumed = _project(errors.gain, apart * (errors.observed + errors.one_row) + errors.softness)
    actual = _project(errors.gain, errors.observed + members * apart * errors.one_row)
    return _compromise(assumed, actual, members)


def average_eta(evidence: Evidence) -> float:
    """Return the calibrated eta for the plain average, which has no labelled rows."""
    members = len(evidence.mean)
    average = evidence.mean.mean(0)
    hard = average * (1 - average)
    spread = evidence.rows * average_sd(evidence) ** 2
    actual = (evidence.rows * spread + hard) / (evidence.rows + 1)
    return _compromise(hard / members, actual, members)


def average_sd(evidence: Evidence) -> np.ndarray:
    """Return the standard errors (C,) of the plain average."""
    variance = np.einsum("kjlj->j", evidence.covariance) / len(evidence.mean) ** 2
    return np.sqrt(np.maximum(variance, 0) / evidence.rows)


def sandwich_sd(evidence: Evidence, prior: Prior, estimate: Estimate, eta: float) -> np.ndarray:
    """Return the standard errors (C,) of the paper's Theorem 4 and Corollary 2."""
    errors = _linearise(evidence, prior, estimate, eta, ridge=1e-6)
    return np.sqrt(np.maximum(_project(errors.gain, errors.observed + errors.prior), 0))


def _compromise(assumed: np.ndarray, actual: np.ndarray, members: int) -> float:
    """Pick one eta for all classes: nominal coverage on average, and none far below it."""
    informative = (assumed > 1e-12 * assumed.max()) & (actual > 0)
    if not informative.any():
        return 1 / members
    ratios = assumed[informative] / actual[informative]
    z = ndtri((1 + _NOMINAL) / 2)
    low, high = ratios.min(), ratios.min() * (z / ndtri((1 + _WORST) / 2)) ** 2
    for _ in range(30):
        middle = (low + high) / 2
        covered = (2 * ndtr(z * np.sqrt(ratios / middle)) - 1).mean()
        low, high = (middle, high) if covered > _NOMINAL else (low, middle)
    return float(low)


def _project(gain: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    gain = gain.reshape(len(gain), -1)
    return ((gain @ covariance.reshape(gain.shape[1], -1)) * gain).sum(-1)


def _linearise(
    evidence: Evidence, prior: Prior, estimate: Estimate, eta: float, ridge: float
) -> _Errors:
    """Expand around `estimate`. `ridge` scales the precision that the prior gives `p`."""
    p, matrices = estimate
    members, classes = evidence.mean.shape
    beliefs, eye = evidence.beliefs, np.eye(classes)
    tangent = null_space(np.ones((1, classes)))  # (C, C - 1)
    softness, one_row, unknown = np.zeros((3, members, classes, members, classes))
    influences, weighted = [], []

    for k, matrix in enumerate(np.maximum(matrices, _SMALLEST)):
        a, pseudo_rows = evidence.predictions[k], prior.concentration[k].sum(-1) / eta
        response, covariance = _response(p, matrix, beliefs, pseudo_rows)
        fitted = beliefs @ matrix
        influence = np.zeros_like(a)
        soft_mean = np.zeros_like(a)
        soft = np.diag(evidence.mean[k]) - np.outer(evidence.mean[k], evidence.mean[k])
        soft = (soft - evidence.covariance[k, :, k]) / evidence.rows
        hard = np.zeros((classes, classes, classes))
        for j in range(classes):
            # How much of row r's prediction for class j reaches each entry of M'p: (n, C).
            effect = beliefs @ response[j] / fitted[:, j, None]
            influence += effect * (a[:, j] - fitted[:, j])[:, None]
            soft_mean += effect * a[:, j, None]
            soft += (effect * a[:, j, None]).T @ effect
            hard[:, j] = response[j] / np.sqrt(matrix[:, j, None])
        influences.append(influence)
        softness[k, :, k] = soft - soft_mean.T @ soft_mean
        per_class = hard.swapaxes(1, 2) @ hard  # The variance from one hard row of each class.
        one_row[k, :, k] = np.tensordot(np.minimum(beliefs.sum(0), 1), per_class, 1)
        unknown[k, :, k] = np.tensordot(pseudo_rows / eta, per_class, 1)

        q = p @ matrix
        covariance += (eye * q - np.outer(q, q)) / evidence.rows
        weighted.append(
            tangent.T
            @ matrix
            @ tangent
            @ np.linalg.solve(tangent.T @ covariance @ tangent, tangent.T)
        )

    design = np.concatenate(list(matrices), 1)  # (C, K * C)
    weights = np.concatenate(weighted, 1)  # (C - 1, K * C)
    precision = weights @ design.T @ tangent + ridge * classes * (classes + 1) * np.eye(classes - 1)
    gain = tangent @ np.linalg.solve(precision, weights)
    stacked = np.concatenate(influences, 1)
    observed = evidence.covariance / evidence.rows + (stacked.T @ stacked).reshape(softness.shape)
    return _Errors(gain.reshape(classes, members, classes), observed, softness, one_row, unknown)


def _response(
    p: np.ndarray, matrix: np.ndarray, beliefs: np.ndarray, pseudo_rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the labelled rows' Fisher information against the gradient of M'p.

    The information is block diagonal by column of M, and multipliers keep each row's sum at 1.

    Returns:
        `response[j, i, l]`, the change in (M'p)_l per unit of score for M_ij, and the
        covariance (C, C) of M'p that the information implies.
    """
    fitted = beliefs @ matrix
    information = np.stack(
        [
            (beliefs / fitted[:, j, None]).T @ beliefs + np.diag(pseudo_rows / matrix[:, j])
            for j in range(len(p))
        ]
    )
    inverse = np.linalg.inv(information)
    free = inverse @ p  # (j, i)
    response = -inverse @ np.linalg.solve(inverse.sum(0), free.T)
    response[np.arange(len(p)), :, np.arange(len(p))] += free
    return response, p @ response
