import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchgb
from scripts.simulations.binned import simulate
from tests.montecarlo import assert_moments
from torchgb import BinnedClassifier, FitWarning, InputError


@pytest.fixture(scope="module")
def data():
    return simulate(np.random.default_rng(0), 150, 40)


@pytest.fixture(scope="module")
def fitted(data):
    return BinnedClassifier(data.label_map).fit(*data.train, validation=data.validation)


def blobs(bins, count=100):
    """Rows of the types a to d, in each data set whose bins, such as "ab c", hold their type."""
    rng = np.random.default_rng(0)
    table = [
        (f"d{k}", label, t) for k, own in enumerate(bins) for label in own.split() for t in label
    ]
    table = pd.DataFrame(table, columns=["dataset", "label", "fine_type"])
    rows = table.loc[table.index.repeat(count)]
    x = 3 * (rows["fine_type"].to_numpy()[:, None] == list("abcd")) + rng.normal(
        size=(len(rows), 4)
    )
    return table, (x, rows["label"].to_numpy(), rows["dataset"].to_numpy()), rows["fine_type"]


@pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
@parametrize_with_checks([BinnedClassifier(n_lam=8)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_coarse_labels_help(data, fitted):
    subset, relabel = (
        BinnedClassifier(data.label_map, method=method)
        .fit(*data.train, validation=data.validation)
        .evaluate(data.x, data.types, truth=data.probabilities)
        for method in ("subset", "relabel")
    )
    ours = fitted.evaluate(data.x, data.types, truth=data.probabilities.iloc[:, ::-1])
    # Which of the two that use coarse labels wins takes many data sets to tell: see the study.
    assert (ours < subset).all() and (relabel < subset).all()
    found, truth = fitted.predict_proba(data.x), data.probabilities.to_numpy()
    assert ours["kl"] == pytest.approx(stats.entropy(found, truth, axis=1).mean())
    assert ours["error"] == pytest.approx((fitted.predict(data.x) != data.types).mean())


def test_the_three_predictions_and_the_fall_back(data, fitted):
    x, y, dataset = (part[:150] for part in data.validation)
    fine = pd.DataFrame(fitted.predict_proba(x), columns=fitted.classes_)
    torch.testing.assert_close(
        fitted.module_(torch.tensor(x)).softmax(1), torch.tensor(fine.values)
    )
    coarse = fine.T.groupby(lambda name: name if name[0] == "F" else name[0]).sum().T
    assert list(fitted.predict_coarse(x, dataset)) == list(coarse.idxmax(axis=1))
    inside = [fine.iloc[row].filter(like=label).idxmax() for row, label in enumerate(y)]
    assert list(fitted.predict_conditional(x, y, dataset)) == inside
    expected = coarse.idxmax(axis=1).where(coarse.max(axis=1) >= 0.7, "unassigned")
    expected = fine.idxmax(axis=1).where(fine.max(axis=1) >= 0.7, expected)
    assert list(fitted.annotate(x, threshold=0.7).labels) == list(expected)
    assert set(expected.str.len()) == {1, 2, len("unassigned")}


def test_overlapping_bins_and_partial_data_sets_recover_types_that_no_label_names():
    table, train, types = blobs(["ab cd", "ac bd", "a bc", "bd"])
    fitted = BinnedClassifier(table).fit(*train)
    assert (fitted.predict(train[0]) == types).mean() > 0.9 and not fitted.result_.warnings
    assert list(fitted.selected_genes(1).index) == list(zip("abcd", "0123", strict=True))


def test_types_that_no_label_separates_or_reaches_are_named():
    table, train, _ = blobs(["ab c", "ab c d"])
    with pytest.warns(FitWarning) as caught:
        fitted = BinnedClassifier(table).fit(*(part[train[1] != "d"] for part in train))
    assert "'d', so they get probability 0" in str(caught[0].message)
    assert "separates the types 'a' and 'b'" in str(caught[1].message)
    found = fitted.predict_proba(train[0])
    np.testing.assert_allclose(found[:, 0], found[:, 1], rtol=1e-4)
    assert not found[:, 3].any()


def test_a_type_that_is_only_labelled_with_another_is_named():
    table, train, _ = blobs(["ab c", "a c"])
    with pytest.warns(FitWarning, match="No label has 'b' without 'a', so"):
        BinnedClassifier(table).fit(*train)


def test_labels_outside_the_map_are_listed_or_left_out():
    table, (x, y, dataset), _ = blobs(["a b", "a b c"])
    y = np.where(np.arange(len(y)) < 7, "doublet", y)
    with pytest.raises(InputError, match=r"'doublet' in d0 \(7\).*unmapped='drop'"):
        BinnedClassifier(table).fit(x, y, dataset)
    result = BinnedClassifier(table, unmapped="drop").fit(x, y, dataset).result_
    assert result.info["rows"] == len(y) - 7 and "doublet" in result.notes[0]


@pytest.mark.parametrize(
    ("settings", "change", "words"),
    [
        ({"lam": -1}, {}, "lam"),
        ({"batch": "shared"}, {}, "needs covariates"),
        ({"batch": None}, {"covariates": np.ones((500, 1))}, "batch="),
        ({"label_map": pd.DataFrame({"a": [1]})}, {}, "fine_type"),
        ({}, {"dataset": "d9"}, "not 'd9'"),
        ({}, {"y": ["a"] * 3}, "3 rows"),
        ({}, {"validation": np.ones(3)}, "tuple"),
        ({}, {"X": np.full((500, 4), np.nan)}, "NaN"),
    ],
)
def test_bad_input(settings, change, words):
    table, (x, y, dataset), _ = blobs(["a b", "a b c"])
    with pytest.raises(InputError, match=words):
        classifier = BinnedClassifier(**{"label_map": table} | settings)
        classifier.fit(**{"X": x, "y": y, "dataset": dataset} | change)


def test_a_saved_classifier_predicts_and_refits_the_same(data, fitted, tmp_path):
    fitted.save(tmp_path / "model")
    loaded = torchgb.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict_proba(data.x), fitted.predict_proba(data.x))
    pd.testing.assert_frame_equal(loaded.path_, fitted.path_)
    assert loaded.fit(*data.train, validation=data.validation).objective_ == fitted.objective_


@pytest.mark.slow
def test_the_posterior_matches_quadrature():
    rng = np.random.default_rng(0)
    x = rng.exponential(3, (40, 1))
    y = x[:, 0] - 2 + rng.logistic(size=40) > 0
    fitted = BinnedClassifier(lam=0.01).fit(x, y)
    fit = fitted.posterior(x, y, eta=1.0, seed=0)

    # The log odds are a + b z. Each is sqrt(2) times a coordinate with an independent prior.
    z, size = (x[:, 0] - x.mean()) / x.std(), np.linalg.norm(fitted.coef_) * x.std()
    a, b = np.meshgrid(np.linspace(-4, 8, 200), np.linspace(-2, 14, 200))
    odds = a[..., None] + b[..., None] * z
    density = special.log_expit(np.where(y, odds, -odds)).sum(-1)
    mass = special.softmax(density - a**2 / 400 - 40 * 0.01 / size * b**2 / 4)
    for name, value in ("coefficient", b / x.std()), ("intercept", a - b * x.mean() / x.std()):
        mean, draws = (mass * value).sum(), fit.draws[name].diff(dim=-1).flatten(2)
        assert_moments(draws, [mean], [np.sqrt((mass * (value - mean) ** 2).sum())])
    expected = (mass[..., None] * special.expit(odds)).sum((0, 1))
    np.testing.assert_allclose(fitted.predict_proba(x, posterior=fit)[:, 1], expected, atol=0.04)


def test_a_posterior_for_some_genes_is_centred_on_the_estimate(data, fitted):
    genes = list(fitted.selected_genes(1).index.unique("gene"))[:2]
    fit = fitted.posterior(*data.train, genes=genes, method="laplace", eta=1.0, seed=0)
    table = fit.summary("coefficient")
    estimate = fitted.coef_[:, list(map(int, genes))].T.ravel()
    assert (abs(table["mean"] - estimate) < 0.15 * table["sd"]).all()
