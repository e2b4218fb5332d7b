"""Generalized Bayes in PyTorch and Pyro: bring a loss, get a posterior whose intervals hold."""

from typing import TYPE_CHECKING

from torchgb.core.lazy import exporter

if TYPE_CHECKING:
    from torchgb import distributions, guides, infer, kernels, losses, models
    from torchgb.core.errors import ConvergenceWarning, FitWarning, InputError
    from torchgb.core.fit import Fit
    from torchgb.infer.factor import loss_factor
    from torchgb.infer.posterior import GibbsPosterior
    from torchgb.io.fits import load
    from torchgb.methods.discrete.api import aggregate_labels
    from torchgb.methods.quantification.api import quantify
    from torchgb.methods.quantification.priors import Shrinkage

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Fit",
    "FitWarning",
    "GibbsPosterior",
    "InputError",
    "Shrinkage",
    "aggregate_labels",
    "distributions",
    "guides",
    "infer",
    "kernels",
    "load",
    "loss_factor",
    "losses",
    "models",
    "quantify",
]

_HOMES = {
    "ConvergenceWarning": "core.errors",
    "Fit": "core.fit",
    "FitWarning": "core.errors",
    "GibbsPosterior": "infer.posterior",
    "InputError": "core.errors",
    "Shrinkage": "methods.quantification.priors",
    "aggregate_labels": "methods.discrete.api",
    "load": "io.fits",
    "loss_factor": "infer.factor",
    "quantify": "methods.quantification.api",
}
__getattr__ = exporter(__name__, dict.fromkeys(__all__) | _HOMES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
