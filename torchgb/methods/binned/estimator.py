"""The scikit-learn estimator."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from scipy.special import rel_entr
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from torchgb.core import checks
from torchgb.core.errors import InputError, listing, warn_caller
from torchgb.core.fit import Fit, Name
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import join
from torchgb.core.tables.names import positions
from torchgb.methods.binned import annotation
from torchgb.methods.binned.data import references
from torchgb.methods.binned.data.cells import Source
from torchgb.methods.binned.data.references import Labelled
from torchgb.methods.binned.fitting import fit_binned
from torchgb.methods.binned.result import BinnedFit, Query
from torchgb.methods.binned.solver.problem import Problem
from torchgb.methods.binned.solver.proximal import violations
from torchgb.methods.binned.training import Layout

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BinnedClassifier(ClassifierMixin, BaseEstimator):
    """Multinomial regression on fine types, from labels that may each stand for several of them.

    Motwani, Bacher and Molstad 2023, "Binned multinomial logistic regression for integrative cell
    type annotation". It minimises the mean binned cross-entropy, plus `lam` times each standardised
    feature's norm, plus `rho / 2` times the squared batch effects.

    Args:
        label_map: A DataFrame with the columns dataset, label and fine_type: a row for each type
            that a label may mean. Without one, each label is a type.
        batch: Batch effects for each "dataset", one "shared" set for the covariates, or None.
        lam: The group lasso's weight, or several to try. By default the paper's grid.
        rho: Likewise for the ridge.
        n_lam: The size of the default grid for `lam`.
        n_rho: Likewise for `rho`.
        validation_fraction: The share of rows that choose them, if `fit` gets no validation data.
            The final fit then uses all rows.
        method: "binned", or one of the baselines "subset" and "relabel".
        unmapped: What to do with rows whose label the map lacks: "error" or "drop".
        preprocess: Whether the features are gene expression, to be filtered, normalised and
            ranked. "auto" says so of AnnData.
        n_genes: How many variable genes preprocessing keeps. None keeps all.
        min_genes: A cell needs more expressed genes than this, or on a panel its share of them.
        max_mito: A cell needs a lower percentage of mitochondrial counts than this.
        adapt: Whether to adapt to each query of gene expression: to take off its batch effect, and
            move the boundaries to suit its cells. A cell's result then depends on the others.
        tol: The largest violation of the KKT conditions, over `lam`.
        max_iter: The most iterations for one value of `lam`.
        seed: Fixes the held-out rows.
        device: Where to work. By default the CPU, or where a tensor X is.

    Attributes:
        classes_: The fine types.
        module_: An `nn.Linear` from the features to the logits. `coef_` and `intercept_` copy it.
        lam_: The chosen value. `lam_max_` is the top of its grid.
        rho_: Likewise, with `rho_max_`.
        objective_: The objective at the solution.
        kkt_: The largest violation of the KKT conditions.
        path_: A row for each fit that was tried.
        result_: A `Fit` with the summary, notes and warnings.
    """

    def __init__(
        self,
        label_map: pd.DataFrame | None = None,
        *,
        batch: str | None = "dataset",
        lam: float | Sequence[float] | None = None,
        rho: float | Sequence[float] | None = None,
        n_lam: int = 25,
        n_rho: int = 5,
        validation_fraction: float = 0.2,
        method: str = "binned",
        unmapped: str = "error",
        preprocess: bool | str = "auto",
        n_genes: int | None = 1000,
        min_genes: int = 200,
        max_mito: float = 5.0,
        adapt: bool = True,
        tol: float = 1e-3,
        max_iter: int = 3000,
        seed: int | None = 0,
        device: torch.device | str | None = None,
    ) -> None:
        self.label_map, self.batch, self.lam, self.rho = label_map, batch, lam, rho
        self.n_lam, self.n_rho, self.validation_fraction = n_lam, n_rho, validation_fraction
        self.method, self.unmapped, self.preprocess = method, unmapped, preprocess
        self.n_genes, self.min_genes, self.max_mito = n_genes, min_genes, max_mito
        self.tol, self.max_iter, self.seed, self.device = tol, max_iter, seed, device
        self.adapt = adapt

    @entry_point
    def fit(
        self,
        X: Any,
        y: Any,
        dataset: Any = None,
        *,
        validation: Sequence[Any] | None = None,
        covariates: Any = None,
        layer: str | None = None,
        gene_column: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        distributed: bool | str = False,
        log_dir: str | os.PathLike[str] | None = None,
        writer: Any = None,
        progress: bool | None = None,
    ) -> Self:
        """Choose `lam` and `rho`, and fit.

        Args:
            X: Rows by features: an array, sparse matrix, tensor, DataFrame or AnnData. Or a dict of
                DataFrames or AnnData by the data set's name.
            y: The labels, or their column's name.
            dataset: Each row's data set, that column's name, or one name for all.
            validation: `(X, y)` or `(X, y, dataset)`, on which `lam` and `rho` are chosen.
            covariates: The batch covariates (rows, r), or a list of column names. By default a 1.
            layer: AnnData's matrix: "X", "raw" or a layer. By default the first that is not scaled.
            gene_column: The column of AnnData's var that names the genes. By default its index.
            checkpoint: A file in which the path is saved as it goes, and from which it resumes.
            distributed: Under `torchrun`: True if all ranks have the same rows, to split them;
                "shards" if each has training and validation rows of its own.
            log_dir: A folder for TensorBoard.
            writer: A `SummaryWriter` of your own, in place of `log_dir`.
            progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
        """
        if validation is not None and not (
            isinstance(validation, tuple | list) and len(validation) in (2, 3)
        ):
            raise InputError("validation must be (X, y) or (X, y, dataset). Pass such a tuple.")
        ranks = join(distributed, shards=True)
        reading: Any = {"layer": layer, "gene_column": gene_column, "ranks": ranks}
        held = None if validation is None else Source(*validation, **reading)
        device = checks.device(self.device or (X.device if isinstance(X, torch.Tensor) else "cpu"))
        monitor = Monitor("binned", log_dir, writer, progress, checkpoint, ranks)
        source = Source(X, y, dataset, covariates, **reading)
        return self._adopt(
            fit_binned(self.get_params(deep=False), source, held, device, monitor), device
        )

    @entry_point
    def predict_proba(
        self,
        X: Any,
        *,
        posterior: Fit | None = None,
        layer: str | None = None,
        gene_column: str | None = None,
    ) -> np.ndarray:
        """Return each row's probabilities of `classes_`, or unadapted ones under a `posterior`."""
        source = Source(X, layer=layer, gene_column=gene_column)
        return self._probabilities(self._queries(source, plain=posterior is not None), posterior)

    def predict(
        self, X: Any, *, layer: str | None = None, gene_column: str | None = None
    ) -> np.ndarray:
        """Return each row's most probable fine type. `layer` and `gene_column` are as in `fit`."""
        best = self.predict_proba(X, layer=layer, gene_column=gene_column).argmax(1)
        return self.classes_[best]

    @entry_point
    def predict_coarse(
        self,
        X: Any,
        dataset: Any = None,
        *,
        layer: str | None = None,
        gene_column: str | None = None,
    ) -> np.ndarray:
        """Return each row's most probable label among those of its `dataset`."""
        source = Source(X, None, dataset, layer=layer, gene_column=gene_column)
        queries, bins = self._queries(source), self.result_.bins
        datasets = np.concatenate([query.cells.datasets for query in queries])
        return np.array(bins.labels, object)[
            annotation.coarse(self._probabilities(queries), bins, datasets)
        ]

    @entry_point
    def predict_conditional(
        self,
        X: Any,
        y: Any,
        dataset: Any = None,
        *,
        layer: str | None = None,
        gene_column: str | None = None,
    ) -> np.ndarray:
        """Return each row's most probable fine type among those that its label `y` allows."""
        source = Source(X, y, dataset, layer=layer, gene_column=gene_column)
        queries, codes, _ = self._with_labels(source, "error")
        logits = torch.cat([self.result_.logits(self.module_, query) for query in queries])
        finite = logits.nan_to_num().cpu().numpy()
        return self.classes_[np.where(self.result_.bins.members[codes], finite, -np.inf).argmax(1)]

    @entry_point
    def annotate(
        self,
        X: Any,
        y: Any = None,
        *,
        threshold: float | None = None,
        layer: str | None = None,
        gene_column: str | None = None,
    ) -> annotation.AnnotationFit:
        """Label each row with the smallest bin of the map whose probability reaches `threshold`.

        An adapted query may get no label for resembling no known type. It, and a panel that lacks
        the classifier's genes, may also get a group of related types. The threshold is by default
        0.999 for such a panel, 0.99 for any other adapted query, and else 0.5.

        `y` is any labels to compare with, or their column's name. The rest is as in `fit`. Backed
        AnnData is read a block of cells at a time.
        """
        threshold = None if threshold is None else checks.fraction("threshold", threshold)
        check_is_fitted(self)
        source = Source(X, y, layer=layer, gene_column=gene_column, streamed=True)
        cells = source.read(self.result_.recipe is not None)
        given = None if y is None else np.concatenate([part.labels for part in cells])
        return annotation.annotate_cells(
            self.result_, self.module_, cells, given, self.adapt, threshold
        )

    @entry_point
    def evaluate(
        self,
        X: Any,
        y: Any,
        dataset: Any = None,
        *,
        truth: Any = None,
        layer: str | None = None,
        gene_column: str | None = None,
    ) -> pd.Series:
        """Return the supplement's metrics: the loss, and the coarse prediction's error rate.

        "error" chooses among the data set's own labels. "unrestricted_error" may also choose a type
        that none of them allows, as a user's prediction would.

        `truth`, a DataFrame of true probabilities by type, adds "kl" (from the estimate to the
        truth) and "hellinger".
        """
        source = Source(X, y, dataset, layer=layer, gene_column=gene_column)
        queries, codes, datasets = self._with_labels(source, self.unmapped)
        found, bins = self._probabilities(queries).astype(float), self.result_.bins
        with np.errstate(divide="ignore"):
            metrics = {"loss": -np.log((found * bins.members[codes]).sum(1)).mean()}
        metrics["error"] = annotation.error_rate(found, bins, codes, datasets)
        metrics["unrestricted_error"] = annotation.error_rate(found, bins, codes, datasets, True)
        if truth is not None:
            if isinstance(truth, pd.DataFrame):
                truth = truth.iloc[:, positions("classes_", bins.types, list(truth.columns))]
            truth = truth.detach().cpu() if isinstance(truth, torch.Tensor) else truth
            if np.shape(truth) != found.shape:
                raise InputError(f"truth has shape {np.shape(truth)}. Give it {found.shape}.")
            truth = np.asarray(truth)
            metrics["kl"] = rel_entr(found, truth).sum(1).mean()
            metrics["hellinger"] = np.linalg.norm(found**0.5 - truth**0.5, axis=1).mean() / 2**0.5
        return pd.Series(metrics)

    def score(self, X: Any, y: Any, dataset: Any = None) -> float:
        """Return the accuracy of the coarse prediction."""
        if self.label_map is None and not isinstance(y, str):
            return super().score(X, y.cpu() if isinstance(y, torch.Tensor) else y)
        return 1 - self.evaluate(X, y, dataset)["error"]

    def selected_genes(self, top: int | None = 10) -> pd.DataFrame:
        """Tabulate the `top` genes that speak most for each type, with their weight per sd."""
        check_is_fitted(self)
        return self.result_.selected_genes(top and checks.whole("top", top))

    @entry_point
    def kkt(self, X: Any, y: Any, dataset: Any = None, *, covariates: Any = None) -> float:
        """Return the largest violation of the KKT conditions on the training data, in float64."""
        layout, rows = self._training(Source(X, y, dataset, covariates))
        weights = (
            self.result_._tensors["weights"][:, layout.seen].to(self.module_.weight.device).double()
        )
        problem = Problem(layout.arrays(rows), weights)
        gradient = problem.at(weights).gradient
        return float(violations(weights, gradient, len(problem.gram), self.lam_, self.rho_).max())

    @entry_point
    def posterior(
        self,
        X: Any,
        y: Any,
        dataset: Any = None,
        *,
        covariates: Any = None,
        genes: Sequence[Name] | None = None,
        **options: Any,
    ) -> Fit:
        """Draw the selected genes' coefficients from a Gibbs posterior, given the training data.

        `genes` frees only some of them. The options, such as `method`, `eta` and `seed`, are those
        of `torchgb.infer.fit`.
        """
        from torchgb.methods.binned.posterior import draw

        layout, rows = self._training(Source(X, y, dataset, covariates))
        return draw(self.result_, layout, rows, genes, self.module_.weight.detach(), options)

    def plot(self, kind: str | None = None) -> "Figure":
        """Draw the "path" of the validation loss, or the leading "genes"."""
        check_is_fitted(self)
        return self.result_.plot(kind)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one safetensors file that `torchgb.load` opens."""
        check_is_fitted(self)
        self.result_.save(path, overwrite=overwrite)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @classmethod
    def _restore(cls, fit: BinnedFit, device: torch.device) -> Self:
        return cls(fit.bins.table(), **fit._extras["parameters"])._adopt(fit, device)

    def _move_to(self, device: torch.device) -> None:
        self.module_ = self.result_.module(device)

    def _adopt(self, fit: BinnedFit, device: torch.device) -> Self:
        self.result_, self.module_, self.path_ = fit, fit.module(device), fit.path
        self.classes_, self.n_features_in_ = np.array(fit.bins.types), fit._extras["width"]
        self.__dict__.pop("feature_names_in_", None)
        if fit._extras["named"]:
            self.feature_names_in_ = np.array(fit.genes, object)
        self.coef_, self.intercept_ = (p.detach().cpu().numpy() for p in self.module_.parameters())
        self.lam_, self.lam_max_, self.objective_ = (
            fit.info[n] for n in ("lam", "lam_max", "objective")
        )
        self.rho_, self.rho_max_, self.kkt_ = (fit.info[name] for name in ("rho", "rho_max", "kkt"))
        self.n_iter_ = int(self.path_["iterations"].sum())
        return self

    def _queries(
        self, source: Source, unmapped: str | None = None, plain: bool = False
    ) -> list[Query]:
        check_is_fitted(self)
        parts = source.read(self.result_.recipe is not None)
        parts = references.mapped(parts, self.result_.bins, unmapped) if unmapped else parts
        if plain:  # A posterior is of the fitted weights, so nothing may stand in for them.
            queries = [self.result_.query(*self.result_.measured(part)) for part in parts]
        else:
            queries = [query for part in parts for query in self.result_.queries(part, self.adapt)]
        for message in filter(None, (query.warning for query in queries)):
            warn_caller(message)
        return queries

    def _with_labels(
        self, source: Source, unmapped: str
    ) -> tuple[list[Query], np.ndarray, np.ndarray]:
        queries = self._queries(source, unmapped)
        codes = [self.result_.bins.codes(q.cells.labels, q.cells.datasets) for q in queries]
        return queries, np.concatenate(codes), np.concatenate([q.cells.datasets for q in queries])

    def _probabilities(self, queries: list[Query], posterior: Fit | None = None) -> np.ndarray:
        if posterior is None:
            parts = [self.result_.logits(self.module_, query).softmax(1) for query in queries]
        else:
            from torchgb.methods.binned.posterior import averaged

            parts = [averaged(self.result_, self.module_, query, posterior) for query in queries]
        return torch.cat(parts).cpu().numpy()

    def _training(self, source: Source) -> tuple[Layout, Labelled]:
        check_is_fitted(self)
        fit = self.result_
        if fit.info["method"] != "binned":
            raise InputError(
                f"method={fit.info['method']!r} changes its data. Use method='binned'."
            )
        extras, rows = fit._extras, fit.labelled(source, self.unmapped)
        layout = Layout(fit.bins, fit.seen, fit.moments, extras["batch"], extras["datasets"])
        terms = len(fit._tensors["weights"]) - len(fit.genes)
        if (
            layout.terms(rows).shape[1] != terms
            or not fit.bins.reaching(fit.seen)[rows.codes].all()
        ):
            raise InputError(
                f"These are not the training data, with their covariates and the types "
                f"{listing(self.classes_[fit.seen].tolist())}. Pass what fit was given."
            )
        return layout, rows
