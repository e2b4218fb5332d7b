"""What the first stage gives, whichever model of the matrices it uses."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchgb.core.fit import Name
from torchgb.methods.quantification.checks.planning import Budget
from torchgb.methods.quantification.data.moments import Moments


@dataclass
class FirstStage:
    """The posterior of the matrices, and of the prevalence among all unlabelled rows together."""

    prevalence: np.ndarray  # (chains, draws, C)
    matrices: np.ndarray  # (chains, draws, K, C, J)
    eta: float
    calibrated_eta: float  # For the unlabelled rows, whether or not it was used.
    info: dict[str, Any]
    convergence_warning: str | None = None
    fixed: bool = False  # Whether the matrices are known.
    # Draws (S, K, C, C) that owe nothing to the unlabelled rows, against which those are checked.
    reference: np.ndarray | None = None
    # Further variables, each with the names of its axes after (chains, draws) and any classifier.
    variables: dict[str, tuple[np.ndarray, list[str]]] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)  # To keep in the result.
    # With covariates, each population has its own matrices (draws, K, C, C).
    own_matrices: Callable[[int], np.ndarray] | None = None
    waic: tuple[float, float] | None = None  # Of the labelled and the unlabelled rows, if known.
    # The populations' rows and draws of their matrix, if not those of the plain predictions.
    recalibrated: tuple[Moments, np.ndarray] | None = None
    budget: Budget | None = None  # For planning more labels,
    sources: list[Name] | None = None  # and where those come from, if not from the classes.
    warnings: list[str] = field(default_factory=list)
