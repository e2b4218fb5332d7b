"""The data once they have been read and summed. No later step depends on the number of rows."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name, to_numpy
from torchgb.core.tables.names import finder
from torchgb.methods.quantification.data.chunks import Tally, sample_rows
from torchgb.methods.quantification.data.classes import own_columns
from torchgb.methods.quantification.data.covariates import Term, encode, find_terms
from torchgb.methods.quantification.data.matching import Inputs
from torchgb.methods.quantification.data.moments import Moments, Sums, distinct, normalised
from torchgb.methods.quantification.data.row_attributes import population_codes, survey_weights
from torchgb.methods.quantification.reservoir import Reservoir


@dataclass(frozen=True)
class Labeled:
    """The labelled rows, in u groups of equal covariates and belief, sorted by the covariates."""

    covariates: np.ndarray  # (u, terms)
    beliefs: np.ndarray  # (u, C)
    moments: Moments

    @classmethod
    def of(cls, covariates: np.ndarray, beliefs: np.ndarray, moments: Moments) -> Self:
        """Merge equal groups, and leave out empty ones."""
        filled = moments.rows.any(1)
        keys, group = distinct(np.concatenate([covariates, beliefs], 1)[filled])
        covariates, beliefs = np.split(keys, [covariates.shape[1]], 1)
        return cls(covariates, beliefs, moments[filled].merged(group, len(keys)))

    @classmethod
    def summed(cls, covariates: np.ndarray, beliefs: np.ndarray, sums: Sums) -> Self:
        """Weights matter only within a true class, so each class gets its effective size."""
        return cls.of(covariates, beliefs, Moments.of(sums).effective(beliefs.argmax(1)))

    def inflated(self, effect: float) -> Self:
        """Shrink every class to its effective size under a design effect."""
        moments = self.moments.inflated(np.full(len(self.beliefs), effect))
        return replace(self, moments=moments.effective(self.beliefs.argmax(1)))

    def among(self, calibrated: np.ndarray) -> Self:
        """Condition on the true and the predicted class both being in a mask (C,)."""
        beliefs = self.beliefs * calibrated
        inside = beliefs.sum(1, keepdims=True)
        moments = self.moments.scaled(inside[..., None] * calibrated)
        return self.of(self.covariates, beliefs / np.where(inside > 0, inside, 1), moments)


@dataclass(frozen=True)
class Data:
    """Unlabelled rows in cells of equal population and covariates, and the labelled rows."""

    classes: list[Name]
    outputs: list[Name]  # What is predicted: usually the classes.
    classifiers: list[Name]
    ensemble: bool
    dtype: torch.dtype
    device: torch.device  # Where the draws go.
    cells: Moments
    covariates: np.ndarray  # (cells, terms)
    population: np.ndarray  # (cells,): positions in `populations`, or zeros
    labeled: Labeled
    sizes: dict[str, int]  # The numbers of rows, for `info`.
    populations: list[Name] | None = None
    terms: list[Term] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    inputs: Inputs | None = None  # For naming a row in a message.
    sample: Reservoir | None = None  # Of the unlabelled rows, grouped by population.
    labeled_sample: Reservoir | None = None  # Grouped by their likeliest class.
    counted: bool = False  # Whether the unlabelled rows are counts.
    clustered: tuple[str, ...] = ()  # Which of "unlabeled" and "labeled" have clusters,
    design_effects: dict[str, float] = field(default_factory=dict)  # and by how much that counts.
    overall_effect: float = 1.0  # What `cells` leave of it, for all populations together.
    label_effect: float = 1.0  # That of the labels' own shares.
    # The labelled rows again, if they have populations. Their group is population x C + class.
    own_sample: Reservoir | None = None

    def __post_init__(self) -> None:
        totals = self.cells.rows.sum(0)
        if silent := [
            name for name, total in zip(self.classifiers, totals, strict=True) if not total
        ]:
            owner = f" of classifier {listing(silent)}" if self.ensemble else ""
            raise InputError(
                f"No unlabelled prediction{owner} counts: all have a weight or count of 0, or "
                "class_map leaves them out. Give at least one that counts."
            )

    @classmethod
    def of(cls, inputs: Inputs, tally: Tally, home: torch.device) -> Self:
        """Join the summed unlabelled rows with the labelled ones."""
        shape, cpu = (len(inputs.classifiers), len(inputs.outputs)), torch.device("cpu")
        notes, warnings = list(inputs.notes), list(inputs.warnings)
        new, old = tally.attributes, inputs.labeled_attributes

        covariates = new.get("covariates"), tally.sizes, old.get("covariates")
        terms = find_terms(*covariates, notes, warnings)
        populations, codes = population_codes(new["by"]) if "by" in new else (None, 0 * tally.sizes)
        design = encode(new["covariates"], terms) if terms else np.zeros((len(codes), 0))
        keys, group = distinct(np.column_stack([codes, design]))
        sums = Sums.zeros(len(keys), *shape, cpu)
        for total, part in zip(sums, tally.sums, strict=True):
            total.index_add_(0, torch.from_numpy(group), part)
        cells = Moments.of(sums).coupled() if inputs.counted else Moments.of(sums)

        beliefs = to_numpy(normalised(inputs.beliefs.cpu()))
        design = encode(old["covariates"], terms) if terms else beliefs[:, :0]
        kinds, kind = distinct(np.concatenate([design, beliefs], 1))
        sums = Sums.zeros(len(kinds), *shape, cpu)
        sums.add(inputs.labeled, survey_weights(old), torch.from_numpy(kind))
        likeliest = torch.from_numpy(beliefs.argmax(1) if len(beliefs) else kind)
        clustered = {"unlabeled": tally.clustered, "labeled": "clusters" in old}
        own_sample = None
        if populations and "by" in old:
            find, (names, own) = finder(populations), population_codes(old["by"])
            places = np.array([-1 if (at := find(name)) is None else at for name in names])
            both = torch.from_numpy(places[own] * len(inputs.classes)) + likeliest
            own_sample = sample_rows(inputs.labeled, old, both, shape[1], most=len(beliefs))
        return cls(
            inputs.classes,
            inputs.outputs,
            inputs.classifiers,
            inputs.ensemble,
            tally.dtype,
            home,
            cells,
            keys[:, 1:],
            keys[:, 0].astype(int),
            Labeled.summed(kinds[:, : len(terms)], kinds[:, len(terms) :], sums),
            {"unlabeled_rows": round(float(tally.totals.max())), "labeled_rows": len(beliefs)},
            populations,
            terms,
            notes,
            warnings,
            inputs,
            tally.sample.regrouped(codes),
            sample_rows(inputs.labeled, old, likeliest, shape[1], most=len(beliefs)),
            inputs.counted,
            tuple(name for name, has in clustered.items() if has),
            own_sample=own_sample,
        )

    @property
    def square(self) -> bool:
        """Whether the predictions are the classes."""
        return self.outputs == self.classes

    def plain_shares(self, mean: np.ndarray) -> np.ndarray:
        """Turn a mean prediction (J,) into class shares. What names no class is spread evenly."""
        if self.square:
            return mean
        columns = own_columns(self.classes, self.outputs)
        own = np.zeros(len(self.classes)) if columns is None else mean[columns]
        return own + max(0, 1 - own.sum()) / len(own)

    def label_counts(self) -> np.ndarray:
        """Return the labels by class (C,), at their effective number as a random sample."""
        counts = self.labeled.moments.rows.max(1, initial=0) @ self.labeled.beliefs
        counts = counts * self.design_effects.get("labeled", 1.0)
        if self.labeled_sample is not None and len(self.labeled_sample.weights.unique()) > 1:
            rows = self.labeled_sample.rows()
            counts = np.bincount(rows.group, rows.weights, len(counts)) / rows.fraction
            counts *= rows.weights.sum() / np.square(rows.weights).sum()
        return counts / self.label_effect

    def among_outputs(self, kept: np.ndarray) -> Self:
        """Keep the predictions in a mask (J,). No row may have any other."""
        sample, labeled_sample, own_sample = (
            part and replace(part, scores=part.scores[..., torch.from_numpy(kept)])
            for part in (self.sample, self.labeled_sample, self.own_sample)
        )
        return replace(
            self,
            outputs=[self.outputs[j] for j in np.flatnonzero(kept)],
            cells=self.cells.among(kept),
            labeled=replace(self.labeled, moments=self.labeled.moments.among(kept)),
            sample=sample,
            labeled_sample=labeled_sample,
            own_sample=own_sample,
        )

    def facts(self) -> dict[str, Any]:
        """Return what a checkpoint must agree with."""
        # The terms are centred and scaled, which another machine may round differently.
        terms = [part.astype(np.float32) for part in (self.covariates, self.labeled.covariates)]
        labeled = self.labeled.beliefs.astype(np.float32), self.labeled.moments
        facts = {"classes": self.classes, "data": [self.cells, self.population, terms, labeled]}
        return facts | {"clusters": np.float32(self.overall_effect * self.label_effect)}

    def by_population(self) -> Moments:
        """Return each population's moments, at its effective size."""
        count = len(self.populations or [0])
        return self.cells.merged(self.population, count).effective(np.arange(count))


@dataclass(frozen=True)
class SufficientStatistics:
    """The data without populations or covariates, for K classifiers, C classes and u beliefs."""

    unlabeled: Moments  # One group
    beliefs: np.ndarray  # (u, C), distinct
    labeled: Moments  # u groups

    @classmethod
    def of(cls, data: Data) -> Self:
        unlabeled = data.cells.merged(np.zeros(len(data.cells), int), 1)
        unlabeled = unlabeled.inflated(np.array([data.overall_effect])).effective(np.zeros(1, int))
        labeled = data.labeled
        labeled = Labeled.of(labeled.covariates[:, :0], labeled.beliefs, labeled.moments)
        return cls(unlabeled, labeled.beliefs, labeled.moments)

    @property
    def rows(self) -> np.ndarray:
        """The effective number (K,) of unlabelled rows."""
        return self.unlabeled.rows[0]

    @property
    def mean(self) -> np.ndarray:
        """The mean unlabelled prediction (K, C)."""
        return self.unlabeled.mean[0]

    @property
    def hard(self) -> bool:
        """Whether every prediction names one class."""
        mixed = (np.einsum("gkjkl->jl", part.second) for part in (self.unlabeled, self.labeled))
        return not any(np.triu(products, 1).any() for products in mixed)

    @property
    def sums(self) -> np.ndarray:
        """The labelled predictions (K, u, C), summed by belief."""
        return self.labeled.first.swapaxes(0, 1)

    @property
    def class_rows(self) -> np.ndarray:
        """The effective number (K, C) of labelled rows in each class."""
        return self.labeled.rows.T @ self.beliefs
