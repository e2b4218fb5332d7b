"""Coverage of the first five components (Table 2 of Winter, Melikechi and Dunson).

The truth and the estimate differ by a rotation of the five. The table's figures come out when the
estimate is turned to the truth. Turning the truth to the estimate, as the draws are, is given too.
"""

import argparse
import collections
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.linalg import orthogonal_procrustes

import torchgb

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.pca import simulate


def turned(frame: np.ndarray, target: np.ndarray) -> np.ndarray:
    return frame @ orthogonal_procrustes(frame, target)[0]


def distances(frame: np.ndarray, target: np.ndarray) -> np.ndarray:
    return np.arccos((turned(frame, target) * target).sum(0).clip(-1, 1))


def table_2(sets: int) -> None:
    rng = np.random.default_rng(0)
    for df, columns in ((None, 25), (None, 100), (5, 25), (5, 100)):
        hits, truth = collections.defaultdict(list), np.eye(columns, 5)
        for seed in range(sets):
            fit = torchgb.pca(
                simulate(rng, 100, columns, df), 5, scale=False, align="procrustes", seed=seed
            )
            estimate, overview = fit.components.numpy(), fit._overview()
            hits["sequential"].append(distances(estimate, truth) <= overview["radius"])
            hits["bootstrap"].append(distances(estimate, truth) <= overview["bootstrap"])
            hits["truth turned"].append(distances(truth, estimate) <= overview["radius"])
            table, loadings = fit.loadings(), turned(truth, estimate).T.ravel()
            inside = (table["lower"] <= loadings) & (loadings <= table["upper"])
            hits["loadings"].append(inside.groupby("component").mean())
        print(f"{'t5' if df else 'Gaussian'}, p = {columns}")
        for name, found in hits.items():
            print(f"  {name:13}", (100 * np.mean(found, 0)).round(1), flush=True)


def crime(path: Path) -> None:
    """Set the credible radii beside those of a bootstrap that shares no code with `pca`."""
    x = pd.read_csv(path).iloc[:, 5:-1].dropna(axis=1)
    fit, rng = torchgb.pca(x, 21, align="procrustes", seed=0), np.random.default_rng(0)
    x, estimate = ((x - x.mean()) / x.std()).to_numpy(), fit.components.numpy()
    for name, scatter in (("scaled once", np.cov), ("scaled anew", np.corrcoef)):
        parts = (x[rng.integers(len(x), size=len(x))] for _ in range(2000))
        frames = (np.linalg.eigh(scatter(part.T))[1][:, -21:] for part in parts)
        wanted = np.quantile([distances(frame, estimate) for frame in frames], 0.95, axis=0)
        print(
            f"crime, credible over bootstrap radius, {name}:",
            (fit.radius.numpy() / wanted).round(2),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--crime", type=Path, help="communities.csv.gz")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", torchgb.FitWarning)
    if options.crime:
        crime(options.crime)
    table_2(options.sets)


if __name__ == "__main__":
    main()
