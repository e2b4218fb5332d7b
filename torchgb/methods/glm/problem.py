"""A regression on a standard scale: its columns, its response and its design."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.memory import fits_in_memory
from torchgb.core.tables import factors
from torchgb.core.tables.names import key
from torchgb.infer.calibration.design import Design, read_design
from torchgb.methods.glm import formula as formulas
from torchgb.methods.glm.inputs import refuse_dependent
from torchgb.methods.glm.response import Response, Scaled, read_response, sampling_weights, scaled
from torchgb.methods.glm.table import Table

ABSORBING = ("squared", "huber", "logistic", "poisson", "gamma")  # Losses.
_MANY_LEVELS = 50  # A factor with more is absorbed.
_MOST_COLUMNS = 2000
_SMALL_STRATUM = 30  # Rows. A few strata make a noisy variance, so then it is a third of that.


class Columns(NamedTuple):
    """Standardised, so that the prior is the same for any way of writing the same columns."""

    x: Tensor
    terms: list[Name]
    centre: Tensor
    spread: Tensor
    first: int  # 1 if the first is the intercept.
    state: Any  # What the formula's transforms have learned.


@dataclass(frozen=True)
class Problem:
    """Each has an entry for each of `response.rows`."""

    loss: str
    columns: Columns
    response: Response
    scaled: Scaled
    design: Design
    baselines: Tensor | None  # The strata of a stratified Cox model.
    factor: formulas.Absorbed | None
    predicted: Tensor | None = None  # On the scale of `scaled.y`, which then has NaN in its gaps.

    @property
    def checksums(self) -> list[float]:
        """Sums that other data would change, and another order of the rows would not."""
        y, weights, x = self.scaled.y.nan_to_num(0), self.response.weights, self.columns.x
        products = (y if weights is None else y * weights.to(y)[:, None]).T @ x.cos()
        sums = float(self.columns.spread.sum()), float(products.abs().sum())
        return [float(self.scaled.unit), float(self.scaled.level), *sums]


def read_problem(
    table: Table, loss: str, quantile: float, lags: Any, absorb: bool, home: torch.device
) -> Problem:
    """If `absorb`, a factor of many levels gets no columns."""
    if "predicted" in table.beside:
        return _with_predictions(table, loss, quantile, lags, home)
    response, parsed = read_response(table, loss), table.parsed
    design = _design(table, response, loss, lags)
    absorb = absorb and loss in ABSORBING and lags is None
    factor = parsed.largest_factor(table.frame, _MANY_LEVELS) if absorb else None
    columns = _columns(table, response, loss, factor, home)
    strata = table.frame.groupby(parsed.strata, observed=True).ngroup() if parsed.strata else None
    offset, baselines = (
        None if part is None else torch.tensor(np.asarray(part)[response.rows], device=home)
        for part in (parsed.offset(table.frame), strata)
    )
    found = scaled(loss, quantile, columns.x, response, offset, bool(columns.first))
    design = replace(design, events=found.events)
    if baselines is not None and not design:
        design = replace(design, clusters=_matched_sets(baselines.cpu()))
    return Problem(loss, columns, response, found, design, baselines, factor)


def _with_predictions(
    table: Table, loss: str, quantile: float, lags: Any, home: torch.device
) -> Problem:
    """The labelled rows set the loss and its scale. The columns and the design are of all rows."""
    counted = table.beside.keys() & {"trials", "frequency_weights"}
    if loss == "cox" or counted or table.parsed.offset(table.frame) is not None:
        raise InputError(
            "predicted goes with neither Cox's loss, an offset, trials nor frequency_weights. "
            "Leave one or the other out."
        )
    if table.labelled.all() or not table.labelled.any():
        raise InputError(
            f"The response is {'filled' if table.labelled.any() else 'blank'} in every row. With "
            "predicted, give it in the rows that were checked, and leave it blank in the others. "
            "If a file marks blanks by a word, name that with --na-value."
        )
    seen, known = read_response(table.at(table.labelled), loss), torch.tensor(table.labelled)
    if seen.trials:
        raise InputError("predicted needs a response of one column. Write the trials out.")
    y = seen.y.new_full((len(known), 1), math.nan).index_put((known,), seen.y)
    response = Response(np.arange(len(y)), y, sampling_weights(table), None, False)
    columns = _columns(table, response, loss, None, home)
    x = columns.x[known.to(home)]
    _refuse_unlabelled(x, columns)
    found = scaled(loss, quantile, x, seen, None, bool(columns.first))
    both = torch.column_stack([y, torch.from_numpy(_predictions(table, loss))]).to(home)
    logged = loss in ("poisson", "gamma")
    both = both / math.exp(found.level) if logged else (both - found.level) / found.unit
    both[known.to(home), 0] = found.y[:, 0]
    design = replace(_design(table, response, loss, lags), events=found.events)
    return Problem(
        loss, columns, response, found._replace(y=both[:, :1]), design, None, None, both[:, 1]
    )


def _refuse_unlabelled(x: Tensor, columns: Columns) -> None:
    """Refuse a level that has under two of the labelled rows `x`, as its error is then unknown."""
    dummies = [at for at, own in enumerate(columns.x.T) if len(own.unique()) == 2]
    rarer = [
        min((x[:, at] == level).sum() for level in columns.x[:, at].unique()) for at in dummies
    ]
    if thin := [columns.terms[at] for at, count in zip(dummies, rarer, strict=True) if count < 2]:
        raise InputError(
            f"Of the rows with a true response, fewer than two tell the levels of {listing(thin)} "
            "apart. Label more rows of the rare level, or merge it with another."
        )
    refuse_dependent(x, columns.terms, spare=True)
    if (torch.linalg.qr(x).Q.square().sum(1) > 1 - 1e-6).any():
        raise InputError(
            "Some level has only one row with a true response. Label more, or merge it."
        )


def _predictions(table: Table, loss: str) -> np.ndarray:
    """Any guess is valid. So gaps get the mean, and a logistic loss's scores are put in [0, 1]."""
    values = _as_numbers(table)
    if not (known := ~np.isnan(values)).any():
        raise InputError("predicted is blank in every row. Name a column of predictions.")
    if not known.all():
        table.notes.append(f"{(~known).sum()} rows have no prediction, and got the others' mean.")
    values = np.where(known, values, values[known].mean())
    if loss == "logistic" and (values.min() < 0 or values.max() > 1):
        return (values - values.min()) / (np.ptp(values) or 1)
    return values


def _as_numbers(table: Table) -> np.ndarray:
    """Read verdicts by the response's two levels. Any other, such as "unsure", lies halfway."""
    column, levels = table.beside["predicted"], table.levels.get(table.parsed.outcomes[0])
    if not levels or not factors.find_levels(column.to_frame("predicted")):
        return np.asarray(table.numbers("predicted"))
    codes = column.map(key).map({key(level): float(at) for at, level in enumerate(levels)})
    if codes.isna().all():
        raise InputError(
            f"No prediction is one of the response's levels, {listing(levels)}. Spell them alike, "
            "or give numbers."
        )
    return codes.fillna(0.5).to_numpy(float, copy=True)


def _design(table: Table, response: Response, loss: str, lags: Any) -> Design:
    beside = table.beside
    if table.parsed.strata and loss != "cox":
        raise InputError("strata() in a formula is for loss='cox'. For a survey, pass strata.")
    if "strata" in beside and "sampling_strata" in beside:
        raise InputError("strata and sampling_strata mean the same. Pass one of them.")
    if loss == "cox" and "strata" in beside and not table.parsed.strata:
        raise InputError(
            "With Cox's loss, strata has two readings. For a stratified model, in which each has "
            "its own baseline hazard, add + strata(name) to the formula. For the strata of a "
            "survey, pass sampling_strata (--sampling-strata)."
        )
    layers = beside.get("strata", beside.get("sampling_strata"))
    design = read_design(beside.get("clusters"), layers, lags)
    kind = "weights" if "weights" in beside else "frequency_weights"
    if kind in beside:
        design = design.weighted(kind, torch.from_numpy(table.numbers(kind)))
        design.check_weights("pass them as frequency_weights (--frequency-weights)")
    if response.trials and design.strata is not None and design.clusters is None:
        # The rows were sampled, and not the trials.
        design = replace(design, clusters=torch.arange(len(table.frame), device="cpu"))
    ordered = design.ordered and not response.trials
    return replace(design.at(response.rows), counts=response.counts, ordered=ordered)


def _matched_sets(baselines: Tensor) -> Tensor | None:
    """Make a cluster of each small stratum, since its rows' scores go together."""
    sizes = baselines.bincount()
    small = sizes <= (_SMALL_STRATUM if len(sizes) >= _SMALL_STRATUM else _SMALL_STRATUM // 3)
    if not small.any() or len(sizes) == 1:
        return None
    alone = -1 - torch.arange(len(baselines), device="cpu")
    return baselines.where(small[baselines], alone).unique(return_inverse=True)[1]


def _columns(
    table: Table,
    response: Response,
    loss: str,
    factor: formulas.Absorbed | None,
    home: torch.device,
) -> Columns:
    side = table.parsed.terms if factor is None else factor.rest
    count, width = len(response.rows), formulas.width(side, table.frame)
    remedy = (
        "Merge levels. One factor may have any number of them, if it is in no interaction, the "
        f"loss is one of {', '.join(ABSORBING)}, and eta, method and lags are left out. With "
        "Cox's loss, use strata()."
    )
    fits_in_memory(64 * width * (count + width), f"{width:,} columns of {count:,} rows", remedy)
    if width > _MOST_COLUMNS:
        raise InputError(
            f"The formula has {width:,} columns, over the limit of {_MOST_COLUMNS:,}. {remedy}"
        )
    found, state = formulas.evaluated(side, table.frame)
    found, intercept = found.set_axis(table.parsed.shown(found), axis=1), "Intercept" in found
    found = found.drop(columns=(["Intercept"] if intercept and loss == "cox" else []))
    if not found.shape[1]:
        raise InputError("The formula has no terms. Add some after the ~.")
    # A checkpoint holds a digest of the columns, whose rounding hangs on their order in memory.
    own = found if len(found) == count and not response.trials else found.iloc[response.rows]
    x = torch.from_numpy(own.to_numpy(copy=True)).to(home)
    centre, first = x.mean(0) * (intercept or loss == "cox"), int(intercept and loss != "cox")
    centre[:first] = 0
    spread = (x - centre).square().mean(0).sqrt()
    x = (x - centre) / spread.where(spread > 1e-12 * centre.abs(), torch.inf)
    counted = loss == "poisson" and not (response.y % 1).any()  # Its variance needs no spare row.
    refuse_dependent(x, list(found.columns), spare=not counted and response.counts is None)
    return Columns(x, list(found.columns), centre, spread, first, state)
