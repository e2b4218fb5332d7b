import json

import pandas as pd
import pytest
from click.testing import CliRunner

import torchgb
from tests.cells import LABEL_MAP, cells, logged
from torchgb.cli.main import main
from torchgb.methods.binned.data import matrices
from torchgb.methods.binned.result import BinnedFit


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, coarse = tmp_path_factory.mktemp("cells"), cells(1, coarse=True)
    cells(0).write_h5ad(folder / "fine.h5ad")
    coarse.to_df().assign(label=coarse.obs["label"]).to_csv(folder / "coarse.csv.gz")
    cells(2).write_h5ad(folder / "query.h5ad")
    cells(2).to_df().assign(donor="A").to_csv(folder / "query.csv")
    LABEL_MAP.to_csv(folder / "map.csv", index=False)
    (folder / "broken.h5ad").write_bytes((folder / "query.h5ad").read_bytes()[:999])
    options = ["--label-map", folder / "map.csv", "--min-genes", 50, "--out", folder / "model"]
    result = run("annotate", "fit", folder / "fine.h5ad", folder / "coarse.csv.gz", *options)
    assert result.exit_code == 0 and "holds counts" in result.stderr, result.output
    return folder


def test_the_model_is_written_and_shown(folder):
    names = {file.name for file in (folder / "model").iterdir()}
    assert names >= {"path.png", "genes.png", "genes.csv", "path.csv", "tensorboard"}
    summary = json.loads(run("show", folder / "model", "--json").stdout)["summary"]
    assert [(row["fine"], row["coarse"]) for row in summary] == [(160, 0), (80, 160), (80, 160)]


def test_both_kinds_of_query_get_the_same_labels(folder, tmp_path):
    predict = ["annotate", "predict", folder / "model"]
    first = run(*predict, folder / "query.h5ad", "--label-column", "label", "--out", tmp_path / "a")
    second = run(*predict, folder / "query.csv", "--out", tmp_path / "b")
    assert first.exit_code == 0 and "'donor' were not used" in second.stderr
    a, b = (pd.read_csv(tmp_path / name / "labels.csv", index_col="cell") for name in "ab")
    assert a["label"].equals(b["label"]) and (a["label"] == a["given"]).mean() > 0.95
    assert a.loc["cell0", "label"] == "'=B" and (tmp_path / "a" / "labels.png").exists()
    assert run("show", tmp_path / "a").stdout == first.stdout


def test_an_ignored_column_that_no_table_has_is_warned_of(folder):
    options = ["--ignore-column", "donor", "--ignore-column", "agee"]
    result = run("annotate", "predict", folder / "model", folder / "query.csv", *options)
    assert result.exit_code == 0 and "--ignore-column names 'agee', which" in result.stderr


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit fine.h5ad", "--out"),
        ("fit fine.h5ad --out new", "--min-genes"),
        ("fit fine.h5ad --label-column kind --out new", "'label'"),
        ("fit query.h5ad --label-map map.csv --out new", "not 'query'"),
        ("predict model broken.h5ad", "not a whole .h5ad"),
        ("predict model query.h5ad --layer spliced", "--layer"),
        ("predict model query.h5ad --out model --overwrite", "would replace the model"),
    ],
)
def test_bad_input_exits_2(folder, monkeypatch, command, words):
    monkeypatch.chdir(folder)
    result = run("annotate", *command.split())
    assert result.exit_code == 2 and words in result.stderr


@pytest.mark.parametrize("form", ["counts", "csc", "dense logs", "raw", "layer"])
def test_a_query_is_read_in_blocks_with_the_same_result(folder, tmp_path, monkeypatch, form):
    data = cells(2)
    if form == "raw":
        data.raw = data.copy()
    data.layers["counts"] = data.X.copy()
    data.X = {"counts": data.X, "csc": data.X.tocsc(), "dense logs": logged(data).toarray()}.get(
        form, data.X.toarray() - 3
    )
    data.write_h5ad(tmp_path / "query.h5ad")
    expected = torchgb.load(folder / "model" / "fit.safetensors").annotate(data)
    sizes, query = [], BinnedFit.query
    monkeypatch.setattr(matrices, "_STORED_ENTRIES", 2000)
    monkeypatch.setattr(BinnedFit, "query", lambda *a: sizes.append(len(a[1].names)) or query(*a))
    result = run("annotate", "predict", folder / "model", tmp_path / "query.h5ad", "--json")
    found = json.loads(result.stdout)
    assert sum(sizes) == 240 and max(sizes) < 80
    assert [note.replace("query", "X") for note in found["notes"][:2]] == expected.notes[:2]
    means = [row["probability"] for row in found["summary"]]
    assert means == pytest.approx(expected.summary()["probability"].tolist(), abs=1e-6)
