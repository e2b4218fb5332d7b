"""Populations whose own labels were chosen at random or by prediction.

The rows are put in strata by their predictions. A population's classes within a stratum are
Dirichlet around what one shared matrix would make of them, with a strength from `borrowing`, and
are revised by its own labels.

Rows get the weights of a Bayesian bootstrap, one for each cluster. So outputs for the same prompt
are paired, across the populations too.

Each population's prior allows for mistakes that its labels have not shown. Over many populations
those would add up to a bias, so the overall shares come from all labels as one weighted sample.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from torchgb.methods.quantification.data.statistics import Data
from torchgb.methods.quantification.reservoir import Rows
from torchgb.methods.quantification.two_stage.borrowing import (
    ENOUGH,
    common_strength,
    normalised,
    own_strengths,
    rows_per_label,
)
from torchgb.methods.quantification.two_stage.by_prediction import confidence_bands, unseen_labels

_PER_BAND, _MOST_BANDS = 15, 5  # Labels of each population; and bands of one prediction.
_UNITS = 1024  # Beyond so many, clusters share their bootstrap weights.
_AT_ONCE = 2**22
_UNEVEN = 0.05  # A p-value.


class OwnErrors(NamedTuple):
    """Draws of the classes' shares."""

    prevalence: np.ndarray  # (draws, G, C)
    overall: np.ndarray  # (draws, C), of all populations together
    strength: float  # Of what their errors have in common.


def own_labels(data: Data) -> np.ndarray:
    """Count each population's labelled rows."""
    count = len(data.populations or [])
    if data.own_sample is None or data.sample is None or not data.labeled.beliefs.size:
        return np.zeros(count, int)
    populations = data.own_sample.rows().group // len(data.classes)
    return np.bincount(populations[populations >= 0], minlength=count)


def population_shares(data: Data) -> np.ndarray:
    """Return each population's share (G,) of the unlabelled rows' weight."""
    count = len(data.populations or [])
    return normalised(np.bincount(data.population, data.cells.rows.mean(1), count))


def told_by_covariates(data: Data) -> bool:
    """Whether the terms of the covariates can give each population a matrix of its own."""
    if not data.terms:
        return False
    design, marks = np.insert(data.covariates, 0, 1, 1), np.cos(data.population)
    return np.allclose(design @ np.linalg.lstsq(design, marks, rcond=None)[0], marks, atol=1e-6)


def labelled_unevenly(data: Data) -> bool:
    """Whether the populations have clearly other shares of the labels than of the rows."""
    labels = own_labels(data)
    if data.own_sample is None or not labels.any() or len(labels) < 2:
        return False
    labeled, rows = data.own_sample.rows(), population_shares(data) + 1e-12
    labeled = labeled.at(labeled.group >= 0)
    seen = normalised(np.bincount(labeled.group // len(data.classes), labeled.weights, len(labels)))
    worth = labeled.weights.sum() ** 2 / np.square(labeled.weights).sum()
    return bool(chdtrc(len(labels) - 1, worth * (np.square(seen - rows) / rows).sum()) < _UNEVEN)


def with_own_errors(
    data: Data, shared: np.ndarray, apart: bool, eta: float, rng: np.random.Generator
) -> OwnErrors:
    """Revise the populations' shares by their own labels.

    Args:
        data: The rows.
        shared: Draws (draws, G, C) of those shares under one matrix.
        apart: Whether the labelled rows are of these populations, and not among their other rows.
        eta: What each row counts for, up to 1.
        rng: The random stream.
    """
    draws, count, size = shared.shape
    unlabeled, labeled = _rows(data)
    population, label = np.divmod(labeled.group, size)
    unit, own_unit = _units(unlabeled, labeled, data.clustered)
    independent = np.bincount(np.unique(population * _UNITS + own_unit) // _UNITS)
    independent = independent[independent > 0]  # Each labelled population's clusters.
    clustered = independent.sum() < len(population) and "labeled" in data.clustered
    per_band = _PER_BAND * len(independent) * (len(population) / independent.sum()) ** clustered
    stratum, own, bands = _strata(unlabeled, labeled, per_band)
    cells, shapes = count * len(bands), np.full((_UNITS, 1), eta)
    if clustered:  # Uneven weights then give the variance of Student's t.
        shapes[own_unit] = eta * max(1 - (3 + len(bands)) / np.median(independent), 0.25)

    # Each population's labels count at their effective number.
    totals, squares = (np.bincount(population, labeled.weights**power, count) for power in (1, 2))
    worth = eta * labeled.weights * totals[population] / squares[population]
    cell = population * len(bands) + own
    labels = sparse.csr_array((worth, (cell * size + label, own_unit)), (cells * size, _UNITS))
    rows = sparse.csr_array(
        (unlabeled.weights, (unlabeled.group * len(bands) + stratum, unit)), (cells, _UNITS)
    )
    if data.counted:  # The weights of a count's rows add up to a gamma variable.
        tallies, rows = rows.sum(1).reshape(count, -1), 0 * rows
        effective = eta * data.by_population().rows[:, :1] + 1e-12
        each = tallies.sum(1, keepdims=True) / effective + 1e-12
    if apart:
        rows += sparse.csr_array(
            (labeled.weights * unlabeled.fraction, (cell, own_unit)), (cells, _UNITS)
        )

    counts, vague = labels.sum(1).reshape(count, -1, size), 1 / (size * bands[:, None])
    among_labels = normalised(counts.sum((1, 2))) @ shared
    tilts = shared / np.maximum(among_labels, 1e-12)[:, None] + 1e-12

    def centre(pooled: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Apply Bayes's rule for a change of the classes' shares."""
        return normalised(pooled[..., None, :, :] * tilt[..., None, :])

    strength = common_strength(counts, centre(counts.sum(0) + vague, tilts.mean(0)))
    others = normalised((counts.sum(0) - counts + vague) * tilts.mean(0)[:, None])
    # A judge that favours a population does so in all strata at once, so they share the strength.
    strengths = own_strengths(counts, others, strength)[:, None, None] / len(bands)
    own_vague, stands = vague * counts.any((1, 2), keepdims=True), own_labels(data) >= ENOUGH
    lent = np.where(stands[:, None, None], np.minimum(strengths, 1), strengths)
    labelled = apart * unlabeled.fraction * totals
    masses = np.bincount(unlabeled.group, unlabeled.weights, count) + labelled
    in_cell, known = tallies if data.counted else rows.sum(1).reshape(count, -1), counts.sum(2)
    stand_for, typical = rows_per_label(masses[:, None] * normalised(in_cell + 1e-300), known)
    found = np.empty((2, *shared.shape))  # Each by itself, and as a part of all.
    for at in np.array_split(np.arange(draws), 1 + draws * counts.size // _AT_ONCE):
        weights = rng.gamma(shapes, 1 / shapes, (_UNITS, len(at)))
        seen = (labels @ weights).T.reshape(len(at), *counts.shape)
        pooled = seen.sum(1) + rng.gamma(vague, size=seen[:, 0].shape) + 1e-300
        classes = seen + rng.gamma(lent * centre(pooled, tilts[at])) + 1e-300
        sizes = (rows @ weights).T.reshape(len(at), count, -1)
        if data.counted:
            sizes += each * rng.gamma(tallies / each, size=sizes.shape)
        unseen = typical[:, None] * rng.gamma(vague, size=pooled.shape)
        together = np.einsum("gh,sghc->shc", stand_for, seen) + unseen + 1e-300
        each_kind = (
            classes + unseen_labels(own_vague, classes.shape, rng),
            np.where(known[..., None] > 0, together[:, None], classes),
        )
        for part, own in zip(found, each_kind, strict=True):
            part[at] = np.einsum("sgh,sghc->sgc", normalised(sizes + 1e-300), normalised(own))
    found = np.where(masses[:, None] > 0, found, shared)  # Some may have no row in the sample.
    return OwnErrors(found[0], normalised(masses) @ found[1], strength / len(bands))


def _rows(data: Data) -> tuple[Rows, Rows]:
    """Return the unlabelled rows and the populations' labelled ones.

    Counts give a row for each population and verdict. They do not say how classifiers agree, so
    the first one's verdicts stand for all.
    """
    assert data.sample is not None and data.own_sample is not None
    labeled = data.own_sample.rows()
    labeled = labeled.at(labeled.group >= 0)
    if not data.counted:
        return data.sample.rows(), labeled
    counts = data.cells.merged(data.population, len(data.populations or [])).first[:, 0]
    (group, said), verdicts = counts.nonzero(), np.eye(len(data.outputs))[:, None]
    return (
        Rows(verdicts[said], counts[group, said], group, 0 * group, 1.0),
        labeled._replace(scores=verdicts[labeled.scores[:, 0].argmax(1)]),
    )


def _strata(
    unlabeled: Rows, labeled: Rows, per_band: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both sets' strata, and for each stratum how many its prediction has."""
    scores = np.concatenate([unlabeled.scores, labeled.scores]).mean(1)
    top, sure = scores.argmax(1), scores.max(1)
    labelled = np.arange(len(top)) >= len(unlabeled.weights)
    strata, bands = np.zeros(len(top), int), list[int]()
    for inside in (top == j for j in np.unique(top)):
        others, own = sure[inside & ~labelled], sure[inside & labelled]
        weights = unlabeled.weights[inside[~labelled]]
        cuts = [high for _, high in confidence_bands(others, weights, own)][:-1]
        if (count := min(int(len(own) / per_band), _MOST_BANDS)) > 1:
            cuts += np.quantile(own, np.arange(1, count) / count, method="lower").tolist()
        band = np.unique(np.searchsorted(np.sort(cuts), sure[inside]), return_inverse=True)[1]
        strata[inside] = len(bands) + band
        bands += [band.max() + 1] * (band.max() + 1)
    return strata[~labelled], strata[labelled], np.array(bands)


def _units(
    unlabeled: Rows, labeled: Rows, clustered: tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Number both sets' clusters, or else their rows. The labelled ones come first."""
    ids = np.concatenate([labeled.cluster, unlabeled.cluster])
    alone = np.repeat(
        [name not in clustered for name in ("labeled", "unlabeled")],
        [len(labeled.cluster), len(unlabeled.cluster)],
    )
    ids = np.where(alone, -1 - np.arange(len(ids)), np.unique(ids, return_inverse=True)[1])
    _, first, unit = np.unique(ids, return_index=True, return_inverse=True)
    # The rows come sorted, so they are shuffled, or each weight would get a like mix of them.
    order = np.lexsort((np.random.default_rng(0).random(len(first)), first >= len(labeled.cluster)))
    unit = order.argsort()[unit] % _UNITS
    return unit[len(labeled.cluster) :], unit[: len(labeled.cluster)]
