"""Which pictures each kind of result has. `Fit.plot` comes here."""

from collections.abc import Callable, Mapping
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from torchgb.core import checks
from torchgb.core.fit import Fit
from torchgb.infer.networks.result import NetworkFit
from torchgb.methods.binned.annotation import AnnotationFit
from torchgb.methods.binned.result import BinnedFit
from torchgb.methods.deconvolution.result import DeconvolutionFit
from torchgb.methods.discrete.result import CrowdFit
from torchgb.methods.pca.result import PCAFit
from torchgb.methods.quantification.result import PopulationsFit, QuantificationFit
from torchgb.plots import binned, crowd, deconvolution, diagnostics, pca, posterior, quantification
from torchgb.plots.canvas import STYLE

# These are drawn only when they are asked for.
_CHECKS: dict[str, Callable[..., Figure]] = {
    "ranks": diagnostics.ranks,
    "pairs": diagnostics.pairs,
    "predictive": diagnostics.predictive,
}


def pictures(fit: Fit) -> Mapping[str, Callable[..., Figure]]:
    """Return the result's pictures by name, the main one first."""
    if isinstance(fit, PopulationsFit):
        return {
            "prevalence": quantification.populations,
            "overall": quantification.shares,
            "misclassification": quantification.matrices,
            "trace": posterior.traces,
        }
    if isinstance(fit, QuantificationFit):
        return {
            "prevalence": quantification.shares,
            "misclassification": quantification.matrices,
            "trace": posterior.traces,
        }
    if isinstance(fit, CrowdFit):
        return {"workers": crowd.workers, "confidence": crowd.confidence}
    if isinstance(fit, PCAFit):
        found = {"loadings": pca.loadings, "scores": pca.scores, "variance": pca.variance}
        return found | ({"coefficients": pca.coefficients} if "effect" in fit.draws else {})
    if isinstance(fit, BinnedFit):
        return {"path": binned.path, "genes": binned.genes}
    if isinstance(fit, AnnotationFit):
        return ({"labels": binned.labels} if "given" in fit._tensors else {}) | {
            "counts": binned.counts
        }
    if isinstance(fit, DeconvolutionFit):
        learned = {
            "variances": deconvolution.variances,
            "errors": deconvolution.errors,
            "residuals": deconvolution.residuals,
        }
        main = {"densities": deconvolution.densities, "trace": posterior.traces}
        main |= {"groups": deconvolution.groups} if fit.groups else {}
        return main | (learned if "spline" in fit._tensors else {})
    if isinstance(fit, NetworkFit):
        return {"intervals": posterior.weights}
    return {"intervals": posterior.intervals, "trace": posterior.traces}


def draw(fit: Fit, kind: str | None, *args: Any, **options: Any) -> Figure:
    """Draw the picture named `kind`, or the main one."""
    choices = {**pictures(fit), **(_CHECKS if "trace" in pictures(fit) else {})}
    kind = next(iter(choices)) if kind is None else checks.one_of("kind", kind, list(choices))
    with matplotlib.rc_context(STYLE):
        figure = choices[kind](fit, *args, **options)
        if not fit.converged:
            figure.suptitle(
                f"NOT CONVERGED: see the fit's warnings\n{figure.get_suptitle()}".strip()
            )
        return figure
