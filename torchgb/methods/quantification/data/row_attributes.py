"""What rows hold beside their predictions: a population, a weight, a cluster and covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.fit import Name
from torchgb.core.tables.names import encode, key, natural_order, plain
from torchgb.core.tables.row_values import (
    check_length,
    column_names,
    has_columns,
    one_column,
    row_values,
)
from torchgb.methods.quantification.data.tables import Table, blank

#: For each of "by", "weights", "clusters" and "covariates" that was given, a row per row.
RowAttributes = dict[str, pd.DataFrame]


def take_attributes(
    tables: dict[Name, Any], wanted: Mapping[str, Any], what: str
) -> dict[Name, RowAttributes]:
    """Replace each table by one without the wanted columns, and return those by classifier.

    Values that are given apart from the tables go with the first.
    """
    taken: dict[Name, RowAttributes] = {member: {} for member in tables}
    used: set[str] = set()
    for role, value in wanted.items():
        names, first = column_names(value, list(tables.values())), list(tables)[:1]
        owners = [
            member for member, table in tables.items() if names and has_columns(names, [table])
        ]
        used |= set(map(key, names or []))
        for member in owners or first:
            taken[member][role] = row_values(role, value, tables[member], what)
    for member, table in tables.items():
        if isinstance(table, pd.DataFrame):
            tables[member] = table.loc[:, [key(name) not in used for name in table.columns]]
    return taken


def check_attributes(attributes: RowAttributes, rows: Table) -> None:
    """Refuse values that do not number as the rows do, missing ones, and bad weights."""
    for role, frame in attributes.items():
        check_length(role, frame, rows.length, rows.source)
        if role == "weights":
            one_column(role, frame)
        for name, column in frame.items():
            bad, fault = blank(column), f"the value for {role} is missing"
            if role == "weights" and not bad.any():
                values = pd.to_numeric(column, errors="coerce").to_numpy(float)
                bad = ~(np.isfinite(values) & (values >= 0))
                fault = "a weight must be a finite number of at least 0"
            if bad.any():
                place = rows.where(int(bad.argmax()), name if isinstance(name, str) else None)
                raise InputError(f"{place}: {fault}. Correct it, or leave the row out.")


def survey_weights(attributes: RowAttributes) -> Tensor | None:
    """Return the checked weights (rows,), if there are any."""
    if "weights" not in attributes:
        return None
    return torch.from_numpy(
        pd.to_numeric(attributes["weights"].iloc[:, 0]).to_numpy(float, copy=True)
    )


def cluster_codes(attributes: RowAttributes) -> Tensor | None:
    """Return a number for each row's cluster, if there are any. It is the same in every chunk."""
    if "clusters" not in attributes:
        return None
    hashed = {}
    for at, (_, column) in enumerate(attributes["clusters"].items()):
        codes, found = pd.factorize(column)
        hashed[at] = pd.util.hash_array(np.array(list(map(key, found)), object))[codes]
    both = pd.util.hash_pandas_object(pd.DataFrame(hashed), index=False)
    return torch.from_numpy(both.to_numpy(copy=True).view(np.int64))


def population_codes(by: pd.DataFrame) -> tuple[list[Name], np.ndarray]:
    """Return the populations' names, and each row's position among them.

    They come in the order of their categories, numbers or dates, and otherwise of their names.
    The values of several columns are joined by commas.
    """
    levels, codes = zip(*(_levels(column) for _, column in by.items()), strict=True)
    joint = np.ravel_multi_index(codes, [len(names) for names in levels])
    _, first, group = np.unique(joint, return_index=True, return_inverse=True)
    parts = [[names[i] for i in code[first]] for names, code in zip(levels, codes, strict=True)]
    if len(parts) == 1:
        return parts[0], group
    return [", ".join(map(str, names)) for names in zip(*parts, strict=True)], group


def _levels(column: pd.Series) -> tuple[list[Name], np.ndarray]:
    text = column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype)
    if not text:
        codes, found = pd.factorize(column, sort=True)
        return list(map(plain, found.astype(str) if found.dtype.kind == "M" else found)), codes
    numeric = pd.to_numeric(pd.Series(map(key, column.unique())), errors="coerce").notna().all()
    order: Any = float if numeric else lambda name: natural_order(str(name))
    codes, names = encode(column, order, blank=True)
    return names, codes
