"""Match the arguments of `quantify` with each other: classifiers, classes and rows, by name."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.memory import fits_in_memory
from torchgb.core.tables.names import key, plain, twins_warning
from torchgb.core.tables.row_values import column_names, has_columns
from torchgb.methods.quantification.data import alignment, bins
from torchgb.methods.quantification.data.binary import complete_pairs
from torchgb.methods.quantification.data.class_map import fold, read_class_map
from torchgb.methods.quantification.data.classes import find_classes, given_classes, split_names
from torchgb.methods.quantification.data.counts import is_tally, read_counts
from torchgb.methods.quantification.data.probabilities import result_dtype, to_shares
from torchgb.methods.quantification.data.row_attributes import (
    RowAttributes,
    check_attributes,
    take_attributes,
)
from torchgb.methods.quantification.data.tables import Table, outlines, read_rows


@dataclass(frozen=True)
class Reading:
    """The arguments of `quantify` that say what the tables hold."""

    classes: Any = None
    id_column: Name | None = None
    counts: bool | str = False
    bins: Any = None
    class_map: Any = None
    by: Any = None
    weights: Any = None
    covariates: Any = None
    labeled_weights: Any = None
    labeled_covariates: Any = None
    clusters: Any = None
    labeled_clusters: Any = None
    matrix_classes: list[Name] | None = None  # The names in a matrix from elsewhere,
    matrix_truths: list[Name] | None = None  # and those of its rows, if it is not square.

    def given_by_value(self, *roles: str) -> Iterator[str]:
        """Yield those of these arguments that hold a value per row, and do not name columns."""
        for role in roles:
            value = getattr(self, role)
            names = value if isinstance(value, list | tuple) else [value]
            if value is not None and not all(isinstance(name, str) for name in names):
                yield role


@dataclass(frozen=True)
class Inputs:
    """Checked data, with the same rows and classes in the same order throughout."""

    classes: list[Name]
    outputs: list[Name]  # What is predicted: usually the classes.
    classifiers: list[Name]
    ensemble: bool  # Whether the user passed a collection of classifiers, even one of one.
    unlabeled: list[Tensor]  # K of (N, J). A class map adds a column for what it leaves out.
    labeled: list[Tensor]  # K of (n, J), likewise
    beliefs: Tensor  # (n, C)
    counted: bool  # Whether `unlabeled` holds counts.
    attributes: RowAttributes
    labeled_attributes: RowAttributes
    labeled_rows: Table | None  # For naming a labelled row in a message.
    dtype: torch.dtype
    notes: list[str]
    warnings: list[str]
    outlines: list[Table]  # Of each classifier's unlabelled rows, with those of earlier chunks.
    start: int = 0  # The first unlabelled row's position among all chunks and shards.


def has_rows(unlabeled: Any, reading: Reading) -> bool:
    """Tell an empty chunk or shard. What has no length is left for `match_inputs` to refuse."""
    classifiers = _members(unlabeled, "unlabeled", reading.counts or reading.bins is not None)[0]
    return any(
        not getattr(t, "ndim", hasattr(t, "__len__")) or len(t) for t in classifiers.values()
    )


def match_inputs(
    unlabeled: Any,
    labeled: Any,
    labels: Any,
    reading: Reading,
    earlier: Sequence[Table] = (),
    partial: bool = False,
) -> Inputs:
    """Read, check and align everything.

    If `partial`, `unlabeled` is a chunk that follows those which `earlier` outlines, and more
    classes may yet turn up. Otherwise `earlier`, if given, outlines all chunks, this one too.
    """
    read = _read_tables(unlabeled, labeled, labels, reading, earlier)
    complete_pairs(
        [*read.unlabeled, *read.labeled, *read.truths], read.given, reading.matrix_classes
    )
    if reading.bins is not None:
        read = _binned(read, reading.bins, partial)
    unknown, seen, truths = read.unlabeled, read.labeled, read.truths
    parts = earlier, unknown if partial or not earlier else []
    classes, names = _names(read, outlines(*parts), reading, partial)

    def shares(rows: Table) -> Tensor:
        if read.class_map is None:
            return to_shares(rows, classes if any(rows is own for own in truths) else names)
        return fold(rows, names, read.class_map)

    if read.counted:
        new, attributes = alignment.stacked([shares(rows) for rows in unknown], read.attributes)
    else:
        new = [alignment.aligned(shares(rows), rows, unknown[0]) for rows in unknown]
        attributes = alignment.aligned_attributes(read.attributes, unknown)
    old = [alignment.aligned(shares(rows), rows, seen[0]) for rows in seen] or [a[:0] for a in new]
    beliefs = [alignment.aligned(shares(rows), rows, seen[0]) for rows in truths]
    beliefs = beliefs or [new[0].new_zeros(0, len(classes))]
    _check_labels(beliefs, truths, seen, len(classes), labels)
    everything = outlines(*parts) + seen + truths  # Now with their remarks.
    notes = read.notes + [note for rows in everything for note in rows.all_notes()]
    return Inputs(
        classes,
        names,
        read.classifiers,
        read.ensemble,
        new,
        old,
        beliefs[0][:, : len(classes)],
        read.counted,
        attributes,
        alignment.aligned_attributes(read.labeled_attributes, seen),
        seen[0] if seen else None,
        result_dtype(new),
        list(dict.fromkeys(notes)),
        read.warnings + [warning for rows in everything for warning in rows.warnings()],
        everything[: len(unknown)],
    )


class _Read(NamedTuple):
    """The tables as they came. The lists of them have one for each classifier."""

    classifiers: list[Name]
    ensemble: bool
    counted: bool
    unlabeled: list[Table]
    labeled: list[Table]
    truths: list[Table]
    attributes: list[RowAttributes]
    labeled_attributes: list[RowAttributes]
    given: list[Name] | None  # The classes.
    class_map: Any
    notes: list[str]
    warnings: list[str]


def _read_tables(
    unlabeled: Any, labeled: Any, labels: Any, reading: Reading, earlier: Sequence[Table]
) -> _Read:
    classifiers, partners, ensemble, counts = _ensemble(unlabeled, labeled, labels, reading)
    notes: list[str] = []
    new, old = _take_attributes(classifiers, partners, reading, notes)
    given = None if reading.classes is None else given_classes(reading.classes)
    class_map = None if reading.class_map is None else read_class_map(reading.class_map)
    known = set(map(key, [*(given or []), *(reading.matrix_classes or []), *(class_map or [])]))
    if earlier and len(earlier) != len(classifiers):
        raise InputError("The chunks differ in their classifiers. Give each the same ones.")
    reader = read_rows if reading.bins is None else bins.read_values

    def read(tables: Mapping[Name, Any], what: str, how: Callable[..., Table]) -> list[Table]:
        return [
            how(table, f"{what}[{name!r}]" if ensemble else what, known, reading.id_column)
            for name, table in tables.items()
        ]

    if isinstance(labels, str):
        owners = _take_label_column(labels, partners, classifiers, notes)
        truths = [reader(column, "labels", known, None) for column in owners.values()]
    else:
        owners = {}
        truths = [] if labels is None else [reader(labels, "labels", known, reading.id_column)]
    known |= {key(name) for rows in truths for name in [*rows.levels, *(rows.columns or [])]}
    known |= {key(name) for rows in earlier for name in rows.levels}
    counter = functools.partial(read_counts, column=counts)
    unknown = read(classifiers, "unlabeled", counter if counts else reader)
    seen = read(partners, "labeled", reader)
    for name, truth in zip(owners, truths, strict=False):
        truth.ids, truth.name_column = seen[list(partners).index(name)].ids, labels
    _check_presence(unknown, unknown + seen + truths, reading.id_column)
    for attributes, rows in zip(new + old, unknown + seen, strict=True):
        check_attributes(attributes, rows)
    kind, tables = (list(classifiers), ensemble, bool(counts)), (unknown, seen, truths)
    return _Read(*kind, *tables, new, old, given, class_map, notes, [])


def _ensemble(
    unlabeled: Any, labeled: Any, labels: Any, reading: Reading
) -> tuple[dict[Name, Any], dict[Name, Any], bool, bool | str]:
    """Return both sets' tables by classifier, whether there may be several, and any `counts`."""
    if (labeled is None) != (labels is None):
        raise InputError(
            "labeled (the predictions for the labelled rows) and labels (their true classes) "
            "go together. Pass both, or neither, or as labels the name of a partly blank column."
        )
    flat = reading.counts or reading.bins is not None
    classifiers, ensemble = _members(unlabeled, "unlabeled", flat)
    counts = reading.counts or all(map(is_tally, classifiers.values()))
    if reading.bins is not None and (counts or reading.class_map is not None):
        raise InputError("bins is for real values. Leave out counts and class_map, or bins.")
    partners = {}
    if labeled is not None:
        partners = _partners(_members(labeled, "labeled", reading.bins is not None)[0], classifiers)
    return classifiers, partners, ensemble, counts


def _binned(read: _Read, wanted: Any, partial: bool) -> _Read:
    if partial and not read.truths and np.ndim(wanted) == 0:
        raise InputError("Chunks and shards cannot find equally filled bins. List the edges.")
    edges = bins.find_edges(wanted, (read.truths + read.unlabeled)[0])
    given = bins.bin_names(edges, read.given)
    unlabeled, labeled, truths = (
        [bins.to_bins(rows, edges, given) for rows in tables]
        for tables in (read.unlabeled, read.labeled, read.truths)
    )
    return read._replace(unlabeled=unlabeled, labeled=labeled, truths=truths, given=given)


def _names(
    read: _Read, outlined: list[Table], reading: Reading, partial: bool
) -> tuple[list[Name], list[Name]]:
    """Return the true classes, and what is predicted."""
    given, predictions = read.given, outlined + read.labeled
    tables = predictions + read.truths
    names = given or find_classes(
        tables, reading.matrix_classes, read.class_map, read.notes, partial
    )
    if len(names) < 2 and not partial:
        raise InputError(
            f"Only the class {listing(names)} was found. Name at least two classes with classes=."
        )
    fits_in_memory(
        # The shortest warm-up of one chain, and the rows as one-hot vectors.
        (1200 * len(names) + 2 * read.unlabeled[0].length) * len(read.classifiers) * len(names),
        f"{len(names):,} classes",
        "Merge classes. If a column of ids was read as classes, leave it out.",
    )
    if not given:
        read.warnings.extend(twins_warning(names, "classes"))
    if reading.matrix_truths and not read.truths:
        return given or reading.matrix_truths, reading.matrix_classes or names
    if read.truths and read.class_map is None and reading.bins is None:
        return split_names(names, predictions, read.truths, bool(given))
    return names, names


def _take_attributes(
    classifiers: dict[Name, Any], partners: dict[Name, Any], reading: Reading, notes: list[str]
) -> tuple[list[RowAttributes], list[RowAttributes]]:
    """Take the side columns out of the tables. Those named for one set serve the other too."""
    new = {"by": reading.by, "weights": reading.weights, "covariates": reading.covariates}
    old = {"weights": reading.labeled_weights, "covariates": reading.labeled_covariates}
    new["clusters"], old["clusters"] = reading.clusters, reading.labeled_clusters
    new, old = ({role: v for role, v in given.items() if v is not None} for given in (new, old))
    for role, value in new.items():
        names = column_names(value, list(classifiers.values()))
        if role not in old and names and has_columns(names, list(partners.values())):
            old[role] = names
            if role == "weights":
                notes.append(f"The labelled rows are weighted by their column {names[0]!r} too.")
    if old and not partners:
        raise InputError(
            "labeled_weights, labeled_clusters and labeled_covariates need labelled rows. Give "
            "those."
        )
    if partners and "clusters" in new and "clusters" not in old:
        notes.append("The labelled rows were taken as independent. If not, give labeled_clusters.")
    taken = (
        take_attributes(classifiers, new, "unlabeled"),
        take_attributes(partners, old, "labeled"),
    )
    if ("covariates" in new) != ("covariates" in old):
        raise InputError(
            "Covariates are needed for both the unlabelled and the labelled rows. Name columns "
            "that both tables have, or pass covariates and labeled_covariates."
        )
    return list(taken[0].values()), list(taken[1].values())


def _check_labels(
    beliefs: list[Tensor], truths: list[Table], seen: list[Table], classes: int, labels: Any
) -> None:
    for rows, other in zip(truths[1:], beliefs[1:], strict=True):
        if not torch.equal(other, beliefs[0]):
            row = int((other != beliefs[0]).any(-1).nonzero()[0])
            raise InputError(
                f"{seen[0].where(row, labels)}: {rows.source} gives this row another label. "
                "Make the labels agree, or keep the label column in one table only."
            )
    for row in beliefs[0][:, classes:].nonzero()[:1, 0].tolist():
        raise InputError(
            f"{seen[0].where(row)}: class_map leaves out this row's true class. Only predictions "
            "can be left out. Give it a class."
        )


def _members(data: Any, what: str, flat: bool | str) -> tuple[dict[Name, Any], bool]:
    """Split an ensemble into its classifiers' tables. If `flat`, a list's vectors are rows."""
    if isinstance(data, Mapping) and not is_tally(data):
        if not data:
            raise InputError(f"{what} is an empty dict. Give at least one classifier.")
        return {plain(name): table for name, table in data.items()}, True
    stacked = getattr(data, "ndim", 0) == 3
    is_table = (lambda item: getattr(item, "ndim", 0) > 1) if flat else _is_table
    if stacked or (isinstance(data, list | tuple) and any(map(is_table, data[:50]))):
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


def _partners(labeled: dict[Name, Any], classifiers: dict[Name, Any]) -> dict[Name, Any]:
    if set(labeled) != set(classifiers):
        raise InputError(
            f"unlabeled has the classifiers {listing(classifiers)}, but labeled has "
            f"{listing(labeled)}. Give both the same ones, as two dicts or two lists."
        )
    return {name: labeled[name] for name in classifiers}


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


def _check_presence(unknown: list[Table], everything: list[Table], id_column: Name | None) -> None:
    if not unknown[0].length:
        raise InputError(f"{unknown[0].source} has no rows. Give at least one prediction.")
    ids = [key(rows.ids.name) for rows in everything if rows.ids is not None]
    if id_column is not None and key(id_column) not in ids:
        raise InputError(f"No table has the id column {id_column!r}. Check its spelling.")
