"""Read one table of predictions or labels, in whichever form the user holds it."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables.names import key, loose_key, plain

_ID_NAME = re.compile(r"(?i:|id|index|row|rowname|unnamed: \d+|.*[_. -]id|id[_. -].*)|.*[a-z]I[Dd]")


@dataclass
class Remarks:
    """What reading did to a table, in numbers that add up over its chunks."""

    empty_lines: int = 0
    rounded: int = 0  # Rows that missed a sum of 1,
    worst: float = 0.0  # and by how much at most.
    folded: float = 0.0  # Predictions that went through a class map,
    left_out: float = 0.0  # those that it left out,
    dropped: tuple[Name, ...] = ()  # and their names.

    def __add__(self, other: "Remarks") -> "Remarks":
        return Remarks(
            self.empty_lines + other.empty_lines,
            self.rounded + other.rounded,
            max(self.worst, other.worst),
            self.folded + other.folded,
            self.left_out + other.left_out,
            tuple(dict.fromkeys(self.dropped + other.dropped)),
        )


@dataclass
class Table:
    """Rows that each hold either probabilities or a class name, and where they came from."""

    source: str
    length: int
    probabilities: Tensor | None = None  # (rows, columns)
    columns: list[Name] | None = None  # None for an array without names
    codes: np.ndarray | None = None  # (rows,): positions in `levels`, or -1 for probabilities
    levels: list[Name] = field(default_factory=list)
    name_column: Name | None = None
    ids: pd.Index | None = None
    index: pd.Index | None = None
    lines: bool = False  # Whether `index` counts the lines of a file.
    counted: bool = False  # Whether `probabilities` holds counts of hard predictions.
    lone: bool = False  # Whether it came as one column, with the probability of one of two classes.
    notes: list[str] = field(default_factory=list)
    remarks: Remarks = field(default_factory=Remarks)

    def all_notes(self) -> list[str]:
        """Say what was done to the table."""
        said, notes = self.remarks, list(self.notes)
        if said.empty_lines:
            notes.append(f"{self.source}: {said.empty_lines} empty lines were skipped.")
        if said.rounded:
            notes.append(
                f"{self.source}: {said.rounded} rows missed a sum of 1 by rounding (at most "
                f"{said.worst:.2g}) and were rescaled."
            )
        return notes

    def warnings(self) -> list[str]:
        """Say what was left out."""
        said = self.remarks
        if not said.left_out:
            return []
        return [
            f"{self.source}: class_map leaves out {said.left_out:,.0f} of {said.folded:,.0f} "
            f"predictions ({listing(said.dropped)}). The shares are those among the rest."
        ]

    def where(self, row: int, column: Name | None = None) -> str:
        """Describe a cell for an error message."""
        label = row if self.index is None else plain(self.index[row])
        place = f"{self.source}, {'line' if self.lines else 'row'} {label}"
        if self.ids is not None and self.ids is not self.index:
            place += f" ({self.ids.name or 'id'} {self.ids[row]})"
        return place if column is None else f"{place}, column {column!r}"


def read_rows(data: Any, source: str, known: Collection[str], id_column: Name | None) -> Table:
    """Read probabilities, class names or a mix.

    Args:
        data: A tensor, array, list, Series or DataFrame.
        source: What to call it in messages, unless it came from a file.
        known: The keys of names known to be classes, which are never taken for ids.
        id_column: The id column, if the user named it.
    """
    if isinstance(data, pd.Series | pd.DataFrame):
        rows = start_rows(data, source)
        if isinstance(data, pd.DataFrame):
            return _read_frame(rows, data, known, id_column)
        rows.name_column = data.name
        return _read_items(rows, data)
    if (
        isinstance(data, str | Mapping)
        or not hasattr(data, "__len__")
        or getattr(data, "ndim", 1) == 0
    ):
        raise InputError(
            f"{source} must be a DataFrame, array, tensor or list with one row per item, but is "
            f"{type(data).__name__}. Read a file first, with pandas.read_csv."
        )
    rows = Table(source, len(data))
    if isinstance(data, list | tuple):
        return _read_items(rows, pd.Series(list(data), dtype=object))
    values = data.detach() if isinstance(data, Tensor) else np.asarray(data)
    if values.ndim == 1 or values.shape[1:] == (1,):
        if isinstance(values, Tensor) and _are_chances(values):
            rows.probabilities, rows.lone = values.reshape(-1, 1), True
            return rows
        if isinstance(values, Tensor):
            values = (values.cpu().double() if values.is_floating_point() else values.cpu()).numpy()
        return _read_items(rows, pd.Series(values.reshape(-1)))
    if values.ndim != 2:
        raise InputError(
            f"{source} has shape {tuple(values.shape)}. "
            "Give probabilities as (rows, classes), or class names as (rows,)."
        )
    rows.probabilities = (
        values if isinstance(values, Tensor) else numbers(rows, pd.DataFrame(values))
    )
    return rows


def start_rows(data: pd.Series | pd.DataFrame, source: str) -> Table:
    """Return where a table's rows came from, without their content."""
    rows = Table(data.attrs.get("source", source), len(data), index=data.index)
    rows.lines = "source" in data.attrs
    if data.index.name is not None and not rows.lines:
        rows.ids = rows.index
    return rows


def without_ids(
    rows: Table, frame: pd.DataFrame, known: Collection[str], id_column: Name | None, guess: bool
) -> pd.DataFrame:
    """Move a table's id column into `rows`. If `guess`, one of distinct values is an id too."""
    names = [plain(name) for name in frame.columns]
    repeated = pd.Index([key(name) for name in names]).duplicated()
    if repeated.any():
        raise InputError(
            f"{rows.source} has column {names[repeated.argmax()]!r} twice. Remove or rename one."
        )
    frame = frame.set_axis(pd.Index(names, dtype=object), axis=1)
    ids = _id_columns(frame, known, id_column, guess)
    if ids:
        rows.ids = pd.Index(frame[ids[-1]])
        rows.notes.append(f"Column {listing(ids)} identifies rows and is not a class.")
        frame = frame.drop(columns=ids)
    if frame.shape[1] == 0:
        raise InputError(f"{rows.source} has no column of predictions or labels. Add one.")
    return frame


def _read_frame(
    rows: Table, frame: pd.DataFrame, known: Collection[str], id_column: Name | None
) -> Table:
    frame = without_ids(rows, frame, known, id_column, guess=True)
    _check_header(rows, frame)
    if frame.shape[1] == 1:
        rows.name_column = frame.columns[0]
        return _read_items(rows, frame.iloc[:, 0])

    for name in [name for name in frame.columns if key(name) not in known and is_text(frame[name])]:
        named, others = ~blank(frame[name]), frame.drop(columns=name)
        if rows.codes is not None or not all(blank(others[c][named]).all() for c in others):
            row = int(named.argmax())
            raise InputError(
                f"{rows.where(row, name)}: {frame[name].iloc[row]!r} is text, not a probability. "
                "A row holds either probabilities or one class name. Leave this column out, or "
                "name it as the id column, the label column, the population (by) or a covariate."
            )
        rows.name_column = name
        _set_names(rows, frame[name], named)
        frame = others
    rows.columns = list(frame.columns)
    rows.probabilities = numbers(rows, frame)
    return rows


def _check_header(rows: Table, frame: pd.DataFrame) -> None:
    """Refuse a file whose first row of data was taken for the header, and so would be lost."""
    if not rows.lines:
        return
    if frame.shape[1] == 1:
        is_data = frame.iloc[:, 0].isin([frame.columns[0]]).any()
    else:
        values = pd.to_numeric(pd.Series(frame.columns), errors="coerce")
        is_data = values.notna().all() and abs(values.sum() - 1) < 0.02 and (values % 1).any()
    if is_data:
        raise InputError(
            f"The first line of {rows.source} ({listing(frame.columns)}) looks like data. "
            "Start the file with a header that names the columns."
        )
    rows.remarks.empty_lines = frame.attrs.get("empty_lines", 0)


def _read_items(rows: Table, items: pd.Series) -> Table:
    """Read one item per row: a class name, a vector, or a dict of probabilities by class."""
    named = np.ones(len(items), dtype=bool)
    if items.dtype == object:
        items = items.map(lambda item: item.tolist() if isinstance(item, Tensor) else item)
        named = np.array([pd.api.types.is_scalar(item) for item in items], dtype=bool)
    if named.all() and (chances := _chances(rows, items)) is not None:
        rows.probabilities, rows.lone = chances, True
        return rows
    if named.any() or not len(items):
        _set_names(rows, items, named)
    if not named.all():
        vectors = items[~named].tolist()
        if all(isinstance(vector, Mapping | pd.Series) for vector in vectors):
            keys = dict.fromkeys(name for vector in vectors for name in dict(vector))
            vectors = [[vector.get(name, 0.0) for name in keys] for vector in vectors]
            rows.columns = [plain(name) for name in keys]
        for row, vector in zip(np.flatnonzero(~named).tolist(), vectors, strict=True):
            if np.ndim(vector) != 1 or len(vector) != len(vectors[0]):
                raise InputError(
                    f"{rows.where(row)} differs in form from the first row of probabilities. "
                    "Give every such row one number per class."
                )
        frame = pd.DataFrame(list(map(list, vectors)), np.flatnonzero(~named), rows.columns)
        rows.probabilities = numbers(rows, frame.reindex(range(len(items))))
    return rows


def _chances(rows: Table, items: pd.Series) -> Tensor | None:
    """Return the items as a column, if they are probabilities and not the names 0 and 1."""
    floats = items.dtype.kind == "f"
    if items.dtype == object or isinstance(items.dtype, pd.StringDtype):  # As a file's may be.
        cells = pd.to_numeric(pd.Series(items.dropna().unique(), dtype=object), errors="coerce")
        floats = cells.notna().all() and bool((cells.astype(float) % 1).any())
    values = numbers(rows, items.to_frame(rows.name_column or 0)) if floats else None
    return values if values is not None and _are_chances(values) else None


def _are_chances(values: Tensor) -> bool:
    return bool(((values > 0) & (values < 1)).any() and not ((values < 0) | (values > 1)).any())


def _set_names(rows: Table, items: pd.Series, named: np.ndarray) -> None:
    """Record the class names of the rows marked in `named`."""
    missing = named & blank(items)
    if missing.any():
        raise InputError(
            f"{rows.where(int(missing.argmax()), rows.name_column)}: the class is missing. "
            "Fill it in, or leave the row out."
        )
    codes, levels = pd.factorize(items[named])
    rows.codes = np.full(len(items), -1)
    rows.codes[named], rows.levels = codes, [plain(level) for level in levels]
    if isinstance(items.dtype, pd.CategoricalDtype):
        rows.levels += [c for c in map(plain, items.cat.categories) if c not in rows.levels]
    values = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").to_numpy(float)
    fractions = (values > 0) & (values < 1)
    if not np.isnan(values).any() and fractions.any():
        row = int((rows.codes == fractions.argmax()).argmax())
        raise InputError(
            f"{rows.where(row, rows.name_column)}: {values[fractions.argmax()]:g} stands alone "
            "where a class name is expected. Give one column of probabilities per class, as "
            "numbers between 0 and 1. For real-valued predictions, give bins."
        )


def numbers(rows: Table, frame: pd.DataFrame) -> Tensor:
    """Convert to a tensor of floats. Blank cells become NaN, and other text is an error."""
    frame = frame.copy(deep=False)
    for name in frame.columns:
        if not pd.api.types.is_numeric_dtype(frame[name]):
            column = pd.to_numeric(frame[name], errors="coerce")
            text = column.isna().to_numpy() & ~blank(frame[name])
            if text.any():
                row = int(text.argmax())
                raise InputError(
                    f"{rows.where(row, name)}: {frame[name].iloc[row]!r} is not a number. "
                    "Write one such as 0.25, or leave the row out."
                )
            frame[name] = column
    narrow = all(dtype in (np.float16, np.float32) for dtype in frame.dtypes)
    values = frame.to_numpy(np.float32 if narrow else np.float64, copy=True, na_value=np.nan)
    return torch.from_numpy(values)


def _id_columns(
    frame: pd.DataFrame, known: Collection[str], named: Name | None, guess: bool
) -> list[Name]:
    """Find the columns that identify rows: by name, or else as one of distinct non-fractions."""
    if frame.shape[1] < 2:
        return []
    candidates = [name for name in frame.columns if key(name) not in known]

    def holds_shares(name: Name) -> bool:  # "id" is also Indonesian, and "row" a sport.
        values = pd.to_numeric(frame[name], errors="coerce")
        counts_rows = len(values) <= 2 and values.tolist() == list(range(len(values)))
        return bool(values.between(0, 1).all()) and not counts_rows

    def is_distinct(name: Name) -> bool:
        column = frame[name]
        if is_text(column):
            return column.is_unique and not column.map(key).isin(known).any()
        values = pd.to_numeric(column, errors="coerce")
        return bool((values % 1 == 0).all() and values.max() > 1 and values.is_unique)

    chosen = [name for name in frame.columns if named is not None and key(name) == key(named)]
    found = [name for name in candidates if _ID_NAME.fullmatch(key(name)) and name not in chosen]
    found = [name for name in found if not holds_shares(name)] + chosen
    return found or [name for name in candidates if guess and is_distinct(name)][:1]


def blank(column: pd.Series) -> np.ndarray:
    """Mark the cells that are missing or empty."""
    missing = column.isna().to_numpy()
    return missing | column.isin([""]).to_numpy() if column.dtype.kind == "O" else missing


def is_text(column: pd.Series) -> bool:
    """Whether most filled cells are not numbers. One stray word does not make a column text."""
    if pd.api.types.is_numeric_dtype(column):
        return False
    filled = column[~blank(column)].iloc[:1000]
    return bool(pd.to_numeric(filled, errors="coerce").isna().sum() > len(filled) / 2)


def outline(parts: Sequence[Table]) -> Table:
    """Describe chunks or shards as the one table that they make, without its rows."""
    tables = [rows for rows in parts if rows.probabilities is not None]
    for rows in tables[1:]:
        if not rows.counted and _column_keys(rows) != _column_keys(tables[0]):
            raise InputError(
                f"One part of {rows.source} has the columns {listing(_column_keys(tables[0]))}, "
                f"and another {listing(_column_keys(rows))}. Give all chunks and shards the same."
            )
    columns = {key(name): name for rows in tables for name in rows.columns or []}
    levels = {key(name): name for rows in parts for name in rows.levels}
    first = (tables or parts)[0]
    return Table(
        first.source,
        sum(rows.length for rows in parts),
        None if first.probabilities is None else first.probabilities[:0].cpu().clone(),
        list(columns.values()) if first.counted and columns else first.columns,
        levels=list(levels.values()),
        counted=first.counted,
        notes=list(dict.fromkeys(note for rows in parts for note in rows.notes)),
        remarks=sum((rows.remarks for rows in parts[1:]), replace(parts[0].remarks)),
    )


def outlines(*tables: Sequence[Table]) -> list[Table]:
    """Join lists that each hold a part of every classifier's table. An empty list adds nothing."""
    return [outline(parts) for parts in zip(*filter(None, tables), strict=True)]


def _column_keys(rows: Table) -> list[str]:
    assert rows.probabilities is not None
    return sorted(map(loose_key, rows.columns or range(rows.probabilities.shape[1])))
