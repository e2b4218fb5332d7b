"""Adapt a classifier to a query from another study, without its labels.

The query's batch effect is its mean less the mean that its types have in the references. It is
estimated in turn with the types' shares, and taken off. Then a linear discriminant is fitted to the
query's own leading components, with the classifier's probabilities for labels, and the two are
averaged. That moves the boundaries into the gaps between the query's own groups of cells.

A cell's novelty is judged once those components have smoothed its noise and the batch effect is
gone. It is the distance from the nearest type's mean, times one less the correlation with the
likely types. The distance finds cells that lie far out, and the correlation those between types.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from torchgb.methods.binned.data.matrices import Matrix, by_row
from torchgb.methods.binned.data.references import Labelled
from torchgb.methods.binned.solver.design import reciprocal

LEAST_CELLS = 100
_ENTRIES, _MOST_CELLS = 10**7, 10_000  # Of the references that are held densely.
_QUERY_SHARE = 0.35  # Of those numbers, for a query.
_CLIP = 10.0  # Sds.
_COMPONENTS, _SMOOTHING_COMPONENTS = 20, 15
_SHIFT_ROUNDS, _DISCRIMINANT_ROUNDS = 10, 3
_LEAST_ROWS = 3  # For a type to have a mean.
# A cell is novel at so many times the query's median, and so many sds of the log above it, in its
# novelty or in its distance alone. The first is too widely spread where one type fills the query.
_UNUSUAL, _SDS = 1.45, 3.0
# Correlations are about the query's mean, moved this far towards the mean of the types. Otherwise a
# type that fills the query would have no direction.
_OFF_CENTRE = 0.25


class Profiles(NamedTuple):
    """Each type's standardised expression in the references."""

    means: np.ndarray  # (types, genes)
    variances: np.ndarray  # (types, genes)
    rows: np.ndarray  # (types,)


@dataclass(frozen=True)
class Linear:
    """The classifier on standardised genes."""

    moments: np.ndarray  # (2, genes)
    slopes: np.ndarray  # (genes, types)
    intercept: np.ndarray  # (types,), and -inf for a type that was not seen

    def standard(self, x: Matrix, present: np.ndarray | bool = True) -> np.ndarray:
        dense = x.toarray() if sparse.issparse(x) else x
        return (dense - self.moments[0]) * (reciprocal(self.moments[1]) * present)


def sample_size(genes: int, share: float = _QUERY_SHARE) -> int:
    """Return how many cells to learn from."""
    return max(3 * LEAST_CELLS, round(share * min(_MOST_CELLS, _ENTRIES // genes)))


def find_profiles(rows: Labelled, members: np.ndarray, linear: Linear) -> Profiles:
    """Share each training row out among the types that its label allows."""
    codes, counts = np.unique(rows.codes, return_counts=True)
    most, chosen = (
        sample_size(len(linear.slopes), 1) // len(codes) + 1,
        np.zeros(len(rows.codes), bool),
    )
    for code, count in zip(codes, counts, strict=True):
        chosen[np.flatnonzero(rows.codes == code)[:: -(-count // most)]] = True
    rows = rows.keep(chosen)
    z = by_row(linear.standard, rows.x)
    logits = np.maximum(z @ linear.slopes + linear.intercept, -1e9)
    shares = softmax(np.where(members[rows.codes], logits, -np.inf), 1) * np.isfinite(
        linear.intercept
    )
    z, sizes = z.clip(-_CLIP, _CLIP), shares.sum(0)[:, None]
    means = shares.T @ z / (sizes + 1e-9)
    squares = np.maximum(shares.T @ z**2 - sizes * means**2, 0)
    return Profiles(means, (squares + 20) / (sizes + 20), sizes[:, 0])


class Adapted:
    """The classifier for one query, from a sample `x` of its cells on the genes `present`."""

    def __init__(self, x: Matrix, present: np.ndarray, linear: Linear, profiles: Profiles) -> None:
        from sklearn.utils.extmath import randomized_svd

        self._linear, self._present = linear, present
        z = linear.standard(x, present)
        logits, z = z @ linear.slopes + linear.intercept, z.clip(-_CLIP, _CLIP)
        means, self._centre, shift = profiles.means * present, z.mean(0), np.zeros(z.shape[1])
        for _ in range(_SHIFT_ROUNDS):
            shift = self._centre - softmax(logits - shift @ linear.slopes, 1).mean(0) @ means
        self._intercept, logits = (
            linear.intercept - shift @ linear.slopes,
            logits - shift @ linear.slopes,
        )
        known = profiles.rows >= min(_LEAST_ROWS, profiles.rows.max())
        self._means, self._weights = (means + shift)[known], 1 / (profiles.variances[known] + 0.5)
        self._known = known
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
        low, median = np.quantile(self._novelty(scores, chances), [0.16, 0.5], axis=0) + 1e-9
        self._limits = median * np.maximum(_UNUSUAL, (median / low) ** _SDS)

    def __call__(self, x: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cells' logits (n, types), their novelty (n,), and whether each is novel."""
        parts, step = [], 1 + _ENTRIES // 20 // x.shape[1]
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
        few = slice(_SMOOTHING_COMPONENTS)
        smooth = scores[:, few] @ (self._axes[:, few].T * self._scale) + self._centre
        squares = smooth**2 @ self._weights.T - 2 * smooth @ (self._weights * self._means).T
        squares += (self._weights * self._means**2).sum(1)
        distance = np.sqrt(np.maximum(squares.min(1), 0) / self._present.sum())
        correlation = self._direction(smooth) @ self._direction(self._means).T
        unlike = 1 - (chances[:, self._known] * correlation).sum(1)
        return np.stack([distance, distance * unlike], 1)

    def _direction(self, z: np.ndarray) -> np.ndarray:
        """Return unit vectors in expression's own units, in which a rare gene's noise is small."""
        offset = (z - self._origin) * self._linear.moments[1]
        return offset * reciprocal(np.linalg.norm(offset, axis=1, keepdims=True))
