"""Read measurements, with their subjects, design, groups, covariates and known errors."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name, to_numpy
from torchgb.core.placement import CPU
from torchgb.core.tables.columns import Columns, check_order, read_beside, read_columns
from torchgb.core.tables.names import encode, key, numbers_first, plain, positions
from torchgb.infer.calibration.design import Design, read_design
from torchgb.methods.deconvolution.data.measurements import Measurements
from torchgb.methods.deconvolution.data.survey import SamplingUnits
from torchgb.methods.deconvolution.model.problem import numbered

MOST_VARIABLES = 30


def read_measurements(
    w: Any,
    subject: Any,
    columns: Sequence[Name] | None,
    weights: Any,
    covariance: Any,
    covariates: Any = None,
    groups: Any = None,
    subject_covariates: Any = None,
    clusters: Any = None,
    strata: Any = None,
) -> Measurements:
    """See `deconvolve` for the arguments. Nothing is asked yet of how much the data can show."""
    if getattr(w, "ndim", 0) == 3:
        if subject is not None:
            raise InputError("w has subjects as the first of its three axes. Leave subject out.")
        subject = np.repeat(np.arange(len(w)), w.shape[1])
        weights, groups, clusters, strata = (
            np.repeat(np.asarray(_host(own)), w.shape[1]) if np.shape(own) == (len(w),) else own
            for own in (weights, groups, clusters, strata)
        )
        subject_covariates = {
            own.name: own.to_numpy().repeat(w.shape[1]) if len(own) == len(w) else own
            for own in _covariate_columns(w, subject_covariates, "subject_covariates")
        }
        if isinstance(covariates, Mapping):
            covariates = {name: _by_row(own, w) for name, own in covariates.items()}
        else:
            covariates = _by_row(covariates, w)
        w = w.reshape(len(subject), w.shape[2])
    subject, weights = _column(w, "subject", subject), _column(w, "weights", weights)
    several = isinstance(groups, list | tuple) and len(groups) != len(w)
    groups = [_column(w, "by", own) for own in (groups if several else [groups]) if own is not None]
    beside = _covariate_columns(w, covariates, "covariates")
    traits = _covariate_columns(w, subject_covariates, "subject_covariates")
    clusters, strata = _column(w, "clusters", clusters), _column(w, "strata", strata)
    others = subject, weights, clusters, strata, *groups, *beside, *traits
    own = [column.name for column in others if _is_column_of(w, column)]
    table = _variables(w, columns, list(dict.fromkeys(own)))
    code, subjects = _subjects(subject, table)
    values = table.values.numpy()

    empty, notes = np.isnan(values).all(1), []
    kept = ~empty
    absent = np.bincount(code, kept) == 0
    kept[np.unique(code, return_index=True)[1][absent]] = True  # Such a subject keeps one row.
    rows = np.flatnonzero(kept)[np.argsort(code[kept], kind="stable")]
    if empty.any():
        notes.append(f"{empty.sum():,} of {len(empty):,} rows hold no measurement.")
    if absent.any():
        notes.append(f"{absent.sum():,} subjects have none, and are denoised to the population.")
    if gaps := int(np.isnan(values[~empty]).sum()):
        notes.append(f"{gaps:,} cells are missing. They are taken to be missing at random.")

    weight = np.ones(len(subjects)) if weights is None else _weights(weights, table, code, subjects)
    if (weight == 0).any():
        notes.append(f"{(weight == 0).sum():,} subjects have weight 0, and are only denoised.")
    group, labels = _groups(groups, table, code, subjects)
    design = _design(clusters, strata, table, code, subjects)
    replicate = np.empty_like(code)
    replicate[np.argsort(code, kind="stable")] = numbered(np.sort(code))
    if covariance is not None:
        covariance = _covariance(covariance, table)
        covariance = covariance[rows] if len(covariance) > 1 else covariance
    return Measurements(
        values=values[rows],
        subject=code[rows],
        weight=weight,
        covariance=covariance,
        varying=np.ones(values.shape[1], bool),
        columns=table.names,
        subjects=subjects,
        subject_name=str(getattr(subject, "name", None) or "subject"),
        named=table.named,
        dtype=table.dtype,
        notes=notes,
        covariates=_covariate_table(beside, table).iloc[rows],
        replicate=replicate[rows],
        in_order=bool((np.diff(code) >= 0).all() or (np.diff(replicate) >= 0).all()),
        group=group,
        groups=labels,
        subject_covariates=_subject_table(_covariate_table(traits, table), code, subjects),
        design=design,
        units=SamplingUnits.of(design) if design else None,
    )


def _host(values: Any) -> Any:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else values


def _column(w: Any, what: str, given: Any) -> Any:
    """Resolve a column's name."""
    if not isinstance(given, str | int):
        return given
    if not isinstance(w, pd.DataFrame):
        raise InputError(f"{what} is a name, but w is not a DataFrame. Give a value per row.")
    if list(w.columns).count(given) > 1:
        raise InputError(f"w has the column {given!r} twice. Rename one.")
    return w.iloc[:, positions(what, [given], list(w.columns))[0]]


def _is_column_of(w: Any, column: Any) -> bool:
    if not (isinstance(w, pd.DataFrame) and isinstance(column, pd.Series)):
        return False
    return column.name in w.columns and column.equals(w[column.name])


def _variables(w: Any, columns: Sequence[Name] | None, own: list[Name]) -> Columns:
    if isinstance(w, pd.Series) and w.name is not None:
        w = w.to_frame()
    columns = [columns] if isinstance(columns, str) else None if columns is None else list(columns)
    if columns is not None and (not columns or len({*columns, *own}) < len(columns) + len(own)):
        raise InputError(
            f"columns is [{listing(columns)}]. Name each measured column once, and neither the "
            "subjects' nor the weights', the design's, the groups' or a covariate."
        )
    if isinstance(w, pd.DataFrame) and columns is not None:
        table = read_columns(w.iloc[:, positions("columns", columns, list(w.columns))], "w", CPU)
    else:
        table = read_columns(w, "w", CPU).without(own, "subject")
        table = table if columns is None else table.select(columns, "columns")
    remedy = "Name the measured ones in columns (--columns)."
    table.refuse_text(f"Correct that cell, or leave the column out. {remedy}")
    if not 0 < len(table.names) <= MOST_VARIABLES:
        raise InputError(
            f"w has {len(table.names)} variables; 1 to {MOST_VARIABLES} work. {remedy}"
        )
    table.refuse(table.values.isinf(), "infinite values", "Correct them, or make them missing.")
    return table


def _subjects(subject: Any, table: Columns) -> tuple[np.ndarray, list[Name]]:
    """Number the subjects in the order in which they first appear."""
    if subject is None:
        return np.arange(len(table.rows)), list(map(plain, table.rows))
    return _encoded(_per_row(subject, table, "subject", "id"), table, "subject")


def _per_row(given: Any, table: Columns, what: str, thing: str = "value") -> pd.Series:
    if np.shape(given) != (len(table.rows),):
        raise InputError(
            f"{what} has shape {tuple(np.shape(given))}, but w has {len(table.rows)} rows. "
            f"Give one {thing} per row, or the name of a column."
        )
    if table.named and isinstance(given, pd.Series):
        check_order(table.rows, given.index)
    return pd.Series(_host(given)).reset_index(drop=True)


def _encoded(
    column: pd.Series, table: Columns, what: str, order: Any = None
) -> tuple[np.ndarray, list[Name]]:
    code, names = encode(column, order)
    if (blank := code < 0).any():
        raise InputError(
            f"The rows {listing(table.rows_where(torch.from_numpy(blank)))} have no {what}. "
            "Fill it in, or remove them."
        )
    return code, names


def _groups(
    groups: list[Any], table: Columns, code: np.ndarray, subjects: list[Name]
) -> tuple[np.ndarray, list[Name]]:
    if not groups:
        return np.zeros(len(subjects), int), []
    each = [_encoded(_per_row(own, table, "by"), table, "group", numbers_first) for own in groups]
    kinds, given = np.unique(np.column_stack([own for own, _ in each]), axis=0, return_inverse=True)
    parts = [[levels[at] for at, (_, levels) in zip(kind, each, strict=True)] for kind in kinds]
    given, names = (
        given.ravel(),
        [own[0] if len(own) == 1 else ", ".join(map(str, own)) for own in parts],
    )
    group = given[np.unique(code, return_index=True)[1]]
    if len(mixed := _changing(given, code)):
        raise InputError(
            f"The subjects {listing(subjects[at] for at in mixed)} are in different groups on "
            "different rows. Give each one group, or make that column a covariate."
        )
    return group, names


def _design(
    clusters: Any, strata: Any, table: Columns, code: np.ndarray, subjects: list[Name]
) -> Design:
    """Read a cluster and a stratum per row, and keep one for each subject."""
    clusters, strata = (
        own if own is None else _per_row(own, table, what, "id")
        for what, own in (("clusters", clusters), ("strata", strata))
    )
    design, first = read_design(clusters, strata, None), np.unique(code, return_index=True)[1]
    for what, ids in (("strata", design.strata), ("clusters", design.clusters)):
        if ids is not None and len(mixed := _changing(ids.numpy(), code)):
            raise InputError(
                f"The subjects {listing(subjects[at] for at in mixed)} are in different {what} on "
                "different rows. Give each the one in which it was sampled. If subjects are "
                f"numbered anew within the {what}, give them ids that differ."
            )
    return design.at(torch.from_numpy(first))


def _subject_table(table: pd.DataFrame, code: np.ndarray, subjects: list[Name]) -> pd.DataFrame:
    """Keep one row of the subjects' covariates for each."""
    for name, column in table.items():
        if len(mixed := _changing(encode(column)[0], code)):
            raise InputError(
                f"The subject covariate {name!r} differs between the rows of "
                f"{listing(subjects[at] for at in mixed)}. Give each subject one value on all its "
                "rows, with no blanks. If it describes a measurement, pass it in covariates "
                "(--covariates)."
            )
    return table.iloc[np.unique(code, return_index=True)[1]]


def _changing(given: np.ndarray, code: np.ndarray) -> np.ndarray:
    """Return the subjects whose rows do not all have one value."""
    return np.unique(code[given != given[np.unique(code, return_index=True)[1]][code]])


def _by_row(given: Any, w: Any) -> Any:
    """Flatten what is laid out by subject and replicate."""
    if np.shape(given)[:2] != tuple(w.shape[:2]):
        return given
    given = np.asarray(_host(given))
    return given.reshape(-1, *given.shape[2:])


def _covariate_columns(w: Any, given: Any, what: str) -> list[pd.Series]:
    """Read names of columns, or a vector, a table or a dict of vectors."""
    if given is None or isinstance(given, str):
        given = [given] * (given is not None)
    if isinstance(given, list | tuple) and len(given) != len(w):
        return [_column(w, what, str(name)) for name in given]
    try:
        table = pd.DataFrame(_host(given))
    except ValueError as error:
        raise InputError(f"{what} is no table ({error}). Give a value per row.") from error
    return [table.iloc[:, at] for at in range(table.shape[1])]


def _covariate_table(columns: list[pd.Series], table: Columns) -> pd.DataFrame:
    found = {key(own.name): _per_row(own, table, "A covariate") for own in columns}
    if len(found) < len(columns):
        raise InputError("A covariate is named twice. Name each once.")
    return pd.DataFrame(found, pd.RangeIndex(len(table.rows))).set_axis(table.rows)


def _weights(weights: Any, table: Columns, code: np.ndarray, subjects: list[Name]) -> np.ndarray:
    given = to_numpy(read_beside(weights, table, "weights"))[:, 0]
    bad = ~(np.isfinite(given) & (given >= 0))
    if bad.any():
        raise InputError(
            f"The weights of the rows {listing(table.rows_where(torch.from_numpy(bad)))} are "
            "missing, negative or infinite. Give a weight of 0 to a subject that must not count."
        )
    weight = given[np.unique(code, return_index=True)[1]]
    mixed = np.unique(code[~np.isclose(given, weight[code], rtol=1e-6, atol=0)])
    if len(mixed):
        raise InputError(
            f"The subjects {listing(subjects[at] for at in mixed)} have different weights on "
            "different rows. Give each subject one weight."
        )
    return weight


def _covariance(given: Any, table: Columns) -> np.ndarray:
    """Read a variance, p of them, a matrix, or variances or a matrix per row."""
    rows, size = table.values.shape
    matrix = np.shape(given) == (size, size)
    if table.named and isinstance(given, pd.Series | pd.DataFrame):
        if given.ndim == 2:
            given = given.iloc[:, positions("w", table.names, list(given.columns))]
        if len(given) == rows and not matrix:
            check_order(table.rows, given.index)
        elif given.ndim == 1 or not isinstance(given.index, pd.RangeIndex):
            given = given.iloc[positions("w", table.names, list(given.index))]
        elif matrix:
            raise InputError("error_covariance has no row names. Name its rows like its columns.")
        matrix = np.shape(given) == (size, size)
    try:
        array = np.array(_host(given), float)
    except (TypeError, ValueError) as error:
        raise InputError(f"error_covariance is not numbers ({error}). Correct it.") from error
    array = array[:, None] if size == 1 and array.shape == (rows,) else array
    if matrix or array.shape == (rows, size, size):
        array = array.reshape(-1, size, size)
    elif array.shape in ((), (size,), (rows, size)):
        array = np.where(np.eye(size), np.atleast_2d(array)[..., None], 0)
    else:
        raise InputError(
            f"error_covariance has shape {array.shape}. Give a matrix {(size, size)}, a matrix "
            f"per row {(rows, size, size)}, or variances {(size,)} or {(rows, size)}."
        )
    if len(array) > 1:
        seen = ~table.values.isnan().numpy()
        array = np.where(seen[:, :, None] & seen[:, None], array, 0)
    sd = np.sqrt(np.abs(np.diagonal(array, axis1=1, axis2=2)))
    sd = np.where(sd > 0, sd, 1)
    with np.errstate(invalid="ignore"):
        unit = array / sd[:, :, None] / sd[:, None]
    bad: Any = ~np.isclose(unit, unit.mT, atol=1e-5).all((1, 2))
    bad[~bad] = np.linalg.eigvalsh(unit[~bad])[:, 0] < -5e-7
    if bad.any():
        where = (
            f" in the rows {listing(table.rows_where(torch.from_numpy(bad)))}"
            if len(bad) > 1
            else ""
        )
        raise InputError(
            f"error_covariance is missing, or not symmetric and positive semidefinite{where}. Give "
            "a covariance for every measured cell."
        )
    return (array + array.mT) / 2
