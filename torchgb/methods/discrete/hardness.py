"""The classes' shares, averaged over how hard the crowd's tasks may be.

A fit that takes the votes for independent counts the hardest tasks to another class, above all to
a rare one, and then finds little hardness in what is left. So the workers and the classes are
fitted again for each of several hardnesses, and weighed by how well they foresee each task's votes.

No votes tell a task that fools everybody from an easy one of another class, and the model's count
of such tasks rests on its Gaussian tail. So the shares may stray from the model's too: a share m
by the sd r sqrt(m (1 - m)), where r is the correlation between two workers' mistakes.
"""

import copy
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.special import logsumexp, softmax

from torchgb.methods.discrete.collapsed import SETTLED, TUNED_AT, Collapsed
from torchgb.methods.discrete.hard_tasks import correlation
from torchgb.methods.discrete.shares import Shares

_FITTED = (0.35, 0.65, 0.95, 1.3, 1.75, 2.4)  # The hardnesses beside 0,
_HOPELESS = 8.0  # until one is so far below the best in log chance.
_BETWEEN = 40  # The points at which those fits are interpolated.
_USUAL = 0.5  # The mean of the hardness's exponential prior.


class Hardness(NamedTuple):
    """The posterior of a crowd's hardness."""

    fits: list[Collapsed]  # Ever harder ones, from 0.
    points: np.ndarray  # (P,): hardnesses between theirs,
    chances: np.ndarray  # and their probabilities.
    evidence: float  # The log Bayes factor against independent votes.

    @property
    def mean(self) -> float:
        return float(self.chances @ self.points)

    @property
    def info(self) -> dict[str, float]:
        return {"hardness": self.mean, "hardness_evidence": self.evidence}

    def shares(self) -> Shares:
        """Interpolate the fits' shares."""
        knots = [fit.hardness for fit in self.fits]
        parts = make_interp_spline(knots, np.eye(len(knots)), 1)(self.points)  # (P, fits)
        means = parts @ [fit.run.q.mean(0) for fit in self.fits]
        own = [
            fit.covariance() if chance > 1e-4 else np.zeros(2 * means.shape[1:])
            for fit, chance in zip(self.fits, self.chances @ parts, strict=True)
        ]
        # The correlation grows as the hardness's square, so its root is what is interpolated.
        strays = (parts @ [_stray(fit) ** 0.5 for fit in self.fits])[:, None, None] ** 2
        spreads = means[..., None] * (np.eye(means.shape[1]) - means[:, None])
        return Shares(self.chances, means, np.tensordot(parts, own, 1) + strays**2 * spreads)


def refitted(independent: Collapsed, steps: int) -> Hardness:
    """Fit again for each hardness, in at most so many steps."""
    return _posterior(independent, partial(_fit, steps=steps))


def hardened(independent: Collapsed) -> Collapsed:
    """Return the same fit, with the hardness that is left if its workers stay as they are."""
    return _with_hardness(independent, _posterior(independent, _with_hardness).mean)


def _posterior(independent: Collapsed, harder: Callable[[Collapsed, float], Collapsed]) -> Hardness:
    fits, heights = [independent], [independent.height()]
    for hardness in _FITTED:
        fits.append(harder(fits[-1], hardness))
        heights.append(fits[-1].height())
        if heights[-1] < max(heights) - _HOPELESS:
            break
    gap = fits[-1].hardness / _BETWEEN
    points = gap * (np.arange(_BETWEEN) + 0.5)
    curve = CubicSpline([fit.hardness for fit in fits], heights, bc_type=("clamped", "not-a-knot"))
    logs = curve(points) - heights[0] - points / _USUAL + np.log(gap / _USUAL)
    return Hardness(fits, points, softmax(logs), float(logsumexp(logs)))


def _with_hardness(start: Collapsed, hardness: float) -> Collapsed:
    fit = copy.copy(start)
    fit.hardness = hardness
    return fit


def _fit(start: Collapsed, hardness: float, steps: int) -> Collapsed:
    fit, q = _with_hardness(start, hardness), start.run.q
    fit.workers = copy.deepcopy(start.workers)
    run = fit.run = SimpleNamespace(q=q, last=0 * q, streak=0, change=1.0, done=0)
    while run.done < steps and (run.change > SETTLED or run.done <= TUNED_AT[0] + 1):
        fit.step()
    return fit


def _stray(fit: Collapsed) -> float:
    """Return the correlation of the mistakes, less the part that gold or fixed shares settle."""
    counts = fit.counted().sum(0) + 1e-9
    return correlation(np.trace(counts) / counts.sum(), fit.hardness) * float(fit.typical.mean())
