"""What a classifier keeps of its references: a Gaussian model of each type, on every shared gene.

The types have means and variances of their own, and share a few factors, which hold how genes vary
together within a type. The model's margin on any set of genes is of the same form, so a classifier
for a panel follows from it without the training cells.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import factorial, softmax

from torchgb.methods.binned.data.matrices import Matrix
from torchgb.methods.binned.solver.design import reciprocal

LEAST_ROWS = 5  # For a type to have a profile. That of fewer cells would give them away.
LEAST_CARRIERS = 3  # Cells that express a gene. A mean and a variance give two values away.
MOST_CELLS = 10_000
_FACTORS, _POWER_ROUNDS = 30, 6
_FACTOR_CELLS = 20  # A factor that fewer cells carry is those cells' own expression.
_STRAY = 10.0  # A sum of squares, about that of two single counts, which any gene is allowed.
_OWN_SHARE = 0.1  # Of a gene's variance, at least, that no factor explains.


@dataclass(frozen=True)
class Linear:
    """A classifier on standardised genes."""

    moments: np.ndarray  # (2, genes)
    slopes: np.ndarray  # (genes, types)
    intercept: np.ndarray  # (types,), and -inf for a type that was not seen

    def standard(self, x: Matrix, present: np.ndarray | bool = True) -> np.ndarray:
        dense = x.toarray() if sparse.issparse(x) else x
        return (dense - self.moments[0]) * (reciprocal(self.moments[1]) * present)

    def logits(self, x: Matrix) -> np.ndarray:
        slopes = self.slopes * reciprocal(self.moments[1])[:, None]
        return x @ slopes + (self.intercept - self.moments[0] @ slopes)


class Profiles(NamedTuple):
    """The types' log-normalised expression. A type with no `rows` has no profile."""

    means: np.ndarray  # (types, genes)
    variances: np.ndarray  # (types, genes)
    factors: np.ndarray  # (factors, genes)
    rows: np.ndarray  # (types,)

    def on(self, genes: np.ndarray) -> Self:
        """Return the margin on the genes at these positions."""
        return type(self)(
            self.means[:, genes], self.variances[:, genes], self.factors[:, genes], self.rows
        )

    @property
    def shares(self) -> np.ndarray:
        return self.rows / self.rows.sum()

    def separation(self) -> np.ndarray:
        """Return each gene's share of variance that lies between the types, counted alike."""
        between = self.means[self.rows > 0].var(0)
        return between / (between + self._within() + _STRAY / self.rows.sum())

    def discriminant(self) -> Linear:
        """Return Bayes' rule for types of one covariance."""
        known, centre = self.rows > 0, self.shares @ self.means
        offsets, pooled = self.means[known] - centre, self.shares @ self.variances
        sd = np.sqrt(self.shares[known] @ offsets**2 + pooled)
        # Empirical Bayes. A mean's prior variance is the gene's between types, unless the mean is
        # so far out that it marks its type.
        noise = np.maximum(self.variances[known], pooled) / self.rows[known, None]
        prior = np.maximum(self.shares[known] @ (offsets**2 - noise), offsets**2 - 3 * noise)
        offsets *= prior.clip(0) * reciprocal(prior.clip(0) + noise)

        own = np.maximum(self._within() - (self.factors**2).sum(0), _OWN_SHARE * pooled)
        own += _STRAY / self.rows.sum()
        scaled = self.factors / own  # The covariance is inverted by Woodbury's identity.
        inner = np.eye(len(scaled)) + scaled @ self.factors.T
        gains = offsets / own - np.linalg.solve(inner, scaled @ offsets.T).T @ scaled
        slopes, intercept = np.zeros(self.means.shape), np.full(len(known), -np.inf)
        slopes[known] = gains * sd
        intercept[known] = np.log(self.shares[known]) - (gains * offsets).sum(1) / 2
        return Linear(np.stack([centre, sd]), slopes.T, intercept)

    def _within(self) -> np.ndarray:
        """A rare type's marker is noisy where it counts, which the pooled variance would hide."""
        return np.maximum(self.shares @ self.variances, self.variances[self.rows > 0].mean(0))


def even_sample(codes: np.ndarray) -> np.ndarray:
    """Return a mask of at most about `MOST_CELLS` rows, with no label above an equal share."""
    distinct, counts = np.unique(codes, return_counts=True)
    most, chosen = MOST_CELLS // len(distinct) + 1, np.zeros(len(codes), bool)
    for code, count in zip(distinct, counts, strict=True):
        chosen[np.flatnonzero(codes == code)[:: -(-count // most)]] = True
    return chosen


def find_profiles(x: Matrix, logits: np.ndarray, allowed: np.ndarray) -> Profiles | None:
    """Share each sparse row of `x` out among the types that its label allows, by its `logits`.

    Nothing is kept of a gene's values in a type where too few cells express it. Return None if
    under two types have enough rows.
    """
    weights = softmax(np.where(allowed, np.maximum(logits, -1e9), -np.inf), 1) * np.isfinite(logits)
    weights *= weights.sum(0) >= LEAST_ROWS - 1e-6
    rows, kept = weights.sum(0), weights.sum(1) > 0.5
    if np.count_nonzero(rows) < 2:
        return None
    x, weights = x[kept], weights[kept]
    carriers = weights.T @ abs(x.sign())
    shown = carriers >= LEAST_CARRIERS - 1e-6
    x.data *= shown[np.repeat(weights.argmax(1), np.diff(x.indptr)), x.indices]
    average = (weights * reciprocal(rows)).T
    means, squares, rates = ((average @ part) * shown for part in (x, x.power(2), abs(x.sign())))
    factors = _factors(x, weights, means, rows @ (squares - means**2).clip(0) / rows.sum())
    # In its place stands the median type's expression, in as many cells as are then expected.
    mean, square, rate = (np.median(part[rows > 0], axis=0) for part in (means, squares, rates))
    few = np.arange(LEAST_CARRIERS)[:, None, None]
    chances = (rows[:, None] * rate) ** few / factorial(few)
    share = ~shown * (few * chances).sum(0) / chances.sum(0) * reciprocal(rows[:, None] * rate)
    means, squares = means + share * mean, squares + share * square
    return Profiles(means, (squares - means**2).clip(0), factors, rows)


def _factors(x: Matrix, weights: np.ndarray, means: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """Return the leading components of the rows less their types' means, by subspace iteration."""
    scale = np.sqrt(pooled + np.median(pooled) + _STRAY / x.shape[0])[:, None]

    def scores_on(axes: np.ndarray) -> np.ndarray:
        return x @ (axes / scale).astype(x.dtype) - weights @ (means @ (axes / scale))

    count = min(_FACTORS, x.shape[0] // _FACTOR_CELLS, x.shape[1] // 10)
    axes = np.random.default_rng(0).normal(size=(x.shape[1], count + count // 3))
    for _ in range(_POWER_ROUNDS):
        scores = scores_on(axes)
        back = x.T @ scores.astype(x.dtype) - means.T @ (weights.T @ scores)
        axes = np.linalg.qr(back / scale)[0]
    cells, sizes, turn = np.linalg.svd(scores_on(axes), full_matrices=False)
    factors = sizes[:, None] / len(cells) ** 0.5 * (turn @ (axes * scale).T)
    return factors[:count][(cells[:, :count] ** 4).sum(0) <= 1 / _FACTOR_CELLS]
