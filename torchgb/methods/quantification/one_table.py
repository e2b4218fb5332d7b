"""One table in which some rows have a label, and the others a blank."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.tables.names import key
from torchgb.methods.quantification.checks.designs import same_predictions
from torchgb.methods.quantification.data.matching import Reading
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.data.tables import blank
from torchgb.methods.quantification.model.clusters import with_design_effects
from torchgb.methods.quantification.options import NOT_RANDOM, Options
from torchgb.methods.quantification.result import QuantificationFit

_LEVEL = 0.01


def split_by_label(
    tables: Any, column: str, reading: Reading, overlap: bool
) -> tuple[Any, Any, str]:
    """Return the unlabelled rows, the labelled ones, and a note. `tables` may be an ensemble.

    With `overlap`, the labelled rows are among the unlabelled ones too.
    """
    roles = ("weights", "covariates", "clusters")
    for role in reading.given_by_value("by", *roles, *(f"labeled_{role}" for role in roles)):
        raise InputError(f"With one table, {role} must name its columns. Put it in the table.")
    if reading.counts:
        raise InputError("Counts have no labels of their own. Give the labelled rows apart.")
    ensemble = isinstance(tables, Mapping)
    parts = {
        name: _split(table, column, overlap)
        for name, table in (tables if ensemble else {0: tables}).items()
    }
    unlabeled, labeled = ({name: pair[at] for name, pair in parts.items()} for at in (0, 1))
    checked = len(next(iter(labeled.values())))
    note = f"{checked:,} rows have a label in {column!r}. The shares are those of the whole table."
    return (unlabeled, labeled, note) if ensemble else (unlabeled[0], labeled[0], note)


def _split(table: Any, column: str, overlap: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    if not isinstance(table, pd.DataFrame):
        raise InputError(
            f"Without labeled, the predictions must be a whole DataFrame that has the column "
            f"{column!r}. Otherwise pass labeled too."
        )
    found = [at for at, name in enumerate(table.columns) if key(name) == key(column)]
    if len(found) != 1:
        raise InputError(
            f"The table needs one column {column!r}, and has {listing(table.columns, 40)}. Name "
            "the one that holds the true classes, or pass the labelled rows as labeled."
        )
    empty = blank(table.iloc[:, found[0]])
    if empty.all() or not empty.any():
        raise InputError(
            f"The column {column!r} is {'blank' if empty.any() else 'filled'} in every row. Give "
            "the true class in the rows that were checked, and leave it blank in the others."
        )
    return table[empty | overlap].drop(columns=table.columns[found[0]]), table[~empty]


def design_of(data: Data, options: Options) -> str:
    """Return how a table's labelled rows were chosen, if they show it."""
    data = with_design_effects(data, "random")
    if (value := same_predictions(data, SufficientStatistics.of(data))) < _LEVEL:
        raise InputError(
            "The labelled rows do not look like a random sample of the table: their predictions "
            f"differ from the others' (p = {max(value, 1e-16):.1g}). Say how they were chosen, "
            "with labeled_by (--labeled-by): 'prediction' if by the judge's verdict or score, "
            "'class' if by their true class or from another time or place, or 'random' after all."
        )
    return "class" if data.terms or NOT_RANDOM & {*options.spelt_out} else "random"


def count_labelled_in(fit: QuantificationFit, data: Data) -> None:
    """Turn the shares of the unlabelled rows into those of the whole table, in place."""
    assert data.sample is not None and data.labeled_sample is not None
    new, size = data.sample.rows(), len(data.classes)
    count, old = len(data.populations or [0]), (data.own_sample or data.labeled_sample).rows()
    rest = np.bincount(new.group, new.weights, count)[:, None] / new.fraction
    known = np.bincount(old.group % size, old.weights, size)
    parts = {"overall" if data.populations else "prevalence": (rest.sum(), known)}
    if data.populations:
        old = old.at(old.group >= 0)
        parts["prevalence"] = (
            rest,
            np.bincount(old.group, old.weights, count * size).reshape(count, size),
        )
    for name, (others, labels) in parts.items():
        draws, total = fit.draws[name], np.maximum(others + labels.sum(-1, keepdims=True), 1e-300)
        fit.draws[name] = draws * draws.new_tensor(others / total) + draws.new_tensor(
            labels / total
        )
    if "sandwich_sd" in fit._tensors:
        fit._tensors["sandwich_sd"] *= rest.sum() / (rest.sum() + known.sum())
