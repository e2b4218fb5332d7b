"""The binned fit against its two baselines, on the paper's simulation."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchgb

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.binned import simulate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=10)
    warnings.simplefilter("ignore", torchgb.FitWarning)
    scores = {}
    for seed in range(parser.parse_args().sets):
        data = simulate(np.random.default_rng(seed))
        for method in ("binned", "subset", "relabel"):
            classifier = torchgb.BinnedClassifier(data.label_map, method=method)
            classifier.fit(*data.train, validation=data.validation)
            scores[method, seed] = classifier.evaluate(data.x, data.types, truth=data.probabilities)
    table = pd.DataFrame(scores).T
    print(table.groupby(level=0).agg(["mean", "sem"]).round(3).to_string())
    print(
        "data sets won:",
        (table.unstack(0).T.groupby(level=0).idxmin().map(lambda at: at[1]) == "binned")
        .sum(axis=1)
        .to_dict(),
    )


if __name__ == "__main__":
    main()
