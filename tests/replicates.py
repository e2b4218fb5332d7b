"""Small replicate data sets, and a deconvolution that is short enough for tests."""

import warnings

import numpy as np
import pandas as pd

import torchgb

SHORT = {"chains": 2, "draws": 100, "warmup": 200, "max_thin": 2, "seed": 0}
TINY = {"chains": 1, "draws": 10, "warmup": 20, "components": 3, "error_components": 2}
MEAN = np.array([10.0, 2000.0])
SD = np.array([2.0, 500.0])
CORRELATION = 0.6


def recalls(subjects=400, replicates=2, seed=0):
    """Return a table of Gaussian true values with errors of the same sd, and the true values."""
    rng = np.random.default_rng(seed)
    x = MEAN + SD * rng.multivariate_normal([0, 0], [[1, CORRELATION], [CORRELATION, 1]], subjects)
    w = x.repeat(replicates, 0) + SD * rng.normal(size=(subjects * replicates, 2))
    ids = np.repeat([f"s{i}" for i in range(subjects)], replicates)
    return pd.DataFrame({"id": ids, "fibre": w[:, 0], "potassium": w[:, 1]}), x


def quickly(*args, **options):
    """Fit without raising the warnings. They stay on the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgb.FitWarning)
        return torchgb.deconvolve(*args, **SHORT | options)
