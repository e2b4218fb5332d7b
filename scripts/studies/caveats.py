"""The coverage of 95% intervals where a fit rests on something that may not hold."""

import argparse
import itertools
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from scipy import signal, special
from torch import Tensor, nn

import torchgb

sys.path.append(str(Path(__file__).parents[2]))
from scripts.simulations.quantification import MATRIX, PREVALENCES, simulate

Cases = Iterator[tuple[str, Any, pd.DataFrame, Any]]  # A title, a fit, its summary and the truth.


def matrices(seed: int) -> Cases:
    """A test of sensitivity 0.8 and specificity 0.95, validated on 100 of each class."""
    rng, share = np.random.default_rng(seed), 0.1
    positives, right = rng.binomial(2000, 0.05 + 0.75 * share), rng.binomial(100, [0.95, 0.8])
    counts = np.array([[right[0], 100 - right[0]], [100 - right[1], right[1]]])
    given: dict[str, Any] = {
        "no labels": {},
        "the true matrix": {"matrix": [[0.95, 0.05], [0.2, 0.8]]},
    }
    given["an estimated matrix"] = {"matrix": counts / 100}
    given["its counts, as matrix_prior"] = {"matrix_prior": counts + 0.5}
    for title, options in given.items():
        fit = torchgb.quantify({0: 2000 - positives, 1: positives}, draws=500, seed=seed, **options)
        yield title, fit, fit.summary(), [1 - share, share]


def structures(seed: int) -> Cases:
    for title, matrix in {"right": 0.7 * np.eye(5) + 0.06, "wrong": MATRIX}.items():
        data = simulate(truth := PREVALENCES[seed % 4], matrix, labeled=50, seed=seed)
        fit = torchgb.quantify(*data, structure="equicorrelated", draws=500, seed=seed)
        yield f"a {title} structure", fit, fit.summary(), truth


def approximations(seed: int) -> Cases:
    data = simulate(truth := PREVALENCES[seed % 4], MATRIX, seed=seed)
    for method in ("exact", "coarsened", "svi"):
        fit = torchgb.quantify(*data, whole_score=False, method=method, draws=500, seed=seed)
        yield f"method={method!r}", fit, fit.summary(), truth


def judges(seed: int) -> Cases:
    """Populations with equal shares and labels by class. Every second one's judge may differ."""
    rng = np.random.default_rng(seed)

    def rows(count: int, groups: int, share: float, lower: float, soft: bool) -> pd.DataFrame:
        group, truth = np.arange(count) % groups, 1 * (rng.random(count) < share)
        logits = np.where(truth, 1 - lower * (group % 2), -1.3) + rng.normal(size=count)
        said = special.expit(2 * logits) if soft else 1 * (logits > 0)
        return pd.DataFrame({"group": group, "truth": truth, "said": said})

    for groups, lower, soft in itertools.product((2, 20), (0, 0.35), (False, True)):
        new = rows(2000 * groups, groups, 0.4, lower, soft).drop(columns="truth")
        old = rows(400, groups, 0.5, lower, soft)
        fit = torchgb.quantify(
            new, old, "truth", by="group", labeled_by="class", draws=300, seed=seed
        )
        what = f"{'scores' if soft else 'verdicts'} that err {'unlike' if lower else 'alike'}"
        yield f"{what} in {groups} populations", fit, fit.difference(1, 0), 0


def favourites(seed: int) -> Cases:
    """Fifteen models with 40 labels each. The judge leans to the first, in sds of its noise."""
    rng, group = np.random.default_rng(seed), np.arange(9600) % 15
    shares, noise = rng.uniform(0.4, 0.7, 15), rng.normal(size=len(group))
    truth = 1 * (rng.random(len(group)) < shares[group])
    for design, lean in itertools.product(("random", "class"), (0, 0.4, 0.8)):
        said = 1 * (2 * truth - 1 + noise + lean * (group == 0) > 0)
        rows = pd.DataFrame({"group": group, "truth": truth, "said": said})
        data = rows[600:].drop(columns="truth"), rows[:600], "truth"
        fit = torchgb.quantify(*data, by="group", labeled_by=design, draws=150, seed=seed)
        yield f"{design}, a lean of {lean}", fit, fit.summary().loc[[(0, 1)]], shares[0]
        yield f"{design}, overall", fit, fit.summary("overall"), [1 - shares.mean(), shares.mean()]


def routes(seed: int) -> Cases:
    """Two populations with equal shares, in which a judge's sensitivity is 0.85 and 0.7."""
    rng = np.random.default_rng(seed)

    def rows(beliefs: np.ndarray) -> pd.DataFrame:
        group, truth = np.arange(len(beliefs)) % 2, 1 * (rng.random(len(beliefs)) < beliefs)
        said = 1 * (rng.random(len(truth)) < np.where(truth, 0.85 - 0.15 * group, 0.1))
        return pd.DataFrame({"group": group, "truth": truth, "said": said})

    beliefs = rng.choice([0.05, 0.9], 400)
    new, old = rows(np.full(4000, 0.475)).drop(columns="truth"), rows(beliefs)
    counted = new.value_counts().reset_index()
    unsure = old.drop(columns="truth"), pd.DataFrame({0: 1 - beliefs, 1: beliefs})
    ways: dict[str, tuple[tuple[Any, ...], dict[str, Any]]] = {
        "uncertain labels and covariates": ((new, *unsure), {"covariates": "group"}),
        "matrix_prior": ((new, old, "truth"), {"matrix_prior": "flat"}),
    }
    for design in ("class", "random", "prediction"):
        by = {"labeled_by": design}
        ways[f"rows, {design}"] = (new, old, "truth"), by
        ways[f"counts, {design}"] = (counted, old, "truth"), by | {"counts": "count"}
        ways[f"eta=1, {design}"] = (new, old, "truth"), by | {"eta": 1}
    for name, (data, options) in ways.items():
        fit = torchgb.quantify(*data, by="group", draws=300, seed=seed, **options)
        yield name, fit, fit.difference(1, 0), 0


def series(seed: int) -> Cases:
    for memory in (0.0, 0.4, 0.8):
        x, noise = signal.lfilter(
            [1], [1, -memory], np.random.default_rng(seed).normal(size=(2, 300))
        )
        table = pd.DataFrame({"x": x, "y": x + noise})
        fit = torchgb.regress("y ~ x", table, method="laplace", seed=seed)
        yield f"AR({memory}) rows, without lags", fit, fit.summary(), [0, 1]


def days(seed: int) -> Cases:
    """The second day is lower by half an sd of the errors, and the table is shuffled."""
    rng, subject, day = np.random.default_rng(seed), np.arange(600) // 2, np.arange(600) % 2
    values = 10 + rng.normal(size=300)[subject] + rng.normal(size=600) - 0.5 * (day - 0.5)
    table = pd.DataFrame({"id": subject, "w": values}).sample(frac=1, random_state=seed)
    fit = torchgb.deconvolve(table, "id", seed=seed)
    yield "a day effect in a shuffled table", fit, fit.quantiles([0.1, 0.9]), [8.718, 11.282]


def variances(seed: int) -> Cases:
    """Networks that predict a variance, written in three ways. The truth is 1,000 new targets."""
    forms = [torch.exp, nn.functional.softplus, lambda s: (nn.functional.softplus(s) + 1e-3) ** 2]

    def loss(outputs: Tensor, y: Tensor) -> Tensor:
        variance = forms[seed % 3](outputs[:, 1])
        return nn.functional.gaussian_nll_loss(outputs[:, 0], y, variance, reduction="none")

    designs = {"1 input": (300, 1, 600), "8 inputs": (300, 8, 150), "memorised": (150, 8, 800)}
    designs |= {"1,500 rows": (1500, 8, 300), "t(3) noise": (300, 4, 300)}
    for title, (rows, inputs, steps) in designs.items():
        torch.manual_seed(seed)
        x = torch.randn(rows + 1300, inputs)
        noise = dist.StudentT(3 if "t(3)" in title else 1000).sample((len(x),))
        y = (2 * x[:, 0]).sin() + x[:, -1] + 0.4 * (0.6 * x[:, 0]).exp() * noise
        train, held, new = zip(*(own.split([rows, 300, 1000]) for own in (x, y)), strict=True)
        net = nn.Sequential(nn.Linear(inputs, 32), nn.Tanh(), nn.Linear(32, 2))
        adam = torch.optim.Adam(net.parameters(), 0.01)
        for _ in range(steps):
            adam.zero_grad()
            loss(net(train[0]), train[1]).mean().backward()
            adam.step()
        posterior = torchgb.GibbsPosterior.from_module(net, loss, dist.Normal(0.0, 1.0))
        for how, validation in {"validated": held, "not validated": None}.items():
            fit = posterior.fit([train], method="laplace", validation=validation, seed=seed)
            means, scales = posterior.predict(fit, new[0], seed=seed).unbind(-1)
            drawn = means + forms[seed % 3](scales).sqrt() * torch.randn_like(means)
            lower, upper = np.quantile(drawn, [0.025, 0.975], axis=0)
            table = pd.DataFrame({"lower": lower, "upper": upper})
            yield f"a predicted variance, {title}, {how}", fit, table, new[1].numpy()


def main() -> None:
    every = (
        matrices,
        structures,
        approximations,
        judges,
        favourites,
        routes,
        series,
        days,
        variances,
    )
    studies = {own.__name__: own for own in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--repeats", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchgb.FitWarning)
    for name in options.studies:
        found = pd.DataFrame(
            {
                "case": title,
                "coverage": ((table["lower"] <= truth) & (table["upper"] >= truth)).mean(),
                "width": (table["upper"] - table["lower"]).mean(),
                "warned": bool(fit.warnings),
            }
            for seed in range(options.repeats)
            for title, fit, table, truth in studies[name](seed)
        )
        print(found.groupby("case", sort=False).mean().round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
