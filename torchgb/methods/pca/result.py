"""The result of `pca`."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core import checks, mps
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit, Name, describe, to_numpy
from torchgb.core.random import seeded
from torchgb.core.tables.columns import read_columns
from torchgb.core.tables.names import key

_ENTRIES = 2**22  # Draws of scores that are held at once.


class PCAFit(Fit):
    """Principal components, with draws of them that are aligned to the estimate.

    `draws["components"]` is (1, draws, p, J), and `draws["explained_variance"]` is (1, draws, J).
    A regression adds "coefficient" by component, "effect" by column, "intercept" and "noise_sd".
    """

    _kind: ClassVar[str] = "pca"

    @property
    def columns(self) -> list[Name]:
        """The names of the p columns that were used."""
        return list(self._labels["column"])

    @property
    def components(self) -> Tensor:
        """The estimate (p, J): the sample's leading eigenvectors."""
        return self._placed("components")

    @property
    def radius(self) -> Tensor:
        """The angles (J,), in radians, within which 95% of each component's draws lie."""
        return self._placed("radius")

    @property
    def explained_variance(self) -> Tensor:
        """The share (J,) of the sample's variance that each component has."""
        return self._placed("explained_variance")

    @property
    def identified(self) -> Tensor:
        """Whether the data single out each component (J,) from its neighbours and from noise."""
        return self._tensors["identified"].to(self.eta.device, copy=True)

    def loadings(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each loading's estimate, sd, lower and upper, by component and column.

        One eta sets a ball's size but not its shape. So in a calibrated fit each of the posterior's
        intervals is stretched to the bootstrap's sd.
        """
        table = self.summary("components", level=level)
        estimate = to_numpy(self._tensors["components"]).ravel()
        sd = to_numpy(self._tensors["sd"]).ravel() if "sd" in self._tensors else table["sd"]
        ends = table[["lower", "upper"]].sub(table["mean"], axis=0).mul(sd / table["sd"], axis=0)
        ends = ends.fillna(0).add(estimate, axis=0).clip(-1, 1)
        found = ends.assign(estimate=estimate, sd=sd)[["estimate", "sd", "lower", "upper"]]
        order = np.arange(len(found)).reshape(len(self.columns), -1).T.ravel()
        names = [self._labels["component"], self.columns]
        index = pd.MultiIndex.from_product(names, names=["component", "column"])
        return found.iloc[order].set_axis(index)

    @mps.with_float64
    def scores(self, x: Any = None) -> Tensor:
        """Return draws (1, draws, rows, J) of the scores of new rows, or of the fitted ones."""
        return self._scores(self._standard(x)[0])

    @mps.with_float64
    def score_intervals(self, x: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each row's scores, with their lower and upper ends."""
        rows, index = self._standard(x)
        table = self._describe(rows, self._scores, level)
        names = [
            f"{pc}{end}" for pc in self._labels["component"] for end in ("", "_lower", "_upper")
        ]
        table["mean"] = to_numpy(rows @ self.components).ravel()
        values = table[["mean", "lower", "upper"]].to_numpy().reshape(len(rows), -1)
        return pd.DataFrame(values, index, names)

    @mps.with_float64
    def predict(self, x: Any = None, *, noise: bool = True, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the response's mean, sd, lower and upper for new rows, or for the fitted ones.

        Args:
            x: Rows with the fitted columns, in their own units.
            noise: Whether the interval is for a new response, or else for its expectation.
            level: The interval's probability.
        """
        if "effect" not in self.draws:
            raise InputError("This fit has no regression. Fit again with response= (--response).")
        slopes = self.draws["effect"] * self._placed("scale")
        intercept, sd = (self.draws[name].unsqueeze(-1) for name in ("intercept", "noise_sd"))
        with seeded(self.info["seed"], sd.device):  # A row's answer is the same in any company.
            errors = noise * sd * torch.randn_like(sd)
        errors = errors - errors.mean()
        rows, index = self._standard(x)
        table = self._describe(rows, lambda part: intercept + errors + slopes @ part.T, level)
        return table.set_axis(index)

    def _overview(self) -> pd.DataFrame:
        table = self.summary("explained_variance")[["lower", "upper"]]
        table.insert(0, "explained", to_numpy(self.explained_variance))
        for name in ("radius", "bootstrap", "unrotated"):
            if name in self._tensors:
                table[name] = to_numpy(self._tensors[name])
        table = table.assign(eta=to_numpy(self.eta), identified=self._tensors["identified"].numpy())
        if "effect" in self.draws:
            ends = self.summary("coefficient")[["mean", "lower", "upper"]]
            table[["coefficient", "coef_lower", "coef_upper"]] = ends.to_numpy()
        return table.set_axis(pd.Index(self._labels["component"], name="component"))

    def _placed(self, name: str) -> Tensor:
        return self._tensors[name].to(self.eta, copy=True)

    def _scores(self, rows: Tensor) -> Tensor:
        return torch.stack([draws @ rows.T for draws in self.draws["components"].unbind(-1)], -1)

    def _describe(
        self, rows: Tensor, draw: Callable[[Tensor], Tensor], level: float
    ) -> pd.DataFrame:
        level = checks.fraction("level", level)
        parts = rows.split(1 + _ENTRIES // self.draws["explained_variance"].numel())
        tables = [describe(draw(part), level, independent=True) for part in parts]
        return pd.concat(tables, ignore_index=True).loc[:, :"upper"]

    def _standard(self, x: Any) -> tuple[Tensor, pd.Index]:
        """Return rows, centred and scaled as the fitted ones were, and their names."""
        if x is None:
            return self._placed("rows"), pd.Index(
                self._labels["row"], name=self._extras["row_name"]
            )
        table = read_columns(x, "x", self.eta.device)
        if table.named and self._extras["named"]:
            present = set(map(key, table.names))
            if absent := [name for name in self.columns if key(name) not in present]:
                raise InputError(f"x lacks the fitted columns {listing(absent)}. Add them.")
            table = table.select(self.columns, "x")
        elif len(table.names) == self._extras["width"] and not self._extras["named"]:
            table = table.select([table.names[int(at)] for at in self.columns], "x")
        elif len(table.names) != len(self.columns):
            raise InputError(
                f"x has {len(table.names)} columns, but the fit has {len(self.columns)}: "
                f"{listing(self.columns, 4)}. Pass a matrix of those, also for a single row."
            )
        values = table.complete("x")
        centre, scale = (self._tensors[name].to(values) for name in ("centre", "scale"))
        return ((values - centre) / scale).to(self.eta), table.rows
