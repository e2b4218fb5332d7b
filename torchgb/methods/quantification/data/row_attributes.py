"""What rows hold beside their predictions: a population, a weight, a cluster and covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables.columns import check_order
from torchgb.core.tables.names import encode, key, natural_order, plain
from torchgb.methods.quantification.data.tables import Table, blank

#: For each of "by", "weights", "clusters" and "covariates" that was given, a row per row.
RowAttributes = dict[str, pd.DataFrame]


def column_names(value: Any, tables: Mapping[Name, Any]) -> list[str] | None:
    """Return the columns that an argument names, or None if it holds the values themselves."""
    if isinstance(value, str):
        return [value]
    if not (isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value)):
        return None
    present = {name for table in tables.values() for name in _columns(table)}
    one_per_row = any(np.shape(table)[:1] == (len(value),) for table in _framed(tables))
    return None if one_per_row and not present.issuperset(map(key, value)) else list(value)


def has_columns(names: list[str], tables: Mapping[Name, Any]) -> bool:
    """Say whether one of the tables has all of these columns."""
    return any(set(_columns(table)).issuperset(map(key, names)) for table in tables.values())


def take_sides(
    tables: dict[Name, Any], wanted: Mapping[str, Any], what: str
) -> dict[Name, RowAttributes]:
    """Replace each table by one without the wanted columns, and return those by classifier.

    Values that are given apart from the tables go with the first.
    """
    taken: dict[Name, RowAttributes] = {member: {} for member in tables}
    used: set[str] = set()
    for role, value in wanted.items():
        names = column_names(value, tables)
        if names is None:
            member, table = next(iter(tables.items()))
            taken[member][role] = _as_frame(role, value, table)
            continue
        if not has_columns(names, tables):
            found = listing(_columns(next(iter(tables.values()))), 40) or "unnamed"
            raise InputError(
                f"{role} names {listing(names)}, but the columns of {what} are {found}. "
                "Name those, or pass one value per row."
            )
        used |= set(map(key, names))
        for member, table in tables.items():
            if has_columns(names, {member: table}):
                columns = _columns(table)
                taken[member][role] = pd.DataFrame({n: columns[key(n)].array for n in names})
    for member, table in tables.items():
        if isinstance(table, pd.DataFrame):
            tables[member] = table.loc[:, [key(name) not in used for name in table.columns]]
    return taken


def check_sides(sides: RowAttributes, rows: Table) -> None:
    """Refuse values that do not number as the rows do, missing ones, and bad weights."""
    for role, frame in sides.items():
        if len(frame) != rows.length:
            raise InputError(
                f"{role} has {len(frame)} values, but {rows.source} has {rows.length} rows. "
                "Give one value per row."
            )
        if role == "weights" and frame.shape[1] != 1:
            raise InputError(f"weights has {frame.shape[1]} columns. Give one weight per row.")
        for name, column in frame.items():
            bad, fault = blank(column), f"the value for {role} is missing"
            if role == "weights" and not bad.any():
                values = pd.to_numeric(column, errors="coerce").to_numpy(float)
                bad = ~(np.isfinite(values) & (values >= 0))
                fault = "a weight must be a finite number of at least 0"
            if bad.any():
                place = rows.where(int(bad.argmax()), name if isinstance(name, str) else None)
                raise InputError(f"{place}: {fault}. Correct it, or leave the row out.")


def survey_weights(sides: RowAttributes) -> Tensor | None:
    """Return the checked weights (rows,), if there are any."""
    if "weights" not in sides:
        return None
    return torch.from_numpy(pd.to_numeric(sides["weights"].iloc[:, 0]).to_numpy(float, copy=True))


def cluster_codes(sides: RowAttributes) -> Tensor | None:
    """Return a number for each row's cluster, if there are any. It is the same in every chunk."""
    if "clusters" not in sides:
        return None
    hashed = {}
    for at, (_, column) in enumerate(sides["clusters"].items()):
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


def _columns(table: Any) -> dict[str, pd.Series | pd.Index]:
    """Return a table's columns and the named levels of its index, by name."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return {}
    index = table.index
    found: dict[str, Any] = {
        key(n): index.get_level_values(n) for n in index.names if n is not None
    }
    return found | ({key(n): c for n, c in table.items()} if table.ndim == 2 else {})


def _framed(tables: Mapping[Name, Any]) -> list[Any]:
    """Lists may be ragged, so only their length is looked at."""
    return [range(len(t)) if isinstance(t, list | tuple) else t for t in tables.values()]


def _as_frame(role: str, values: Any, table: Any) -> pd.DataFrame:
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, pd.Series | pd.DataFrame) and isinstance(table, pd.Series | pd.DataFrame):
        check_order(table.index, values.index)
    try:
        return pd.DataFrame(values).reset_index(drop=True)
    except ValueError as error:
        raise InputError(
            f"{role} must name columns or give one value per row, but is {values!r:.60}."
        ) from error
