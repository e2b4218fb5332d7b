"""Turn rows into checked probabilities, with the classes in one agreed order."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables.names import finder
from torchgb.methods.quantification.data.tables import Table

# How far from 1 a row may sum when its numbers passed through float16 or bfloat16.
FLOAT_ROUNDING = 0.01


def to_shares(rows: Table, classes: Sequence[Name]) -> Tensor:
    """Return (rows, classes), each row summing to 1 up to rounding. Names become one-hot rows."""
    if rows.probabilities is None:
        shares = torch.from_numpy(np.zeros((rows.length, len(classes)), dtype=bool))
    else:
        shares = _in_class_order(rows, rows.probabilities, classes)
    if rows.codes is not None:
        at = np.array(
            [-1 if i is None else i for i in map(finder(classes), rows.levels)], dtype=int
        )
        named = np.flatnonzero(rows.codes >= 0)
        unknown = named[at[rows.codes[named]] < 0]
        if len(unknown):
            name = rows.levels[rows.codes[unknown[0]]]
            raise InputError(
                f"{rows.where(int(unknown[0]), rows.name_column)}: {name!r} is not one of the "
                f"classes ({listing(classes)}). Correct it, or give the predictions a column of "
                "that name, or fold it into a class with class_map. An array's columns are named "
                "with classes=[...], and counts need counts=True."
            )
        cells = shares.numpy()
        cells[named] = 0
        cells[named, at[rows.codes[named]]] = 1
    if rows.probabilities is not None and rows.length and not rows.counted:
        _check(rows, shares if shares.is_floating_point() else shares.float(), classes)
    return shares


def result_dtype(shares: Sequence[Tensor]) -> torch.dtype:
    """Return float32 if there are floats and none is float64, and otherwise float64."""
    floats = {a.dtype for a in shares if a.is_floating_point()}
    return torch.float32 if floats and torch.float64 not in floats else torch.float64


def _in_class_order(rows: Table, values: Tensor, classes: Sequence[Name]) -> Tensor:
    if rows.columns is None:
        if values.shape[1] != len(classes):
            raise InputError(
                f"{rows.source} has {values.shape[1]} columns, but there are {len(classes)} "
                f"classes ({listing(classes)}). Give one column per class."
            )
        return values
    index = {place: at for at, place in enumerate(map(finder(classes), rows.columns))}
    index.pop(None, None)
    missing = [name for place, name in enumerate(classes) if place not in index]
    extra = [name for at, name in enumerate(rows.columns) if at not in index.values()]
    if missing and rows.counted and not extra:  # A class that was never counted.
        values = torch.cat([values, values.new_zeros(len(values), 1)], 1)
    elif missing or extra:
        faults = [f"no column for {listing(missing)}"] if missing else []
        if extra:
            faults.append(f"the extra column {listing(extra)}")
        raise InputError(
            f"{rows.source} has {' and '.join(faults)}. Every table needs the same class columns "
            f"({listing(classes)}), in any order: rename, add or leave out columns."
        )
    order = [index.get(place, len(index)) for place in range(len(classes))]
    return values if order == list(range(values.shape[1])) else values[:, order]


def _check(rows: Table, shares: Tensor, classes: Sequence[Name]) -> None:
    """Refuse what is not a probability vector up to rounding, and note the rounding."""
    low, high = shares.aminmax()
    if not (low >= 0 and high <= 1 + FLOAT_ROUNDING):
        outside = ~((shares >= 0) & (shares <= 1 + FLOAT_ROUNDING))
        row = int(outside.any(-1).nonzero()[0])
        column = int(outside[row].nonzero()[0])
        fault = _diagnose(shares[row].double(), column)
        raise InputError(f"{rows.where(row, classes[column])}: {fault}")

    miss = (shares.sum(-1, dtype=torch.promote_types(shares.dtype, torch.float32)) - 1).abs()
    suspects = (miss > FLOAT_ROUNDING).nonzero().squeeze(-1)
    values = shares[suspects].double()
    allowed = torch.zeros_like(miss[suspects])
    for unit in (0.001, 0.01):  # Each number rounded to that unit is off by half of it at most.
        on_grid = ((values / unit).round() * unit - values).abs() <= values * torch.finfo(
            shares.dtype
        ).eps + 1e-7
        allowed = allowed.masked_fill(on_grid.all(-1), min(0.5, unit / 2 * len(classes) + 1e-4))
    wrong = suspects[miss[suspects] > allowed]
    if len(wrong):
        row = int(wrong[0])
        raise InputError(
            f"{rows.where(row)}: columns {listing(classes)} sum to "
            f"{float(shares[row].double().sum()):.4g}, too far from 1 to be rounding ({len(wrong)} "
            "such rows). Add any missing class; if these are scores, divide each row by its sum."
        )
    rows.remarks.rounded, rows.remarks.worst = int((miss > 1e-4).sum()), float(miss.max())


def _diagnose(row: Tensor, column: int) -> str:
    value = float(row[column])
    if math.isnan(value):
        return "the probability is missing or NaN. Fill it in, or leave the row out."
    if abs(float(row.logsumexp(0))) < FLOAT_ROUNDING:
        return f"{value:.4g} is not a probability. These look like log probabilities: apply exp."
    if row.min() >= 0 and abs(float(row.sum()) - 100) < 5:
        return f"{value:.4g} is not a probability. These look like percentages: divide by 100."
    return (
        f"{value:.4g} is not a probability, which lies between 0 and 1. If these are logits, "
        "apply softmax first; if counts, say so with counts; if the column is not a class, leave "
        "it out."
    )
