"""Read users' tables, and write ours so that text stays text."""

import io
import re
from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.names import finder, key
from torchgb.io.dialect import Dialect
from torchgb.io.layout import Layout, find_layout
from torchgb.io.numerals import decimal_mark, is_numeric, to_numbers
from torchgb.io.sources import open_source, source_of

_GUARDED = re.compile(r"^'(?=[=+\-@])")  # What `to_csv` puts before a name.


def read_table(
    path: Path,
    text_columns: Collection[str] = (),
    dialect: Dialect | None = None,
    named: Collection[str] = (),
) -> pd.DataFrame:
    """Read a table with a header: delimited text, xlsx or Parquet, gzipped or not, or "-".

    In a column of names only an empty cell is missing, so a class may be called "NA". The index
    counts the file's lines. `attrs["source"]` holds the path, for error messages, and
    `attrs["empty_lines"]` counts those that were skipped between rows.

    Args:
        path: The file.
        text_columns: Columns to keep as written, so that the name "01" does not become 1.
        dialect: What the user says of the file. It is told what had to be assumed.
        named: Other columns that the caller looks for. These and `text_columns` take the
            caller's spelling if the file has them in another letter case.
    """
    source, dialect = source_of(path), dialect or Dialect()
    content = open_source(path, dialect)
    if isinstance(content, str):
        layout = find_layout(content, source)
        header = _names(layout.header, [*text_columns, *named])
        table = _from_text(content, source, layout, [n in text_columns for n in header], dialect)
    else:
        header = _names(list(map(str, content.columns)), [*text_columns, *named])
        table = content.set_axis(range(len(header)), axis=1).set_axis(range(1, len(content) + 1))
        for at, name in enumerate(header):
            if name in text_columns or table[at].dtype.kind not in "biuf":
                column = table[at].astype(str) if table[at].dtype.kind == "M" else table[at]
                table[at] = column.astype(object).map(key).where(table[at].notna())
    for at in table.columns[[kind.kind == "O" for kind in table.dtypes]]:
        cells = [cell for cell in table[at].unique() if isinstance(cell, str)]
        if changed := {cell: _tidy(cell) for cell in cells if cell != cell.strip().lstrip("'")}:
            table[at] = table[at].map(lambda cell, to=changed: _changed(cell, to))
    table.columns = pd.Index(header)
    filled = table.notna().to_numpy()
    table = table.loc[filled.any(1), filled.any(0) | (table.columns != "")]
    span = table.index[-1] - table.index[0] + 1 if len(table) else 0
    table.attrs = {"source": source, "empty_lines": int(span - len(table))}
    return table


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


def _from_text(
    text: str, source: str, layout: Layout, is_text: list[bool], dialect: Dialect
) -> pd.DataFrame:
    """Return a table whose columns are numbered."""

    def parse(as_text: list[bool]) -> pd.DataFrame:
        try:
            return pd.read_csv(
                io.StringIO(text),
                sep=layout.separator,
                header=None,
                names=range(len(is_text)),
                skiprows=layout.record,
                dtype={at: str for at, keep in enumerate(is_text) if keep or as_text[at]},
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                float_precision="round_trip",
            )
        except pd.errors.ParserError as error:
            raise InputError(
                f"{source} is not a regular table ({str(error).strip()}). Give every line one cell "
                "per column, and quote cells that contain the separator."
            ) from error

    def unparsed(table: pd.DataFrame) -> list[int]:
        return [at for at, kind in enumerate(table.dtypes) if kind.kind == "O" and not is_text[at]]

    table, mark = parse([len(is_text) <= 2] * len(is_text)), dialect.decimal
    if not mark and any(is_numeric(table[at]) for at in unparsed(table)):
        mark = decimal_mark(table.loc[:, [not keep for keep in is_text]])
    if mark == "," and any(pointed := [kind.kind == "f" for kind in table.dtypes]):
        table = parse(pointed)  # Those points group thousands.
    table.index += layout.line + 1
    _refuse_second_header(table, source, layout)
    for at in unparsed(table):
        table[at] = to_numbers(table[at], mark, dialect)
    if layout.title:
        dialect.notes.append(
            f"{source}: line {layout.line} is the header, and what stands above it "
            f"({layout.title.strip()!r}) is not used."
        )
    if layout.row_names:
        dialect.notes.append(
            f"{source}: the header is one name short, so the first column names rows."
        )
    return table


def _refuse_second_header(table: pd.DataFrame, source: str, layout: Layout) -> None:
    """Joined files repeat their header, which in a table of names would pass for a row."""
    if all(kind.kind == "O" for kind in table.dtypes) and len(layout.header) > 2:
        for line in table.index[(table == layout.header).all(axis=1)][:1]:
            raise InputError(f"{source}, line {line} repeats the header. Delete that line.")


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


def keep_where(
    tables: Mapping[Path, pd.DataFrame], column: str, values: Collection[str]
) -> dict[Path, pd.DataFrame]:
    """Keep the rows that have one of `values`, in every table that has `column`."""
    kept = dict(tables)
    if all(column not in table for table in tables.values()):
        raise InputError(f"No table has the column {column!r}. Check --where.")
    for path, table in tables.items():
        if column in table:
            cells = table[column].fillna("")
            spellings = list(cells.unique())
            find = finder(spellings)
            values = [value if (at := find(value)) is None else spellings[at] for value in values]
            if absent := [value for value in values if not (cells == value).any()]:
                raise InputError(
                    f"No row of {path} has {listing(absent)} in column {column!r}, which holds "
                    f"{listing(cells.unique(), 20)}. Check --where."
                )
            kept[path] = table[cells.isin(values)]
    return kept


def split_by(table: pd.DataFrame, column: str) -> dict[str, pd.DataFrame]:
    """Return a table for each value of `column`, without that column."""
    if (blank := table[column].isna()).any():
        raise InputError(
            f"{table.attrs['source']}, line {blank.idxmax()}: column {column!r} is empty. "
            "Fill it in."
        )
    cells = table[column]
    return {name: table[cells == name].drop(columns=column) for name in cells.unique()}
