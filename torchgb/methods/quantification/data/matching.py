"""Match the arguments of `quantify` with each other: classifiers, classes and rows, by name."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.memory import fits_in_memory
from torchgb.core.tables.names import key, plain, twins_warning
from torchgb.methods.quantification.data import alignment, bins
from torchgb.methods.quantification.data.binary import complete_pairs
from torchgb.methods.quantification.data.class_map import fold, read_class_map
from torchgb.methods.quantification.data.classes import find_classes, given_classes, split_names
from torchgb.methods.quantification.data.counts import is_tally, read_counts
from torchgb.methods.quantification.data.probabilities import result_dtype, to_shares
from torchgb.methods.quantification.data.row_attributes import (
    RowAttributes,
    check_sides,
    column_names,
    has_columns,
    take_sides,
)
from torchgb.methods.quantification.data.table_outlines import outlines
from torchgb.methods.quantification.data.tables import Table, read_rows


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
    sides: RowAttributes
    labeled_sides: RowAttributes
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
    notes: list[str] = []
    warnings: list[str] = []
    new_sides, old_sides = _take_sides(classifiers, partners, reading, notes)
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
    for sides, rows in zip(new_sides + old_sides, unknown + seen, strict=True):
        check_sides(sides, rows)

    complete_pairs([*unknown, *seen, *truths], given, reading.matrix_classes)
    if reading.bins is not None:
        if partial and not truths and np.ndim(reading.bins) == 0:
            raise InputError("Chunks and shards cannot find equally filled bins. List the edges.")
        edges = bins.find_edges(reading.bins, (truths + unknown)[0])
        given = bins.bin_names(edges, given)
        unknown, seen, truths = (
            [bins.to_bins(rows, edges, given) for rows in tables]
            for tables in (unknown, seen, truths)
        )

    def outlined() -> list[Table]:
        return outlines(earlier, unknown if partial or not earlier else [])

    everything = outlined() + seen + truths
    names = given or find_classes(everything, reading.matrix_classes, class_map, notes, partial)
    if len(names) < 2 and not partial:
        raise InputError(f"Only the class {listing(names)} was found. Give at least two classes.")
    fits_in_memory(
        # The shortest warm-up of one chain, and the rows as one-hot vectors.
        (1200 * len(names) + 2 * unknown[0].length) * len(classifiers) * len(names),
        f"{len(names):,} classes",
        "Merge classes. If a column of ids was read as classes, leave it out.",
    )
    warnings += [] if given else twins_warning(names, "classes")
    classes = names
    if reading.matrix_truths and not truths:
        classes, names = given or reading.matrix_truths, reading.matrix_classes or names
    elif truths and class_map is None and reading.bins is None:
        classes, names = split_names(names, outlined() + seen, truths, bool(given))

    def shares(rows: Table) -> Tensor:
        if class_map is None:
            return to_shares(rows, classes if any(rows is own for own in truths) else names)
        return fold(rows, names, class_map)

    if counts:
        new, sides = alignment.stacked([shares(rows) for rows in unknown], new_sides)
    else:
        new = [alignment.aligned(shares(rows), rows, unknown[0]) for rows in unknown]
        sides = alignment.aligned_sides(new_sides, unknown)
    old = [alignment.aligned(shares(rows), rows, seen[0]) for rows in seen] or [a[:0] for a in new]
    beliefs = [alignment.aligned(shares(rows), rows, seen[0]) for rows in truths]
    beliefs = beliefs or [new[0].new_zeros(0, len(classes))]
    _check_labels(beliefs, truths, seen, len(classes), labels)
    everything = outlined() + seen + truths  # Now with their remarks.

    return Inputs(
        classes,
        names,
        list(classifiers),
        ensemble,
        new,
        old,
        beliefs[0][:, : len(classes)],
        bool(counts),
        sides,
        alignment.aligned_sides(old_sides, seen),
        seen[0] if seen else None,
        result_dtype(new),
        list(dict.fromkeys(notes + [note for rows in everything for note in rows.all_notes()])),
        warnings + [warning for rows in everything for warning in rows.warnings()],
        everything[: len(classifiers)],
    )


def _take_sides(
    classifiers: dict[Name, Any], partners: dict[Name, Any], reading: Reading, notes: list[str]
) -> tuple[list[RowAttributes], list[RowAttributes]]:
    """Take the side columns out of the tables. Those named for one set serve the other too."""
    new = {"by": reading.by, "weights": reading.weights, "covariates": reading.covariates}
    old = {"weights": reading.labeled_weights, "covariates": reading.labeled_covariates}
    new["clusters"], old["clusters"] = reading.clusters, reading.labeled_clusters
    new, old = ({role: v for role, v in given.items() if v is not None} for given in (new, old))
    for role, value in new.items():
        names = column_names(value, classifiers)
        if role not in old and names and has_columns(names, partners):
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
    taken = take_sides(classifiers, new, "unlabeled"), take_sides(partners, old, "labeled")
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
