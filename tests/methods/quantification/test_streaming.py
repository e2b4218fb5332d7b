import copy
import inspect
from dataclasses import fields

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load, save
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import torchgb
from scripts.simulations.quantification import simulate
from tests.prevalences import NAMES, PAIR, QUICK, SKEWED, THREE
from torchgb import PrevalenceMonitor
from torchgb.methods.quantification.options import Options

UNLABELED, LABELED, LABELS = map(
    torch.from_numpy, simulate(SKEWED, THREE, unlabeled=500, labeled=90)
)


def filled(classes=3, **options):
    monitor = PrevalenceMonitor(classes, **QUICK | options)
    monitor.update(UNLABELED)
    monitor.update(LABELED, LABELS)
    return monitor


def assert_same(fit, other):
    assert fit.eta == other.eta
    assert fit.draws["prevalence"].dtype == other.draws["prevalence"].dtype
    assert torch.equal(fit.draws["prevalence"], other.draws["prevalence"])


@given(
    size=st.integers(7, 600),
    dtype=st.sampled_from([torch.float64, torch.float32, torch.bfloat16]),
    weighted=st.booleans(),
)
def test_streaming_in_any_batches_equals_the_one_shot_fit(size, dtype, weighted):
    short = {"draws": 10, "warmup": 30, "max_thin": 1, "seed": 0}
    unlabeled, labeled = UNLABELED.to(dtype), LABELED.to(dtype)
    weights = 1 + UNLABELED[:, 0] if weighted else None
    monitor = PrevalenceMonitor(3, **short)
    for rows in reversed(torch.arange(500).split(size)):
        monitor.update(unlabeled[rows], weights=weights[rows] if weighted else None)
    for rows in torch.arange(90).split(size):
        monitor.update(labeled[rows], LABELS[rows])
    assert_same(
        monitor.compute(), torchgb.quantify(unlabeled, labeled, LABELS, weights=weights, **short)
    )


def test_an_ensemble_with_hard_predictions_and_a_given_matrix_equals_it_too():
    soft, other = torch.from_numpy(simulate(SKEWED, PAIR).unlabeled)
    batch, options = (
        {"x": soft, "y": other.argmax(1)},
        {"matrix": dict(zip("xy", PAIR, strict=True)), "whole_score": False},
    )
    monitor = PrevalenceMonitor(3, classifiers=["x", "y"], **options, **QUICK)
    monitor.update({name: batch[name][:10] for name in "yx"})
    monitor.update([batch[name][10:] for name in "xy"])
    assert_same(monitor.compute(), torchgb.quantify(batch, **options, **QUICK))


def test_its_defaults_are_those_of_quantify():
    parameters = inspect.signature(torchgb.quantify).parameters
    defaults = {field.name: parameters[field.name].default for field in fields(Options)}
    defaults["labeled_by"] = defaults["labeled_by"] or "class"  # As it is for two tables.
    assert defaults == {field.name: field.default for field in fields(Options)}


def test_update_stays_on_the_batchs_device_reads_no_value_and_does_not_grow():
    monitor = PrevalenceMonitor(3)
    before = {name: value.shape for name, value in monitor.state_dict().items()}
    batch = torch.empty(64, 3, device="meta", requires_grad=True)  # Reading it would raise.
    for _ in range(2):
        monitor.update(batch.double(), weights=batch[:, 0])
        monitor.update(batch, torch.empty(64, dtype=torch.long, device="meta"))
    state = monitor.state_dict()
    assert {name: value.shape for name, value in state.items()} == before
    del state["header"]
    assert {(value.device.type, value.requires_grad) for value in state.values()} == {
        ("meta", False)
    }


def test_update_does_not_wait_for_a_gpu(cuda):
    monitor, tensors = PrevalenceMonitor(3, backend="numba", **QUICK), [UNLABELED, LABELED, LABELS]
    unlabeled, labeled, labels = (tensor.to(cuda) for tensor in tensors)
    torch.cuda.set_sync_debug_mode("error")
    try:
        monitor.update(unlabeled)
        monitor.update(labeled, labels)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert torch.equal(
        monitor.compute().draws["prevalence"].cpu(), filled().compute().draws["prevalence"]
    )


def test_states_merge_by_class_name_and_leave_each_other_alone():
    first, second = PrevalenceMonitor(NAMES, **QUICK), PrevalenceMonitor(["c", "a", "b"])
    with torch.inference_mode():
        first.update(UNLABELED[:100])
        first.update(LABELED[:40], LABELS[:40])
    second.update(UNLABELED[100:, [2, 0, 1]])
    second.update(LABELED[40:, [2, 0, 1]], (LABELS[40:] + 1) % 3)
    before = copy.deepcopy(second)
    assert_same(first.merge(second).compute(), filled(NAMES).compute())
    assert_same(second.compute(**QUICK), before.compute(**QUICK))
    with pytest.raises(torchgb.InputError, match="That state has the classes"):
        first.merge(PrevalenceMonitor(3).state_dict())


def test_the_state_travels_in_a_parents_checkpoint_and_keeps_its_precision():
    def parent(monitor):
        return nn.ModuleDict({"layer": nn.Linear(2, 3), "shares": monitor})

    model, other = parent(filled()).half(), parent(PrevalenceMonitor(3, **QUICK))
    state = load(save(model.state_dict()))
    other.load_state_dict(state)
    other["shares"].update(UNLABELED)
    other.load_state_dict(state)
    assert_same(other["shares"].compute(), filled().compute())
    with pytest.raises(RuntimeError, match=r"shares\.header"):
        other.load_state_dict({name: v for name, v in state.items() if name.startswith("layer")})


def test_reset_can_keep_the_labelled_rows():
    monitor = filled()
    with torch.inference_mode():
        monitor.reset(keep_labeled=True)
    with pytest.raises(torchgb.InputError, match="no unlabelled rows yet"):
        monitor.compute()
    monitor.update(UNLABELED)
    assert_same(monitor.compute(), filled().compute())
    monitor.reset()
    monitor.update(UNLABELED)
    assert monitor.compute().info["labeled_rows"] == 0


def test_bad_rows_are_set_aside_and_reported():
    monitor = filled()
    monitor.update(torch.tensor([[np.nan, 0.5, 0.5], [0.2, 0.2, 0.2], [-1, 1, 1]]).double())
    monitor.update(LABELED[:2], torch.tensor([3, -100]))
    with pytest.warns(torchgb.FitWarning, match="3 of 503 unlabelled") as caught:
        fit = monitor.compute()
    assert caught[0].filename == __file__
    assert "2 of 92 labelled" in fit.warnings[1]
    assert_same(fit, filled().compute())
    monitor.reset()
    monitor.update(UNLABELED.log())
    with pytest.raises(torchgb.InputError, match="apply softmax"):
        monitor.compute()


def test_each_compute_logs_shares_and_intervals(tmp_path):
    monitor = filled(["a/b", "c", "d"], log_dir=tmp_path)
    monitor.compute(step=7)
    row = monitor.compute().summary().loc["c"]
    events = EventAccumulator(str(tmp_path)).Reload()
    for tag, column in [("share", "mean"), ("lower", "lower"), ("upper", "upper")]:
        points = events.Scalars(f"prevalence.{tag}/c")
        assert [point.step for point in points] == [7, 8]
        assert points[1].value == pytest.approx(row[column])
    assert events.Scalars("prevalence.status/unlabeled_rows")[0].value == 500


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PrevalenceMonitor(1), "at least 2"),
        (lambda: PrevalenceMonitor(3, by="week"), "no option 'by'"),
        (lambda: PrevalenceMonitor(3, eta=-1), "eta"),
        (lambda: PrevalenceMonitor(4).update(UNLABELED), r"shape \(500, 3\)"),
        (lambda: PrevalenceMonitor(3).update(UNLABELED[0]), r"shape \(3,\)"),
        (lambda: PrevalenceMonitor(3).update(UNLABELED, LABELS), "500 rows"),
        (lambda: PrevalenceMonitor(3).update(NAMES), "use quantify"),
        (lambda: PrevalenceMonitor(3, classifiers=["x", "y"]).update(UNLABELED), "each classifier"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(torchgb.InputError, match=message):
        call()
