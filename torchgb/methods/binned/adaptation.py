"""Adapt a classifier to a query from another study, without its labels.

The query's batch effect is its mean less the mean that its types have in the references. It is
estimated in turn with the types' shares. In a lopsided query, which one type or lineage fills, that
difference may as well be the type's own, and says little of the batch. So only the rest of it is
taken off, and the prior moves towards the query's shares instead.

Then a linear discriminant is fitted to the query's own leading components, with the classifier's
probabilities for labels, and the two are averaged. That moves the boundaries into the gaps between
the query's own groups of cells.

A cell's novelty is judged once those components have smoothed its noise and the batch effect is
gone. It is the distance from the nearest type's mean, times one less the correlation with the
likely types. The distance finds cells that lie far out, and the correlation those between types.
Smoothing leaves a cell the more noise the higher its leverage is, as in a small query or a rare
type. The distance allows for that. On a panel, which is rich in markers, it also allows for the
part of the shift that may be a lopsided query's main type's own, and so misplaces unlike types.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from torchgb.methods.binned.data.matrices import Matrix
from torchgb.methods.binned.profiles import Linear, Profiles
from torchgb.methods.binned.solver.design import reciprocal

LEAST_CELLS = 100
_ENTRIES, _MOST_CELLS = 3_500_000, 3500  # Of a query that are held densely.
_CLIP = 10.0  # Sds.
_COMPONENTS, _SMOOTHING_COMPONENTS = 20, 15
_SHIFT_ROUNDS, _DISCRIMINANT_ROUNDS = 10, 3
PRIOR_ROWS = 20  # With which a type's variances are drawn towards those of all cells.
# A cell is novel at so many times the query's median, and so many sds of the log above it, in its
# novelty or in its distance alone. The first is too widely spread where one type fills the query.
_UNUSUAL, _SDS = 1.45, 3.0
# Correlations are about the query's mean, moved this far towards the mean of the types. Otherwise a
# type that fills the query would have no direction.
_OFF_CENTRE = 0.25


def sample_size(genes: int) -> int:
    """Return how many cells to learn from."""
    return max(3 * LEAST_CELLS, min(_MOST_CELLS, _ENTRIES // genes))


def _means(linear: Linear, profiles: Profiles, present: np.ndarray) -> np.ndarray:
    return (
        linear.standard(profiles.means, present).clip(-_CLIP, _CLIP) * (profiles.rows > 0)[:, None]
    )


def _directions(rows: np.ndarray) -> np.ndarray:
    return rows * reciprocal(np.linalg.norm(rows, axis=1, keepdims=True))


def _batch_and_prior(
    z: np.ndarray, means: np.ndarray, linear: Linear, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the batch effect (genes,), and what it and the query's shares add to the logits.

    The query is as lopsided as two of its cells' types are alike on average, by the cosine of their
    `means`: 1 for one type, and near 0 for a mix like the references'. At least half of the
    references' `prior` is kept, so no type loses more than half of its weight.
    """
    logits, centre = z @ linear.slopes + linear.intercept, z.clip(-_CLIP, _CLIP).mean(0)
    directions = _directions(means)
    shift, offset = np.zeros_like(centre), np.zeros_like(prior)
    for _ in range(_SHIFT_ROUNDS):
        shares = softmax(logits + offset, 1).mean(0)
        lopsided = np.square(shares @ directions).sum()
        shift = centre - shares @ means
        offset = np.log1p(lopsided / 2 * (shares - prior) * reciprocal(prior))
        offset -= (1 - lopsided) * shift @ linear.slopes
    return shift, offset


def shifted(x: Matrix, present: np.ndarray, linear: Linear, profiles: Profiles) -> Linear:
    """Adapt only the intercepts, for cells that are too few to have components.

    No change counts for as much as one cell of each type.
    """
    z, means = linear.standard(x, present), _means(linear, profiles, present)
    offset = _batch_and_prior(z, means, linear, profiles.shares)[1]
    support = len(z) / (len(z) + np.count_nonzero(profiles.rows))
    return replace(linear, intercept=linear.intercept + support * offset)


class Adapted:
    """The classifier for one query, from a sample `x` of its cells on the genes `present`."""

    def __init__(
        self, x: Matrix, present: np.ndarray, linear: Linear, profiles: Profiles, panel: bool
    ) -> None:
        from sklearn.utils.extmath import randomized_svd

        self._linear, self._present = linear, present
        z = linear.standard(x, present)
        means, known = _means(linear, profiles, present), profiles.rows > 0
        shift, offset = _batch_and_prior(z, means, linear, profiles.shares)
        self._intercept, self._known = linear.intercept + offset, known
        logits, z = z @ linear.slopes + self._intercept, z.clip(-_CLIP, _CLIP)
        self._centre = z.mean(0)
        rows = profiles.rows[known, None]
        squares = rows * profiles.variances[known] * reciprocal(linear.moments[1]) ** 2
        variances = (squares + PRIOR_ROWS) / (rows + PRIOR_ROWS)
        self._means, self._weights = (means + shift)[known], 1 / (variances + 0.5)
        # Genes that were chosen for varying in these very cells are noisier than in the references.
        own, seen = ((v * self._weights)[:, present].mean(1) for v in (variances, z.var(0)))
        self._noise = np.maximum(own, seen)
        self._origin = self._centre + _OFF_CENTRE * (self._means.mean(0) - self._centre)

        self._scale = z.std(0) + 0.3  # So that a gene of a few cells makes no component.
        count = max(1, min(_COMPONENTS, len(z) // 10, int(present.sum())))
        self._axes = randomized_svd((z - self._centre) / self._scale, count, random_state=0)[2].T
        scores, chances = self._scores(z), softmax(logits, 1)
        for _ in range(_DISCRIMINANT_ROUNDS):
            sizes = chances.sum(0) + 1
            centres = chances.T @ scores / sizes[:, None]
            within = (scores.T @ scores - (centres.T * sizes) @ centres) / len(scores)
            self._gains = np.linalg.solve(within + 1e-3 * np.eye(count), centres.T)
            self._levels = np.log(sizes) - (centres * self._gains.T).sum(1) / 2
            chances = softmax((logits + scores @ self._gains + self._levels) / 2, 1)
        self._inverse = reciprocal(np.square(scores[:, :_SMOOTHING_COMPONENTS]).sum(0))
        self._misfit = np.zeros(len(self._means))
        self._usual = np.median(self._parts(scores, chances)[:2], axis=1)
        low, median = np.quantile(self._novelty(scores, chances), [0.16, 0.5], axis=0) + 1e-9
        self._limits = median * np.maximum(_UNUSUAL, (median / low) ** _SDS)
        if panel:  # Only now, so that the allowance lowers no limit.
            mix = chances.mean(0) @ _directions(means)
            own_shift = ((mix @ mix * shift) ** 2 * self._weights)[:, present].mean(1)
            self._misfit = own_shift * (1 - _directions(means[known]) @ _directions(mix[None])[0])

    def __call__(self, x: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cells' logits (n, types), their novelty (n,), and whether each is novel."""
        parts, step = [], 1 + _ENTRIES // 7 // x.shape[1]
        for start in range(0, x.shape[0], step):
            z = self._linear.standard(x[start : start + step], self._present)
            scores, logits = self._scores(z.clip(-_CLIP, _CLIP)), z @ self._linear.slopes
            logits += self._intercept + scores @ self._gains + self._levels
            parts.append((logits / 2, self._novelty(scores, softmax(logits / 2, 1))))
        logits, novelty = map(np.concatenate, zip(*parts, strict=True))
        return logits, novelty[:, 1], (novelty > self._limits).any(1)

    def _scores(self, z: np.ndarray) -> np.ndarray:
        return (z - self._centre) @ (self._axes / self._scale[:, None])

    def _novelty(self, scores: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Return each cell's distance and its novelty, (n, 2)."""
        square, noise, unlike = self._parts(scores, chances)
        usual, usual_noise = self._usual
        distance = np.sqrt(square * usual / (usual + (noise - usual_noise).clip(0) + 1e-18))
        return np.stack([distance, distance * unlike], 1)

    def _parts(self, scores: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Return (3, n): the squared distance, what noise adds to it, and one less correlation."""
        few = slice(_SMOOTHING_COMPONENTS)
        smooth = scores[:, few] @ (self._axes[:, few].T * self._scale) + self._centre
        squares = smooth**2 @ self._weights.T - 2 * smooth @ (self._weights * self._means).T
        squares += (self._weights * self._means**2).sum(1)
        leverage = scores[:, few] ** 2 @ self._inverse
        noise = leverage / (1 - leverage).clip(1 / LEAST_CELLS) * self._noise[squares.argmin(1)]
        noise += self._misfit[squares.argmin(1)]
        correlation = self._direction(smooth) @ self._direction(self._means).T
        unlike = 1 - (chances[:, self._known] * correlation).sum(1)
        return np.stack([squares.min(1).clip(0) / self._present.sum(), noise, unlike])

    def _direction(self, z: np.ndarray) -> np.ndarray:
        """Return unit vectors in expression's own units, in which a rare gene's noise is small."""
        return _directions((z - self._origin) * self._linear.moments[1])
