"""The influence of a regression's rows and of its prior, from the Gaussian at its mode."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit, to_numpy
from torchgb.core.random import seeded
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.calibration.choose import calibrate
from torchgb.infer.criticism.robustness import Influence, Sensitivity
from torchgb.infer.density.prepared import prepare_model
from torchgb.methods.glm.levels import Levels, maximise
from torchgb.methods.glm.problem import Problem, read_problem
from torchgb.methods.glm.regress import in_units, posterior_of, regress
from torchgb.methods.glm.table import Table, read_table

_SETTINGS = {"missing": "error", "eta": "calibrate", "lags": None}
_BESIDE = ["event", "trials", "frequency_weights", "weights", "sampling_weights", "clusters"]
_BESIDE += ["strata", "sampling_strata"]


class _Fitted(NamedTuple):
    rows: Table
    problem: Problem
    settings: dict[str, Any]


@entry_point
def influence(fit: Fit, table: pd.DataFrame, given: dict[str, Any]) -> Influence:
    rows, problem, settings = fitted = _read(fit, table, given)
    if problem.factor:
        (effects, leverages), terms = _on_slopes(problem), problem.columns.terms[1:]
    else:
        near, terms = _at_mode(fitted)[0], problem.columns.terms
        effects, leverages = (
            in_units(problem, near.scores @ near.factor.T),
            _leverages(problem, near.mode),
        )
    codes, labels = np.arange(len(rows.frame)), rows.frame.index
    if "clusters" in rows.beside:
        ids = [
            rows.beside[n] for n in ("strata", "sampling_strata", "clusters") if n in rows.beside
        ]
        nested = (
            ids[0].groupby(ids[-1].to_numpy()).nunique().max() > 1
        )  # Each stratum numbers its own.
        codes, labels = pd.factorize(pd.MultiIndex.from_arrays(ids) if nested else ids[-1])
        labels = labels if nested else pd.Index(np.asarray(labels), name="cluster")
    summed = np.zeros((len(labels), len(terms)))
    np.add.at(summed, codes[problem.response.rows], to_numpy(effects))
    if "clusters" not in rows.beside:  # With this, a row's effect is exact for least squares.
        own = np.bincount(problem.response.rows, to_numpy(leverages), len(labels))
        summed /= 1 - own.clip(max=0.99)[:, None]
    found = pd.DataFrame(summed, labels, pd.Index(list(map(str, terms)), name="name"))
    refit = functools.partial(_refit, fit, rows, settings)
    return Influence(
        found, lambda own, level: own.summary(level=level), fit, lambda gone: refit(~gone[codes])
    )


@entry_point
def sensitivity(fit: Fit, table: pd.DataFrame, given: dict[str, Any]) -> Sensitivity:
    if fit._extras.get("absorbed"):
        raise InputError("With a factor of many levels the coefficients have no prior to vary.")
    problem = (fitted := _read(fit, table, given)).problem
    near, slope, precision = _at_mode(fitted)
    pull = -precision @ near.mode + (0 if slope is None else slope)
    root = in_units(problem, near.factor.T)  # Its columns are the coefficients'.
    white = near.factor.T @ precision @ near.factor
    shifts = to_numpy(pull @ near.factor @ root) / fit.summary()["sd"].to_numpy()
    shares = to_numpy((white @ root * root).sum(0) / root.square().sum(0))
    names = [list(map(str, problem.columns.terms)), ["coefficient"]]
    index = pd.MultiIndex.from_product(names, names=["name", "prior"])
    return Sensitivity(pd.DataFrame({"shift": shifts, "share": shares, "error": 0.0}, index))


def _read(fit: Fit, table: pd.DataFrame, given: dict[str, Any]) -> _Fitted:
    info, stored = fit.info, fit._extras.get("arguments", {})
    if "labeled_rows" in info:
        raise InputError("A fit with predicted has no loss of its own for each row. Fit without.")
    if unknown := given.keys() - {*_BESIDE, *_SETTINGS}:
        raise InputError(f"{listing(unknown)} is no option here. Leave it out.")
    if missing := [name for name, value in (stored | given).items() if value is None]:
        raise InputError(f"The fit had {listing(missing)} as values, and no column. Pass the same.")
    options = _SETTINGS | stored | given
    rows = read_table(
        info["formula"], table, {n: options.get(n) for n in _BESIDE}, options["missing"]
    )
    how = (
        info["loss"],
        info.get("quantile", 0.5),
        options["lags"],
        bool(fit._extras.get("absorbed")),
    )
    problem = read_problem(rows, *how, torch.device("cpu"))
    counts = problem.response.counts
    if (total := len(problem.columns.x) if counts is None else int(counts.sum())) != info["rows"]:
        raise InputError(
            f"The fit had {info['rows']:,} rows, and these are {total:,}. Pass its table."
        )
    if not np.allclose(problem.checksums, fit._extras.get("checksums", problem.checksums), 1e-6):
        raise InputError(
            "These rows have other values than those that were fitted. Pass its table."
        )
    return _Fitted(rows, problem, {"eta": options["eta"], "lags": options["lags"]})


def _at_mode(fitted: _Fitted) -> tuple[Any, Tensor | None, Tensor]:
    """Return the posterior's Gaussian, any slope of Jeffreys' prior, and the prior's precision."""
    posterior, data, weights = posterior_of(fitted.problem)
    with torch.inference_mode(False), torch.enable_grad(), seeded(0):
        model = prepare_model(posterior, tuple(data), {"weights": weights})
        eta, design = fitted.settings["eta"], fitted.problem.design
        chosen = calibrate(model, eta, True, 400, design, Monitor("", progress=False), {})
    assert chosen.adjustment
    prior: Any = posterior.prior
    return chosen.adjustment.posterior, chosen.slope, prior["coefficient"].precision_matrix


def _leverages(problem: Problem, mode: Tensor) -> Tensor:
    x, first = problem.columns.x, problem.columns.first
    if problem.loss not in ("squared", "logistic", "poisson", "gamma"):
        return 0 * x[:, 0]
    curvature = Levels.of(problem).derivatives(mode[first:], mode[:1] * first)[1]
    return torch.linalg.qr(x * curvature.sqrt()[:, None]).Q.square().sum(1)


def _on_slopes(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return the effects on the coefficients beside a factor of many levels, and the leverages."""
    if len(problem.columns.terms) == 1:
        raise InputError("The formula has only a factor of many levels, and no slope to move.")
    rows = Levels.of(problem)
    found = maximise(rows)
    pull, curvature, _ = rows.for_slopes(found.slopes, found.effects)
    if rows.loss == "huber":
        curvature = rows.weights * rows.counts * rows.inner(found.slopes, found.effects)
    x, pull, curvature = rows.centred(curvature)[0], pull * found.used, curvature * found.used
    levers = torch.linalg.solve(x.T * curvature @ x, x.T).T
    leverages = curvature * ((levers * x).sum(1) + 1 / rows.sums(curvature)[rows.level])
    effects = -problem.scaled.unit * levers * pull[:, None] / problem.columns.spread[1:]
    return effects, leverages.nan_to_num(0) * (rows.loss != "huber")


def _refit(fit: Fit, rows: Table, settings: dict[str, Any], kept: np.ndarray) -> Fit:
    info, (chains, draws) = fit.info, fit.draws["coefficient"].shape[:2]
    options = {name: own.to_numpy()[kept] for name, own in rows.beside.items()} | settings
    options |= {"method": "laplace"} if info["method"] == "laplace" else {}
    options |= {"loss": info["loss"], "quantile": info.get("quantile"), "seed": info["seed"]}
    return regress(
        info["formula"], rows.frame[kept], chains=chains, draws=draws, progress=False, **options
    )
