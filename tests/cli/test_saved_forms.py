"""Each command gives the same result for a table however it was saved."""

import gzip
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import torchgb
from scripts.simulations.quantification import simulate
from torchgb.cli.main import main

RNG = np.random.default_rng(0)
NAMES = np.array(["Zürich", "NA", "None"])
DATA = simulate(np.array([0.5, 0.3, 0.2]), 0.7 * np.eye(3) + 0.1, labeled=60)
TYPES = np.repeat([0, 1, 2], 20)
TABLES = {
    "quantify": pd.DataFrame(DATA.labeled, columns=NAMES).assign(truth=NAMES[DATA.labels]),
    "crowd": pd.DataFrame(
        {
            "task": np.arange(36) // 3,
            "worker": ["Zoë", "b", "c"] * 12,
            "label": RNG.choice(NAMES, 36),
        }
    ),
    "pca": pd.DataFrame(RNG.normal(size=(30, 4)), columns=["größe", "b", "c", "price"]),
    "deconvolve": pd.DataFrame({"who": ["Zoë", *range(19)] * 2, "iron": RNG.normal(9, 2, 40)}),
    "annotate": pd.DataFrame(
        np.log1p(RNG.poisson(0.5 + 3 * np.eye(3)[TYPES])), columns=list("uvw")
    ).assign(label=NAMES[TYPES]),
}
TABLES["predict"] = TABLES["annotate"]
TABLES = {
    name: table.round(4).astype({"who": str} if "who" in table else {})
    for name, table in TABLES.items()
}
COMMANDS = {
    "quantify": "quantify {} --labeled {} --label-column truth --draws 10 --warmup 30",
    "crowd": "crowd {} --steps 2",
    "pca": "pca {} --response price --replicates 40 --draws 40 --eta 1",
    "deconvolve": "deconvolve {} --subject who --columns iron --draws 10 --warmup 30 --max-thin 1",
    "annotate": "annotate fit {} --lam 0.01 --batch none --min-genes 0 --out out --overwrite",
    "predict": "annotate predict model {} --label-column label",
}
OPTIONS = ["truth", "task", "worker", "label", "price", "who", "iron"]


def written(write, **options):
    buffer = io.BytesIO()
    write(buffer, **options)
    return buffer.getvalue()


def percentages(table):
    floats = table.select_dtypes("float")
    return table.assign(**floats.map(lambda value: f"{100 * value:.2f}%"))


FORMS = {
    "utf-16 with tabs": lambda t: t.to_csv(index=False, sep="\t").encode("utf-16"),
    "a German Excel": lambda t: t.to_csv(index=False, sep=";", decimal=",").encode("cp1252"),
    "gzip with a mark": lambda t: gzip.compress(t.to_csv(index=False).encode("utf-8-sig")),
    "percentages": lambda t: percentages(t).to_csv(index=False).encode(),
    "a title and empty rows": lambda t: (
        "My data,,\r\n\r\n" + t.to_csv(index=False).replace("\n", "\r\n,\r\n")
    ).encode(),
    "spaces and capitals": lambda t: (
        t.rename(columns={name: name.upper() for name in OPTIONS})
        .to_csv(index=False)
        .replace(",", " , ")
        .encode()
    ),
    "pandas row names": lambda t: t.to_csv().encode(),
    "R row names": lambda t: t.set_axis(t.index + 1).to_csv(index_label=False).encode(),
    "parquet": lambda t: written(t.to_parquet),
    "xlsx": lambda t: written(t.to_excel, index=False, startrow=2),
    "standard input": lambda t: t.to_csv(index=False).encode(),
}


def run(command, content, piped=False):
    Path("t").write_bytes(content)
    words = command.replace("{}", "-" if piped else "t").split()
    return CliRunner().invoke(main, [*words, "--json"], content, catch_exceptions=False)


def summary(name, content, piped=False):
    result = run(COMMANDS[name], content, piped)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)["summary"]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.slow("annotate")
def test_every_form_gives_the_clean_files_result(name):
    if name == "predict":
        torchgb.BinnedClassifier(lam=0.01).fit(TABLES[name], "label").save("model")
    clean = summary(name, TABLES[name].to_csv(index=False).encode())
    for form, save in FORMS.items():
        assert summary(name, save(TABLES[name]), form == "standard input") == clean, form


def test_labels_in_another_letter_case_are_the_same_classes():
    table = TABLES["quantify"]
    lowered = table.assign(truth=table.truth.str.lower())
    assert summary("quantify", lowered.to_csv().encode()) == summary(
        "quantify", table.to_csv().encode()
    )


@pytest.mark.parametrize(
    "command", ["quantify {} --ignore-column task --by worker", "crowd {} --steps 2"]
)
def test_one_column_with_two_spellings_is_warned_of(command):
    table = TABLES["crowd"].assign(label=["yes", "Yes", "no"] * 12)
    assert "differ only in letter case" in run(command, table.to_csv(index=False).encode()).stderr


def test_an_ambiguous_comma_names_the_option_that_settles_it():
    content = b"a;b;c\n1,234;1;7\n2,500;5;2\n9,125;2;2\n3,000;4;1\n"
    refused = run("pca {} --eta 1", content)
    assert (refused.exit_code, "--decimal" in refused.stderr) == (2, True)
    assert run("pca {} --eta 1 --decimal , --replicates 40", content).exit_code == 0
