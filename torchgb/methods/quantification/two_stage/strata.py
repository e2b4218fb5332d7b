"""Divide the unlabelled rows into strata within which the matrices hardly differ.

The prevalence may depend on the covariates too. Averaging the matrices over a stratum errs by their
covariance with the prevalence inside it, so the strata are chosen to leave them little variance.
A stratum that its rows hardly inform follows the prior, so noisy data get few strata.
"""

import numpy as np

_MOST_STRATA = 16
_TYPICAL_SHARE = 0.2
_ENOUGH = 0.01  # The share of the variance that may be left within the strata.


def most_strata(error: float) -> int:
    """Return how many strata to allow, given the largest standard error of a share without any.

    The priors bias a share p by about `strata * error^2 / p`, which stays a fraction of `error`.
    """
    return int(np.clip(_TYPICAL_SHARE / 2 / max(error, 1e-9), 2, _MOST_STRATA))


def stratify(features: np.ndarray, weights: np.ndarray, most: int) -> np.ndarray:
    """Return each cell's stratum (cells,), given its matrices as `features` (cells, F).

    The most varied stratum is split at its mean, across its principal axis, again and again.
    """

    def scatter(inside: np.ndarray) -> tuple[float, np.ndarray]:
        """Return a stratum's sum of squares, and its cells' distances from its mean."""
        own = weights[inside] + 1e-12
        centred = features[inside] - own @ features[inside] / own.sum()
        return float(own @ np.square(centred).sum(1)), np.sqrt(own)[:, None] * centred

    stratum = np.zeros(len(weights), dtype=int)
    squares = [scatter(stratum == 0)[0]]
    allowed = max(_ENOUGH * squares[0], 1e-12 * weights.sum())
    while len(squares) < most and sum(squares) > allowed:
        widest, new = int(np.argmax(squares)), len(squares)
        cells = np.flatnonzero(stratum == widest)
        scores = np.linalg.svd(scatter(cells)[1], full_matrices=False)[0][:, 0]
        stratum[cells[scores > 0]] = new
        squares[widest] = scatter(stratum == widest)[0]
        squares.append(scatter(stratum == new)[0])
    return stratum
