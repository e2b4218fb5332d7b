"""Votes come with a row per vote, or with a row per task and a column per worker."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.tables.names import encode, key

LAYOUTS = ("auto", "long", "wide")
_AGREEING = 0.3  # Three columns that are all equal this often are three workers.


def as_long(table: Any, columns: Sequence[str], layout: str, notes: list[str]) -> pd.DataFrame:
    """Return a table with a row per vote. `columns` names its task, worker and label columns."""
    checks.one_of("layout", layout, LAYOUTS)
    if not isinstance(table, pd.DataFrame):
        array = np.asarray(table.cpu() if hasattr(table, "cpu") else table, dtype=object)
        if array.ndim != 2 or (array.shape[1] != 3 and layout == "long"):
            raise InputError(
                "votes must be a DataFrame, rows of (task, worker, label), or an array with a "
                "column per worker."
            )
        table = pd.DataFrame(array)
        if layout == "wide" or array.shape[1] != 3:
            return _melted(table, None, columns, notes)
        if layout == "auto" and _three_workers(table):
            raise InputError(
                f"These {len(table)} rows could be (task, worker, label), but look like three "
                "workers' labels for a task each. Say which: layout='long' or layout='wide'."
            )
        return table.set_axis(list(columns), axis=1)
    if layout == "long" or (layout == "auto" and set(columns[1:]) & set(table.columns)):
        return table
    ids = _id_column(table, columns[0])
    if layout == "auto" and not _one_vocabulary(table.drop(columns=[] if ids is None else [ids])):
        return table  # Which is refused for its columns' names.
    return _melted(table, ids, columns, notes)


def _id_column(table: pd.DataFrame, name: str) -> Any:
    """Return the column of that name, or a first one whose values all differ, unlike the rest's."""
    if name in table.columns:
        return name
    distinct = table.nunique().to_numpy()
    first = len(distinct) > 1 and distinct[0] == len(table) > distinct[1:].max()
    return table.columns[0] if first else None


def _codes(table: pd.DataFrame) -> np.ndarray:
    return encode(pd.Series(table.to_numpy(object).ravel()))[0].reshape(table.shape)


def _one_vocabulary(table: pd.DataFrame) -> bool:
    """Whether there are several columns, and most of each one's cells hold what another's do."""
    codes = _codes(table)
    users = np.bincount(np.concatenate([[-1], *map(np.unique, codes.T)]) + 1)
    shared = ((users[codes + 1] > 1) & (codes >= 0)).sum(0) >= 0.9 * (codes >= 0).sum(0)
    return (
        table.shape[1] > 1
        and bool(shared.all())
        and (table.shape[1] != 3 or _three_workers(table, 1))
    )


def _three_workers(table: pd.DataFrame, least: int = 20) -> bool:
    codes = _codes(table.iloc[:10_000])
    if len(codes) < least:
        return False
    pairs = list(itertools.combinations(codes.T, 2))
    agree = all((a == b).sum() >= _AGREEING * ((a >= 0) & (b >= 0)).sum() for a, b in pairs)
    alike = all(set(a) == set(b) for a, b in pairs)
    return agree or (alike and 2 * len(np.unique(codes[:, :2], axis=0)) < len(codes))


def _melted(
    table: pd.DataFrame, ids: Any, columns: Sequence[str], notes: list[str]
) -> pd.DataFrame:
    tasks = table.index if ids is None else pd.Index(table[ids])
    labels = table if ids is None else table.drop(columns=[ids])
    for what, names in (("task", tasks), ("worker", labels.columns)):
        if (twice := names.map(key).duplicated()).any():
            raise InputError(
                f"With a row per task and a column per worker, the {what} "
                f"{listing(names[twice].unique())} comes twice. Give each its own name."
            )
    notes.append(f"Each row was read as a task, and each of {listing(labels.columns)} as a worker.")
    kept = _codes(labels) >= 0
    kept[~kept.any(1), :1] = True  # A task without votes stays.
    row, worker = np.nonzero(kept)
    parts = tasks[row], labels.columns[worker], labels.to_numpy(object)[row, worker]
    return pd.DataFrame(dict(zip(columns, parts, strict=True)))
