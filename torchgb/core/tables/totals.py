"""Recognise a spreadsheet's last row of totals, which is no observation."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError
from torchgb.core.tables.names import loose_key, plain

_WORDS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal", "somme"}
_WORDS |= {"average", "mean"}
_ROUNDING = 0.002  # Of the sum of a column's sizes.
_COLUMNS = 32  # The first so many are evidence enough.
_LEAST_ROWS = 5  # Above a row that has no such word.


@dataclass
class Totals:
    """The sums of a table's columns of numbers, also as it passes in parts."""

    whole: bool = True  # Whether every part so far was added.
    _sums: dict[int, np.ndarray] = field(default_factory=dict)  # Of x, |x|, filled, and not zero.

    def add(self, part: pd.DataFrame) -> None:
        for at, values in _numbers(part).items():
            filled = values[np.isfinite(values)]
            own = [filled.sum(), np.abs(filled).sum(), len(filled), np.count_nonzero(filled)]
            self._sums[at] = self._sums.get(at, 0) + np.array(own)

    def judge(self, last: pd.DataFrame) -> tuple[str | None, bool]:
        """Take the last part. Return any word for totals in its last row, and whether it is one."""
        word, row = _word(last), _numbers(last.iloc[-1:])
        cells = {at: values[0] for at, values in row.items() if np.isfinite(values[0])}
        self.add(last.iloc[:-1])
        if not self.whole:
            return word, word is not None and bool(cells)
        fits = []
        for at, cell in cells.items():
            total, size, filled, nonzero = self._sums.get(at, np.zeros(4))
            summed = abs(cell - total) <= _ROUNDING * size
            if word is None:
                fits.append(
                    summed and nonzero >= _LEAST_ROWS and abs(total) > 10 * _ROUNDING * size
                )
            else:
                fits.append(summed or cell == filled or abs(cell * filled - total) <= 0.01 * size)
        if word is None:
            return None, len(fits) > 1 and all(fits)
        return word, bool(fits) and 2 * sum(fits) >= len(fits)


def refuse_totals(table: pd.DataFrame, what: str) -> None:
    """Raise if the last row is one of totals."""
    if len(table) > 2 and Totals().judge(table)[1]:
        raise InputError(
            f"The last row of {what}, {plain(table.index[-1])!r}, holds the other rows' totals. "
            "Leave that row out."
        )


def _numbers(table: pd.DataFrame) -> dict[int, np.ndarray]:
    at = np.flatnonzero([kind.kind in "iuf" for kind in table.dtypes.iloc[:_COLUMNS]])
    return dict(zip(at.tolist(), table.iloc[:, at].to_numpy(float, na_value=np.nan).T, strict=True))


def _word(table: pd.DataFrame) -> str | None:
    """Return a word for totals that names the last row or is in it, and in no other row there."""
    text = [
        table.iloc[:, at]
        for at, kind in enumerate(table.dtypes.iloc[:_COLUMNS])
        if kind.kind == "O"
    ]
    for column in (table.index, *text):
        cell = column[-1] if column is table.index else column.iloc[-1]
        if (
            isinstance(cell, str)
            and loose_key(cell).rstrip(":") in _WORDS
            and (column == cell).sum() == 1
        ):
            return cell
    return None
