"""What `SVI` notices between steps, what it leaves to Pyro, and `run`."""

import _thread
import ctypes
import dataclasses
import itertools
import math
import os
import sys
import threading
import warnings
import weakref
from collections import ChainMap, UserDict
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import optim, param, plate, poutine, sample
from pyro.infer import RenyiELBO, Trace_ELBO, TraceGraph_ELBO, autoguide
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.testing import assert_close

import torchgb
from tests.infer.vi.stepping.twins import twins
from torchgb.infer.vi.stepping.rows import Batches

Y = torch.linspace(-1, 3, 12, dtype=torch.float64)
LEVEL = 0.0


def located(centre, y=Y, batch=None):
    mean = sample("mean", dist.Normal(centre, 0.3))
    with plate("rows", len(y), subsample_size=batch) as rows:
        sample("y", dist.Normal(mean, 1.0), obs=y[rows])


def guide(*_, **__):
    sample(
        "mean", dist.Normal(param("loc", torch.tensor(0.1)), param("log", torch.tensor(-1.0)).exp())
    )


def compared(setting, loss=Trace_ELBO, steps=40):
    """`setting()` returns a model, and what to do before a step. That may return arguments."""

    def make(kind):
        model, before = setting()
        svi = kind(model, guide, optim.Adam({"lr": 0.05}), loss())
        return svi, lambda at: svi.step(*(x if isinstance(x := before(at), tuple) else ()))

    with warnings.catch_warnings(action="ignore", category=torchgb.FitWarning):
        svi, backends, ours, pyros = twins(make, steps)
    assert_close(ours, pyros, rtol=1e-7, atol=1e-7, equal_nan=True)
    return svi, backends


def a_global():
    return lambda: located(LEVEL), lambda at: globals().update(LEVEL=at / 10)


def a_modules_global():
    own = sys.modules[__name__]
    return lambda: located(own.LEVEL), lambda at: setattr(own, "LEVEL", at / 10)


def a_closure():
    level = 0.0

    def before(at):
        nonlocal level
        level = at / 10

    return lambda: located(level), before


def an_entry():
    config = {"levels": [0, 0]}
    return lambda: located(config["levels"][1]), lambda at: config["levels"].__setitem__(1, at)


def a_property_of_a_trainer():
    class Trainer:
        step, shift = 0, 0.0

        def __init__(self):
            self.losses = []

        @property
        def level(self):
            return self.step / 10 + self.shift

        def model(self):
            located(self.level)

        def before(self, at):
            self.losses.append(at)
            self.step, Trainer.shift = at, at / 100

    trainer = Trainer()
    return trainer.model, trainer.before


def a_slot():
    config = dataclasses.make_dataclass(
        "Config", ["level"], slots=True, namespace={"__module__": __name__}
    )(0.0)
    config.__class__.__module__ = __name__
    return lambda: located(config.level), lambda at: setattr(config, "level", at / 10)


def a_computed_name():
    config, letter = SimpleNamespace(level_a=0.0), "a"
    return lambda: located(getattr(config, f"level_{letter}")), lambda at: setattr(
        config, "level_a", at
    )


def a_handlers_scale():
    handler = poutine.scale(scale=1.0)
    return handler(partial(located, 1.0)), lambda at: setattr(handler, "scale", 1 + at / 10)


def a_batch_in_a_dictionary():
    return lambda batch: located(0.0, batch["y"]), lambda at: ({"y": Y + at, "name": "train"},)


def a_short_last_batch():
    return partial(located, 0.0), lambda at: (Y.split(5)[at % 3] + at,)


def a_strided_view():
    table = torch.stack([Y, Y], 1)
    column = table[:, 1]
    return lambda: located(0.0, column), lambda at: table.add_(0.1)


def a_penalty_added_by_hand():
    def before(at):
        if at % 10 == 9:
            param("loc").square().backward()

    return partial(located, 0.0), before


def a_local_import():
    def model():
        from stepping_settings import level

        located(level)

    module = sys.modules["stepping_settings"] = ModuleType("stepping_settings")
    return model, lambda at: setattr(module, "level", at / 10)


def a_chain_of_dictionaries():
    class Dotted(dict):
        __getattr__ = dict.__getitem__

    inner = Dotted(level=0.0)
    config = ChainMap({}, UserDict(inner=inner))
    return lambda: located(config["inner"].level), lambda at: inner.update(level=at / 10)


def a_weak_reference():
    config = nn.Identity()
    proxy = weakref.proxy(config)
    return lambda: located(proxy.level), lambda at: setattr(config, "level", at / 10)


def names_that_nothing_reads():
    return lambda batch: located(0.0, batch["y"]), lambda at: ({"y": Y, "names": [f"file {at}"]},)


def observed_entries():
    y = Y.where(Y < 2, math.nan)
    return lambda: located(0.0, y[~y.isnan()]), lambda at: y.mul_(0.99)


@pytest.mark.parametrize(
    "setting",
    [
        a_global,
        a_modules_global,
        a_closure,
        an_entry,
        a_property_of_a_trainer,
        a_slot,
        a_computed_name,
        a_handlers_scale,
        a_batch_in_a_dictionary,
        a_short_last_batch,
        a_strided_view,
        a_penalty_added_by_hand,
        observed_entries,
        a_local_import,
        a_chain_of_dictionaries,
        a_weak_reference,
        names_that_nothing_reads,
    ],
)
def test_a_change_counts_at_the_next_step_and_is_compiled_for_once(setting):
    svi, backends = compared(setting)
    assert backends.count("native") >= 25 and svi._recordings <= 2, (svi.backend_reason, backends)


def at_twenty(change):
    return lambda at: at == 20 and change()


def an_array():
    array = np.zeros(2)
    return lambda: located(torch.tensor(array).sum()), at_twenty(lambda: array.fill(1))


def a_table():
    table = pd.DataFrame({"level": [0.0]})
    return lambda: located(float(table.level[0])), at_twenty(
        lambda: table.__setitem__("level", 2.0)
    )


def a_longer_list():
    levels = [0.0]
    return lambda: located(levels[-1]), at_twenty(lambda: levels.append(2.0))


def a_parameter_replaced():
    return partial(located, 0.0), at_twenty(
        lambda: pyro.get_param_store().__setitem__("loc", torch.tensor(5.0))
    )


def a_cleared_store():
    return partial(located, 0.0), at_twenty(pyro.clear_param_store)


def a_frozen_parameter():
    return partial(located, 0.0), at_twenty(lambda: param("log").requires_grad_(False))


def a_hook():
    return partial(located, 0.0), at_twenty(lambda: param("loc").register_hook(lambda g: -g))


def a_layers_setting():
    layer = nn.LeakyReLU(0.1)
    return lambda: located(layer(-Y[-1])), at_twenty(lambda: setattr(layer, "negative_slope", 0.9))


def a_ramp_that_ends():
    return lambda t: located(min(1.0, t / 20)), lambda at: (at,)


def a_native_value():
    value = ctypes.c_double(0.0)
    return lambda: located(value.value), at_twenty(lambda: setattr(value, "value", 2.0))


def the_environment():
    os.environ["STEPPING_LEVEL"] = "0"
    return lambda: located(float(os.getenv("STEPPING_LEVEL"))), at_twenty(
        lambda: os.environ.update(STEPPING_LEVEL="2")
    )


def other_packed_lengths():
    def model(lengths):
        packed = nn.utils.rnn.pack_padded_sequence(Y.view(2, 6, 1), lengths, batch_first=True)
        located(nn.utils.rnn.pad_packed_sequence(packed)[0].sum())

    return model, lambda at: (torch.tensor([6, 2 + (at >= 20)]),)


def another_mask():
    y = Y.where(Y < 2, math.nan)
    return lambda: located(0.0, y[~y.isnan()]), at_twenty(lambda: y[:2].fill_(math.nan))


@pytest.mark.parametrize(
    "setting",
    [
        an_array,
        a_table,
        a_longer_list,
        a_parameter_replaced,
        a_cleared_store,
        a_frozen_parameter,
        a_hook,
        a_layers_setting,
        a_ramp_that_ends,
        another_mask,
        a_native_value,
        the_environment,
        other_packed_lengths,
    ],
)
def test_a_change_of_the_program_is_compiled_anew(setting):
    svi, backends = compared(setting)
    assert "pyro" not in (backends[19], backends[-1]), (svi.backend_reason, backends)


def a_counter():
    state = SimpleNamespace(calls=0)

    def model():
        state.calls += 1
        located(state.calls / 10)

    return model, lambda at: None


def a_log():
    seen = []
    return lambda: seen.append(1) or located(len(seen) / 10), lambda at: None


def a_number_through_math():
    return lambda t: located(math.cos(t)), lambda at: (at / 10,)


def a_branch_on_a_draw():
    def model():
        mean = sample("mean", dist.Normal(0.0, 1.0))
        sample("y", dist.Normal(mean if mean > 0.5 else 0.0, 1.0), obs=Y[4])

    return model, lambda at: None


def a_value_in_numpy():
    return lambda: located(float(np.tanh(param("loc").detach().numpy()))), lambda at: None


def an_unregistered_layer():
    layer = nn.Linear(1, 1)
    return lambda: located(layer(Y[:1])[0]), lambda at: None


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        (a_counter, "changes 'calls'"),
        (a_log, "changes a list"),
        (a_number_through_math, ""),
        (a_branch_on_a_draw, "branches"),
        (a_value_in_numpy, "out of torch"),
        (an_unregistered_layer, "no pyro.param"),
    ],
)
def test_what_cannot_be_compiled_runs_in_pyro_and_says_why(setting, said):
    svi, backends = compared(setting, steps=60)
    assert backends[-1] == "pyro" and svi._recordings <= 4
    assert said in svi.backend_reason


def test_a_flows_cache_is_left_as_it_was():
    flow = dist.transforms.spline(1)
    law = dist.TransformedDistribution(dist.Normal(torch.zeros(1), 1.0).to_event(1), [flow])

    def model(y):
        pyro.module("flow", flow)
        with plate("rows", len(y)):
            sample("y", law, obs=y)

    svi, y = torchgb.infer.SVI(model, lambda y: None, optim.Adam({}), Trace_ELBO()), Y[:, None]
    for _ in range(8):
        svi.step(y), law.clear_cache()
    assert svi.backend != "pyro", svi.backend_reason


def test_the_user_is_told_of_arguments_that_never_repeat_and_of_steps_that_missed_a_change():
    svi = torchgb.infer.SVI(
        lambda y: located(0.0, torch.tensor(y)), guide, optim.Adam({}), Trace_ELBO()
    )
    with pytest.warns(torchgb.FitWarning, match="an argument keeps changing"):
        for at in range(60):
            svi.step(Y.numpy() + at)
    levels = itertools.cycle([0.0] * 5 + [1.0] * 100)
    svi = torchgb.infer.SVI(lambda: located(next(levels)), guide, optim.Adam({}), Trace_ELBO())
    with pytest.warns(torchgb.FitWarning, match="100 steps may have missed"):
        svi.run(200)


def test_hidden_state_is_found_and_the_user_is_told():
    counter = itertools.count()
    svi = torchgb.infer.SVI(
        lambda: located(next(counter) / 10), guide, optim.Adam({}), Trace_ELBO()
    )
    with pytest.warns(torchgb.FitWarning, match="runs in Pyro.*hidden state"):
        assert {(svi.step(), svi.backend)[1] for _ in range(30)} == {"pyro"}


@pytest.mark.parametrize(
    "loss",
    [
        TraceGraph_ELBO,
        partial(RenyiELBO, num_particles=3),
        lambda: Trace_ELBO().differentiable_loss,
        partial(Trace_ELBO, num_particles=4, vectorize_particles=True),
    ],
)
def test_other_losses_compile(loss):
    svi, backends = compared(lambda: (partial(located, 0.0, batch=5), lambda at: None), loss)
    assert backends[-1] == "native", svi.backend_reason


def test_invalid_data_get_pyros_error_and_change_nothing():
    svi = torchgb.infer.SVI(partial(located, 0.0), guide, optim.Adam({}), Trace_ELBO())
    for at in range(10):
        svi.step(Y + at)
    before = float(param("loc").detach())
    with pytest.raises(ValueError, match="log_prob at site 'y'"):
        svi.step(Y * math.nan)
    assert param("loc") == before and math.isfinite(svi.step(Y))


def test_run_finds_an_exact_posterior_from_minibatches():
    pyro.set_rng_seed(0)
    y = 2 + torch.randn(500)
    model = partial(located, 0.0, y, 100)
    schedule = optim.ClippedAdam({"lr": 0.05, "lrd": 0.9997, "clip_norm": 1e9})
    svi = torchgb.infer.SVI(model, autoguide.AutoNormal(model), schedule, Trace_ELBO())
    assert svi.run(20_000).shape == (20_000,) and svi.backend == "native"
    precision = 500 + 0.3**-2
    assert abs(param("AutoNormal.locs.mean") - y.sum() / precision) < 0.15 * precision**-0.5
    assert param("AutoNormal.scales.mean").item() == pytest.approx(precision**-0.5, rel=0.1)
    [state] = schedule.get_state()["AutoNormal.locs.mean"]["state"].values()
    assert state["step"] == 20_000


def test_a_seed_fixes_a_run_and_ctrl_c_leaves_a_whole_step():
    def trainer():
        pyro.clear_param_store()
        pyro.set_rng_seed(1)
        return torchgb.infer.SVI(
            partial(located, 0.0, batch=5), guide, optim.Adam({}), Trace_ELBO()
        )

    svi = trainer()
    svi.run(20)
    threading.Timer(0.05, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        svi.run(10**9)
    steps, loc = int(svi.optim.get_state()["loc"]["state"][0]["step"]), param("loc").item()
    again = trainer()
    again.run(20), again.run(steps - 20)
    assert param("loc").item() == pytest.approx(loc, abs=1e-9)


@pytest.mark.parametrize("steps", [3, 1000])
def test_tensorboard_has_the_parameters_the_step_size_and_the_norm(steps, tmp_path):
    own = partial(located, 0.0)
    svi = torchgb.infer.SVI(own, guide, optim.Adam({"lr": 0.02}), Trace_ELBO(), log_dir=tmp_path)
    losses = svi.run(steps)
    log = EventAccumulator(str(tmp_path)).Reload()
    last = {tag: log.Scalars(tag)[-1] for tag in log.Tags()["scalars"]}
    assert {point.step for point in last.values()} == {steps}
    assert last["svi.parameters/loc"].value == pytest.approx(param("loc").item())
    assert last["svi.training/step_size"].value == pytest.approx(0.02)
    assert last["svi.training/loss"].value == pytest.approx(losses[-max(1, steps // 100) :].mean())
    assert 0 < last["svi.training/gradient_norm"].value < 50


def test_batches_are_uniform_over_ordered_pairs_and_plates_are_independent():
    seeds = np.random.default_rng(0).integers(2**53, size=20_000).astype(float)
    first, second = Batches([(5, 4), (5, 4)])(seeds)
    assert (np.diff(np.sort(first)) > 0).all()
    pairs = np.bincount(5 * first[:, 0] + first[:, 3], minlength=25)
    assert stats.chisquare(pairs[pairs > 0]).pvalue > 1e-3 and (pairs > 0).sum() == 20
    assert stats.chisquare(np.bincount(5 * first[:, 0] + second[:, 0])).pvalue > 1e-3
