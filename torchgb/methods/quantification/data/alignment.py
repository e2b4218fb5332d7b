"""Pair the rows of tables that describe the same items."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.tables.names import key
from torchgb.methods.quantification.data.row_attributes import RowAttributes
from torchgb.methods.quantification.data.tables import Table


class Unpaired(InputError):
    """Two tables do not hold the same rows."""


def aligned(shares: Tensor, rows: Table, reference: Table) -> Tensor:
    """Put the shares of `rows` in the row order of `reference`."""
    order = None if rows is reference else _row_order(rows, reference)
    return shares if order is None else shares[torch.from_numpy(order)]


def aligned_attributes(
    attributes: Sequence[RowAttributes], tables: Sequence[Table]
) -> RowAttributes:
    """Merge the classifiers' side columns, in the first table's row order. They must agree."""
    merged: RowAttributes = {}
    for own, rows in zip(attributes, tables, strict=True):
        order = None if rows is tables[0] or not own else _row_order(rows, tables[0])
        for role, frame in own.items():
            frame = frame if order is None else frame.iloc[order].reset_index(drop=True)
            first = merged.setdefault(role, frame)
            if first is not frame and not first.equals(frame):
                for row, _ in np.argwhere((first.map(key) != frame.map(key)).to_numpy())[:1]:
                    raise InputError(
                        f"{tables[0].where(int(row))}: {rows.source} gives this row another value "
                        f"for {role}. Make them agree, or keep that column in one table only."
                    )
    return merged


def stacked(
    counts: Sequence[Tensor], attributes: Sequence[RowAttributes]
) -> tuple[list[Tensor], RowAttributes]:
    """Counts need no pairing: each classifier keeps its own rows, and has zeros in the others'."""
    if any(own.keys() != attributes[0].keys() for own in attributes):
        raise InputError(
            "With several classifiers' counts, by, weights and covariates must name columns that "
            "every table has."
        )
    padded = [torch.cat([a * (k == j) for j, a in enumerate(counts)]) for k in range(len(counts))]
    return padded, {
        role: pd.concat([own[role] for own in attributes], ignore_index=True)
        for role in attributes[0]
    }


def _row_order(rows: Table, reference: Table) -> np.ndarray | None:
    """Match rows by id, or else by pandas index. None means that they match as they stand."""

    def index(table: Table) -> pd.Index | None:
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
            raise Unpaired(
                f"The rows of {rows.source} and {reference.source} cannot be matched by their "
                f"ids: {fault}. Give both the same ids, once each."
            )
    if rows.length != reference.length:
        raise Unpaired(
            f"{rows.source} has {rows.length} rows, but {reference.source} has "
            f"{reference.length}. They must describe the same items."
        )
    return None
