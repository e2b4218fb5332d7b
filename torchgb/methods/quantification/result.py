"""The result of `quantify`."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtri
from torch import Tensor

from torchgb.core import checks, mps
from torchgb.core.errors import InputError
from torchgb.core.fit import Fit, Name, describe, to_numpy, unbounded
from torchgb.core.tables.names import positions
from torchgb.methods.quantification.checks.absence import to_the_ends, to_the_labels
from torchgb.methods.quantification.checks.planning import Budget, Plan, plan
from torchgb.methods.quantification.data.classes import own_columns
from torchgb.methods.quantification.model.priors import Prior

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
        return pd.Series(self._overall_raw(), pd.Index(self._outputs, name="class"), name="raw")

    @property
    def classical(self) -> pd.DataFrame:
        """The classical point estimates, averaged over the classifiers of an ensemble.

        CC counts each row's likeliest class, and PA averages the probabilities. ACC and APA adjust
        those by the labelled rows' plain matrix, or else by the given one, within the simplex.
        """
        from torchgb.methods.quantification.checks.classical import classical_estimates

        shares = self._kept("classical_shares", "the classical estimates")
        matrices = self._tensors.get("classical_matrices")
        found = classical_estimates(shares, None if matrices is None else to_numpy(matrices))
        found |= {name: self._by_class(found[name]) for name in ("CC", "PA")}
        return pd.DataFrame({name: each.ravel() for name, each in found.items()}, self._index())

    @property
    def waic(self) -> float:
        """WAIC, for choosing among priors and structures on the same data. Lower is better."""
        return float(self._kept("waic", "WAIC"))

    @property
    def misclassification(self) -> pd.DataFrame:
        """The posterior mean prediction (columns) for each true class (rows).

        For an ensemble, the rows are indexed by classifier and then by true class.
        """
        return self._matrix_table(to_numpy(self._tensors["mean_matrix"]))

    def misclassification_at(self, covariates: Mapping[Name, Any]) -> pd.DataFrame:
        """Return `misclassification` for a row with these covariates, such as `{"age": 40}`."""
        from torchgb.methods.quantification.data.covariates import Term, encode
        from torchgb.methods.quantification.model.regression import matrices_at

        if not self._extras.get("terms"):
            raise InputError("This fit has no covariates. Read misclassification instead.")
        terms = [Term(*term) for term in self._extras["terms"]]
        values = encode(pd.DataFrame([dict(covariates)]), terms)
        theta = to_numpy(self._tensors["parameters"].flatten(0, 1))
        return self._matrix_table(matrices_at(self._logits(), theta, values).mean(0))

    @property
    def confounded(self) -> list[tuple[Name, Name]]:
        """The pairs of classes that the predictions do not tell apart, the worst first."""
        return [(first, second) for first, second in self._extras["confounded"]]

    @property
    @mps.with_float64
    def model(self) -> Callable[[], dict[str, Tensor]]:
        """This posterior as a Pyro model without arguments, as in `pyro.infer.NUTS(fit.model)`.

        With a structure or covariates, it is the posterior of the matrices alone.
        """
        from torchgb.methods.quantification.model import pyro_model, quadratic

        device, source = self.draws["prevalence"].device, self.info.get("matrix")
        if "logits_slots" in self._tensors:
            return pyro_model.logit_model(self._logits(), device)
        if "quadratic_misfit" in self._tensors:
            parts = (
                self._kept(f"quadratic_{name}", "its model") for name in quadratic.Quadratic._fields
            )
            matrices = to_numpy(self._tensors["matrix_concentration"])
            return quadratic.quadratic_model(quadratic.Quadratic(*parts), matrices, device)
        if "strata_rows" in self._tensors:
            return pyro_model.strata_model(
                *(self._tensors[f"strata_{name}"].to(device) for name in ("rows", "labels"))
            )
        if source == "draws":
            raise InputError(
                "Draws of a matrix give one posterior each, so there is no single Pyro model. "
                "Fit with a fixed matrix, or with Dirichlet rows."
            )
        names = ("prevalence", "matrix", "strength")
        prior = Prior(*(to_numpy(self._tensors[f"prior_{name}"]) for name in names))
        return pyro_model.pyro_model(
            self._tensors, prior, self.eta, device, fixed=source == "fixed"
        )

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
            table = super().summary(variable, level=level)
            if variable != "overall":
                return table
            return self._with_bounds(table, variable, level).set_axis(self._class_index())
        table = self._with_bounds(super().summary("prevalence", level=level), "prevalence", level)
        table.index = self._index()
        intervals = checks.one_of("intervals", intervals or self.info["intervals"], INTERVALS)
        if intervals == "sandwich" and not self._uncorrected:
            if "sandwich_sd" not in self._tensors:
                raise InputError("This model has credible intervals only. Leave out intervals.")
            table["sd"] = to_numpy(self._tensors["sandwich_sd"])
            margin = ndtri((1 + level) / 2) * table["sd"]
            table["lower"] = np.maximum(table["mean"] - margin, 0)
            table["upper"] = np.minimum(table["mean"] + margin, 1)
        return table

    def plan(self, labels: int, *, level: float = 0.95) -> Plan:
        """Foresee the intervals' widths with so many more labelled rows, and say which to label.

        The rows are to be chosen as the others were (`labeled_by`), and so that the sum of the
        widths is least. With populations, the widths are those of the overall shares.
        """
        labels = checks.whole("labels", labels, least=0)
        if "budget_parts" not in self._tensors:
            raise InputError(
                "Planning needs a fit to labelled rows, without a structure or covariates. If this "
                "is one, it was saved without what that takes: run quantify again."
            )
        budget = Budget(*(to_numpy(self._tensors[f"budget_{name}"]) for name in Budget._fields))
        table = self.summary("overall" if "overall" in self.draws else None, level=level)
        found = plan(
            budget,
            labels,
            table.upper - table.lower,
            ndtri((1 + level) / 2),
            self._extras["sources"],
        )
        by = "prediction" if self.info["labeled_by"] == "prediction" else "class"
        return found._replace(labels=found.labels.rename_axis(by))

    @property
    def _outputs(self) -> list[Name]:
        """The predictions' names, which are usually the classes."""
        return list(self._labels.get("predicted", self.classes))

    def _by_class(self, shares: np.ndarray) -> np.ndarray:
        """Pick the classes out of the predictions (..., J). If one is not there, all get NaN."""
        at, size = own_columns(self.classes, self._outputs), len(self.classes)
        return np.full((*shares.shape[:-1], size), np.nan) if at is None else shares[..., at]

    def _raw_shares(self) -> pd.Series:
        """Return `raw` for the summary's rows."""
        raw = self._by_class(self.raw.to_numpy().reshape(-1, len(self._outputs)))
        return pd.Series(raw.ravel(), self._index(), name="raw")

    @property
    def _uncorrected(self) -> bool:
        """Whether nothing is known of the errors, so that the draws are of the mean prediction."""
        return self.info["method"] == "average"

    def _with_bounds(self, table: pd.DataFrame, variable: str, level: float) -> pd.DataFrame:
        if self._uncorrected:
            return unbounded(table)
        if not self.info.get("reach_zero"):
            return table
        table, ends = to_the_ends(table, self.draws[variable], level), f"{variable}_ends"
        return to_the_labels(table, self._tensors[ends], level) if ends in self._tensors else table

    def _index(self) -> pd.Index:
        """Name the summary's rows."""
        return self._class_index()

    def _class_index(self) -> pd.Index:
        return pd.Index(self.classes, name="class")

    def _matrix_table(self, matrices: np.ndarray) -> pd.DataFrame:
        index: pd.Index = pd.Index(self.classes, name="true")
        if "classifier" in self._labels:
            index = pd.MultiIndex.from_product(
                [self._labels["classifier"], self.classes], names=["classifier", "true"]
            )
        mean = matrices.reshape(len(index), -1)
        return pd.DataFrame(mean, index, pd.Index(self._outputs, name="predicted"), copy=True)

    def _overall_raw(self) -> np.ndarray:
        means = to_numpy(self._tensors["predictions"][:, 0])
        return (means / means.sum(-1, keepdims=True)).mean(0)

    def _kept(self, name: str, what: str) -> np.ndarray:
        if name not in self._tensors:
            raise InputError(f"This fit was saved without {what}. Run quantify again.")
        return to_numpy(self._tensors[name])

    def _logits(self) -> Any:
        from torchgb.methods.quantification.model.regression import Logits

        return Logits(*(self._tensors[f"logits_{name}"].numpy() for name in Logits._fields))  # type: ignore[arg-type]

    def _facts(self) -> list[str]:
        if self._uncorrected:
            return ["the plain average of the predictions, whose errors are not known"]
        shown, exact = "waic" in self._tensors, self.info.get("matrix") == "fixed"
        facts = super()._facts() + (["the matrix is taken as exact"] if exact else [])
        return facts + ([f"WAIC = {self.waic:.1f}"] if shown else [])


class PopulationsFit(QuantificationFit):
    """Class shares in each of several populations, from `quantify(by=...)`.

    `draws["prevalence"]` is (chains, draws, populations, classes), and `draws["overall"]` holds the
    shares among all rows together. `eta` and `model` are those of that overall fit.
    """

    _kind: ClassVar[str] = "populations"

    @property
    def populations(self) -> list[Name]:
        """The populations' names, in the order of the draws."""
        return list(self._labels["population"])

    @property
    def raw(self) -> pd.Series:
        """Each population's plain average of the predictions, over all classifiers."""
        from torchgb.methods.quantification.checks.classical import mean_shares

        means = mean_shares(to_numpy(self._tensors["classical_shares"][1]))
        return pd.Series(means.ravel(), self._rows(self.populations, self._outputs), name="raw")

    @property
    def sizes(self) -> pd.DataFrame:
        """Each population's effective number of rows, and its eta."""
        columns = {name: to_numpy(self._tensors[f"population_{name}"]) for name in ("rows", "eta")}
        return pd.DataFrame(columns, pd.Index(self.populations, name="population"))

    def difference(self, first: Name, second: Name, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise `first`'s shares less `second`'s, by class.

        What their errors have in common cancels, so this may be tighter than their two intervals
        suggest. The column `above_zero` is the probability that `first` has more.
        """
        return self._differences([first], second, level, diagnose=True).droplevel(0)

    def _differences(
        self, names: list[Name], reference: Name, level: float, diagnose: bool
    ) -> pd.DataFrame:
        *others, base = positions("The comparison", [*names, reference], self.populations)
        draws = self.draws["prevalence"][:, :, others] - self.draws["prevalence"][:, :, [base]]
        independent = self.info.get("independent", False) or not diagnose
        table = describe(draws, checks.fraction("level", level), independent)
        table.insert(
            4, "above_zero", to_numpy((draws > 0).sum((0, 1))).ravel() / draws.shape[:2].numel()
        )
        table = unbounded(table, -1.0).assign(above_zero=np.nan) if self._uncorrected else table
        table.index = self._rows([self.populations[g] for g in others])
        return table if diagnose else table.loc[:, :"above_zero"]

    def _rows(self, populations: list[Name], names: list[Name] | None = None) -> pd.Index:
        """Keep both levels in their own order, so that pandas takes the index for sorted."""
        levels = [pd.Index(populations), pd.Index(names or self.classes)]
        codes = np.indices([len(level) for level in levels]).reshape(2, -1)
        return pd.MultiIndex(levels, list(codes), names=["population", "class"])

    def _index(self) -> pd.Index:
        return self._rows(self.populations)

    def _summary_rows(self) -> list[Any]:
        return [f"{population}: {name}" for population, name in self._index()]

    def _facts(self) -> list[str]:
        pooled = ", partly pooled" if self.info["pooling"] else ""
        return [f"{len(self.populations):,} populations{pooled}", *super()._facts()]
