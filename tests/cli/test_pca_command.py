import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from torchgb.cli.main import main


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.fixture
def path(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50, 1)) + 0.4 * rng.normal(size=(50, 4))
    table = pd.DataFrame(x, [f"00{i}" for i in range(50)], ["=cost", "$a^$", "b/c", "y"])
    table.assign(town="Leeds").to_csv(tmp_path / "table.csv")
    return tmp_path / "table.csv"


def test_a_regression_writes_its_tables_and_opens_again(path, tmp_path):
    out = tmp_path / "out"
    options = ["--ignore-column", "town", "--response", "y", "--components", 1, "--json"]
    result = run("pca", path, *options, "--new-rows", path, "--out", out)
    report = json.loads(result.stdout)
    assert report["summary"][0]["identified"] and report["summary"][0]["coef_lower"] > 0
    assert "taken to name the rows" in result.stderr
    assert "PC1,'=cost," in (out / "loadings.csv").read_text()
    for fitted, new in (("scores", "new_scores"), ("fitted", "predictions")):
        tables = [
            pd.read_csv(out / f"{name}.csv", index_col=0, dtype={0: str}) for name in (fitted, new)
        ]
        assert tables[0].index[0] == "000"
        np.testing.assert_allclose(*tables)
    assert {file.stem for file in out.glob("*.png")} == {
        "loadings",
        "scores",
        "variance",
        "coefficients",
    }
    assert json.loads(run("show", out, "--json").stdout) == report
    assert "radius" in run("show", out).stdout


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "--ignore-column"),
        (["--id-column", "name"], "--id-column"),
        (["--ignore-column", "town", "--components", 4], "--components"),
    ],
)
def test_bad_input_exits_2(path, options, words):
    result = run("pca", path, *options)
    assert result.exit_code == 2 and words in result.stderr
