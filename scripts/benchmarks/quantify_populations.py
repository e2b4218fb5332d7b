"""1,000 populations in one call of `quantify`, against a call for each.

Each population has 200 rows on the design of Fiksel et al., and all share 300 labelled rows. Whole
calls are timed with their summaries, on the same threads, after compilation. The separate calls get
as many draws as the joint one, a tenth of their default. ESS is the median of the worst class's.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import torchgb
from torchgb.core.random import dirichlet_draws

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.quantification import MATRIX, PREVALENCES, categorical, simulate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--populations", type=int, default=1000)
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    warnings.simplefilter("ignore", torchgb.FitWarning)

    rng, count = np.random.default_rng(0), options.populations
    by = np.repeat(np.arange(count), 200)
    truth = dirichlet_draws(rng, np.tile(30 * PREVALENCES[1], (count, 1)))
    unlabeled = dirichlet_draws(rng, 5 * MATRIX[categorical(truth[by], rng)])
    labeled = simulate()[1:]
    torchgb.quantify(unlabeled[:400], *labeled, by=by[:400], seed=0)

    seconds = {}
    for pooling in (True, False):
        begun = time.perf_counter()
        fit = torchgb.quantify(unlabeled, *labeled, by=by, pooling=pooling, seed=0)
        table = fit.summary()
        seconds[pooling] = time.perf_counter() - begun
        print(f"one call, pooling={pooling}: {seconds[pooling]:.1f} s, converged {fit.converged}")
    print(f"least ESS {table['ess'].groupby('population').min().median():.0f}")

    total, least = 0.0, []
    for g, rows in enumerate(np.split(unlabeled, count)):
        begun = time.perf_counter()
        own = torchgb.quantify(rows, *labeled, draws=fit.draws["prevalence"].shape[1], seed=g)
        least.append(own.summary()["ess"].min())
        total += time.perf_counter() - begun
    print(f"{count} calls: {total:.0f} s, least ESS {np.median(least):.0f}")
    print(f"ratios: {total / seconds[False]:.1f}, and {total / seconds[True]:.1f} with pooling")


if __name__ == "__main__":
    main()
