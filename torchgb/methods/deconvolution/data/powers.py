"""Choose each variable's working scale, and which variables are episodic."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import boxcox, ndtri

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables.names import positions
from torchgb.methods.deconvolution.data.standardise import robust_spread, tamed
from torchgb.methods.deconvolution.model.box_cox import BoxCox
from torchgb.methods.deconvolution.model.problem import subject_moments

_POWERS = np.linspace(0, 1, 21)
_SKEWED = 0.2  # From the 5%, 50% and 95% quantiles. A log-normal has it at a log sd of 0.25.
_EVIDENTLY_POSITIVE = 100  # So many values with none negative
_LOWEST_SHARE = 0.005  # Smaller values are not stretched any further.
_MOST_ROWS = 40_000
LEAST_REPEATERS = 10  # Subjects with two days above zero
#: How fast the log sd of the errors may rise per sd of the subjects' means, and count as level.
_LEVEL = 0.15


def read_transform(transform: Any, columns: Sequence[Name]) -> list[Any]:
    """Return for each column "auto", "none" or a power."""
    given = ["auto"] * len(columns)
    if isinstance(transform, Mapping):
        places = positions("transform", list(transform), columns)
        for at, value in zip(places, transform.values(), strict=True):
            given[at] = value
    else:
        given = [transform] * len(columns)

    def read(value: Any) -> Any:
        if value is None or (isinstance(value, str) and value in ("auto", "none", "log")):
            return {None: "none", "log": 0.0}.get(value, value)
        if (
            isinstance(value, numbers.Real)
            and not isinstance(value, bool)
            and 0 <= float(value) <= 1
        ):
            return float(value)
        raise InputError(
            f"transform holds {value!r}. Give 'auto', 'none', 'log' or a Box-Cox power from 0 to "
            "1, for all columns or as {column: value}."
        )

    return list(map(read, given))


def spike_at_zero(column: np.ndarray) -> bool:
    """Rounding gives zeros too, but no more than it gives of the values beside zero."""
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    at = int(np.searchsorted(distinct, 0))
    if at == len(distinct) or distinct[at] != 0 or counts[at] < 5:
        return False
    beside = np.delete(counts, at)[max(at - 1, 0) : at + 1].max(initial=0)
    share = counts[at] / counts.sum()
    return bool((share >= 0.01 and counts[at] > 3 * beside) or (share >= 0.1 and at == 0))


def why_not_episodic(column: np.ndarray, subject: np.ndarray) -> str | None:
    """Say what keeps a variable from being a chance times an amount, if anything does."""
    if np.nanmin(column) < 0:
        return "it has negative values"
    if np.nanmin(column) > 0:
        return "it has no zeros"
    if len(np.unique(column[column > 0])) < 2:
        return "its values above zero never vary"
    if (np.bincount(subject, column > 0) > 1).sum() < LEAST_REPEATERS:
        return f"fewer than {LEAST_REPEATERS} subjects have two values above zero"
    return None


def choose_box_cox(
    values: np.ndarray,
    subject: np.ndarray,
    asked: Sequence[Any],
    names: Sequence[Name],
    may_curve: bool,
    episodic: Sequence[int],
) -> BoxCox:
    """Return the scales of values (rows, p). `asked` is from `read_transform`."""
    found = []
    for at, (column, power, name) in enumerate(zip(values.T, asked, names, strict=True)):
        seen, above = column[~np.isnan(column)], column[column > 0]
        if power not in ("auto", "none") and seen.min() < 0:
            raise InputError(
                f"{listing([name])} has negative values, so it has no Box-Cox scale. Correct them, "
                "or give it the transform 'none'."
            )
        if power == "auto" and seen.min() >= 0:
            if may_curve and _skewed(above):
                power = _best_power(column[:_MOST_ROWS], subject[:_MOST_ROWS])
            elif len(seen) >= _EVIDENTLY_POSITIVE:
                power = 1.0
        power = 1.0 if isinstance(power, str) and at in episodic else power
        if isinstance(power, str):
            found.append((1.0, 1.0, 0.0, 1.0))
            continue
        low = np.quantile(above, _LOWEST_SHARE, method="lower")
        if power == 1:
            low = min(above.min(), robust_spread(seen[:, None])[0] / 10)
        found.append((power, np.median(above), low, above.max()))
    return BoxCox(*torch.tensor(found, dtype=torch.float64).T)


def errors_are_level(working: np.ndarray, subject: np.ndarray) -> bool:
    """Whether no variable's errors clearly grow or shrink with its values."""
    trends = np.array([_trend(column, subject) for column in working.T])
    return bool((np.abs(trends[:, 0]) < _LEVEL + trends[:, 1]).all())


def _skewed(values: np.ndarray) -> bool:
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    return bool(low + high - 2 * middle > (high - low) * max(_SKEWED, 2.5 / len(values) ** 0.5))


def _best_power(column: np.ndarray, subject: np.ndarray) -> float:
    """Return the likeliest power for normal true values and errors, of those that level the errors.

    The mixtures can take up any skew that is left, but not a trend in the errors' size.
    """
    subject, column = subject[column > 0], column[column > 0]
    logs = tamed(np.log(column / np.median(column))[:, None])[:, 0]
    subject, scores, trends = np.unique(subject, return_inverse=True)[1], [], []
    for power in _POWERS:
        working = boxcox(np.exp(logs), power)
        _, means, _ = subject_moments(working, subject)
        within = np.square(working - means[subject]).sum()
        score = -(len(working) - len(means)) * np.log(within + 1e-300) / 2
        scores.append(score - len(means) * np.log(means.std() + 1e-300) + power * logs.sum())
        slope, error = _trend(working, subject)
        trends.append(abs(slope) / error)
    level = np.array(trends) <= max(min(trends), 1.5)
    return float(_POWERS[np.where(level, scores, -np.inf).argmax()].round(2))


def _trend(working: np.ndarray, subject: np.ndarray) -> tuple[float, float]:
    """Return the slope of the errors' log sd in the subjects' means, and its standard error.

    Both are ranked, since errors with long tails would rule a plain regression.
    """
    count, means, variances = subject_moments(working, subject)
    used = count > 1
    if used.sum() < LEAST_REPEATERS or not variances[used].any():
        return 0.0, 1.0
    # Rounding keeps the ties that another unit would break.
    spreads = pd.Series(variances[used] / variances[used].mean()).round(9).groupby(count[used])
    levels = pd.Series((means[used] - means[used].mean()) / np.nanstd(working)).round(9)
    y = ndtri((spreads.rank() - 0.5) / spreads.transform("size"))
    x = ndtri((levels.rank() - 0.5) / used.sum())
    # How far a normal score of a sample variance moves when the log sd moves by 1
    gain = np.sqrt(2 * (count[used] - 1.4))
    return float((x * y).sum() / (x * x * gain).sum().clip(1e-300)), 1 / gain.mean() / len(x) ** 0.5
