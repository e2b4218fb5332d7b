import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import torchgb
from scripts.simulations import deconvolution as simulated
from tests.replicates import TINY, recalls
from torchgb.cli.main import main

SHORT = [word for name, value in TINY.items() for word in (f"--{name.replace('_', '-')}", value)]


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


@pytest.fixture
def path(tmp_path):
    table = recalls(60)[0].set_axis(["id", "=fibre, $g^$", "k"], axis=1)
    table.assign(id=table["id"].str.replace("s", "00"), sd=500, sex="F").to_csv(
        tmp_path / "diet.csv", index=False
    )
    return tmp_path / "diet.csv"


def test_a_fit_writes_its_tables_and_pictures(path, tmp_path):
    out, columns = tmp_path / "out", ["--columns", "=fibre, $g^$", "k"]
    box = ["--below", "=fibre, $g^$=10", "k=2000"]
    result = run(
        "deconvolve", path, *columns, "--subject", "id", *box, *SHORT, "--json", "--out", out
    )
    rows = json.loads(result.stdout)["summary"]
    assert rows[3]["name"] == "sd[k]" and rows[3]["naive"] > rows[3]["mean"]
    assert rows[-1]["name"] == "share[=fibre, $g^$ < 10, k < 2000]" and 0.1 < rows[-1]["mean"] < 0.6
    assert "three replicates" in result.stderr and "not converged" in result.stderr
    assert (out / "denoised.csv").read_text().startswith('id,"\'=fibre, $g^$",k\n000,')
    assert len(pd.read_csv(out / "quantiles.csv")) == 10
    pictures = {file.stem for file in out.glob("*.png")}
    assert pictures == {"densities", "variances", "errors", "residuals", "trace"}
    assert any((out / "tensorboard").rglob("events*"))
    assert "60 subjects; heteroscedastic errors" in run("show", out).stdout


def test_known_errors_come_from_numbers_columns_or_a_matrix(path, tmp_path):
    names = ["k", "=fibre, $g^$"]
    pd.DataFrame(np.diag([500**2, 4]), names, names).to_csv(tmp_path / "matrix.csv")
    ways = (
        ["--error-sd", "2,500"],
        ["--error-sd", 2, "sd"],
        ["--error-covariance", tmp_path / "matrix.csv"],
    )
    texts = {
        run("deconvolve", path, "--columns", *names[::-1], *way, *SHORT).stdout for way in ways
    }
    assert len(texts) == 1 and "120 subjects; known errors" in texts.pop()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--subject id", "--columns"),
        ("--columns k", "No subject has replicates"),
        ("--subject who --columns k", "'who'"),
        ("--subject id --columns k,sex", "'sex' holds 'F'"),
        ("--subject id --columns k --below iron=3", "'iron'"),
        ("--subject id --columns k --below k", "COLUMN=NUMBER"),
        ("--columns k --error-sd 1 2", "2 values for 1 columns"),
        ("--columns k --error-sd se", "'se'"),
    ],
)
def test_bad_options_exit_with_one_message(path, options, message):
    result = run("deconvolve", path, *options.split())
    assert result.exit_code == 2 and message in result.stderr


def test_the_blood_pressure_file_runs_as_it_is(data_dir):
    path = data_dir / "replicates" / "nhanes_blood_pressure_2017_2018.csv"
    options = [
        "--subject",
        "subject",
        "--columns",
        "systolic,diastolic",
        "--weights",
        "weight_exam",
    ]
    result = run("deconvolve", path, *options, *SHORT, "--json")
    report, people = json.loads(result.stdout), pd.read_csv(path).groupby("subject").mean(True)
    mean = np.average(people["systolic"], weights=people["weight_exam"])
    assert report["summary"][0]["mean"] == pytest.approx(mean, rel=0.01)
    assert "'diastolic': often zero" in " ".join(report["notes"])


def test_covariates_groups_and_new_subjects(tmp_path):
    rng = np.random.default_rng(0)
    w = simulated.recalls(rng, 200, odds=(0.5, 1, 0))[0]
    table = pd.DataFrame({"id": np.arange(400) // 2, "fish": w.ravel()})
    table = table.assign(
        weekend=rng.choice(["TRUE", "FALSE"], 400), sex=["F", "F", "=M", "=M"] * 100
    )
    table.to_csv(path := tmp_path / "fish.csv", index=False)
    options = "--subject id --columns fish --covariates weekend --at weekend=3/7 order=1"
    options += " --by sex --transform fish=log --episodic fish --below fish=10"
    result = run("deconvolve", path, *options.split(), *SHORT, "--out", out := tmp_path / "out")
    assert "\nF: share[fish < 10]" in result.stdout and "'fish' (0)" in result.stderr
    assert pd.read_csv(out / "groups.csv")["group"].tolist() == ["'=M", "'=M", "F", "F"]
    assert len(pd.read_csv(out / "covariate_effects.csv")) == 4 and (out / "groups.png").exists()
    assert len(pd.read_csv(out / "group_quantiles.csv")) == 10

    table[["weekend", "fish", "id"]].head(6).to_csv(path := tmp_path / "new.csv", index=False)
    result = run("denoise", out, path, "--subject", "id", "--group", "F")
    found = pd.read_csv(io.StringIO(result.stdout))
    assert list(found) == ["id", "fish", "sd[fish]"] and len(found) == 3
    assert "has not converged" in result.stderr
    run("denoise", out, path, "--subject", "id", "--group", "F", "--out", tmp_path / "new")
    assert pd.read_csv(tmp_path / "new" / "denoised.csv").equals(found[["id", "fish"]])
    table.head(6).assign(fish=[np.nan, 1, 2, 3, 4, 5]).to_csv(path, index=False)
    assert "1 of 6 rows hold no" in run("denoise", out, path, "--subject", "id").stderr
    refused = run("denoise", out, path, "--out", out, "--overwrite")
    assert refused.exit_code == 2 and "holds a fit" in refused.stderr


def test_a_survey_with_a_ratio_and_a_cut_off(tmp_path):
    ids = np.arange(240) // 2
    table = recalls(120)[0].assign(psu=ids % 2, stratum=ids // 12, sex=np.where(ids % 3, "F", "M"))
    table.assign(potassium=table.potassium + 2000).to_csv(tmp_path / "diet.csv", index=False)
    given = ["deconvolve", tmp_path / "diet.csv", "--subject", "id", *SHORT]
    given += ["--columns", "fibre", "potassium"]
    survey = ["--clusters", "psu", "--strata", "stratum", "--subject-covariates", "sex"]
    asked = ["--ratio", "potassium", "fibre", "--ratio-above", 400, "--below", "fibre=9"]
    report = json.loads(run(*given, *survey, *asked, "--json", "--out", tmp_path / "out").stdout)
    rows = {row["name"]: row["mean"] for row in report["summary"]}
    assert (report["info"]["clusters"], report["info"]["strata"]) == (20, 10)
    assert 350 < rows["50%[potassium / fibre]"] < 450
    assert 0.2 < rows["share[potassium / fibre > 400]"] < 0.8
    assert (
        torchgb.load(tmp_path / "out" / "fit.safetensors").plot().axes[0].lines[-1].get_xdata()[0]
        == 9
    )
    assert run("denoise", tmp_path / "out", tmp_path / "diet.csv", "--subject", "id").exit_code == 0
    for wrong in (["--ratio", "fibre"], ["--ratio-below", 1], ["--ratio", "fibre", "sex"]):
        result = run(*given, *wrong)
        assert result.exit_code == 2 and "--ratio" in result.stderr
