"""Usual intakes of the NHANES adults with two recalls, against figures that need no model.

The covariance between a person's two days is the variance of usual intake.
"""

import argparse
import time
from pathlib import Path

import pandas as pd

import torchgb

COLUMNS = ["carbohydrate_g", "fibre_g", "protein_g", "potassium_mg"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds nhanes_diet_2017_2018.csv.gz")
    table = pd.read_csv(parser.parse_args().folder / "nhanes_diet_2017_2018.csv.gz")
    table = table[(table["age"] >= 19) & table["subject"].duplicated(keep=False)]
    days = table.groupby("subject")[COLUMNS]
    between = [days.first()[name].cov(days.last()[name]) ** 0.5 for name in COLUMNS]
    rows = {"mean": table[COLUMNS].mean(), "sd": between, "naive sd": days.mean().std()}
    for method in ("gibbs", "svi"):
        start = time.perf_counter()
        fit = torchgb.deconvolve(table, "subject", columns=COLUMNS, method=method, seed=0)
        share = fit.probability(below={"fibre_g": 25, "potassium_mg": 2600})
        print(
            f"{method}: {time.perf_counter() - start:.0f} s; low in both:", share.round(3).to_dict()
        )
        for name in ("mean", "sd"):
            rows[f"{method} {name}"] = fit.summary(name)["mean"].to_numpy()
            rows[f"{method} {name}'s sd"] = fit.summary(name)["sd"].to_numpy()
    print(pd.DataFrame(rows).T.round(2))


if __name__ == "__main__":
    main()
