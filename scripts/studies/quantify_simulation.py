"""Coverage and width of 95% intervals on the simulation of Fiksel et al., section S4.1."""

import argparse
import sys
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchgb

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.quantification import MATRIX, PREVALENCES, simulate

SCENARIOS = {f"p{i}": truth for i, truth in enumerate(PREVALENCES, start=1)}
ENSEMBLE = np.stack([MATRIX, (MATRIX + np.eye(5)) / 2, 0.7 * MATRIX + 0.06])
DOMINANT = np.full((5, 5), 0.05) + 0.75 * np.eye(5)


def study(name: str, truth: np.ndarray, repeats: int, **design: Any) -> dict[str, Any]:
    """Fit `repeats` data sets with the default, and for the paper's scenarios at eta = 1 too."""
    covered, widths = defaultdict(list), defaultdict(list)
    etas, unconverged = [], 0
    for seed in range(repeats):
        data = simulate(truth, seed=seed, **design)
        fit = torchgb.quantify(*data, draws=1000, seed=seed)
        tables = {"default": fit.summary(), "sandwich": fit.summary(intervals="sandwich")}
        if name in SCENARIOS:
            tables["eta=1"] = torchgb.quantify(*data, eta=1, draws=1000, seed=seed).summary()
        for method, table in tables.items():
            covered[method].append(((table.lower <= truth) & (truth <= table.upper)).to_numpy())
            widths[method].append((table.upper - table.lower).mean())
        etas.append(fit.eta)
        unconverged += not fit.converged
    row = {"design": name, "eta": np.median(etas), "unconverged": unconverged}
    for method, hits in covered.items():
        row |= {f"{method} cover": np.mean(hits), f"{method} width": np.mean(widths[method])}
        row[f"{method} worst"] = np.mean(hits, 0).min()
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--only", default="", help="run the designs whose name contains this")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchgb.FitWarning)

    designs: dict[str, tuple[np.ndarray, dict[str, Any]]] = {}
    for name, truth in SCENARIOS.items():
        designs[name] = truth, {}
        designs[f"{name}, overdispersed"] = truth, {"overdispersed": True}
    for i, truth in enumerate(DOMINANT, start=1):
        designs[f"80% in class {i}"] = truth, {}
    designs["p2, ensemble of 3"] = PREVALENCES[1], {"matrix": ENSEMBLE}
    designs["p2, uncertain labels"] = PREVALENCES[1], {"uncertain": True}
    designs["p2, n = 50"] = PREVALENCES[1], {"labeled": 50}
    designs["p2, N = 100,000"] = PREVALENCES[1], {"unlabeled": 100_000}
    rows = [
        study(name, truth, options.repeats, **design)
        for name, (truth, design) in designs.items()
        if options.only in name
    ]
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
