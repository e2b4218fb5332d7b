"""`torchgb quantify` with published matrices, long tables and populations."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import torchgb
from scripts.simulations.quantification import simulate
from tests.prevalences import NAMES, PAIR, SKEWED, THREE
from torchgb.cli.main import main

CLASS_MAP = Path(__file__).parents[2] / "examples" / "comsa_class_map.csv"
TABLE = pd.DataFrame(THREE, pd.Index(NAMES, name="true"), NAMES)
DATA = simulate(SKEWED, THREE, unlabeled=300, labeled=150)
NEW = pd.DataFrame(DATA.unlabeled, columns=NAMES).assign(
    site=["=n", "07", "s"] * 100, w=[1, 2] * 150
)
OLD = pd.DataFrame(DATA.labeled, columns=NAMES).assign(site=["=n", "07", "s"] * 50)
OLD["truth"] = np.array(NAMES)[DATA.labels]
CELLS = pd.concat(
    {
        (name, land): pd.DataFrame(m, NAMES, NAMES).stack()
        for name, m in zip("xy", PAIR, strict=True)
        for land in "uv"
    },
    names=["tool", "land", "true", "said"],
).rename("value")
LONG = "--matrix cells.csv --matrix-columns true said value"


def run(command):
    return CliRunner().invoke(main, f"{command} --draws 300".split(), catch_exceptions=False)


def report(command):
    result = run(f"quantify {command} --json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def assert_gives(command, *data, **settings):
    table = torchgb.quantify(*data, draws=300, seed=0, **settings).summary()
    found = pd.DataFrame(report(command)["summary"])
    assert found["name"].tolist() == table.index.get_level_values(-1).tolist()
    assert found["mean"].tolist() == pytest.approx(table["mean"].tolist())


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    NEW.to_csv("u.csv", index=False)
    OLD.to_csv("l.csv", index=False)
    TABLE.iloc[::-1].to_csv("m.csv")
    CELLS.to_csv("cells.csv")
    Path("n.csv").write_text("a,b,c\n90,70,40\n")
    Path("long.csv").write_text("tool,said,n\nx,a,90\nx,b,70\nx,c,40\ny,b,60\ny,a,80\ny,c,60\n")


def test_every_form_of_a_matrix_and_of_counts():
    counts = {"a": 90, "b": 70, "c": 40}
    assert_gives("n.csv --counts --matrix m.csv", counts, matrix=TABLE)
    assert_gives("n.csv --counts --matrix m.csv --dirichlet", counts, matrix_prior=TABLE)
    assert_gives(
        f"long.csv --count-column n {LONG} --where tool=x --where land=u", counts, matrix=TABLE
    )
    assert_gives(f"n.csv --counts {LONG} --where land=u --draw-column tool", counts, matrix=PAIR)
    assert_gives(
        f"long.csv --count-column n {LONG} --where land=v --classifier-column tool",
        {"x": counts, "y": {"a": 80, "b": 60, "c": 60}},
        matrix=dict(zip("xy", PAIR, strict=True)),
    )
    verdicts = OLD[NAMES].idxmax(axis=1)
    saved = torchgb.quantify(verdicts, verdicts, OLD["truth"], draws=300, seed=0)
    saved.save("old.safetensors")
    assert_gives("n.csv --counts --matrix old.safetensors", counts, matrix=saved)


def test_covariates_structure_weights_and_bins():
    assert_gives(
        "u.csv --labeled l.csv --label-column truth --covariate site --weights w "
        "--structure row-equicorrelated --uncalibrated c",
        *(NEW, OLD, "truth"),
        covariates="site",
        weights="w",
        structure="row-equicorrelated",
        uncalibrated="c",
    )
    NEW[["a"]].to_csv("v.csv")
    assert_gives("v.csv --bins 0,0.5,inf", NEW.a, bins=[0, 0.5, np.inf])


def test_populations_are_written_and_shown_again():
    command = "quantify u.csv --matrix m.csv --by site --pooling --weights w --reference S"
    result = run(f"{command} --no-whole-score --classical --out out")
    assert "APA" in result.stdout
    fit, written = torchgb.load("out/fit.safetensors"), pd.read_csv("out/differences.csv")
    assert fit.populations == ["07", "=n", "s"]
    assert written.population.unique().tolist() == ["07", "'=n"]
    assert written.lower[:3].tolist() == pytest.approx(fit.difference("07", "s").lower.tolist())
    assert {"overall.csv", "classical.csv", "prevalence.png"} < {
        p.name for p in Path("out").iterdir()
    }
    shown = json.loads(CliRunner().invoke(main, ["show", "out", "--json"]).stdout)["summary"]
    assert (shown[3]["population"], shown[3]["name"]) == ("=n", "a")


def test_a_fit_without_populations_leaves_a_file_of_that_name_alone():
    Path("populations.csv").write_text("mine")
    assert run("quantify n.csv --counts --matrix m.csv --out . --overwrite").exit_code == 0
    assert Path("populations.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("n.csv --counts --matrix cells.csv", "give --matrix-columns"),
        (f"n.csv --counts {LONG}", "differ in 'tool', 'land'"),
        (f"n.csv --counts {LONG} --where land=w", "which holds 'u', 'v'"),
        (
            f"n.csv --counts {LONG} --where tool=x --where land=u --where value=0.7",
            "no column 'value'",
        ),
        ("n.csv --counts --where land=u", "No table has the column 'land'"),
        ("n.csv --counts --where land", "COLUMN=VALUE"),
        ("n.csv --counts --dirichlet", "need --matrix"),
        ("n.csv --matrix m.csv", "counts"),
        ("u.csv --by site --weights w --reference east", "names 'east'"),
        ("u.csv --reference s", "Give --by"),
    ],
)
def test_bad_input_exits_2_with_its_cause(command, message):
    result = run(f"quantify {command}")
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize("algorithm", ["eava", "insilicova", "interva", None])
@pytest.mark.slow("eava|insilicova|interva")
def test_mozambiques_neonatal_deaths_are_calibrated_from_the_published_files(data_dir, algorithm):
    folder = data_dir / "comsa"
    command = ["quantify", str(folder / "comsa_predictions.csv"), "--class-map", str(CLASS_MAP)]
    command += ["--matrix", str(folder / "champs_misclassification.csv"), "--dirichlet", "--json"]
    options = (
        "--matrix-columns champs_cause predicted_cause dirichlet_alpha --uncalibrated other "
        "--where age_group=neonate --where country=Mozambique --classifier-column algorithm"
    ) + f" --where algorithm={algorithm}" * bool(algorithm)
    found = json.loads(CliRunner().invoke(main, command + options.split()).stdout)
    table = pd.DataFrame(found["summary"]).set_index("name")
    assert found["converged"]
    assert found["info"]["unlabeled_rows"] == 1190
    assert table["mean"]["other"] == pytest.approx(table.raw["other"], abs=0.003)
    # Every matrix sends many infections to prematurity, and the correction takes them back.
    assert table["mean"]["sepsis_meningitis_inf"] > table.raw["sepsis_meningitis_inf"]
    assert table["mean"]["prematurity"] < table.raw["prematurity"]
    assert set(pd.read_csv(CLASS_MAP).source) == {"model-made"}


def test_a_judges_table_with_a_design_clusters_and_a_plan(tmp_path):
    said = ["pass"] * 11 + ["unsure"] * 4 + ["fail"] * 5
    truth = ["pass"] * 14 + ["fail"] * 6
    table = pd.DataFrame({"judge": said * 30, "human": truth * 5 + [""] * 500})
    table.assign(prompt=table.index // 2).to_csv(tmp_path / "judged.csv", index=False)
    words = "--label-column human --labeled-by random --clusters prompt --plan 300 --no-whole-score"
    words = [str(tmp_path / "judged.csv"), *words.split(), "--classes", "pass, fail", "--json"]
    result = CliRunner().invoke(main, ["quantify", *words, "--out", str(tmp_path / "out")])
    assert result.exit_code == 0, result.output
    found = json.loads(result.stdout)
    first, _ = found["summary"]
    assert (first["name"], first["raw"]) == ("pass", pytest.approx(0.55))
    assert first["mean"] == pytest.approx(0.7, abs=0.02)
    assert first["planned_width"] < first["upper"] - first["lower"]
    assert found["info"]["design_effects"].keys() == {"labeled", "unlabeled"}
    assert pd.read_csv(tmp_path / "out" / "planned_labels.csv")["labels"].sum() == 300
