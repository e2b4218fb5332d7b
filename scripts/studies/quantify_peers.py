"""Error and coverage under label shift, beside QuaPy and plain counting.

Each test has 500 rows at shares from a flat Dirichlet, and in every fifth a quarter of the classes
(at least one) is absent. The labelled rows are in turn balanced, and at the table's own shares.
Errors are against the test rows' own shares, and coverage against those they were drawn at.

It needs quapy and transformers. The folder holds shift/, newsgroups/ and sentences/.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from quantify_judges import distilbert
from quapy.method.aggregative import EMQ, PACC, KDEyML
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import BernoulliNB, GaussianNB
from sklearn.preprocessing import StandardScaler

import torchgb

TRAINED_ON = {"letter": 6000, "pendigits": 2000, "phoneme": 1500, "news": 4000, "sentences": 1000}
PEERS = ["KDEyML", "EMQ", "EMQ recalibrated", "PACC", "counting"]


def scored(folder: Path, name: str) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield a classifier's name, held-out scores, their classes, and its training shares."""
    if name == "sentences":
        table = pd.read_csv(folder / "sentences" / "reviews.csv.gz")
        x, y = (
            CountVectorizer(binary=True, min_df=2).fit_transform(table["text"]),
            table["positive"],
        )
    elif name == "news":
        table = pd.read_csv(folder / "newsgroups" / "documents.csv.gz")
        y, x = table.pop("newsgroup"), table.to_numpy()
    else:
        table = pd.read_csv(folder / "shift" / f"{name}.csv.gz")
        y, x = table.pop("label"), StandardScaler().fit_transform(table)
    y = np.unique(y, return_inverse=True)[1]
    train, rest = np.split(np.random.default_rng(1).permutation(len(y)), [TRAINED_ON[name]])
    bayes = BernoulliNB() if name in ("news", "sentences") else GaussianNB()
    forest = RandomForestClassifier(100, random_state=0)
    models = {"logistic": LogisticRegression(max_iter=500), "forest": forest, "naive Bayes": bayes}
    for kind, model in models.items():
        scores = model.fit(x[train], y[train]).predict_proba(x[rest])
        yield kind, scores, y[rest], np.bincount(y[train]) / len(train)
    if name == "sentences":
        positive = distilbert(table["text"])
        yield "DistilBERT", np.stack([1 - positive, positive], 1), y, np.full(2, 0.5)


def split(y: np.ndarray, labels: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the labelled rows, the test rows, and the shares at which those were drawn."""
    have = np.bincount(y)
    rng, classes = np.random.default_rng([seed, labels]), len(have)
    known = np.maximum(rng.multinomial(labels, have / len(y)), 2)
    known = np.full(classes, round(labels / classes)) if seed % 2 else known
    known = np.minimum(known, have - 500) if classes == 2 else known
    while True:
        shares = rng.dirichlet(np.ones(classes))
        shares[rng.permutation(classes)[: max(1, classes // 4) * (seed % 5 == 4)]] = 0
        counts = rng.multinomial(500, shares := shares / shares.sum())
        if (known + counts <= have).all():
            break
    rows = [rng.permutation(np.flatnonzero(y == c)) for c in range(classes)]
    parts = [(own[:k], own[k : k + n]) for own, k, n in zip(rows, known, counts, strict=True)]
    first, second = map(np.concatenate, zip(*parts, strict=True))
    return first, second, shares


def peers(new: np.ndarray, old: np.ndarray, y: np.ndarray, trained: np.ndarray) -> list[np.ndarray]:
    classifier, classes = LogisticRegression(), new.shape[1]
    kde, pacc = KDEyML(classifier, random_state=0), PACC(classifier)
    recalibrated = EMQ(classifier, val_split=5, calib="bcts", on_calib_error="backup")
    classifier.classes_ = np.arange(classes)  # Only its scores are used.
    recalibrated.train_prevalence = np.bincount(y) / len(y)
    # Its calibration takes logarithms.
    floored = [(a + 1e-8) / (1 + classes * 1e-8) for a in (new, old)]
    for method, scores in ((kde, old), (pacc, old), (recalibrated, floored[1])):
        method.aggregation_fit(scores, y)
    counted = np.bincount(new.argmax(1), minlength=classes) / len(new)
    plain = EMQ.EM(trained, new)[0]
    return [
        kde.aggregate(new),
        plain,
        recalibrated.aggregate(floored[0]),
        pacc.aggregate(new),
        counted,
    ]


def setting(
    scores: np.ndarray, y: np.ndarray, trained: np.ndarray, labels: int, effort: int
) -> Any:
    rows = []
    for seed in range(max(effort // 16, effort // len(trained))):
        known, test, shares = split(y, labels, seed)
        options = {"labeled_by": "class", "draws": 1000, "seed": seed}
        fit = torchgb.quantify(scores[test], scores[known], y[known], **options)
        table, own = fit.summary(), np.bincount(y[test], minlength=len(shares)) / len(test)
        found = [table["mean"].to_numpy(), *peers(scores[test], scores[known], y[known], trained)]
        row = dict(zip(["ours", *PEERS], np.abs(np.array(found) - own).mean(1), strict=True))
        row["coverage"] = ((table.lower <= shares) & (shares <= table.upper)).mean()
        row["of own shares"] = ((table.lower <= own) & (own <= table.upper)).mean()
        row["absent reach 0"] = (table.lower == 0)[shares == 0].mean()
        rows.append(row | {"converged": fit.converged})
    return pd.DataFrame(rows).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--effort", type=int, default=400, help="tests per setting times classes")
    options = parser.parse_args()
    warnings.simplefilter("ignore")

    found = {
        (name, kind, labels): setting(*data, labels, options.effort)
        for name in TRAINED_ON
        for kind, *data in scored(options.folder, name)
        for labels in (100, 1000)
    }
    table = pd.DataFrame(found).T.rename_axis(["table", "classifier", "labels"])
    print(table.round(4).to_string(), end="\n\nOur error over theirs:\n")
    ratios = np.log(table[PEERS].rdiv(table["ours"], axis=0)).groupby("labels")
    print(np.exp(pd.concat({"geometric mean": ratios.mean(), "worst": ratios.max()})).round(3))
    print(table.iloc[:, -4:].agg(["mean", "min", "max"]).round(3))


if __name__ == "__main__":
    main()
