"""Match the arguments of `quantify` with each other: classifiers, classes and rows, by name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.names import key, plain
from torchgb.methods.quantification.rows import Rows, read_rows
from torchgb.methods.quantification.shares import to_shares


@dataclass(frozen=True)
class Inputs:
    """Checked data, with the same rows and classes in the same order throughout."""

    classes: list[Name]
    members: list[Name]
    ensemble: bool  # Whether the user passed a collection of classifiers, even one of one.
    unlabeled: list[Tensor]  # K of (N, C)
    labeled: list[Tensor]  # K of (n, C)
    beliefs: Tensor  # (n, C)
    labeled_rows: Rows | None  # For naming a labelled row in a message.
    dtype: torch.dtype
    notes: list[str]


def match_inputs(
    unlabeled: Any, labeled: Any, labels: Any, classes: Any, id_column: Name | None
) -> Inputs:
    """Read, check and align everything."""
    if (labeled is None) != (labels is None):
        raise InputError(
            "labeled (the predictions for the labelled rows) and labels (their true classes) "
            "go together. Pass both, or neither."
        )
    members, ensemble = _members(unlabeled, "unlabeled")
    partners = {} if labeled is None else _partners(_members(labeled, "labeled")[0], members)
    notes: list[str] = []
    given = None if classes is None else _given_classes(classes)
    known = set(map(key, given or []))

    def read(tables: Mapping[Name, Any], what: str) -> list[Rows]:
        return [
            read_rows(table, f"{what}[{name!r}]" if ensemble else what, known, id_column)
            for name, table in tables.items()
        ]

    if isinstance(labels, str):
        owners = _take_label_column(labels, partners, members, notes)
        truths = [read_rows(column, "labels", known, None) for column in owners.values()]
    else:
        owners = {}
        truths = [] if labels is None else [read_rows(labels, "labels", known, id_column)]
    known |= {key(name) for rows in truths for name in [*rows.levels, *(rows.columns or [])]}
    unknown, seen = read(members, "unlabeled"), read(partners, "labeled")
    for name, truth in zip(owners, truths, strict=False):
        truth.ids, truth.name_column = seen[list(partners).index(name)].ids, labels
    everything = unknown + seen + truths
    _check_presence(unknown, everything, id_column)

    names = given or _infer_classes(everything, notes)
    if len(names) < 2:
        raise InputError(f"Only the class {listing(names)} was found. Give at least two classes.")
    new = [_aligned(rows, unknown[0], names) for rows in unknown]
    old = [_aligned(rows, seen[0], names) for rows in seen] or [a[:0] for a in new]
    beliefs = [_aligned(rows, seen[0], names) for rows in truths] or [new[0][:0]]
    for rows, other in zip(truths[1:], beliefs[1:], strict=True):
        if not torch.equal(other, beliefs[0]):
            row = int((other != beliefs[0]).any(-1).nonzero()[0])
            raise InputError(
                f"{seen[0].where(row, labels)}: {rows.source} gives this row another label. "
                "Make the labels agree, or keep the label column in one table only."
            )
    floats = [a.dtype for a in new if a.is_floating_point()]
    dtype = torch.float32 if floats and torch.float64 not in floats else torch.float64
    notes = list(dict.fromkeys(notes + [note for rows in everything for note in rows.notes]))
    first = seen[0] if seen else None
    return Inputs(names, list(members), ensemble, new, old, beliefs[0], first, dtype, notes)


def _members(data: Any, what: str) -> tuple[dict[Name, Any], bool]:
    """Split an ensemble into its classifiers' tables."""
    if isinstance(data, Mapping):
        if not data:
            raise InputError(f"{what} is an empty dict. Give at least one classifier.")
        return {plain(name): table for name, table in data.items()}, True
    stacked = getattr(data, "ndim", 0) == 3
    if stacked or (isinstance(data, list | tuple) and any(map(_is_table, data[:50]))):
        return dict(enumerate(data)), True
    return {0: data}, False


def _is_table(item: Any) -> bool:
    """Tell a list's item that is a whole classifier from one that is a single row."""
    if isinstance(item, pd.DataFrame) or getattr(item, "ndim", 0) > 1:
        return True
    if isinstance(item, Mapping) or pd.api.types.is_scalar(item) or getattr(item, "ndim", 1) == 0:
        return False
    entries = item.tolist() if hasattr(item, "tolist") else list(item)
    if not all(isinstance(entry, int | float) for entry in entries):
        return True
    return all(isinstance(entry, int) for entry in entries) and sum(entries) != 1


def _partners(labeled: dict[Name, Any], members: dict[Name, Any]) -> dict[Name, Any]:
    if set(labeled) != set(members):
        raise InputError(
            f"unlabeled has the classifiers {listing(members)}, but labeled has "
            f"{listing(labeled)}. Give both the same ones, as two dicts or two lists."
        )
    return {name: labeled[name] for name in members}


def _given_classes(classes: Any) -> list[Name]:
    names = [plain(name) for name in (classes.tolist() if hasattr(classes, "tolist") else classes)]
    if isinstance(classes, str | set) or len(set(map(key, names))) < len(names):
        raise InputError(f"classes must list each class once, in order, but is {classes!r}.")
    return names


def _take_label_column(
    name: str, labeled: dict[Name, Any], unlabeled: dict[Name, Any], notes: list[str]
) -> dict[Name, pd.Series]:
    """Replace each table by one without the label column, and return the labelled ones' columns."""
    taken = {}
    for tables in (labeled, unlabeled):
        for member, table in tables.items():
            found = [key(column) == key(name) for column in getattr(table, "columns", [])]
            if any(found):
                at = found.index(True)
                tables[member] = table.iloc[:, [c for c in range(len(found)) if c != at]]
                if tables is labeled:
                    taken[member] = table.iloc[:, at]
                else:
                    notes.append(f"Column {name!r} of the unlabelled rows was not used.")
    if not taken:
        columns = listing(getattr(next(iter(labeled.values())), "columns", []), 40) or "unnamed"
        raise InputError(
            f"The labelled table has no column {name!r}. Its columns are {columns}. "
            "Name the one that holds the true classes."
        )
    return taken


def _check_presence(unknown: list[Rows], everything: list[Rows], id_column: Name | None) -> None:
    if not unknown[0].length:
        raise InputError(f"{unknown[0].source} has no rows. Give at least one prediction.")
    ids = [key(rows.ids.name) for rows in everything if rows.ids is not None]
    if id_column is not None and key(id_column) not in ids:
        raise InputError(f"No table has the id column {id_column!r}. Check its spelling.")


def _infer_classes(everything: list[Rows], notes: list[str]) -> list[Name]:
    """Take the first table's columns, or an array's positions, or else every name in use."""
    orders = [rows.columns for rows in everything if rows.columns is not None]
    arrays = [
        rows for rows in everything if rows.columns is None and rows.probabilities is not None
    ]
    if orders and arrays:
        if len({tuple(map(key, order)) for order in orders}) > 1:
            raise InputError(
                f"{arrays[0].source} has no column names, and the other tables differ in their "
                "columns' order. Name its columns with classes=[...]."
            )
        notes.append(f"The columns of {arrays[0].source} were taken as {listing(orders[0])}.")
    if orders:
        return orders[0]
    if arrays and arrays[0].probabilities is not None:
        return list(range(arrays[0].probabilities.shape[1]))
    names = {key(name): name for rows in reversed(everything) for name in rows.levels}
    return [names[name] for name in sorted(names, key=_natural_order)]


def _natural_order(name: str) -> list[int | str]:
    """Sort "2" before "10"."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", name))]


def _aligned(rows: Rows, reference: Rows, classes: Sequence[Name]) -> Tensor:
    """Return the shares of `rows`, in the row order of `reference`."""
    shares = to_shares(rows, classes)
    order = None if rows is reference else _row_order(rows, reference)
    return shares if order is None else shares[torch.from_numpy(order)]


def _row_order(rows: Rows, reference: Rows) -> np.ndarray | None:
    """Match rows by id, or else by pandas index. None means that they match as they stand."""

    def index(table: Rows) -> pd.Index | None:
        return None if table.lines else table.index

    candidates = [(index(rows), index(reference))]
    candidates += [(index(rows), reference.ids), (rows.ids, index(reference))]
    if rows.ids is not None and reference.ids is not None:
        candidates = [(rows.ids, reference.ids)]
    pairs = [(own, other) for own, other in candidates if own is not None and other is not None]
    for own, other in pairs:
        if own.equals(other):
            return None
        own, other = (own, other) if own.dtype == other.dtype else (own.map(key), other.map(key))
        if own.is_unique and other.is_unique and len(own) == len(other):
            order = own.get_indexer(other)
            if (order >= 0).all():
                return order

    for own, other in pairs[:1]:
        counts_rows = own.equals(pd.RangeIndex(len(own))) or other.equals(pd.RangeIndex(len(other)))
        if len(candidates) == 1 or not counts_rows:
            odd = set(own.map(key)) ^ set(other.map(key))
            fault = f"only one has {listing(sorted(odd), 3)}" if odd else "some are repeated"
            raise InputError(
                f"The rows of {rows.source} and {reference.source} cannot be matched by their "
                f"ids: {fault}. Give both the same ids, once each."
            )
    if rows.length != reference.length:
        raise InputError(
            f"{rows.source} has {rows.length} rows, but {reference.source} has "
            f"{reference.length}. They must describe the same items."
        )
    return None
