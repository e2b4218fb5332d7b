"""The result of `quantify`."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtri
from torch import Tensor

from torchgb.core import checks
from torchgb.core.fit import Fit, Name, to_numpy
from torchgb.methods.quantification.priors import Prior

INTERVALS = ("credible", "sandwich")


class QuantificationFit(Fit):
    """Class shares, corrected for the classifier's errors.

    `draws["prevalence"]` is (chains, draws, classes). `draws["misclassification"]` is
    (chains, draws, true, predicted), with a classifier axis before `true` for an ensemble.
    """

    _kind: ClassVar[str] = "quantification"

    @property
    def classes(self) -> list[Name]:
        """The class names, in the order of the draws."""
        return list(self._labels["class"])

    @property
    def raw(self) -> pd.Series:
        """The plain average of the unlabelled predictions, over all classifiers."""
        average = to_numpy(self._tensors["predictions"][:, 0].mean(0))
        return pd.Series(average, pd.Index(self.classes, name="class"), name="raw")

    @property
    def misclassification(self) -> pd.DataFrame:
        """The posterior mean prediction (columns) for each true class (rows).

        For an ensemble, the rows are indexed by classifier and then by true class.
        """
        index: pd.Index = pd.Index(self.classes, name="true")
        if "classifier" in self._labels:
            index = pd.MultiIndex.from_product(
                [self._labels["classifier"], self.classes], names=["classifier", "true"]
            )
        mean = to_numpy(self._tensors["mean_matrix"]).reshape(len(index), -1)
        return pd.DataFrame(mean, index, pd.Index(self.classes, name="predicted"), copy=True)

    @property
    def confounded(self) -> list[tuple[Name, Name]]:
        """The pairs of classes that the predictions do not tell apart, the worst first."""
        return [(first, second) for first, second in self._extras["confounded"]]

    @property
    def model(self) -> Callable[[], dict[str, Tensor]]:
        """This posterior as a Pyro model without arguments, as in `pyro.infer.NUTS(fit.model)`."""
        from torchgb.methods.quantification.model import pyro_model

        parts = ("prevalence", "matrix", "strength")
        prior = Prior(*(to_numpy(self._tensors[f"prior_{part}"]) for part in parts))
        return pyro_model(self._tensors, prior, self.eta, self.draws["prevalence"].device)

    def summary(
        self, variable: str | None = None, *, level: float = 0.95, intervals: str | None = None
    ) -> pd.DataFrame:
        """Tabulate mean, sd, lower, upper, ess and r_hat, by class.

        Args:
            variable: Another variable to describe instead, such as "misclassification".
            level: The intervals' coverage.
            intervals: "credible" for posterior quantiles, or "sandwich" for the posterior mean
                plus or minus a multiple of the sandwich sd, cut to [0, 1]. By default, as given
                to `quantify`.
        """
        if variable not in (None, "prevalence"):
            checks.one_of(f"intervals for {variable}", intervals or "credible", ["credible"])
            return super().summary(variable, level=level)
        table = super().summary("prevalence", level=level)
        table.index = pd.Index(self.classes, name="class")
        if checks.one_of("intervals", intervals or self.info["intervals"], INTERVALS) == "sandwich":
            table["sd"] = to_numpy(self._tensors["sandwich_sd"])
            margin = ndtri((1 + level) / 2) * table["sd"]
            table["lower"] = np.maximum(table["mean"] - margin, 0)
            table["upper"] = np.minimum(table["mean"] + margin, 1)
        return table
