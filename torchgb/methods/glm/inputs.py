"""Check and standardise the data of `glm`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables import factors
from torchgb.core.tables.columns import Columns, check_order, read_beside, read_columns
from torchgb.core.tables.names import encode, key
from torchgb.methods.glm.groups import GroupedRows


@dataclass(frozen=True)
class Standardised:
    rows: GroupedRows
    to_user: Tensor  # (p, p): maps standardised coefficients to the user's.
    unit: float  # The sd of a Gaussian response, which is standardised too.
    level: float  # Its mean, which the intercept gets back.
    terms: list[Name]
    groups: list[Name]
    dtype: torch.dtype
    order: Tensor  # The user's rows, sorted by group.
    columns: list[str]  # Those of a DataFrame.
    levels: factors.Levels
    counts_events: bool  # Whether the response is successes or counts, in whole numbers.
    sampled: Tensor | None  # The weights, as they were given.


def design(
    x: Any,
    y: Any,
    groups: Any,
    family: str,
    trials: Any,
    offset: Any,
    weights: Any,
    intercept: bool,
    device: torch.device,
) -> Standardised:
    """Centre and scale the columns, and sort the rows by group."""
    columns, levels = [], {}
    if isinstance(x, pd.DataFrame) and x.size and not x.columns.has_duplicates:
        columns, levels = list(map(key, x.columns)), factors.find_levels(x)
    table = read_columns(factors.indicators(x, levels, intercept) if levels else x, "x", device)
    table = replace(table, dtype=read_columns(x, "x").dtype) if levels else table
    sampled = None if weights is None else _vector(weights, table, "weights")
    values = table.complete("x")
    response = _vector(y, table, "y")
    shift = torch.zeros_like(response) if offset is None else _vector(offset, table, "offset")
    if trials is not None and family != "binomial":
        raise InputError(
            "trials is for family='binomial'. For a Poisson's exposure, pass its log as offset."
        )
    weights = torch.ones_like(response) if trials is None else _vector(trials, table, "trials")
    _require(weights > 0, table, "trials must be above 0")
    if family != "gaussian":
        _require(response >= 0, table, "y must be at least 0")
    if family == "binomial":
        _require(response <= weights, table, "y counts successes, and must be at most trials, or 1")
    if (response / weights == response[0] / weights[0]).all():
        raise InputError("y is constant, so there is nothing to explain. Check it.")

    whole = family != "gaussian" and not (response % 1).any()
    response = response / weights
    if sampled is not None:
        _require(sampled > 0, table, "weights must be above 0")
        weights = weights * sampled / sampled.mean()

    centre = values.mean(0) * intercept
    flat = (values == values[0]).all(0) if intercept else (values == 0).all(0)
    if flat.any() or (intercept and "intercept" in table.names):
        raise InputError(
            f"The columns {listing(table.where(flat) or ['intercept'])} are constant, or clash "
            "with the intercept. Leave them out, or pass intercept=False."
        )
    spread = (values - centre).square().mean(0).sqrt()
    values, to_user, terms = (values - centre) / spread, spread.reciprocal().diag(), table.names
    if intercept:
        values = torch.cat([values.new_ones(len(values), 1), values], 1)
        to_user, terms = torch.block_diag(spread.new_ones(1, 1), to_user), ["intercept", *terms]
        to_user[0, 1:] = -centre / spread
    refuse_dependent(values, terms)

    level, unit = 0.0, 1.0
    if family == "gaussian":
        level = float((response - shift).mean()) * intercept
        unit = float((response - shift - level).square().mean().sqrt())
        response, shift = (response - level) / unit, shift / unit
    codes, names = _groups(groups, table)
    group, order = torch.from_numpy(codes).to(values.device).sort(stable=True)
    parts = [part[order] for part in (values, response, weights, shift)]
    rows = GroupedRows(
        family, parts[0], parts[1], parts[2], parts[3], group, np.bincount(codes).tolist()
    )
    given = table.dtype, order, columns, levels, whole, sampled
    return Standardised(rows, unit * to_user, unit, level, terms, names, *given)


def refuse_dependent(values: Tensor, terms: Sequence[Name], spare: bool = True) -> None:
    """Raise unless standardised columns determine their coefficients, with a row to `spare`."""
    if len(values) < len(terms) + spare:
        raise InputError(f"{len(values)} rows are too few for {len(terms)} coefficients. Add rows.")
    idle = torch.linalg.qr(values, "r").R.diagonal().abs() < 1e-6 * len(values) ** 0.5
    if idle.any():
        named = [terms[at] for at in idle.nonzero()[:, 0].tolist()]
        raise InputError(f"The columns {listing(named)} follow from the others. Leave them out.")


def unbounded_warning(terms: Sequence[Name], far: Tensor) -> list[str]:
    """Word a warning about the terms at which a mask is true, if there are any."""
    named = [terms[at] for at in far.nonzero()[:, 0].tolist()]
    if not named:
        return []
    return [
        f"The data hardly bound the coefficients {listing(named)}, so the prior does. The "
        "columns may be nearly dependent, or separate the responses. Merge or remove some."
    ]


def _vector(data: Any, table: Columns, what: str) -> Tensor:
    values = read_beside(data, table, what)[:, 0]
    _require(values.isfinite(), table, f"{what} must be finite")
    return values


def _require(valid: Tensor, table: Columns, rule: str) -> None:
    if not valid.all():
        rows = listing(table.rows_where(~valid))
        raise InputError(f"{rule}, but is not in the rows {rows}. Correct them, or leave them out.")


def _groups(groups: Any, table: Columns) -> tuple[np.ndarray, list[Name]]:
    if groups is None:
        return np.zeros(len(table.rows), int), []
    if table.named and isinstance(groups, pd.Series):
        check_order(table.rows, groups.index)
    labels = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups, object)
    if labels.shape != (len(table.rows),):
        raise InputError(
            f"groups has shape {labels.shape}, but x has {len(table.rows)} rows. Give one per row."
        )
    codes, names = encode(labels, lambda name: (isinstance(name, str), name), blank=True)
    _require(torch.from_numpy(pd.notna(labels)), table, "groups must be known")
    if len(names) < 2:
        raise InputError(f"All rows are in the group {names[0]!r}. Leave groups out.")
    return codes, list(names)
