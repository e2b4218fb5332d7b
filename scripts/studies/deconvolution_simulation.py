"""The deconvolution paper's simulation with heteroscedastic errors: its Tables 2 and S.2.

Prints each method's mean integrated squared error times 10^4, with its standard error, and how
often its 95% intervals for the means, sds, correlations and quartiles hold.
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

import torchgb
from torchgb.core.random import seeded
from torchgb.methods.deconvolution.model.functionals import Mixtures

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.deconvolution import LAWS, STRUCTURES, simulate, squared_error

METHODS = {name: {"prior": name} for name in ("auto", "miw", "mlfa", "mlfa2")}
METHODS["naive"] = {"errors": "naive"}
RUN = {"chains": 1, "warmup": 1000, "draws": 250, "max_thin": 4}


def one(law: str, structure: str, method: str, seed: int) -> dict:
    torch.set_num_threads(1)
    rng = np.random.default_rng([seed, LAWS.index(law), STRUCTURES.index(structure)])
    data = simulate(rng, 1000, structure, law)
    with threadpool_limits(1), warnings.catch_warnings(), seeded(seed):
        warnings.simplefilter("ignore", torchgb.FitWarning)  # One short chain per data set.
        fit = torchgb.deconvolve(data.w, data.subject, seed=seed, **RUN, **METHODS[method])
        error = squared_error(fit.log_prob, data.truth, data.truth.sample((10_000,)))
    truth = Mixtures(data.truth.logits.exp(), data.truth.loc, data.truth.scale_tril)
    quartiles = torch.stack([truth.quantiles(share) for share in (0.25, 0.75)], 1)
    pairs = {name: (fit.summary(name), value) for name, value in truth.summaries().items()}
    pairs["quartile"] = fit.quantiles([0.25, 0.75]), quartiles.flatten()
    held = {
        name: np.mean((table["lower"] < value.numpy()) & (value.numpy() < table["upper"]))
        for name, (table, value) in pairs.items()
    }
    return {"law": law, "structure": structure, "method": method, "mise": 1e4 * error} | held


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=20, help="data sets per cell")
    parser.add_argument("--laws", nargs="+", choices=LAWS, default=LAWS)
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=["auto", "miw", "mlfa", "naive"]
    )
    options = parser.parse_args()
    for law, method in itertools.product(options.laws, options.methods):
        cells = itertools.product([law], STRUCTURES, [method], range(options.sets))
        with ProcessPoolExecutor(2) as pool:
            rows = pd.DataFrame(pool.map(one, *zip(*cells, strict=True)))
        errors = rows.groupby("structure", sort=False)["mise"].agg(["mean", "sem"])
        text = "  ".join(f"{name} {mean:.2f} ({se:.2f})" for name, mean, se in errors.itertuples())
        held = "  ".join(f"{name} {share:.1%}" for name, share in rows.iloc[:, 4:].mean().items())
        print(f"{law:8}{method:6}{text} | held: {held}", flush=True)


if __name__ == "__main__":
    main()
