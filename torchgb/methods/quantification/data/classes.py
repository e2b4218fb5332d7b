"""Settle which classes there are, and their order."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables.names import (
    finder,
    key,
    loose_key,
    natural_order,
    plain,
    truth_value,
    twins_warning,
)
from torchgb.methods.quantification.data.class_map import ClassMap, folded_classes
from torchgb.methods.quantification.data.tables import Table


def given_classes(classes: Any) -> list[Name]:
    """Check the names that a user gave the classes."""
    names = [plain(name) for name in (classes.tolist() if hasattr(classes, "tolist") else classes)]
    if isinstance(classes, str | set) or len(set(map(key, names))) < len(names):
        raise InputError(f"classes must list each class once, in order, but is {classes!r}.")
    return names


def find_classes(
    everything: list[Table],
    matrix: list[Name] | None,
    class_map: ClassMap | None,
    notes: list[str],
    partial: bool,
) -> list[Name]:
    """Take the first table's columns, an array's positions, a matrix's names, or all in use."""
    if class_map is not None:
        return matrix or folded_classes(everything, class_map, notes, partial)
    tallies = [rows for rows in everything if rows.counted and rows.columns is not None]
    orders = [rows.columns for rows in everything if rows.columns is not None and not rows.counted]
    arrays = [
        rows for rows in everything if rows.columns is None and rows.probabilities is not None
    ]
    if arrays and not orders and matrix and not all(key(name).isdigit() for name in matrix):
        orders = [matrix]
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
    used = [name for rows in reversed(everything) for name in rows.levels]
    counted_names = [name for rows in tallies for name in rows.columns or []]
    truths = {loose_key(name): truth_value(name) for name in [*used, *counted_names]}
    forms = {(name.isalpha(), name.isdigit()) for name in truths}
    if not matrix and None not in truths.values() and len(forms) > 1:
        notes += ["True and False were read as 1 and 0."] * any(map(str.isalpha, truths))
        return [0, 1]
    worded = truths and all(truths[name] is None and name[:1].isalpha() for name in truths)
    if worded and matrix and matrix == list(range(len(matrix))):
        raise InputError(
            f"The matrix's columns are numbered, but the classes are {listing(truths)}. Give it "
            "their names as its index and columns."
        )
    # Tables may differ in letter case, unless one of them has both spellings.
    apart = any(twins_warning(rows.levels, "") for rows in everything)
    spellings = {(key if apart else loose_key)(name): name for name in used}
    names = {key(name): name for name in matrix or spellings.values()}
    counted = {key(name): name for name in counted_names}
    ordered = {name: names[name] for name in sorted(names, key=natural_order)}
    return list((ordered if matrix else counted | ordered).values())


def split_names(
    names: list[Name], predictions: list[Table], truths: list[Table], given: bool
) -> tuple[list[Name], list[Name]]:
    """Return the true classes and the predictions' names, where the tables show that they differ.

    Classes that were `given` leave any further prediction a verdict only. So do columns of
    probabilities that differ from the labels in their number and in every name.
    """
    find = finder(names)
    orders = [rows.columns for rows in predictions if rows.columns is not None and not rows.counted]
    arrays = any(rows.columns is None and rows.probabilities is not None for rows in predictions)
    if not given:
        labels = {key(n): n for rows in truths for n in [*rows.levels, *(rows.columns or [])]}
        apart = orders and all(find(name) is None for name in labels)
        if apart and 1 < len(labels) != len(names):
            return [labels[name] for name in sorted(labels, key=natural_order)], names
        return names, names
    used = {key(n): n for rows in predictions for n in [*(rows.columns or []), *rows.levels]}
    others = [used[name] for name in sorted(used, key=natural_order) if find(name) is None]
    if not others or arrays or (orders and len(orders[0]) == len(names)):
        return names, names
    return names, orders[0] if orders else names + others


def own_columns(classes: Sequence[Name], outputs: Sequence[Name]) -> np.ndarray | None:
    """Return where each class stands among the predictions (C,), if all do."""
    found, truths = list(map(finder(outputs), classes)), list(map(truth_value, outputs))
    if None in found and {*map(truth_value, classes)} <= {*truths} - {None}:
        found = [truths.index(truth_value(name)) for name in classes]
    return None if None in found else np.array(found)
