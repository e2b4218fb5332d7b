"""A regression on a factor of many levels: Gaussian draws, with the sandwich covariance."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit, Name
from torchgb.core.linalg import matrix_power
from torchgb.core.memory import fits_in_memory
from torchgb.core.random import resolve_seed, seeded
from torchgb.core.tables.names import plain
from torchgb.infer.calibration import events, leverage, meat
from torchgb.infer.calibration.design import Design
from torchgb.methods.glm.formula import Absorbed
from torchgb.methods.glm.levels import Estimate, Levels, jeffreys_effects, maximise, sums_by
from torchgb.methods.glm.problem import Problem


def fit_absorbed(problem: Problem, options: dict[str, Any]) -> tuple[Fit, list[Name]]:
    """Return the fit, and its coefficients' names. The levels' come last."""
    columns, scaled, design = problem.columns, problem.scaled, problem.design
    factor = problem.factor
    assert factor
    chains = checks.whole("chains", options.get("chains", 8))
    each = checks.whole("draws", options.get("draws", 500), 10)
    count, seed, terms = chains * each, resolve_seed(options.get("seed")), columns.terms[1:]
    fits_in_memory(
        20 * count * (len(factor.names) + len(terms)),
        f"{chains} x {each} draws of the {len(factor.names):,} levels of {factor.column!r}",
        "Keep fewer chains or draws, or merge levels.",
    )
    scaled.function(0 * scaled.y[:, 0], scaled.y[:, 0])  # It checks the response.
    rows = Levels.of(problem)
    if empty := (rows.sums(rows.weights) == 0).nonzero()[:, 0].tolist():
        levels = listing((plain(factor.levels[at]) for at in empty), 3)
        raise InputError(f"All rows of the levels {levels} have weight 0. Leave those rows out.")
    _refuse_dependent(rows, terms)
    found = maximise(rows)
    covariance, warnings = _of_slopes(rows, found, design, terms)
    effects, sds, centres, dispersion = _of_effects(rows, found, design)

    root = matrix_power(covariance, 0.5, least=0)
    with seeded(seed, effects.device):
        shifts = effects.new_empty(count, len(terms)).normal_() @ root
        noise = _noise(sds.float(), count, skewed=rows.loss == "poisson" and bool(rows.events))
    slopes = scaled.unit * (found.slopes + shifts) / columns.spread[1:]
    intercepts = (effects + noise).addmm_(shifts, centres.T, alpha=-1).mul_(scaled.unit)
    intercepts += (scaled.level - slopes @ columns.centre[1:]).unsqueeze(1)
    draws, names = _coded(factor, slopes, intercepts)
    draws, names = draws.unflatten(0, (chains, each)), columns.terms[not factor.coding :] + names

    warnings += _single_clusters(rows, design)
    info = {"method": "laplace", "approximate": True, "independent": True, "seed": seed}
    info |= {"absorbed": factor.column, "calibrated": found.settled and not warnings} | design.info
    fit = Fit({"coefficient": draws}, 1 / dispersion, info)
    for message in warnings + design.notes():
        fit._warn(message)
    if not found.settled:
        message = "The coefficients have not settled. Look for columns that separate the responses."
        fit._warn(message, unconverged=True)
    return fit, names


def _coded(factor: Absorbed, slopes: Tensor, intercepts: Tensor) -> tuple[Tensor, list[Name]]:
    """Return draws of all the coefficients, and the names of the factor's."""
    if not factor.coding:
        return torch.cat([slopes, intercepts], 1), factor.names
    summed = factor.coding == "S"
    base = intercepts.mean(1, keepdim=True) if summed else intercepts[:, :1].clone()
    kept = slice(-1) if summed else slice(1, None)
    return torch.cat([base, slopes, intercepts[:, kept].sub_(base)], 1), factor.names[kept]


def _noise(sds: Tensor, count: int, skewed: bool) -> Tensor:
    """Draw errors with these curvatures at their mode of 0. The log of a rate is `skewed`."""
    if not skewed:
        return sds.new_empty(count, len(sds)).normal_().mul_(sds)
    shapes = (sds**-2).clamp(0.5, 1e4)
    return (
        torch.distributions.Gamma(shapes, shapes).sample((count,)).log_().mul_(sds * shapes.sqrt())
    )


def _refuse_dependent(rows: Levels, terms: list[Name]) -> None:
    x = rows.centred(rows.counts)[0]
    if rows.counts.sum() <= len(terms) + rows.level.max() + 1:
        raise InputError("There are no more rows than coefficients. Merge levels, or add rows.")
    if (spare := torch.linalg.qr(x, "r").R.diagonal().abs() < 1e-6 * len(x) ** 0.5).any():
        raise InputError(
            f"The columns {listing(terms[at] for at in spare.nonzero()[:, 0].tolist())} follow "
            "from the others, or do not vary within the factor's levels. Leave them out."
        )


def _of_slopes(
    rows: Levels, found: Estimate, design: Design, terms: list[Name]
) -> tuple[Tensor, list[str]]:
    """Return the slopes' covariance, and any doubts about it."""
    if not terms:
        return rows.x.new_zeros(0, 0), []
    pull, curvature, _ = rows.for_slopes(found.slopes, found.effects)
    absorbed = curvature / rows.sums(curvature)[rows.level] / rows.counts
    if rows.loss == "gamma":  # In a small level it is less than expected.
        curvature = curvature + pull
    if rows.loss == "huber":  # A level's one inner row does not fit the others.
        curvature = rows.weights * rows.counts * rows.inner(found.slopes, found.effects)
        absorbed = rows.weights / rows.sums(rows.weights * rows.counts)[rows.level]
    x, pull, curvature = rows.centred(curvature)[0], pull * found.used, curvature * found.used
    factor = matrix_power(x.T * curvature @ x, -0.5, least=1e-12)
    whitened = x @ factor
    scores, curves = pull.unsqueeze(1) * whitened, curvature.sqrt().unsqueeze(1) * whitened
    axes, scale = torch.linalg.eigh(scores.T @ scores)[1], 1 / (rows.events or math.inf)
    bends = events.Bends(axes, scale * curvature @ (whitened @ axes) ** 4)
    beside = rows.weights, rows.counts, bends.of_rows(scores), absorbed
    shown = leverage.variance(leverage.Rows(scores, curves, curves, *beside), scale)
    alone = shown.widened
    covariance, doubts = alone.T @ alone, []
    if design:
        clusters = design.units(len(x), x.device)[0]
        crossed = _clusters_per_level(rows, clusters)[rows.level] > 1  # Others hide nothing.
        scores = scores / (1 - absorbed * crossed).clamp(min=1e-6).sqrt().unsqueeze(1)
        own = functools.partial(meat.summed_curvatures, curves)
        covariance, freedom = meat.meat(design, scores, factor, curves.square().sum(1), own, alone)
        doubts = meat.freedom_doubts(design, freedom, terms)
    floor = leverage.at_least(shown.floor, bends.floor(shown.pooled))
    return factor @ leverage.at_least(covariance, floor) @ factor, doubts


def _of_effects(
    rows: Levels, found: Estimate, design: Design
) -> tuple[Tensor, Tensor, Tensor, float]:
    """Return the effects, their sds given the slopes, the columns' means, and the dispersion."""
    effects = jeffreys_effects(rows, found.slopes, found.effects) if rows.events else found.effects
    pull, curvature, _ = rows.derivatives(found.slopes, effects)
    if rows.loss == "huber":
        curvature = rows.weights * rows.counts * rows.inner(found.slopes, found.effects).mean()
    totals, sizes = rows.sums(curvature), rows.sums(rows.counts)
    share = curvature / totals[rows.level]
    pooled = rows.sums(share * rows.weights) / totals  # The variances, if the dispersion were 1.
    bends = 1 / (totals * (rows.events or math.inf))
    trust = sizes * (sizes > 1) / (totals * (1 + bends * sizes))
    left = rows.sums(curvature * rows.weights * (1 - share / rows.counts))
    dispersion = float(trust @ rows.sums(pull.square() / rows.counts) / (trust @ left))
    dispersion = max(dispersion, 1 / (rows.events or math.inf))

    counts, level = rows.counts, rows.level
    if design.clusters is not None:  # A level's rows in one cluster go together, if it has several.
        clusters, places = design.clusters.to(level), torch.arange(len(level), device=level.device)
        crossed = _clusters_per_level(rows, clusters)[level] > 1
        cell = torch.where(crossed, -1 - level * len(level) - clusters, places)
        cell = cell.unique(return_inverse=True)[1]
        pull, share = sums_by(cell, pull), sums_by(cell, share)
        counts = counts.new_empty(len(pull)).index_put_((cell,), counts.where(~crossed, 1.0))
        level = level.new_empty(len(pull)).index_put_((cell,), level)
    hats = share / counts
    squares = pull.square() / counts / (1 - hats).clamp(min=1e-6) * (hats < 1 - 1e-6)
    freedom = 1 / sums_by(level, hats * share) - 1
    doubt = leverage.doubt(freedom).maximum(events.doubt(bends))
    variances = sums_by(level, squares) / totals**2 * leverage.widening(freedom, bends) ** 2
    sds = variances.maximum(doubt * dispersion * pooled).sqrt()
    return effects, sds, rows.centred(curvature)[1], dispersion


def _clusters_per_level(rows: Levels, clusters: Tensor) -> Tensor:
    pairs = (rows.level * len(clusters) + clusters).unique()
    return (pairs // len(clusters)).bincount()


def _single_clusters(rows: Levels, design: Design) -> list[str]:
    if design.clusters is None:
        return []
    alone = _clusters_per_level(rows, design.clusters.to(rows.level)) == 1
    count = int((alone & (rows.sums(rows.counts) > 1)).sum())
    if not count:
        return []
    return [
        f"The effects of {count:,} levels rest on single clusters, whose shared noise cannot be "
        "seen. Their intervals are for those very clusters, and take their rows as independent."
    ]
