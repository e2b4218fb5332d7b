"""One table in which some rows have a label, and the others a blank."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.tables.names import key
from torchgb.core.tables.row_values import column_names, has_columns, row_values
from torchgb.methods.quantification.checks.designs import same_predictions
from torchgb.methods.quantification.data.matching import Reading
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.data.tables import blank
from torchgb.methods.quantification.model.clusters import with_design_effects
from torchgb.methods.quantification.options import NOT_RANDOM, Options

_LEVEL = 0.01


def split_by_label(
    tables: Any, column: str, reading: Reading, overlap: bool, whole: bool
) -> tuple[Any, Any, str]:
    """Return the unlabelled rows, the labelled ones, and a note. `tables` may be an ensemble.

    With `overlap`, the labelled rows are among the unlabelled ones too. Unless the shares are to
    be those of the `whole` table, a population without unlabelled rows is left out.
    """
    roles = ("weights", "covariates", "clusters")
    for role in reading.given_by_value("by", *roles, *(f"labeled_{role}" for role in roles)):
        raise InputError(f"With one table, {role} must name its columns. Put it in the table.")
    if reading.counts:
        raise InputError("Counts have no labels of their own. Give the labelled rows apart.")
    ensemble = isinstance(tables, Mapping)
    tables = tables if ensemble else {0: tables}
    gaps = {name: _gaps(table, column) for name, table in tables.items()}
    kept = overlap or (whole and _stand_ins(tables, gaps, reading.by))
    parts = {
        name: (table.loc[gaps[name] | kept, _others(table, column)], table[~gaps[name]])
        for name, table in tables.items()
    }
    unlabeled, labeled = ({name: pair[at] for name, pair in parts.items()} for at in (0, 1))
    checked = len(next(iter(labeled.values())))
    note = f"{checked:,} rows have a label in {column!r}. The shares are those of the whole table."
    return (unlabeled, labeled, note) if ensemble else (unlabeled[0], labeled[0], note)


def _others(table: pd.DataFrame, column: str) -> np.ndarray:
    return np.array([key(name) != key(column) for name in table.columns])


def _stand_ins(tables: Mapping[Any, Any], gaps: Mapping[Any, np.ndarray], by: Any) -> Any:
    """Mark a row of each population that is labelled in full, to stand among the unlabelled too.

    Otherwise the population would be missing from the fit.
    """
    names = None if by is None else column_names(by, list(tables.values()))
    for name, table in tables.items():
        if names and has_columns(names, [table]) and len({*map(len, tables.values())}) == 1:
            groups = row_values("by", by, table, "unlabeled").astype(str)
            codes = groups.groupby(list(groups), dropna=False).ngroup().to_numpy()
            return ~np.isin(codes, codes[gaps[name]]) & ~pd.Index(codes).duplicated()
    return False


def _gaps(table: Any, column: str) -> np.ndarray:
    """Return which rows have no label."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"Without labeled, the predictions must be a whole DataFrame that has the column "
            f"{column!r}. Otherwise pass labeled too."
        )
    found = np.flatnonzero(~_others(table, column))
    if len(found) != 1:
        raise InputError(
            f"The table needs one column {column!r}, and has {listing(table.columns, 40)}. Name "
            "the one that holds the true classes, or pass the labelled rows as labeled."
        )
    empty = blank(table.iloc[:, found[0]])
    if empty.all() or not empty.any():
        raise InputError(
            f"The column {column!r} is {'blank' if empty.any() else 'filled'} in every row. Give "
            "the true class in the rows that were checked, and leave it blank in the others."
        )
    return empty


def design_of(data: Data, options: Options) -> str:
    """Return how a table's labelled rows were chosen, if they show it."""
    data = with_design_effects(data, "random")
    if (value := same_predictions(data, SufficientStatistics.of(data))) < _LEVEL:
        raise InputError(
            "The labelled rows do not look like a random sample of the table: their predictions "
            f"differ from the others' (p = {max(value, 1e-16):.1g}). Say how they were chosen, "
            "with labeled_by (--labeled-by): 'prediction' if by the judge's verdict or score, "
            "'class' if by their true class or from another time or place, or 'random' after all."
        )
    return "class" if data.terms or NOT_RANDOM & {*options.spelt_out} else "random"
