"""The label map: which fine types each data set's labels stand for."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.memory import fits_in_memory
from torchgb.core.tables.names import encode, key, plain

UNMAPPED = -1


def factorized(names: Any) -> tuple[np.ndarray, list[Name | None]]:
    """Return a code for each name, and the distinct names. A missing one is None."""
    codes, distinct = encode(np.asarray(names, object), blank=True)
    missing = codes < 0
    return np.where(missing, len(distinct), codes), [*distinct, *([None] if missing.any() else [])]


@dataclass(frozen=True)
class Bins:
    """Bins are numbered: first the map's, and then one for each type alone.

    Attributes:
        types: The fine types, sorted.
        entries: The map's (data set, label). The data set is None if the map names none.
        members: Booleans (bins, types).
    """

    types: list[Any]
    entries: list[tuple[Name | None, Name]]
    members: np.ndarray

    @classmethod
    def of_types(cls, types: list[Any]) -> Self:
        """Let each label be a type."""
        remedy = "If a column of ids was read as labels, name another."
        fits_in_memory(24 * len(types) ** 2, f"{len(types):,} types", remedy)
        return cls(types, [], np.eye(len(types), dtype=bool))

    @classmethod
    def of_table(cls, table: Any) -> Self:
        """Read a table with a row for each type in each label's bin."""
        columns = set(table.columns) if isinstance(table, pd.DataFrame) else set()
        if not {"label", "fine_type"} <= columns or not len(table):
            raise InputError(
                "The label map must be a table with rows, and the columns 'dataset', 'label' and "
                f"'fine_type', but has {listing(sorted(columns, key=str)) or 'none'}. Give a row "
                "for each fine type that a label may mean."
            )
        table = table[[name for name in ("dataset", "label", "fine_type") if name in columns]]
        if (gaps := table.isna().any(axis=1)).any():
            raise InputError(
                f"The label map has gaps in rows {listing(table.index[gaps])}. Fill them."
            )
        datasets = map(plain, table["dataset"]) if "dataset" in columns else [None] * len(table)
        pairs = list(zip(datasets, map(plain, table["label"]), strict=True))
        fine = list(map(plain, table["fine_type"]))
        fine = fine if len(set(map(type, fine))) == 1 else list(map(str, fine))
        types, entries = sorted(set(fine)), list(dict.fromkeys(pairs))
        members = np.zeros((len(entries), len(types)), bool)
        members[list(map(entries.index, pairs)), list(map(types.index, fine))] = True
        return cls(types, entries, np.vstack([members, np.eye(len(types), dtype=bool)]))

    @property
    def labels(self) -> list[Any]:
        """Each bin's name."""
        return [label for _, label in self.entries] + self.types

    def reaching(self, types: np.ndarray) -> np.ndarray:
        """Return whether each bin holds any of the types at which a mask is true."""
        return self.members @ types

    def table(self) -> pd.DataFrame | None:
        """Invert `of_table`."""
        rows = [
            (*self.entries[b], self.types[t])
            for b, t in np.argwhere(self.members[: len(self.entries)])
        ]
        return (
            pd.DataFrame(rows, columns=["dataset", "label", "fine_type"]).dropna(axis=1)
            if rows
            else None
        )

    def of_dataset(self, dataset: Name | None) -> list[int]:
        """Return the bins that a data set labels with."""
        if not self.entries:
            return list(range(len(self.types)))
        known = list(dict.fromkeys(name for name, _ in self.entries))
        if known == [None] or (dataset is None and len(known) == 1):
            return list(range(len(self.entries)))
        found = [at for at, (name, _) in enumerate(self.entries) if key(name) == key(dataset)]
        if not found:
            raise InputError(
                f"The label map has the data sets {listing(known)}, but not {dataset!r}. Name one "
                "of those with dataset= (--dataset-column, or the file's name), or add its labels."
            )
        return found

    def codes(self, labels: np.ndarray, datasets: np.ndarray) -> np.ndarray:
        """Return each row's bin, or UNMAPPED."""
        (label_codes, names), (dataset_codes, owners) = factorized(labels), factorized(datasets)
        pairs, inverse = np.unique(dataset_codes * len(names) + label_codes, return_inverse=True)
        bins = [self._by_label(owner) for owner in owners]
        found = [self._code(bins[pair // len(names)], names[pair % len(names)]) for pair in pairs]
        return np.array(found, int)[inverse]

    def _by_label(self, dataset: Name | None) -> dict[str, list[int]]:
        """With no data set named, a label may be any data set's, or a fine type."""
        found: dict[str, list[int]] = {}
        labels = self.labels
        for at in range(len(self.members)) if dataset is None else self.of_dataset(dataset):
            found.setdefault(key(labels[at]), []).append(at)
        return found

    def _code(self, bins: dict[str, list[int]], label: Name | None) -> int:
        found = [] if label is None else bins.get(key(label), [])
        mapped = self.members[[at for at in found if at < len(self.entries)]]
        if (mapped != mapped[:1]).any():
            raise InputError(
                f"The label {label!r} has different types in different data sets. Say which data "
                "set each row is from, with dataset= (--dataset-column)."
            )
        return found[0] if found else UNMAPPED


def inseparable(members: np.ndarray) -> list[list[int]]:
    """Return the groups of types that every one of these bins holds all or none of."""
    group = np.unique(members.T, axis=0, return_inverse=True)[1].ravel()
    found = [np.flatnonzero(group == g).tolist() for g in range(group.max() + 1)]
    return sorted(types for types in found if len(types) > 1 and members[:, types].any())


def overshadowed(members: np.ndarray) -> list[tuple[int, int]]:
    """Return each type that these bins hold only with another, which some hold without it."""
    together = members.T.astype(int) @ members
    own = together.diagonal()
    within = (together == own[:, None]) & (own > own[:, None]) & (own[:, None] > 0)
    return [(at, int(row.argmax())) for at, row in enumerate(within) if row.any()]
