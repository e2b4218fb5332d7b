"""One table in which some rows have a label, and the others a blank."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import to_numpy
from torchgb.core.random import dirichlet_draws
from torchgb.core.tables.names import key
from torchgb.methods.quantification.checks.designs import same_predictions
from torchgb.methods.quantification.data.matching import Reading
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.data.tables import blank
from torchgb.methods.quantification.model.clusters import with_design_effects
from torchgb.methods.quantification.options import NOT_RANDOM, Options
from torchgb.methods.quantification.reservoir import Rows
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
    """Turn the shares of the unlabelled rows into those of the whole table's population, in place.

    The labelled rows were sampled too, so each class of them, and the other rows as a whole, get
    the weights of a Bayesian bootstrap.
    """
    assert data.sample is not None and data.labeled_sample is not None
    new, size = data.sample.rows(), len(data.classes)
    old, count = (data.own_sample or data.labeled_sample).rows(), len(data.populations or [0])
    old = old._replace(scores=np.eye(size)[old.group % size])
    inverses = np.linalg.pinv(to_numpy(fit._tensors["mean_matrix"]), 1e-6)
    unbiased = np.einsum("mkj,kjc->mc", new.scores, inverses) / len(inverses)
    new = new._replace(scores=unbiased, weights=new.weights / new.fraction)
    rng = np.random.default_rng([fit.info["seed"], 1])

    def joined(draws: Tensor, rest: Rows, labelled: Rows) -> Tensor:
        shares, others = to_numpy(draws), rest.weights.sum()
        totals = np.append(labelled.weights @ labelled.scores, others)
        if not len(labelled.weights):
            return draws
        each = _weight_per_row(rest, labelled, shares.mean((0, 1)), "labeled" in data.clustered)
        parts = dirichlet_draws(rng, np.broadcast_to(totals / each, (*shares.shape[:2], size + 1)))
        return draws.new_tensor(parts[..., :-1] + parts[..., -1:] * shares)

    name = "overall" if data.populations else "prevalence"
    before, fit.draws[name] = fit.draws[name], joined(fit.draws[name], new, old)
    if data.populations:
        old = old._replace(group=old.group // size)
        slices = enumerate(zip(new.by_group(count), old.by_group(count), strict=True))
        draws = fit.draws["prevalence"]
        fit.draws["prevalence"] = torch.stack(
            [joined(draws[:, :, g], new.at(rest), old.at(own)) for g, (rest, own) in slices], 2
        )
    if "sandwich_sd" in fit._tensors:
        sd, centre = fit._tensors["sandwich_sd"], before.mean((0, 1)).expand_as(before)
        added = joined(centre, new, old).std((0, 1)).to(sd)
        part = new.weights.sum() / (new.weights.sum() + old.weights.sum())
        fit._tensors["sandwich_sd"] = torch.hypot(part * sd, added)


def _weight_per_row(rest: Rows, labelled: Rows, shares: np.ndarray, clustered: bool) -> float:
    """Return the weight that one independent row is worth, in what the labelled rows add.

    The scores (m, C) estimate the rows' classes, and `shares` are those of the `rest`.
    """
    others, labels = rest.weights.sum(), labelled.weights @ labelled.scores
    whole = (others * shares + labels) / (others + labels.sum())
    independent = float(np.square(labelled.weights).sum() / labels.sum())
    if not (clustered and others):
        return independent
    added = np.vstack([np.outer(rest.weights, shares - whole), labelled.scores - whole])
    added[len(rest.weights) :] *= labelled.weights[:, None]
    counted = rest.weights[:, None] * (rest.scores - rest.weights @ rest.scores / others)
    names, cluster = np.unique(np.append(rest.cluster, labelled.cluster), return_inverse=True)
    sums = np.zeros((2, len(names), len(shares)))
    np.add.at(sums[0], cluster, added)
    np.add.at(sums[1], cluster[: len(counted)], counted)
    usual = (others + labels.sum()) * (1 - whole @ whole) - others * (1 - shares @ shares)
    return max(independent, float((sums[0] * (sums[0] + 2 * sums[1])).sum() / (usual + 1e-12)))
