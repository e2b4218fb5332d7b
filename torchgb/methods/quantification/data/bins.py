"""Real-valued predictions and labels, as shares of bins (Fiksel et al. 2022, section 7)."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.core.fit import Name, to_numpy
from torchgb.core.tables.columns import read_columns
from torchgb.methods.quantification.data.tables import (
    Table,
    is_text,
    numbers,
    read_rows,
    start_rows,
    without_ids,
)


def read_values(data: Any, source: str, known: Collection[str], id_column: Name | None) -> Table:
    """Read one value per row, or several samples per row. Text is read as the bins' names."""
    if isinstance(data, list | tuple) and all(isinstance(item, str) for item in data):
        data = pd.Series(data, dtype=object)
    if not isinstance(data, pd.Series | pd.DataFrame):
        if getattr(getattr(data, "dtype", None), "kind", "") in ("U", "O"):
            return read_values(pd.DataFrame(data), source, known, id_column)
        values = read_columns(data, source).values
        return Table(source, len(values), probabilities=values)
    rows = start_rows(data, source)
    frame = without_ids(rows, pd.DataFrame(data), known, id_column, guess=False)
    if frame.shape[1] == 1 and is_text(frame.iloc[:, 0]):
        return read_rows(data, source, known, id_column)
    rows.columns, rows.probabilities = list(frame.columns), numbers(rows, frame).double()
    return rows


def find_edges(bins: Any, reference: Table) -> np.ndarray:
    """Return the given edges, or those of so many equally filled bins of `reference`."""
    if np.ndim(bins) == 0:
        count = checks.whole("bins, if not a list of edges,", bins, least=2)
        if reference.probabilities is None:
            raise InputError(f"{reference.source} holds names, so bins must list the edges.")
        cuts = np.quantile(_finite(reference), np.arange(1, count) / count)
        edges = np.concatenate([[-np.inf], cuts, [np.inf]])
        remedy = f"{reference.source} has too few distinct values for {count}. Ask for fewer."
    else:
        edges = pd.to_numeric(pd.Series(np.ravel(bins)), errors="coerce").to_numpy(float)
        remedy = "List at least three, such as [0, 18, 65, inf]."
    if len(edges) < 3 or not (edges[1:] > edges[:-1]).all():
        raise InputError(f"bins needs increasing edges, but has {edges.tolist()}. {remedy}")
    return edges


def bin_names(edges: np.ndarray, given: list[Name] | None) -> list[Name]:
    """Name the bins by their edges, with as many digits as tell those apart."""
    if given is not None:
        if len(given) != len(edges) - 1:
            raise InputError(
                f"classes has {len(given)} names for {len(edges) - 1} bins. Give one each."
            )
        return given
    for digits in range(6, 18):
        ends = [f"{edge:.{digits}g}" for edge in edges]
        if len(set(ends)) == len(ends):
            break
    names = [f"[{low}, {high})" for low, high in pairwise(ends)]
    return [*names[:-1], names[-1] if np.isinf(edges[-1]) else names[-1][:-1] + "]"]


def to_bins(rows: Table, edges: np.ndarray, names: Sequence[Name]) -> Table:
    """Replace each row's values by the share of them in each bin."""
    if rows.probabilities is None:
        return rows
    values = _finite(rows)
    outside = (values < edges[0]) | (values > edges[-1])
    _refuse(rows, outside, "lies outside the bins. Widen them; an edge may be inf or -inf")
    which = np.searchsorted(edges[1:-1], values, side="right")
    shares = np.stack([(which == at).mean(1) for at in range(len(names))], 1)
    binned = torch.from_numpy(shares).to(rows.probabilities.device)
    return replace(rows, probabilities=binned, columns=list(names))


def _finite(rows: Table) -> np.ndarray:
    assert rows.probabilities is not None
    values = to_numpy(rows.probabilities)
    _refuse(rows, ~np.isfinite(values), "is not a finite number. Correct it, or leave the row out")
    return values


def _refuse(rows: Table, bad: np.ndarray, fault: str) -> None:
    if bad.any() and rows.probabilities is not None:
        row, at = np.argwhere(bad)[0].tolist()
        place = rows.where(row, rows.columns[at] if rows.columns else None)
        raise InputError(f"{place}: {float(rows.probabilities[row, at]):g} {fault}.")
