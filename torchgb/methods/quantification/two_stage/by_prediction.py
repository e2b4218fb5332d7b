"""Labelled rows that were chosen by their predictions.

Such rows say nothing about how often a class gets a prediction, only about which classes a
prediction stands for. So the loss is `-log chance(label | stratum)` for a labelled row and
`-log share(stratum)` for an unlabelled one, where a stratum is a predicted class. Both are
Dirichlet, but for the prior of `unseen_labels`, and the prevalence is their product. A predicted
class is divided further by the classifier's confidence, where it has many labels or where they
were chosen by that too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.random import dirichlet_draws
from torchgb.methods.quantification.checks.planning import Budget
from torchgb.methods.quantification.data.moments import Moments, ratio
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.model.priors import vouched
from torchgb.methods.quantification.options import Settings
from torchgb.methods.quantification.overall import FirstStage
from torchgb.methods.quantification.reservoir import Rows

_ENOUGH = 100  # Labels in each half, for which a division costs nothing.
_UNEVEN = 1.7  # Kolmogorov's statistic at about the 0.5% level.
_DEEPEST = 5
_NEGLIGIBLE = 0.01  # A share of the rows.

Band = tuple[float, float]  # Of the confidence: above the first, up to the second.


class _Strata(NamedTuple):
    bands: list[tuple[int, float, float]]  # Each one's prediction, and its `Band`.
    sizes: list[float]  # Of their unlabelled rows.
    counts: list[np.ndarray]  # Their labels, by class.
    scores: list[np.ndarray]  # Their mean predictions (C, J), by class.
    mixes: list[np.ndarray]  # Their predictions, one-hot.
    fraction: float  # As in `Rows`.


def fit_by_prediction(
    data: Data,
    statistics: SufficientStatistics,
    eta: float | None,
    settings: Settings,
    rng: np.random.Generator,
) -> FirstStage:
    """Draw from the posterior directly."""
    if len(data.classifiers) > 1 or statistics.beliefs.max(1).min() < 1 or not data.labeled_sample:
        raise InputError(
            "labeled_by='prediction' needs one true class for each labelled row, and only the "
            "classifier by whose predictions they were chosen. Give those."
        )
    old, classes, eta = data.labeled_sample.rows(), len(data.classes), eta or 1.0
    rows = float(statistics.rows[0])
    strata, sizes, counts, scores, mixes, fraction = _strata(data, statistics, old)
    shares, tallies = np.array(sizes) / sum(sizes), np.array(counts)
    tallies *= eta / data.design_effects.get("labeled", 1.0)
    prior, predicted = np.full(tallies.shape, 1 / classes), np.array(mixes).argmax(1)
    if len(strata) == 1:  # A classifier that says the same of every row adds nothing.
        prior = np.ones_like(prior)
    elif data.square and classes > 2:
        trust = vouched(np.array(mixes).T @ tallies)[predicted]
        prior[np.arange(len(strata)), predicted] += (trust - 1) * (tallies.sum(1) > 0)

    count = settings.chains * settings.draws
    concentrations = eta * rows * fraction * shares, prior + tallies
    q = dirichlet_draws(rng, np.broadcast_to(concentrations[0], (count, len(shares))))
    vague = (tallies.sum(1, keepdims=True) > 0) * (len(strata) > 1) / classes
    given = rng.gamma(prior - vague + tallies, size=(count, *prior.shape)) + 1e-300
    given += unseen_labels(vague, given.shape, rng)
    joint = q[..., None] * given / given.sum(-1, keepdims=True) + 1e-300
    prevalence, leading = joint.sum(1), (settings.chains, settings.draws)
    matrices = (joint.transpose(2, 0, 1) @ np.array(scores).swapaxes(0, 1)).swapaxes(0, 1)
    matrices /= matrices.sum(-1, keepdims=True)

    names = [_name(data.outputs[j], low, high) for j, low, high in strata]
    result = FirstStage(
        prevalence.reshape(*leading, -1),
        matrices.reshape(*leading, 1, *matrices.shape[1:]),
        eta,
        1.0,
        {"independent": True},
        budget=_budget(shares, concentrations, prevalence.mean(0)),
        sources=names,
        arrays=dict(zip(["strata_rows", "strata_labels"], concentrations, strict=True)),
    )
    result.warnings += _unlabelled(names, shares, tallies.sum(1) == 0)
    if data.populations:
        hard = (joint / prevalence[:, None]).swapaxes(1, 2) @ np.array(mixes)
        top = data.by_population().top
        second = (top[..., None] * np.eye(len(data.outputs)))[:, :, :, None]
        result.recalibrated = Moments(top, second, top), hard[:, None] + 1e-12
    return result


def unseen_labels(
    prior: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Draw the weights (..., strata, C) of a Dirichlet `prior` whose concentrations are under 1.

    They have a gamma variable's mean and variance, but in half of the draws a class gets none in
    any stratum. Otherwise the strata that do not show a rare class would together keep its
    interval from reaching down to its share.
    """
    present = rng.random((*shape[:-2], 1, shape[-1])) < 0.5
    return present * rng.gamma(2 * prior / (1 - prior), 1 - prior, shape)


def _strata(data: Data, statistics: SufficientStatistics, old: Rows) -> _Strata:
    outputs, classes = np.eye(len(data.outputs)), len(data.classes)
    if statistics.hard or data.counted or data.sample is None:
        none = np.zeros(len(outputs), int)
        new = Rows(outputs[:, None], statistics.unlabeled.top[0, 0], none, none, 1.0)
    else:
        new = data.sample.rows()
    sure, old_sure = (part.scores[:, 0].max(1) for part in (new, old))
    tops, old_tops = _tops(new), _tops(old)

    strata, sizes, counts, scores, mixes = [], [], [], [], []
    for j in np.flatnonzero(tops.sum(0) > 0):
        inside, old_inside = tops[:, j] > 0, old_tops[:, j] > 0
        own = sure[inside], tops[inside, j], old_sure[old_inside & (not statistics.hard)]
        for low, high in confidence_bands(*own, depth=_DEEPEST * (not data.counted)):
            weights = tops[:, j] * ((low < sure) & (sure <= high))
            labels = old_tops[:, j] * ((low < old_sure) & (old_sure <= high))
            by_class = labels[:, None] * np.eye(classes)[old.group]
            mean = weights @ new.scores[:, 0] / weights.sum()
            strata.append((int(j), low, high))
            sizes.append(weights.sum())
            counts.append(by_class.sum(0) * ratio(labels.sum(), labels @ old.weights))
            found = ratio(by_class.T @ old.scores[:, 0], by_class.sum(0)[:, None])
            scores.append(np.where(found.any(1, keepdims=True), found, mean))
            mixes.append(outputs[j])
    return _Strata(strata, sizes, counts, scores, mixes, new.fraction)


def _budget(
    shares: np.ndarray, concentrations: tuple[np.ndarray, np.ndarray], p: np.ndarray
) -> Budget:
    mass = concentrations[1].sum(1)
    chances = concentrations[1] / mass[:, None]
    parts = shares[:, None] ** 2 * chances * (1 - chances)
    fixed = shares @ np.square(chances - p) / concentrations[0].sum()
    return Budget(parts, mass + 1, fixed, p, np.array(0.0))


def _unlabelled(names: list[Name], shares: np.ndarray, bare: np.ndarray) -> list[str]:
    if shares[bare].sum() <= _NEGLIGIBLE:
        return []
    return [
        f"No labelled row has the prediction {listing(names[h] for h in np.flatnonzero(bare))}, "
        f"which {shares[bare].sum():.0%} of the others have. Their classes rest on the prior, "
        "so the intervals are wide. Label some of them."
    ]


def _tops(rows: Rows) -> np.ndarray:
    """Return each row's weight (m, J) at its likeliest predictions."""
    scores = rows.scores[:, 0]
    tops = (scores == scores.max(1, keepdims=True)) & (scores > 0)
    return tops * ratio(rows.weights, tops.sum(1))[:, None]


def confidence_bands(
    sure: np.ndarray,
    weights: np.ndarray,
    labeled: np.ndarray,
    band: Band = (0.0, 1.0),
    depth: int = _DEEPEST,
) -> Iterator[Band]:
    """Divide a band of confidence until the labelled rows are spread in it as the others are."""
    levels, at = np.unique(sure, return_inverse=True)
    if not depth or len(levels) < 2 or not len(labeled):
        yield band
        return
    below = np.bincount(at, weights).cumsum()[:-1] / weights.sum()
    old_below = np.searchsorted(np.sort(labeled), levels[:-1], side="right")
    gaps, middle = np.abs(old_below / len(labeled) - below), np.abs(below - 0.5).argmin()
    if gaps.max() > _UNEVEN * np.sqrt(1 / len(labeled) + 1 / len(sure)):
        cut = float(levels[gaps.argmax()])
    elif min(old_below[middle], len(labeled) - old_below[middle]) >= _ENOUGH:
        cut = float(levels[middle])
    else:
        yield band
        return
    for low, high in ((band[0], cut), (cut, band[1])):
        inside, old_inside = ((low < a) & (a <= high) for a in (sure, labeled))
        yield from confidence_bands(
            sure[inside], weights[inside], labeled[old_inside], (low, high), depth - 1
        )


def _name(prediction: Name, low: float, high: float) -> Name:
    return prediction if (low, high) == (0, 1) else f"{prediction} at {low:.4g} to {high:.4g}"
