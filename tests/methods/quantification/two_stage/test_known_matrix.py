"""Matrices from elsewhere."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import torchgb
from scripts.simulations.quantification import simulate
from tests.montecarlo import assert_moments, assert_same_distribution
from tests.prevalences import (
    NAMES,
    PAIR,
    QUICK,
    SKEWED,
    THREE,
    auto_prior,
    doubles,
    nuts,
    quadrature,
)
from torchgb import quantify

TABLE = pd.DataFrame(THREE, NAMES, NAMES)
COUNTS = {"a": 450, "b": 380, "c": 170}
SOFT = simulate(np.array([0.5, 0.3, 0.2]), THREE, unlabeled=20_000).unlabeled
HARD = np.eye(3)[SOFT.argmax(1)]


@pytest.mark.parametrize("predictions", [HARD, SOFT], ids=["counted", "averaged"])
@pytest.mark.parametrize("matrix", [np.eye(3), THREE], ids=["plain", "adjusted"])
@pytest.mark.parametrize("form", ["fixed", "a prior in the limit"])
def test_the_limits_of_section_2_5(predictions, matrix, form):
    given = {"matrix": matrix} if form == "fixed" else {"matrix_prior": 1e9 * matrix + 1e-3}
    fit = torchgb.quantify(predictions, prior=0.001, eta=1, whole_score=False, **given, **QUICK)
    expected = np.linalg.solve(matrix.T, predictions.mean(0))
    inverse = np.linalg.inv(matrix)
    q = predictions.mean(0)
    variance = np.diag(inverse.T @ (np.diag(q) - np.outer(q, q)) @ inverse) / len(predictions)
    assert_moments(fit.draws["prevalence"], expected, np.sqrt(variance))
    name = "A" * (matrix is THREE) + ("CC" if predictions is HARD else "PA")
    assert fit.classical[name].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rows", "prior", "matrices"),
    [
        (3, "auto", THREE[None]),
        (60, "auto", THREE[None]),
        (2000, "auto", PAIR),
        (300, [4.0, 1.0, 0.5], THREE[None, [0, 1, 1]]),
    ],
)
def test_a_fixed_matrix_agrees_with_quadrature(rows, prior, matrices):
    a = simulate(SKEWED, matrices, unlabeled=rows).unlabeled
    fit = torchgb.quantify(
        a, matrix=dict(enumerate(matrices)), whole_score=False, prior=prior, eta=0.8, seed=0
    )
    components = auto_prior(a) if prior == "auto" else [prior]
    assert fit.converged
    assert_moments(fit.draws["prevalence"], *quadrature(0.8 * a.sum(1), [matrices], components))


def test_a_tiny_concentration_agrees_with_the_closed_form():
    counts, alpha = np.array([40.0, 2, 0]), 0.05
    draws = torchgb.quantify(
        counts, counts=True, matrix=np.eye(3), prior=alpha, eta=1, seed=0
    ).draws
    exact = dist.Dirichlet(torch.tensor(counts + alpha))
    assert_moments(draws["prevalence"], exact.mean, exact.stddev)


def test_each_draw_of_the_matrix_counts_the_same():
    rng = np.random.default_rng(0)
    draws = np.stack([rng.dirichlet(25 * row, 40) for row in THREE], 1)
    a = simulate(SKEWED, THREE, unlabeled=500).unlabeled
    fit = torchgb.quantify(a, matrix=draws, whole_score=False, eta=1, seed=0)
    assert_moments(
        fit.draws["prevalence"], *quadrature(a.sum(0)[None], draws[:, None], auto_prior(a))
    )
    with pytest.raises(torchgb.InputError, match="no single Pyro model"):
        fit.model()

    index = pd.MultiIndex.from_product([range(40), NAMES])
    table = pd.DataFrame(draws.reshape(-1, 3), index, NAMES).loc[
        (slice(None), ["c", "a", "b"]), ::-1
    ]
    for named in (table, table.rename(columns=str.upper), [table.loc[at] for at in range(40)]):
        again = torchgb.quantify(a, matrix=named, whole_score=False, classes=NAMES, eta=1, seed=0)
        assert torch.equal(again.draws["prevalence"], fit.draws["prevalence"])


def test_as_many_matrices_as_classifiers_are_one_each():
    fit = torchgb.quantify({"x": COUNTS, "y": COUNTS}, matrix=PAIR, **QUICK)
    assert fit.misclassification.loc["y"].to_numpy() == pytest.approx(PAIR[1])


def test_published_concentrations_may_be_zero_where_zeros_says_so():
    alpha = 50 * TABLE * (THREE != 0.2)
    fit = torchgb.quantify(COUNTS, matrix_prior=alpha, zeros=alpha == 0, **QUICK)
    assert fit.misclassification.loc["a", "b"] == 0


@pytest.mark.parametrize("form", ["fixed", "Dirichlet rows", "draws"])
@pytest.mark.slow("rows|draws")
def test_agrees_with_nuts(form):
    counts, alpha = doubles([130, 55, 15], 30 * THREE)
    torch.manual_seed(0)
    given = {"fixed": alpha / 30, "draws": dist.Dirichlet(alpha).sample((8,))}.get(form)

    def model():
        matrix = given
        if given is None:
            matrix = pyro.sample("matrix", dist.Dirichlet(alpha).to_event(1))
        flat = dist.Dirichlet(torch.ones_like(matrix[..., 0, :]))
        p = pyro.sample("p", flat.to_event(matrix.ndim - 2))
        pyro.factor("loss", (counts * (p.unsqueeze(-2) @ matrix).log()).sum())

    matrix = dist.Dirichlet(alpha) if given is None else given
    fit = torchgb.quantify(counts, counts=True, matrix=matrix, prior="flat", seed=0)
    reference = nuts(model)["p"]
    if form == "draws":  # Each state of a chain stands for one of the matrices, at random.
        reference = reference.take_along_dim(torch.randint(8, (32, 60, 1, 1)), 2)[:, :, 0]
    assert fit.eta == pytest.approx(1)
    assert_same_distribution(fit.draws["prevalence"], reference)
    if form == "fixed":
        value = doubles([0.6, 0.3, 0.1])[0]
        traces = [
            pyro.poutine.trace(pyro.condition(m, {"p": v, "prevalence": v})).get_trace()
            for m in (model, fit.model)
            for v in (value, value.flip(0))
        ]
        heights = [float(trace.log_prob_sum()) for trace in traces]
        assert heights[0] - heights[1] == pytest.approx(heights[2] - heights[3])


def test_an_earlier_fit_lends_its_matrices_by_name():
    unlabeled, labeled, labels = simulate(np.array([0.4, 0.3, 0.3]), PAIR, labeled=900)
    labels = np.array(NAMES)[labels]
    first = torchgb.quantify(unlabeled, labeled, labels, classes=NAMES, whole_score=False, **QUICK)
    turned = [pd.DataFrame(a, columns=NAMES).iloc[:, ::-1] for a in unlabeled]
    second = torchgb.quantify(turned, matrix=first, **QUICK)
    assert second.misclassification.loc[(1, "c"), "a"] == pytest.approx(
        first.misclassification.loc[(1, "c"), "a"]
    )
    gap = (second.summary()["mean"] - first.summary()["mean"]).abs()
    assert (gap < 0.3 * first.summary().sd).all()


def test_soft_predictions_get_intervals_as_wide_as_their_standard_errors():
    table = torchgb.quantify(SOFT, matrix=THREE, whole_score=False, seed=0).summary()
    errors = (SOFT @ np.linalg.inv(THREE)).std(0) / len(SOFT) ** 0.5
    assert (table.sd / errors).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("source", ["matrix", "matrix_prior", "labelled rows", "structure"])
def test_an_uncalibrated_class_keeps_its_raw_share(source):
    unlabeled, labeled, labels = simulate(SKEWED, THREE, unlabeled=5000, labeled=3000)
    given = {"matrix": {"matrix": THREE}, "matrix_prior": {"matrix_prior": 1000 * THREE}}.get(
        source, {"labeled": labeled, "labels": labels}
    )
    given |= {"structure": "row-equicorrelated"} if source == "structure" else {}
    fit = torchgb.quantify(unlabeled, uncalibrated=[2], whole_score=False, **given, **QUICK)
    raw, inner = unlabeled.mean(0), THREE[:2, :2] / THREE[:2, :2].sum(1, keepdims=True)
    table = fit.summary()
    assert table["mean"][2] == pytest.approx(raw[2], abs=0.001)
    assert (np.abs(table["mean"][:2] - np.linalg.solve(inner.T, raw[:2])) < 3 * table.sd[:2]).all()
    assert fit.misclassification.loc[2].tolist() == fit.misclassification[2].tolist() == [0, 0, 1]
    assert fit.warnings == []


def test_a_published_matrix_gives_no_warning_and_survives_storage(tmp_path):
    with torch.device("meta"):
        fit = torchgb.quantify(COUNTS, matrix=TABLE.iloc[::-1], **QUICK)
    assert fit.warnings == torchgb.quantify(COUNTS, matrix_prior=200 * TABLE, seed=0).warnings == []
    fit.save(tmp_path / "fit")
    loaded = torchgb.load(tmp_path / "fit")
    assert loaded.summary().equals(fit.summary())
    assert loaded.misclassification.to_numpy() == pytest.approx(THREE)
    assert (loaded.waic, loaded.classical.equals(fit.classical)) == (fit.waic, True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"matrix": TABLE.T}, "transpose"),
        ({"matrix": 100 * TABLE}, "give it as matrix_prior"),
        ({"matrix": TABLE - 0.12 * np.eye(3)[[2, 0, 1]]}, "Row 'a' .* negative"),
        ({"matrix": TABLE.rename(columns={"c": "d"})}, "extra column 'c'"),
        ({"matrix": THREE[:2]}, r"shape \(2, 3\)"),
        ({"matrix": [[1, 0], [1]]}, "must be a"),
        ({"matrix": TABLE.reset_index()}, "set_index"),
        ({"matrix": np.eye(3)[[0, 1, 1]]}, "predict 'c'"),
        ({"matrix": THREE, "matrix_prior": 1}, "only one"),
        ({"matrix": THREE, "zeros": [("a", "b")]}, "as it is"),
        ({"matrix": THREE, "method": "svi"}, "only the exact"),
        ({"matrix": THREE, "labeled": NAMES, "labels": NAMES}, "would be ignored"),
        ({"matrix": THREE, "uncalibrated": "z"}, "names 'z'"),
        ({"matrix": THREE, "uncalibrated": ["a", "b"]}, "fewer than two"),
    ],
)
def test_a_bad_matrix_names_its_cause(settings, message):
    with pytest.raises(torchgb.InputError, match=message):
        torchgb.quantify(COUNTS, **settings)


def test_a_sparse_prior_keeps_its_mass_near_zero():
    logit = np.linspace(-900, 20, 400_001)
    logs = -np.logaddexp(0, [logit, -logit])
    flagged = 0.03 + 0.77 * np.exp(logs[1])
    height = 0.02 * logs.sum(0) + 950 * np.log1p(-flagged) + 50 * np.log(flagged)
    mass = np.exp(height - height.max())
    exact = mass[logs[1] < np.log(0.001)].sum() / mass.sum()
    rows, matrix = np.eye(2)[np.repeat([0, 1], [950, 50])], np.array([[0.97, 0.03], [0.2, 0.8]])
    fit = quantify(rows, matrix=matrix, eta=1, prior=[0.02, 0.02], draws=2000, seed=0)
    found = (fit.draws["prevalence"][..., 1] < 0.001).double().mean()
    assert abs(found - exact) < 4 * (exact / 8000) ** 0.5 and fit.converged
