"""Read a table of votes, gold labels and workers' priors, all by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.memory import fits_in_memory
from torchgb.core.tables.columns import doubtful_names
from torchgb.core.tables.names import encode, finder, key, numbers_first, plain, positions
from torchgb.methods.discrete.layouts import as_long


@dataclass(frozen=True)
class Votes:
    """The votes that have a label, as places in the lists of names."""

    task: np.ndarray
    worker: np.ndarray
    label: np.ndarray
    tasks: list[Name]
    workers: list[Name]
    classes: list[Name]
    gold: np.ndarray  # By task; -1 if unknown.
    missing: int
    repeated: int
    notes: list[str]


def read_votes(
    table: Any, columns: Sequence[str], classes: Sequence[Name] | None, gold: Any, layout: str
) -> Votes:
    """Check and encode. `columns` names the task, worker and label columns."""
    notes: list[str] = []
    table = as_long(table, columns, layout, notes)
    if any(list(table.columns).count(name) != 1 for name in columns) or len(set(columns)) < 3:
        raise InputError(
            f"The votes need one column each called {listing(columns)}, but have "
            f"{listing(table.columns)}. Rename them, or say which is which. If each column is a "
            "worker, pass layout='wide' (--layout wide)."
        )
    (task, tasks), (worker, workers), (label, seen) = (
        encode(table[name], numbers_first) for name in columns
    )
    cast = label >= 0
    for name, lacking in zip(columns, (task < 0, (worker < 0) & cast), strict=False):
        if lacking.any():
            unit = f"{table.attrs['source']}, line" if "source" in table.attrs else "Row"
            raise InputError(
                f"{unit} {listing(table.index[lacking].tolist())} has no {name}. Fill it in."
            )
    if not cast.any():
        raise InputError(f"No row has a vote in the column {columns[2]!r}. Check the table.")

    known = _gold(gold, columns, notes)
    find = finder(tasks if known else [])
    # If no name matches, they are more likely misspelt, and are refused below.
    if 0 < len(unvoted := [name for name in known if find(name) is None]) < len(known):
        notes.append(f"{len(unvoted)} gold tasks are not among the votes: {listing(unvoted)}.")
        known = {name: label for name, label in known.items() if find(name) is not None}
    classes = _classes(classes, seen, known)
    truth = np.full(len(tasks), -1)
    at = positions("gold", list(known), tasks) if known else []
    truth[at] = positions("gold", list(known.values()), classes)
    label = np.array(positions(f"The column {columns[2]!r}", seen, classes))[label[cast]]
    task, worker = task[cast], worker[cast]
    missing, repeated = int((~cast).sum()), len(task) - len(pd.unique(task * len(workers) + worker))
    if missing:
        notes.append(f"{missing} rows have no label, and count as no vote.")
    if repeated:
        notes.append(
            f"{repeated} votes repeat a task and worker. Those of one pair share one vote."
        )
    notes += doubtful_names(columns[2], pd.Series(seen, dtype=object))
    others = [name for name in table.columns if name not in columns]
    if others:
        notes.append(f"The columns {listing(others)} are not used.")
    return Votes(task, worker, label, tasks, workers, classes, truth, missing, repeated, notes)


def _classes(
    given: Sequence[Name] | None, seen: list[Name], gold: Mapping[Any, Name]
) -> list[Name]:
    if given is not None:
        classes = list(map(plain, given))
        if len({key(name) for name in classes}) < len(classes):
            raise InputError(f"classes repeats a name: {listing(classes)}. List each once.")
    else:
        classes = seen
        unknown = {name for name in gold.values() if key(name) not in set(map(key, seen))}
        if unknown:
            raise InputError(
                f"No worker used the gold labels {listing(unknown)}; they used {listing(seen)}. "
                "Correct the spelling, or list all the classes."
            )
    if len(classes) < 2:
        raise InputError(f"There is only the class {listing(classes)}. List the other classes too.")
    return classes


def _gold(gold: Any, columns: Sequence[str], notes: list[str]) -> dict[Name, Name]:
    if gold is None:
        return {}
    if isinstance(gold, pd.DataFrame) and {columns[0], columns[2]} <= set(gold.columns):
        gold = gold.set_index(columns[0])[columns[2]]
    if not isinstance(gold, Mapping | pd.Series):
        raise InputError(
            f"gold must be labels by task, or a table with {columns[0]!r} and {columns[2]!r}."
        )
    known: dict[Name, Name] = {}
    filled = [(task, label) for task, label in gold.items() if not pd.isna(label) and key(label)]
    if blanks := len(gold) - len(filled):
        notes.append(f"{blanks} rows of gold have no label, and count as not known.")
    for task, label in filled:
        if key(known.setdefault(key(task), plain(label))) != key(label):
            raise InputError(f"The gold task {task!r} has two labels. Give it one.")
    return known


def read_priors(prior: Any, by_worker: Mapping[Name, Any] | None, votes: Votes) -> np.ndarray:
    """Return Dirichlet concentrations (workers, true, vote). Those to be learned are zeros."""
    size = len(votes.classes)
    fits_in_memory(
        200 * len(votes.workers) * size**2,
        f"{size:,} classes and {len(votes.workers):,} workers",
        "Check that the label column holds classes, and merge rare ones.",
    )
    priors = np.zeros((len(votes.workers), size, size))
    if isinstance(prior, str):
        checks.one_of("prior, if not counts,", prior, ["auto"])
    else:
        priors += _matrix("prior", prior, votes.classes)
    given = dict(by_worker or {})
    for at, (name, own) in zip(
        positions("worker_priors", list(given), votes.workers), given.items(), strict=True
    ):
        priors[at] = _matrix(f"The prior of worker {name!r}", own, votes.classes)
    return priors


def _matrix(what: str, prior: Any, classes: list[Name]) -> np.ndarray:
    size = len(classes)
    try:
        matrix = np.array(prior, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape == (2,):
        matrix = np.where(np.eye(size, dtype=bool), *matrix)
    elif isinstance(prior, pd.DataFrame) and matrix.shape == (size, size):
        rows, columns = (positions(what, classes, list(axis)) for axis in prior.axes)
        matrix = matrix[np.ix_(rows, columns)]
    if matrix.shape != (size, size) or not ((matrix > 0) & np.isfinite(matrix)).all():
        raise InputError(
            f"{what} must be two counts above 0, for the right label and for each wrong one, or a "
            f"{size} x {size} matrix of such counts."
        )
    return matrix
