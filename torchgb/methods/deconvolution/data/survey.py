"""Give intervals the width that a survey's clusters and strata call for.

The sampler takes the subjects for independent. To first order, an estimate moves with the weighted
means of the subjects' statistics (see `statistics`), by slopes that the posterior itself shows. So
that part of its variance can be exchanged for a jackknife over the sampling units. The slopes are
those of Giordano and Broderick 2023, "The Bayesian Infinitesimal Jackknife for Variance".
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from torchgb.core.fit import describe
from torchgb.core.placement import CPU
from torchgb.infer.calibration.design import Design

Bounds = tuple[float, float]
ANY, POSITIVE, SHARE = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)
SUMMARY_BOUNDS = {"mean": ANY, "sd": POSITIVE, "correlation": (-1.0, 1.0)}
SHARED = -1  # The owner of a statistic that bears on every variable
_RIDGE = 0.01  # Of the statistics' correlations, which are close to singular


@dataclass(frozen=True)
class SamplingUnits:
    """The units that were drawn. Those of a whole survey stay when some subjects are chosen."""

    unit: np.ndarray  # (subjects,)
    stratum: np.ndarray  # (units,)

    @classmethod
    def of(cls, design: Design) -> Self:
        """Read a design that has a row for each subject."""
        return cls(*(own.numpy() for own in design.units(design.rows or 0, CPU)))

    def at(self, subjects: np.ndarray) -> Self:
        """Keep some subjects."""
        return replace(self, unit=self.unit[subjects])

    def jackknife(self, scores: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """Return the covariance of the sum of scores (subjects, d), which are weighted already.

        Each replicate drops a unit, whose stratum makes up for it, and restores the total weight.
        """
        sums = _totals(np.column_stack([scores, weight]), self.unit, len(self.stratum))
        sizes = np.bincount(self.stratum)[self.stratum, None]
        others = _totals(sums, self.stratum, self.stratum.max() + 1)[self.stratum] - sums
        whole = sums.sum(0)
        moved = whole - sums + others / (sizes - 1)
        changes = moved[:, :-1] * whole[-1] / moved[:, -1:].clip(1e-9 * whole[-1]) - whole[:-1]
        return (changes * (1 - 1 / sizes)).T @ changes

    def freedom(self, weight: np.ndarray) -> float:
        """Satterthwaite's degrees of freedom: units less strata, or fewer if units are unequal."""
        squares = np.bincount(self.unit, weight / weight.sum(), len(self.stratum)) ** 2
        sizes = np.bincount(self.stratum)[self.stratum]
        return max(1.0, float(squares.sum() ** 2 / (squares**2 * sizes / (sizes - 1)).sum()))


class Survey(NamedTuple):
    """What a result keeps of its design, in terms of the means of d statistics."""

    simulated: Tensor  # (chains, draws, d): their values in data that each draw has made
    independent: Tensor  # (d, d): their covariance, as the sampler takes it
    designed: Tensor  # (d, d): and by the jackknife
    owners: Tensor  # (d, 2): the variables that each is made from
    freedom: Tensor  # ()

    def widen(self, draws: Tensor, variables: Sequence[int], bounds: Bounds) -> Tensor:
        """Scale draws (chains, draws, ...) of quantities of some variables about their means."""
        used = torch.isin(self.owners, self.owners.new_tensor([*variables, SHARED])).all(1)
        used &= self.independent.diagonal() > 0
        sd = self.independent.diagonal()[used].sqrt()
        independent, designed = (own[used][:, used] / sd.outer(sd) for own in self[1:3])
        simulated = self.simulated.flatten(0, 1)[:, used] / sd
        mean = draws.mean((0, 1))
        offsets = (draws - mean).reshape(len(simulated), -1)
        moves = (simulated - simulated.mean(0)).T @ torch.nn.functional.normalize(offsets, dim=0)
        ridge = _RIDGE * torch.ones_like(sd).diag()
        slopes = torch.linalg.solve(independent + ridge, moves / len(simulated) ** 0.5)
        # Both are shares of the posterior variance. The first passes 1 only by Monte Carlo error.
        before, after = ((slopes * (own @ slopes)).sum(0) for own in (independent, designed))
        factor = (1 + (after - before) / before.clamp(min=1)).clamp(min=0).sqrt()
        return (mean + (factor * offsets).view(draws.shape)).clamp(*bounds)

    def widen_summaries(self, summaries: dict[str, Tensor]) -> dict[str, Tensor]:
        """Widen the draws of the means, sds and correlations."""
        singles, found = range(summaries["mean"].shape[-1]), {}
        for name, draws in summaries.items():
            owners = itertools.combinations(singles, 2 if name == "correlation" else 1)
            each = zip(draws.unbind(-1), owners, strict=True)
            found[name] = torch.stack([self.widen(*own, SUMMARY_BOUNDS[name]) for own in each], -1)
        return found

    def with_student(self, table: pd.DataFrame, level: float, bounds: Bounds) -> pd.DataFrame:
        """Stretch a table's intervals for the error of a variance from few units."""
        tail = (1 + level) / 2
        stretch, mean = stdtrit(float(self.freedom), tail) / ndtri(tail), table["mean"]
        ends = {end: mean + stretch * (table[end] - mean) for end in ("lower", "upper")}
        return table.assign(**{end: own.clip(*bounds) for end, own in ends.items()})


def summarise(
    survey: Survey | None,
    draws: Tensor,
    variables: Sequence[int],
    bounds: Bounds,
    level: float,
    independent: bool = True,
) -> pd.DataFrame:
    """As `describe`, under a design if there is one. The draws may be `thinned`."""
    if survey is None:
        return describe(draws, level, independent)
    if draws.shape[:2] != survey.simulated.shape[:2]:
        survey = survey._replace(simulated=thinned(survey.simulated))
    table = describe(survey.widen(draws, variables, bounds), level, independent)
    return survey.with_student(table, level, bounds)


def thinned(draws: Tensor) -> Tensor:
    """Map (chains, draws, ...) to one chain of at most 500 even draws, for costly quantities."""
    return draws.flatten(0, 1)[None, :: -(-draws.shape[:2].numel() // 500)]


def _totals(values: np.ndarray, code: np.ndarray, count: int) -> np.ndarray:
    totals = np.zeros((count, values.shape[1]))
    np.add.at(totals, code, values)
    return totals
