"""How much more labels would narrow the intervals, and where to get them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchgb.core.fit import Name
from torchgb.methods.quantification.data.statistics import SufficientStatistics
from torchgb.methods.quantification.model.dispersion import gains, side_by_side
from torchgb.methods.quantification.model.priors import Prior

_STEPS = 500


class Plan(NamedTuple):
    """What `fit.plan(n)` advises.

    Attributes:
        widths: By class, the interval's width `now`, and as `planned` with the further labels.
        labels: How many rows to label, by true class or by prediction, as the others were chosen.
            For a random sample, how many of each class to expect.
    """

    widths: pd.DataFrame
    labels: pd.Series


class Budget(NamedTuple):
    """Where the variance of C shares comes from, to first order. Labels come from H sources."""

    parts: np.ndarray  # (H, C): each source's, times its worth
    worth: np.ndarray  # (H,): in labelled rows
    fixed: np.ndarray  # (C,): the unlabelled rows'
    prevalence: np.ndarray  # (C,)
    counted: np.ndarray  # (): the labels that also count as a random sample

    def variance(self, more: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the variances (..., C) with `more` (..., H) labels, without any prior."""
        p, variance = self.prevalence, self.fixed + (1 / (self.worth + more)) @ self.parts + 1e-300
        if not self.counted:
            return variance
        added = np.broadcast_to(more, np.broadcast(more, self.worth).shape).sum(-1, keepdims=True)
        return 1 / (1 / variance + (self.counted + added) / (p * (1 - p) + 1e-300))


def joint_budget(
    statistics: SufficientStatistics,
    prior: Prior,
    eta: float,
    p: np.ndarray,
    matrices: np.ndarray,
    counted: float,
) -> Budget:
    """Return the budget of the paper's posterior, whose means are `p` and `matrices`."""
    gain = gains(statistics.unlabeled, side_by_side(matrices)[None])[1][0]
    gain = gain.reshape(len(p), len(matrices), -1).swapaxes(0, 1) * statistics.rows[:, None, None]
    means, squares = (matrices @ power.swapaxes(1, 2) for power in (gain, gain**2))  # (K, i, c)
    rows = (statistics.labeled.rows.T @ statistics.beliefs**2).mean(0)
    fixed = (p @ squares - (p @ means) ** 2) / statistics.rows[:, None]
    return Budget(
        p[:, None] ** 2 * np.maximum(squares - means**2, 0).sum(0) / eta,
        rows + (1 + prior.concentration.sum(-1).mean(0)) / eta,
        np.maximum(fixed, 0).sum(0) / eta,
        p,
        np.array(counted),
    )


def plan(budget: Budget, count: int, widths: pd.Series, z: float, sources: Sequence[Name]) -> Plan:
    """Share out `count` labels so that the sum of the `widths` falls most. Those span 2 z sds."""
    p, size = budget.prevalence, len(budget.prevalence)
    flat = size**2 * (size + 1) / (size - 1)  # The precision of a share under a flat prior.

    def sd(more: np.ndarray | float) -> np.ndarray:
        return (1 / budget.variance(more) + flat) ** -0.5

    # A posterior that is cut off at zero or one has its mean further inside than its peak.
    room = np.sqrt(np.maximum(np.stack([p, 1 - p]) ** 2 - 2 / np.pi * sd(0) ** 2, 0))

    def width(more: np.ndarray | float) -> np.ndarray:
        margin = z * sd(more)
        return sum(np.minimum(side, margin) for side in room) + 1e-300

    now = width(0)
    if budget.counted:
        more = np.diff(np.round(count * p.cumsum() / p.sum()), prepend=0)
    else:
        more, eye = np.zeros(len(budget.worth)), np.eye(len(budget.worth))
        for step in np.diff(np.round(np.linspace(0, count, min(count, _STEPS) + 1))):
            more[(width(more + step * eye) / now @ widths.to_numpy()).argmin()] += step
    return Plan(
        pd.DataFrame({"now": widths, "planned": widths * width(more) / now}),
        pd.Series(more.astype(int), pd.Index(sources), name="labels"),
    )
