"""Two classes, of which a table gives only the positive one's probability."""

from collections.abc import Sequence

import torch

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables.names import finder, key, plain, truth_value
from torchgb.methods.quantification.data.tables import Table


def complete_pairs(
    tables: Sequence[Table], given: list[Name] | None, matrix: list[Name] | None
) -> None:
    """Give each table with a lone column of probabilities the other class's column too."""
    lone = [rows for rows in tables if rows.lone]
    if not lone:
        return
    names = given or matrix or _classes(tables)
    if len(names) != 2:
        raise InputError(
            f"{lone[0].source} has one column of probabilities, which suits two classes, and the "
            f"classes are {listing(names)}. Give one column per class, or name the two with "
            "classes=[negative, positive]. For real-valued predictions, give bins."
        )
    for rows in lone:
        assert rows.probabilities is not None
        positive = _positive(rows, names, ordered=given is not None)
        pair = [1 - rows.probabilities, rows.probabilities]
        rows.probabilities, rows.columns = torch.cat(pair if positive else pair[::-1], 1), names
        rows.notes.append(f"{rows.source} was read as the probability of {names[positive]!r}.")


def _classes(tables: Sequence[Table]) -> list[Name]:
    used = {key(n): n for rows in tables for n in [*(rows.columns or []), *rows.levels]}
    if any(truth_value(name) is None for name in used):
        return [used[name] for name in sorted(used)]
    words = used and all(name.isalpha() for name in used)
    return ["False", "True"] if words else [0, 1]


def _positive(rows: Table, names: list[Name], ordered: bool) -> int:
    """Return the place of the class that names the column, or of 1 or True, or else the second."""
    named = None if rows.name_column is None else plain(rows.name_column)
    # Pandas calls a column without a name 0.
    if isinstance(named, str) and (place := finder(names)(named)) is not None:
        return place
    if set(values := list(map(truth_value, names))) == {0, 1}:
        return values.index(1)
    if not ordered:
        raise InputError(
            f"{rows.source} has one column of probabilities, and nothing says whether they are of "
            f"{names[0]!r} or {names[1]!r}. Name the column after its class, or pass "
            "classes=[negative, positive]."
        )
    return 1
