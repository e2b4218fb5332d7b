"""How much a population with labels of its own borrows from the others' errors.

Its errors are Dirichlet around the shared ones. The strength is the least that the labels leave
plausible, since a difference between two populations' errors passes straight into the difference
between their shares. It is lower still for one whose labels stand out from the others', as when a
judge favours one model of many.

A difference too small for a population's labels to show may still move its shares far. So one with
enough labels borrows at most one label's worth.
"""

import numpy as np
from scipy.special import gammaln, softmax

_STRENGTHS = np.geomspace(1, 2**14, 29)
_PLAUSIBLE = 0.1  # The quantile of the strength's posterior that is used.
ENOUGH = 10  # Labels, with which a population stands alone. A matrix's row needs half as many.


def normalised(values: np.ndarray) -> np.ndarray:
    return values / values.sum(-1, keepdims=True)


def common_strength(counts: np.ndarray, centre: np.ndarray) -> float:
    """Return a low quantile of the strength, given labels (G, strata, C) and their centres.

    Its prior is flat in the sd that it allows. The centres have been fitted to these labels, which
    is made up for as restricted maximum likelihood does.
    """
    totals, heights = counts.sum(2), []
    typical = totals.sum(0) / np.maximum((totals > 0).sum(0), 1)
    kinds = np.maximum((counts.sum(0) > 0).sum(1) - 1, 0)
    for strength in _STRENGTHS:
        height = (gammaln(strength * centre + counts) - gammaln(strength * centre)).sum()
        height += (gammaln(strength) - gammaln(strength + totals)).sum()
        heights.append(height + (kinds @ np.log1p(typical / strength) - np.log(strength)) / 2)
    return float(_STRENGTHS[np.searchsorted(softmax(heights).cumsum(), _PLAUSIBLE)])


def own_strengths(counts: np.ndarray, others: np.ndarray, common: float) -> np.ndarray:
    """Return a low quantile of each population's own strength, which is at most the `common` one.

    The sd that it allows is half-Cauchy, with the common one at that quantile, so a few labels
    change little. The evidence is how far the labels (..., strata, C) lie from what the `others`
    expect, summed over the strata, since that sum is what moves a share.
    """
    totals, variances = counts.sum(-1, keepdims=True), others * (1 - others)
    excess, noise = (counts - totals * others).sum(-2), (totals * variances).sum(-2) + 1e-12
    reach, kinds = np.square((totals * np.sqrt(variances)).sum(-2)), counts.shape[-1]
    grid = np.append(_STRENGTHS[common > _STRENGTHS], np.geomspace(common, 2**12 * common, 13))
    spreads = (noise + reach / strength for strength in grid)
    heights = np.stack([-(excess**2 / own + np.log(own)).sum(-1) for own in spreads], -1)
    beyond = np.arctan(np.sqrt(grid / common) * np.tan(np.pi / 2 * _PLAUSIBLE))
    chances = softmax(heights * (1 - 1 / kinds) / 2 + np.log(np.diff(beyond, prepend=0)), -1)
    return np.minimum(grid[(chances.cumsum(-1) < _PLAUSIBLE - 1e-9).sum(-1)], common)


def rows_per_label(rows: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return for how many `rows` (G, ...) each of the `labels` stands, or 0 where there are none.

    Second comes its mean over the labelled populations' rows, by which Kish's size is divided.
    """
    known = rows * (labels > 0)
    each = known / np.maximum(labels, 1e-300)
    return each, (each * known).sum(0) / (known.sum(0) + 1e-300) + 1e-300
