"""The tables that each kind of result is written as."""

import pandas as pd

from torchgb.core.fit import Fit, Name
from torchgb.core.tables.names import positions
from torchgb.methods.binned.annotation import AnnotationFit
from torchgb.methods.binned.result import BinnedFit
from torchgb.methods.deconvolution.result import DeconvolutionFit
from torchgb.methods.discrete.result import CrowdFit
from torchgb.methods.pca.result import PCAFit
from torchgb.methods.quantification.compositions import CompositionFit
from torchgb.methods.quantification.result import PopulationsFit, QuantificationFit


def summary_table(fit: Fit) -> pd.DataFrame:
    """Return the summary, with the uncorrected figure or the number of tasks beside each row."""
    table = fit._overview()
    if isinstance(fit, QuantificationFit):
        table.insert(0, "raw", fit._raw_shares())
    if isinstance(fit, CrowdFit):
        table.insert(0, "tasks", fit.labels.value_counts().reindex(table.index, fill_value=0))
    if isinstance(fit, DeconvolutionFit):
        table.insert(0, "naive", fit._naive_summary())
    return table


def tables(fit: Fit) -> dict[str, pd.DataFrame]:
    """Return the tables other than the summary, by name."""
    if isinstance(fit, QuantificationFit):
        return _quantification(fit)
    if isinstance(fit, CompositionFit):
        return {"coefficients": fit.coefficients}
    if isinstance(fit, CrowdFit):
        probabilities = fit.probabilities
        labels = fit.labels.to_frame().assign(probability=probabilities.max(axis=1))
        labels = labels.assign(tied=labels.index.isin(fit.ties))
        return {
            "labels": labels,
            "probabilities": probabilities,
            "workers": fit.workers,
            "confusion": fit.confusion,
        }
    if isinstance(fit, PCAFit):
        found = {"loadings": fit.loadings(), "scores": fit.score_intervals()}
        if "effect" in fit.draws:
            effects = fit.summary("effect").set_axis(pd.Index(fit.columns, name="column"))
            found |= {"effects": effects.loc[:, :"upper"], "fitted": fit.predict()}
        return found
    if isinstance(fit, BinnedFit):
        return {"genes": fit.selected_genes(None), "path": fit.path.rename_axis("fit")}
    if isinstance(fit, AnnotationFit):
        found = {"labels": fit.table, "probabilities": fit.probabilities}
        return found | ({"agreement": fit.agreement} if "given" in found["labels"] else {})
    if isinstance(fit, DeconvolutionFit):
        return _deconvolution(fit)
    return {}


def differences(fit: PopulationsFit, reference: Name) -> pd.DataFrame:
    """Return each population's shares less those of `reference`."""
    others = fit.populations
    reference = others.pop(*positions("--reference", [reference], others))
    table = fit._differences(others, reference, 0.95, diagnose=False)
    return table.assign(reference=reference)[["reference", *table.columns]]


def _quantification(fit: QuantificationFit) -> dict[str, pd.DataFrame]:
    found = {"misclassification": fit.misclassification}
    if "classical_shares" in fit._tensors:
        found["classical"] = fit.classical
    if "slope" in fit.draws:
        found["slopes"] = fit.summary("slope")
    if isinstance(fit, PopulationsFit):
        found |= {"overall": fit.summary("overall"), "populations": fit.sizes}
        if len(fit.populations) > 1:
            found["differences"] = differences(fit, fit.populations[0])
    return found


def _deconvolution(fit: DeconvolutionFit) -> dict[str, pd.DataFrame]:
    densities = {
        name: fit.density_intervals(x, name).set_axis(x)
        for name, x in zip(fit.columns, fit._grid(101).T, strict=True)
    }
    found = {"quantiles": fit.quantiles(), "densities": pd.concat(densities, names=["column", "x"])}
    found |= {"denoised": fit.denoised, "denoised_sd": fit.denoised_sd}
    if "spline" in fit._tensors:
        found |= {"variances": fit.variance_functions(), "residual_tests": fit.residual_tests()}
    if "shift" in fit._tensors:
        found["covariate_effects"] = fit.covariate_effects()
    if fit.groups:
        quantiles = {name: fit.group(name).quantiles() for name in fit.groups}
        found["groups"] = fit.group_summary()
        found["group_quantiles"] = pd.concat(quantiles, names=["group"])
    return found
