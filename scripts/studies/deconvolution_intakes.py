"""Percentiles of usual intake from two simulated log-normal days, with default settings.

Prints, for the 10th, 50th and 90th percentiles, the mean relative error, the mean of its size, the
share of data sets within 8%, and how often the 95% intervals hold. The oracle knows the form of
the model, so its errors are about the least that the data allow.
"""

import argparse
import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits
from torch.distributions import Bernoulli, Normal

import torchgb

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.deconvolution import recalls

SHARES, METHODS = [0.1, 0.5, 0.9], ["default", "oracle"]
#: The mean and sd of the log odds of eating, and their correlation with the log amount.
DESIGNS = {"daily": None, "random-zeros": (0.0, 0.0, 0.0), "habitual-zeros": (0.0, 1.0, 0.5)}


def oracle(w: np.ndarray) -> np.ndarray:
    """Return the percentiles under the maximum-likelihood fit of the simulated model."""
    nodes, weights = (torch.tensor(own) for own in np.polynomial.hermite_e.hermegauss(21))
    level, other = torch.cartesian_prod(nodes, nodes).T
    days = torch.tensor(w)
    eaten, logs = (days > 0).double(), days.where(days > 0, 1).log()
    free = torch.tensor([3, -0.7, -0.5, 0, 0.3, 0.5], dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([free], max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        amount = Normal(free[0] + free[1].exp() * level, free[2].exp()).log_prob(logs) * eaten
        chance = Bernoulli(logits=free[3] + free[4] * level + free[5] * other).log_prob(eaten)
        total = (amount + chance * (not eaten.all())).sum(1) + weights.outer(weights).log().ravel()
        (value := -total.logsumexp(1).mean()).backward()
        return value

    optimiser.step(loss)
    mean, between, within, odds, slope, own = free.tolist()
    sd = np.hypot(slope, own)
    options = {"between": np.exp(between), "within": np.exp(within)}
    options["odds"] = None if eaten.all() else (odds, sd, slope / sd)
    usual = recalls(np.random.default_rng(0), 10**6, **options)[1]
    return np.exp(mean - 3) * np.quantile(usual, SHARES)


def one(method: str, design: str, subjects: int, seed: int) -> pd.DataFrame:
    torch.set_num_threads(1)
    truth = np.quantile(recalls(np.random.default_rng(0), 10**6, odds=DESIGNS[design])[1], SHARES)
    rng = np.random.default_rng([seed, list(DESIGNS).index(design)])
    w, columns = recalls(rng, subjects, odds=DESIGNS[design])[0], {}
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgb.FitWarning)  # Convergence is counted below.
        if method == "oracle":
            estimate = oracle(w)
        else:
            fit = torchgb.deconvolve(w, seed=seed)
            found = fit.quantiles(SHARES).loc[0]
            estimate, held = found["mean"], (found["lower"] < truth) & (truth < found["upper"])
            columns = {"held": held, "converged": fit.converged}
    error = estimate / truth - 1
    errors = {"bias": error, "error": abs(error), "within 8%": abs(error) < 0.08}
    return pd.DataFrame(errors | columns, pd.Index(SHARES, name="share"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=40, help="data sets per design")
    parser.add_argument("--subjects", type=int, default=1000)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args()
    for design, method in itertools.product(options.designs, options.methods):
        with ProcessPoolExecutor(2) as pool:
            jobs = [
                pool.submit(one, method, design, options.subjects, at) for at in range(options.sets)
            ]
            table = pd.concat(job.result() for job in jobs).groupby("share").mean()
        print(
            f"{design}, {method}",
            table.to_string(float_format="{:.1%}".format),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
