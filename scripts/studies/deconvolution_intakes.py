"""Percentiles of usual intake from two simulated log-normal days, with default settings.

Prints, for the 10th, 50th and 90th percentiles, the mean relative error, the mean of its size, the
share of data sets within 8%, and how often the 95% intervals hold.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

import torchgb
from torchgb.methods.deconvolution.simulate import recalls

SHARES = [0.1, 0.5, 0.9]
#: The mean and sd of the log odds of eating, and their correlation with the log amount.
DESIGNS = {"daily": None, "random-zeros": (0.0, 0.0, 0.0), "habitual-zeros": (0.0, 1.0, 0.5)}


def one(design: str, subjects: int, seed: int) -> pd.DataFrame:
    torch.set_num_threads(1)
    usual = recalls(np.random.default_rng(0), 10**6, odds=DESIGNS[design])[1]
    rng = np.random.default_rng([seed, list(DESIGNS).index(design)])
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", torchgb.FitWarning)  # Convergence is counted below.
        fit = torchgb.deconvolve(recalls(rng, subjects, odds=DESIGNS[design])[0], seed=seed)
        found, truth = fit.quantiles(SHARES).loc[0], np.quantile(usual, SHARES)
    error = found["mean"] / truth - 1
    columns = {"bias": error, "error": error.abs(), "within 8%": error.abs() < 0.08}
    columns["held"] = (found["lower"] < truth) & (truth < found["upper"])
    return pd.DataFrame(columns | {"converged": fit.converged})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=40, help="data sets per design")
    parser.add_argument("--subjects", type=int, default=1000)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    options = parser.parse_args()
    for design in options.designs:
        with ProcessPoolExecutor(2) as pool:
            jobs = [pool.submit(one, design, options.subjects, at) for at in range(options.sets)]
            table = pd.concat(job.result() for job in jobs).groupby("share").mean()
        print(design, table.to_string(float_format="{:.1%}".format), sep="\n", flush=True)


if __name__ == "__main__":
    main()
