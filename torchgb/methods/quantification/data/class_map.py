"""A class map folds the names that classifiers and labels use into broader classes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables.names import key, plain
from torchgb.methods.quantification.data.probabilities import to_shares
from torchgb.methods.quantification.data.tables import Table

#: From a name's key to its class, or to None if predictions of that name are left out.
ClassMap = dict[str, Name | None]


def read_class_map(value: Any) -> ClassMap:
    """Read a dict, a Series, or a table whose first two columns are the name and its class."""
    if isinstance(value, pd.DataFrame) and value.shape[1] >= 2:
        pairs = list(zip(value.iloc[:, 0], value.iloc[:, 1], strict=True))
    elif isinstance(value, Mapping | pd.Series):
        pairs = list(value.items())
    else:
        raise InputError(
            "class_map must be a dict from names to classes, or a table with those two columns."
        )
    found: ClassMap = {}
    for name, target in pairs:
        if not pd.api.types.is_scalar(target):
            raise InputError(
                f"class_map gives {name!r} the classes {target!r}. Map each of the classifier's "
                "names to one class, as in {'sepsis': 'infection', 'malaria': 'infection'}."
            )
        broad = None if pd.isna(target) or not key(target) else plain(target)
        if key(found.setdefault(key(name), broad)) != key(broad):
            raise InputError(
                f"class_map gives {name!r} both {found[key(name)]!r} and {broad!r}. Keep one."
            )
    return found


def folded_classes(
    everything: Sequence[Table], class_map: ClassMap, notes: list[str], partial: bool
) -> list[Name]:
    """Return the classes in use, in the map's order. A name that it lacks stays a class."""
    names = {key(name): name for rows in everything for name in _names(rows)}
    if not partial and not names.keys() & class_map.keys():
        raise InputError(
            f"class_map has the names {listing(class_map)}, but the data have {listing(names)}. "
            "Map those; the columns of a plain array are called 0, 1, ..."
        )
    targets = {key(broad): broad for broad in class_map.values() if broad is not None}
    used = {key(class_map.get(name, name)) for name in names if class_map.get(name, 0) is not None}
    others = [names[name] for name in names if name not in class_map and name not in targets]
    if others:
        notes.append(f"class_map does not name {listing(others)}, so each is a class of its own.")
    return [broad for name, broad in targets.items() if name in used] + others


def fold(rows: Table, classes: Sequence[Name], class_map: ClassMap) -> Tensor:
    """Return shares (rows, classes + 1). The last column holds what is left out."""
    names, index = _names(rows), {key(name): at for at, name in enumerate(classes)}
    targets = [class_map.get(key(name), name) for name in names]
    lost = [n for n, t in zip(names, targets, strict=True) if t is not None and key(t) not in index]
    if lost:
        raise InputError(
            f"{rows.source} has {listing(lost)}, which class_map does not turn into one of the "
            f"classes ({listing(classes)}). Add or correct those entries."
        )
    at = np.array([len(classes) if broad is None else index[key(broad)] for broad in targets], int)
    folding = torch.from_numpy(at[:, None] == np.arange(len(classes) + 1))
    if rows.probabilities is None:
        shares = folding[torch.from_numpy(np.asarray(rows.codes))]
    else:
        fine = to_shares(replace(rows, columns=names), names)
        kind = fine.dtype if fine.dtype == torch.float32 else torch.float64
        shares = fine.to(kind) @ folding.to(fine.device, kind)
    rows.remarks.folded, rows.remarks.left_out = float(shares.sum()), float(shares[:, -1].sum())
    rows.remarks.dropped = tuple(
        n for n, broad in zip(names, targets, strict=True) if broad is None
    )
    return shares


def _names(rows: Table) -> list[Name]:
    if rows.probabilities is None:
        return rows.levels
    return rows.columns or list(range(rows.probabilities.shape[1]))
