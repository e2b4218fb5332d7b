"""Usual intakes and blood pressures in NHANES, against figures that need no model.

The covariance between a person's first and last measurements is the variance of the usual value.
The default is timed against the same call on the measurements' own scale. Compiling is not timed.
"""

import argparse
import time
import warnings
from pathlib import Path

import pandas as pd

import torchgb

NUTRIENTS = ["carbohydrate_g", "fibre_g", "protein_g", "potassium_mg"]
FITS = {
    "default": {},
    "untransformed": {"transform": "none", "order_effect": False},
    "variational": {"method": "svi"},
}


def study(table: pd.DataFrame, columns: list[str], fits: list[str], seed: int) -> None:
    rows = table.groupby("subject")[columns]
    pairs = table[table["subject"].duplicated(keep=False)].groupby("subject")
    between = [pairs[name].first().cov(pairs[name].last()) ** 0.5 for name in columns]
    found = {"mean": rows.mean().mean(), "sd": between, "naive sd": rows.mean().std()}
    for name in fits:
        options = {"columns": columns, "seed": seed} | FITS[name]
        torchgb.deconvolve(table, "subject", **options | {"method": "gibbs"}, warmup=20, draws=10)
        start = time.perf_counter()
        fit = torchgb.deconvolve(table, "subject", **options)
        seconds, worst = time.perf_counter() - start, fit.summary()["r_hat"].max()
        print(f"{name}: {seconds:.0f} s; converged: {fit.converged}; R-hat {worst:.3f}", flush=True)
        for kind in ("mean", "sd"):
            found[f"{name} {kind}"] = fit.summary(kind)["mean"].to_numpy()
            found[f"{name} {kind}'s sd"] = fit.summary(kind)["sd"].to_numpy()
    print(pd.DataFrame(found).T.round(2), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the two NHANES files")
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchgb.FitWarning)  # Convergence is printed.
    diet = pd.read_csv(options.folder / "nhanes_diet_2017_2018.csv.gz")
    adults = diet[(diet["age"] >= 19) & diet["subject"].duplicated(keep=False)]
    study(adults, NUTRIENTS, options.fits, options.seed)
    pressure = pd.read_csv(options.folder / "nhanes_blood_pressure_2017_2018.csv")
    study(pressure, ["systolic", "diastolic"], options.fits, options.seed)


if __name__ == "__main__":
    main()
