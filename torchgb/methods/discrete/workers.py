"""The prior of the workers' confusion matrices, which is learned from their votes.

A row of a matrix is Dirichlet around a centre. In that, worker w's logit for the vote k on class c
is

    usual_ck + (skill + skill_w) [k = c] + leaning_k [k != c] + leaning_wk + confusion_ck.

The first term gives every class one accuracy, and spreads its mistakes as the votes are spread. So
a label that nobody gives by mistake is still given for its own class, which then cannot take up
other tasks.

The crowd's terms are Gaussian. A worker's follow Student's t, so that a few who always click one
label say little about the others. The scales and the Dirichlet's strength maximise the marginal
likelihood, the former by the updates of MacKay 1992, "Bayesian Interpolation".
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy.special import gammaln

STRENGTHS = 2.0 ** np.arange(11)
# The weak prior on the crowd: it is right three times in four, give or take an sd in the logit.
_ODDS, _SD = 3.0, 1.5
# The other variances are learned. Each is expected to be this, as firmly as one term would show it.
_EXPECTED = {"leaning": 0.1, "confusion": 0.1, "own skill": 1.0, "own leaning": 0.1}
_FREEDOM = 4  # Of Student's t.
_STRAY = 1.0  # The variance by which intervals allow a logit to be off the prior's form.


class Term(NamedTuple):
    """A kind of term in the logits (W, true, vote)."""

    by_worker: bool
    axes: str  # "diagonal", "vote", "mistake" (a vote off the diagonal) or "cell"

    def spread(self, values: np.ndarray, size: int) -> np.ndarray:
        """Return what the values add to the logits, as an array that broadcasts."""
        if self.axes == "mistake":
            return values * (1 - np.eye(size))
        return values * np.eye(size) if self.axes == "diagonal" else values

    def gather(self, cells: np.ndarray) -> np.ndarray:
        """Sum over the cells that each value adds to."""
        if self.axes == "diagonal":
            cells = np.einsum("wkk->w", cells)[:, None, None]
        elif self.axes == "vote":
            cells = np.einsum("wck->wk", cells)[:, None]
        elif self.axes == "mistake":
            cells = (np.einsum("wck->wk", cells) - np.einsum("wkk->wk", cells))[:, None]
        return cells if self.by_worker else cells.sum(0, keepdims=True)


TERMS = {
    "skill": Term(False, "diagonal"),
    "leaning": Term(False, "mistake"),
    "confusion": Term(False, "cell"),
    "own skill": Term(True, "diagonal"),
    "own leaning": Term(True, "vote"),
}


class Workers:
    """The terms, their variances and the strength, for so many workers and votes by label."""

    _saved: ClassVar = {name: name for name in ("values", "variances", "strength", "covariance")}
    _saved |= {"scales": "_scales"}

    def __init__(self, count: int, votes: np.ndarray) -> None:
        size = self._size = len(votes)
        cells, others = np.zeros((count, size, size)), (votes + 1) * (1 - np.eye(size))
        self._usual = np.log(others / others.sum(1, keepdims=True) + _ODDS * np.eye(size))
        self.values = {name: term.gather(cells) for name, term in TERMS.items()}
        self._scales = dict.fromkeys(_EXPECTED, 1.0)
        self.variances = {
            name: np.full((len(values), 1, 1), self._scales.get(name, _SD**2))
            for name, values in self.values.items()
        }
        self.strength = 16.0
        #: Of each worker's own skill and K leanings, given the votes.
        self.covariance = np.zeros((count, 1 + size, 1 + size))

    @property
    def centre(self) -> np.ndarray:
        """Each worker's (W, true, vote)."""
        logits = self._usual
        for name, term in TERMS.items():
            logits = logits + term.spread(self.values[name], self._size)
        odds = np.exp(logits)
        return odds / np.einsum("wck->wc", odds)[..., None]

    def worth(self, totals: np.ndarray) -> np.ndarray:
        """Return what each of a row's votes tells of its centre. One from the centre tells 1."""
        return (1 + self.strength) / (np.maximum(totals, 1) + self.strength)

    def update(self, counts: np.ndarray) -> None:
        """Take a Newton step in each of the crowd's terms and then in the workers' own."""
        counts = counts * self.worth(np.einsum("wck->wc", counts))[..., None]
        totals = np.einsum("wck->wc", counts)[..., None]
        for name in ("skill", "leaning", "confusion"):
            term, centre, variance = TERMS[name], self.centre, self.variances[name]
            # Logits that all move alike change nothing, so one in K of them is idle.
            free = 1 - (term.axes == "cell") / self._size
            curvature = term.gather(totals * centre * (1 - centre)) / free + 1 / variance
            step = self._slope(name, counts - totals * centre) / curvature
            self.values[name] = self.values[name] + np.clip(step, -1, 1)
            if name in _EXPECTED:
                self._update_variance(name, free, 1 / curvature)
        self._update_own(counts, totals)
        self._share_out()

    def loose_terms(self, learned: np.ndarray) -> list[tuple[Term, np.ndarray]]:
        """Return the terms with variances for intervals, which must not rest on the prior's form.

        The crowd's mistakes are not shrunk, and each logit of the `learned` workers may stray.
        """
        variances = self.variances | {
            name: np.maximum(self.variances[name], _STRAY) for name in ("leaning", "confusion")
        }
        terms = [(term, variances[name]) for name, term in TERMS.items()]
        return [*terms, (Term(True, "cell"), _STRAY * learned)]

    def _slope(self, name: str, residuals: np.ndarray) -> np.ndarray:
        return TERMS[name].gather(residuals) - self.values[name] / self.variances[name]

    def _update_own(self, counts: np.ndarray, totals: np.ndarray) -> None:
        """A worker's skill and leanings are far from independent, so they move together."""
        centre, names, at = self.centre, ("own skill", "own leaning"), np.arange(1 + self._size)
        # By row, the means of what the skill and each leaning multiply, and then their covariance.
        means = np.concatenate([np.einsum("wkk->wk", centre)[..., None], centre], 2)
        curvature = -(totals * means).swapaxes(1, 2) @ means
        curvature[:, at, at] += np.einsum("wc,wck->wk", totals[..., 0], means)
        curvature[:, 0, 1:] += totals[..., 0] * means[..., 0]
        curvature[:, 1:, 0] = curvature[:, 0, 1:]
        curvature[:, at, at] += 1 / np.hstack(
            [self.variances[name][:, 0] for name in names]
        ).repeat([1, self._size], 1)
        self.covariance = np.linalg.inv(curvature)
        slope = np.concatenate([self._slope(name, counts - totals * centre) for name in names], 2)
        step = slope @ self.covariance
        step /= np.maximum(np.abs(step).max(2, keepdims=True), 1)
        for name, own in zip(names, (at[:1], at[1:]), strict=True):
            self.values[name] = self.values[name] + step[..., own]
            self._update_variance(name, 1, self.covariance[:, None, own, own])

    def _update_variance(self, name: str, free: float, doubt: np.ndarray) -> None:
        """Student's t is a Gaussian whose variance differs by worker, around a common scale."""
        squares, variance = np.square(self.values[name]), self.variances[name]
        settled = free * (1 - doubt / variance).sum()
        scale = float(
            ((squares * self._scales[name] / variance).sum() + _EXPECTED[name]) / (settled + 1)
        )
        own = (squares + free * doubt).sum(2, keepdims=True)
        self._scales[name] = scale
        self.variances[name] = (
            (_FREEDOM * scale + own) / (_FREEDOM + free * squares.shape[2])
            if TERMS[name].by_worker
            else np.full((1, 1, 1), scale)
        )

    def _share_out(self) -> None:
        """Move to the crowd's terms what the others have in common. The logits stay as they are."""
        eye = np.eye(self._size)
        self._trade({"skill": 1.0, "own skill": -1.0})
        self._trade({"skill": 1.0, "confusion": -eye})
        self._trade({"skill": 1.0, "leaning": 1.0})
        self._trade({"leaning": 1.0, "own leaning": -1.0, "confusion": eye}, by_label=True)
        self._trade({"leaning": 1.0, "confusion": eye - 1}, by_label=True)

    def _trade(self, direction: dict[str, Any], by_label: bool = False) -> None:
        """Move some terms along a direction, to where their priors are highest."""
        axes, pull, firmness = (0, 1) if by_label else None, 0.0, 0.0
        for name, step in direction.items():
            weight = np.broadcast_to(step / self.variances[name], self.values[name].shape)
            pull += (weight * self.values[name]).sum(axes)
            firmness += (weight * step).sum(axes)
        for name, step in direction.items():
            self.values[name] = self.values[name] - step * pull / firmness

    def choose_strength(self, counts: np.ndarray) -> None:
        """Set the strength to its posterior mean in logs."""
        totals, filled = counts.sum(2), counts > 0
        centre, seen = self.centre[filled], counts[filled]
        heights = np.array(
            [
                (gammaln(a * centre + seen) - gammaln(a * centre)).sum()
                + (gammaln(a) - gammaln(a + totals)).sum()
                for a in STRENGTHS
            ]
        )
        self.strength = float(
            np.exp(np.average(np.log(STRENGTHS), weights=np.exp(heights - heights.max())))
        )
