"""Read numbers as people write them: decimal commas, grouped thousands and percentages."""

import re

import numpy as np
import pandas as pd

from torchgb.core.tables.columns import MISSING
from torchgb.io.dialect import Dialect

_SAMPLE = 2000  # Distinct cells of a column that decide how it is written.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    mark: re.compile(
        rf"(?P<digits>[+-]?(\d*|[1-9]\d{{0,2}}([{group} '\xa0\u202f]\d{{3}})+)(\{mark}\d*)?)"
        r"(?P<power>[eE][+-]?\d+)?(?P<percent>\s*%)?"
    )
    for mark, group in [(".", ","), (",", ".")]
}


def decimal_mark(table: pd.DataFrame) -> str | None:
    """Return the mark that the cells show, or None if all could be read either way.

    `table` holds the columns that may be numbers. Any that pandas has parsed had points.
    """
    marks = set()
    for _, column in table.items():
        if column.dtype.kind == "f":
            values = np.abs(column.to_numpy())
            values = values[values < 1e15]  # Nothing larger has a fraction.
            thousands = (values >= 1) & (values < 1000) & (np.abs(values.round(3) - values) < 1e-12)
            marks |= {"."} if ((values % 1 > 0) & ~thousands).any() else set()
        elif column.dtype.kind == "O" and is_numeric(column):
            for cell in _distinct(column):
                readable = [mark for mark in ".," if _parse(cell, mark) is not None]
                marks |= set(readable) if len(readable) == 1 else set()
    return "." if "." in marks else "," if marks else None


def to_numbers(column: pd.Series, mark: str | None, dialect: Dialect) -> pd.Series:
    """Convert a column of text, if it is mostly numbers and plain parsing would not do.

    Whole numbers beside "NA" may be class names, and so are left. So is a cell that is no number,
    for the message that names it.
    """
    if not is_numeric(column):
        return column
    codes, spellings = pd.factorize(column)
    found = list(map(str, spellings))
    joined = "\n".join(found)
    gaps = any(cell.strip().casefold() in MISSING for cell in found)
    unusual = re.search(r"\d[ '\xa0\u202f]\d|[,%\u2212]", joined)
    if not unusual and not (re.search(r"\.\d", joined) and (gaps or mark == ",")):
        return column
    values: list[float | str] = []
    for cell in found:
        value = np.nan if cell.strip().casefold() in MISSING else _parse(cell, mark or ".")
        if mark is None and "," in cell and _AMBIGUOUS.fullmatch(cell.strip(" %")):
            value = None
            dialect.hints[cell] = (
                f"The comma in {cell!r} may mark decimals or thousands: give --decimal , or "
                "--decimal . to say which."
            )
        elif value is None and _parse(cell, "," if mark == "." else ".") is not None:
            dialect.hints[cell] = f"The file's other numbers have {mark!r} as their decimal mark."
        values.append(cell if value is None else value)
    kind = object if any(isinstance(value, str) for value in values) else float
    return pd.Series(np.array([*values, np.nan], dtype=kind)[codes], column.index)


def _distinct(column: pd.Series) -> list[str]:
    cells = map(str, column.dropna().unique()[:_SAMPLE])
    return [cell for cell in cells if cell.strip().casefold() not in MISSING]


def is_numeric(column: pd.Series) -> bool:
    """Whether most distinct cells of a column of text are numbers, under either decimal mark."""
    cells = _distinct(column)
    readable = sum(any(_parse(cell, mark) is not None for mark in ".,") for cell in cells)
    return readable > len(cells) / 2


def _parse(cell: str, mark: str) -> float | None:
    match = _NUMBER[mark].fullmatch(cell.strip().replace("\u2212", "-"))
    if not match or not re.search(r"\d", match["digits"]):
        return None
    digits = re.sub(rf"[^\d+\-{mark}]", "", match["digits"]).replace(",", ".")
    # Shifting the exponent gives 12.3% the very bits of 0.123, which dividing does not.
    return float(f"{digits}e{int((match['power'] or 'e0')[1:]) - 2 * bool(match['percent'])}")
