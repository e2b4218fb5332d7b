"""One table in which some rows have a label, and the others a blank."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.names import key
from torchgb.methods.quantification.data.matching import Reading
from torchgb.methods.quantification.data.tables import blank


def split_by_label(tables: Any, column: str, reading: Reading) -> tuple[Any, Any, str]:
    """Return the unlabelled rows, the labelled ones, and a note. `tables` may be an ensemble."""
    roles = ("weights", "covariates", "clusters")
    for role in reading.given_by_value("by", *roles, *(f"labeled_{role}" for role in roles)):
        raise InputError(f"With one table, {role} must name its columns. Put it in the table.")
    if reading.counts:
        raise InputError("Counts have no labels of their own. Give the labelled rows apart.")
    ensemble = isinstance(tables, Mapping)
    parts = {
        name: _split(table, column) for name, table in (tables if ensemble else {0: tables}).items()
    }
    unlabeled, labeled = ({name: pair[at] for name, pair in parts.items()} for at in (0, 1))
    rest, checked = map(len, next(iter(parts.values())))
    note = (
        f"{checked:,} rows have a label in {column!r}. The shares are those among the other "
        f"{rest:,}."
    )
    return (unlabeled, labeled, note) if ensemble else (unlabeled[0], labeled[0], note)


def _split(table: Any, column: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"Without labeled, the predictions must be a whole DataFrame that has the column "
            f"{column!r}. Otherwise pass labeled too."
        )
    found = [at for at, name in enumerate(table.columns) if key(name) == key(column)]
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
    return table[empty].drop(columns=table.columns[found[0]]), table[~empty]
