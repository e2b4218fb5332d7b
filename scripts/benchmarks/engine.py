"""Compiled NUTS beside NumPyro and nutpie, in effective draws per second of the slowest parameter.

Every tool and model gets a fresh process, with its imports done before the clock starts. "Whole" is
the first call, compilation included. "Compiled" is the median of further calls. A peer is credited
with the better of its two mass matrices. torchgb runs with its defaults; its further calls record
the model again, and that time is not taken out.
"""

import argparse
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import peers
import posteriors

import torchgb.infer.fitting
from torchgb.core.diagnostics import ess_and_r_hat


def ours(name: str, repeats: int, path: str) -> None:
    warnings.simplefilter("ignore")
    data, model = list(np.load(path).values()), posteriors.MODELS[name]

    def sample(seed: int) -> dict:
        fit = torchgb.infer.fit(model, *data, seed=seed, progress=False)
        assert fit.info["backend"] == "compiled", fit.info["backend_reason"]
        return fit.draws

    peers.timed(lambda: sample, repeats, path)


def rates(command: list[str], name: str, threads: int) -> tuple[float, float]:
    """Run a tool, and return its two rates. One that fails, or takes ten minutes, gets zero."""
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "run.npz")
        np.savez(path, *posteriors.data_of(name))
        try:
            subprocess.run([*command, path], env=environment, check=True, timeout=600)
        except subprocess.SubprocessError as error:
            print(error, file=sys.stderr)
            return 0.0, 0.0
        runs = dict(np.load(path))
    first, *further = (
        np.nan_to_num(ess_and_r_hat(runs[f"draws{at}"])[0]).min() / runs[f"seconds{at}"]
        for at in range(len(runs) // 2)
    )
    return first, statistics.median(further)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(posteriors.MODELS))
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--python", default=sys.executable, help="one that has the peers")
    parser.add_argument("--ours", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.ours:
        return ours(options.models[0], options.repeats, options.ours)

    torchgb.infer.fit(posteriors.arK, *posteriors.data_of("median_regression"))  # Numba's cache.
    counts, ratios = [str(options.threads), str(options.repeats)], []
    print(f"{'whole, compiled':22}{'torchgb':>16}{'NumPyro':>16}{'nutpie':>16}{'ratio':>16}")
    for name in options.models:
        own = [sys.executable, __file__, "--models", name, "--repeats", counts[1], "--ours"]
        found = [
            rates([options.python, peers.__file__, peer, name, mass, *counts], name, 1)
            for peer, mass in itertools.product(["numpyro", "nutpie"], ["diagonal", "dense"])
        ]
        row = np.array([rates(own, name, options.threads), *np.reshape(found, (2, 2, 2)).max(1)])
        ratios.append(row[0] / row[1:].max(0))
        cells = "".join(f"{whole:8.0f}{compiled:8.0f}" for whole, compiled in row)
        print(f"{name:22}{cells}{ratios[-1][0]:8.1f}{ratios[-1][1]:8.1f}", flush=True)
    whole, compiled = np.exp(np.log(ratios).mean(0))
    print(f"{'geometric mean':70}{whole:8.1f}{compiled:8.1f}")


if __name__ == "__main__":
    main()
