"""Accuracy and coverage on verbal autopsies: 2 countries x 4 algorithms x 10 splits, and 34 causes.

The data are not part of the project. The folder holds <country>_<algorithm>.csv,
<country>_causes.csv, <country>_splits.csv and india_insilico_34_causes.csv.gz.
"""

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import torchgb

ALGORITHMS = ["insilico", "interva", "nbc", "tariff"]


def score(
    tables: dict[str, pd.DataFrame], causes: pd.Series, known: pd.Index, seed: int
) -> dict[str, Any]:
    """Fit with the rows `known` labelled, and score against the other rows' true shares."""
    unlabeled = {name: table.drop(known) for name, table in tables.items()}
    labeled = {name: table.loc[known] for name, table in tables.items()}
    fit = torchgb.quantify(unlabeled, labeled, causes.loc[known], seed=seed)
    table = fit.summary()
    truth = causes.drop(known).value_counts(normalize=True).reindex(table.index, fill_value=0)
    return {
        "raw": torchgb.ccnaa(fit.raw, truth),
        "ccnaa": torchgb.ccnaa(table["mean"], truth),
        "coverage": truth.between(table.lower, table.upper).mean(),
        "misfit": any("No prevalence" in message for message in fit.warnings),
        "eta": fit.eta,
        "ess": table.ess.min(),
        "r_hat": table.r_hat.max(),
    }


def report(rows: list[dict[str, Any]], by: str) -> None:
    how = dict.fromkeys(["raw", "ccnaa", "coverage", "misfit", "eta"], "mean") | {
        "ess": "min",
        "r_hat": "max",
    }
    print(pd.DataFrame(rows).groupby(by, sort=False).agg(how).round(3), end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", torchgb.FitWarning)

    rows = []
    for country in ["india", "tanzania"]:
        causes = pd.read_csv(folder / f"{country}_causes.csv", index_col="id")["cause"]
        tables = {a: pd.read_csv(folder / f"{country}_{a}.csv", index_col="id") for a in ALGORITHMS}
        splits = pd.read_csv(folder / f"{country}_splits.csv").groupby("split")["id"]
        choices = {name: {name: table} for name, table in tables.items()} | {"ensemble": tables}
        for (name, chosen), (split, ids) in itertools.product(choices.items(), splits):
            kind = "ensemble" if len(chosen) > 1 else "single"
            row = {"fit": f"{country} {name}", "kind": kind}
            rows.append(row | score(chosen, causes, pd.Index(ids), split))

    fine = pd.read_csv(folder / "india_insilico_34_causes.csv.gz", index_col="id")
    causes = fine.pop("cause")
    for seed in range(10):
        known = fine.sample(400, random_state=seed).index
        row = {"fit": "india insilico, 34 causes", "kind": "34 causes"}
        rows.append(row | score({"insilico": fine}, causes, known, seed))
    report(rows, "fit")
    report(rows, "kind")


if __name__ == "__main__":
    main()
