"""Read users' tables, and write ours so that text stays text."""

import contextlib
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.tables.columns import doubtful_names
from torchgb.core.tables.names import finder, key
from torchgb.core.tables.totals import Totals
from torchgb.io.delimited import DelimitedText
from torchgb.io.dialect import Dialect
from torchgb.io.layout import find_layout
from torchgb.io.numerals import is_numeric
from torchgb.io.sources import pieces, source_of

_GUARDED = re.compile(r"^'(?=[=+\-@])")  # What `to_csv` puts before a name.


def read_table(
    path: Path,
    text_columns: Collection[str] = (),
    dialect: Dialect | None = None,
    named: Collection[str] = (),
) -> pd.DataFrame:
    """Read a table with a header: delimited text, xlsx or Parquet, gzipped or not, or "-".

    In a column of names only an empty cell is missing, so a class may be called "NA", unless the
    dialect says otherwise. The index counts the file's lines. `attrs["source"]` holds the path, for
    error messages, and `attrs["empty_lines"]` counts those that were skipped between rows.

    Args:
        path: The file.
        text_columns: Columns to keep as written, so that the name "01" does not become 1.
        dialect: What the user says of the file. It is told what had to be assumed.
        named: Other columns that the caller looks for. These and `text_columns` take the
            caller's spelling if the file has them in another letter case.
    """
    (table,) = read_chunks(path, text_columns, dialect, named, size=None)
    return table


def read_chunks(
    path: Path,
    text_columns: Collection[str] = (),
    dialect: Dialect | None = None,
    named: Collection[str] = (),
    *,
    size: int | None,
    wanted: Callable[[int], bool] = lambda number: True,
) -> Iterator[pd.DataFrame]:
    """Yield what `read_table` gives in parts of about `size` bytes, or those that are `wanted`.

    The first part settles the layout and the decimal mark.
    """
    source, dialect, lines, text = source_of(path), dialect or Dialect(), 0, None
    totals = Totals()
    for number, (piece, last) in enumerate(_marking_last(pieces(path, dialect, size))):
        before, lines = lines, lines + (piece.count("\n") if isinstance(piece, str) else len(piece))
        totals.whole &= wanted(number)
        if number and not wanted(number):
            continue
        if isinstance(piece, str):
            if text is None:
                layout = find_layout(piece, source)
                header = _names(layout.header, [*text_columns, *named])
                text = DelimitedText(source, layout, [n in text_columns for n in header], dialect)
            table = text.parse(piece, before)
        else:
            header = _names(list(map(str, piece.columns)), [*text_columns, *named])
            table = _from_parquet(piece, [name in text_columns for name in header], before)
        if wanted(number):
            table = _tidied(table, header, dialect.na_values)
            if last and len(table) > (not number) * 2:
                table = _without_totals(table, totals, text_columns, source, dialect)
            elif not last:
                totals.add(table)
            for name, column in table.items():
                if column.dtype.kind == "O" and (
                    name in text_columns or (name in named and not is_numeric(column))
                ):
                    _note_doubtful_names(str(name), column, dialect)
            # Empty lines above the first row and below the last are no gaps.
            first = before + 1 if number or not len(table) else table.index[0]
            end = lines if not last else table.index[-1] if len(table) else before
            table.attrs = {
                "source": source,
                "empty_lines": max(0, int(end - first + 1 - len(table))),
            }
            yield table


def _note_doubtful_names(name: str, column: pd.Series, dialect: Dialect) -> None:
    for note in doubtful_names(name, column):
        if note not in dialect.notes:
            dialect.notes.append(note)
            dialect.hints.setdefault(f"column {name!r}", note)


def _without_totals(
    table: pd.DataFrame, totals: Totals, text: Collection[str], source: str, dialect: Dialect
) -> pd.DataFrame:
    """Leave out the last row if it holds the others' totals, and say so."""
    word, found = totals.judge(table)
    place = f"{source}, line {table.index[-1]}" + (f" ({word!r})" if word else "")
    if not found:
        doubt = f"{place} was kept, since it is not the others' sum. If it is no data, delete it."
        if word:
            dialect.warnings.append(doubt)
        return table
    if totals.whole:
        dialect.notes.append(f"{place} holds the other rows' totals, and was left out.")
    else:
        dialect.warnings.append(
            f"{place} was taken for totals by its name, and left out. No rank reads enough rows "
            "to check that. If it is data, rename it."
        )
    last, table = table.iloc[-1], table.iloc[:-1].copy()
    for at, (name, column) in enumerate(table.items()):
        if name not in text and word is not None and last.iloc[at] == word:  # It made numbers text.
            with contextlib.suppress(ValueError):
                table.isetitem(at, pd.to_numeric(column))
    return table


def _marking_last(items: Iterator[Any]) -> Iterator[tuple[Any, bool]]:
    held = next(items)
    for item in items:
        yield held, False
        held = item
    yield held, True


def _from_parquet(piece: pd.DataFrame, is_text: list[bool], before: int) -> pd.DataFrame:
    """Return a table whose columns are numbered."""
    rows = range(before + 1, before + len(piece) + 1)
    table = piece.set_axis(range(len(is_text)), axis=1).set_axis(rows)
    for at, keep in enumerate(is_text):
        if keep or table[at].dtype.kind not in "biuf":
            column = table[at].astype(str) if table[at].dtype.kind == "M" else table[at]
            try:
                codes, cells = pd.factorize(column.where(table[at].notna()))
            except TypeError:  # Lists, which have no hash.
                codes, cells = pd.factorize(column.map(key, na_action="ignore"))
            table[at] = np.array([*map(key, cells), np.nan], object)[codes]
    return table


def _tidied(table: pd.DataFrame, header: list[str], na_values: Collection[str]) -> pd.DataFrame:
    for at in table.columns[[kind.kind == "O" for kind in table.dtypes]]:
        cells = [cell for cell in table[at].unique() if isinstance(cell, str)]
        if changed := {cell: _tidy(cell) for cell in cells if cell != cell.strip().lstrip("'")}:
            table[at] = table[at].map(lambda cell, to=changed: _changed(cell, to))
    if na_values:  # The parser has seen neither a Parquet file's cells nor those with spaces.
        numbers = pd.to_numeric(pd.Series(list(na_values)), errors="coerce").dropna()
        for at in table.columns[[kind.kind != "b" for kind in table.dtypes]]:
            table[at] = table[at].mask(table[at].isin([*na_values, *numbers]))
    table.columns = pd.Index(header)
    filled = table.notna().to_numpy()
    return table.loc[filled.any(1), filled.any(0) | (table.columns != "")]


def _tidy(name: str) -> str:
    return _GUARDED.sub("", name.strip())


def _changed(cell: object, changes: Mapping[object, str]) -> object:
    return changes[cell] or None if cell in changes else cell


def _names(header: list[str], wanted: Collection[str]) -> list[str]:
    names = [_tidy(name) for name in header]
    # This is what pandas calls row names that it has read back.
    if names[:1] == ["Unnamed: 0"] and names[0] not in wanted:
        names[0] = ""
    find = finder(names)
    for name in wanted:
        if (at := find(name)) is not None and names[at] not in wanted:
            names[at] = name
    return names


def read_rows(
    path: Path,
    id_column: str | None,
    text_columns: Collection[str] = (),
    dialect: Dialect | None = None,
    named: Collection[str] = (),
) -> pd.DataFrame:
    """Read a table whose rows are named by `id_column`, by a nameless first column, or by line."""
    name = id_column or ""
    frame = read_table(path, [name, *text_columns], dialect, named).rename_axis("line")
    if id_column is None and list(frame.columns[:1]) != [""]:
        return frame
    if list(frame.columns).count(name) != 1:
        raise InputError(
            f"{path} needs one column {name!r}, but has {listing(frame.columns)}. "
            "Check --id-column."
        )
    return (without_row_numbers(frame) if id_column and "" not in named else frame).set_index(name)


def without_row_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Drop a nameless first column that only counts the rows, as R and pandas write."""
    if list(table.columns[:1]) != [""] or table.shape[1] < 3:
        return table
    numbers = pd.to_numeric(table.iloc[:, 0], errors="coerce")
    return table.iloc[:, 1:] if (numbers % 1 == 0).all() and numbers.is_unique else table


def to_csv(table: pd.DataFrame) -> bytes:
    """Encode a table. A name that a spreadsheet would run as a formula gets an apostrophe."""

    def guard(name: object) -> object:
        formula = isinstance(name, str) and name.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{name}" if formula else name

    text = table.select_dtypes(exclude=["number", "bool"])
    table = table.copy()
    table[text.columns] = text.map(guard)
    return table.rename(index=guard, columns=guard).to_csv(lineterminator="\n").encode()


def split_by(table: pd.DataFrame, column: str) -> dict[str, pd.DataFrame]:
    """Return a table for each value of `column`, without that column."""
    if (blank := table[column].isna()).any():
        raise InputError(
            f"{table.attrs['source']}, line {blank.idxmax()}: column {column!r} is empty. "
            "Fill it in."
        )
    cells = table[column]
    return {name: table[cells == name].drop(columns=column) for name in cells.unique()}
