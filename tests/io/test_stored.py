"""Files that releases wrote must open, whole. `expected.json` holds their tables' column sums."""

import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import torchgb
from tests.infer.networks import nets
from torchgb.io.fits import _KINDS, read_fit
from torchgb.io.results import summary_table, tables

STORED = Path(__file__).parents[1] / "stored"
FITS = sorted(STORED.glob("*.safetensors"))
EXPECTED = json.loads((STORED / "expected.json").read_text())


def test_every_kind_has_a_file():
    assert {read_fit(path)._kind for path in FITS} == set(_KINDS)


@pytest.mark.parametrize("path", FITS, ids=lambda path: path.stem)
def test_a_stored_fit_gives_the_tables_that_it_gave(path):
    fit = read_fit(path)
    summary = summary_table(fit)
    if path.stem == "crowd":  # Its intervals are too narrow to show, and its draws are still there.
        assert (summary.upper - summary.lower == 1).all()
        summary = torchgb.Fit.summary(fit).assign(tasks=summary.tasks.to_numpy())
    found = {"summary": summary} | tables(fit)
    for name, sums in EXPECTED[path.stem].items():
        columns = found[name].rename(columns=str)[list(sums)]
        assert columns.sum().to_dict() == pytest.approx(sums, rel=1e-4, abs=1e-6), name


@pytest.mark.parametrize("path", FITS, ids=lambda path: path.stem)
def test_a_truncated_fit_is_refused(path, tmp_path):
    content = path.read_bytes()
    for length in (0, 5, 100, len(content) - 1):
        (tmp_path / "cut").write_bytes(content[:length])
        with pytest.raises(torchgb.InputError, match="cut short"):
            torchgb.load(tmp_path / "cut")


def test_a_stored_monitor_goes_on():
    monitor = torchgb.PrevalenceMonitor(["a", "b", "NA"], seed=0)
    monitor.load_state_dict(load_file(STORED / "monitor.state"))
    fit = monitor.compute()
    assert fit.raw.tolist() == pytest.approx(EXPECTED["monitor"]["raw"], abs=1e-6)
    assert (fit.info["unlabeled_rows"], fit.info["labeled_rows"]) == (90, 30)


def test_a_stored_network_predicts_what_it_did():
    net, expected = nets.NETS["strided"][0]().double(), EXPECTED["network predictions"]
    x = torch.linspace(-1, 1, 32).view(1, 2, 4, 4)
    fit = torchgb.load(STORED / "network.safetensors")
    drawn = nets.posterior_of(net).predict(fit, x, draws=20_000, seed=0)[:, 0]
    assert drawn.mean(0).tolist() == pytest.approx(expected["mean"])
    assert drawn.std(0).tolist() == pytest.approx(expected["sd"], rel=4.5 / 20_000**0.5)


def test_a_monitor_of_the_first_version_keeps_the_papers_model_until_it_is_reset():
    monitor, rows = torchgb.PrevalenceMonitor(["a", "b", "NA"], seed=0), 0.7 * torch.eye(3) + 0.1
    monitor.load_state_dict(load_file(STORED / "monitor.state"))
    monitor.update(rows)
    monitor.load_state_dict(monitor.state_dict())
    fit, paper = monitor.compute(), monitor.compute(whole_score=False)
    assert fit.summary().equals(paper.summary()) and "only their sums" in fit.notes[0]
    monitor.reset()
    monitor.update(rows)
    monitor.update(rows, torch.arange(3))
    assert monitor.compute().info["whole_score"]
