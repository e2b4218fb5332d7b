"""Matching by name. A name is text or a whole number, and 2, 2.0 and "2" are the same name."""

import numbers
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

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


def natural_order(name: str) -> list[int | str]:
    """Sort "2" before "10"."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name))]


def positions(what: str, names: Sequence[Any], known: Sequence[Name]) -> list[int]:
    """Return where each of `names` stands in `known`."""
    index = {key(name): at for at, name in enumerate(known)}
    unknown = [name for name in names if key(name) not in index]
    if unknown:
        raise InputError(
            f"{what} names {listing(map(plain, unknown))}, but the names in the data are "
            f"{listing(known)}. Use those."
        )
    return [index[key(name)] for name in names]
