import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax
from sklearn.linear_model import PoissonRegressor

import torchgb
from scripts.simulations.glm import TRIALS, simulate
from tests.montecarlo import assert_moments


def test_gaussian_stages_match_their_closed_form():
    x, y, group, _ = simulate(np.random.default_rng(0), "gaussian", groups=4)
    x, y = 100 + x * [30, 0.1], 50 + 20 * y
    with torch.device("meta"):
        fit = torchgb.glm(x, y, group, robust=False, draws=2000, seed=0)
    design = np.column_stack([np.ones(len(x)), x])
    common, residual = np.linalg.lstsq(design, y)[:2]
    covariance = residual / (len(y) - 3) * np.linalg.inv(design.T @ design)
    assert_moments(fit.draws["common"], common, np.diag(covariance) ** 0.5)

    standard = np.diag([1, *x.std(ddof=0)])
    standard[0, 1:] = x.mean()
    prior = standard.T / (y.std() * np.array(fit.info["spread"])) ** 2 @ standard
    for k, dispersion in enumerate(fit.info["dispersion"]):
        own = design[group == k]
        given = np.linalg.inv(prior + own.T @ own / dispersion)
        mean = given @ (prior @ common + own.T @ y[group == k] / dispersion)
        total = given + given @ prior @ covariance @ prior @ given
        assert_moments(fit.draws["group"][:, :, k], mean, np.diag(total) ** 0.5)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_skewed_stages_match_quadrature(family):
    y, group = np.array([0, 0, 0, 1, 2, 0, 1.0]), np.array([0, 0, 0, 1, 1, 1, 1])
    extra = {"trials": np.full(7, 3)} if family == "binomial" else {}
    settings = {"intercept": False, "dispersion": 1.5, "spread": 2.0, "draws": 3000, "seed": 0}
    fit = torchgb.glm(np.ones(7), y, group, family=family, offset=-group, **extra, **settings)
    grid = np.linspace(-16, 6, 900)
    linear = grid[:, None] - group
    heights = (y * linear - (3 * np.logaddexp(0, linear) if extra else np.exp(linear))) / 1.5
    common = softmax(heights.sum(1) - grid**2 / 200)
    given = [heights[:, group == k].sum(1) - (grid - grid[:, None]) ** 2 / 8 for k in (0, 1)]
    masses = np.array([common, *(common @ softmax(rows, 1) for rows in given)])
    draws = torch.cat([fit.draws["common"], fit.draws["group"][..., 0]], -1)
    assert_moments(draws, masses @ grid, (masses @ grid**2 - (masses @ grid) ** 2) ** 0.5)


def test_without_groups_it_is_quasi_poisson_regression():
    x, y, _, _ = simulate(np.random.default_rng(1), "poisson", rows=100)
    table = torchgb.glm(x, y, family="poisson", seed=0).summary()
    reference = PoissonRegressor(alpha=0, tol=1e-9).fit(x, y)
    mean, design = reference.predict(x), np.column_stack([np.ones(len(x)), x])
    dispersion = ((y - mean) ** 2 / mean).sum() / (len(y) - 3)
    sd = np.diag(dispersion * np.linalg.inv(design.T * mean @ design)) ** 0.5
    assert list(table.index) == ["common[intercept]", "common[dose]", "common[age]"]
    assert (abs(table["mean"] - [reference.intercept_, *reference.coef_]) < 0.2 * sd).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.1)


def test_named_groups_over_dispersion_and_saving(tmp_path):
    x, y, group, theta = simulate(np.random.default_rng(2), "binomial", groups=8)
    names = pd.Series(group).map("site {}".format)
    fit = torchgb.glm(x, y, names, family="binomial", trials=np.full(len(y), TRIALS), seed=0)
    table = fit.summary("group")
    assert table.index[4] == "group[site 1, dose]" and fit.converged
    assert ((table["mean"] - theta.ravel()).abs() < 4 * table["sd"]).all()
    assert np.mean(fit.info["dispersion"]) == pytest.approx(1 + (TRIALS - 1) / 5, rel=0.2)
    fit.save(tmp_path / "fit")
    assert torchgb.load(tmp_path / "fit").summary().equals(fit.summary())


def test_separation_is_reported():
    x = np.linspace(-1, 1, 30)
    with pytest.warns(torchgb.FitWarning, match="hardly bound"):
        torchgb.glm(x, x > 0, family="binomial", seed=0)


X = pd.DataFrame({"a": [1.0, 2, 4, 3, 7, 5], "b": [0.0, 1, 0, 1, 1, 0]})
Y = [1.0, 0, 2, 5, 3, 1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x": X.assign(c="u")}, "'c' has only the level 'u'"),
        ({"x": X.assign(c=1)}, "'c' are constant"),
        ({"x": X.assign(c=X.a - X.b)}, "'c' follow from the others"),
        ({"x": X.assign(b=X.b.where(X.a < 7))}, "'b' have missing"),
        ({"y": Y[1:]}, "one value per row"),
        ({"y": pd.Series(Y)[::-1]}, "different orders"),
        ({"y": 2 * X.a}, "fit the response, or one wild value of it, exactly"),
        ({"y": np.negative(Y), "family": "poisson"}, "at least 0"),
        ({"family": "binomial"}, "at most trials"),
        ({"groups": ["a", None, "b", "a", "b", "a"]}, "groups must be known.* rows 1"),
        ({"groups": [1] * 6}, "Leave groups out"),
        ({"spread": 1}, "Pass groups"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(torchgb.InputError, match=words):
        torchgb.glm(**{"x": X, "y": Y} | change, seed=0)


def test_a_number_and_its_text_are_one_group():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(60, 1)), rng.normal(size=60)
    mixed = torchgb.glm(x, y, np.array([10, "10", 2.0, " b"] * 15, object), draws=10, seed=0)
    plain = torchgb.glm(x, y, np.array([10, 10, 2, "b"] * 15, object), draws=10, seed=0)
    assert mixed._labels["level"] == [2, 10, "b"]
    assert torch.equal(mixed.draws["group"], plain.draws["group"])
