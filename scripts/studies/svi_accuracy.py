"""Default fits by SVI, against exact Gaussian posteriors and against NUTS on the benchmark's."""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

import torchgb

sys.path.append(str(Path(__file__).parents[2]))
from scripts.benchmarks.engine import posteriors


def regression(x: Tensor, y: Tensor, noise: float, batch: int | None) -> None:
    b = pyro.sample("b", dist.Normal(x.new_zeros(x.shape[1]), 1.0).to_event(1))
    with pyro.plate("rows", len(x), subsample_size=batch) as rows:
        pyro.sample("y", dist.Normal(x[rows] @ b, noise), obs=y[rows])


def errors(fit: torchgb.Fit, mean: Any, sd: Any) -> dict[str, Any]:
    """Return the worst error of a mean, in sds, and the least and the greatest ratio of sds."""
    table = fit.summary()
    ratios = table["sd"].to_numpy() / sd
    found = {"mean": (abs(table["mean"].to_numpy() - mean) / sd).max()}
    return found | {"least sd": ratios.min(), "most sd": ratios.max(), "converged": fit.converged}


def gaussian(
    size: int, rows: int, noise: float, batch: int | None, seed: int = 0
) -> dict[str, Any]:
    """Fit a regression whose columns are correlated in pairs."""
    generator = torch.Generator().manual_seed(seed)
    x, b, e = (
        torch.randn(shape, generator=generator, dtype=torch.float64)
        for shape in ((rows, size), (size,), (rows,))
    )
    x[:, 1::2] = 0.95 * x[:, ::2] + 0.31 * x[:, 1::2]
    y = x @ b + noise * e
    covariance = torch.linalg.inv(x.T @ x / noise**2 + torch.eye(size))
    mean, start = covariance @ x.T @ y / noise**2, time.perf_counter()
    fit = torchgb.infer.fit(regression, x, y, noise, batch, method="svi", seed=seed)
    found = errors(fit, mean.numpy(), covariance.diag().sqrt().numpy())
    return found | {"seconds": time.perf_counter() - start}


def against_nuts(name: str, seed: int = 0) -> dict[str, Any]:
    model, data = posteriors.MODELS[name], posteriors.data_of(name)
    exact, start = torchgb.infer.fit(model, *data, seed=seed).summary(), time.perf_counter()
    fit = torchgb.infer.fit(model, *data, method="svi", seed=seed)
    found = errors(fit, exact["mean"].to_numpy(), exact["sd"].to_numpy())
    return found | {"seconds": time.perf_counter() - start}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["gaussian", "benchmark"])
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    if parser.parse_args().part == "benchmark":
        found: dict[Any, Any] = {name: against_nuts(name) for name in posteriors.MODELS}
    else:
        cases = [(4, 20_000, 0.01, 256), (50, 200_000, 1.0, 64), (250, 1000, 1.0, None)]
        cases += [(250, 5000, 1.0, 128), (2000, 3000, 1.0, None)]
        found = {str(case): gaussian(*case) for case in cases}
    print(pd.DataFrame(found).T.infer_objects().round(2).to_string())


if __name__ == "__main__":
    main()
