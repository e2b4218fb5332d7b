"""What each of two ranks runs: `job.py FOLDER CHECK...`. It compares with one process's result."""

import copy
import json
import os
import signal
import sys
import traceback
import warnings
import weakref
from pathlib import Path

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from click.testing import CliRunner
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DistributedSampler

import torchgb
from tests import runs
from tests.infer.networks import nets
from tests.runs import RUNS, assert_same
from torchgb.cli import quantify_chunks, report
from torchgb.cli.main import main
from torchgb.core.runtime import checkpoint, ranks
from torchgb.infer.mcmc.method_chains.native import NativeChains

RANK, FOLDER = int(os.environ["RANK"]), Path(sys.argv[1])
SHARDED = {"seed": 0, "distributed": "shards"}


def shards(count):
    """Uneven shards, and then each rank's turn to have none."""
    return [[slice(cut), slice(cut, None)][RANK] for cut in (count // 7, 0, count)]


def killed():
    checkpoint._WORK_PER_SAVE = checkpoint._WRITE_EVERY = 0
    sample, calls = NativeChains.sample, iter(range(99))

    def dying(*args):
        if RANK == 1 and next(calls) == 4:
            os.kill(os.getpid(), signal.SIGKILL)
        return sample(*args)

    NativeChains.sample = dying
    runs.quantify(runs.PREDICTIONS[shards(240)[0]], checkpoint=FOLDER / "run", **SHARDED)


def resumed():
    expected = runs.quantify(seed=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(NativeChains, "adapt")  # The warm-up is behind it.
        own = runs.PREDICTIONS[shards(240)[0]]
        assert_same(runs.quantify(own, checkpoint=FOLDER / "run", **SHARDED), expected)


def quantify():
    table = runs.PREDICTIONS.assign(region=runs.REGION % 3, weight=1 + runs.REGION % 2)
    names = table.assign(guess=runs.PREDICTIONS.idxmax(axis=1)).sort_values(["guess", "region"])
    for rows in (table, names[["guess", "region", "weight"]]):  # A shard of these lacks classes.
        expected = runs.quantify(rows, by="region", weights="weight", seed=0)
        for own in shards(240):
            assert_same(
                runs.quantify(rows[own], by="region", weights="weight", **SHARDED), expected
            )


def monitor():
    def fed(rows, labeled, **options):
        sums = torchgb.PrevalenceMonitor(3, seed=0, **runs.SHORT, **options)
        if len(runs.SHARES[rows]):
            sums.update(runs.SHARES[rows])
            sums.update(runs.SHARES[:60][labeled], runs.TRUTH[:60][labeled])
        return sums

    expected = fed(slice(None), slice(None)).compute().draws
    for rows, labeled in zip(shards(240), shards(60), strict=True):
        sums = fed(rows, labeled, distributed=True, log_dir=FOLDER / f"monitor-{RANK}")
        for _ in range(2):  # Computing must not add the others' rows to a rank's own.
            assert_same(sums.compute().draws, expected)
    assert (FOLDER / f"monitor-{RANK}").exists() == (RANK == 0)


def svi():
    # At a Gaussian's exact fit the gradient is mere rounding, which Adam would scale up.
    def drawn(rows=slice(None), **options):
        posterior = torchgb.GibbsPosterior(
            lambda *given: (1 + runs.squared(*given)).sqrt(), runs.PRIOR
        )
        own = {"method": "svi", "steps": 10, "eta": "calibrate", "seed": 0}
        return posterior.fit(runs.X[rows], runs.Y[rows], **runs.SHORT | own | options).draws

    expected = drawn()
    assert_same(drawn(distributed=True), expected, 1e-7)
    for own in shards(90)[:2]:
        assert_same(drawn(own, **SHARDED), expected, 1e-7)


def own_guide():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(y.new_zeros(()), 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    def fit(y, start, **options):
        pyro.clear_param_store()

        def guide(y):
            pyro.sample("mean", dist.Normal(pyro.param("loc", y.new_tensor(start)), 0.1))

        return torchgb.infer.fit(
            model, y, method="svi", guide=guide, steps=30, **runs.SHORT, **options
        )

    for own in shards(90)[:2]:  # Rank 0's start counts.
        found = fit(runs.Y[own], 1.0 + RANK, **SHARDED)
        assert_same(found.draws, fit(runs.Y, 1.0, seed=0, backend="torch").draws, 1e-9)


def minibatches():
    """A shard that counted too much or too little would move the ELBO by hundreds."""
    own, posterior = shards(90)[0], torchgb.GibbsPosterior(runs.squared, runs.PRIOR)
    exact = posterior.fit(runs.X, runs.Y, method="svi", seed=0)
    found = posterior.fit(runs.X[own], runs.Y[own], method="svi", batch_size=15, **SHARDED)
    table, losses = (
        exact.summary(),
        runs.squared({"beta": exact.draws["beta"][0, 0]}, runs.X, runs.Y),
    )
    error = 90 * losses.std() / (15 * 100) ** 0.5  # The ELBO is the mean of 100 minibatches.
    assert abs(found.info["elbo"] - exact.info["elbo"]) < 4 * error
    assert ((found.summary()["mean"] - table["mean"]).abs() < 0.4 * table["sd"]).all()


def binned(method="binned"):
    expected = runs.binned(method=method)["weights"]
    assert_same(runs.binned(method=method, distributed=True)["weights"], expected, 1e-3)
    for own in shards(240)[:2]:
        assert_same(runs.binned(own, method=method, **SHARDED)["weights"], expected, 1e-3)


def relabel():
    binned("relabel")


def expression():
    from tests.cells import LABEL_MAP, cells

    def fit(references, held, **options):
        classifier = torchgb.BinnedClassifier(LABEL_MAP, min_genes=50, n_genes=40, n_lam=4, n_rho=1)
        return classifier.fit(references, "label", validation=(held, "label"), **options)

    fine, coarse, held = cells(0), cells(1, coarse=True), cells(2)
    expected = fit({"fine": fine, "coarse": coarse}, held)
    own = {"fine": fine[shards(240)[0]].copy()} | ({"coarse": coarse} if RANK else {})
    found = fit(own, held[shards(240)[1]].copy(), distributed="shards")
    assert found.result_.genes == expected.result_.genes
    assert_same(found.predict_proba(held), expected.predict_proba(held), 1e-3)


def split(name, tolerance=0.0, **options):
    found = RUNS[name](seed=0, distributed=True, **options)
    assert_same(found, RUNS[name](seed=0, **options), tolerance)


def chains():
    split("quantify")
    split("quantify", chains=1)
    split("pca")


def other_chains():
    split("nuts", 1e-6, method="laplace", eta="bootstrap", replicates=41, adjust=False)
    for name in ("deconvolve", "coarsened", "structure", "compositions"):
        split(name)
    for name in ("nuts", "gibbs", "svi", "msng", "stages", "torch"):
        split(name, 1e-4)
    # Shards run torch's samplers, on the compiled density.
    own = shards(90)[0]
    expected = runs.regression(seed=0, eta="coverage", replicates=40, backend="torch")
    found = runs.regression((runs.X[own], runs.Y[own]), eta="coverage", replicates=40, **SHARDED)
    assert_same(found, expected, 1e-4)


def refusals():
    own, broken = runs.PREDICTIONS[shards(240)[0]], runs.PREDICTIONS.copy()
    broken.iloc[5, 0] = 7 if RANK else broken.iloc[5, 0]
    for message, call in {
        "other data.*distributed='shards'": lambda: runs.quantify(own, distributed=True),
        "seed=1, not 0": lambda: runs.quantify(own, seed=RANK, distributed="shards"),
        "Rank 1: unlabeled, row 5": lambda: runs.quantify(broken, **SHARDED),
        "all the labelled": lambda: torchgb.quantify(own, runs.LABELED[RANK:], "truth", **SHARDED),
        "how tables are to be read": lambda: runs.quantify(
            own, weights=[1] * len(own) if RANK else None, **SHARDED
        ),
        "has no rows": lambda: runs.quantify(own[:0], **SHARDED),
        "discrete or lie in the rows' plate": lambda: runs.discrete(**SHARDED),
    }.items():
        with pytest.raises(torchgb.InputError, match=message):
            call()
    with pytest.warns(torchgb.FitWarning, match="each copy is counted"):
        runs.quantify(**SHARDED)


def command():
    def run(name, *more):
        words = [name if name == "-" else FOLDER / name]
        words += ["--labeled", FOLDER / "labeled.csv", "--label-column", "truth"]
        words += ["--draws", 10, "--warmup", 30, "--json", *more]
        return CliRunner().invoke(main, ["quantify", *map(str, words)])

    report._draw = lambda *_: None
    expected, quantify_chunks.CHUNK = json.loads(run("all.csv").stdout)["summary"], 2000
    for name in ("all.csv", "part{rank}.csv"):
        more = ["--out", FOLDER / f"out-{RANK}"] * (name == "all.csv")
        result = run(name, "--distributed", *more)
        assert result.exit_code == 0, result.output
        assert result.output == "" if RANK else json.loads(result.stdout)["summary"] == expected
    assert (FOLDER / f"out-{RANK}").exists() == (RANK == 0)
    said = run("total{rank}.csv", "--distributed").stderr  # Only the other rank reads that row.
    assert RANK or "total1.csv, line" in said
    assert "standard input" in run("-", "--distributed").stderr
    assert RANK or len(pd.read_csv(FOLDER / "out-0" / "summary.csv")) == 3


def networks():
    net, x, y = nets.example("strided", rows=64)
    posterior, held = nets.posterior_of(net), (x + 0.1, y)
    for curvature in ("full", "kronecker", "diagonal"):
        options = nets.HELD | {"curvature": curvature}
        expected, own = posterior.fit(nets.loader(x, y), **options).sd, shards(64)[0]
        sampled = nets.loader(x, y, sampler=DistributedSampler(range(64), 2, RANK))
        for data, how in [
            (nets.loader(x[own], y[own]), "shards"),
            (sampled, True),
            (nets.loader(x, y, shuffle=True), True),
        ]:
            assert_same(posterior.fit(data, distributed=how, **options).sd, expected, 1e-9)
    assert "only this rank's rows" in posterior.fit(sampled, **nets.HELD).warnings[0]
    with pytest.raises(torchgb.InputError, match="pass distributed='shards'"):
        posterior.fit(nets.loader(x[own] + RANK, y[own]), distributed=True)
    with pytest.raises(torchgb.InputError, match=r"Rank 0.*no rows"):
        posterior.fit(nets.loader(x[: 9 * RANK], y[: 9 * RANK]), **SHARDED)

    mine = (held[0][own], y[own])
    fits = [posterior.fit(sampled, validation=mine, log_dir=FOLDER / "board", **SHARDED)]
    fits += [posterior.fit(sampled, method=m, steps=9, **SHARDED) for m in ("laplace", "svi")]
    fits.append(posterior.fit(nets.loader(x, y), validation=held, distributed=True))
    assert fits[0].info["validation_rows"] == 64 and all(fit.info["rows"] == 64 for fit in fits)
    assert_same(*ranks.join(True).gather([(fit.eta, fit.mean, fit.sd) for fit in fits]))


def ivon():
    """Two ranks with half of each batch take the steps of one with all of it."""
    ranks.join(True)
    net, x, y = nets.example("mlp", rows=8)
    held = x + 0.1, y
    parallel, fits = DistributedDataParallel(copy.deepcopy(net)), []
    for module, rows in ((net, slice(None)), (parallel, slice(RANK, None, 2))):
        optimiser = torchgb.infer.IVON(module.parameters(), rows=8)
        for _ in range(70):
            optimiser.zero_grad()
            with optimiser.sample():
                nets.CROSS_ENTROPY(module(x[rows]), y[rows]).mean().backward()
            optimiser.step()
        fits.append(optimiser.posterior(module))
    assert_same((fits[1].mean, fits[1].sd), (fits[0].mean, fits[0].sd), 1e-8)
    fit = nets.posterior_of(parallel, parameters="last_layer").fit(x, y, validation=held, **SHARDED)
    assert nets.posterior_of(net).predict(fit, x).shape == (400, 8, 3)


def stopped():
    ranks.join(True)
    torch.optim.Adam([torch.ones(1, requires_grad=True)])
    group = weakref.ref(torch.distributed.group.WORLD)
    ranks._stop()
    assert group() is None


def run_checks(checks):
    warnings.simplefilter("ignore", torchgb.FitWarning)
    for check in sys.argv[2:]:
        try:
            checks[check]()
        except BaseException:
            (FOLDER / f"{check}-{RANK}.failed").write_text(traceback.format_exc())
            raise
        (FOLDER / f"{check}-{RANK}.passed").touch()


if __name__ == "__main__":
    run_checks(globals())
