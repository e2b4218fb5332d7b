"""Matching by name. A name is text or a whole number, and 2, 2.0 and "2" are the same name."""

import collections
import functools
import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name


def plain(name: Any) -> Name:
    """Return a name as it comes back on results: a Python int or str."""
    if isinstance(name, bool | np.bool_):
        return str(name)
    if isinstance(name, numbers.Real) and float(name).is_integer():
        return int(name)  # type: ignore[call-overload]
    return str(name).strip()


def key(name: Any) -> str:
    """Return what two spellings of one name have in common."""
    return str(plain(name))


def encode(column: pd.Series) -> tuple[np.ndarray, list[Name]]:
    """Return each row's place among the names, or -1 if it is missing or blank, and the names.

    They come in the order and the spelling in which they first appear.
    """
    codes, spellings = pd.factorize(column)
    names = ["", *map(plain, spellings)]
    merged = pd.factorize(np.array(list(map(str, names)), object))[0]
    first = np.unique(merged, return_index=True)[1]
    return merged[codes + 1] - 1, [names[at] for at in first[1:]]


def natural_order(name: str) -> list[int | str]:
    """Sort "2" before "10"."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name))]


def loose_key(name: Any) -> str:
    """Return what is left of a name without its letter case and the form of its spaces."""
    return " ".join(unicodedata.normalize("NFC", key(name)).casefold().split())


def finder(known: Sequence[Name]) -> Callable[[Any], int | None]:
    """Return a function from a name to its place in `known`, or None.

    A name that is not there is still found if just one differs from it in letter case or spaces.
    """
    index = {key(name): at for at, name in enumerate(known)}

    @functools.cache
    def loosely() -> dict[str, int | None]:
        found: dict[str, int | None] = {}
        for name, at in index.items():
            found[loose_key(name)] = None if loose_key(name) in found else at
        return found

    return lambda name: index[key(name)] if key(name) in index else loosely().get(loose_key(name))


def twins_warning(names: Sequence[Name], what: str) -> list[str]:
    """Word a warning about names that differ only in letter case or spaces, if there are any."""
    counts = collections.Counter(map(loose_key, names))
    twins = [name for name in names if counts[loose_key(name)] > 1]
    return [
        f"The {what} {listing(sorted(twins, key=loose_key))} differ only in letter case or spaces, "
        "and are kept apart. If they are the same, spell them alike."
    ] * bool(twins)


def positions(what: str, names: Sequence[Any], known: Sequence[Name]) -> list[int]:
    """Return where each of `names` stands in `known`."""
    found = list(map(finder(known), names))
    if unknown := [name for name, at in zip(names, found, strict=True) if at is None]:
        raise InputError(
            f"{what} names {listing(map(plain, unknown))}, but the names in the data are "
            f"{listing(known)}. Use those."
        )
    return [at for at in found if at is not None]
