"""Coverage of 95% intervals on rows that are not independent, with the option for that and without.

Each coefficient's truth is the minimiser of the expected loss. Without the option, the share of
fits that warn is given too. The last designs are clean, or leave one eta to serve all parameters.
"""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from scipy import signal

import torchgb
from torchgb import losses

BETA = np.array([1.0, 0.5, -0.5])


class Problem(NamedTuple):
    loss: Callable[..., torch.Tensor]
    data: tuple
    truth: np.ndarray
    aware: dict[str, Any]  # The options that suit it.
    naive: dict[str, Any] | None = None  # Those that ignore the trouble, if not the default ones.


def linear(loss: torch.nn.Module) -> Callable[..., torch.Tensor]:
    return lambda params, x, y: loss(x @ params["beta"], y)


def clustered(rng: np.random.Generator, sizes: np.ndarray, loss: torch.nn.Module) -> Problem:
    """One column is the cluster's own, and one varies within it. Half of the noise is shared."""
    ids, count = np.repeat(np.arange(len(sizes)), sizes), len(sizes)
    own = 0.6 * rng.normal(size=count)[ids] + 0.8 * rng.normal(size=len(ids))
    x = np.c_[np.ones(len(ids)), rng.normal(size=count)[ids], own]
    y = x @ BETA + rng.normal(size=count)[ids] + rng.normal(size=len(ids))
    return Problem(linear(loss), (x, y), BETA, {"clusters": ids})


def uneven(rng: np.random.Generator) -> np.ndarray:
    return np.geomspace(8, 120, 15).round().astype(int)


def survey(rng: np.random.Generator) -> Problem:
    """Ten strata give four clusters each. Rows with high noise are taken three times as often."""
    strata, ids = np.repeat(np.arange(10), 4 * 40), np.repeat(np.arange(40), 40)
    x = np.c_[np.ones(1600), rng.normal(size=40)[ids], rng.normal(size=1600)]
    noise = 0.7 * rng.normal(size=40)[ids] + rng.normal(size=1600)
    chances = np.where(noise > 0, 0.6, 0.2) * np.linspace(0.7, 1.3, 10)[strata]
    kept = rng.random(1600) < chances
    y = x @ BETA + noise + np.linspace(-1, 1, 10)[strata]
    weights = {"weights": 1 / chances[kept]}
    aware = weights | {"clusters": ids[kept] % 4, "strata": strata[kept]}
    return Problem(linear(losses.Squared()), (x[kept], y[kept]), BETA, aware, weights)


def series(rng: np.random.Generator, loss: torch.nn.Module) -> Problem:
    """The noise and one column follow AR(0.8)."""
    column, noise = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(2, 600)))[:, 100:]
    x = np.c_[np.ones(500), column, rng.normal(size=500)]
    return Problem(linear(loss), (x, x @ BETA + noise), BETA, {"lags": "auto"})


def pairwise(rng: np.random.Generator) -> Problem:
    """Under Gumbel noise, a pair's order is logistic in the difference of its rows."""
    x = rng.normal(size=(100, 2))
    y = x @ BETA[1:] + rng.gumbel(size=100)

    def loss(params: dict, x: torch.Tensor, y: torch.Tensor, *hidden: Any) -> torch.Tensor:
        score = x @ params["beta"]
        return torch.nn.functional.softplus(
            (score - score[:, None]) * (y[:, None] - y).sign()
        ).mean(1)

    return Problem(loss, (x, y), BETA[1:], {}, {"hidden": True})


def cox(rng: np.random.Generator, own: bool) -> Problem:
    """Times are rounded to about 60 values, and a third are censored."""
    x = np.c_[rng.normal(size=300), rng.random(300) < 0.4]
    time, end = rng.exponential(np.exp(-x @ BETA[1:])), rng.exponential(2.5, 300)
    data = x, np.ceil(20 * np.minimum(time, end)), (time < end).astype(float)

    def by_hand(params: dict, x: torch.Tensor, time: torch.Tensor, event: torch.Tensor) -> Any:
        score = x @ params["beta"]
        return event * (((time >= time[:, None]) * score.exp()).sum(1).log() - score)

    def built_in(params: dict, x: torch.Tensor, *rest: torch.Tensor) -> Any:
        return losses.Cox()(x @ params["beta"], *rest)

    return Problem(
        by_hand if own else built_in, data, BETA[1:], {}, {"hidden": True} if own else {}
    )


def independent(rng: np.random.Generator, loss: torch.nn.Module, power: float) -> Problem:
    """The noise grows as this power of a skewed column. The naive fit has one eta for all."""
    x = np.c_[np.ones(500), rng.lognormal(0, 0.5, 500), rng.normal(size=500)]
    y = x @ BETA + x[:, 1] ** power * rng.normal(size=500)
    return Problem(linear(loss), (x, y), BETA, {}, {"eta": "sandwich"})


DESIGNS: dict[str, Callable[[np.random.Generator], Problem]] = {
    "60 clusters": lambda rng: clustered(rng, np.full(60, 10), losses.Squared()),
    "60 clusters, median": lambda rng: clustered(rng, np.full(60, 10), losses.Absolute()),
    "15 uneven clusters": lambda rng: clustered(rng, uneven(rng), losses.Squared()),
    "15 uneven clusters, median": lambda rng: clustered(rng, uneven(rng), losses.Absolute()),
    "survey": survey,
    "AR(0.8)": lambda rng: series(rng, losses.Squared()),
    "AR(0.8), median": lambda rng: series(rng, losses.Absolute()),
    "pairwise": pairwise,
    "Cox": lambda rng: cox(rng, False),
    "Cox, by hand": lambda rng: cox(rng, True),
    "growing variance": lambda rng: independent(rng, losses.Squared(), 1.0),
    "growing variance, median": lambda rng: independent(rng, losses.Absolute(), 1.0),
    "clean": lambda rng: independent(rng, losses.Squared(), 0.0),
    "clean, median": lambda rng: independent(rng, losses.Absolute(), 0.0),
}


def run(name: str, seed: int, method: str, both: bool) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    problem, records = DESIGNS[name](np.random.default_rng(seed)), []
    prior = {"beta": dist.Normal(0.0, 10.0).expand([len(problem.truth)])}
    for way, options in [("with", problem.aware), ("without", dict(problem.naive or {}))][
        : 1 + both
    ]:
        loss, data = problem.loss, tuple(map(torch.from_numpy, problem.data))
        if options.pop("hidden", False):  # Data in a closure can only be warned of.
            loss, data = (
                (lambda params, _, given=data: problem.loss(params, *given)),
                (data[0][:1],),
            )
        options = {"eta": "calibrate", "method": method, "seed": seed} | options
        fit = torchgb.GibbsPosterior(loss, prior).fit(*data, **options)
        low, high = (
            fit.draws["beta"]
            .flatten(0, 1)
            .quantile(torch.tensor([0.025, 0.975]).double(), 0)
            .numpy()
        )
        held = (low < problem.truth) & (problem.truth < high)
        records.append({"way": way, "warned": bool(fit.warnings), **dict(enumerate(held))})
    return records


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--repeats", type=int, default=500)
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--method", default="laplace")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--only-with", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.repeats)
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        for name in options.designs:
            jobs = [
                pool.submit(run, name, seed, options.method, not options.only_with)
                for seed in seeds
            ]
            table = (
                100
                * pd.DataFrame([row for job in jobs for row in job.result()]).groupby("way").mean()
            )
            cells = [
                f"{way}: {', '.join(f'{x:.1f}' for x in row.iloc[1:])}; warned {row['warned']:.1f}"
                for way, row in table.iterrows()
            ]
            print(f"{name:28}" + "   ".join(cells), flush=True)


if __name__ == "__main__":
    main()
