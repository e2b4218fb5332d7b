"""The deconvolution sampler's growth with n, and the variational fit beside it.

The data are the paper's design with AR covariances: 3 replicates of 4 variables. A run is a whole
call of `deconvolve` with 3,000 sweeps, which fit the variance functions too. Compiling is left
out.
"""

import argparse
import functools
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torchgb
from torchgb.core.random import seeded

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.deconvolution import simulate, squared_error

RUN = {"warmup": 1000, "draws": 500, "max_thin": 4, "seed": 0}


def measure(subjects: int, threads: int, **options: Any) -> tuple[float, float, float]:
    """Return the seconds, the MiB that the fit adds to the peak, and 10^4 times its error."""
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", torchgb.FitWarning)
    data = simulate(np.random.default_rng(0), subjects, "AR")
    with threadpool_limits(threads):
        small = RUN | options | {"warmup": 20, "draws": 10, "method": "gibbs"}
        torchgb.deconvolve(data.w[:90], data.subject[:90], **small)
        before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
        fit = torchgb.deconvolve(data.w, data.subject, **RUN | options)
        seconds = time.perf_counter() - start
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    with seeded(0):
        return (
            seconds,
            memory,
            1e4 * squared_error(fit.log_prob, data.truth, data.truth.sample((10_000,))),
        )


def report(label: str, subjects: int, threads: int, **options: Any) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:  # For its own peak.
        seconds, memory, error = pool.submit(measure, subjects, threads, **options).result()
    print(
        f"{label:22} n = {subjects:<8,}{seconds:7.1f} s{memory:6.0f} MiB  ISE {error:.3f}",
        flush=True,
    )
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--chains", type=int, default=1)
    parser.add_argument("--large", action="store_true", help="go up to 100,000 subjects")
    options = parser.parse_args()
    run = functools.partial(report, threads=options.threads, chains=options.chains)
    run("compiled", 1000)
    if not options.large:
        return
    run("compiled", 10_000)
    sampling = run("compiled", 100_000)
    print(f"ratio {sampling / run('variational', 100_000, method='svi', max_thin=16):.1f}")


if __name__ == "__main__":
    main()
