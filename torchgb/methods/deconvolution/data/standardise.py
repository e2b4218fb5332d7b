"""Put measurements in the units that the priors assume."""

from dataclasses import dataclass

import numpy as np
import torch

from torchgb.methods.deconvolution.model.problem import (
    CONSTANT,
    FORMS,
    PRIORS,
    PROPORTIONAL,
    Problem,
    Specification,
    subject_moments,
)
from torchgb.methods.deconvolution.model.variance_function import anchor

_GRID = 2.0**-26  # Rounding to it makes the sampler's input the same bits in any unit.
_LEAST_JITTER = 1e-4
_EXACT = 1e-10  # The error variance that stands for none


@dataclass(frozen=True)
class Units:
    """A value in the user's units is `centre + spread * standardised`."""

    centre: np.ndarray
    spread: np.ndarray


def standardise(
    values: np.ndarray,
    subject: np.ndarray,
    weight: np.ndarray,
    *,
    errors: str,
    prior: str,
    covariance: np.ndarray | None,
    rng: np.random.Generator,
    vague: np.ndarray | None = None,
) -> tuple[Problem, Units]:
    """Build the problem from rows that are sorted by subject. No column may be constant.

    `vague` holds values with a huge known error, where `values` is missing. They set no scale.
    """
    means = subject_moments(values, subject)[1]
    centre, spread = np.nanmedian(means, 0), robust_spread(means)
    overall = robust_spread(values)
    spread = np.where(spread > 1e-6 * overall, spread, overall)
    measured = _rounded((values - centre) / spread)
    if covariance is None:
        measured = measured + _jitter(measured, rng)
    means = subject_moments(measured, subject)[1]
    size, form = len(centre), FORMS.get(errors, CONSTANT)
    origin = _rounded(-centre / spread) + _GRID / 2  # Never 0, where unmeasured true values start.

    level, error_correlation, known = np.ones(size), np.eye(size), None
    if errors == "naive":
        measured, known = as_exact(measured, subject)
        subject = np.arange(len(means))
    elif covariance is not None:
        if vague is not None:
            measured = np.where(np.isnan(vague), measured, _rounded((vague - centre) / spread))
        measured, known = pooled(measured, subject, covariance / np.outer(spread, spread))
        subject = np.arange(len(means))
    else:
        errors_seen = _residuals(measured, subject)
        errors_seen /= (means - origin)[subject] if form == PROPORTIONAL else 1
        level, error_correlation = robust_spread(errors_seen), _correlation(errors_seen)
    anchors = np.stack([anchor(torch.from_numpy(mean[~np.isnan(mean)])) for mean in means.T])
    specification = Specification(
        PRIORS.index(prior), form, level, origin, _correlation(means), error_correlation, anchors
    )
    # Weights count for as many subjects as an unweighted sample of the same precision would have.
    weight = _rounded(weight / weight.mean())
    weight = weight * weight.sum() / np.square(weight).sum()
    unsaid = None if vague is None or known is None else np.isnan(means)
    return Problem(measured, subject, weight, specification, known, unsaid), Units(centre, spread)


def spread_ties(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Jitter values of a size near 1. See `_jitter`."""
    return _rounded(values) + _jitter(_rounded(values), rng)


def _residuals(measured: np.ndarray, subject: np.ndarray) -> np.ndarray:
    """Return deviations from the subjects' means, enlarged to the errors' size; NaN if alone."""
    count, means, _ = subject_moments(measured, subject)
    inflation = np.sqrt(count / np.where(count > 1, count - 1, np.nan))
    return (measured - means[subject]) * inflation[subject]


def tamed(values: np.ndarray) -> np.ndarray:
    """Pull each column's outliers in, to about five sds."""
    low, middle, high = np.nanquantile(values, [0.1, 0.5, 0.9], axis=0, method="nearest")
    reach = np.where(high > low, 2 * (high - low), np.inf)
    return values.clip(middle - reach, middle + reach)


def robust_spread(values: np.ndarray) -> np.ndarray:
    """Return each column's sd, with its outliers pulled in."""
    return np.nanstd(tamed(values), 0)


def _rounded(values: np.ndarray) -> np.ndarray:
    return np.round(values / _GRID) * _GRID


def _jitter(measured: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Spread tied values evenly over their rounding interval, or a component could shrink onto one.

    The noise has mean zero, so it is one more error and leaves the true values' law alone.
    """
    widths = []
    for column in measured.T:
        distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        gaps = np.diff(distinct)[np.minimum(counts[1:], counts[:-1]) > 1]
        widths.append(max(np.quantile(gaps, 0.25) if len(gaps) else 0, _LEAST_JITTER))
    return (rng.random(measured.shape) - 0.5) * np.minimum(widths, 1.0)


def _correlation(values: np.ndarray) -> np.ndarray:
    """A rough correlation matrix for the priors, which is never near singular."""
    values = tamed(values)
    centred = np.nan_to_num(values - np.nanmean(values, 0))
    centred /= np.linalg.norm(centred, axis=0).clip(1e-300)
    return 0.95 * centred.T @ centred + 0.05 * np.eye(values.shape[1])


def as_exact(measured: np.ndarray, subject: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace each subject's rows by their mean, and give it a precision that leaves no error."""
    means = subject_moments(measured, subject)[1]
    return np.nan_to_num(means), np.eye(means.shape[1]) * ~np.isnan(means)[:, None] / _EXACT


def pooled(
    measured: np.ndarray, subject: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Replace each subject's rows by their precision-weighted mean, and give its precision."""
    covariance = covariance.astype(np.float32).astype(float)  # The same bits in any unit
    seen, identity = ~np.isnan(measured), np.eye(measured.shape[1])
    both = seen[:, :, None] & seen[:, None]
    floor = (_EXACT + 1e-6 * covariance) * identity  # For covariances that are singular.
    precision = np.linalg.inv(np.where(both, covariance + floor, identity)) * both
    starts = np.flatnonzero(np.diff(subject, prepend=-1))
    total = np.add.reduceat(precision, starts)
    linear = np.add.reduceat(precision @ np.nan_to_num(measured)[..., None], starts)
    unseen = identity * (np.add.reduceat(seen, starts) == 0)[:, None]
    return np.linalg.solve(total + unseen, linear)[..., 0], total
