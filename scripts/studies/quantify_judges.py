"""Intervals from a judge and 100 checked rows: designs, rare classes, clusters and plans.

The parts "random" and "sentences" need ppi-python, and the second also transformers and a folder
with reviews.csv.gz (source, text, positive).
"""

import argparse
import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import torchgb

MODEL = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
KINDS = ("verdict", "probability", "overconfident")
Row = dict[str, Any]
Draw = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def judge(kind: str, accuracy: float) -> Draw:
    """Return a map from true classes to verdicts, or to probabilities of class 1."""
    gap = ndtri(accuracy)

    def draw(truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        signal = gap * (2 * truth - 1) + rng.standard_normal(len(truth))
        if kind == "verdict":
            return (signal > 0).astype(int)
        return expit(2 * gap * signal * (1 if kind == "probability" else 5))

    return draw


def fit(new: np.ndarray, old: np.ndarray, truth: np.ndarray, seed: int, **options: Any) -> Any:
    options |= {"classes": [0, 1], "draws": 500, "warmup": 150, "seed": seed}
    return torchgb.quantify(new, old, truth, **options)


def interval(found: Any) -> tuple[float, float]:
    return tuple(found.summary().loc[1, ["lower", "upper"]])  # type: ignore[return-value]


def judged(intervals: list[Any], share: float, name: str = "") -> Row:
    lower, upper = np.array(intervals, float).reshape(-1, 2).T
    covered = (lower <= share) & (share <= upper)
    return {f"{name}coverage": covered.mean(), f"{name}width": (upper - lower).mean()}


def beside_ppi(draw: Draw, share: float, repeats: int) -> Row:
    from ppi_py import classical_mean_ci, ppi_mean_ci

    ours, ppi, alone, warned = [], [], [], []
    for seed in range(repeats):
        rng = np.random.default_rng(seed)
        truth = (rng.random(5100) < share).astype(int)
        old, new = np.split(draw(truth, rng), [100])
        found = fit(new, old, truth[:100], seed, labeled_by="random")
        ours.append(interval(found))
        warned.append(bool(found.warnings))
        ppi.append(ppi_mean_ci(1.0 * truth[:100], 1.0 * old, 1.0 * new, alpha=0.05))
        alone.append(classical_mean_ci(1.0 * truth[:100], alpha=0.05))
    row, peer = judged(ours, share), judged(ppi, share)
    row |= {"over PPI++": row["width"] / peer["width"], "PPI++ coverage": peer["coverage"]}
    return row | {
        "over labels": row["width"] / judged(alone, share)["width"],
        "warned": np.mean(warned),
    }


def random(repeats: int, _: Path | None) -> Iterator[Row]:
    for kind, accuracy in itertools.product(KINDS, (0.6, 0.8, 0.95)):
        share = 0.7 if accuracy != 0.8 else 0.3
        row = {"judge": kind, "accuracy": accuracy, "share": share}
        yield row | beside_ppi(judge(kind, accuracy), share, repeats)


def chosen(draw: Draw, design: str, share: float, sizes: Any, rng: np.random.Generator) -> Any:
    """Return the scores and the classes of labelled rows, so many of each class or prediction."""
    truth = (rng.random(sum(sizes) * (1 if design == "random" else 40)) < share).astype(int)
    if design == "class":
        truth = np.repeat([0, 1], sizes)
    scores = draw(truth, rng)
    if design != "prediction":
        return scores, truth
    rows = np.concatenate([np.flatnonzero((scores > 0.5) == j)[:n] for j, n in enumerate(sizes)])
    return scores[rows], truth[rows]


def designs(repeats: int, _: Path | None) -> Iterator[Row]:
    cases = [("prediction", share, accuracy) for share in (0.2, 0.05) for accuracy in (0.75, 0.9)]
    cases += [("class", share, 0.96) for share in (0.3, 0.02, 0.0)]
    for (design, share, accuracy), kind in itertools.product(cases, KINDS[::2]):
        draw, found = judge(kind, accuracy), []
        for seed in range(repeats):
            rng = np.random.default_rng(seed)
            new = draw((rng.random(20_000) < share).astype(int), rng)
            old = chosen(draw, design, share, (50, 50) if design == "class" else (100, 100), rng)
            found.append(interval(fit(new, *old, seed, labeled_by=design)))
        row = {"labeled_by": design, "judge": kind, "accuracy": accuracy, "share": share}
        yield row | judged(found, share)


def plans(repeats: int, _: Path | None) -> Iterator[Row]:
    """Plan 300 more labels from 100, and get them."""
    cases = itertools.product(("class", "random", "prediction"), KINDS[:2], (0.75, 0.92))
    for design, kind, accuracy in cases:
        draw, widths = judge(kind, accuracy), []
        for seed in range(max(1, repeats // 5)):
            rng = np.random.default_rng(seed)
            new = draw((rng.random(5000) < 0.25).astype(int), rng)
            old = chosen(draw, design, 0.25, (50, 50), rng)
            plan = fit(new, *old, seed, labeled_by=design).plan(300)
            sizes = plan.labels.groupby(lambda name: str(name)[0]).sum().tolist()
            both = map(
                np.concatenate, zip(old, chosen(draw, design, 0.25, sizes, rng), strict=True)
            )
            lower, upper = interval(fit(new, *both, seed, labeled_by=design))  # type: ignore[call-arg, arg-type]
            widths.append([plan.widths.loc[1, "planned"], upper - lower])
        planned, obtained = np.array(widths).T
        row = {"labeled_by": design, "judge": kind, "accuracy": accuracy}
        row["planned / obtained"] = planned.mean() / obtained.mean()
        yield row | {"typical miss": np.median(np.abs(planned / obtained - 1))}


def clusters(repeats: int, _: Path | None) -> Iterator[Row]:
    """Ten answers to each prompt, which moves both their class and the judge's opinion."""
    for design, kind in itertools.product(("class", "random"), KINDS[:2]):
        found: dict[bool, list[Any]] = {True: [], False: []}
        for seed in range(repeats):
            rng, prompt = np.random.default_rng(seed), np.arange(1400) // 10
            truth = (rng.random(1400) < rng.beta(0.7, 1.05, 140)[prompt]).astype(int)
            noise = (rng.standard_normal(140)[prompt] + rng.standard_normal(1400)) / 2**0.5
            signal = 1.2 * (2 * truth - 1) + noise
            scores = (signal > 0).astype(int) if kind == "verdict" else expit(2.4 * signal)
            named = {"clusters": prompt[400:], "labeled_clusters": prompt[:400]}
            for given, own in found.items():
                options = {"labeled_by": design} | (named if given else {})
                own.append(interval(fit(scores[400:], scores[:400], truth[:400], seed, **options)))
        row = {"labeled_by": design, "judge": kind} | judged(found[True], 0.4)
        yield row | judged(found[False], 0.4, "without clusters: ")


def distilbert(texts: pd.Series) -> np.ndarray:
    """Return each text's probability of being positive."""
    from transformers import pipeline

    said = pipeline("text-classification", MODEL)(list(texts), batch_size=8)
    return np.array([s["score"] if s["label"] == "POSITIVE" else 1 - s["score"] for s in said])


def sentences(repeats: int, folder: Path | None) -> Iterator[Row]:
    """DistilBERT judges the review sentences, which are drawn with replacement."""
    assert folder is not None, "Give --folder."
    table = pd.read_csv(folder / "reviews.csv.gz")
    scores = distilbert(table["text"])
    pools = [scores[table["positive"] == c] for c in (0, 1)]
    accuracy = np.mean((scores > 0.5) == table["positive"])
    for kind, share in itertools.product(KINDS[:2], (0.5, 0.15)):

        def draw(truth: np.ndarray, rng: np.random.Generator, kind: str = kind) -> np.ndarray:
            drawn = np.choose(truth, [rng.choice(pool, len(truth)) for pool in pools])
            return (drawn > 0.5).astype(int) if kind == "verdict" else drawn

        row = {"judge": kind, "accuracy": accuracy, "share": share}
        row |= beside_ppi(draw, share, repeats)
        for design in ("class", "prediction"):
            found = []
            for seed in range(repeats):
                rng = np.random.default_rng(seed)
                new = draw((rng.random(5000) < share).astype(int), rng)
                old = chosen(draw, design, share, (50, 50), rng)
                found.append(interval(fit(new, *old, seed, labeled_by=design)))
            row |= judged(found, share, f"{design}: ")
        yield row


def main() -> None:
    parts = {part.__name__: part for part in (random, designs, plans, clusters, sentences)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchgb.FitWarning)
    for name in options.parts:
        rows = pd.DataFrame(parts[name](options.repeats, options.folder))
        print(rows.round(3).to_string(index=False), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
