"""A spreadsheet's last row of totals is no observation."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

import torchgb
from torchgb.cli.main import main
from torchgb.io.dialect import Dialect
from torchgb.io.tables import read_chunks, read_table

PLOTS = pd.DataFrame(np.random.default_rng(0).normal(50, 5, (40, 3)).round(1), columns=list("abc"))
NAMED = PLOTS.set_axis([f"plot {i}" for i in range(40)])


def with_row(table, name, row):
    return pd.concat([table, row.round(1).to_frame(name).T])


@pytest.mark.parametrize("size", [None, 200])
@pytest.mark.parametrize(
    "table",
    [
        with_row(NAMED, "Total", NAMED.sum()),
        with_row(NAMED, "", NAMED.sum()),
        with_row(NAMED, "GRAND TOTAL:", NAMED[["c"]].sum()),
        with_row(PLOTS, "Average", PLOTS.mean()),
    ],
)
def test_it_is_left_out_of_a_file_with_a_note(table, size, tmp_path):
    table.to_csv(tmp_path / "plots.csv", index_label="plot")
    dialect = Dialect()
    found = pd.concat(read_chunks(tmp_path / "plots.csv", dialect=dialect, size=size))
    np.testing.assert_array_equal(found[list("abc")], PLOTS)
    assert found["plot"].tolist() == table.index[:-1].tolist()
    assert "line 42" in dialect.notes[0] and not dialect.warnings


def test_a_row_that_is_only_called_total_is_kept_with_a_warning(tmp_path):
    with_row(NAMED, "Total", NAMED.iloc[0] + 9).to_csv(tmp_path / "firms.csv")
    dialect = Dialect()
    assert len(read_table(tmp_path / "firms.csv", dialect=dialect)) == 41
    assert "('Total') was kept" in dialect.warnings[0]


def test_a_rank_that_cannot_check_the_sums_warns_and_keeps_a_class_of_that_name(tmp_path):
    def later_chunks(table):
        table.to_csv(tmp_path / "rows.csv", index=table.shape[1] > 1)
        chunks = read_chunks(tmp_path / "rows.csv", dialect=dialect, size=200, wanted=bool)
        return pd.concat(chunks)

    dialect = Dialect()
    assert later_chunks(with_row(NAMED, "Total", NAMED.sum())).iloc[-1, 0] == "plot 39"
    assert "by its name" in dialect.warnings[0] and not dialect.notes
    ratings = pd.DataFrame({"rating": ["Good", "Poor"] * 100 + ["Average"]})
    assert later_chunks(ratings).iloc[-1, 0] == "Average"


@given(rows=st.integers(3, 30), columns=st.integers(2, 4), seed=st.integers(0, 999))
def test_ordinary_rows_are_kept(rows, columns, seed, tmp_path_factory):
    path, rng = tmp_path_factory.getbasetemp() / "plain.csv", np.random.default_rng(seed)
    centred = rng.normal(size=(rows, columns))
    for values in (rng.poisson(0.7, centred.shape), centred - centred.mean(0)):
        pd.DataFrame(values).add_prefix("x").to_csv(path, index=False)
        assert len(read_table(path)) == rows


def test_the_command_says_what_it_says_without_that_row(tmp_path):
    found = []
    for table in (NAMED, with_row(NAMED, "Total", NAMED.sum())):
        table.to_csv(tmp_path / "plots.csv")
        words = ["pca", str(tmp_path / "plots.csv"), "--components", "1", "--json"]
        found.append(json.loads(CliRunner().invoke(main, words).stdout))
    assert found[0]["summary"] == found[1]["summary"] and "totals" in found[1]["notes"][0]


@pytest.mark.parametrize(
    "call",
    [
        lambda table: torchgb.pca(table, 1),
        lambda table: torchgb.regress("a ~ b", table),
        lambda table: torchgb.glm(table[["b", "c"]], table["a"]),
        lambda table: torchgb.deconvolve(table, error_covariance=1.0),
        lambda table: torchgb.quantify(table, counts=True),
    ],
)
def test_a_function_refuses_it_by_name(call):
    with pytest.raises(torchgb.InputError, match="'Total', holds the other rows' totals"):
        call(with_row(NAMED, "Total", NAMED.sum()))
