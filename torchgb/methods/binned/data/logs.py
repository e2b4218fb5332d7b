"""Tell the base of log-normalised counts from the steps between their values.

Whatever total a cell was normalised to, and whichever genes were dropped since, its amounts are
whole multiples of the amount of one count. That holds only when the logs are undone in their base.
"""

import itertools
import math

import numpy as np

from torchgb.methods.binned.data.matrices import Matrix

BASES = (math.e, 2.0, 10.0)
# Of a cell's lowest distinct values, the few are blurred least by rounding. In a deep cell it may
# take many to find two that are one count apart.
_FEW, _MANY = 5, 50
_OFF_STEP = 0.1  # From a whole number, at a cell's worst level. Chance gives 0.25 to 0.45.


def base_of_counts(rows: Matrix) -> tuple[float, bool] | None:
    """Return the base in which sparse rows are logs of counts, and whether they were normalised."""
    levels = np.full((rows.shape[0], _MANY), np.nan)
    for own, values in zip(levels, np.split(rows.data, rows.indptr[1:-1]), strict=True):
        lowest = np.unique(values[values > 0])[:_MANY]
        own[: len(lowest)] = lowest
    if np.isnan(levels[:, 1]).all():  # Each cell's counts are alike, so any base gives its shares.
        return math.e, True
    levels, found = levels[~np.isnan(levels[:, 1])], []
    for base, count in itertools.product(BASES, (_FEW, _MANY)):
        amounts = np.expm1(levels[:, :count] * math.log(base))
        one = np.nanmin(np.diff(amounts, prepend=0), axis=1, keepdims=True)
        counts = amounts[:, :_FEW] / one
        off = np.nanmax(abs(counts - np.rint(counts)), axis=1)
        found.append((np.median(off), base, abs(np.median(one) - 1)))
    off, base, from_one = min(found)
    return (base, from_one > 1e-3) if off < _OFF_STEP else None
