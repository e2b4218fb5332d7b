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

_TRUTHS = {"0": 0, "0.0": 0, "false": 0, "1": 1, "1.0": 1, "true": 1}


def plain(name: Any) -> Name:
    """Return a name as it comes back on results: a Python int or str."""
    if type(name) is int:  # Ids come by the million, and the tests below are slow.
        return name
    if isinstance(name, bool | np.bool_):
        return str(name)
    if isinstance(name, numbers.Real) and float(name).is_integer():
        return int(name)  # type: ignore[call-overload]
    return str(name).strip()


def key(name: Any) -> str:
    """Return what two spellings that look alike have in common."""
    text = str(plain(name))
    if text.isascii() and "  " not in text:
        return text
    return " ".join(unicodedata.normalize("NFC", text).split())


def encode(
    column: Any, order: Callable[[Name], Any] | None = None, *, blank: bool = False
) -> tuple[np.ndarray, list[Name]]:
    """Return each row's place among the names, or -1 if it is missing or blank, and the names.

    Each has the spelling in which it first appears. They come in that order too, unless they are
    to be sorted by the key `order`. If `blank`, an empty name is one like any other.
    """
    codes, spellings = pd.factorize(column)
    names = [" " if blank else "", *map(plain, spellings)]
    merged = pd.factorize(np.array([names[0], *map(key, names[1:])], object))[0]
    found = [names[at] for at in np.unique(merged, return_index=True)[1][1:]]
    places = sorted(range(len(found)), key=lambda at: order(found[at]) if order else at)
    return np.r_[-1, np.argsort(places)].astype(int)[merged[codes + 1]], [
        found[at] for at in places
    ]


def numbers_first(name: Name) -> tuple[float, str]:
    """Sort whole numbers by their value, and then text."""
    text = str(name)
    return (int(text) if text.removeprefix("-").isdecimal() else np.inf), text


def natural_order(name: str) -> list[int | str]:
    """Sort "2" before "10"."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name))]


def loose_key(name: Any) -> str:
    """Return what is left of a name without its letter case and the form of its spaces."""
    return " ".join(key(name).casefold().split())


def truth_value(name: Any) -> int | None:
    """Return 1 for 1 or True, 0 for 0 or False, and None for any other name."""
    return _TRUTHS.get(loose_key(name))


def finder(known: Sequence[Name]) -> Callable[[Any], int | None]:
    """Return a function from a name to its place in `known`, or None.

    A name that is not there is still found if just one differs from it in letter case or spaces.
    If the names are just 0 and 1, then False and True find those, and the other way round.
    """
    index = {key(name): at for at, name in enumerate(known)}
    spelt = {str(name): at for at, name in enumerate(known)}  # An old fit may hold two of one key.

    @functools.cache
    def loosely() -> dict[str, int | None]:
        found: dict[str, int | None] = {}
        for name, at in index.items():
            found[loose_key(name)] = None if loose_key(name) in found else at
        truths = list(map(truth_value, known))
        if None not in truths and len(set(truths)) == len(truths):
            found |= {word: truths.index(own) for word, own in _TRUTHS.items() if own in truths}
        return found

    def find(name: Any) -> int | None:
        found = spelt.get(str(plain(name)), index.get(key(name)))
        return loosely().get(loose_key(name)) if found is None else found

    return find


def twins_warning(names: Sequence[Name], what: str) -> list[str]:
    """Word a warning about names that differ only in letter case, if there are any."""
    counts = collections.Counter(map(loose_key, names))
    twins = [name for name in names if counts[loose_key(name)] > 1]
    if not twins:
        return []
    return [
        f"The {what} {listing(sorted(twins, key=loose_key))} differ only in letter case, "
        "and are kept apart. If they are the same, spell them alike."
    ]


def positions(what: str, names: Sequence[Any], known: Sequence[Name]) -> list[int]:
    """Return where each of `names` stands in `known`."""
    found = list(map(finder(known), names))
    if unknown := [name for name, at in zip(names, found, strict=True) if at is None]:
        raise InputError(
            f"{what} names {listing(map(plain, unknown))}, but the names in the data are "
            f"{listing(known)}. Use those."
        )
    return [at for at in found if at is not None]
