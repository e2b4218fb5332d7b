"""Checked measurements, their groups, and whether they can show a distribution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.infer.calibration.design import Design
from torchgb.methods.deconvolution.data.standardise import robust_spread
from torchgb.methods.deconvolution.data.survey import SamplingUnits
from torchgb.methods.deconvolution.model.problem import subject_moments

LEAST_SUBJECTS = 5
_VAGUE = 5  # A known error sd, over the sd of the values that are more precise


@dataclass(frozen=True)
class Measurements:
    """The rows that hold something, sorted by subject."""

    values: np.ndarray  # (rows, p), NaN where missing
    subject: np.ndarray  # (rows,), counting up from 0
    weight: np.ndarray  # (subjects,)
    covariance: np.ndarray | None  # Of the errors, if known: (rows or 1, p, p)
    varying: np.ndarray  # (p,): false for a constant column
    columns: list[Name]
    subjects: list[Name]
    subject_name: str
    named: bool
    dtype: torch.dtype
    notes: list[str]
    covariates: pd.DataFrame  # A column for each, perhaps none
    replicate: np.ndarray  # (rows,): each one's place among its subject's, empty ones included
    in_order: bool  # Whether a subject's rows seem to stand in the order in which they were taken
    group: np.ndarray  # (subjects,): the place among `groups`
    groups: list[Name]
    subject_covariates: pd.DataFrame  # A row for each subject, and perhaps no column
    design: Design  # Of the whole survey, with a row for each subject
    units: SamplingUnits | None
    #: Values whose known error is so large that they are missing in `values`; NaN elsewhere.
    vague: np.ndarray | None = None

    @cached_property
    def moments(self) -> tuple[np.ndarray, ...]:
        """Each subject's counts, means and variances."""
        return subject_moments(self.values, self.subject)

    def of_group(self, place: int) -> "Measurements":
        """Keep one group's subjects."""
        chosen = self.group == place
        rows, shared = chosen[self.subject], self.covariance is None or len(self.covariance) == 1
        return replace(
            self,
            values=self.values[rows],
            subject=(chosen.cumsum() - 1)[self.subject[rows]],
            weight=self.weight[chosen],
            covariance=self.covariance if shared else self.covariance[rows],  # type: ignore[index]
            subjects=[self.subjects[at] for at in np.flatnonzero(chosen)],
            notes=[],
            covariates=self.covariates[rows],
            replicate=self.replicate[rows],
            group=self.group[chosen],
            subject_covariates=self.subject_covariates[chosen],
            units=self.units and self.units.at(chosen),
            vague=None if self.vague is None else self.vague[rows],
        ).fit_to_learn_from()

    def fit_to_learn_from(self) -> "Measurements":
        """Refuse data that cannot show a distribution, and mark the constant columns."""
        having = (self.moments[0][self.weight > 0] > 0).sum(0)
        if (few := having < LEAST_SUBJECTS).any():
            raise InputError(
                f"{listing(np.array(self.columns, object)[few])} have values for as few as "
                f"{having.min()} subjects, and a distribution needs at least {LEAST_SUBJECTS}. "
                "Check the subjects, or leave those columns out."
            )
        if self.units and len(np.unique(self.units.unit[self.weight > 0])) < 2:
            raise InputError(
                "All subjects that count are in one cluster, which shows no variance. Give several."
            )
        counted = self.values[self.weight[self.subject] > 0]
        varying = np.nanmax(counted, 0) > np.nanmin(counted, 0)
        if not varying.any():
            raise InputError(f"{listing(self.columns)} never vary. Choose columns that do.")
        return replace(self, varying=varying)

    def with_vague_aside(self) -> "Measurements":
        """Set aside the cells whose known error dwarfs the spread of the more precise ones."""
        if self.covariance is None or len(self.covariance) == 1:
            return self
        variances = np.diagonal(self.covariance, axis1=1, axis2=2)
        vague = np.column_stack(list(map(_vague, self.values.T, variances.T)))
        if not vague.any():
            return self
        note = f"{vague.sum():,} cells have a huge known error, and count for next to nothing."
        values, aside = (np.where(mask, np.nan, self.values) for mask in (vague, ~vague))
        return replace(self, values=values, vague=aside, notes=[*self.notes, note])


def require_replicates(data: Measurements) -> None:
    """Refuse to learn errors from data that cannot show them."""
    count = data.moments[0][data.weight > 0]
    lacking = (count.max(0) < 2) & data.varying
    if lacking.any():
        names = [name for name, lacks in zip(data.columns, lacking, strict=True) if lacks]
        raise InputError(
            f"No subject has replicates of {listing(names)}. With one measurement each, spread "
            "between subjects cannot be told from error. Check that subject (--subject) repeats "
            "on a subject's rows, or give the errors' known size (error_covariance, --error-sd)."
        )


def _vague(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """From the most precise cells on, take in all whose error is not far above their spread."""
    seen = ~np.isnan(values)
    limit = np.sort(variances[seen])[: max(2 * LEAST_SUBJECTS, seen.sum() // 50)][-1]
    while True:
        spread = robust_spread(values[seen & (variances <= limit), None])[0]
        wider = _VAGUE**2 * max(spread**2, np.median(variances[seen & (variances <= limit)]))
        if not (seen & (variances > limit) & (variances <= wider)).any():
            return seen & (variances > limit) & (spread > 0)
        limit = wider
