"""Tell a table's factors from its numbers, and hold new rows to the levels that were seen."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.tables.columns import MISSING
from torchgb.core.tables.names import encode, finder, key, natural_order, plain, twins_warning

#: By column. The first is the reference.
Levels = dict[str, list[str]]

_MOST_NUMBERS = 10  # Distinct ones in a column with some text, before that is taken for a slip.


def find_levels(frame: pd.DataFrame) -> Levels:
    """Return the levels of the Categorical and text columns. Numbers as text are no factor."""
    found = {}
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            found[key(name)] = list(
                dict.fromkeys(map(key, column.cat.remove_unused_categories().cat.categories))
            )
        elif column.dtype.kind in "mM":
            raise InputError(f"The column {name!r} holds times. Turn them into a number of days.")
        elif column.dtype.kind not in "biuf":
            cells = sorted(map(str, encode(column)[1]), key=natural_order)
            numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").notna()
            words = [
                c
                for c, n in zip(cells, numbers, strict=True)
                if not n and c.casefold() not in MISSING
            ]
            if words and numbers.sum() > _MOST_NUMBERS:
                raise InputError(
                    f"The column {name!r} is numbers but for {listing(words, 3)}. Correct those, "
                    "name them as missing (--na-value), or make it Categorical."
                )
            found |= {key(name): cells} if words else {}
    return found


def twin_warnings(levels: Levels) -> list[str]:
    """Word a warning for each factor whose levels differ only in letter case."""
    return [said for name, own in levels.items() for said in twins_warning(own, f"{name!r} levels")]


def typed(frame: pd.DataFrame, levels: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """Return the factors as Categoricals of these levels, and the other columns as numbers."""
    columns = {}
    for name, column in frame.items():
        if key(name) in levels:
            known, (codes, cells) = levels[key(name)], pd.factorize(column)
            find = finder(known)
            places = [find(cell) if key(cell) else -1 for cell in cells]
            if new := [plain(cell) for cell, at in zip(cells, places, strict=True) if at is None]:
                raise unseen(key(name), new, known)
            columns[name] = pd.Categorical.from_codes(np.array([*places, -1])[codes], known)
        elif column.dtype.kind in "iu" and not column.hasnans:
            columns[name] = column.to_numpy(np.int64)
        else:
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
            words = column[numbers.isna() & column.notna()].astype(str).str.strip()
            if len(words := words[~words.str.casefold().isin(MISSING)]):
                raise InputError(f"The column {name!r} holds {words.iloc[0]!r}. Give it numbers.")
            columns[name] = numbers.to_numpy(float, na_value=np.nan)
    return pd.DataFrame(columns, index=frame.index)


def indicators(frame: pd.DataFrame, levels: Levels, intercept: bool) -> pd.DataFrame:
    """Give each level but the reference a column. Without an intercept, one factor keeps all."""
    parts, skipped = [], int(intercept)
    for name, column in frame.items():
        if key(name) not in levels:
            parts.append(column)
            continue
        own, known = typed(column.to_frame(), levels)[name], levels[key(name)]
        if len(known) < 2:
            raise InputError(f"The column {name!r} has only the level {known[0]!r}. Leave it out.")
        for level in known[skipped:]:
            label = f"{name}[{'T.' * skipped}{level}]"
            parts.append((own == level).astype(np.float32).where(own.notna()).rename(label))
        skipped = 1
    return pd.concat(parts, axis=1)


def unseen(name: str, new: Sequence[object], known: Sequence[object]) -> InputError:
    return InputError(
        f"{name!r} has the new levels {listing(new)}. The fit knows only {listing(known)}. Recode "
        "those rows, or leave them out."
    )
