import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import torchgb
from torchgb.methods.binned import adaptation
from torchgb.methods.binned.data import matrices

TYPES = ["CD4 T", "CD8 T", "B", "monocyte"]
SETTINGS = {"n_genes": None, "min_genes": 20, "lam": 0.005, "rho": 1.0}


def study(types, seed, batch=0.0, size=600):
    """Each type has 20 genes. The two T cells share most of theirs, and a batch lifts CD8's."""
    rng, rates = np.random.default_rng(seed), np.ones((5, 200))
    for at in range(5):
        rates[at, 20 * max(at, 1) : 20 * max(at, 1) + 20] = 5
    rates[0, :5] = rates[1, 5:10] = 3
    rates[:, 5:10] *= 1 + batch
    truth = rng.choice(types, size)
    obs = pd.DataFrame({"label": np.array([*TYPES, "new"])[truth]}, [f"c{i}" for i in range(size)])
    x = sparse.csr_matrix(rng.poisson(rates[truth]).astype(np.float32))
    return anndata.AnnData(x, obs, pd.DataFrame(index=[f"G{j}" for j in range(200)]))


@pytest.fixture
def fitted():
    return torchgb.BinnedClassifier(**SETTINGS).fit(study(range(4), 0), "label")


@pytest.mark.parametrize("batch", [0, 2])
def test_a_batch_effect_is_taken_off_and_none_does_no_harm(fitted, batch):
    query = study([0, 0, 1, 2, 3], 1, batch, 1500)
    adapted, plain = (
        fitted.set_params(adapt=adapt).evaluate(query, "label")["error"] for adapt in (True, False)
    )
    assert adapted < (plain / 2 if batch else plain + 0.01)


@pytest.mark.parametrize("types", [[0] * 12, [2] * 20 + [0, 1, 3]])
def test_an_unknown_type_is_flagged_where_one_type_fills_the_query(fitted, types):
    table = fitted.annotate(study([*types, 4], 1, size=1500), "label").table
    new = table["given"] == "new"
    assert table.novel[new].mean() > 0.9 and table.novel[~new].mean() < 0.05
    assert table.novelty[new].quantile(0.05) > table.novelty[~new].quantile(0.95)


def test_an_unsure_subtype_gets_its_lineage_and_an_unknown_type_a_flag(fitted, tmp_path):
    query = study([0, 1, 2, 3] * 3 + [4], 1, size=1500)
    fitted.save(tmp_path / "model")
    torchgb.load(tmp_path / "model").annotate(query, "label").save(tmp_path / "found")
    table = torchgb.load(tmp_path / "found").table
    new = table["given"] == "new"
    assert table.novel[new].mean() > 0.9 and table.novel[~new].mean() < 0.05
    assert (table.label[table.novel] == "unassigned").all()
    assert set(table.given[table.label == "T"]) == {"CD4 T", "CD8 T"}
    fine = table[table.label.isin(TYPES) & ~new]
    assert (fine.label == fine.given).mean() > 0.98


def test_a_backed_file_is_adapted_as_the_whole_is(fitted, tmp_path, monkeypatch):
    query = study(range(4), 1, 2)
    monkeypatch.setattr(adaptation, "_MOST_CELLS", 300)
    monkeypatch.setattr(matrices, "_STORED_ENTRIES", 20_000)
    query.write_h5ad(tmp_path / "query.h5ad")
    backed = fitted.annotate(anndata.read_h5ad(tmp_path / "query.h5ad", backed="r"))
    pd.testing.assert_frame_equal(backed.table, fitted.annotate(query).table, atol=1e-4)


def test_few_cells_and_the_switch_give_the_plain_classifier(fitted):
    query = study(range(4), 1, 2)
    few, plain = fitted.annotate(query[:50]), fitted.set_params(adapt=False).annotate(query)
    pd.testing.assert_frame_equal(few.table[plain.table.columns], plain.table[:50], atol=1e-5)
    assert few.table.novelty.isna().all() and not few.table.novel.any()
    assert plain.info["threshold"] == 0.5 and "novel" not in plain.table


def test_the_unrestricted_error_counts_types_that_the_querys_labels_omit():
    table = pd.DataFrame({"dataset": ["a"] * 4 + ["b"] * 2, "label": [*TYPES, "CD4 T", "B"]})
    table["fine_type"] = table["label"]
    fitted = torchgb.BinnedClassifier(table, adapt=False, **SETTINGS)
    found = fitted.fit({"a": study(range(4), 0)}, "label").evaluate(
        study([0, 2], 1, 4), "label", "b"
    )
    assert found["error"] < 0.02 and found["unrestricted_error"] > 0.1
