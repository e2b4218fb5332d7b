"""Parse delimited text whose layout is known."""

import csv
import io
import re

import pandas as pd

from torchgb.core.errors import InputError
from torchgb.io.dialect import Dialect
from torchgb.io.layout import Layout
from torchgb.io.numerals import decimal_mark, is_numeric, to_numbers

# From 3.1 on, pandas reads every float to its last digit, and warns if it is asked to.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class DelimitedText:
    """Parses a file's pieces in turn. `is_text` marks the columns to keep as they are written."""

    def __init__(self, source: str, layout: Layout, is_text: list[bool], dialect: Dialect) -> None:
        self._source, self._layout, self._is_text, self._dialect = source, layout, is_text, dialect
        self._mark = dialect.decimal
        if layout.title:
            dialect.notes.append(
                f"{source}: line {layout.line} is the header, and what stands above it "
                f"({layout.title.strip()!r}) is not used."
            )
        if layout.row_names:
            dialect.notes.append(
                f"{source}: the header is one name short, so the first column names rows."
            )

    def parse(self, text: str, before: int) -> pd.DataFrame:
        """Return a table whose columns are numbered, given the number of lines `before` it."""
        is_text, layout = self._is_text, self._layout
        table = self._cells(text, before, [len(is_text) <= 2] * len(is_text))
        if not self._mark and any(is_numeric(table[at]) for at in self._unparsed(table)):
            self._mark = decimal_mark(table.loc[:, [not keep for keep in is_text]])
        pointed = [kind.kind == "f" for kind in table.dtypes]
        if self._mark == "," and any(pointed):
            table = self._cells(text, before, pointed)  # Those points group thousands.
        table.index += (before or layout.line) + 1
        _refuse_second_header(table, self._source, layout)
        for at in self._unparsed(table):
            table[at] = to_numbers(table[at], self._mark, self._dialect)
        if not self._mark and any(
            table[at].dtype.kind == "f" and (table[at] % 1).any() for at in table
        ):
            self._mark = "."  # Later pieces must be read as this one was.
        return table

    def _unparsed(self, table: pd.DataFrame) -> list[int]:
        kinds = zip(table.dtypes, self._is_text, strict=True)
        return [at for at, (kind, keep) in enumerate(kinds) if kind.kind == "O" and not keep]

    def _cells(self, text: str, before: int, as_text: list[bool]) -> pd.DataFrame:
        width, separator = len(as_text), self._layout.separator
        try:
            if before:  # If a first row is too long, pandas takes its start for an index.
                start = io.StringIO(text[: 2**17])
                cells = next(csv.reader(start, delimiter=separator, skipinitialspace=True), [])
                if len(cells) > width:
                    raise csv.Error(f"Expected {width} fields in line 1, saw {len(cells)}")
            return pd.read_csv(
                io.BytesIO(text.encode()),
                sep=separator,
                header=None,
                names=range(width),
                skiprows=0 if before else self._layout.record,
                dtype={at: str for at, keep in enumerate(self._is_text) if keep or as_text[at]},
                keep_default_na=False,
                na_values=["", *self._dialect.na_values],
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                **_EXACT,
            )
        except (pd.errors.ParserError, csv.Error) as error:
            fault = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + before), str(error).strip())
            raise InputError(
                f"{self._source} is not a regular table ({fault}). Give every line one cell per "
                "column, and quote cells that contain the separator."
            ) from error


def _refuse_second_header(table: pd.DataFrame, source: str, layout: Layout) -> None:
    """Joined files repeat their header, which in a table of names would pass for a row."""
    if all(kind.kind == "O" for kind in table.dtypes) and len(layout.header) > 2:
        for line in table.index[(table == layout.header).all(axis=1)][:1]:
            raise InputError(f"{source}, line {line} repeats the header. Delete that line.")
