import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import torchgb
from scripts.simulations.quantification import simulate
from torchgb.cli.main import main

NAMES = ["1", "2", "10", "NA", "=x"]
DATA = simulate(unlabeled=300, labeled=200)
LABELS = np.array(NAMES)[DATA.labels]
BASIC = "quantify u.csv --labeled l.csv --label-column truth --draws 500"


def run(command):
    return CliRunner().invoke(main, command.split(), catch_exceptions=False)


def summary(command):
    result = run(f"{command} --json")
    assert result.exit_code == 0, result.stderr
    return pd.DataFrame(json.loads(result.stdout)["summary"]).set_index("name")


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(DATA.unlabeled, columns=NAMES).to_csv("u.csv")
    pd.DataFrame(DATA.labeled, columns=NAMES).assign(truth=LABELS).iloc[:, ::-1].to_csv("l.csv")


def test_quantify_prints_writes_and_shows():
    result = run(f"{BASIC} --out out")
    assert result.exit_code == 0
    assert "Note" in result.stderr
    assert "Note" not in result.stdout
    written = {path.name for path in Path("out").iterdir()}
    assert written >= {"summary.csv", "fit.safetensors", "prevalence.png", "tensorboard"}
    assert run("show out").stdout == run("show out/fit.safetensors").stdout == result.stdout

    expected = torchgb.quantify(*DATA[:2], LABELS, classes=NAMES, seed=0).summary()
    table = pd.read_csv("out/summary.csv", keep_default_na=False)
    assert table["class"].tolist() == [*NAMES[:4], "'=x"]
    errors = 5 * expected.sd.to_numpy() / table.ess**0.5
    assert (abs(table["mean"] - expected["mean"].to_numpy()) < errors).all()


def test_earlier_results_are_replaced_only_on_request():
    run(f"{BASIC} --out out")
    before = Path("out/summary.csv").read_text()
    refused = run(f"{BASIC} --out out --seed 1")
    assert (refused.exit_code, "--overwrite" in refused.stderr) == (2, True)
    assert run(f"{BASIC} --out out --overwrite --eta 0").exit_code == 2
    assert Path("out/summary.csv").read_text() == before
    assert run(f"{BASIC} --out out --seed 1 --overwrite").exit_code == 0
    assert Path("out/summary.csv").read_text() != before


def test_beliefs_that_are_certain_equal_labels():
    pd.DataFrame(np.eye(5)[DATA.labels], columns=NAMES).iloc[::-1].to_csv("b.csv")
    command = "quantify u.csv --labeled l.csv --beliefs b.csv --ignore-column truth --draws 500"
    assert summary(command).equals(summary(BASIC))


def test_an_ensemble_of_probabilities_and_names():
    for name, predictions in zip(["u2.csv", "l2.csv"], DATA[:2], strict=True):
        pd.DataFrame({"top": np.array(NAMES)[predictions.argmax(1)]}).to_csv(name, index=False)
    assert run(f"{BASIC} u2.csv --labeled l2.csv --out out").exit_code == 0
    assert torchgb.load("out/fit.safetensors").misclassification.index.unique(0).tolist() == [
        "u",
        "u2",
    ]


def test_quiet_keeps_warnings_and_drops_notes():
    stderr = run("quantify u.csv --quiet").stderr
    assert "plain average" in stderr
    assert "Note" not in stderr


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("quantify bad.csv --out out", "bad.csv, line 3 (id 8), column 'b'"),
        ("quantify l.csv", "column 'truth'"),
        ("quantify u.csv --labeled l.csv", "--label-column"),
        ("quantify u.csv --labeled l.csv --label-column cause", "no column 'cause'"),
        ("quantify u.csv --ignore-column x", "--ignore-column"),
        ("quantify u.csv --id-column x", "id column 'x'"),
        ("quantify u.csv --out u.csv/out", "Check the path"),
        ("quantify headless.csv", "looks like data"),
        ("show u.csv", "not a saved fit"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, message):
    Path("bad.csv").write_text("id,a,b\n7,0.5,0.5\n8,0.5,\n")
    Path("headless.csv").write_text("a\nb\na\n")
    result = run(command)
    assert (result.exit_code, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert message in result.stderr
    assert not Path("out").exists()


def test_the_demo_corrects_the_shares():
    table = summary("demo")
    assert abs(table.corrected - table.true).sum() < 0.6 * abs(table.raw - table.true).sum()


def test_help_imports_nothing_heavy():
    code = "import sys, torchgb.cli.main; print({'torch', 'pandas', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "command",
    [
        "regress x~site",
        "pca --ignore-column label --ignore-column task --ignore-column worker --clusters site",
        "crowd --label-column site",
        "deconvolve --subject site --columns x --draws 10 --warmup 20 --max-thin 1",
    ],
    ids=lambda command: command.split()[0],
)
def test_every_command_says_when_it_reads_na_as_a_name(command, tmp_path):
    rng, rows = np.random.default_rng(0), np.arange(60)
    table = pd.DataFrame(rng.normal(size=(60, 3)), columns=list("xyz"))
    table = table.assign(task=rows // 3, worker=rows % 3, label="a")
    table.assign(site=np.array(["NA", *"bcdefg"])[rows % 7]).to_csv(tmp_path / "t.csv", index=False)
    result = CliRunner().invoke(main, [*command.split(), str(tmp_path / "t.csv")])
    assert result.stderr.count("In the column 'site', 'NA' is read as a name") == 1
