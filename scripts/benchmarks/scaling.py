"""Each method's time and memory, at its usual size and with ten times the rows.

Every figure is one call with default settings, in a process of its own. A small call comes first,
so imports and compiling are not timed. The memory is the peak of the whole process, with the data.
"""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from threadpoolctl import threadpool_limits

import torchgb

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.binned import simulate as cells
from scripts.simulations.deconvolution import simulate as recalls
from scripts.simulations.glm import simulate as groups
from scripts.simulations.pca import simulate as table
from scripts.simulations.quantification import simulate as predictions

Call = Callable[[], Any]


def posterior(rng: np.random.Generator, rows: int) -> Call:
    x = rng.normal(size=(rows, 5))
    y = x.sum(1) + rng.standard_t(4, rows)
    prior = {"beta": dist.Normal(0.0, 10.0).expand([5])}
    model = torchgb.GibbsPosterior(lambda p, x, y: (y - x @ p["beta"]).square(), prior)
    short: Any = {"draws": 10} if rows < 200 else {}
    return lambda: model.fit(x, y, eta="calibrate", seed=0, **short)


def quantify(rng: np.random.Generator, rows: int) -> Call:
    data = predictions(unlabeled=rows)
    return lambda: torchgb.quantify(*data, seed=0)


def pca(rng: np.random.Generator, rows: int) -> Call:
    x = table(rng, rows, 50)
    return lambda: torchgb.pca(x, 5, scale=False, seed=0)


def glm(rng: np.random.Generator, rows: int) -> Call:
    x, y, group, _ = groups(rng, "poisson", rows=max(rows // 13, 8))
    return lambda: torchgb.glm(x, y, group, family="poisson", seed=0)


def crowd(rng: np.random.Generator, rows: int) -> Call:
    task, worker = np.arange(rows) // 5, rng.integers(0, 100, rows)
    label = np.where(rng.random(rows) < rng.uniform(0.3, 0.9, 100)[worker], task, worker + task) % 4
    votes = pd.DataFrame({"task": task, "worker": worker, "label": label})
    return lambda: torchgb.aggregate_labels(votes, seed=0)


def binned(rng: np.random.Generator, rows: int) -> Call:
    data = cells(rng, rows // 6, 500 if rows >= 1000 else 20)
    classifier = torchgb.BinnedClassifier(data.label_map)
    train, held = data.train, data.validation
    return lambda: classifier.fit(*train, validation=held).result_


def deconvolve(rng: np.random.Generator, rows: int) -> Call:
    data = recalls(rng, rows // 3, "AR")
    short: Any = {"draws": 10, "warmup": 20} if rows < 1000 else {}
    return lambda: torchgb.deconvolve(data.w, data.subject, seed=0, **short)


USUAL = {
    posterior: 1000,
    quantify: 100_000,
    pca: 1000,
    glm: 500,
    crowd: 10_000,
    binned: 4800,
    deconvolve: 3000,
}


def measure(method: Callable[..., Call], rows: int, threads: int) -> str:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore", torchgb.FitWarning)
    with threadpool_limits(threads):
        method(np.random.default_rng(0), 180)()
        call = method(np.random.default_rng(0), rows)
        start = time.perf_counter()
        converged = call().converged
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{seconds:7.1f} s {peak / 2**20:6.2f} GiB" + "  not converged" * (not converged)


def main() -> None:
    names = {method.__name__: method for method in USUAL}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=names, default=names)
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    for name in options.methods:
        for rows in (USUAL[names[name]], 10 * USUAL[names[name]]):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                found = pool.submit(measure, names[name], rows, options.threads).result()
            print(f"{name:11}{rows:10,} rows {found}", flush=True)


if __name__ == "__main__":
    main()
