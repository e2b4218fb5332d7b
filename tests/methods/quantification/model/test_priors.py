import numpy as np
import pandas as pd
import pytest
from torch.distributions import Gamma

import torchgb
from scripts.simulations.quantification import simulate
from tests.montecarlo import assert_moments
from torchgb import Shrinkage

NAMES = ["a", "b", "c"]
MATRIX = np.array([[0.8, 0.2, 0.0], [0.1, 0.7, 0.2], [0.0, 0.3, 0.7]])
DATA = simulate(np.array([0.6, 0.3, 0.1]), MATRIX, unlabeled=200, labeled=45)


def fit(**settings):
    labels = np.array(NAMES)[DATA.labels]
    return torchgb.quantify(*DATA[:2], labels, classes=NAMES, seed=0, **settings)


def dirichlet_moments(alpha):
    total = alpha.sum(-1, keepdims=True)
    mean = alpha / total
    return mean, np.sqrt(mean * (1 - mean) / (total + 1))


@pytest.mark.parametrize(
    ("prior", "alpha"),
    [
        ({"c": 0.3, "a": 2, "b": 5}, [2, 5, 0.3]),
        (3, [3, 3, 3]),
        ("average", 10 * DATA.unlabeled.mean(0)),
        (Shrinkage(pd.Series({"b": 0.5, "a": 0.2, "c": 0.3}), 20), [4, 10, 6]),
    ],
)
def test_a_vanishing_eta_returns_the_prior(prior, alpha):
    concentration = 1 + np.arange(9).reshape(3, 3)
    scrambled = pd.DataFrame(concentration, NAMES, NAMES).iloc[[2, 0, 1], [1, 2, 0]]
    draws = fit(prior=prior, matrix_prior=scrambled, whole_score=False, eta=1e-9).draws
    assert_moments(draws["prevalence"], *dirichlet_moments(np.array(alpha)))
    assert_moments(draws["misclassification"], *dirichlet_moments(concentration))


def test_a_vanishing_eta_returns_the_strengths_prior():
    draws = fit(matrix_prior=Shrinkage("identity", Gamma(8.0, 2.0)), eta=1e-12).draws
    assert_moments(draws["strength"], np.full(3, 4), np.full(3, 2**0.5))


def test_structural_zeros_stay_zero():
    matrices = fit(zeros=[("a", "c"), ("c", "a")]).draws["misclassification"]
    assert ((matrices == 0).all(0).all(0).numpy() == (MATRIX == 0)).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"prior": "uniform"}, "one of 'auto'"),
        ({"prior": [1, 1]}, r"shape \(2,\)"),
        ({"prior": [1, 0, 1]}, "above 0"),
        ({"prior": {"a": 1, "b": 1}}, "name each"),
        ({"prior": {"a": 1, "b": 1, "z": 1}}, "names 'z'"),
        ({"prior": Shrinkage("average", -1)}, "strength"),
        ({"matrix_prior": MATRIX}, "name it in zeros"),
        ({"matrix_prior": Shrinkage(MATRIX.T)}, "rows are the true classes"),
        ({"matrix_prior": {"x": "flat"}}, "each classifier"),
        ({"zeros": [("a", "b")]}, r"labeled, row \d+, column 'b'.*rules it out"),
        ({"zeros": [("a", name) for name in NAMES]}, "no possible prediction for 'a'"),
        ({"zeros": ["a", "b"]}, "pairs"),
    ],
)
def test_bad_priors_name_their_cause(settings, message):
    with pytest.raises(torchgb.InputError, match=message):
        fit(**settings)
