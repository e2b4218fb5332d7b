"""Counts, class maps, bins and weights: each must equal the plain rows that it stands for."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import torchgb
from scripts.simulations.quantification import simulate
from tests.prevalences import NAMES, PAIR, QUICK, SKEWED, THREE
from torchgb.methods.quantification.data.moments import Moments, Sums

TABLE = pd.DataFrame(THREE, NAMES, NAMES)
ROWS = ["a"] * 90 + ["b"] * 70 + ["c"] * 40
DATA = simulate(SKEWED, THREE, unlabeled=400, labeled=150)


def assert_same(fit, other):
    assert (fit.classes, fit.eta) == (other.classes, other.eta)
    assert torch.equal(fit.draws["prevalence"], other.draws["prevalence"])


@pytest.mark.parametrize(
    ("data", "counts"),
    [
        ({"c": 40, "a": 90, "b": 70}, False),
        (pd.Series(ROWS).value_counts(), True),
        ([90, 70, 40], True),
        (torch.tensor([[50, 70, 0], [40, 0, 40]]), True),
        (pd.DataFrame({"id": [1, 2], "b": [30, 40], "a": [2, 88], "c": [3, 37]}), True),
        (pd.DataFrame({"n": [90, 40, 60, 10], "cause": list("acbb")}), "n"),
    ],
)
def test_counts_equal_their_rows(data, counts):
    fit = torchgb.quantify(data, counts=counts, matrix=TABLE, **QUICK)
    assert_same(fit, torchgb.quantify(ROWS, matrix=TABLE, **QUICK))
    assert fit.info["unlabeled_rows"] == 200


def test_a_class_that_was_never_counted_stays_in():
    assert torchgb.quantify({"b": 5, "a": 9}, matrix=TABLE, **QUICK).raw["c"] == 0


def test_counts_that_agree_are_not_counted_twice():
    counts = {"a": 900, "b": 700, "c": 400}
    twice = torchgb.quantify({"x": counts, "y": counts}, matrix=TABLE, **QUICK)
    assert twice.eta == pytest.approx(0.5)


def test_a_class_map_adds_up_columns_and_renames_names():
    def fine(a):
        return pd.DataFrame({"a1": a[:, 0] / 4, "b": a[:, 1], "a2": a[:, 0] * 0.75, "c1": a[:, 2]})

    labels = np.array(["a2", "b", "c1"])[DATA.labels]
    folding = {"a1": "a", "a2": "a", "b": "b", "c1": "c", "unused": "d"}
    plain = torchgb.quantify(*DATA[:2], np.array(NAMES)[DATA.labels], classes=NAMES, **QUICK)
    for class_map in (folding, pd.DataFrame(folding.items())):
        folded = torchgb.quantify(*map(fine, DATA[:2]), labels, class_map=class_map, **QUICK)
        assert_same(folded, plain)


def test_a_name_mapped_to_nothing_is_left_out_of_its_classifier_and_reported():
    fit = torchgb.quantify([*ROWS, "?", "?"], class_map={"?": None}, matrix=TABLE, **QUICK)
    assert_same(fit, torchgb.quantify(ROWS, matrix=TABLE, **QUICK))
    assert "leaves out 2 of 202 predictions ('?')" in fit.warnings[0]
    pair = {"x": ROWS, "y": ["?"] * 90 + ROWS[90:]}
    fit = torchgb.quantify(pair, class_map={"?": None}, eta=1, classes=NAMES, seed=0)
    assert fit.raw.tolist() == pytest.approx([0.225, (0.35 + 7 / 11) / 2, (0.2 + 4 / 11) / 2])
    assert fit.summary()["mean"].tolist() == pytest.approx(np.array([90, 140, 80]) / 310, abs=0.001)


def test_bins_equal_the_shares_of_samples_in_them():
    rng, edges = np.random.default_rng(0), [-np.inf, 0, 1.5, 9]
    truth = rng.normal(0.7, 1.2, 500)
    samples = truth[:, None] + rng.normal(0.3, 0.5, (500, 4))
    samples[0] = [0, 1.5, 9, -1]
    shares = np.stack([np.histogram(row, edges)[0] / 4 for row in samples])
    names = ["[-inf, 0)", "[0, 1.5)", "[1.5, 9]"]
    labels = np.array(names)[np.digitize(truth[300:], edges[1:-1])]
    plain = torchgb.quantify(shares[:300], shares[300:], labels, classes=names, **QUICK)
    assert_same(
        torchgb.quantify(samples[:300], samples[300:], truth[300:], bins=edges, **QUICK), plain
    )
    table = pd.DataFrame(samples).assign(id=range(500), truth=truth)
    assert_same(torchgb.quantify(table[:300], table[300:], "truth", bins=edges, **QUICK), plain)
    assert_same(torchgb.quantify(samples[:300], samples[300:], labels, bins=edges, **QUICK), plain)
    thirds = torchgb.quantify(truth[300:], truth[300:], truth[300:], bins=4, **QUICK)
    assert thirds.raw.tolist() == pytest.approx([0.25] * 4)


def test_weights_of_one_and_zero_keep_and_drop_rows_whatever_their_unit():
    keep = np.arange(400) % 3 > 0
    plain = torchgb.quantify(DATA.unlabeled[keep], *DATA[1:], **QUICK)
    weighted = torchgb.quantify(
        *DATA, weights=1024.0 * keep, labeled_weights=2.0**DATA.labels, **QUICK
    )
    assert weighted.eta == pytest.approx(plain.eta)
    gap = weighted.summary()["mean"] - plain.summary()["mean"]
    assert (gap.abs() < 0.2 * plain.summary().sd).all()


def test_weighted_intervals_have_the_surveys_standard_error():
    rng = np.random.default_rng(0)
    a = simulate(np.array([0.4, 0.3, 0.3]), THREE, unlabeled=20_000).unlabeled
    weights = rng.lognormal(0, 0.7, len(a)) * (1 + a[:, 0])
    table = torchgb.quantify(a, matrix=THREE, whole_score=False, weights=weights, seed=0).summary()
    each, shares = a @ np.linalg.inv(THREE), weights / weights.sum()
    errors = np.sqrt(shares**2 @ (each - shares @ each) ** 2)
    assert (np.abs(table["mean"] - shares @ each) < 0.1 * errors).all()
    # The weights favour one class, and one eta serves all three.
    coverage = 2 * norm.cdf(1.96 * table.sd / errors) - 1
    assert (coverage.mean(), coverage.min()) == pytest.approx((0.95, 0.92), abs=0.01)


def test_side_columns_follow_their_rows_across_an_ensemble():
    rng, a = np.random.default_rng(0), simulate(SKEWED, PAIR, unlabeled=200).unlabeled
    sides = {"by": rng.choice(["x", "y"], 200), "weights": rng.random(200)}
    first, second = (pd.DataFrame(each, columns=NAMES).assign(id=range(200)) for each in a)
    second = second.assign(site=sides["by"], w=sides["weights"]).sample(frac=1, random_state=0)
    options = {"matrix": THREE, "whole_score": False, **QUICK}
    fit = torchgb.quantify([first, second], by="site", weights="w", **options)
    assert_same(fit, torchgb.quantify(a, classes=NAMES, **sides, **options))
    with pytest.raises(torchgb.InputError, match="another value for by"):
        torchgb.quantify([first.assign(site="x"), second], by="site", weights="w")


@given(members=st.integers(1, 3), rows=st.integers(1, 30), seed=st.integers(0, 100))
def test_moments_give_the_weighted_spread_of_each_group(members, rows, seed):
    rng = np.random.default_rng(seed)
    a, centre = rng.dirichlet(np.ones(3), (members, rows)), rng.dirichlet(np.ones(3), (2, members))
    weights, group = rng.random(rows), rng.integers(2, size=rows)
    sums = Sums.zeros(2, members, 3, torch.device("cpu"))
    sums.add(*map(torch.from_numpy, (a, weights, group)))
    residuals = weights[:, None, None] * (a.swapaxes(0, 1) - centre[group])
    expected = np.einsum("rg,rkj,rlm->gkjlm", np.eye(2)[group], residuals, residuals)
    np.testing.assert_allclose(Moments.of(sums).spread(centre), expected, atol=1e-8)


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        ({"a": -1, "b": 2}, {}, "-1 is not a count"),
        ({"a": 0.4, "b": 0.6}, {}, "shares, not counts"),
        ({"a": 0, "b": 0}, {}, "No unlabelled prediction counts"),
        (pd.Series(ROWS).value_counts(), {"matrix": TABLE}, "counts=True"),
        (pd.DataFrame({"cause": NAMES, "n": 3}), {"counts": "m"}, "names the column 'm'"),
        (ROWS, {"class_map": {"z": "a"}}, "but the data have"),
        (ROWS, {"class_map": {"a": ["b", "c"]}}, "one class"),
        (ROWS, {"class_map": pd.DataFrame([["a", "b"], ["a", "c"]])}, "both 'b' and 'c'"),
        ([*ROWS, "z"], {"class_map": {"a": "a"}, "matrix": TABLE}, "has 'z'"),
        (ROWS, {"class_map": {"a": None}, "labeled": NAMES, "labels": NAMES}, "true class"),
        ([1.0, 7.0], {"bins": [0, 2, 5]}, "row 1: 7 lies outside"),
        ([1.0, np.nan], {"bins": [0, 2, 5]}, "not a finite"),
        ([1.0, 2.0], {"bins": [0, 5, 2]}, "increasing"),
        ([1.0] * 9, {"bins": 3}, "too few distinct"),
        (ROWS, {"weights": [1.0]}, "1 values"),
        (NAMES, {"weights": [1, -1, 1]}, "row 1: a weight must"),
        (NAMES, {"by": ["x", None, "y"]}, "row 1: the value for by is missing"),
        (pd.DataFrame({"cause": NAMES}), {"by": "site"}, "columns of unlabeled are 'cause'"),
        (NAMES, {"labeled_weights": [1]}, "need labelled rows"),
    ],
)
def test_bad_input_names_its_cause(data, settings, message):
    with pytest.raises(torchgb.InputError, match=message):
        torchgb.quantify(data, **settings)
