"""Generalized Bayes in PyTorch and Pyro: bring a loss, get a posterior whose intervals hold."""

from typing import TYPE_CHECKING

from torchgb.core.lazy import exporter

if TYPE_CHECKING:
    from torchgb import distributions, guides, infer, kernels, losses, models
    from torchgb.core.errors import ConvergenceWarning, FitWarning, InputError
    from torchgb.core.fit import Fit
    from torchgb.core.runtime.ranks import local_device
    from torchgb.infer.factor import loss_factor
    from torchgb.infer.posterior import GibbsPosterior
    from torchgb.infer.sequential.posterior import SequentialPosterior
    from torchgb.infer.sequential.stage import Stage
    from torchgb.io.fits import load
    from torchgb.methods.binned.estimator import BinnedClassifier
    from torchgb.methods.deconvolution.api import deconvolve
    from torchgb.methods.discrete.api import aggregate_labels
    from torchgb.methods.glm.api import glm
    from torchgb.methods.glm.regress import regress
    from torchgb.methods.pca.api import pca
    from torchgb.methods.quantification.api import quantify
    from torchgb.methods.quantification.checks.classical import ccnaa, naa
    from torchgb.methods.quantification.compositions import regress_compositions
    from torchgb.methods.quantification.model.priors import Shrinkage
    from torchgb.methods.quantification.streaming.monitor import PrevalenceMonitor

__version__ = "0.1.0"

__all__ = [
    "BinnedClassifier",
    "ConvergenceWarning",
    "Fit",
    "FitWarning",
    "GibbsPosterior",
    "InputError",
    "PrevalenceMonitor",
    "SequentialPosterior",
    "Shrinkage",
    "Stage",
    "aggregate_labels",
    "ccnaa",
    "deconvolve",
    "distributions",
    "glm",
    "guides",
    "infer",
    "kernels",
    "load",
    "local_device",
    "loss_factor",
    "losses",
    "models",
    "naa",
    "pca",
    "quantify",
    "regress",
    "regress_compositions",
]

_HOMES = {
    "BinnedClassifier": "methods.binned.estimator",
    "ConvergenceWarning": "core.errors",
    "Fit": "core.fit",
    "FitWarning": "core.errors",
    "GibbsPosterior": "infer.posterior",
    "InputError": "core.errors",
    "PrevalenceMonitor": "methods.quantification.streaming.monitor",
    "SequentialPosterior": "infer.sequential.posterior",
    "Shrinkage": "methods.quantification.model.priors",
    "Stage": "infer.sequential.stage",
    "aggregate_labels": "methods.discrete.api",
    "ccnaa": "methods.quantification.checks.classical",
    "deconvolve": "methods.deconvolution.api",
    "glm": "methods.glm.api",
    "load": "io.fits",
    "local_device": "core.runtime.ranks",
    "loss_factor": "infer.factor",
    "naa": "methods.quantification.checks.classical",
    "pca": "methods.pca.api",
    "quantify": "methods.quantification.api",
    "regress": "methods.glm.regress",
    "regress_compositions": "methods.quantification.compositions",
}
__getattr__ = exporter(__name__, dict.fromkeys(__all__) | _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
