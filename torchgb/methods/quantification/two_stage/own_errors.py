"""Populations that have labels of their own, in each of which the classifier may err differently.

The rows are put in strata by their predictions. A population's classes within a stratum are
Dirichlet around what one shared matrix would make of them, and are revised by its own labels. The
Dirichlet's strength is the least that the labels leave plausible, since a difference between two
populations' errors passes straight into the difference between their shares. It is lower still for
one whose labels stand out from the others', as when a judge favours one model of many.

Rows get the weights of a Bayesian bootstrap, one for each cluster. So outputs for the same prompt
are paired, across the populations too.

Labels that were chosen by class say nothing of a stratum's classes. There it is each row of a
population's matrix that is Dirichlet around the shared one, with a strength that is found alike.

A difference too small for a population's labels to show may still move its shares far. So one with
enough labels borrows next to nothing in half of the draws, and its interval reaches nearly as far
as theirs alone would.

Each population's prior allows for mistakes that its labels have not shown. Over many populations
those would add up to a bias, so the overall shares come from all labels as one weighted sample.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtrc, gammaln, softmax

from torchgb.core.random import dirichlet_draws
from torchgb.methods.quantification.data.statistics import Data
from torchgb.methods.quantification.reservoir import Rows
from torchgb.methods.quantification.two_stage.by_prediction import confidence_bands

_STRENGTHS = np.geomspace(1, 2**14, 29)
_PLAUSIBLE = 0.1  # The quantile of the strength's posterior that is used.
ENOUGH = 10  # Labels, with which a population can stand alone. A matrix's row needs half as many.
_ALONE = 0.5  # The share of the draws in which it does.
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
    return _normalised(np.bincount(data.population, data.cells.rows.mean(1), count))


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
    seen = _normalised(
        np.bincount(labeled.group // len(data.classes), labeled.weights, len(labels))
    )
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
    among_labels = _normalised(counts.sum((1, 2))) @ shared
    tilts = shared / np.maximum(among_labels, 1e-12)[:, None] + 1e-12

    def centre(pooled: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """Apply Bayes's rule for a change of the classes' shares."""
        return _normalised(pooled[..., None, :, :] * tilt[..., None, :])

    strength = _strength(counts, centre(counts.sum(0) + vague, tilts.mean(0)))
    # A judge that favours a population does so in all strata at once, so they share the strength.
    others = _normalised((counts.sum(0) - counts + vague) * tilts.mean(0)[:, None])
    strengths = _own_strengths(counts, others, strength)[:, None, None] / len(bands)
    own_vague, stands = vague * counts.any((1, 2), keepdims=True), own_labels(data) >= ENOUGH
    labelled = apart * unlabeled.fraction * totals
    masses = np.bincount(unlabeled.group, unlabeled.weights, count) + labelled
    # In the overall shares, each label stands for its part of the rows of its cell.
    in_cell = tallies if data.counted else rows.sum(1).reshape(count, -1)
    in_cell, known = masses[:, None] * _normalised(in_cell + 1e-300), counts.sum(2)
    stand_for = np.where(known > 0, in_cell / np.maximum(known, 1e-300), 0)
    typical = (stand_for * in_cell).sum(0) / ((known > 0) * in_cell + 1e-300).sum(0)
    found = np.empty((2, *shared.shape))  # Each by itself, and as a part of all.
    for at in np.array_split(np.arange(draws), 1 + draws * counts.size // _AT_ONCE):
        weights = rng.gamma(shapes, 1 / shapes, (_UNITS, len(at)))
        seen = (labels @ weights).T.reshape(len(at), *counts.shape)
        pooled = seen.sum(1) + rng.gamma(vague, size=seen[:, 0].shape) + 1e-300
        alone = stands[:, None, None] & (rng.random((len(at), count, 1, 1)) < _ALONE)
        lent = np.where(alone, np.minimum(strengths, 1), strengths)
        classes = seen + rng.gamma(lent * centre(pooled, tilts[at])) + 1e-300
        sizes = (rows @ weights).T.reshape(len(at), count, -1)
        if data.counted:
            sizes += each * rng.gamma(tallies / each, size=sizes.shape)
        unseen = typical[:, None] * rng.gamma(vague, size=pooled.shape)
        together = np.einsum("gh,sghc->shc", stand_for, seen) + unseen + 1e-300
        each_kind = (
            classes + rng.gamma(own_vague, size=classes.shape),
            np.where(known[..., None] > 0, together[:, None], classes),
        )
        for part, own in zip(found, each_kind, strict=True):
            part[at] = np.einsum("sgh,sghc->sgc", _normalised(sizes + 1e-300), _normalised(own))
    found = np.where(masses[:, None] > 0, found, shared)  # Some may have no row in the sample.
    return OwnErrors(found[0], _normalised(masses) @ found[1], strength / len(bands))


class OwnMatrices:
    """Each population's matrices around draws (S, K, C, J) of the `shared` ones."""

    def __init__(self, data: Data, shared: np.ndarray, eta: float, seed: int) -> None:
        assert data.own_sample is not None
        rows, (classifiers, size, width) = data.own_sample.rows(), shared.shape[1:]
        rows, cells = rows.at(rows.group >= 0), len(data.populations or []) * size
        totals, squares = (np.bincount(rows.group, rows.weights**power, cells) for power in (1, 2))
        worth = rows.weights * totals[rows.group] / squares[rows.group]
        counts = np.zeros((cells, classifiers, width))
        np.add.at(counts, rows.group, worth[:, None, None] * rows.scores)
        counts = counts.reshape(-1, size, classifiers, width).swapaxes(1, 2)
        counts *= eta / data.design_effects.get("labeled", 1.0)
        # Eta counts an ensemble's members as fewer, since they err together. Each alone shows more.
        flat = classifiers * counts.reshape(len(counts), -1, width)
        strength = _strength(flat, _normalised(flat.sum(0) + 1 / width))
        others = _normalised(flat.sum(0) - flat + 1 / width)
        self.strength = strength / classifiers
        self._strengths = _own_strengths(flat, others, strength) / classifiers
        self._stands = np.bincount(rows.group, minlength=cells).reshape(-1, size, 1) >= ENOUGH / 2
        self._shared, self._counts, self._seed = shared, counts, seed
        self._possible = shared.any(0)  # The user may have ruled some cells out.

    def __call__(self, g: int) -> np.ndarray:
        """Draw the matrices of population g."""
        rng, counts = np.random.default_rng([self._seed, g]), self._counts[g]
        alone = self._stands[g] & (rng.random((len(self._shared), 1, 1, 1)) < _ALONE)
        lent = np.where(alone, min(self._strengths[g], 1), self._strengths[g])
        labels = counts.sum(-1, keepdims=True)
        unseen = labels / (labels + lent) / counts.shape[-1]  # A mistake may be yet unseen.
        return self._drawn(lent * self._shared + counts + unseen, rng)

    def together(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the matrices of all populations as one, given their `rows` (G, C) in each class."""
        parts = _normalised(rows.T + 1e-12).T[:, None, :, None]
        labels = self._counts.sum(-1, keepdims=True)
        known, stand_for = parts * (labels > 0), parts * (labels > 0) / np.maximum(labels, 1e-300)
        typical = (stand_for * known).sum(0) / (known.sum(0) + 1e-300) + 1e-300
        shapes = (stand_for * self._counts).sum(0) / typical + 1 / self._counts.shape[-1]
        found = known.sum(0) * self._drawn(np.broadcast_to(shapes, self._shared.shape), rng)
        for g in np.flatnonzero((labels == 0).any((1, 2, 3))).tolist():
            found += (parts[g] - known[g]) * self(g)
        return found

    def _drawn(self, shapes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return dirichlet_draws(rng, (shapes + 1e-3) * self._possible)


def _normalised(values: np.ndarray) -> np.ndarray:
    return values / values.sum(-1, keepdims=True)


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


def _strength(counts: np.ndarray, centre: np.ndarray) -> float:
    """Return a low quantile of the strength, given labels (G, strata, C) and their centres.

    Its prior is flat in the sd that it allows. The centres have been fitted to these labels, which
    is made up for as restricted maximum likelihood does.
    """
    totals, heights = counts.sum(2), []
    typical = totals.sum(0) / np.maximum((totals > 0).sum(0), 1)
    kinds = np.maximum((counts.sum(0) > 0).sum(1) - 1, 0)
    for strength in _STRENGTHS:
        height = (gammaln(strength * centre + counts) - gammaln(strength * centre)).sum()
        height += (gammaln(strength) - gammaln(strength + totals)).sum()
        heights.append(height + (kinds @ np.log1p(typical / strength) - np.log(strength)) / 2)
    return float(_STRENGTHS[np.searchsorted(softmax(heights).cumsum(), _PLAUSIBLE)])


def _own_strengths(counts: np.ndarray, others: np.ndarray, common: float) -> np.ndarray:
    """Return a low quantile of each population's own strength, which is at most the `common` one.

    The sd that it allows is half-Cauchy, with the common one at that quantile, so a few labels
    change little. The evidence is how far the labels (..., strata, C) lie from what the `others`
    expect, summed over the strata, since that sum is what moves a share.
    """
    totals, variances = counts.sum(-1, keepdims=True), others * (1 - others)
    excess, noise = (counts - totals * others).sum(-2), (totals * variances).sum(-2) + 1e-12
    reach, kinds = np.square((totals * np.sqrt(variances)).sum(-2)), counts.shape[-1]
    grid = np.append(_STRENGTHS[common > _STRENGTHS], np.geomspace(common, 2**12 * common, 13))
    spreads = (noise + reach / strength for strength in grid)
    heights = np.stack([-(excess**2 / own + np.log(own)).sum(-1) for own in spreads], -1)
    beyond = np.arctan(np.sqrt(grid / common) * np.tan(np.pi / 2 * _PLAUSIBLE))
    chances = softmax(heights * (1 - 1 / kinds) / 2 + np.log(np.diff(beyond, prepend=0)), -1)
    return np.minimum(grid[(chances.cumsum(-1) < _PLAUSIBLE - 1e-9).sum(-1)], common)
