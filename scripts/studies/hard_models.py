"""Default fits of the benchmark's hard models on several seeds, against references.

A reference is posteriordb's, or else a peer's draws as `against_peers.py --keep` saves them.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchgb
from torchgb.core.diagnostics import ess_and_r_hat

sys.path.append(str(Path(__file__).parents[2]))
from scripts.benchmarks.engine import hard_peers, posteriors

LEVELS = np.array([0.025, 0.975])
_MOST = 200  # The entries of a site that are compared.


def side_by_side(draws: dict[str, Any], sites: list[str]) -> np.ndarray:
    """The horseshoe's local scales have no mean, so their logs are compared."""
    parts = [(np.log if site == "local" else np.asarray)(np.asarray(draws[site])) for site in sites]
    return np.concatenate([own.reshape(*own.shape[:2], -1)[..., :_MOST] for own in parts], -1)


def tails(draws: np.ndarray, quantiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of the draws below each quantile (2, entries), and its variance."""
    below = draws[:, :, None] < quantiles
    ess = np.nan_to_num(ess_and_r_hat(below)[0], nan=below[..., 0, 0].size)
    return below.mean((0, 1)), 0.025 * 0.975 / ess


def reference(name: str, folder: Path | None) -> tuple[list[str], Any, Any, Any, Any] | None:
    """Return the sites, their means, sds and quantiles, and the variances of those's levels."""
    if name in ("garch11", "lotka_volterra", "centred_schools"):
        table = pd.DataFrame(posteriors.stored(name)["reference"]).T
        sites = list(dict.fromkeys(label.partition("[")[0] for label in table.index))
        quantiles = table.reindex(columns=["q2.5", "q97.5"]).to_numpy().T
        return sites, table["mean"].to_numpy(), table["sd"].to_numpy(), quantiles, 0.025 / 10_000
    runs = [dict(np.load(path)) for path in folder.glob(f"{name}-n*.npz")] if folder else []
    if not runs:
        return None
    sites = sorted(runs[0])
    draws = max((side_by_side(run, sites) for run in runs), key=lambda x: ess_and_r_hat(x)[0].min())
    quantiles = np.quantile(draws, LEVELS, (0, 1))
    return sites, draws.mean((0, 1)), draws.std((0, 1)), quantiles, tails(draws, quantiles)[1]


def trial(name: str, seed: int, wanted: Any) -> dict[str, Any]:
    begun = time.perf_counter()
    fit = torchgb.infer.fit(posteriors.HARD[name], *posteriors.data_of(name), seed=seed)
    found = {"model": name, "converged": fit.converged, "seconds": time.perf_counter() - begun}
    if wanted is None:
        return found
    sites, means, sds, quantiles, variances = wanted
    draws = side_by_side(hard_peers.in_one_labelling(fit.draws), sites)
    shares, own = tails(draws, quantiles)
    errors = (abs(shares - LEVELS[:, None]) / np.sqrt(own + variances))[~np.isnan(quantiles)]
    found["worst mean, in sds"] = (abs(draws.mean((0, 1)) - means) / sds).max()
    return found | {"quantiles beyond 3 errors, %": 100 * (errors > 3).mean() if errors.size else 0}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(posteriors.HARD))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--peers", type=Path, help="the folder of the peers' draws")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.models:
        wanted = reference(name, options.peers)
        table = pd.DataFrame([trial(name, seed, wanted) for seed in range(10, 10 + options.seeds)])
        print(table.groupby("model").agg(["mean", "max"]).round(2).to_string(), flush=True)


if __name__ == "__main__":
    main()
