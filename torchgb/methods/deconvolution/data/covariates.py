"""Covariates of a measurement, such as its order or a weekend, and the shifts that they cause.

The shifts are estimated first, by a regression with a random intercept, and taken out of the
measurements. They are centred, so their own error hardly reaches the distribution.
"""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables import factors
from torchgb.core.tables.names import key, positions, truth_value
from torchgb.methods.deconvolution.data.standardise import tamed
from torchgb.methods.deconvolution.data.survey import SamplingUnits
from torchgb.methods.deconvolution.model.problem import subject_moments

ORDER = "order"
_MOST_WHOLE, _MOST_LEVELS = 12, 50
_MOST_ORDERS, _LEAST_PER_ORDER = 8, 10
_MOST_DAYS = 64
SIGNIFICANT = 0.001


@dataclass(frozen=True)
class Coding:
    """How covariates become a design: a column per level after the first, or a scaled number."""

    units: dict[str, float]  # By covariate, in order: what a number is divided by
    levels: factors.Levels

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Coding":
        """Text has levels, and so have a few whole numbers, such as weekdays."""
        levels = factors.find_levels(table)
        units = dict.fromkeys(map(key, table.columns), 1.0)
        for name, column in zip(units, _complete(table, levels).T, strict=True):
            distinct = np.unique(column)
            if name not in levels and len(distinct) <= _MOST_WHOLE and not (distinct % 1).any():
                levels[name] = list(map(key, distinct))
            elif name not in levels:
                units[name] = float(column.std())
            if not 1 < len(distinct) <= (_MOST_LEVELS if name in levels else np.inf):
                raise InputError(
                    f"The covariate {name!r} has {len(distinct):,} levels, and 2 to "
                    f"{_MOST_LEVELS} work. Leave it out, or merge its levels."
                )
        return cls(units, levels)

    def columns(self) -> list[tuple[str, str]]:
        """Return each column's covariate, and its own name."""
        return [
            (name, f"{name}[T.{level}]" if level else name)
            for name in self.units
            for level in (self.levels[name][1:] if name in self.levels else [""])
        ]

    def design(self, table: pd.DataFrame) -> np.ndarray:
        """Map a table of some of the covariates to their columns."""
        parts = [
            np.eye(len(self.levels[name]))[column.astype(int), 1:]
            if name in self.levels
            else column[:, None] / self.units[name]
            for name, column in zip(map(key, table), _complete(table, self.levels).T, strict=True)
        ]
        return np.concatenate(parts, 1)

    def days(
        self, design: np.ndarray, weight: np.ndarray, reference: Mapping[Name, Any]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the kinds of day that a usual value averages over, and their shares."""
        design, weight = _distinct(design, weight)
        names, owners = list(self.units), np.array([name for name, _ in self.columns()])
        places = positions("at", list(reference), names)
        for name, given in zip((names[at] for at in places), reference.values(), strict=True):
            values, shares = _read_reference(given, name, self.levels.get(name, []))
            rows = self.design(pd.DataFrame({name: pd.Series(values, dtype=object)}))
            design, weight = design.repeat(len(rows), 0), np.outer(weight, shares).ravel()
            design[:, owners == name] = np.tile(rows, (len(design) // len(rows), 1))
            design, weight = _distinct(design, weight)
        return design, weight


@dataclass(frozen=True)
class Shifts:
    """The covariates' coefficients (p, d), with their covariances (p, d, d)."""

    coefficients: np.ndarray
    covariance: np.ndarray
    subjects: np.ndarray  # (p,): how many each regression had

    def p_values(self, tested: int) -> np.ndarray:
        """Test, for each variable, that the last `tested` coefficients are zero."""
        own, covariance = self.coefficients[:, -tested:], self.covariance[:, -tested:, -tested:]
        wald = np.einsum("pi,pij,pj->p", own, np.linalg.pinv(covariance, hermitian=True), own)
        return fdtrc(tested, np.maximum(self.subjects - tested, 1), wald / tested)


def regress(
    values: np.ndarray,
    design: np.ndarray,
    subject: np.ndarray,
    weight: np.ndarray,
    units: SamplingUnits | None = None,
) -> Shifts:
    """Fit each variable by generalised least squares, with errors clustered by subject or unit.

    Subjects who come back may differ from those who do not. So each number of rows has an
    intercept, and the effect of a later day is seen within subjects.
    """
    found, shifts = [], slice(-design.shape[1], None)
    for column in values.T:
        seen = ~np.isnan(column) & (weight[subject] > 0)
        own, code = np.unique(subject[seen], return_inverse=True)
        rows_each = np.minimum(np.bincount(code), _MOST_ORDERS)[code, None]
        table = np.column_stack(
            [rows_each == np.unique(rows_each), design[seen], tamed(column[seen])]
        )
        count, means, _ = subject_moments(table, code)
        count, root = count[:, :1], np.sqrt(weight[own][code] / weight[own].mean())[:, None]
        kept = np.ones_like(count)  # The share of a subject's mean that stays in the regression
        for _ in range(3):
            rows = root * (table - ((1 - kept) * means)[code])
            x, y = rows[:, :-1], rows[:, -1]
            bread = np.linalg.pinv(x.T @ x, 1e-10, hermitian=True)
            fitted = bread @ (x.T @ y)
            kept = _kept_share(table[:, -1] - table[:, :-1] @ fitted, code)[:, None]
        scores = subject_moments(x * (y - x @ fitted)[:, None], code)[1] * count
        meat = units.at(own).jackknife(scores, weight[own]) if units else scores.T @ scores
        covariance = bread @ meat @ bread * len(own) / max(len(own) - len(bread), 1)
        found.append((fitted[shifts], covariance[shifts, shifts], len(own)))
    return Shifts(*map(np.array, zip(*found, strict=True)))


def order_levels(replicate: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Number a subject's rows from 1. Late ones, which few subjects reach, share a number."""
    common = (np.bincount(replicate[counted])[:_MOST_ORDERS] >= _LEAST_PER_ORDER).sum()
    return np.minimum(replicate + 1, max(common, 1))


def rank(design: np.ndarray) -> int:
    """The number of directions in which a design varies."""
    centred = design - design.mean(0)
    return int(np.linalg.matrix_rank(centred.T @ centred, 1e-8 * len(design))) if design.size else 0


def _kept_share(residuals: np.ndarray, subject: np.ndarray) -> np.ndarray:
    count, means, variances = subject_moments(residuals, subject)
    if count.max() < 2:
        return np.ones_like(count)
    within = np.nansum(variances * (count - 1)) / (count - 1).sum()
    between = max(means.var() - within * (1 / count).mean(), 0)
    return np.sqrt((within + 1e-300) / (within + count * between + 1e-300)).clip(1e-3)


def _complete(table: pd.DataFrame, levels: factors.Levels) -> np.ndarray:
    """Return the covariates as numbers, and the factors as the places of their levels."""
    columns = [
        own.cat.codes.where(own.notna()) if key(name) in levels else own
        for name, own in factors.typed(table, levels).items()
    ]
    values = np.column_stack(columns).astype(float)
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"The covariates {listing(table.columns[bad.any(0)])} are missing or infinite in the "
            f"rows {listing(table.index[bad.any(1)])}. Fill them in, or remove those rows."
        )
    return values


def _read_reference(given: Any, name: str, levels: list[str]) -> tuple[list[Any], np.ndarray]:
    """Return values of a covariate, and their shares. Between 0 and 1 lies a share of ones."""
    binary = sorted(map(str, map(truth_value, levels))) == ["0", "1"]
    if binary and isinstance(given, numbers.Real) and 0 < float(given) < 1:
        given = {1: given, 0: 1 - float(given)}
    if not isinstance(given, Mapping | pd.Series):
        return [given], np.ones(1)
    shares = pd.to_numeric(pd.Series(dict(given), dtype=object), errors="coerce").to_numpy(float)
    if not ((shares >= 0).all() and 0 < shares.sum() < np.inf):
        raise InputError(
            f"at gives {name!r} the shares {listing(dict(given).values())}. Give one "
            "value, or {value: share} with shares of 0 or more."
        )
    return list(given.keys()), shares / shares.sum()


def _distinct(design: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Merge equal rows. Of very many, take an even sample that keeps their mean."""
    design, code = np.unique(design[weight > 0], axis=0, return_inverse=True)
    weight = np.bincount(code.ravel(), weight[weight > 0]) / weight.sum()
    if len(design) <= _MOST_DAYS:
        return design, weight
    chosen = design[np.searchsorted(weight.cumsum(), (np.arange(_MOST_DAYS) + 0.5) / _MOST_DAYS)]
    return chosen - chosen.mean(0) + weight @ design, np.full(_MOST_DAYS, 1 / _MOST_DAYS)
