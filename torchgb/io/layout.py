"""Find the separator and the header of delimited text."""

import csv
import io
import itertools
import re
from typing import NamedTuple

from torchgb.core.errors import InputError

_SEPARATORS = ",\t;|"
_SAMPLE = 60  # Records.
_MOST_ABOVE = 10  # Records above the header.
_NUMBER = re.compile(r"\s*[+-]?\d[\d.,]*(e[+-]?\d+)?\s*%?\s*", re.IGNORECASE)


class Layout(NamedTuple):
    separator: str
    header: list[str]
    line: int  # The header's last line, from 1.
    record: int  # The number of records up to and including the header, empty ones too.
    title: str | None = None  # The first text above the header.
    row_names: bool = False  # Whether the header lacked a name for the first column, as R writes.


class _Record(NamedTuple):
    cells: list[str]
    line: int
    number: int

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)

    @property
    def numbers(self) -> int:
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in self.cells)


def find_layout(text: str, source: str) -> Layout:
    """Choose the reading under which all rows are as wide as the header, and least is above it."""
    samples = {mark: records for mark in _SEPARATORS if (records := _sample(text, mark))}
    if not text.strip(_SEPARATORS + ' \n"'):
        raise InputError(f"{source} is empty. It needs a header line and one line per row.")
    if not samples:
        raise InputError(f"{source} is not a regular table. Check that its quotes are closed.")
    rows = samples.get(",", [])
    if rows and len(rows[0].cells) == 1 and _are_decimal_commas(text, rows):
        return Layout(";", rows[0].cells, rows[0].line, rows[0].number)
    found = [layout for mark, records in samples.items() if (layout := _regular(mark, records))]
    if found:
        return min(found, key=lambda layout: (layout.line, -len(layout.header)))

    separator = max(samples, key=lambda mark: len(samples[mark][0].cells))
    header, *body = samples[separator]
    if body and len(body[0].cells) > len(header.cells):
        raise InputError(
            f"{source}, line {body[0].line} has {len(body[0].cells)} cells, but the header has "
            f"{len(header.cells)}. Make the first line a header that names every column."
        )
    return Layout(separator, header.cells, header.line, header.number)


def _sample(text: str, separator: str) -> list[_Record]:
    """Return the first records that are not empty, or none if a cell is absurdly long."""
    lines = (line.group() for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader, records = csv.reader(lines, delimiter=separator, skipinitialspace=True), []
    try:
        for number, cells in enumerate(reader, 1):
            if any(cell.strip(_SEPARATORS + " \xa0") for cell in cells):
                records.append(_Record(cells, reader.line_num, number))
            if len(records) >= (_SAMPLE if len(cells) < 1000 else _MOST_ABOVE + 2):
                break
    except csv.Error:
        return []
    return records


def _are_decimal_commas(text: str, records: list[_Record]) -> bool:
    """Whether there is one column of numbers, which their decimal commas would split."""
    lines = list(itertools.islice(io.StringIO(text[:10_000]), records[0].line, _SAMPLE))[:-1]
    split = any(len(record.cells) == 2 for record in records)
    numbers = all(re.fullmatch(r"\s*([+-]?\d+(,\d+)?(e[+-]?\d+)?|NA)?\s*", x, re.I) for x in lines)
    return split and numbers and all(record.numbers == record.filled for record in records[1:2])


def _regular(separator: str, records: list[_Record]) -> Layout | None:
    """Return the first header, if any, under which all rows have one width of at least two."""
    width = len(records[-1].cells)
    used = max(record.filled for record in records)
    for at, header in enumerate(records[:_MOST_ABOVE] if width > 1 else []):
        body = records[at + 1 :]
        title = next(cell for cell in records[0].cells if cell.strip()) if at else None
        # A spreadsheet pads a title with empty cells.
        padded = header.filled == 1 < used and bool(header.cells[0].strip())
        if body and not padded and all(len(record.cells) == width for record in body):
            if len(header.cells) == width and not (at and header.numbers == header.filled):
                return Layout(separator, header.cells, header.line, header.number, title)
            if len(header.cells) == width - 1 and _has_row_names(body):
                names = ["", *header.cells]
                return Layout(separator, names, header.line, header.number, title, row_names=True)
        row_named = header.filled > 1 and not header.cells[0].strip()
        if header.filled >= used or row_named:  # That is no title.
            break
    return None


def _has_row_names(body: list[_Record]) -> bool:
    """Whether the first cells are distinct names or count the rows, and the first row is data."""
    names = [record.cells[0] for record in body]
    counted = names == [str(number) for number in range(1, len(names) + 1)]
    named = len(set(names)) == len(names) and not any(map(_NUMBER.fullmatch, names))
    return len(body) > 1 and (counted or (named and body[0].numbers > 0))
