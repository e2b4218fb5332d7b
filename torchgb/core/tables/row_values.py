"""Read an argument that names columns of a table, or else holds a value for each of its rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.tables.columns import check_order
from torchgb.core.tables.names import key


def row_values(what: str, given: Any, table: Any, owner: str) -> pd.DataFrame:
    """Return the argument `what` as a table with a new index. Messages call `table` its `owner`."""
    names = column_names(given, [table])
    if names is not None:
        return named_columns(what, names, table, owner)
    return given_values(what, given, getattr(table, "index", None))


def column_names(given: Any, tables: Sequence[Any]) -> list[str] | None:
    """Return the columns that an argument names, or None if it holds the values themselves."""
    if isinstance(given, str | int):
        return [key(given)]
    if not isinstance(given, list | tuple) or not given:
        return None
    if has_columns(given, tables) and all(len(table) != len(given) for table in tables):
        return list(map(key, given))
    if not all(isinstance(name, str) for name in given):
        return None
    one_per_row = any(hasattr(t, "__len__") and len(t) == len(given) for t in tables)
    return None if one_per_row and not has_columns(given, tables) else list(given)


def has_columns(names: Sequence[Any], tables: Sequence[Any]) -> bool:
    """Say whether one of the tables has all of these columns."""
    return any(all(key(name) in columns for name in names) for columns in map(_columns, tables))


def named_columns(what: str, names: Sequence[str], table: Any, owner: str) -> pd.DataFrame:
    """Return columns of a table. The named levels of its index count as such."""
    columns = _columns(table)
    if not columns:
        raise InputError(f"{what} is a name, but {owner} is not a DataFrame. Give a value per row.")
    if not has_columns(names, [table]):
        raise InputError(
            f"{what} names {listing(names)}, but the columns of {owner} are "
            f"{listing(columns, 40)}. Name those, or pass one value per row."
        )
    own, wanted = list(map(key, getattr(table, "columns", []))), list(map(key, names))
    if twice := [name for name in wanted if own.count(name) > 1 or wanted.count(name) > 1]:
        raise InputError(f"{what} or {owner} has the column {twice[0]!r} twice. Name each once.")
    return pd.DataFrame({name: columns[key(name)].array for name in names})


def given_values(what: str, values: Any, index: Any = None) -> pd.DataFrame:
    """Return a vector, a table or a dict of vectors. `index` is that of their rows."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    try:
        found = pd.DataFrame(values)
    except ValueError as error:
        raise InputError(f"{what} needs one value per row, but is {values!r:.60}.") from error
    for part in values.values() if isinstance(values, Mapping) else [values]:
        if isinstance(part, pd.Series | pd.DataFrame):
            index = index if isinstance(index, pd.Index) else part.index
            check_order(index, part.index)
    return found.reset_index(drop=True)


def check_length(what: str, values: pd.DataFrame, rows: int, owner: str) -> None:
    """Refuse values that do not number as the rows do."""
    if len(values) != rows:
        raise InputError(
            f"{what} has {len(values)} values, but {owner} has {rows} rows. Give one value per row."
        )


def one_column(what: str, values: pd.DataFrame) -> pd.Series:
    """Return the values, which must be one for each row."""
    if values.shape[1] != 1:
        raise InputError(f"{what} has shape {values.shape}. Give one value per row.")
    return values.iloc[:, 0]


def _columns(table: Any) -> dict[str, pd.Series | pd.Index]:
    if not isinstance(table, pd.DataFrame | pd.Series):
        return {}
    levels = (name for name in table.index.names if name is not None)
    found: dict[str, Any] = {key(name): table.index.get_level_values(name) for name in levels}
    return found | ({key(name): own for name, own in table.items()} if table.ndim == 2 else {})
