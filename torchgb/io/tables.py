"""Read users' tables, and write ours so that text stays text."""

import csv
import gzip
import io
import itertools
import zlib
from collections.abc import Collection, Mapping
from pathlib import Path

import pandas as pd

from torchgb.core.errors import InputError, listing

_SEPARATORS = ",\t;|"


def read_table(path: Path, text_columns: Collection[str] = ()) -> pd.DataFrame:
    """Read delimited text with a header, gzipped or not.

    Only an empty cell is missing, so a class may be called "NA". The index counts the file's
    lines, and `attrs["source"]` holds the path, for error messages. `attrs["empty_lines"]` counts
    those that were skipped between rows.

    Args:
        path: The file.
        text_columns: Columns to keep as written, so that the name "01" does not become 1.
    """
    text = _decode(path)
    lines = io.StringIO(text)
    first = next((line for line in lines if line.strip()), None)
    if first is None:
        raise InputError(f"{path} is empty. It needs a header line and one line per row.")
    above = text.count("\n", 0, lines.tell() - len(first))
    separator = max(_SEPARATORS, key=lambda mark: len(next(csv.reader([first], delimiter=mark))))
    header = [name.strip() for name in next(csv.reader([first], delimiter=separator))]
    start = lines.tell()
    widths = {
        len(row) for row in itertools.islice(csv.reader(lines, delimiter=separator), 1) if row
    }
    if max(widths, default=0) > len(header):
        raise InputError(
            f"{path}, line {above + 2} has {max(widths)} cells, but the header has {len(header)}. "
            "Make the first line a header that names every column."
        )
    lines.seek(0)
    try:
        table = pd.read_csv(
            lines,
            sep=separator,
            header=None,
            names=range(len(header)),
            skiprows=text.count("\n", 0, start - 1) + 1,
            dtype={
                at: str
                for at, name in enumerate(header)
                if name in text_columns or len(header) <= 2
            },
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise InputError(
            f"{path} is not a regular table ({str(error).strip()}). Give every line one cell "
            "per column, and quote cells that contain the separator."
        ) from error
    table.index += above + 2
    table.columns = pd.Index(header)
    filled = table.notna().to_numpy()
    table = table.loc[filled.any(1), filled.any(0) | (table.columns != "")]
    span = table.index[-1] - table.index[0] + 1 if len(table) else 0
    table.attrs = {"source": str(path), "empty_lines": int(span - len(table))}
    return table


def read_rows(
    path: Path, id_column: str | None, text_columns: Collection[str] = ()
) -> pd.DataFrame:
    """Read a table whose rows are named by `id_column`, by a nameless first column, or by line."""
    name = id_column or ""
    frame = read_table(path, [name, *text_columns]).rename_axis("line")
    if id_column is None and list(frame.columns[:1]) != [""]:
        return frame
    if list(frame.columns).count(name) != 1:
        raise InputError(
            f"{path} needs one column {name!r}, but has {listing(frame.columns)}. "
            "Check --id-column."
        )
    return frame.set_index(name)


def _decode(path: Path) -> str:
    content = path.read_bytes()
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        text = content.decode(
            "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except (UnicodeDecodeError, OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"{path} is not readable as UTF-8 text ({error}). Save it as 'CSV UTF-8'."
        ) from error
    if "\0" in text:
        raise InputError(f"{path} is not plain text. Save it as 'CSV UTF-8'.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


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
            cells = table[column].fillna("").str.strip()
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
    cells = table[column].str.strip()
    return {name: table[cells == name].drop(columns=column) for name in cells.unique()}
