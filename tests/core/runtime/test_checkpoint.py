"""A fit that is stopped anywhere and resumed gives what an unbroken one gives."""

import contextlib
import json
import multiprocessing
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from click.testing import CliRunner
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchgb
from scripts.simulations.deconvolution import recalls
from tests import runs
from tests.infer.mcmc.test_straightening import hidden
from tests.runs import assert_same
from torchgb.cli.main import main
from torchgb.core import storage
from torchgb.core.runtime import checkpoint

# No release has a checkpoint of these yet.
RUNS = runs.RUNS | {
    "hmc": lambda **options: runs.regression(method="hmc", **options),
    "funnel": lambda **options: (
        torchgb.infer.fit(
            hidden, torch.linspace(-2, 2, 12), **{"draws": 40, "max_thin": 1, "seed": 0} | options
        ).draws
    ),
}

pytestmark = pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
STORED = Path(__file__).parents[2] / "stored" / "checkpoints"
PINNED = json.loads((STORED.parent / "checkpoints.json").read_text())
SLOW = pytest.mark.slow(
    "torch|coarsened|minibatch|deconvolve-svi|structure|compositions|msng|starts|stages"
)
LONG = {"draws": 4000, "warmup": 2000, "max_thin": 1, "seed": 0}


@pytest.fixture
def steps(monkeypatch):
    """Lists the steps that are taken. Once there are `stop_at`, Ctrl-C comes in the next."""

    class Steps(list):
        stop_at = None

    taken, loop = Steps(), checkpoint.Checkpoint.loop

    def counted(self, name, *args, **live):
        for step in loop(self, name, *args, **live):
            yield step
            if len(taken) == taken.stop_at:
                raise KeyboardInterrupt  # The step has changed the state, and is not saved.
            taken.append((name, step))

    monkeypatch.setattr(checkpoint.Checkpoint, "loop", counted)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    return taken


@SLOW
@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_run_repeats_no_step_and_gives_the_same(name, steps, tmp_path, request):
    expected, whole = RUNS[name](seed=1), list(steps)
    steps.clear()
    thorough = request.config.getoption("--slow")
    stops = np.linspace(0, len(whole) - 1, 9) if thorough else [len(whole) / 6, len(whole) * 0.7]
    for steps.stop_at in sorted(set(map(int, stops))):
        with pytest.raises(KeyboardInterrupt, match="The run is saved"):
            RUNS[name](seed=1, checkpoint=tmp_path / "run")
    steps.stop_at, state = None, torch.get_rng_state()
    for _ in range(1 + thorough):  # A finished run's file gives its result again.
        assert_same(RUNS[name](seed=1, checkpoint=tmp_path / "run"), expected)
    assert steps == whole
    assert torch.equal(torch.get_rng_state(), state)
    assert os.listdir(tmp_path) == ["run"]


def test_episodic_variables_and_groups_resume_too(steps, tmp_path):
    w = recalls(np.random.default_rng(0), 200, odds=(1, 1, 0))[0]
    options = {"by": np.arange(200) % 2, "order_effect": True, "seed": 1}
    options |= {"chains": 2, "draws": 10, "warmup": 20, "components": 2, "error_components": 2}
    expected, whole = torchgb.deconvolve(w, **options), len(steps)
    steps.clear()
    for steps.stop_at in (2, 10, 25, whole // 2):
        with pytest.raises(KeyboardInterrupt):
            torchgb.deconvolve(w, checkpoint=tmp_path / "run", **options)
    steps.stop_at = None
    found = torchgb.deconvolve(w, checkpoint=tmp_path / "run", **options)
    assert found.episodic == [0]
    assert_same(found._tensors, expected._tensors)
    with pytest.raises(torchgb.InputError, match="other transform"):
        torchgb.deconvolve(w, checkpoint=tmp_path / "run", transform="log", **options)


@pytest.mark.parametrize("name", ["quantify", "nuts", "deconvolve"])
def test_a_resumed_run_logs_each_step_once(name, steps, tmp_path):
    def curves(folder):
        events = EventAccumulator(str(folder), {"scalars": 0}, purge_orphaned_data=False).Reload()
        return {tag: [e.step for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}

    RUNS[name](seed=1, log_dir=tmp_path / "whole")
    whole, options = len(steps), {"checkpoint": tmp_path / "run", "log_dir": tmp_path / "parts"}
    steps.clear()
    for steps.stop_at in whole // 3, whole * 2 // 3:
        with pytest.raises(KeyboardInterrupt):  # After a step that is logged and not saved
            RUNS[name](seed=1, **options)
    steps.stop_at = None
    RUNS[name](seed=1, **options)
    found, expected = curves(tmp_path / "parts"), curves(tmp_path / "whole")
    assert {tag: sorted(own) for tag, own in found.items()} == {
        tag: sorted(own) for tag, own in expected.items()
    }
    assert any(tag.endswith("convergence/log10_r_hat_minus_1") for tag in found)


def stored_names(packed):
    """Yield the path of every name in a loop's packed state."""
    kind, content = next(iter(packed.items())) if isinstance(packed, dict) else (None, packed)
    if kind in ("record", "dict"):
        for key, part in content[1].items() if kind == "record" else content:
            own = f"{content[0]}.{key}" if kind == "record" else str(key)
            yield from [f"{own}/{path}" for path in stored_names(part)] or [own]
    elif kind in (None, "tuple") and isinstance(content, list):
        yield from (path for part in content for path in stored_names(part))


def format_of(path):
    metadata = storage.read(path)[1]
    loops = {key: sorted(set(stored_names(loop[0]))) for key, loop in metadata["loops"].items()}
    return {"facts": sorted(metadata["facts"])} | loops


@SLOW
@pytest.mark.parametrize("name", RUNS)
def test_the_names_in_a_checkpoint_are_the_pinned_ones(name, tmp_path):
    RUNS[name](seed=0, checkpoint=tmp_path / "run")
    found = format_of(tmp_path / "run")
    assert {key: " ".join(names) for key, names in found.items()} == PINNED[name]
    # Only the facts that both sides have are compared, so none may go without a migration.
    gone = {"backend"} if name.startswith("deconvolve") else set()
    released = name in runs.RUNS
    for stored in (STORED / name, STORED / "edition-4" / name) if released else ():
        assert set(format_of(stored)["facts"]) - gone <= set(found["facts"])


@pytest.mark.parametrize(
    "options",
    [{}, {"estimator": "sng"}, {"optim": lambda: pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.9})}],
)
def test_msng_goes_on_from_its_state_dict(options, tmp_path):
    def make():
        own = {name: value() if callable(value) else value for name, value in options.items()}
        return torchgb.infer.MSNG(runs.mixture, seed=0, samples=2, **own)

    y, first, second = runs.Y[:8].float(), make(), make()
    for _ in range(4):
        first.step(y)
    torch.save(first.state_dict(), tmp_path / "state")
    second.load_state_dict(torch.load(tmp_path / "state", weights_only=True))
    assert [second.step(y) for _ in range(4)] == [first.step(y) for _ in range(4)]
    assert_same(second.probabilities("z"), first.probabilities("z"))


def test_without_a_seed_a_run_takes_its_checkpoints(tmp_path):
    assert_same(*(runs.quantify(checkpoint=tmp_path / "run") for _ in range(2)))


@pytest.mark.parametrize(
    ("run", "first", "second", "said"),
    [
        (runs.quantify, {}, {"draws": 11}, "draws=10, not 11"),
        (runs.quantify, {"seed": 1}, {"seed": 2}, "seed=1, not 2"),
        (runs.quantify, {"prior": [1, 1, 1]}, {"prior": [1, 1, 2]}, "other prior"),
        (runs.quantify, {}, {"unlabeled": runs.PREDICTIONS[1:]}, "other data"),
        (runs.binned, {}, {"rows": slice(None, None, -1)}, "other data"),
        (runs.crowd, {}, {"prior": (4, 1)}, "other priors"),
        (runs.deconvolve, {}, {"errors": "independent"}, "errors='heteroscedastic', not"),
    ],
)
def test_other_data_or_settings_are_refused(run, first, second, said, tmp_path):
    run(checkpoint=tmp_path / "run", **first)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(torchgb.InputError, match=said):
        run(checkpoint=tmp_path / "run", **second)
    assert (tmp_path / "run").read_bytes() == before


def test_another_loss_prior_or_closed_over_row_is_refused(tmp_path):
    def fit(y=runs.Y, power=2, scale=5.0):
        prior = {"beta": pyro.distributions.Normal(0.0, scale).expand([2])}
        x = runs.X.float()
        posterior = torchgb.GibbsPosterior(lambda p: (y - x @ p["beta"]).abs() ** power, prior)
        return posterior.fit(method="laplace", checkpoint=tmp_path / "run")

    assert_same(fit().draws, fit().draws)
    for change in ({"y": runs.Y + torch.eye(90)[7] / 10}, {"power": 1.9}, {"scale": 4.0}):
        with pytest.raises(torchgb.InputError, match="other densities at site"):
            fit(**change)


def capped(cap, **options):
    """The cap changes the loss only near the posterior, at 3."""
    prior = {"m": pyro.distributions.Normal(0.0, 1.0)}
    stage = torchgb.Stage(lambda p, y: (y - p["m"].clamp(max=cap)) ** 2, prior)
    y = torch.linspace(2, 4, 200)
    if options.pop("staged", False):
        return torchgb.SequentialPosterior([stage]).fit(y, seed=0, **options)
    return torchgb.GibbsPosterior(stage.loss, prior).fit(y, seed=0, **runs.SHORT | options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"backend": "torch"},
        {"method": "gibbs"},
        {"method": "svi", "steps": 200},
        {"method": "laplace", "eta": "calibrate"},
        {"method": "laplace", "staged": True},
    ],
    ids=str,
)
def test_a_loss_that_changed_only_where_the_run_has_been_is_refused(options, steps, tmp_path):
    expected, whole = capped(10, **options).draws, len(steps)
    for steps.stop_at in [*range(1, whole, 5), None]:
        path = tmp_path / f"run-{steps.stop_at}"
        steps.clear()
        with contextlib.suppress(KeyboardInterrupt):
            capped(10, checkpoint=path, **options)
        steps.stop_at, before = None, path.read_bytes()
        with pytest.raises(torchgb.InputError, match=r"site 'loss'.*where the run has been"):
            capped(2, checkpoint=path, **options)
        assert path.read_bytes() == before
        assert_same(capped(10, checkpoint=path, **options).draws, expected)


def test_a_loss_that_changed_only_in_the_tail_of_the_draws_is_refused(tmp_path):
    cap = capped(10, draws=500, checkpoint=tmp_path / "run").draws["m"].quantile(0.99)
    with pytest.raises(torchgb.InputError, match="where the run has been"):
        capped(float(cap), draws=500, checkpoint=tmp_path / "run")


def test_the_same_loss_under_another_rounding_is_accepted(tmp_path):
    y = 1e4 + runs.Y.float()
    prior = {"m": pyro.distributions.Normal(3e3, 1e3)}
    losses = [lambda p, y: (y - 3 * p["m"]) ** 2, lambda p, y: (y - p["m"] - 2 * p["m"]) ** 2]
    options = runs.SHORT | {"checkpoint": tmp_path / "run"}
    assert_same(*(torchgb.GibbsPosterior(loss, prior).fit(y, **options).draws for loss in losses))


def test_a_file_that_is_not_this_runs_checkpoint_is_left_alone(tmp_path):
    runs.crowd(checkpoint=tmp_path / "crowd")
    shutil.copy(STORED.parent / "pca.safetensors", tmp_path / "fit")
    (tmp_path / "notes").write_text("mine")
    (tmp_path / "cut").write_bytes((tmp_path / "crowd").read_bytes()[:-9])
    said = {"crowd": "of 'crowd'", "fit": "a saved fit", "notes": "not a checkpoint", "": "folder"}
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name, message in (said | {"cut": "cut short"}).items():
        with pytest.raises(torchgb.InputError, match=message):
            runs.quantify(checkpoint=tmp_path / name)
    with pytest.raises(torchgb.InputError, match="is a checkpoint"):
        torchgb.load(tmp_path / "crowd")
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


@contextlib.contextmanager
def forked(work):
    def run():
        torch.set_num_threads(1)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        work()

    child = multiprocessing.get_context("fork").Process(target=run)
    child.start()
    try:
        yield child
    finally:
        child.kill()
        child.join()


def test_sigkill_at_random_moments_and_during_saves_loses_nothing(tmp_path, monkeypatch):
    expected, path = runs.quantify(**LONG), tmp_path / "run"
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    monkeypatch.setattr(checkpoint, "_WRITE_EVERY", 0)

    def die_in_the_third_save():
        saves = iter(range(3))
        os.fsync = lambda _: next(saves) == 2 and os.kill(os.getpid(), signal.SIGKILL)
        runs.quantify(checkpoint=path, **LONG)

    with forked(die_in_the_third_save) as child:
        child.join(60)
    assert child.exitcode == -signal.SIGKILL
    assert list(storage.read(path)[1]["loops"]) == ["warm-up 1"]
    for delay in np.random.default_rng(0).uniform(0.03, 0.15, 6):
        with forked(lambda: runs.quantify(checkpoint=path, **LONG)):
            time.sleep(delay)
        assert storage.read(path)[1]["kind"] == "checkpoint"
    assert_same(runs.quantify(checkpoint=path, **LONG), expected)
    assert os.listdir(tmp_path) == ["run"]


def test_a_full_disk_leaves_the_earlier_file_whole_and_the_fit_goes_on(tmp_path):
    resource = pytest.importorskip("resource")
    fit = torchgb.quantify(runs.PREDICTIONS, runs.LABELED, "truth", **LONG)
    (tmp_path / "fit").write_bytes(b"earlier")

    def with_little_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
        with pytest.raises(OSError, match="could not be written"):
            fit.save(tmp_path / "fit", overwrite=True)
        with pytest.warns(torchgb.FitWarning, match="checkpoint is behind"):
            assert_same(
                runs.quantify(checkpoint=tmp_path / "run", **LONG | {"chains": 4}), fit.draws
            )

    with forked(with_little_room) as child:
        child.join(60)
    assert child.exitcode == 0
    assert (tmp_path / "fit").read_bytes() == b"earlier"
    assert sorted(os.listdir(tmp_path)) == ["fit", "run"]
    assert_same(runs.quantify(checkpoint=tmp_path / "run", **LONG | {"chains": 4}), fit.draws)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_makes_the_command_save_and_exit(number, tmp_path):
    runs.VOTES.to_csv(tmp_path / "votes.csv", index=False)
    words = ["crowd", str(tmp_path / "votes.csv"), "--prior", "5", "1", "--steps", "40", "--json"]
    saved, expected = (
        [*words, "--checkpoint", str(tmp_path / "run")],
        CliRunner().invoke(main, words),
    )

    def signalled():
        step, checkpoint._WRITE_EVERY, checkpoint._WORK_PER_SAVE = torchgb.infer.MSNG.step, 99, 0

        def watched(self):
            if self._steps == 20:
                os.kill(os.getpid(), number)
            return step(self)

        torchgb.infer.MSNG.step = watched
        result = CliRunner().invoke(main, [*saved, "--out", str(tmp_path / "out")])
        assert (result.exit_code, result.stdout) == (128 + number, "")
        assert result.stderr.startswith("Stopped. The run is saved in")

    with forked(signalled) as child:
        child.join(60)
    assert child.exitcode == 0
    assert ["step", 20] in storage.read(tmp_path / "run")[1]["loops"]["MSNG 1"][0]["dict"]
    assert CliRunner().invoke(main, saved).stdout == expected.stdout
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
