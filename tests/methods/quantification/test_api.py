import random

import numpy as np
import pyro
import pytest
import torch
from scipy.special import rel_entr
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchgb
from scripts.simulations.quantification import MATRIX, PREVALENCES, simulate

DATA = simulate()
QUICK = {"draws": 500, "warmup": 200, "seed": 0}


def test_a_seed_fixes_the_draws_whatever_the_threads_and_leaves_global_state_alone():
    pyro.clear_param_store()  # Another test's model may have left its own.

    def state():
        return torch.get_rng_state().tolist(), str(np.random.get_state()), random.getstate()

    before, threads = state(), torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        first = torchgb.quantify(*DATA, draws=100)
        torch.set_num_threads(1)
        again = torchgb.quantify(*DATA, draws=100, seed=first.info["seed"])
    finally:
        torch.set_num_threads(threads)
    other = torchgb.quantify(*DATA, draws=100)
    assert torch.equal(first.draws["prevalence"], again.draws["prevalence"])
    assert not torch.equal(first.draws["prevalence"], other.draws["prevalence"])
    assert state() == before
    assert not list(pyro.get_param_store())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dtype_and_device_follow_the_input(dtype):
    tensors = [torch.tensor(a, dtype=dtype) for a in DATA[:2]] + [torch.tensor(DATA.labels)]
    with torch.device("meta"):
        fit = torchgb.quantify(*tensors, **QUICK)
        fit.model()
    assert fit.draws["prevalence"].shape == (4, 500, 5)
    assert (fit.draws["prevalence"].dtype, fit.draws["prevalence"].device.type) == (dtype, "cpu")


def test_without_labelled_rows_it_is_the_plain_average_and_says_so():
    with pytest.warns(torchgb.FitWarning, match="plain average") as caught:
        fit = torchgb.quantify(DATA.unlabeled, seed=0)
    assert caught[0].filename == __file__
    assert fit.summary()["mean"].tolist() == pytest.approx(DATA.unlabeled.mean(0), abs=5e-4)
    for table in (fit.summary(), fit.summary(intervals="sandwich")):
        assert (table.lower == 0).all() and (table.upper == 1).all() and table.sd.isna().all()
    assert "95%" not in repr(fit)
    assert (fit.misclassification.to_numpy() == np.eye(5)).all()
    empty = torchgb.quantify(DATA.unlabeled, DATA.labeled[:0], DATA.labels[:0], seed=0)
    assert empty.summary().equals(fit.summary())


def test_populations_differ_by_an_unknown_amount_unless_the_errors_are_known():
    said, by = np.repeat([0, 1, 0, 1], [800, 200, 600, 400]), np.repeat(["a", "b"], 1000)
    fit = torchgb.quantify(said, by=by, seed=0)
    found = fit.difference("b", "a").loc[1]
    assert (found.lower, found.upper) == (-1, 1) and np.isnan(found.above_zero)
    assert (fit.summary().upper == 1).all() and (fit.summary("overall").lower == 0).all()
    found = torchgb.quantify(said, by=by, matrix=np.eye(2), seed=0).difference("b", "a").loc[1]
    assert found.sd == pytest.approx(((0.16 + 0.24) / 1000) ** 0.5, rel=0.05)


def test_a_class_without_labelled_rows_stays_in():
    keep = DATA.labels != 3
    fit = torchgb.quantify(DATA.unlabeled, DATA.labeled[keep], DATA.labels[keep], seed=0)
    assert any(
        "class 3." in warning and "rests on the prior" in warning for warning in fit.warnings
    )
    for intervals in ("credible", "sandwich"):
        row = fit.summary(intervals=intervals).loc[3]
        assert row.lower < PREVALENCES[0, 3] < row.upper


def test_classes_that_cannot_be_told_apart_are_wide_and_named():
    matrix = 0.8 * np.eye(4) + 0.05
    matrix[1] = matrix[2] = (matrix[1] + matrix[2]) / 2
    fit = torchgb.quantify(*simulate(np.array([0.2, 0.5, 0.1, 0.2]), matrix), seed=0)
    widths = fit.summary().eval("upper - lower")
    assert fit.confounded == [(1, 2)]
    assert any("1 from 2" in warning for warning in fit.warnings)
    assert widths[[1, 2]].min() > 0.3 > 0.1 > widths[[0, 3]].max()
    assert torchgb.quantify(*DATA, **QUICK).warnings == []


def test_a_short_run_says_that_it_has_not_converged():
    with pytest.warns(torchgb.ConvergenceWarning, match="Raise draws"):
        fit = torchgb.quantify(*DATA, draws=20, seed=0)
    assert not fit.converged


def test_an_ensemble_survives_export_and_storage(tmp_path):
    unlabeled, labeled, beliefs = simulate(matrix=np.stack([MATRIX] * 2), uncertain=True)
    members = [dict(zip("xy", tables, strict=True)) for tables in (unlabeled, labeled)]
    fit = torchgb.quantify(
        *members, beliefs, classes=list("abcde"), matrix_prior="identity", **QUICK
    )
    fit.save(tmp_path / "fit.safetensors")
    loaded = torchgb.load(tmp_path / "fit.safetensors")

    assert type(loaded) is type(fit)
    assert loaded.summary(intervals="sandwich").equals(fit.summary(intervals="sandwich"))
    assert loaded.misclassification.equals(fit.misclassification)
    assert loaded.model()["misclassification"].shape == (2, 5, 5)
    cell = (
        loaded.to_arviz()
        .posterior["misclassification"]
        .sel(classifier="y", true="b", predicted="c")
    )
    assert float(cell.mean()) == pytest.approx(fit.misclassification.loc[("y", "b"), "c"])
    assert fit.summary("misclassification").loc[
        "misclassification[y, b, c]", "mean"
    ] == pytest.approx(float(cell.mean()))


@pytest.mark.parametrize("own_writer", [False, True])
def test_tensorboard_gets_traces_histograms_and_diagnostics(tmp_path, own_writer):
    writer = SummaryWriter(tmp_path) if own_writer else None
    fit = torchgb.quantify(*DATA, log_dir=None if own_writer else tmp_path, writer=writer, **QUICK)
    events = EventAccumulator(str(tmp_path), {"histograms": 0}).Reload()
    trace = events.Scalars("quantify.prevalence/2")
    assert trace[-1].value == pytest.approx(float(fit.draws["prevalence"][0, -1, 2]))
    assert len(events.Histograms("quantify.prevalence_draws/2")) >= 10
    r_hat = events.Scalars("quantify.convergence/max_r_hat")[-1].value
    assert r_hat == pytest.approx(fit.summary().r_hat.max())
    assert torch.equal(
        fit.draws["prevalence"], torchgb.quantify(*DATA, **QUICK).draws["prevalence"]
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"eta": 0},
        {"eta": "auto"},
        {"draws": 1.5},
        {"seed": -1},
        {"method": "x"},
        {"device": "gpu"},
        {"draws": 10**12},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(torchgb.InputError, match=next(iter(settings))):
        torchgb.quantify(*DATA, **settings)


def test_the_loss_at_the_posterior_mean_is_that_of_the_rows():
    unlabeled, labeled, labels = simulate(unlabeled=20_000)
    fit = torchgb.quantify(unlabeled, labeled, labels, **QUICK)
    matrix = fit.misclassification.to_numpy()
    expected = {
        "unlabeled": rel_entr(unlabeled, fit.summary()["mean"].to_numpy() @ matrix).sum(1).mean(),
        "labeled": rel_entr(labeled, matrix[labels]).sum(1).mean(),
    }
    assert fit.info["loss"] == pytest.approx(expected)
