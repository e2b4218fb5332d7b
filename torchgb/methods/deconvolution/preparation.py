"""From checked measurements to the sampler's problem, and to the way back from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables.factors import twin_warnings
from torchgb.core.tables.names import encode, positions
from torchgb.methods.deconvolution.data import powers
from torchgb.methods.deconvolution.data.covariates import (
    ORDER,
    SIGNIFICANT,
    Coding,
    Shifts,
    order_levels,
    rank,
    regress,
)
from torchgb.methods.deconvolution.data.measurements import Measurements
from torchgb.methods.deconvolution.data.standardise import spread_ties, standardise
from torchgb.methods.deconvolution.model.box_cox import BoxCox
from torchgb.methods.deconvolution.model.problem import CONSTANT, FORMS, Occurrences, Problem
from torchgb.methods.deconvolution.usual_values.averaging import Averaging

_SORTED = 0.99  # The share of subjects whose values rise, or fall, from each row to the next
_LEAST_STEPS = 10


class Choices(NamedTuple):
    """The checked options that make the model. See `deconvolve`."""

    errors: str
    prior: str
    transform: list[Any]
    episodic: Sequence[Name] | None
    order_effect: bool | None
    reference: Mapping[Name, Any]
    spline_if_needed: bool  # Whether level errors may do without a variance function
    sampled: bool  # Whether the engine is the Gibbs sampler
    asks: bool = True  # For the order of mixed rows. A release's checkpoint goes on without.


class Adjustment(NamedTuple):
    """The covariates' part of a fit."""

    coding: Coding
    average: np.ndarray  # (d,): the design's mean, at which nothing is taken out
    shifts: Shifts
    unit: np.ndarray  # (p, 1): 1, or the mean value if the shifts are shares of it
    last_order: int  # The highest level of the rows' order, or 0 if that is no covariate


@dataclass(frozen=True)
class Prepared:
    """A problem in the variables that vary, and all that was decided on the way to it."""

    problem: Problem
    averaging: Averaging
    working: np.ndarray  # (rows, p): the values on the working scale, less the covariates' shifts
    adjustment: Adjustment | None
    notes: list[str]
    warnings: list[str]


def prepare(data: Measurements, choices: Choices, rng: np.random.Generator) -> Prepared:
    """Choose the scales, take the covariates out, and standardise."""
    at = np.flatnonzero(data.varying)
    names, values = [data.columns[i] for i in at], data.values[:, at]
    asked = [choices.transform[i] for i in at]
    episodic = _episodic(data, values, names, asked, choices)
    amounts, sign = split_zeros(values, episodic)
    may_curve = choices.errors == "heteroscedastic"
    box_cox = powers.choose_box_cox(amounts, data.subject, asked, names, may_curve, episodic)
    working = to_working(amounts, box_cox, rng)

    notes, warnings, design = _scale_notes(names, box_cox, episodic), list[str](), None
    adjustment, days = _adjustment(data, working, sign, choices, notes, warnings), None
    if adjustment is not None:
        design = design_of(data, adjustment.coding, adjustment.last_order) - adjustment.average
        if data.units:
            shifts = regress(working, design, data.subject, data.weight, data.units)
            adjustment = adjustment._replace(shifts=shifts)
        coefficients = adjustment.shifts.coefficients / adjustment.unit
        working = without_shifts(working, design @ coefficients.T, choices.errors)
        days = _days(data, adjustment, choices)
    elif choices.reference:
        raise InputError(
            f"at names {listing(choices.reference)}, but the fit has no covariates. Name "
            f"them in covariates, or pass order_effect=True for {ORDER!r}."
        )

    errors, curved = choices.errors, bool(box_cox.curved.any() or episodic)
    if choices.spline_if_needed and curved and powers.errors_are_level(working, data.subject):
        errors = "independent"
    known = None if data.covariance is None else data.covariance[:, at][..., at]
    given: Any = {"errors": errors, "prior": choices.prior, "covariance": known, "rng": rng}
    vague = None if data.vague is None else data.vague[:, at]
    problem, units = standardise(working, data.subject, data.weight, vague=vague, **given)
    problem = replace(
        problem,
        occurrences=occurrences(sign, design, episodic),
        relaxed=problem.specification.form == CONSTANT,
    )
    fixed = problem.specification.map(torch.from_numpy)
    centre, spread = map(torch.from_numpy, (units.centre, units.spread))
    averaging = Averaging(box_cox, centre, spread, fixed, episodic, days)
    return Prepared(problem, averaging, working, adjustment, notes, warnings)


def _days(data: Measurements, adjustment: Adjustment, choices: Choices) -> Any:
    """Return `Averaging.days`: the shares of the kinds of day, their shifts and their designs."""
    if choices.errors == "multiplicative":
        return None
    design = design_of(data, adjustment.coding, adjustment.last_order)
    kinds, shares = adjustment.coding.days(design, _row_weight(data), choices.reference)
    kinds, coefficients = (
        kinds - adjustment.average,
        adjustment.shifts.coefficients / adjustment.unit,
    )
    return tuple(map(torch.from_numpy, (shares, kinds @ coefficients.T, kinds)))


def split_zeros(values: np.ndarray, episodic: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Make the episodic variables' zeros missing, and return `Occurrences.sign` beside them."""
    amounts, own = values.copy(), values[:, list(episodic)]
    amounts[:, list(episodic)] = np.where(own > 0, own, np.nan)
    return amounts, (own > 0) * 2.0 - ~np.isnan(own)


def to_working(amounts: np.ndarray, box_cox: BoxCox, rng: np.random.Generator) -> np.ndarray:
    """Transform. Ties are spread first, since the rounding was in the user's units."""
    if not (curved := box_cox.curved.numpy()).any():
        return amounts
    amounts, unit = amounts.copy(), box_cox.unit.numpy()[curved]
    amounts[:, curved] = unit * spread_ties(amounts[:, curved] / unit, rng)
    return box_cox.measured(torch.from_numpy(amounts)).numpy()


def without_shifts(working: np.ndarray, shifts: np.ndarray, errors: str) -> np.ndarray:
    """Take the covariates' shifts out. With multiplicative errors they are shares of the value."""
    return working / (1 + shifts) if errors == "multiplicative" else working - shifts


def design_of(data: Measurements, coding: Coding, last_order: int) -> np.ndarray:
    """Return the rows' design, (rows, d)."""
    order = np.minimum(data.replicate + 1, last_order) if last_order else None
    return coding.design(_with_order(data.covariates, order))


def occurrences(
    sign: np.ndarray, design: np.ndarray | None, episodic: Sequence[int]
) -> Occurrences | None:
    """Return the episodic variables' part of a problem, from the centred design."""
    columns = [np.ones(len(sign))] + ([] if design is None else [design])
    return Occurrences(sign, np.column_stack(columns), episodic) if sign.shape[1] else None


def _episodic(
    data: Measurements, values: np.ndarray, names: list[Name], asked: list[Any], choices: Choices
) -> list[int]:
    possible = choices.sampled and choices.errors in ("heteroscedastic", "independent")
    counted = data.weight[data.subject] > 0
    reasons = [powers.why_not_episodic(own[counted], data.subject[counted]) for own in values.T]
    if choices.episodic is None:
        return [
            at
            for at, reason in enumerate(reasons)
            if possible
            and asked[at] != "none"
            and not reason
            and powers.spike_at_zero(values[:, at])
        ]
    chosen = sorted(set(positions("episodic", choices.episodic, names)))
    if chosen and not possible:
        raise InputError(
            "Episodic variables need heteroscedastic or independent errors, and method='gibbs'. "
            "Leave those arguments out."
        )
    for at in chosen:
        if reasons[at]:
            raise InputError(
                f"{listing([names[at]])} cannot be episodic: {reasons[at]}. Leave it out of "
                "episodic, or give more subjects."
            )
    return chosen


def _scale_notes(names: list[Name], box_cox: BoxCox, episodic: list[int]) -> list[str]:
    powered = [
        f"{n!r} ({p:g})" for n, p in zip(names, box_cox.power.tolist(), strict=True) if p < 1
    ]
    said = []
    if powered:
        said.append(
            f"Fitted on a Box-Cox scale, with these powers: {', '.join(powered)}. The results are "
            "usual values in your units."
        )
    if episodic:
        said.append(
            f"{listing(names[at] for at in episodic)}: often zero, so the usual value is fitted as "
            "a chance of being above zero times an amount. If zero means 'not measured', make it "
            "missing."
        )
    return said


def _row_weight(data: Measurements) -> np.ndarray:
    """Each subject's rows share its weight."""
    return (data.weight / np.bincount(data.subject))[data.subject]


def _with_order(table: pd.DataFrame, order: np.ndarray | None) -> pd.DataFrame:
    return table if order is None else table.assign(**{ORDER: order})


def _adjustment(
    data: Measurements,
    working: np.ndarray,
    sign: np.ndarray,
    choices: Choices,
    notes: list[str],
    warnings: list[str],
) -> Adjustment | None:
    """Fit the user's covariates, and the rows' order if it matters beside them."""

    def fitted(order: np.ndarray | None, values: np.ndarray) -> tuple[Adjustment, np.ndarray]:
        table = _with_order(data.covariates, order)
        coding = Coding.of(table)
        design, weight = coding.design(table), _row_weight(data)
        average = weight @ design / weight.sum()
        shifts = regress(values, design - average, data.subject, data.weight)
        unit = (
            np.nanmean(values, 0) if choices.errors == "multiplicative" else np.ones(len(values.T))
        )
        last = 0 if order is None else int(order.max())
        return Adjustment(coding, average, shifts, unit[:, None], last), design

    given, design = fitted(None, working) if data.covariates.size else (None, working[:, :0])
    warnings += twin_warnings(given.coding.levels) if given else []
    _check_covariates(data, design)
    order = order_levels(data.replicate, data.weight[data.subject] > 0)
    if choices.order_effect is False or (not choices.order_effect and choices.errors not in FORMS):
        return given
    tested = np.column_stack([working, np.where(sign == 0, np.nan, sign)])
    added = int(order.max()) - 1
    trial, wider = (
        fitted(order, tested) if added and ORDER not in data.covariates else (None, design)
    )
    if trial is None or rank(wider) < wider.shape[1]:
        if choices.order_effect:
            raise InputError(
                "The rows' order cannot be a covariate: too few subjects have replicates, or "
                "another covariate gives it already. Leave order_effect out."
            )
        return given
    if not (choices.order_effect or ORDER in choices.reference):
        if trial.shifts.p_values(added).min() * tested.shape[1] >= SIGNIFICANT:
            return given
        if _sorted(data) or not (data.in_order or choices.asks):
            warnings.append(
                "A subject's later rows differ from its earlier ones, but the rows seem sorted by "
                "value, so nothing was adjusted. If days differ, the sds come out too small: "
                "name the column of the day in covariates (--covariates)."
            )
            return given
        if not data.in_order:
            raise InputError(
                "A subject's later rows differ from its earlier ones, and the subjects' rows are "
                "mixed, which has two readings. If the table is in order of time, pass "
                "order_effect=True (--order-effect). If it was sorted by something else, pass "
                "order_effect=False (--no-order-effect), and name any column of the day in "
                "covariates."
            )
        notes.append(
            "A subject's later rows differ from its earlier ones, so their order is a covariate. "
            "Usual values average over the rows' orders, unless at (--at) names one."
        )
    return fitted(order, working)[0] if sign.size else trial  # The trial also fitted any signs.


def _check_covariates(data: Measurements, design: np.ndarray) -> None:
    same = np.diff(data.subject) == 0
    steady = [
        name for name, own in data.covariates.items() if (np.diff(encode(own)[0])[same] == 0).all()
    ]
    if steady and same.any():
        raise InputError(
            f"The covariate {listing(steady)} never changes within a subject, which has two "
            "readings. If it goes with the true values, as sex does, pass it in subject_covariates "
            "(--subject-covariates), or for results by it as by (--by). If it biases the "
            "measurements, replicates cannot show that: correct them first."
        )
    if rank(design) < design.shape[1]:
        raise InputError(
            f"Among the covariates {listing(data.covariates.columns)}, one follows from the "
            "others. Leave it out."
        )


def _sorted(data: Measurements) -> bool:
    """Whether some variable all but always rises, or falls, along each subject's rows."""
    steps = np.diff(data.values, axis=0)[np.diff(data.subject) == 0]
    up, down = (steps > 0).sum(0), (steps < 0).sum(0)
    return bool((np.maximum(up, down) > np.maximum(_SORTED * (up + down), _LEAST_STEPS)).any())
