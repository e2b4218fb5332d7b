"""Compiled NUTS beside NumPyro and nutpie, in effective draws per second of the slowest parameter.

Every tool and model gets a fresh process, with its imports done before the clock starts and what it
keeps on disk in place. "Whole" is the first call, compilation included. "Compiled" is the median of
further calls, or the first without its compilation if that is slow. A peer is credited with the
better of its mass matrices: diagonal, and dense or of low rank. NumPyro's dense one is not tried
beyond 300 parameters. torchgb runs with its defaults. Each of its calls records the model anew,
since the data may have changed. "Compiled" leaves that out, and "again" is the whole of a further
call. Last come the effective draws per 1,000 gradients, after the warm-up.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import peers
import posteriors

import torchgb.infer.fitting
from torchgb.compiler.targets.native.routines import ROUTINES
from torchgb.core.diagnostics import ess_and_r_hat
from torchgb.infer.density.evaluation import compiled

LARGE = ("radon_all", "ovarian", "correlated", "volatility", "topics")


def ours(name: str, repeats: int, path: str) -> None:
    warnings.simplefilter("ignore")
    data, model = list(np.load(path).values()), (posteriors.MODELS | posteriors.HARD)[name]

    def sample(seed: int) -> tuple[dict, float]:
        spent.append(0.0)
        fit = torchgb.infer.fit(model, *data, seed=seed, progress=False)
        assert fit.info["backend"] == "compiled", fit.info["backend_reason"]
        draws = {site: own for site, own in fit.draws.items() if own.is_floating_point()}
        return draws, float(fit._group("sample_stats")["n_steps"].sum())

    def compile(*args: Any) -> Any:
        begun = time.perf_counter()
        found = plain(*args)
        spent[-1] += time.perf_counter() - begun
        return found

    spent: list[float] = []
    plain, compiled.Compiled._compile = compiled.Compiled._compile, compile
    peers.timed(lambda: sample, repeats, path)
    np.savez(path, **dict(np.load(path)), recording=spent)


def rates(command: list[str], name: str, threads: int, options: Any) -> list[float]:
    """Run a tool, and return its four rates. One that fails, or overruns the limit, gets zeros."""
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "run.npz")
        np.savez(path, *posteriors.data_of(name))
        try:
            subprocess.run([*command, path], env=environment, check=True, timeout=options.limit)
        except subprocess.SubprocessError as error:
            print(name, *command[2:5:2], type(error).__name__, file=sys.stderr)
            return [0.0] * 4
        runs = dict(np.load(path))
    seconds, least = runs["seconds"], []
    for at in range(len(seconds)):
        own = [draws for key, draws in runs.items() if key.startswith(f"{at}/")]
        least.append(min(np.nan_to_num(ess_and_r_hat(draws)[0]).min() for draws in own))
    if options.keep:
        first = {key[2:]: draws for key, draws in runs.items() if key.startswith("0/")}
        np.savez(Path(options.keep) / "-".join([name, *command[2:5:2]]), **first)
    ess, later = np.array(least), slice(len(least) > 1, None)
    each = ess / (seconds - runs.get("recording", 0)), ess / seconds, 1000 * ess / runs["steps"]
    return [ess[0] / (seconds[0] + runs["compiling"]), *(np.median(own[later]) for own in each)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(posteriors.MODELS), help="or 'hard'")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--limit", type=int, default=300, help="the seconds that a tool may take")
    parser.add_argument("--python", default=sys.executable, help="one that has the peers")
    parser.add_argument("--keep", help="a folder for each tool's first draws")
    parser.add_argument("--ours", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.ours:
        return ours(options.models[0], options.repeats, options.ours)

    # What Numba compiles once per installation.
    torchgb.infer.fit(posteriors.arK, *posteriors.data_of("median_regression"))
    for routine in ROUTINES.values():
        routine()
    counts, ratios = [str(options.threads), str(options.repeats)], []
    print(f"{'whole, compiled, again':22}{'torchgb':>24}{'NumPyro':>16}{'nutpie':>16}", end="")
    print(f"{'ratio':>24}{'per 1,000 gradients':>24}")
    for name in posteriors.HARD if options.models == ["hard"] else options.models:
        own = [sys.executable, __file__, "--models", name, "--repeats", counts[1], "--ours"]
        found = [
            [0.0] * 4
            if (peer, mass) == ("numpyro", "dense") and name in LARGE
            else rates(
                [options.python, peers.__file__, peer, name, mass, *counts], name, 1, options
            )
            for peer, mass in itertools.product(["numpyro", "nutpie"], ["diagonal", "dense"])
        ]
        mine = np.array(rates(own, name, options.threads, options))
        theirs = np.reshape(found, (2, 2, 4)).max(1)
        ratios.append(mine[:3] / theirs.max(0)[:3])
        cells = [*mine[:3], *theirs[:, :2].ravel(), *ratios[-1], mine[3], *theirs[:, 3]]
        print(f"{name:22}" + "".join(f"{x:8.{int(x < 100)}f}" for x in cells), flush=True)
    print(f"{'geometric mean':78}" + "".join(f"{x:8.1f}" for x in np.exp(np.log(ratios).mean(0))))


if __name__ == "__main__":
    main()
