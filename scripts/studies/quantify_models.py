"""Accuracy and coverage of `quantify` with zeros, covariates, weights and populations.

Predictions are Dirichlet(5 M_y) unless they are called hard, as in section 5 of Fiksel et al.
"""

import argparse
import itertools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

import torchgb
from torchgb.core.random import dirichlet_draws

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.quantification import (
    MATRIX,
    PREVALENCES,
    SPARSE_MATRIX,
    categorical,
    simulate,
)

Rows = Iterator[dict[str, Any]]
GOOD = 0.7 * np.eye(5) + 0.06
POOR = 0.4 * np.eye(5) + 0.3 * np.eye(5)[[1, 2, 3, 4, 0]] + 0.3 * np.eye(5)[[0, 0, 0, 0, 0]]


def scored(table: pd.DataFrame, truth: np.ndarray, fit: Any, **labels: Any) -> dict[str, Any]:
    """One fit's record. Errors and hits are by class."""
    size, truth = truth.shape[-1], truth.ravel()
    error = (table["mean"].to_numpy() - truth).reshape(-1, size)
    hits = ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy().reshape(-1, size)
    return labels | {
        "error": error.mean(0),
        "hits": hits.mean(0),
        "squared": np.square(error).mean(),
        "width": (table["upper"] - table["lower"]).mean(),
        "unconverged": not fit.converged,
        "misfit": any("No prevalence" in message for message in fit.warnings),
    }


def zeros(seed: int) -> Rows:
    """Section S4.4. The scenarios p1 to p4 take turns."""
    truth = PREVALENCES[seed % 4]
    for labeled, prior in itertools.product([50, 300], ["flat", "auto"]):
        data, scores = simulate(truth, SPARSE_MATRIX, labeled=labeled, seed=seed), []
        for model, cells in [("full", None), ("zeros", SPARSE_MATRIX == 0)]:
            fit = torchgb.quantify(
                *data, prior=prior, zeros=cells, whole_score=False, draws=500, seed=seed
            )
            scores.append(torchgb.ccnaa(fit.summary()["mean"], truth))
            row = scored(fit.summary(), truth, fit, design=f"n = {labeled}, {prior}", model=model)
            yield row | {"ccnaa": scores[-1], "gain": scores[-1] - scores[0]}


def covariates(seed: int) -> Rows:
    """A group with poor predictions is 25% of the labelled rows and 75% of the unlabelled."""
    rng = np.random.default_rng(seed)
    matrices, shares = np.stack([GOOD, 0.9 * POOR + 0.02]), PREVALENCES[:2]
    new, old = (rng.random(2000) < 0.75).astype(int), (rng.random(600) < 0.25).astype(int)
    labels = rng.integers(5, size=600)
    unlabeled = dirichlet_draws(rng, 5 * matrices[new, categorical(shares[new], rng)])
    data = unlabeled, dirichlet_draws(rng, 5 * matrices[old, labels]), labels
    groups = {"covariates": new.astype(bool), "labeled_covariates": old.astype(bool)}
    for model, options in [("one matrix", {}), ("covariate", groups)]:
        fit = torchgb.quantify(*data, whole_score=False, draws=500, seed=seed, **options)
        yield scored(fit.summary(), shares[new].mean(0), fit, design="two groups", model=model)


def ages(seed: int) -> Rows:
    """Accuracy falls with a number, which is an sd higher among the unlabelled rows."""
    rng = np.random.default_rng(seed)
    new, old = (rng.normal(50 + 15 * shift, 15, n).round() for shift, n in [(1, 2000), (0, 600)])

    def predict(age: np.ndarray, truth: np.ndarray) -> np.ndarray:
        return dirichlet_draws(rng, 5 * softmax(np.eye(3)[truth] * (4 - age[:, None] / 25), -1))

    shares = softmax(np.log([0.6, 0.3, 0.1]) + (new[:, None] - 65) / 30 * [0, 1, 0], -1)
    labels = rng.integers(3, size=600)
    data = predict(new, categorical(shares, rng)), predict(old, labels), labels
    age = {"covariates": new, "labeled_covariates": old}
    for model, options in [("one matrix", {}), ("covariate", age)]:
        fit = torchgb.quantify(*data, whole_score=False, draws=500, seed=seed, **options)
        yield scored(fit.summary(), shares.mean(0), fit, design="age", model=model)


def weights(seed: int) -> Rows:
    """A stratum with other shares is 20% of the population and 50% of the sample."""
    rng = np.random.default_rng(seed)
    shares = np.array([[0.1, 0.15, 0.4, 0.25, 0.1], [0.45, 0.25, 0.1, 0.1, 0.1]])
    stratum = (rng.random(1500) < 0.5).astype(int)
    weight = np.array([0.8, 0.2])[stratum] * rng.lognormal(5, 0.7, 1500)
    labels, hidden = rng.integers(5, size=500), categorical(shares[stratum], rng)
    soft, known = (dirichlet_draws(rng, 5 * GOOD[classes]) for classes in (hidden, labels))
    hard = np.eye(5)[categorical(soft, rng)], np.eye(5)[categorical(known, rng)]
    designs: dict[str, tuple[tuple, dict[str, Any]]] = {
        "labelled rows": ((soft, known, labels), {}),
        "labelled rows, hard": ((*hard, labels), {}),
        "both sets weighted": (
            (soft, known, labels),
            {"labeled_weights": rng.lognormal(0, 1, 500)},
        ),
        "known matrix": ((soft,), {"matrix": GOOD, "whole_score": False}),
    }
    truth = np.array([0.8, 0.2]) @ shares
    for design, (data, options) in designs.items():
        fit = torchgb.quantify(*data, weights=weight, draws=500, seed=seed, **options)
        yield scored(fit.summary(), truth, fit, design=design, model="weighted")
    fit = torchgb.quantify(soft, known, labels, draws=500, seed=seed)
    yield scored(fit.summary(), truth, fit, design="labelled rows", model="unweighted")


def populations(seed: int) -> Rows:
    """30 populations of 20 to 500 rows, which differ little or much."""
    rng = np.random.default_rng(seed)
    sizes = np.geomspace(20, 500, 30).astype(int)[rng.permutation(30)]
    by = np.repeat(np.arange(30), sizes)
    for (name, matrix), strength in itertools.product(
        [("good", GOOD), ("paper", MATRIX)], [10, 200]
    ):
        truth = dirichlet_draws(rng, np.tile(strength * PREVALENCES[1], (30, 1)))
        unlabeled = dirichlet_draws(rng, 5 * matrix[categorical(truth[by], rng)])
        _, labeled, labels = simulate(matrix=matrix, unlabeled=1, seed=seed)
        for pooling in (False, True):
            fit = torchgb.quantify(
                unlabeled, labeled, labels, by=by, pooling=pooling, draws=250, seed=seed
            )
            row = {"design": f"{name}, Dirichlet({strength} p)", "model": f"pooling={pooling}"}
            pairs = pd.concat([fit.difference(g, g + 1) for g in range(0, 30, 6)])
            gaps = scored(pairs, truth[::6] - truth[1::6], fit)["hits"].mean()
            yield scored(fit.summary(), truth, fit, **row) | {"differences cover": gaps}


def misfit(seed: int) -> Rows:
    """False alarms are likeliest where classes are absent. Drift sends class 2's rows to 1."""
    edge, drifted = np.array([0.5, 0, 0.5, 0, 0]), GOOD.copy()
    drifted[[0, 2]] = 0.85 * np.eye(5)[[0, 2]] + 0.15 * GOOD[[0, 2]]
    _, labeled, labels = simulate(matrix=GOOD, unlabeled=1, seed=seed)
    for design, matrix in [("classes absent", GOOD), ("and the errors drift", drifted)]:
        soft = simulate(edge, matrix, unlabeled=2000, seed=seed + 10**6).unlabeled
        for model, fit in [
            ("labelled rows", torchgb.quantify(soft, labeled, labels, draws=250, max_thin=1)),
            ("known matrix", torchgb.quantify(soft, matrix=GOOD, whole_score=False, draws=250)),
        ]:
            flagged = scored(fit.summary(), edge, fit)["misfit"]
            yield {"design": design, "model": model, "misfit": flagged}


def compositions(seed: int) -> Rows:
    """Three parts predict four. Many parts of x are exactly 0."""
    rng = np.random.default_rng(seed)
    truth = np.array([[0.6, 0.2, 0.15, 0.05], [0.1, 0.5, 0.1, 0.3], [0.25, 0.05, 0.6, 0.1]])
    x = dirichlet_draws(rng, np.eye(3)[rng.integers(3, size=200)] + (rng.random((200, 3)) < 0.5))
    responses = {
        "Dirichlet(50 B'x)": dirichlet_draws(rng, 50 * x @ truth),
        "shares of 3 counts": rng.multinomial(3, x @ truth) / 3,
        "one part per row": rng.multinomial(1, x @ truth) / 1,
    }
    for design, y in responses.items():
        fit = torchgb.regress_compositions(x, y, draws=500, seed=seed)
        yield scored(fit.summary(), truth.ravel(), fit, design=design, model="regression")


def report(rows: pd.DataFrame) -> pd.Series:
    line: dict[str, Any] = {}
    if "hits" in rows:
        error, hits = np.stack(rows["error"]), np.stack(rows["hits"])
        worst = np.abs(error.mean(0)).argmax()
        line = {"bias": error.mean(0)[worst], "se": error[:, worst].std() / len(rows) ** 0.5}
        line |= {"rmse": rows["squared"].mean() ** 0.5, "cover": hits.mean()}
        line |= {"least": hits.mean(0).min(), "most": hits.mean(0).max()}
    line |= rows.drop(columns=["error", "hits", "squared"], errors="ignore").mean().to_dict()
    return pd.Series(line | ({"gain se": rows["gain"].sem()} if "gain" in rows else {}))


def main() -> None:
    studies = [zeros, covariates, ages, weights, populations, misfit, compositions]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[study.__name__ for study in studies], nargs="+")
    parser.add_argument("--repeats", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchgb.FitWarning)
    for study in [study for study in studies if study.__name__ in options.study]:
        rows = pd.DataFrame(row for seed in range(options.repeats) for row in study(seed))
        table = rows.set_index(["design", "model"]).groupby(level=[0, 1], sort=False).apply(report)
        print(study.__name__, table.round(3).to_string(), sep="\n", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
