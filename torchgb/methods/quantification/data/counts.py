"""Read counts of hard predictions."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables.names import key
from torchgb.core.tables.totals import refuse_totals
from torchgb.methods.quantification.data.tables import (
    Table,
    numbers,
    read_rows,
    start_rows,
    without_ids,
)


def is_tally(data: Any) -> bool:
    """Whether `data` is a dict from classes to numbers, which can only be counts."""
    return isinstance(data, Mapping) and bool(data) and all(map(np.isscalar, data.values()))


def read_counts(
    data: Any, source: str, known: Collection[str], id_column: Name | None, column: bool | str
) -> Table:
    """Read counts by class, a table with a column per class, or classes beside a count `column`."""
    if isinstance(column, str):
        rows = _read_long(data, source, known, id_column, column)
    else:
        if isinstance(data, Mapping | pd.Series):
            data = pd.Series(data).to_frame().T.reset_index(drop=True).infer_objects()
        if isinstance(data, pd.DataFrame):
            refuse_totals(data, source)
            rows = start_rows(data, source)
            frame = without_ids(rows, data, known, id_column, guess=False)
            rows.columns, rows.probabilities = list(frame.columns), numbers(rows, frame)
        else:
            values = np.atleast_2d(data.detach().cpu() if isinstance(data, Tensor) else data)
            rows = Table(source, len(values))
            rows.probabilities = numbers(rows, pd.DataFrame(values))
        _check(rows, rows.probabilities, rows.columns)
    rows.counted = True
    return rows


def _read_long(
    data: Any, source: str, known: Collection[str], id_column: Name | None, column: str
) -> Table:
    chosen = np.array([key(name) == key(column) for name in getattr(data, "columns", [])], bool)
    if chosen.sum() != 1:
        raise InputError(
            f"counts names the column {column!r}, but {source} has "
            f"{listing(getattr(data, 'columns', []), 40) or 'no named columns'}. Name one of them."
        )
    rows = read_rows(data.loc[:, ~chosen], source, known, id_column)
    if rows.probabilities is not None or rows.codes is None:
        raise InputError(
            f"Beside the counts, {rows.source} needs one column of class names. For a column of "
            "counts per class, name no column."
        )
    counts = numbers(rows, data.loc[:, chosen])
    _check(rows, counts, [column])
    rows.probabilities = counts * torch.from_numpy(rows.codes[:, None] == range(len(rows.levels)))
    rows.columns, rows.codes, rows.levels = rows.levels, None, []
    return rows


def _check(rows: Table, counts: Tensor, columns: list[Any] | None) -> None:
    bad = (~(counts >= 0) | counts.isinf()).nonzero()
    if len(bad):
        row, at = bad[0].tolist()
        raise InputError(
            f"{rows.where(row, columns[at] if columns else at)}: {float(counts[row, at]):g} is "
            "not a count. Give a finite number of at least 0."
        )
    if (counts % 1).any() and (counts <= 1).all():
        raise InputError(
            f"{rows.source} holds shares, not counts. Multiply them by the number of items, on "
            "which the intervals depend."
        )
