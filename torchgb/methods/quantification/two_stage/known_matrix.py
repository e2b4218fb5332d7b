"""Matrices from elsewhere, fixed or as draws. The predictions do not revise them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name, to_numpy
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.tables.names import finder, key, plain, positions
from torchgb.methods.quantification.checks import published
from torchgb.methods.quantification.checks.waic import thinned
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.data.tables import is_text
from torchgb.methods.quantification.model.priors import (
    OF_A_TEST,
    Shrinkage,
    by_class,
    per_member,
    row_tolerance,
)
from torchgb.methods.quantification.options import Settings
from torchgb.methods.quantification.overall import FirstStage
from torchgb.methods.quantification.result import QuantificationFit
from torchgb.methods.quantification.two_stage.populations import draw_groups
from torchgb.methods.quantification.two_stage.prevalence import UNMIXED, Matrices


def matrix_names(matrix: Any) -> tuple[list[Name] | None, list[Name] | None]:
    """Return the names of a `matrix` or `matrix_prior`'s columns, and of its rows if others.

    Either is None if there are no such names.
    """
    if isinstance(matrix, Mapping) and matrix:
        return matrix_names(next(iter(matrix.values())))
    if isinstance(matrix, Shrinkage):
        return matrix_names(matrix.towards)
    if isinstance(matrix, QuantificationFit):
        square = matrix._outputs == matrix.classes
        return matrix._outputs, None if square else matrix.classes
    if isinstance(matrix, list | tuple) and matrix and isinstance(matrix[0], pd.DataFrame):
        return matrix_names(matrix[0])
    if not isinstance(matrix, pd.DataFrame):
        return None, None
    if text := [name for name, column in matrix.items() if is_text(column)]:
        raise InputError(
            f"Column {text[0]!r} of the matrix holds text. If those are the true classes, make "
            f"them its index: matrix.set_index({text[0]!r})."
        )
    published.refuse_margins(matrix)
    truths = list(map(plain, matrix.index.get_level_values(-1).unique()))
    if set(map(key, matrix.columns)) < set(map(key, truths)):
        missing = [name for name in truths if key(name) not in set(map(key, matrix.columns))]
        raise InputError(
            f"The matrix has a row but no column for {listing(missing)}. If that was never "
            "predicted, add a column of zeros. If the rows are the predictions, transpose it."
        )
    outputs = list(map(plain, matrix.columns))
    find = finder(outputs)
    apart = all(isinstance(name, str) and find(name) is None for name in truths)
    return outputs, truths if 1 < len(truths) < len(outputs) + apart else None


def read_matrices(matrix: Any, data: Data, notes: list[str]) -> np.ndarray:
    """Return draws (S, K, C, J). S is 1 if all the matrices are fixed. Rows are not rescaled."""
    classifiers, axes = data.classifiers, (data.classes, data.outputs)
    if isinstance(matrix, QuantificationFit):
        matrix = _from_fit(matrix)
    elif _axes(matrix) == 3 and len(matrix) == len(classifiers) > 1:
        matrix = dict(zip(classifiers, matrix, strict=True))
        notes.append(
            f"matrix was taken as one for each of {listing(classifiers)}, and not as draws."
        )
    each = [_read(part, *axes, notes) for part in per_member("matrix", matrix, classifiers)]
    counts = {len(draws) for draws in each} - {1}
    if len(counts) > 1:
        raise InputError(
            f"The classifiers' matrices have {listing(sorted(counts))} draws. Give each as many."
        )
    return np.stack(np.broadcast_arrays(*each), 1)


def fit_given(
    statistics: SufficientStatistics,
    matrices: np.ndarray,
    prior: np.ndarray,
    eta: float | None,
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> FirstStage:
    """Draw the prevalence once for each draw of the matrices, which all count the same."""
    shape, count = (settings.chains, settings.draws), settings.chains * settings.draws
    fixed = len(matrices) == 1
    if fixed:
        used = np.broadcast_to(matrices[0], (count, *matrices.shape[1:]))
    else:
        used = matrices[rng.permutation(max(count, len(matrices)))[:count] % len(matrices)]
    found = draw_groups(statistics.unlabeled, Matrices(used), [prior], eta, rng, monitor)
    return FirstStage(
        found.prevalence.reshape(*shape, -1),
        used.reshape(*shape, *used.shape[1:]),
        float(found.eta[0]),
        float(found.calibrated_eta[0]),
        {"independent": True},
        None if found.mixed.all() else UNMIXED.format(""),
        fixed,
        matrices if fixed else thinned(used[None]),
        waic=(0.0, found.waic),
    )


def is_table(matrix: Any) -> bool:
    """Whether a `matrix` or `matrix_prior` holds a matrix, and does not just name a prior."""
    if isinstance(matrix, Mapping):
        return all(map(is_table, matrix.values()))
    return _axes(getattr(matrix, "towards", getattr(matrix, "concentration", matrix))) >= 2


def of_verdicts(matrix: Any) -> bool | None:
    """Whether a `matrix` is an earlier fit to verdicts. None if it is no fit, or does not say."""
    if isinstance(matrix, Mapping) and matrix:
        return of_verdicts(next(iter(matrix.values())))
    return matrix.info.get("verdicts") if isinstance(matrix, QuantificationFit) else None


def _axes(value: Any) -> int:
    try:
        return int(np.ndim(value))
    except ValueError:  # It is ragged.
        return 0


def _from_fit(fit: QuantificationFit) -> Any:
    """Return an earlier fit's draws as tables, by classifier if it is an ensemble."""
    shape = len(fit.classes), len(fit._outputs)
    draws = fit.draws.get("misclassification", fit._tensors["mean_matrix"])
    classifiers = fit._labels.get("classifier", [0])
    tables = {}
    for name, own in zip(
        classifiers,
        to_numpy(draws).reshape(-1, len(classifiers), *shape).swapaxes(0, 1),
        strict=True,
    ):
        index = pd.MultiIndex.from_product([range(len(own)), fit.classes])
        tables[name] = pd.DataFrame(own.reshape(-1, shape[1]), index, fit._outputs)
    return tables if "classifier" in fit._labels else tables[0]


def _read(
    matrix: Any, classes: Sequence[Name], outputs: Sequence[Name], notes: list[str]
) -> np.ndarray:
    size = len(outputs)
    if isinstance(matrix, QuantificationFit):
        matrix = _from_fit(matrix)
    if isinstance(matrix, list | tuple) and {type(draw) for draw in matrix} == {pd.DataFrame}:
        matrix = pd.concat(matrix, keys=range(len(matrix)))
    if isinstance(matrix, pd.DataFrame) and matrix.index.nlevels == 2:
        draws = _named_draws(matrix, classes, outputs)
    elif _axes(matrix) == 3:
        whole = to_numpy(matrix) if isinstance(matrix, torch.Tensor) else np.asarray(matrix)
        by_class("matrix", whole[0] if len(whole) else whole, classes, outputs)
        draws = whole.astype(float)
    elif _axes(matrix) == 2:
        draws = by_class("matrix", matrix, classes, outputs)[None]
    else:
        raise InputError(
            f"matrix must be a ({len(classes)}, {size}) table, draws of that, a Dirichlet "
            f"or an earlier fit, or for an ensemble a dict of those by classifier. {OF_A_TEST}"
        )
    draws = np.ascontiguousarray(draws)  # So that the layout does not change a sum's rounding.
    totals = draws.sum(-1)
    tolerance = row_tolerance(size)
    for _, row in np.argwhere(~(draws >= 0).all(-1))[:1]:
        raise InputError(
            f"Row {classes[row]!r} of matrix has a negative or missing entry. Give probabilities."
        )
    for draw, row in np.argwhere(np.abs(totals - 1) > tolerance)[:1]:
        raise InputError(
            f"Row {classes[row]!r} of matrix sums to {totals[draw, row]:.4g}. Its rows are the "
            f"true classes, and each must sum to 1. {published.remedy(draws, tolerance)}"
        )
    if (miss := np.abs(totals - 1).max()) > 1e-4:
        notes.append(f"Rows of matrix missed a sum of 1 by at most {miss:.2g}, and were rescaled.")
    return draws


def _named_draws(
    table: pd.DataFrame, classes: Sequence[Name], outputs: Sequence[Name]
) -> np.ndarray:
    """Read a table whose rows are indexed by draw and true class."""
    draw, labels = pd.factorize(table.index.get_level_values(0))
    by_class("matrix", table[draw == 0].droplevel(0), classes, outputs)
    codes, found = pd.factorize(table.index.get_level_values(1), use_na_sentinel=False)
    cell = draw * len(classes) + np.array(positions("matrix", list(found), classes))[codes]
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if sorted(cell) != list(range(len(labels) * len(classes))):
        raise InputError(f"Every draw of matrix needs one row for each of {listing(classes)}.")
    columns = positions("matrix", list(table.columns), outputs)
    ordered = values[np.argsort(cell)][:, np.argsort(columns)]
    return ordered.reshape(len(labels), len(classes), len(outputs))
