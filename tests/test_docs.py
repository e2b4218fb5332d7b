"""The examples, and the code in the README and the docs, run as they are written."""

import inspect
import re
import runpy
import shlex
import shutil
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from click.testing import CliRunner

import torchgb
from tests import runs
from tests.replicates import recalls
from torchgb.cli import saving
from torchgb.cli.main import main
from torchgb.methods.binned.solver import tuning

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WORKED = [page for page in PAGES if page.parent.name == "tutorials"]
JUDGE = ROOT / "examples" / "judge_outputs.py"
EXAMPLES = sorted(set(JUDGE.parent.glob("*.py")) - {JUDGE})
COSTLY = ("loss_in_a_pyro_model", "median_regression", "usual_intake")


def page_id(page):
    return page.relative_to(ROOT).with_suffix("").as_posix()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    """All but the one on real data, which `test_quantify_options` runs."""
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(x)[1:] for x in lines if x.startswith("torchgb ") and "comsa" not in x]


def counts(names, labels):
    rng, types = np.random.default_rng(len(labels[0])), np.arange(60) % 2
    x = rng.poisson(3 + 9 * (np.arange(260) // 10 == types[:, None])).astype(np.float32)
    obs = pd.DataFrame({"label": np.array(labels)[types]}, [f"{names}{i}" for i in range(60)])
    return anndata.AnnData(x, obs, pd.DataFrame(index=[f"G{j}" for j in range(260)]))


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """The files that the pages speak of."""
    folder, new = tmp_path_factory.mktemp("pages"), runs.PREDICTIONS.rename(columns={"NA": "c"})
    known = new[:60].assign(cause=new.columns[runs.TRUTH[:60]])
    sites = pd.DataFrame({"site": np.array(["rural", "town"])[runs.REGION % 2], "age": runs.REGION})
    table = pd.DataFrame(runs.TABLE[:80, :8]).add_prefix("x").rename(columns={"x0": "price"})
    tables = dict.fromkeys(["unlabeled", "unlabeled-0", "a", "b", "soil"], new)
    tables |= dict.fromkeys(["labeled", "a_known", "b_known"], known)
    tables |= {"by_site": new.join(sites), "known_by_site": known.join(sites), "trees": new[::-1]}
    tables |= {"deaths": new.assign(region=np.array(["north", "south"])[runs.REGION % 2])}
    tables |= {"checked": new[:60], "panel": pd.get_dummies(known["cause"]) * 0.97 + 0.01}
    tables |= {"weeks": pd.DataFrame({"week": [1, 2], "x": [40, 60], "y": [70, 20]})}
    tables |= {"matrix": pd.DataFrame({"true": ["x", "y"], "x": [0.9, 0.2], "y": [0.1, 0.8]})}
    tables |= {"table": table, "new": table[:3], "votes": runs.VOTES}
    tables |= {"diet": recalls(60, 3)[0].query("fibre > 0")}
    tables |= {"gold": runs.VOTES[["task", "label"]][:1]}
    judged = pd.DataFrame({"model": list("AB") * 200, "prompt": np.arange(400) // 2})
    judged["pass"] = np.random.default_rng(0).beta(1, 0.6, 400)
    passed = judged["pass"] > np.random.default_rng(1).beta(3, 3, 400)
    tables |= {"judged": judged.assign(human=passed.map({True: "pass", False: "fail"})[:100])}
    for name, content in tables.items():
        content.to_csv(folder / f"{name}.csv", index=False)
    (folder / "map.csv").write_text(blocks(ROOT / "docs" / "binned.md", "text")[0])
    for name, labels in {"atlas": "TT", "sorted": ["CD4", "CD8"], "query": "TT"}.items():
        counts(name, list(labels)).write_h5ad(folder / f"{name}.h5ad")
    return folder


@pytest.fixture
def shorten(monkeypatch, request):
    """Cuts the samplers' runs and leaves out the pictures, unless --slow is given."""

    def apply():
        if request.config.getoption("--slow"):
            return False
        short = {
            "chains": 2,
            "draws": 10,
            "warmup": 30,
            "max_thin": 1,
            "replicates": 40,
            "steps": 9,
        }
        functions = [torchgb.infer.fit, torchgb.deconvolve, torchgb.quantify, torchgb.pca]
        functions += [torchgb.SequentialPosterior.fit, torchgb.aggregate_labels]
        for defaults in (inspect.unwrap(function).__kwdefaults__ for function in functions):
            for name in defaults.keys() & short.keys():
                monkeypatch.setitem(defaults, name, short[name])
        for option in (option for c in main.commands.values() for option in c.params):
            if option.name in short:
                monkeypatch.setattr(option, "default", short[option.name])
        monkeypatch.setattr(tuning, "_grid", lambda given, top: [top / 2, top / 4])
        monkeypatch.setattr(saving, "_draw", lambda *_: {})
        return True

    return apply


def test_the_judges_example_finds_the_true_shares(data_dir, monkeypatch, tmp_path):
    pytest.importorskip("transformers")
    table = pd.read_csv(data_dir / "sentences" / "reviews.csv.gz")[::4]
    table.to_csv(tmp_path / "texts.csv", index=False)
    monkeypatch.setattr("sys.argv", ["", str(tmp_path / "texts.csv")])
    found = runpy.run_path(str(JUDGE))["fit"].summary().xs(1, level="class")
    truth = table.groupby("source")["positive"].mean()
    assert (abs(found["mean"] - truth) < 3 * found.sd).all()


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_the_example_runs_and_converges(path, shorten, capsys):
    shortened = path.stem in COSTLY and shorten()
    assert runpy.run_path(str(path))["fit"].converged or shortened
    assert "lower" in capsys.readouterr().out


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES[1:] if p not in WORKED and (blocks(p, "python") or commands(p))],
    ids=page_id,
)
def test_a_pages_code_runs(page, files, shorten, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "files"))
    shorten()
    exec("\n".join(blocks(page, "python")), {})
    for words in commands(page):
        shutil.rmtree("results", ignore_errors=True)
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert result.exit_code == 0, (words, result.stderr)


@pytest.mark.slow("network|csv|pyro|features|autoencoder")
@pytest.mark.parametrize("page", WORKED, ids=page_id)
def test_a_worked_page_prints_what_it_shows(page, tmp_path):
    """Another processor gives other digits, so only the words are compared."""

    def words(text):
        return re.sub(r"-?\d[\d.,e+-]*", "0", text).split()

    with torch.random.fork_rng():
        found = runpy.run_path(str(ROOT / "scripts" / "worked_pages.py"))["run"](page, tmp_path)
    assert words(found) == words(page.read_text()) and all(blocks(page, "text"))
    assert {path.name for path in tmp_path.rglob("*.png")} >= set(re.findall(r"\w+\.png", found))


def test_the_readme_shows_its_examples_output():
    names = {}
    with pyro.get_param_store().scope():
        exec("\n".join(blocks(PAGES[0], "python")), names)
    assert names["svi"].backend == "native"
    table, lines = names["fit"].summary(), blocks(PAGES[0], "text")[0].splitlines()[3:]
    shown = np.array([line.split()[1:3] for line in lines], float)
    assert [line.split()[0] for line in lines] == list(table.index)
    # Another processor rounds differently, so its chains go elsewhere.
    error = 4.5 * (2 / table["ess"]) ** 0.5 * table["sd"] + 0.0005
    assert (abs(shown - table[["mean", "sd"]]).le(error, axis=0)).all(axis=None)


@pytest.mark.parametrize("page", PAGES, ids=page_id)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
