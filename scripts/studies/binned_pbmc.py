"""Leave one of three blood data sets out, and score the coarse prediction on it, with defaults.

The cells are those whose label is in the map, and the genes those that all three share.
"""

import argparse
import functools
import time
import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd

import torchgb

NAMES = ["zheng_sorted", "pbmc3k", "kang_ifnb"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the .h5ad files and label_map.csv")
    parser.add_argument("--method", default="binned")
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchgb.FitWarning)
    label_map = pd.read_csv(options.data / "label_map.csv")
    sets = {name: anndata.read_h5ad(options.data / f"{name}.h5ad") for name in NAMES}
    genes = functools.reduce(pd.Index.intersection, (cells.var_names for cells in sets.values()))
    for name, own in label_map.groupby("dataset"):
        sets[name] = sets[name][sets[name].obs["label"].isin(own["label"]), genes].copy()
    errors = []
    for name in NAMES:
        start, others = time.perf_counter(), {n: cells for n, cells in sets.items() if n != name}
        classifier = torchgb.BinnedClassifier(label_map, method=options.method).fit(others, "label")
        errors.append(classifier.evaluate(sets[name], "label", name)["error"])
        facts = classifier.result_._caption()
        print(
            f"{name}: {errors[-1]:.3f}, in {time.perf_counter() - start:.0f} s; {facts}", flush=True
        )
    print(f"mean error on {len(genes):,} genes: {np.mean(errors):.3f}")


if __name__ == "__main__":
    main()
