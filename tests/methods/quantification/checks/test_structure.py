"""The test of a structure against the labelled rows."""

import warnings

import numpy as np
import pytest

import torchgb
from scripts.simulations.quantification import simulate

SKEWED = np.array([0.7, 0.2, 0.1])


def test_a_structure_that_the_labelled_rows_contradict_is_not_used():
    lopsided = np.array([[0.6, 0.38, 0.02], [0.02, 0.9, 0.08], [0.3, 0.02, 0.68]])
    data = simulate(SKEWED, lopsided, labeled=60)
    with pytest.warns(torchgb.FitWarning, match="contradict"):
        fit = torchgb.quantify(*data, structure="equicorrelated", draws=500, seed=0)
    assert (
        fit.info["matrix"] == "free"
        and np.abs(fit.misclassification.to_numpy() - lopsided).max() < 0.15
    )
    even = (simulate(SKEWED, 0.7 * np.eye(3) + 0.1, labeled=60, seed=seed) for seed in range(12))
    options = {"structure": "equicorrelated", "draws": 10, "warmup": 30, "max_thin": 1, "seed": 0}
    with warnings.catch_warnings(action="ignore"):
        assert sum(torchgb.quantify(*own, **options).info["matrix"] == "free" for own in even) <= 2
