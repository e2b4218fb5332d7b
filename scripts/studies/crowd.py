"""Accuracy and log loss on public crowds, and the time beside crowd-kit's Dawid-Skene.

The folder holds <name>_labels.csv and <name>_gold.csv. --times needs crowd-kit.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchgb

NAMES = ["cf", "ms", "sp", "zencrowd_us", "face", "web", "bluebird", "dog", "rte"]


def scores(probabilities: pd.DataFrame, gold: pd.Series) -> dict[str, float]:
    """A tie for the top counts for its share."""
    table = probabilities.loc[gold.index].to_numpy()
    at = np.arange(len(gold)), probabilities.columns.get_indexer(gold)
    top = table == table.max(1, keepdims=True)
    loss = -np.log(np.maximum(table[at], 1e-12)).mean()
    return {"accuracy": (top[at] / top.sum(1)).mean(), "log loss": loss}


def accuracies(folder: Path) -> pd.DataFrame:
    rows = {}
    for name in NAMES:
        votes = pd.read_csv(folder / f"{name}_labels.csv")
        gold = pd.read_csv(folder / f"{name}_gold.csv", index_col="task")["label"]
        gold, counts = gold[gold.index.isin(votes["task"])], pd.crosstab(votes.task, votes.label)
        fit = torchgb.aggregate_labels(votes, seed=0)
        found = {
            "default": fit.probabilities,
            "prior=(5, 1)": torchgb.aggregate_labels(votes, prior=(5, 1), seed=0).probabilities,
            "votes + 1/2": (counts + 0.5).div((counts + 0.5).sum(axis=1), axis=0),
        }
        rows[name] = pd.DataFrame({how: scores(p, gold) for how, p in found.items()}).stack()
        own, shares = torchgb.Fit.summary(fit), gold.value_counts(normalize=True)[fit.classes].array
        rows[name]["shares", "covered"] = ((own.lower <= shares) & (shares <= own.upper)).mean()
        rows[name]["shares", "width"] = (own.upper - own.lower).mean()
        rows[name]["shares", "error"] = (own["mean"] - shares).abs().mean()
    table = pd.DataFrame(rows)
    return table.assign(mean=table.mean(axis=1))


def times() -> pd.DataFrame:
    from crowdkit.aggregation import DawidSkene

    methods = {"torchgb": torchgb.aggregate_labels, "crowd-kit": DawidSkene(100).fit_predict}
    rows = {}
    for count, classes, workers in [(10**4, 2, 100), (10**4, 4, 100), (10**6, 4, 2000)]:
        rng, task = np.random.default_rng(0), np.arange(count) // 5
        worker = (rng.integers(workers, size=count // 5)[task] + np.arange(count) % 5) % workers
        right = rng.random(count) < rng.uniform(0.5, 0.95, workers)[worker]
        label = rng.integers(classes, size=count // 5)[task] + ~right * rng.integers(
            1, classes, count
        )
        votes, row = pd.DataFrame({"task": task, "worker": worker, "label": label % classes}), {}
        for name, method in methods.items():
            seconds = []
            for _ in range(5 if count < 10**5 else 1):
                start = time.process_time()
                method(votes)
                seconds.append(time.process_time() - start)
            row[name] = np.median(seconds)
        rows[f"{count:,} votes, {classes} classes"] = row | {
            "ratio": row["torchgb"] / row["crowd-kit"]
        }
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--times", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print((times() if options.times else accuracies(options.folder)).round(3).to_string())


if __name__ == "__main__":
    main()
