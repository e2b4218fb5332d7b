"""Compiled NUTS beside NumPyro and nutpie, in effective draws per second of the slowest parameter.

Every tool and model gets a fresh process, with its imports done before the clock starts and what it
keeps on disk in place. "Whole" is the first call, compilation included. "Compiled" is the median of
further calls. A peer is credited with the better of its two mass matrices. torchgb runs with its
defaults. Each of its calls records the model anew, since the data may have changed. "Compiled"
leaves that out, and "again" is the whole of a further call.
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


def ours(name: str, repeats: int, path: str) -> None:
    warnings.simplefilter("ignore")
    data, model = list(np.load(path).values()), posteriors.MODELS[name]

    def sample(seed: int) -> dict:
        fit = torchgb.infer.fit(model, *data, seed=seed, progress=False)
        assert fit.info["backend"] == "compiled", fit.info["backend_reason"]
        return fit.draws

    def compile(*args: Any) -> None:
        begun = time.perf_counter()
        plain(*args)
        spent.append(time.perf_counter() - begun)

    spent: list[float] = []
    plain, compiled.Compiled._compile = compiled.Compiled._compile, compile
    peers.timed(lambda: sample, repeats, path)
    np.savez(path, **dict(np.load(path)), recording=spent)


def rates(command: list[str], name: str, threads: int) -> tuple[float, float, float]:
    """Run a tool, and return its three rates. One that fails, or takes five minutes, gets zero."""
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "run.npz")
        np.savez(path, *posteriors.data_of(name))
        try:
            subprocess.run([*command, path], env=environment, check=True, timeout=300)
        except subprocess.SubprocessError as error:
            print(error, file=sys.stderr)
            return 0.0, 0.0, 0.0
        runs = dict(np.load(path))
    calls = range(len(runs) // 2)
    ess = np.array([np.nan_to_num(ess_and_r_hat(runs[f"draws{at}"])[0]).min() for at in calls])
    seconds = np.array([runs[f"seconds{at}"] for at in calls])
    running = seconds - runs.get("recording", 0)
    return ess[0] / seconds[0], np.median((ess / running)[1:]), np.median((ess / seconds)[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(posteriors.MODELS))
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--python", default=sys.executable, help="one that has the peers")
    parser.add_argument("--ours", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.ours:
        return ours(options.models[0], options.repeats, options.ours)

    # What Numba compiles once per installation.
    torchgb.infer.fit(posteriors.arK, *posteriors.data_of("median_regression"))
    for routine in ROUTINES.values():
        routine()
    counts, ratios = [str(options.threads), str(options.repeats)], []
    print(f"{'whole, compiled, again':22}{'torchgb':>24}{'NumPyro':>16}{'nutpie':>16}{'ratio':>24}")
    for name in options.models:
        own = [sys.executable, __file__, "--models", name, "--repeats", counts[1], "--ours"]
        found = [
            rates([options.python, peers.__file__, peer, name, mass, *counts], name, 1)
            for peer, mass in itertools.product(["numpyro", "nutpie"], ["diagonal", "dense"])
        ]
        mine, theirs = rates(own, name, options.threads), np.reshape(found, (2, 2, 3)).max(1)
        ratios.append(mine / theirs.max(0))
        cells = "".join(f"{rate:8.0f}" for rate in [*mine, *theirs[:, :2].ravel()])
        print(f"{name:22}{cells}" + "".join(f"{x:8.1f}" for x in ratios[-1]), flush=True)
    print(f"{'geometric mean':78}" + "".join(f"{x:8.1f}" for x in np.exp(np.log(ratios).mean(0))))


if __name__ == "__main__":
    main()
