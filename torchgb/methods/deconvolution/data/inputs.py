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
from torchgb.core.tables.row_values import check_length, one_column, row_values
from torchgb.infer.calibration.design import Design, read_design
from torchgb.methods.deconvolution.data.measurements import Measurements
from torchgb.methods.deconvolution.data.survey import SamplingUnits
from torchgb.methods.deconvolution.model.problem import numbered

MOST_VARIABLES = 30
_SINGLE = {"subject", "weights", "clusters", "strata"}  # These are one column each.


def read_measurements(
    w: Any, columns: Sequence[Name] | None, covariance: Any, **given: Any
) -> Measurements:
    """`given` are those arguments of `deconvolve` that name columns or hold a value per row.

    Nothing is asked yet of how much the data can show.
    """
    given = {what: own for what, own in given.items() if own is not None and not _is_empty(own)}
    w, given = _by_row(w, given) if getattr(w, "ndim", 0) == 3 else (w, given)
    beside = {what: row_values(what, own, w, "w") for what, own in given.items()}
    table = _variables(w, columns, _taken_from(w, beside))
    for what, own in beside.items():
        check_length(what, own, len(table.rows), "w")
    single = {what: one_column(what, beside[what]) for what in beside.keys() & _SINGLE}
    code, subjects = _subjects(single.get("subject"), table)
    values, weight = table.values.numpy(), _weights(single.get("weights"), table, code, subjects)
    rows, notes = _kept_rows(values, code, weight)
    group, labels = _groups(beside.get("by"), table, code, subjects)
    design = _design(single.get("clusters"), single.get("strata"), code, subjects)
    covariates, traits = (
        _covariates(beside.get(what), table) for what in ("covariates", "subject_covariates")
    )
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
        subject_name=str(getattr(single.get("subject"), "name", None) or "subject"),
        named=table.named,
        dtype=table.dtype,
        notes=notes,
        covariates=covariates.iloc[rows],
        replicate=replicate[rows],
        in_order=bool((np.diff(code) >= 0).all() or (np.diff(replicate) >= 0).all()),
        group=group,
        groups=labels,
        subject_covariates=_subject_table(traits, code, subjects),
        design=design,
        units=SamplingUnits.of(design) if design else None,
    )


def _is_empty(given: Any) -> bool:
    return isinstance(given, list | tuple | dict) and not given


def _by_row(w: Any, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Flatten (subjects, replicates, variables), and what is laid out by its first axes."""
    if "subject" in given:
        raise InputError("w has subjects as the first of its three axes. Leave subject out.")
    count, each, size = w.shape
    subject = np.arange(count).repeat(each)

    def flat(what: str, own: Any) -> Any:
        if isinstance(own, Mapping):
            return {name: flat(what, part) for name, part in own.items()}
        by_row = what == "covariates" or not (
            what == "subject_covariates" or hasattr(own, "columns")
        )
        if by_row and np.shape(own)[:2] == (count, each):
            own = np.asarray(_host(own))
            return own.reshape(-1, *own.shape[2:])
        if what != "covariates" and np.shape(own)[:1] == (count,):
            if isinstance(own, pd.Series | pd.DataFrame):
                return own.iloc[subject].reset_index(drop=True)
            return np.asarray(_host(own))[subject]
        return own

    flattened = {what: flat(what, own) for what, own in given.items()}
    return w.reshape(count * each, size), flattened | {"subject": subject}


def _host(values: Any) -> Any:
    return values.detach().cpu().numpy() if isinstance(values, Tensor) else values


def _taken_from(w: Any, beside: dict[str, pd.DataFrame]) -> list[Name]:
    """Return the columns of w that other arguments hold, by name or by value."""
    held = {key(name): own for values in beside.values() for name, own in values.items()}
    columns = w.reset_index(drop=True).items() if isinstance(w, pd.DataFrame) else []
    return [name for name, own in columns if key(name) in held and own.equals(held[key(name)])]


def _kept_rows(
    values: np.ndarray, code: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return the rows that count, in order of their subjects, and notes on what is lacking."""
    empty, notes = np.isnan(values).all(1), []
    kept = ~empty
    absent = np.bincount(code, kept) == 0
    kept[np.unique(code, return_index=True)[1][absent]] = True  # Such a subject keeps one row.
    if empty.any():
        notes.append(f"{empty.sum():,} of {len(empty):,} rows hold no measurement.")
    if absent.any():
        notes.append(f"{absent.sum():,} subjects have none, and are denoised to the population.")
    if gaps := int(np.isnan(values[~empty]).sum()):
        notes.append(f"{gaps:,} cells are missing. They are taken to be missing at random.")
    if (weight == 0).any():
        notes.append(f"{(weight == 0).sum():,} subjects have weight 0, and are only denoised.")
    return np.flatnonzero(kept)[np.argsort(code[kept], kind="stable")], notes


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
    return _encoded(subject, table, "subject")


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
    groups: pd.DataFrame | None, table: Columns, code: np.ndarray, subjects: list[Name]
) -> tuple[np.ndarray, list[Name]]:
    if groups is None:
        return np.zeros(len(subjects), int), []
    each = [_encoded(own, table, "group", numbers_first) for _, own in groups.items()]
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


def _design(clusters: Any, strata: Any, code: np.ndarray, subjects: list[Name]) -> Design:
    """Read a cluster and a stratum per row, and keep one for each subject."""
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


def _covariates(values: pd.DataFrame | None, table: Columns) -> pd.DataFrame:
    if values is None:
        return pd.DataFrame(index=table.rows)
    if (values := values.rename(columns=key)).columns.has_duplicates:
        raise InputError("A covariate is named twice. Name each once.")
    return values.set_axis(table.rows)


def _weights(weights: Any, table: Columns, code: np.ndarray, subjects: list[Name]) -> np.ndarray:
    if weights is None:
        return np.ones(len(subjects))
    given = to_numpy(read_beside(weights.to_numpy(), table, "weights"))[:, 0]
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
