"""Grouped data that are more variable than their family allows."""

import numpy as np
import pandas as pd
from scipy.special import expit

TRIALS = 10


def simulate(
    rng: np.random.Generator, family: str, groups: int = 12, rows: int = 40
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
    """Return x, y, each row's group, and the true coefficients (groups, 3), intercept first."""
    theta = np.array([1.0, 0.4, -0.3]) + np.array([0.5, 0.2, 0.05]) * rng.normal(size=(groups, 3))
    group = rng.permutation(np.arange(groups).repeat(rng.integers(rows // 4, 2 * rows, groups)))
    x = rng.normal(size=(len(group), 2))
    linear = theta[group, 0] + (x * theta[group, 1:]).sum(1)
    if family == "gaussian":
        y = linear + rng.uniform(0.5, 1.5, groups)[group] * rng.standard_t(5, len(group))
    elif family == "poisson":  # The variance is three times the mean.
        y = rng.poisson(rng.gamma(np.exp(linear) / 2, 2))
    else:
        y = rng.binomial(TRIALS, rng.beta(4 * expit(linear), 4 * expit(-linear)))
    return pd.DataFrame(x, columns=["dose", "age"]), y, group, theta
