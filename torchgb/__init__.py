"""Generalized Bayes in PyTorch and Pyro: bring a loss, get a posterior whose intervals hold."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchgb import distributions, kernels, losses
    from torchgb.core.errors import ConvergenceWarning, FitWarning, InputError
    from torchgb.core.fit import Fit
    from torchgb.infer.posterior import GibbsPosterior, loss_factor
    from torchgb.io.fits import load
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
    "distributions",
    "kernels",
    "load",
    "loss_factor",
    "losses",
    "quantify",
]

# Names load on first use, so that importing the package does not import torch.
_HOMES = {
    "ConvergenceWarning": "core.errors",
    "Fit": "core.fit",
    "FitWarning": "core.errors",
    "GibbsPosterior": "infer.posterior",
    "InputError": "core.errors",
    "Shrinkage": "methods.quantification.priors",
    "load": "io.fits",
    "loss_factor": "infer.posterior",
    "quantify": "methods.quantification.api",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"torchgb.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"torchgb.{name}")
    raise AttributeError(f"module 'torchgb' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
