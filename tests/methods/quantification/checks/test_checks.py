"""The classical estimates, the scores, WAIC, and the check of the method's assumption."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import logsumexp

import torchgb
from scripts.simulations.quantification import simulate
from tests.prevalences import PAIR, QUICK, SKEWED, THREE
from torchgb.methods.quantification.checks.classical import closest_shares


def complaints(fit):
    return [warning for warning in fit.warnings if "No prevalence explains" in warning]


def test_two_classes_give_formans_adjustments():
    unlabeled, labeled, labels = simulate(np.array([0.7, 0.3]), np.array([[0.8, 0.2], [0.3, 0.7]]))
    table = torchgb.quantify(unlabeled, labeled, labels, **QUICK).classical
    for name, score in [("CC", np.round), ("PA", np.asarray)]:
        plain = score(unlabeled[:, 1]).mean()
        false, true = (score(labeled[labels == c, 1]).mean() for c in (0, 1))
        assert table.loc[1, name] == pytest.approx(plain)
        assert table.loc[1, f"A{name}"] == pytest.approx((plain - false) / (true - false))


def test_without_a_matrix_nothing_is_adjusted_and_ties_are_shared():
    table = torchgb.quantify([[0.5, 0.5, 0], [0.1, 0.2, 0.7]], **QUICK).classical
    assert list(table) == ["CC", "PA"]
    assert table.CC.tolist() == [0.25, 0.25, 0.5]


@given(seed=st.integers(0, 100))
def test_the_closest_shares_are_the_constrained_least_squares(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(6, 4)), rng.normal(size=6)
    found = minimize(
        lambda p: np.square(design @ p - target).sum(),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda p: p.sum() - 1},
        tol=1e-12,
    )
    assert closest_shares(design, target) == pytest.approx(found.x, abs=1e-5)


def test_the_scores():
    truth = pd.Series({"a": 0.5, "b": 0.3, "c": 0.2})
    assert torchgb.naa(truth[::-1], truth) == torchgb.ccnaa(truth, dict(truth)) == 1
    assert torchgb.naa({"c": 1.0}, truth) == pytest.approx(0)
    assert torchgb.naa(torch.tensor([0.4, 0.3, 0.3]), truth) == pytest.approx(0.875)
    assert torchgb.ccnaa([0.4, 0.3, 0.3], truth) == pytest.approx((0.875 - 0.632) / 0.368)
    for estimate, message in [
        ([5, 3, 2], "sums to 10"),
        ([0.5, 0.5], "2 shares"),
        ({"z": 1}, "names"),
    ]:
        with pytest.raises(torchgb.InputError, match=message):
            torchgb.naa(estimate, truth)


@pytest.mark.parametrize("hard", [True, False])
def test_waic_is_the_pointwise_one(hard):
    unlabeled, labeled, beliefs = simulate(
        SKEWED, PAIR[: 2 - hard], unlabeled=90, labeled=40, uncertain=True
    )
    rows = np.concatenate([unlabeled, labeled], 1)
    rows = np.eye(3)[rows.argmax(-1)] if hard else rows
    fit = torchgb.quantify(rows[:, :90], rows[:, 90:], beliefs, draws=250, max_thin=1, seed=0)
    p, matrices = (
        fit.draws[name].flatten(0, 1).numpy() for name in ("prevalence", "misclassification")
    )
    truths = np.concatenate([np.repeat(p[:, None], 90, 1), np.tile(beliefs, (1000, 1, 1))], 1)
    fitted = truths[:, None] @ matrices
    pointwise = (rows * np.log(fitted)).sum((1, 3))
    fit_term = (logsumexp(pointwise, 0) - np.log(1000)) if hard else rows * np.log(fitted.mean(0))
    penalty = fit.eta * pointwise.var(0, ddof=1).sum()
    assert fit.waic == pytest.approx(-2 * (fit_term.sum() - penalty))


def test_waic_prefers_a_prior_around_the_true_matrix_to_one_around_a_wrong_one():
    data = simulate(SKEWED, THREE, labeled=45)
    true, vague, wrong = (
        torchgb.quantify(*data, matrix_prior=prior, whole_score=False, **QUICK).waic
        for prior in (200 * THREE, "flat", 200 * (0.94 * np.eye(3) + 0.02))
    )
    assert true < vague < wrong


@pytest.mark.parametrize("source", ["labelled rows", "matrix", "matrix_prior", "structure"])
def test_predictions_that_no_prevalence_explains_are_flagged(source):
    matrix = 0.55 * np.eye(3) + 0.15
    _, labeled, labels = simulate(SKEWED, matrix, labeled=600)
    given = {"matrix": {"matrix": matrix}, "matrix_prior": {"matrix_prior": 500 * matrix}}.get(
        source, {"labeled": labeled, "labels": labels}
    )
    given |= {"structure": "row-equicorrelated"} if source == "structure" else {}
    given |= {"whole_score": False} if source.startswith("matrix") else {}
    assert (
        "predicts 0" in complaints(torchgb.quantify([[0.9, 0.05, 0.05]] * 900, **given, **QUICK))[0]
    )
    inside = simulate(np.array([0.8, 0.2, 0.0]), matrix, unlabeled=50_000).unlabeled
    assert not complaints(torchgb.quantify(inside, **given, **QUICK))


def test_classifiers_that_contradict_each_other_are_flagged():
    counts = {
        k: 2000 * np.array(p) @ THREE for k, p in enumerate([[0.6, 0.2, 0.2], [0.3, 0.5, 0.2]])
    }
    assert complaints(torchgb.quantify(counts, counts=True, matrix=THREE, **QUICK))


def test_only_the_population_that_fails_is_named():
    counts = np.random.default_rng(0).multinomial(500, np.array([0.7, 0.3, 0]) @ THREE, 60)
    counts[17] = [440, 30, 30]
    fit = torchgb.quantify(counts, counts=True, by=range(60), matrix=THREE, draws=128, seed=0)
    assert [message.split(" (")[0] for message in complaints(fit)] == [
        "No prevalence explains the predictions in 17"
    ]


def test_a_fit_saved_without_these_still_opens_and_says_what_it_lacks(tmp_path):
    fit = torchgb.quantify(*simulate(SKEWED, THREE), **QUICK)
    fit._tensors = {
        n: t for n, t in fit._tensors.items() if not n.startswith(("waic", "classical"))
    }
    del fit._extras["terms"], fit.info["matrix"]
    fit.save(tmp_path / "fit")
    loaded = torchgb.load(tmp_path / "fit")
    assert "lower" in repr(loaded)
    assert loaded.model()["prevalence"].shape == (3,)
    with pytest.raises(torchgb.InputError, match="Run quantify again"):
        loaded.classical.head()
