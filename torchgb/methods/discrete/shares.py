"""The share of the tasks in each class, with the uncertainty in the workers counted in.

Were the workers known, the tasks' classes would be independent. To that variance comes a' I^-1 a,
where a is how a class's expected count moves with the parameters, and I is their information: the
prior's, plus the outer products of the tasks' scores. Conjugate gradients solve for it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchgb.methods.discrete.workers import Term

_MOST_STEPS, _SETTLED = 200, 3e-3  # The share of a variance that five more steps may still add.
_SHARES_SD = 2.0  # Of a class's log share, beforehand.


class Shares(NamedTuple):
    """The shares of K classes, as a mixture of M parts."""

    chances: np.ndarray  # (M,)
    means: np.ndarray  # (M, K)
    covariances: np.ndarray  # (M, K, K)


class _Information:
    """Parameters are vectors: the Gaussian terms, the rows' own logits, and the log shares.

    Each is in units of its prior sd.
    """

    def __init__(
        self,
        by_cell: sparse.csc_array,
        q: np.ndarray,
        counts: np.ndarray,
        prior: np.ndarray,
        terms: Sequence[tuple[Term, np.ndarray]],
        typical: np.ndarray,
    ) -> None:
        self._by_cell, self._by_task, self._q = by_cell, by_cell.T, q
        self._chances, self._shares = counts / counts.sum(2, keepdims=True), q.mean(0)
        self._terms = [(term, variance**0.5) for term, variance in terms]
        # A Dirichlet's logits have about these sds, once a rare vote has been seen at all.
        self._terms.append((Term(True, "cell"), np.maximum(prior, 0.25) ** -0.5))
        self._shares_sd = _SHARES_SD * typical[:, None]
        fisher = (counts - prior).sum(2, keepdims=True) * self._chances * (1 - self._chances)
        parts = [sd**2 * term.gather(fisher) for term, sd in self._terms]
        self._shapes = [part.shape for part in parts]
        self._ends = np.cumsum([part.size for part in parts])
        shares = np.square(self._shares_sd).sum() * self._shares * (1 - self._shares)
        #: Its diagonal, if the classes were known.
        self.diagonal = 1 + np.concatenate([*map(np.ravel, parts), shares])

    def evidence(self, change: np.ndarray) -> np.ndarray:
        """Map a change of the parameters to that of each task's log joint (T, K)."""
        *parts, shares = np.split(change, self._ends)
        logits, size = 0 * self._chances, len(shares)
        for (term, sd), part, shape in zip(self._terms, parts, self._shapes, strict=True):
            logits += term.spread(sd * part.reshape(shape), size)
        logits -= np.einsum("wck,wck->wc", logits, self._chances)[..., None]
        found = self._by_task @ logits.swapaxes(1, 2).reshape(-1, size)
        return found + self._shares_sd * (shares - self._shares @ shares)

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        """The transpose of `evidence`."""
        cells = (self._by_cell @ weights).reshape(self._chances.shape).swapaxes(1, 2)
        cells = cells - self._chances * np.einsum("wck->wc", cells)[..., None]
        totals = self._shares_sd[:, 0] @ weights
        parts = [(sd * term.gather(cells)).ravel() for term, sd in self._terms]
        return np.concatenate([*parts, totals - self._shares * totals.sum()])

    def times(self, change: np.ndarray) -> np.ndarray:
        scores = np.einsum("tc,tc->t", self._q, self.evidence(change))
        return change + self.transposed(self._q * scores[:, None])

    def solve(self, slope: np.ndarray, floor: float) -> np.ndarray:
        """Return I^-1 slope, closely enough for slope' I^-1 slope + floor."""
        found, rest, gains = np.zeros_like(slope), slope.copy(), [floor]
        direction = rest / self.diagonal
        size = rest @ direction
        while size > 1e-20 and len(gains) < _MOST_STEPS:
            pushed = self.times(direction)
            step = size / (direction @ pushed)
            found, rest = found + step * direction, rest - step * pushed
            gains.append(step * size)
            if len(gains) > 8 and sum(gains[-5:]) < _SETTLED * sum(gains):
                break
            earlier, size = size, rest @ (rest / self.diagonal)
            direction = rest / self.diagonal + size / earlier * direction
        return found


def share_covariance(
    by_cell: sparse.csc_array,
    q: np.ndarray,
    counts: np.ndarray,
    prior: np.ndarray,
    terms: Sequence[tuple[Term, np.ndarray]],
    typical: np.ndarray,
) -> np.ndarray:
    """Return the covariance (K, K) of the classes' shares.

    Args:
        by_cell: (W K, T): the weight of each worker's vote for each label on each task.
        q: Each task's probabilities (T, K).
        counts: (W, true, vote): the Dirichlet posterior of each worker's matrix.
        prior: Its prior.
        terms: The Gaussian terms of that prior's centre, each with its variance.
        typical: (T,): the tasks from which the classes' prior shares are learned, if any.
    """
    information = _Information(by_cell, q, counts, prior, terms, typical)
    size, known = q.shape[1], np.diag(q.sum(0)) - q.T @ q
    added = np.zeros((size, size))
    for own in range(size - (size == 2)):
        slope = information.transposed(q * (np.eye(size)[own] - q[:, own, None]))
        moved = q * information.evidence(information.solve(slope, known[own, own]))
        added[own] = moved.sum(0) - moved.sum(1) @ q
    if size == 2:
        added[1] = -added[0]
    return (known + (added + added.T) / 2) / len(q) ** 2


def share_draws(shares: Shares, tasks: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw shares (count, K) of so many tasks."""
    sizes = rng.multinomial(count, shares.chances)
    parts = zip(shares.means, shares.covariances, sizes, strict=True)
    drawn = np.vstack([_gammas(mean, spread, size, rng) for mean, spread, size in parts if size])
    ends = np.round(tasks * drawn.cumsum(1) / drawn.sum(1, keepdims=True))  # Tasks are whole.
    return rng.permutation(np.diff(ends, prepend=0) / tasks)


def _gammas(
    mean: np.ndarray, covariance: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw gamma variables (count, K) that have about this mean and covariance."""
    noise = rng.multivariate_normal(0 * mean, covariance, count, "ignore", method="eigh")
    relative = covariance.diagonal() / np.maximum(mean, 1e-150) ** 2
    # Wilson and Hilferty: a gamma variable's cube root is nearly Gaussian.
    return mean * np.maximum(1 - relative / 9 + noise / np.maximum(3 * mean, 1e-150), 1e-50) ** 3
