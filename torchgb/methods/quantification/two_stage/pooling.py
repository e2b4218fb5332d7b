"""Partial pooling: how far the populations' prevalences lie from the overall one.

A population's prior is Dirichlet(strength * centre), with no concentration below 1/2. A share p
then varies with an sd of `spread * sqrt(p (1 - p))`, for `spread^2 = 1 / (strength + 1)`. The
spread has a uniform prior, and a posterior of its own. Its loss is the Gaussian one for the
populations' mean predictions, which needs their first two moments only.
"""

import numpy as np

from torchgb.core.random import dirichlet_draws
from torchgb.methods.quantification.data.moments import Moments, ratio

_LEAST_CONCENTRATION = 0.5
_SPREADS = np.geomspace(1e-4, 0.5**0.5, 601)  # The grid's edges. The last is a strength of 1.


def draw_prior(
    overall: np.ndarray, strength: np.ndarray, rows: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the populations' concentrations (draws, C), for each draw of the overall prevalence.

    That is the mean of the populations at hand, which have so many `rows` (G,). The centre from
    which they come is off from it by as much as such a mean varies.
    """
    sharpness = (strength + 1) * rows.sum() ** 2 / np.square(rows).sum() - 1
    return np.maximum(strength * dirichlet_draws(rng, sharpness * overall), _LEAST_CONCENTRATION)


def deviations(
    populations: Moments, matrices: np.ndarray, overall: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimate each population's distance from `overall` (C,), along C - 1 independent axes.

    Along each axis the true distances have the variance spread^2. `matrices` is (G, C, K * C).

    Returns:
        The distances (G, axes), their sampling variances (G, axes), and each population's share
        (G, 1) of the rows. Empty populations and axes that the predictions miss are left out.
    """
    filled = populations.rows.any(1)
    populations, matrices = populations[filled], matrices[filled]
    (groups, classifiers, classes), rows = (
        populations.first.shape,
        populations.rows.mean(1)[:, None],
    )
    share = rows / rows.sum()
    predicts = np.repeat(populations.rows > 0, classes, 1)
    residual = predicts * (populations.mean.reshape(groups, -1) - overall @ matrices)
    residual -= predicts * (share * residual).sum(0)

    matrix = np.tensordot(share[:, 0], matrices, 1)
    root = np.sqrt(overall)[:, None] * (
        np.eye(len(overall)) - overall
    )  # root' root is the variance.
    response = root @ matrix
    score = ratio(response, overall @ matrix)
    information, axes = np.linalg.eigh(score @ response.T)
    seen = information > 1e-8
    gain = (axes[:, seen] / information[seen]).T @ score

    # The variance of one row, within populations. One hard row is added, in case all are tiny.
    within = populations.spread(populations.mean).sum(0).reshape(classifiers * classes, -1)
    noise = ((gain @ within) * gain).sum(1) + classifiers / information[seen]
    noise /= np.maximum(rows - 1, 0).sum() + 1
    return residual @ gain.T, noise / rows, share


def draw_spread(
    distances: np.ndarray,
    noise: np.ndarray,
    share: np.ndarray,
    draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the spread from its posterior on a grid, given the `deviations`."""
    edges, loss = _SPREADS, np.empty(len(_SPREADS) - 1)
    for at, squared in enumerate(edges[:-1] * edges[1:]):
        # The centre was estimated, which takes each population's share of a degree of freedom.
        loss[at] = (distances**2 / (squared + noise) + (1 - share) * np.log(squared + noise)).sum()
    mass = np.concatenate([[0], np.cumsum(np.exp((loss.min() - loss) / 2) * np.diff(edges))])
    return np.interp(rng.random(draws), mass / mass[-1], edges)
