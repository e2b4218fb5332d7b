"""Panels in other units, padded with zeros, or sequenced to another depth than the references."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import torchgb
from torchgb.methods.binned.data import matrices
from torchgb.methods.binned.depth import at_depth
from torchgb.methods.binned.profiles import find_profiles

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
SETTINGS = {"lam": 0.01, "rho": 1.0, "tol": 0.03}
GENES = pd.Index([f"G{j}" for j in range(3000)])
_rng = np.random.default_rng(0)
LEVELS = _rng.normal(0, 1.5, 3000) + _rng.normal(0, 1.3, (5, 3000)) * (_rng.random((5, 3000)) < 0.1)
MARKERS = np.argsort(-np.log1p(np.exp(LEVELS[:4])).std(0))[:400]


def cells(count, seed, depth=2000, batch=0.4, types=(0, 1, 2, 3)):
    rng = np.random.default_rng(seed)
    kind = rng.choice(types, count)
    rates = np.exp(LEVELS[kind] + rng.normal(0, batch, 3000))
    rates *= depth * rng.lognormal(0, 0.3, (count, 1)) / rates.sum(1)[:, None]
    x = sparse.csr_matrix(rng.poisson(rates * rng.gamma(5, 0.2, rates.shape)), dtype="f4")
    obs = pd.DataFrame({"label": np.array(list("ABCDE"))[kind]}, np.arange(count).astype(str))
    return anndata.AnnData(x, obs, pd.DataFrame(index=GENES))


def holding(query, x):
    return anndata.AnnData(sparse.csr_matrix(x, dtype="f4"), query.obs, query.var)


def logs(query, total=1e4):
    return np.log1p(query.X.toarray() * total / np.asarray(query.X.sum(1)))


def markers(seed, count=150):
    return np.random.default_rng(seed).permutation(MARKERS)[:count]


@pytest.fixture(scope="module")
def fitted():
    return torchgb.BinnedClassifier(**SETTINGS).fit(cells(800, 0, batch=0), "label")


@pytest.mark.parametrize("depth", [500, 2000, 200_000])
@pytest.mark.parametrize("base", [np.e, 2, 10])
def test_logs_to_any_base_and_total_give_what_counts_do(fitted, base, depth):
    query, genes = cells(60, 1, depth), markers(1, 100)
    expected = fitted.predict_proba(query[:, genes])
    for values in (np.log1p(query.X.toarray()), *(logs(query, t) for t in (1e4, 1e5, 1e6))):
        found = fitted.predict_proba(holding(query, values / np.log(base))[:, genes])
        np.testing.assert_allclose(found, expected, atol=1e-3)


def test_logs_of_an_unknown_base_are_refused_and_their_amounts_are_not(fitted):
    query = cells(60, 1)
    amounts = np.expm1(logs(query)) * np.random.default_rng(0).uniform(0.5, 1, query.shape)
    with pytest.raises(torchgb.InputError, match=r"natural logs, or .* base such as 2"):
        fitted.predict(holding(query, np.log1p(amounts))[:, markers(1)])
    found = fitted.predict(holding(query, amounts)[:, markers(1)])
    assert (found == query.obs["label"]).mean() > 0.95


@pytest.mark.parametrize("count", [10, 200])
@pytest.mark.parametrize("genes", [markers(2), np.arange(300), np.arange(1000)])
def test_a_panel_padded_with_zeros_is_a_panel(fitted, genes, count):
    query = cells(count, 2)
    found = fitted.annotate(holding(query, query.X.multiply(GENES.isin(GENES[genes]))))
    assert "not measured" in str(found.notes) and "built anew" in found.warnings[0]
    errors = [
        (own.table.fine_type != query.obs["label"].to_numpy()).mean()
        for own in (found, fitted.annotate(query[:, genes]))
    ]
    assert errors[0] <= errors[1] + 0.02


def test_a_lone_padded_cell_is_refused(fitted):
    query = cells(1, 2)
    with pytest.raises(torchgb.InputError, match="silent, or never measured"):
        fitted.predict(holding(query, query.X.multiply(np.arange(3000) < 300)))


@pytest.mark.parametrize("depth", [200, 2000, 20_000])
@pytest.mark.parametrize("count", [1, 10, 200])
def test_the_true_zeros_of_one_type_are_kept(fitted, count, depth):
    for kind in (0, 4):
        query = cells(count, 3, depth, types=[kind])
        for own in (query, query[:, markers(3)]):
            assert "not measured" not in str(fitted.annotate(own).notes)


def test_a_padded_file_is_read_in_blocks(fitted, tmp_path, monkeypatch):
    query = cells(120, 2)
    query = holding(query, query.X.multiply(np.arange(3000) < 300))
    query.X = query.X.tocsc()
    query.write_h5ad(tmp_path / "query.h5ad")
    monkeypatch.setattr(matrices, "_STORED_ENTRIES", query.X.nnz // 9)
    backed = fitted.annotate(anndata.read_h5ad(tmp_path / "query.h5ad", backed="r"))
    pd.testing.assert_frame_equal(backed.table, fitted.annotate(query).table, atol=1e-4)


@pytest.mark.parametrize("mean", [0.3, 8])
@pytest.mark.parametrize("times", [0.2, 1, 10])
def test_profiles_move_to_those_of_cells_at_another_depth(mean, times):
    rng, types = np.random.default_rng(0), np.arange(4000) % 2
    rates = rng.lognormal(0, 0.7, (2, 200))
    rates *= mean / rates.mean(1)[:, None]

    def profiles(depth):
        counts = rng.poisson(depth * rates[types] * rng.gamma(4, 1 / 4, (4000, 200)))
        x = sparse.csr_matrix(np.log1p(counts * 5 / depth))
        return find_profiles(x, np.zeros((4000, 2)), np.eye(2, dtype=bool)[types])

    moved, expected = at_depth(profiles(1), 5 / times), profiles(times)
    assert np.abs(moved.means - expected.means).mean() < 0.05
    assert np.median(moved.variances / expected.variances) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("size", [10, 99])
def test_few_shallow_cells_are_not_overconfident(fitted, size):
    query = cells(400, 4, 200)[:, :300].copy()
    tables = [fitted.annotate(query[at : at + size], "label").table for at in range(0, 396, size)]
    assert list(tables[0]) == list(fitted.annotate(query, "label").table)
    table = pd.concat(tables)
    wrong = table.fine_type != table.given
    assert wrong.mean() < 1 - table.fine_probability.mean() + 0.1
    assert (wrong & (table.fine_probability > 0.999)).mean() < 0.005


@pytest.mark.parametrize("types", [[0, 1, 2, 3] * 3 + [4], [0] * 17 + [1, 2, 3]])
def test_no_known_type_is_novel_on_a_deep_panel_of_markers(fitted, types):
    query = cells(500, 5, 20_000, types=types)
    tables = [fitted.annotate(query[:, markers(seed)], "label").table for seed in range(6)]
    flagged = pd.concat(tables).groupby("given").novel.mean()
    assert flagged[list("ABCD")].max() < 0.05 and flagged.get("E", 1) > 0.8


@pytest.mark.parametrize("count", [20, 120])
@pytest.mark.parametrize("genes", [slice(None), markers(6)])
def test_an_empty_cell_favours_no_type(fitted, genes, count):
    query = cells(count, 6)
    query = holding(query, query.X.multiply(np.arange(count)[:, None] > 0))[:, genes]
    first = fitted.annotate(query, threshold=0.1).table.iloc[0]
    assert first.label == "unassigned" and first.low_quality and not first.novel
    np.testing.assert_allclose(fitted.predict_proba(query)[0], 0.25)
    np.testing.assert_allclose(fitted.predict_proba(query[:1]), 0.25)


def test_a_file_keeps_nothing_of_a_gene_that_one_or_two_cells_express():
    reference = cells(200, 0, batch=0)
    x, labels = reference.X.toarray(), reference.obs["label"].to_numpy()
    x[:, :3] = 0
    x[0, 0], x[:2, 1], x[0, 2] = 40, 40, 40
    x[labels == next(label for label in labels if label != labels[0]), 2] = 5
    classifier = torchgb.BinnedClassifier(n_genes=None, **SETTINGS)
    stored = classifier.fit(holding(reference, x), "label").result_._tensors
    for name in ("profile_means", "profile_variances", "profile_factors", "shares", "moments"):
        assert stored[name][..., :2].abs().max() < 1e-12, name
    assert not classifier.coef_[:, :2].any()
    assert stored["profile_means"][list(classifier.classes_).index(labels[0]), 2] == 0
