"""The results of `glm` and `regress`, which predict."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core import checks, mps
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit, Name, describe
from torchgb.core.tables import factors
from torchgb.core.tables.columns import read_beside, read_columns
from torchgb.core.tables.names import finder, key, positions

if TYPE_CHECKING:
    from torchgb.infer.criticism.robustness import Influence, Sensitivity

_ENTRIES = 2**22  # Draws of predictions that are held at once.
_MEANS = {"identity": lambda linear: linear, "log": torch.exp, "logit": torch.sigmoid}


class _Linear(Fit):
    def _predicted(
        self,
        x: Tensor,
        shift: Tensor,
        coefficients: Tensor,
        group: Tensor,
        index: pd.Index,
        level: float,
        scale: str,
        effects: tuple[Tensor, Tensor] | None = None,
    ) -> pd.DataFrame:
        """Summarise each row's prediction. `coefficients` are (draws, groups, p).

        `effects` are draws (draws, levels) of a further term, and each row's level.
        """
        level, scale = (
            checks.fraction("level", level),
            checks.one_of("scale", scale, ["response", "linear"]),
        )
        mean: Any = _MEANS[self._extras["link"] if scale == "response" else "identity"]
        coefficients, tables, order = coefficients.double().cpu(), [], group.argsort(stable=True)
        for at, own in enumerate(order.split(group.bincount().tolist())):
            for rows in own.split(1 + _ENTRIES // len(coefficients)) if len(own) else ():
                linear = coefficients[:, at] @ x[rows].T + shift[rows]
                if effects:
                    linear += effects[0][:, effects[1][rows]].cpu()
                tables.append(describe(mean(linear)[None], level, independent=True))
        return pd.concat(tables).loc[:, :"upper"].iloc[order.argsort().numpy()].set_axis(index)


class GLMFit(_Linear):
    """`draws["common"]` is (1, draws, p), and with groups `draws["group"]` is (1, draws, K, p)."""

    _kind: ClassVar[str] = "glm"

    @mps.with_float64
    def predict(
        self,
        x: Any,
        groups: Any = None,
        *,
        offset: Any = None,
        level: float = 0.95,
        scale: str = "response",
    ) -> pd.DataFrame:
        """Tabulate each row's expected response: mean, sd, lower and upper.

        The interval is for that, and not for a new observation. A binomial's is per trial.

        Args:
            x: New covariates. A DataFrame's columns are matched by name.
            groups: Each row's group. By default the common coefficients are used.
            offset: As in `glm`. It is needed if the fit had one.
            level: The probability between `lower` and `upper`.
            scale: "response", or "linear" for the linear predictor.
        """
        extras, terms = self._extras, self._labels["term"]
        if isinstance(x, pd.DataFrame) and extras["columns"]:
            x = _chosen(x, extras["columns"])
            x = factors.indicators(x, extras["levels"], extras["intercept"])
        table = read_columns(x, "x", torch.device("cpu"))
        values = table.complete("x")
        if extras["intercept"]:
            values = torch.cat([torch.ones_like(values[:, :1]), values], 1)
        if values.shape[1] != len(terms):
            raise InputError(
                f"x has {len(table.names)} columns, but the terms are {listing(terms)}. Pass the "
                "columns that were fitted."
            )
        if offset is None and extras["offset"]:
            raise InputError("The fit had an offset. Pass the new rows' too, or zeros for none.")
        shift = 0 * values[:, 0] if offset is None else read_beside(offset, table, "offset")[:, 0]
        coefficients, group = self.draws["common"][0, :, None], torch.zeros_like(shift).long()
        if groups is not None:
            coefficients, group = (
                self.draws.get("group", coefficients[None])[0],
                self._places(groups, len(values)),
            )
        return self._predicted(values, shift, coefficients, group, table.rows, level, scale)

    def _places(self, groups: Any, rows: int) -> Tensor:
        if "level" not in self._labels:
            raise InputError("The fit had no groups. Leave groups out.")
        labels = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups, object)
        if labels.shape != (rows,) or pd.isna(labels).any():
            raise InputError(f"groups needs a name for each of the {rows} rows. Give one per row.")
        (codes, names), known = pd.factorize(labels), self._labels["level"]
        places = list(map(finder(known), names))
        if new := [name for name, at in zip(names, places, strict=True) if at is None]:
            raise factors.unseen("groups", new, known)
        return torch.from_numpy(np.array(places)[codes])


class RegressionFit(_Linear):
    """`draws["coefficient"]` is (chains, draws, p), and the summary has a row per term."""

    _kind: ClassVar[str] = "regression"
    _in_units: ClassVar[bool] = True

    @property
    def terms(self) -> list[Name]:
        """The coefficients' names."""
        return list(self._labels["term"])

    @mps.with_float64
    def predict(
        self, table: pd.DataFrame, *, level: float = 0.95, scale: str = "response"
    ) -> pd.DataFrame:
        """Tabulate what the loss estimates for each row: mean, sd, lower and upper.

        That is a mean, a quantile or a probability, or for Cox's loss the hazard over the average
        row's. The interval is for that value, and not for a new observation.

        Args:
            table: New rows, with the columns that the formula's right side names.
            level: The probability between `lower` and `upper`.
            scale: "response", or "linear" for the linear predictor.
        """
        from torchgb.methods.glm import formula

        extras = self._extras
        reading = "rewritten" in extras, extras.get("pi", False)
        parsed = formula.Parsed(self.info["formula"], extras["available"], *reading)
        frame = factors.typed(_chosen(table, parsed.predictors), extras["levels"])
        if (gaps := frame.isna()).any(axis=None):
            raise InputError(
                f"The columns {listing(frame.columns[gaps.any()])} are missing in the rows "
                f"{listing(frame.index[gaps.any(axis=1)], 3)}. Fill them in, or leave those out."
            )
        factor, draws = extras.get("absorbed"), self.draws["coefficient"].flatten(0, 1)
        side = parsed.without(factor["column"], frame) if factor else parsed.terms
        state = formula.unpacked(extras["state"], self._tensors)
        columns = formula.evaluated(side, frame, state, "rewritten" in extras)[0]
        constant = "Intercept" in columns and "Intercept" not in self.terms
        own = list(columns.columns[int(constant) :])
        x, offset = torch.from_numpy(columns[own].to_numpy(copy=True)), parsed.offset(frame)
        shift = x.new_zeros(len(x)) if offset is None else torch.from_numpy(offset)
        if not factor:
            x = x - self._tensors["reference"]
            return self._predicted(
                x, shift, draws[:, None], (0 * shift).long(), frame.index, level, scale
            )
        cells = pd.DataFrame({factor["column"]: frame[factor["column"]].astype(object)})
        codes = factors.typed(cells, {key(factor["column"]): factor["levels"]}).iloc[:, 0].cat.codes
        effects = torch.nn.functional.pad(draws[:, len(own) :], (int(factor["coding"] == "T"), 0))
        if factor["coding"] == "S":
            effects = torch.cat([effects, -effects.sum(1, keepdim=True)], 1)
        given = draws[:, None, : len(own)], (0 * shift).long(), frame.index, level, scale
        return self._predicted(
            x, shift, *given, (effects, torch.tensor(codes.to_numpy(np.int64), device="cpu"))
        )

    def influence(self, table: pd.DataFrame, **options: Any) -> "Influence":
        """Say how each row or cluster moves each coefficient, as `infer.influence` does.

        Args:
            table: The one that was fitted.
            **options: Any weights or ids that the fit got as values, and not as a column's name.
        """
        from torchgb.methods.glm import robustness

        return robustness.influence(self, table, options)

    def sensitivity(self, table: pd.DataFrame, **options: Any) -> "Sensitivity":
        """Say how far each coefficient rests on the prior. The arguments are `influence`'s."""
        from torchgb.methods.glm import robustness

        return robustness.sensitivity(self, table, options)

    def _row_names(self, variable: str) -> list[str]:
        return list(map(str, self.terms))

    def _facts(self) -> list[str]:
        info = self.info
        loss = f"quantile {info['quantile']:g}" if "quantile" in info else info["loss"]
        logs = {"logistic": "odds", "poisson": "rate", "gamma": "mean", "cox": "hazard"}.get(loss)
        loss += " loss" + (f", so coefficients are logs of {logs} ratios" if logs else "")
        return [loss, f"{info['rows']:,} rows", *super()._facts()]


def _chosen(table: Any, names: list[str]) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame) or not len(table):
        raise InputError(
            f"The new rows must be a DataFrame with rows, and the columns {listing(names)}."
        )
    places = positions("The fit", names, list(map(key, table.columns)))
    return table.iloc[:, places].set_axis(names, axis=1)
