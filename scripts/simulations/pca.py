"""The design of the paper's section 2.3."""

import numpy as np


def simulate(
    rng: np.random.Generator, rows: int = 100, columns: int = 25, df: float | None = None
) -> np.ndarray:
    """Draw Gaussian rows, or multivariate t ones. The true components are the first five axes."""
    rest = np.arange(columns - 5, 0, -1)
    variances = np.concatenate([[10, 9, 8, 7, 6], rest / rest.sum() * 40 / 9])
    x = rng.normal(size=(rows, columns)) * np.sqrt(variances)
    return x if df is None else x / np.sqrt(rng.chisquare(df, (rows, 1)) / df)
