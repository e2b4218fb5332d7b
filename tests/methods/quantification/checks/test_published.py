"""A matrix from elsewhere that is not what it would be taken for."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchgb
from tests.prevalences import QUICK
from torchgb import quantify

COUNTS, RATES = np.array([[90, 10], [20, 80]]), np.array([[0.9, 0.1], [0.2, 0.8]])


def test_rates_that_are_ratios_of_counts_are_refused_with_both_readings():
    counts, said = np.array([[142, 9], [8, 41]]), {0: 640, 1: 360}
    rates = counts / counts.sum(1, keepdims=True)
    for given in (rates, rates.astype("float32"), [[26 / 30, 4 / 30], [7 / 30, 23 / 30]]):
        with pytest.raises(torchgb.InputError, match=r"by (151, 49|15, 30),.*matrix_prior.*exact"):
            quantify(said, matrix=given)
    exact, estimated = (
        quantify(said, seed=0, **given).summary().sd[1]
        for given in ({"matrix": rates.round(4)}, {"matrix_prior": counts})
    )
    assert estimated > 1.5 * exact
    for designed in ([[5 / 6, 1 / 6], [1 / 3, 2 / 3]], 0.7 * np.eye(13) + 0.3 / 13):
        fit = quantify(dict.fromkeys(range(len(designed)), 500), matrix=designed, **QUICK)
        assert np.allclose(fit.misclassification, designed)


def test_probabilities_do_not_get_the_matrix_of_verdicts():
    rng = np.random.default_rng(0)
    truth = 1 * (rng.random(6000) < np.repeat([0.5, 0.15], [2000, 4000]))
    soft = 1 / (1 + np.exp(1 - 2 * truth - rng.normal(size=6000)))
    forms = np.c_[1 - soft, soft], 1 * (soft > 0.5)
    fits = [quantify(own[2000:], own[:2000], truth[:2000], **QUICK) for own in forms]
    for own, fit, other in zip(forms, fits, fits[::-1], strict=True):
        found = quantify(own[2000:], matrix=fit, **QUICK).summary().loc[1]
        assert abs(found["mean"] - 0.15) < 3 * found.sd < 0.08
        with pytest.raises(torchgb.InputError, match="both in one form"):
            quantify(own[2000:], matrix=other)
    means = fits[0].misclassification.to_numpy()
    for given in ({"matrix_prior": COUNTS + 0.5}, {"matrix": RATES}, {"matrix": means}):
        with pytest.raises(torchgb.InputError, match=r"of verdicts.*whole_score=False"):
            quantify(forms[0], **given)
        monitor = torchgb.PrevalenceMonitor(2, **given)
        monitor.update(torch.from_numpy(forms[0]))
        with pytest.raises(torchgb.InputError, match=r"of verdicts.*whole_score=False"):
            monitor.compute()
    found = quantify(forms[0][2000:], matrix=means, whole_score=False, **QUICK).summary().loc[1]
    assert abs(found["mean"] - 0.15) < 3 * found.sd < 0.08
    plain = quantify(forms[0], matrix=np.eye(2), **QUICK).summary()["mean"][1]
    assert plain == pytest.approx(soft.mean(), abs=0.002)


def test_probabilities_do_not_get_a_prior_of_verdicts_beside_labels():
    labels = np.arange(10) % 2
    data = np.linspace(0.01, 0.9, 200), 0.3 + 0.4 * labels, labels
    for prior in (COUNTS, torchgb.Shrinkage(RATES, 100)):
        with pytest.raises(torchgb.InputError, match=r"of verdicts.*whole_score=False"):
            quantify(*data, matrix_prior=prior)
    assert quantify(*data, matrix_prior=1 + np.eye(2), **QUICK).info["labeled_rows"] == 10
    many = data[0], *(np.tile(own, 50) for own in data[1:])
    assert quantify(*many, matrix_prior=COUNTS / 10, **QUICK).info["labeled_rows"] == 500


@pytest.mark.parametrize("decimals", [2, 3, 4])
def test_rounded_rates_are_taken_whatever_their_rows_sum_to(decimals):
    rates = np.random.default_rng(0).dirichlet([1, 1, 1], (6, 3)) * 0.3 + 0.7 * np.eye(3)
    assert np.abs(rates.round(decimals).sum(-1) - 1).max() > 0.9 * 10**-decimals
    for matrix in rates:
        fit = quantify({0: 500, 1: 300, 2: 200}, matrix=matrix.round(decimals), **QUICK)
        assert np.allclose(fit.misclassification, matrix, atol=2 * 10**-decimals)


def test_the_verdicts_need_not_be_named_as_the_classes():
    table = pd.DataFrame(RATES, ["well", "ill"], ["neg", "pos"]).iloc[::-1]
    for given in ({"matrix": table}, {"matrix_prior": 1e6 * table}):
        found = quantify({"pos": 270, "neg": 730}, seed=0, **given).summary()["mean"]["ill"]
        assert found == pytest.approx((0.27 - 0.1) / 0.7, abs=0.005)


@pytest.mark.parametrize(
    ("true", "predicted"),
    [
        ("truth", "predicted"),
        ("y_test", "y_pred"),
        ("Disease", None),
        (None, "rapid test"),
        ("lab", "said"),
    ],
)
def test_a_table_whose_axes_say_that_it_is_transposed_is_refused(true, predicted):
    table = pd.DataFrame(COUNTS).rename_axis(index=true, columns=predicted)
    said = pd.Series(1 * (np.arange(1000) < 270), name="said")
    found = quantify(said, matrix_prior=1000 * table, seed=0).summary()["mean"][1]
    assert found == pytest.approx((0.27 - 0.1) / 0.7, abs=0.005)
    with pytest.raises(torchgb.InputError, match="If its rows are the predictions, transpose"):
        quantify(said, matrix_prior=table.T)


def test_a_matrix_without_names_is_refused_for_classes_that_come_out_of_order():
    with pytest.raises(torchgb.InputError, match=r"as they came, 1, 0, or sorted.*, 0, 1"):
        quantify({1: 270, 0: 730}, matrix=RATES)
    with pytest.raises(torchgb.InputError, match=r"came, 'well', 'ill', or sorted.*'ill', 'well'"):
        quantify(pd.Series({"well": 730, "ill": 270}), counts=True, matrix_prior=COUNTS)
    either = quantify({"well": 730, "ill": 270}, matrix=np.eye(2), seed=0).summary()
    assert either["mean"]["ill"] == pytest.approx(0.27, abs=0.002)
    for options in ({"matrix": RATES, "classes": [0, 1]}, {"matrix": pd.DataFrame(RATES)}):
        found = quantify({1: 270, 0: 730}, seed=0, **options).summary()["mean"][1]
        assert found == pytest.approx((0.27 - 0.1) / 0.7, abs=0.005)


TRUTH, SAID = (np.repeat(list(own), COUNTS.ravel()) for own in ("aabb", "abab"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"matrix_prior": pd.crosstab(TRUTH, SAID, margins=True)}, "'All', holds the others' tot"),
        ({"matrix": COUNTS / COUNTS.sum(0)}, "transpose it.*predictive values"),
        ({"matrix": [[93, 20], [7, 80]]}, "columns sum to 100.*transpose it"),
        ({"matrix": {"sensitivity": 0.8, "specificity": 0.9}}, "negative class first"),
        ({"matrix_prior": pd.DataFrame(COUNTS)}, "are numbered, but the classes are 'a', 'b'"),
        ({"matrix": COUNTS}, "percentages, divide by 100.*100 cases"),
        ({"matrix": COUNTS / 200}, "The whole table does"),
        (
            {"matrix_prior": pd.DataFrame([[9, 1], [1, 9], [5, 5]], [*"abc"], [*"ab"])},
            "no column for 'c'.*column of zeros",
        ),
    ],
)
def test_other_tables_of_a_validation_are_refused_as_what_they_are(options, message):
    with pytest.raises(torchgb.InputError, match=message):
        quantify({"a": 600, "b": 400}, **options)
