"""From probabilities of fine types to labels."""

from typing import ClassVar

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchgb.core.errors import InputError
from torchgb.core.fit import Fit, to_numpy
from torchgb.core.tables.names import plain
from torchgb.methods.binned.adaptation import LEAST_CELLS
from torchgb.methods.binned.data.cells import Cells
from torchgb.methods.binned.data.label_map import Bins, factorized
from torchgb.methods.binned.result import BinnedFit

UNASSIGNED = "unassigned"
# On a new study the probabilities are too sure, and a discriminant's most of all.
_THRESHOLD, _ADAPTED_THRESHOLD, _PANEL_THRESHOLD = 0.5, 0.99, 0.999


class AnnotationFit(Fit):
    """Each cell's label: its fine type if that is sure enough, or else a coarser one."""

    _kind: ClassVar[str] = "annotation"

    @property
    def probabilities(self) -> pd.DataFrame:
        """The probability of each fine type (columns) for each cell (rows)."""
        cells = pd.Index(self._labels["cell"], name="cell")
        return pd.DataFrame(
            to_numpy(self._tensors["probabilities"]), cells, self._labels["type"], copy=True
        )

    @property
    def labels(self) -> pd.Series:
        """Each cell's label."""
        return self.table["label"]

    @property
    def table(self) -> pd.DataFrame:
        """Each cell's label and its likeliest fine type, with their probabilities."""
        fine = self.probabilities
        columns = {
            "label": np.array(self._labels["label"], object)[self._tensors["choice"].numpy()],
            "probability": to_numpy(self._tensors["mass"]),
            "fine_type": fine.idxmax(axis=1).to_numpy(),
            "fine_probability": fine.max(axis=1).to_numpy(),
            "low_quality": ~self._tensors["passed"].numpy(),
        }
        columns |= {n: self._tensors[n].numpy() for n in ("novelty", "novel") if n in self._tensors}
        if "given" in self._tensors:
            columns["given"] = np.array(self._labels["given"], object)[
                self._tensors["given"].numpy()
            ]
        return pd.DataFrame(columns, fine.index)

    @property
    def agreement(self) -> pd.DataFrame:
        """The number of cells with each given label (rows) and each predicted one (columns)."""
        if "given" not in self._tensors:
            raise InputError("No labels were given to compare with. Pass y= (--label-column).")
        table = self.table
        return pd.crosstab(
            table["given"].astype(str).to_numpy(),
            table["label"].astype(str).to_numpy(),
            rownames=["given"],
            colnames=["label"],
        )

    def summary(self, variable: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each label's number of cells, their share, and their mean probability."""
        groups = self.table.groupby("label", sort=False)["probability"]
        table = groups.agg(cells="size", probability="mean").sort_values(
            "cells", ascending=False, kind="stable"
        )
        table.insert(1, "share", table["cells"] / table["cells"].sum())
        return table

    def _facts(self) -> list[str]:
        return [f"{len(self._labels['cell']):,} cells", f"threshold = {self.info['threshold']:g}"]


def annotate_cells(
    fit: BinnedFit,
    module: nn.Linear,
    cells: list[Cells],
    given: np.ndarray | None,
    adapt: bool,
    threshold: float | None,
) -> AnnotationFit:
    """The work of `BinnedClassifier.annotate`."""
    rebuilt = False
    parts, notes, messages = [], dict[str, None](), dict[str | None, None]()
    for query in (query for part in cells for query in fit.queries(part, adapt)):
        if query.adapted:
            logits, novelty, novel = query.adapted(query.x)
            chances = fit.discounted(torch.from_numpy(logits), query).softmax(1)
            chances = chances.to(module.weight.dtype)
        else:
            chances = fit.logits(module, query).softmax(1).cpu()
            novelty, novel = np.full(len(chances), np.nan), np.zeros(len(chances), bool)
        parts.append((chances.numpy(), *query.quality, novelty, novel))
        notes |= dict.fromkeys(query.cells.notes)
        messages[query.warning] = None
        rebuilt |= query.panel is not None
    probabilities, passed, evidence, novelty, novel = map(np.concatenate, zip(*parts, strict=True))
    names, groups = cells[0].names.append([part.names for part in cells[1:]]), {}
    marks, remarks = {"passed": passed}, list(notes)
    adapted = not np.isnan(novelty).all()
    if adapted or rebuilt:
        groups = fit.lineages()
        threshold = threshold or (_PANEL_THRESHOLD if rebuilt else _ADAPTED_THRESHOLD)
    if adapt and fit.profiles:
        marks |= {
            "novelty": np.where(evidence > 0, novelty, np.nan),
            "novel": novel & (evidence > 0),
        }
    if adapted:
        remarks.append(
            f"The model was adapted to these cells. {novel.sum():,} of them resemble no known "
            "type, and are marked novel."
        )
    elif "novel" in marks:
        remarks.append(f"Novelty needs {LEAST_CELLS} cells, so none of these is marked novel.")
    if not passed.all():
        remarks.append(f"{(~passed).sum()} cells fail the filters, and are marked low_quality.")
    limits = np.where(novel | (evidence == 0), np.inf, threshold or _THRESHOLD)
    found = annotate(probabilities, fit.bins, groups, limits, names, marks, given)
    found.info["threshold"] = threshold or _THRESHOLD
    found.notes = remarks
    for message in filter(None, messages):
        found._warn(message)
    return found


def annotate(
    probabilities: np.ndarray,
    bins: Bins,
    groups: dict[tuple[bool, ...], str],
    thresholds: np.ndarray,
    names: pd.Index,
    marks: dict[str, np.ndarray],
    given: np.ndarray | None,
) -> AnnotationFit:
    """Give each row the smallest bin or group that has at least its threshold of its mass.

    `marks` say of each row whether it "passed" the filters, and perhaps whether it is "novel".
    """
    members, labels = _distinct(bins, groups)
    mass = probabilities @ members.T.astype(probabilities.dtype)
    cost = np.where(mass >= thresholds[:, None], members.sum(1) - mass / 2, np.inf)
    sure = np.isfinite(cost.min(1))
    choice = np.where(sure, cost.argmin(1), len(labels))
    held = np.where(sure, mass[np.arange(len(mass)), cost.argmin(1)], probabilities.max(1))
    arrays = {"probabilities": probabilities, "choice": choice, "mass": held} | marks
    named = {"type": bins.types, "label": [*labels, UNASSIGNED], "cell": list(map(plain, names))}
    if given is not None:
        arrays["given"], named["given"] = factorized(given)
    tensors = {name: torch.from_numpy(value) for name, value in arrays.items()}
    return AnnotationFit({}, 1.0, {}, _labels=named, _tensors=tensors)


def _distinct(bins: Bins, groups: dict[tuple[bool, ...], str]) -> tuple[np.ndarray, list]:
    """Return the types and the distinct coarse bins. A name that is taken gets its data set's."""
    found = {
        tuple(row): name
        for row, name in zip(bins.members[len(bins.entries) :], bins.types, strict=True)
    }
    for row, (dataset, label) in zip(bins.members, bins.entries, strict=False):
        taken = str(label) in map(str, found.values())
        found.setdefault(tuple(row), f"{label} ({dataset or 'coarse'})" if taken else label)
    for mask, name in groups.items():
        found.setdefault(mask, f"{name} (any)" if name in map(str, found.values()) else name)
    return np.array(list(found)), list(found.values())


def coarse(
    probabilities: np.ndarray, bins: Bins, datasets: np.ndarray, unrestricted: bool = False
) -> np.ndarray:
    """Return each row's most probable bin among its data set's, or the types they omit too."""
    codes, names = factorized(datasets)
    best = np.empty(len(codes), int)
    for at, name in enumerate(names):
        own = np.array(bins.of_dataset(name))
        own = _with_omitted(bins, own) if unrestricted else own
        best[codes == at] = own[(probabilities[codes == at] @ bins.members[own].T).argmax(1)]
    return best


def error_rate(
    probabilities: np.ndarray,
    bins: Bins,
    codes: np.ndarray,
    datasets: np.ndarray,
    unrestricted: bool = False,
) -> float:
    """Return the share of coarse predictions that miss the label.

    With no data set named, the choice is among the labels that occur and the types that they omit.
    """
    if pd.isna(datasets).all():
        own = _with_omitted(bins, np.unique(codes))
        best = own[(probabilities @ bins.members[own].T).argmax(1)]
    else:
        best = coarse(probabilities, bins, datasets, unrestricted)
    return float((bins.members[best] != bins.members[codes]).any(1).mean())


def _with_omitted(bins: Bins, own: np.ndarray) -> np.ndarray:
    return np.concatenate([own, len(bins.entries) + np.flatnonzero(~bins.members[own].any(0))])
