"""A matrix of numbers with named rows and columns, from a tensor, an array or a DataFrame."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.placement import unmasked
from torchgb.core.tables.names import key, plain, positions
from torchgb.core.tables.totals import refuse_totals

# In a column of numbers these can mean nothing else.
MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "?", ".", "-", "<na>", "missing")
# Among names they are names, with a note. This has them in every letter case, for a quick search.
_SPELLINGS = {
    "".join(letters)
    for word in MISSING[1:]
    for letters in itertools.product(*zip(word, word.upper(), strict=True))
}


def doubtful_names(column: Name, cells: pd.Series) -> list[str]:
    """Word a note for each name that may have been meant as a missing one."""
    return [
        f"In the column {column!r}, {name!r} is read as a name. If it means a missing value, "
        f"leave those cells empty, or give the command --na-value {name!r}."
        for name in sorted(cells[cells.isin(_SPELLINGS)].unique())
    ]


@dataclass(frozen=True)
class Columns:
    """The values are float64, and NaN where missing. Results should have `dtype`."""

    values: Tensor
    names: list[Name]
    rows: pd.Index
    dtype: torch.dtype
    named: bool
    text: dict[Name, str]  # For each column that is not numbers, a cell that shows it.

    def where(self, chosen: Tensor) -> list[Name]:
        """Name the columns at which a mask is true."""
        return [self.names[at] for at in chosen.nonzero()[:, 0].tolist()]

    def rows_where(self, chosen: Tensor) -> list[Name]:
        """Name the rows at which a mask is true."""
        return list(map(plain, self.rows[chosen.cpu().numpy()]))

    def select(self, names: Sequence[Name], what: str) -> Self:
        """Keep these columns, in this order. `what` is the argument that names them."""
        at = positions(what, names, self.names)
        kept = [self.names[i] for i in at]
        text = {name: self.text[name] for name in kept if name in self.text}
        return replace(self, values=self.values[:, at], names=kept, text=text)

    def without(self, names: Sequence[Name], what: str) -> Self:
        """Leave these columns out."""
        dropped = set(positions(what, names, self.names))
        kept = [name for at, name in enumerate(self.names) if at not in dropped]
        return self.select(kept, what) if dropped else self

    def keep_rows(self, chosen: Tensor) -> Self:
        """Keep the rows at which a mask is true."""
        return replace(self, values=self.values[chosen], rows=self.rows[chosen.cpu().numpy()])

    def refuse_text(self, remedy: str) -> None:
        """Raise if a column is not numbers."""
        if self.text:
            name, cell = next(iter(self.text.items()))
            raise InputError(
                f"The columns {listing(self.text)} are not numbers: {name!r} holds {cell!r}. "
                + remedy
            )

    def refuse(self, bad: Tensor, problem: str, remedy: str) -> None:
        """Raise if any cell of a mask is true."""
        if bad.any():
            rows = self.rows_where(bad.any(1))
            raise InputError(
                f"The columns {listing(self.where(bad.any(0)))} have {problem}, in {len(rows)} of "
                f"{len(bad)} rows ({listing(rows, 3)}). {remedy}"
            )

    def complete(self, what: str) -> Tensor:
        """Return the values, if all are finite numbers."""
        self.refuse_text(f"Encode them, or leave them out of {what}.")
        remedy = f"Correct them, or leave those rows out of {what}."
        self.refuse(~self.values.isfinite(), "missing or infinite values", remedy)
        return self.values


def read_columns(data: Any, what: str, device: torch.device | None = None) -> Columns:
    """Read a matrix, or a vector as one column. Unnamed columns are numbered from 0."""
    if not isinstance(data, Tensor | pd.DataFrame | pd.Series):
        try:
            data = np.asarray(unmasked(data))
        except ValueError as error:
            raise InputError(f"{what} has rows of different lengths. Make it a table.") from error
    if data.ndim not in (1, 2) or 0 in data.shape:
        raise InputError(
            f"{what} must be a dense table with rows and columns, but has shape "
            f"{tuple(data.shape)}. Pass a DataFrame, an array or a tensor."
        )
    text: dict[Name, str] = {}
    if isinstance(data, Tensor):
        if data.is_complex() or data.layout != torch.strided:
            raise InputError(f"{what} must be a dense tensor of real numbers. Convert it.")
        values = data.detach().reshape(len(data), -1).to(device, torch.float64, copy=True)
        single = data.is_floating_point() and data.dtype != torch.float64
        names: list[Name] = list(range(values.shape[1]))
        rows, named = pd.RangeIndex(len(values)), False
    else:
        frame = pd.DataFrame(data)
        refuse_totals(frame, what)
        names, rows = list(map(plain, frame.columns)), frame.index
        named = isinstance(data, pd.DataFrame)
        keys = pd.Index(map(key, names))
        if keys.has_duplicates:
            twice = keys[keys.duplicated()].unique()
            raise InputError(f"{what} has the columns {listing(twice)} twice. Rename them.")
        floats = {np.dtype(kind.type).itemsize for kind in set(frame.dtypes) if kind.kind == "f"}
        single = bool(floats) and max(floats) < 8
        numeric = np.array([kind.kind in "biuf" for kind in frame.dtypes])
        array = np.empty(frame.shape)
        array[:, numeric] = frame.loc[:, numeric].to_numpy(float, na_value=np.nan)
        for at in np.flatnonzero(~numeric):
            cells = frame.iloc[:, at].astype("string").fillna("").str.strip()
            array[:, at] = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
            words = cells[np.isnan(array[:, at]) & ~cells.str.casefold().isin(MISSING)]
            text |= {names[at]: words.iloc[0]} if len(words) else {}
        values = torch.from_numpy(array).to(device)
    return Columns(values, names, rows, torch.float32 if single else torch.float64, named, text)


def read_beside(data: Any, table: Columns, what: str) -> Tensor:
    """Read one number per row of `table`, as a column (n, 1). It may be missing."""
    column = read_columns(data, what, table.values.device)
    if column.text:
        raise InputError(f"{what} holds {next(iter(column.text.values()))!r}. Give it numbers.")
    if column.values.shape != (len(table.rows), 1):
        raise InputError(
            f"{what} has shape {tuple(column.values.shape)}, but the table has "
            f"{len(table.rows)} rows. Give one value per row."
        )
    if table.named and isinstance(data, pd.Series | pd.DataFrame):
        check_order(table.rows, column.rows)
    return column.values


def check_orders(parts: Iterable[Any]) -> None:
    """Hold the tables among some arguments to the first one's order of rows."""
    indices = [part.index for part in parts if isinstance(part, pd.Series | pd.DataFrame)]
    for index in indices[1:]:
        check_order(indices[0], index)


def check_order(first: pd.Index, second: pd.Index) -> None:
    """Rows are paired by position, which is wrong for tables whose rows were reordered apart."""
    if not first.equals(second) and len(first) == len(second) and set(first) == set(second):
        raise InputError(
            "The tables have the same index in different orders. Align them, as in "
            "y.loc[x.index], or pass arrays to pair the rows by position."
        )
