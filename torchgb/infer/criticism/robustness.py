"""What `influence` and `sensitivity` return."""

from __future__ import annotations

import pkgutil
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchgb.core import checks
from torchgb.core.errors import FitWarning, InputError, warn_caller
from torchgb.core.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CONCLUSIONS = ("significance", "sign")
_REFITS = 8


@dataclass(frozen=True, repr=False)
class Removal:
    """What `Influence.fewest` returns.

    Attributes:
        changed: Whether a refit without `rows` has changed the conclusion.
        rows: Their labels. If none was found to, those of the last try.
        estimates: The mean and the interval: as fitted, as predicted without them, and as refitted.
        refit: That fit, if one was made.
    """

    changed: bool
    rows: list[Any]
    estimates: pd.DataFrame
    refit: Fit | None

    def __repr__(self) -> str:
        said = "changes" if self.changed else "does not change"
        first = f"Leaving out {len(self.rows)} {said} the conclusion."
        first = first if self.refit else "No removal of up to half of them is predicted to do it."
        return f"{first}\n{self.estimates.to_string(float_format='{:.4g}'.format)}"


class Influence:
    """How each row or cluster moves each estimate, to first order.

    Broderick, Giordano and Meager 2020, "An Automatic Finite-Sample Robustness Metric".

    Attributes:
        effects: By row or cluster, and by estimate: the change in its mean if that one is left out.
    """

    def __init__(
        self,
        effects: pd.DataFrame,
        table: Callable[[Fit, float], pd.DataFrame],
        fit: Fit,
        refit: Callable[[np.ndarray], Fit],
    ) -> None:
        self.effects, self._table, self._fit, self._refit = effects, table, fit, refit

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each estimate's largest effect, and how many removals are predicted to undo it.

        "to_change_significance" moves its interval onto or off zero, and "to_change_sign" its mean
        across. They are blank if half of the rows would not do that. `fewest` confirms them.
        """
        table, found = self._table(self._fit, level), []
        for name, own in self.effects.items():
            row, effects = table.loc[name], own.to_numpy()
            at, counts = np.abs(effects).argmax(), []
            for conclusion in CONCLUSIONS:
                end, sign = _goal(row, conclusion, 0.0)
                counts.append(_needed(_path(effects, sign)[1], abs(row[end])))
            found.append([row["mean"], row["sd"], own.index[at], effects[at] / row["sd"], *counts])
        counted = [f"to_change_{conclusion}" for conclusion in CONCLUSIONS]
        columns = ["mean", "sd", "most_influential", "its_effect_in_sds", *counted]
        return pd.DataFrame(found, self.effects.columns, columns).astype(
            dict.fromkeys(counted, "Int64")
        )

    def fewest(
        self,
        name: str,
        conclusion: str = "significance",
        *,
        threshold: float = 0.0,
        level: float = 0.95,
    ) -> Removal:
        """Find few rows or clusters whose removal changes a conclusion, by up to eight refits.

        They are taken in the order of their effects, so a smaller set may exist.

        Args:
            name: The estimate, as a column of `effects`.
            conclusion: "significance", for whether the interval leaves out `threshold`; or "sign",
                for the side of it on which the mean lies.
            threshold: What the estimate is compared with.
            level: The interval's probability.
        """
        checks.one_of("name", name, list(self.effects))
        checks.one_of("conclusion", conclusion, CONCLUSIONS)
        before = self._table(self._fit, level).loc[name, ["mean", "lower", "upper"]]
        end, sign = _goal(before, conclusion, threshold)
        order, path = _path(self.effects[name].to_numpy(), sign)
        gap, best = (
            abs(before[end] - threshold),
            Removal(False, [], before.to_frame("fitted").T, None),
        )
        count, too_few, enough = _needed(path, gap), 0, len(path) + 1
        for _ in range(_REFITS):
            if count is None or not too_few < count < enough:
                break
            refit, after = self._without(order[:count], name, level)
            moved = sign * (after[end] - before[end])
            rows = {
                "fitted": before,
                "predicted": before + sign * path[count - 1],
                "refitted": after,
            }
            if moved > gap or not best.changed:
                best = Removal(
                    bool(moved > gap),
                    self.effects.index[order[:count]].tolist(),
                    pd.DataFrame(rows).T,
                    refit,
                )
            too_few, enough = (too_few, count) if moved > gap else (count, enough)
            guess = _needed(path, gap * path[count - 1] / max(moved, gap / 3)) or len(path)
            count = min(max(guess, too_few + 1), enough - 1)
        if best.refit and not best.refit.converged:
            warn_caller(f"The refit has not converged. {' '.join(best.refit.warnings)}")
        return best

    def plot(self, name: str | None = None) -> Figure:
        """Draw one estimate's effects, and its path as the most influential go.

        By default it is the estimate on which one row or cluster has the largest effect.
        """
        name = name or self.summary()["its_effect_in_sds"].abs().idxmax()
        checks.one_of("name", name, list(self.effects))
        draw = pkgutil.resolve_name("torchgb.plots.robustness:influence")
        return draw(self.effects[name], self._table(self._fit, 0.95).loc[name])

    def __repr__(self) -> str:
        table = self.summary().to_string(max_rows=60, float_format="{:.3g}".format)
        unit = "clusters" if self.effects.index.name == "cluster" else "rows"
        return f"The influence of {len(self.effects):,} {unit}\n{table}"

    def _without(self, places: np.ndarray, name: str, level: float) -> tuple[Fit, pd.Series]:
        gone = np.isin(np.arange(len(self.effects)), places)
        try:
            with warnings.catch_warnings(action="ignore", category=FitWarning):
                refit = self._refit(gone)
            return refit, self._table(refit, level).loc[name, ["mean", "lower", "upper"]]
        except (InputError, KeyError) as error:
            raise InputError(
                f"{name!r} cannot be refitted without those {len(places)}: {error}"
            ) from error


def _goal(row: pd.Series, conclusion: str, threshold: float) -> tuple[str, float]:
    """Return which of an estimate's figures must cross the threshold, and in which direction."""
    end = "mean" if conclusion == "sign" else "lower" if row["mean"] > threshold else "upper"
    return end, -1.0 if row[end] > threshold else 1.0


def _path(effects: np.ndarray, sign: float) -> tuple[np.ndarray, np.ndarray]:
    """Order up to half of all that move an estimate one way, and give their running sum."""
    order = np.argsort(-sign * effects, kind="stable")[: len(effects) // 2]
    order = order[sign * effects[order] > 0]
    return order, sign * effects[order].cumsum()


def _needed(path: np.ndarray, gap: float) -> int | None:
    count = int(np.searchsorted(path, gap, side="right")) + 1
    return count if count <= len(path) else None


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """How each estimate would move if a prior were raised to a power, to first order.

    Kallioinen et al. 2024, "Detecting and diagnosing prior and likelihood sensitivity with
    power-scaling".

    Attributes:
        table: By estimate and prior. "shift" is how far that prior has pulled the mean, in
            posterior sds. "share" is the part of the posterior's precision that it gives. "error"
            is the share's Monte Carlo error. The shift's is about as large, or less.
    """

    table: pd.DataFrame

    def summary(self) -> pd.DataFrame:
        """Keep for each estimate the prior that most clearly matters to it."""
        table = self.table.reset_index("prior")
        clear = table[["shift", "share"]].abs().max(axis=1) - 3 * table["error"]
        places = clear.reset_index(drop=True).groupby(table.index.to_numpy(), sort=False).idxmax()
        return table.iloc[places.to_numpy()]

    def plot(self) -> Figure:
        """Draw the summary's shifts and shares."""
        return pkgutil.resolve_name("torchgb.plots.robustness:sensitivity")(self.summary())

    def __repr__(self) -> str:
        return self.summary().to_string(max_rows=60, float_format="{:.3f}".format)
