"""Carry the types' profiles over to a panel's totals and its depth of sequencing.

The mean and variance of log(1 + counts per 10,000) depend on the amount that one count stands for.
Counts are taken to be negative binomial. Each mean then gives its gene's rate in that type, and the
rate gives the moments at any other depth. A cell's total is that of the panel's genes, so a type
that has much of them has less of each.
"""

import functools
import itertools

import numpy as np

from torchgb.methods.binned.profiles import Profiles
from torchgb.methods.binned.solver.design import reciprocal

_RATES = np.geomspace(1e-4, 1e6, 101)  # Mean counts.
_COUNTS = np.unique(np.geomspace(1, 1e8, 260).round()) - 1
_SHAPES = (1.0, 2.0, 4.0, 8.0, 16.0)
_FITTED_GENES = 500  # At most, for two numbers.
_LEAST_AMOUNT = 0.01  # Of one count, at a million counts a cell.


def at_depth(profiles: Profiles, one: float | None) -> Profiles:
    """Return the profiles of cells in which a count amounts to `one`, or to as much as before."""
    known = profiles.rows > 0
    means, variances, shares = (
        part[known] for part in (profiles.means, profiles.variances, profiles.shares)
    )
    shape, old = _noise(means, variances, shares)
    new = max(one or old, _LEAST_AMOUNT)
    before, after = _moments(shape, old), _moments(shape, new)
    rates = np.interp(means, before[0], _RATES)
    totals = rates.sum(1, keepdims=True)
    moved = rates * (old / new) * (shares @ totals) / totals

    _, variance, slope = (np.interp(rates, _RATES, part) for part in before)
    mean, new_variance, new_slope = (np.interp(moved, _RATES, part) for part in after)
    found = np.zeros((2, *profiles.means.shape))
    found[:, known] = mean, variances * new_variance / variance
    factors = profiles.factors * (shares @ new_slope) / (shares @ slope)
    return Profiles(found[0], found[1], factors, profiles.rows)


def _noise(means: np.ndarray, variances: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """Return the shape, and the amount of one count, that best give the variances of these means.

    That amount is at most what a cell has of a rare gene, if it has any.
    """
    values = shares @ (variances + means**2) * reciprocal(shares @ means)
    most = np.expm1(np.quantile(values[values > 0], 0.25)) if values.any() else 1.0
    some = slice(None, None, 1 + means.shape[1] // _FITTED_GENES)
    means, variances = means[:, some], variances[:, some]

    def misfit(noise: tuple[float, float]) -> float:
        mean, variance, _ = _moments(*noise)
        return shares @ np.abs(np.interp(means, mean, variance) - variances).sum(1)

    return min(itertools.product(_SHAPES, most * np.geomspace(1, 1 / 64, 100)), key=misfit)


@functools.cache
def _chances(shape: float) -> np.ndarray:
    """Return the probabilities (rates, counts), each of a count and those up to the next."""
    from scipy.stats import nbinom

    below = nbinom.cdf(_COUNTS - 1, shape, shape / (shape + _RATES[:, None]))
    return np.diff(below, append=1)


def _moments(shape: float, one: float) -> np.ndarray:
    """Return (3, rates): the logs' mean, their variance, and the mean's slope in the log rate."""
    middles = _COUNTS + (np.diff(_COUNTS, append=_COUNTS[-1] + 1) - 1) / 2
    logs, chances = np.log1p(one * middles), _chances(shape)
    mean = chances @ logs
    return np.stack([mean, chances @ logs**2 - mean**2, np.gradient(mean, np.log(_RATES))])
