"""WAIC from the moments of the predictions (Watanabe 2010, "Asymptotic Equivalence of Bayes Cross
Validation and Widely Applicable Information Criterion in Singular Learning Theory").

    WAIC = -2 sum_rows [a . log mean(q) - eta * variance(a . log q)],

where q is the row's mean prediction under a draw. For hard predictions this is the usual WAIC.
"""

from collections.abc import Callable

import numpy as np

from torchgb.methods.quantification.data.moments import Moments

_DRAWS = 1000
_CHUNK = 2**22


def thinned(draws: np.ndarray) -> np.ndarray:
    """Flatten (chains, draws, ...), and keep about as many as a mean and a variance need."""
    kept = draws[:, :: max(1, draws.shape[0] * draws.shape[1] // _DRAWS)]
    return kept.reshape(-1, *draws.shape[2:])


def waic(moments: Moments, fitted: Callable[[slice], np.ndarray], eta: float | np.ndarray) -> float:
    """Sum over groups. `fitted` maps a slice of them to mean predictions (S, groups, K, C)."""
    groups, classifiers, classes = moments.first.shape
    size, width, total = (
        max(1, _CHUNK // (_DRAWS * classifiers * classes**2)),
        classifiers * classes,
        0.0,
    )
    for start in range(0, groups, size):
        at = slice(start, start + size)
        q = np.maximum(fitted(at), 1e-300)
        logs = np.log(q).reshape(len(q), -1, width).swapaxes(0, 1)
        logs = logs - logs.mean(1, keepdims=True)
        covariance = logs.swapaxes(1, 2) @ logs / (len(q) - 1)
        penalty = (covariance * moments.second[at].reshape(covariance.shape)).sum((1, 2))
        total += np.broadcast_to(eta, groups)[at] @ penalty
        total -= (moments.first[at] * np.log(q.mean(0))).sum()
    return 2 * float(total)
