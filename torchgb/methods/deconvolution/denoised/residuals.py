"""Does the size of the scaled errors still depend on a true value? The paper's section S.5.4."""

import numpy as np
import pandas as pd
from scipy import fft
from scipy.special import chdtrc

LEAST_TESTED = 20  # Subjects with replicates
_TERMS = 50


def no_effect(covariate: np.ndarray, response: np.ndarray) -> float:
    """Return the p-value of the order-selection test that the response's mean is constant.

    Eubank and Hart, "Testing Goodness-of-Fit in Regression via Order Selection Criteria".
    """
    ordered = response[np.argsort(covariate)]
    cosines = fft.dct(ordered, norm="ortho")[1 : _TERMS + 1] / max(ordered.std(), 1e-300)
    statistic = (np.square(cosines).cumsum() / np.arange(1, len(cosines) + 1)).max()
    terms = np.arange(1, 1001)
    return float(-np.expm1(-(chdtrc(terms, terms * statistic) / terms).sum()))


def p_values(x: np.ndarray, variance: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Test each true value against each error variance. Return raw and adjusted, (2, p, p).

    The variances are ranked among subjects with equally many replicates, since their long tail
    would spoil the test's level. The adjustment is Benjamini and Hochberg's.
    """
    found = np.full((2, x.shape[1], x.shape[1]), np.nan)
    for error in range(x.shape[1]):
        used = variance[:, error] >= 0
        if used.sum() >= LEAST_TESTED and variance[used, error].any():
            groups = pd.Series(variance[used, error]).groupby(count[used, error])
            ranks = ((groups.rank() - 0.5) / groups.transform("size")).to_numpy()
            for true in np.flatnonzero(np.ptp(x[used], axis=0)):
                found[0, true, error] = no_effect(x[used, true], ranks)
    tested = ~np.isnan(found[0])
    if tested.any():
        values = found[0][tested]  # SciPy has this too, in a module that takes a second to import.
        order = np.argsort(-values)
        scaled = values[order] * len(values) / np.arange(len(values), 0, -1)
        found[1][tested] = np.minimum.accumulate(scaled)[np.argsort(order)]
    return found
