"""Predictions that are not the classes."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax

import torchgb
from tests.montecarlo import assert_moments
from tests.prevalences import QUICK, SKEWED, shifted
from torchgb.io.results import summary_table

rep = np.repeat
TRUTH = rep(["pass", "fail"], [70, 30])
TABLE = np.array([[52, 14, 4], [3, 6, 21]])
RATES = np.array([[0.05, 0.1, 0.2, 0.35, 0.3], [0.4, 0.3, 0.15, 0.1, 0.05]])


def unsure(word="unsure"):
    names = ["pass", word, "fail"]
    return dict(zip(names, [2750, 1000, 1250], strict=True)), rep(names * 2, TABLE.ravel()), TRUTH


def rated(counts):
    return rep(np.tile(np.arange(1, 6), len(counts)), np.round(counts).astype(int).ravel())


@pytest.mark.parametrize(("word", "said"), [("unsure", "notes"), ("borderline", "warnings")])
def test_a_verdict_is_no_class_and_the_reading_is_stated(word, said, tmp_path):
    torchgb.quantify(*unsure(word), **QUICK).save(tmp_path / "fit")
    fit = torchgb.load(tmp_path / "fit")
    assert fit.classes == ["pass", "fail"] and fit.misclassification.shape == (2, 3)
    assert fit.summary().loc["pass", "mean"] == pytest.approx(0.7, abs=0.02)
    assert f"{word!r} as predicted only" in getattr(fit, said)[0]
    assert fit.raw[word] == pytest.approx(0.2)
    assert summary_table(fit).raw.tolist() == pytest.approx([0.55, 0.25])
    assert fit.classical.ACC["pass"] == pytest.approx(0.7)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.slow("torch")
def test_the_posterior_of_a_wide_matrix_agrees_with_importance_sampling(backend):
    counts = {"pass": 55, "unsure": 20, "fail": 25}
    fit = torchgb.quantify(counts, *unsure()[1:], prior="flat", backend=backend, seed=0)
    rng = np.random.default_rng(0)
    p, (first, second) = rng.random(400_000), (rng.dirichlet(row + 1, 400_000) for row in TABLE)
    weights = softmax(np.log(p[:, None] * first + (1 - p[:, None]) * second) @ [55, 20, 25])
    mean = weights @ p
    assert_moments(fit.draws["prevalence"][..., 0], mean, np.sqrt(weights @ p**2 - mean**2))


def test_a_possible_class_without_labels_is_kept():
    (new, old, labels), _ = shifted(SKEWED[::-1], gap=1.5)
    known = labels < 2
    for form in (lambda a: a, lambda a: a.argmax(1)):
        fit = torchgb.quantify(form(new), form(old[known]), labels[known], **QUICK)
        assert fit.classes == [0, 1, 2] and "No labelled row has the class 2" in fit.warnings[0]
    named = torchgb.quantify(*unsure(), classes=["pass", "fail", "unsure"], **QUICK)
    assert named.misclassification.shape == (3, 3)


@pytest.mark.parametrize("names", [["pass", "fail"], [1, 0]])
@pytest.mark.parametrize("given", [False, True])
def test_ratings_are_set_against_pass_and_fail(names, given):
    new, old = rated(4000 * np.array([[0.3, 0.7]]) @ RATES), rated(200 * RATES)
    options = QUICK | {"classes": names if given else None}
    fit = torchgb.quantify(new, old, rep(names, 200), **options)
    assert fit.summary().loc[names[0], "mean"] == pytest.approx(0.3, abs=0.015)
    assert fit.misclassification.loc[names, [1, 2, 3, 4, 5]].to_numpy() == pytest.approx(
        RATES, abs=0.015
    )
    assert fit.misclassification.shape == (2, 5) and not fit.warnings
    assert len(fit.plot("misclassification").axes[0].get_xticks()) == 5
    chunked = torchgb.quantify(iter(np.array_split(new, 5)), old, rep(names, 200), **options)
    assert torch.equal(chunked.draws["prevalence"], fit.draws["prevalence"])
    for matrix in (fit, fit.misclassification):
        again = torchgb.quantify(new, matrix=matrix, by=np.arange(4000) % 2, **QUICK)
        assert again.summary("overall").loc[names[0], "mean"] == pytest.approx(0.3, abs=0.015)


def test_probabilities_of_ratings_are_recalibrated():
    rng, ratings = np.random.default_rng(0), [rated(4000 * np.array([[0.3, 0.7]]) @ RATES)]
    new, old = (
        pd.DataFrame(np.eye(5)[r - 1] + rng.dirichlet(np.ones(5), len(r)), columns=range(1, 6)) / 2
        for r in [*ratings, rated(500 * RATES)]
    )
    fit = torchgb.quantify(new, old, rep(["pass", "fail"], 500), **QUICK)
    found = fit.summary().loc["pass"]
    assert fit.info["whole_score"] and abs(found["mean"] - 0.3) < 2 * found.sd < 0.08


def test_a_verdict_that_no_label_explains_is_named_and_a_square_model_is_refused():
    counts, old, truth = unsure()
    fit = torchgb.quantify(counts | {"pas": 30}, old, truth, classes=["pass", "fail"], **QUICK)
    assert "No labelled row has the prediction 'pas'" in fit.warnings[0]
    with pytest.raises(torchgb.InputError, match="are not the classes"):
        torchgb.quantify(*unsure(), classes=["pass", "fail"], structure="equicorrelated")


def test_a_score_out_of_a_hundred_is_refused_at_once():
    scores = np.arange(600) % 101
    labels = np.where(scores[:150] > 40, "pass", "fail")
    for classes in (None, ["fail", "pass"]):
        with pytest.raises(torchgb.InputError, match="divide them"):
            torchgb.quantify(scores, scores[:150], labels, classes=classes)


@pytest.mark.parametrize("words", [["0.0", "1.0", "1.0"], [0, 1, "unsure"]])
def test_truth_values_find_their_raw_share_among_numbers(words):
    said = np.array(words, object)[np.repeat([0, 1, 2], [60, 30, 10])]
    truth = np.repeat([False, True, False, True], [55, 25, 5, 15])
    table = summary_table(torchgb.quantify(said, said, truth, draws=100, seed=0))
    assert table.raw.tolist() == pytest.approx([0.6, 0.3 if "unsure" in words else 0.4])
