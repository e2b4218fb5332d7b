"""Test a structure of the matrices against the labelled rows."""

import numpy as np
from scipy.special import chdtrc

from torchgb.methods.quantification.data.moments import ratio
from torchgb.methods.quantification.data.statistics import SufficientStatistics

LEVEL = 0.05  # A false alarm costs only width.


def p_value(statistics: SufficientStatistics, allowed: np.ndarray, one_accuracy: bool) -> float:
    """Compare the classes' mean predictions with those that spread their mistakes evenly.

    The statistic is Pearson's, over the rows' own dispersion. `allowed` (K, C, C) marks the cells
    that are no structural zeros. Rows with uncertain labels are left out.
    """
    certain = statistics.beliefs.max(1) == 1
    truths, moments = statistics.beliefs[certain].argmax(1), statistics.labeled[certain]
    rows, mean, allowed = moments.rows, moments.mean, allowed.swapaxes(0, 1)[truths]  # (G, K, ...)
    right = np.eye(mean.shape[-1], dtype=bool)[truths, None] & allowed
    wrong, accuracy = allowed & ~right, (mean * right).sum(-1)
    free = (rows > 0) & right.any(-1) & wrong.any(-1)
    freedom = ((wrong.sum(-1) - 1).clip(0) * (rows > 0)).sum(0)
    if one_accuracy:
        accuracy = np.where(
            free, ratio((accuracy * rows * free).sum(0), (rows * free).sum(0)), accuracy
        )
        freedom += (free.sum(0) - 1).clip(0)
    fitted = right * accuracy[..., None] + wrong * ratio(1 - accuracy, wrong.sum(-1))[..., None]
    pearson = (rows[..., None] * ratio((mean - fitted) ** 2, fitted)).sum((0, 2))
    spread = ratio(np.einsum("gkjkj->gkj", moments.spread(fitted)), fitted).sum((0, 2))
    dispersion = ratio(spread, (rows * ((fitted > 0).sum(-1) - 1).clip(0)).sum(0))
    each = np.where(freedom > 0, chdtrc(freedom.clip(1), ratio(pearson, dispersion)), 1)
    return min(float(each.min(initial=1)) * len(each), 1.0)
