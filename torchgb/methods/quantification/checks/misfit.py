"""Test whether any prevalence explains the unlabelled predictions under the matrices.

The statistic is the least squared distance from their mean to a mixture of the matrices' rows, in
units of the error of both. It is compared with a chi-squared that has one degree of freedom for
each constraint that binds (Cox and Shi, "Simple Adaptive Size-Exact Testing for Full-Vector and
Subvector Inference in Moment Inequality Models").
"""

import numpy as np
from scipy.special import chdtrc

from torchgb.methods.quantification.checks.classical import closest_shares
from torchgb.methods.quantification.data.moments import Moments, ratio

LEVEL = 0.01


def misfit(
    groups: Moments,
    eta: np.ndarray,
    reference: np.ndarray,
    prevalence: np.ndarray,
    enough: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's p-value (G,), and its mean less the closest possible one (G, K, C).

    Args:
        groups: The unlabelled rows.
        eta: The calibrated learning rates (G,), which say how noisy a row is.
        reference: Draws (S, K, C, C) of the matrices that owe nothing to these rows.
        prevalence: Where to start the search (G, C).
        enough: A p-value that is surely above this is not computed, and is given as 1.
    """
    centre, classes = reference.mean(0), reference.shape[-1]
    errors = np.ascontiguousarray((reference - centre).transpose(2, 1, 3, 0))  # (C, K, C, S)
    values, gaps = np.ones(len(groups)), np.zeros(groups.first.shape)
    mean, rows = groups.mean, eta[:, None] * groups.rows
    fitted = (prevalence @ centre).swapaxes(0, 1)
    bound = ratio(rows[..., None] * (mean - fitted) ** 2, np.maximum(fitted, mean)).sum((1, 2))
    for g in np.flatnonzero(chdtrc(1, bound) <= enough):
        means, worth = mean[g], rows[g]
        used, p, least = worth > 0, prevalence[g], np.inf
        for _ in range(3 * used.any()):
            moves = np.tensordot(p, errors, 1)
            variance = moves @ moves.swapaxes(1, 2) / max(len(reference) - 1, 1)
            # A class that is expected in under one row may yet turn up in one.
            q = np.maximum(p @ centre, means) + ratio(np.ones(1), worth[:, None])
            variance += ratio(q, worth[:, None])[..., None] * np.eye(classes)
            whitened = np.linalg.inv(np.linalg.cholesky(variance[used]))
            design = np.concatenate(list(whitened @ centre[used].swapaxes(1, 2)))
            target = (whitened @ means[used, :, None]).ravel()
            p = closest_shares(design, target)
            distance = np.square(design @ p - target).sum()
            if distance < least:
                freedom = max(1, used.sum() * (classes - 1) - np.count_nonzero(p) + 1)
                least, values[g] = distance, chdtrc(freedom, distance)
                gaps[g, used] = (means - p @ centre)[used]
            if values[g] > 0.5:
                break
    return values, gaps
