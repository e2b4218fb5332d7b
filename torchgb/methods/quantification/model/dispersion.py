"""Populations' rough prevalences given the matrices, their precision, and each one's eta.

An amount g is a prevalence times about the number of rows, as in `prevalence_steps`.
"""

import numpy as np

from torchgb.methods.quantification.data.moments import Moments, ratio
from torchgb.methods.quantification.model.eta import compromise

_BORROWED_ROWS = 10  # What the other populations' dispersion is worth in estimating one's own.


def side_by_side(matrices: np.ndarray) -> np.ndarray:
    """Join the classifiers' matrices (..., K, C, C) into (..., C, K * C)."""
    return np.concatenate(list(np.moveaxis(matrices, -3, 0)), -1)


def rough_amounts(sums: np.ndarray, matrices: np.ndarray, pseudo: np.ndarray) -> np.ndarray:
    """Estimate g (G, C) by EM, from sums (G, J), matrices (G, C, J) and pseudo-rows (G, C)."""
    g = np.ones((len(sums), matrices.shape[1]))
    for _ in range(100):
        g = pseudo + g * (matrices @ ratio(sums, (g[:, None] @ matrices)[:, 0])[..., None])[..., 0]
    return g


def precision(
    sums: np.ndarray, matrices: np.ndarray, pseudo: np.ndarray, g: np.ndarray
) -> np.ndarray:
    """Return the posterior precision (G, C, C) in the samplers' coordinates, near g."""
    fitted = g[:, None] @ matrices
    rooted = np.sqrt(g)[..., None] * matrices
    information = (rooted * ratio(sums[:, None], fitted**2)) @ rooted.swapaxes(1, 2)
    return information + (pseudo / g)[..., None] * np.eye(g.shape[1])


def gains(populations: Moments, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rough prevalences (G, C), and their derivatives (G, C, K * C) in the summed rows."""
    groups, classes = len(populations), matrices.shape[1]
    sums, pseudo = populations.first.reshape(groups, -1), np.ones((groups, classes))
    g = rough_amounts(sums, matrices, pseudo)
    root, total = np.sqrt(g)[..., None], g.sum(1, keepdims=True)
    scores = ratio(root * matrices, g[:, None] @ matrices)
    gain = root * np.linalg.solve(precision(sums, matrices, pseudo, g), scores) / total[..., None]
    return g / total, gain - (g / total)[..., None] * gain.sum(1, keepdims=True)


def conditional_eta(populations: Moments, matrices: np.ndarray) -> np.ndarray:
    """Return each population's eta (G,), given its mean matrices (G, C, K * C).

    It makes the variance of the prevalence given the matrices match the sandwich variance. A small
    population borrows the others' ratio of the two.
    """
    groups, classifiers, classes = populations.first.shape
    gain = gains(populations, matrices)[1]

    def project(spread: np.ndarray) -> np.ndarray:
        return ((gain @ spread.reshape(groups, classifiers * classes, -1)) * gain).sum(-1)

    spread, hard = populations.spread(populations.mean), populations.hard_spread(populations.mean)
    # The mean takes one degree of freedom from the spread between rows, and none from within them.
    freedom = np.maximum(populations.rows.max(1, keepdims=True) - 1, 0)
    lost = ratio(np.ones(1), freedom)
    apart = project(spread * np.eye(classifiers)[:, None, :, None])
    assumed = project(hard) + lost * apart
    freedom = freedom * (assumed > 1e-12 * assumed.max(1, keepdims=True))
    total = freedom * ratio((1 + lost) * np.maximum(project(spread), 0), assumed)
    # One more hard row, shared by all classifiers, stops a few lucky rows from giving a huge eta.
    typical = (total.sum(0) + classifiers) / (freedom.sum(0) + 1)
    dispersion = (total + _BORROWED_ROWS * typical) / (freedom + _BORROWED_ROWS)
    return compromise(np.ones_like(dispersion), dispersion, classifiers)
