"""Priors on the prevalence and on the misclassification matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import betainc, gammaln
from torch.distributions import Gamma

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name, to_numpy
from torchgb.core.tables.names import positions
from torchgb.methods.quantification.data.classes import own_columns
from torchgb.methods.quantification.data.statistics import SufficientStatistics

_SMOOTHING = 0.001
_AVERAGE_WORTH = 10.0
_DEFAULT_STRENGTH = (5.0, 0.5)
OF_A_TEST = (
    "With the negative class first, a test's matrix is "
    "[[specificity, 1 - specificity], [1 - sensitivity, sensitivity]]."
)


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """A Dirichlet prior that pulls towards a centre.

    As `prior`, `p ~ Dirichlet(strength * centre)`. As `matrix_prior`, each row has
    `M_i ~ Dirichlet(strength_i * (centre_i + 0.001))`.

    Args:
        towards: For `prior`, "average" (the raw average) or shares by class. For `matrix_prior`,
            "identity" or a matrix whose rows are the true classes.
        strength: What the centre is worth, in rows. For `prior`, a number, by default 10.
            For `matrix_prior`, a number or a `Gamma` distribution from which
            each row's strength is sampled, by default `Gamma(5, rate=0.5)`.
    """

    towards: Any
    strength: float | Gamma | None = None


@dataclass(frozen=True)
class Prior:
    """The priors in numbers, for K classifiers, C classes and J predictions."""

    prevalence: np.ndarray  # (components, C): an equal mixture of Dirichlets
    matrix: np.ndarray  # (K, C, J): concentrations per unit of strength; 0 is a structural zero
    strength: np.ndarray  # (K, 2): Gamma shape and rate, or zeros where the strength is 1

    @property
    def mean_strength(self) -> np.ndarray:
        shape, rate = self.strength.T
        return np.divide(shape, rate, out=np.ones_like(shape), where=shape > 0)

    @property
    def concentration(self) -> np.ndarray:
        """The matrices' concentrations (K, C, J) at the mean strength."""
        return self.mean_strength[:, None, None] * self.matrix


def resolve_prior(
    prior: Any,
    matrix_prior: Any,
    zeros: Any,
    average: np.ndarray,
    classes: Sequence[Name],
    classifiers: Sequence[Name],
    outputs: Sequence[Name] | None = None,
) -> Prior:
    """Turn the arguments of `quantify` into numbers. `average` is the raw average (C,)."""
    outputs = outputs or classes
    if matrix_prior is None:
        matrix_prior = "flat" if isinstance(prior, str) and prior == "flat" else "auto"
    matrices, strengths = [], []
    for choice, cells in zip(
        per_member("matrix_prior", matrix_prior, classifiers),
        per_member("zeros", zeros, classifiers),
        strict=True,
    ):
        ruled_out = _zero_cells(cells, classes, outputs)
        matrix, strength = _matrix_prior(choice, classes, outputs)
        _concentrations("matrix_prior", np.where(ruled_out, 1.0, matrix))
        matrix = np.where(ruled_out, 0.0, matrix)
        empty = [name for name, row in zip(classes, matrix, strict=True) if not row.any()]
        if empty:
            raise InputError(
                f"zeros leaves no possible prediction for {listing(empty)}. "
                "Allow at least one in each row."
            )
        matrices.append(matrix)
        strengths.append(strength)
    prevalence = prevalence_prior(prior, average, classes)
    return Prior(prevalence, np.ascontiguousarray(matrices), np.array(strengths))


def trusting(prior: Prior, statistics: SufficientStatistics, random: bool) -> Prior:
    """Give each row of the default matrix prior the correct predictions that are `vouched` for.

    In a `random` sample the mistakes in all directions count together, so each cell needs less.
    """
    tables = statistics.beliefs.T @ statistics.sums
    extra = np.stack([np.diag(vouched(table) - 1) for table in tables])
    return replace(prior, matrix=prior.matrix + extra - random / (3 * extra.shape[-1]))


def vouched(table: np.ndarray) -> np.ndarray:
    """Return how many correct rows (C,) to expect per mistake, from a table (C, C) of counts.

    Only the other classes' rows vouch for a class, so no label counts twice. With two classes they
    do not, and nor do they for a class whose own rows are clearly worse.
    """
    size, right = len(table), np.diag(table)
    wrong = np.maximum(table.sum(1) - right, 0)
    others = right.sum() - right, wrong.sum() - wrong + 1
    as_bad = betainc(wrong + 1e-9, right + 1, others[1] / (others[0] + others[1]))
    return np.maximum(others[0] / others[1] * (size - 2) / (size - 1) * (as_bad > 0.05), 1)


def with_labels(prior: Prior, counts: np.ndarray) -> Prior:
    """Add the loss `-log p[label]` of a random sample. A mixture becomes Jeffreys' prior."""
    base = prior.prevalence if len(prior.prevalence) == 1 else np.full((1, len(counts)), 0.5)
    return replace(prior, prevalence=base + counts)


def identity_prior(prior: Prior, vague: bool) -> Prior:
    """Fix every matrix at the identity. If `vague`, the posterior mean is the plain average."""
    classifiers, classes = prior.matrix.shape[:2]
    prevalence = np.full((1, classes), _SMOOTHING) if vague else prior.prevalence
    return Prior(
        prevalence, np.tile(np.eye(classes), (classifiers, 1, 1)), np.zeros((classifiers, 2))
    )


def prevalence_prior(prior: Any, average: np.ndarray, classes: Sequence[Name]) -> np.ndarray:
    """Return the concentrations (components, C) of an equal mixture of Dirichlets."""
    return np.ascontiguousarray(np.atleast_2d(_components(prior, average, classes)))


def log_norms(components: np.ndarray) -> np.ndarray:
    """Return the log normalising constant of each Dirichlet."""
    return gammaln(components.sum(-1)) - gammaln(components).sum(-1)


def without_uncalibrated(
    matrices: np.ndarray, calibrated: np.ndarray, classes: Sequence[Name]
) -> np.ndarray:
    """Zero the cells of (..., C, C) that confuse a class outside the mask (C,) with any other."""
    matrices = np.where(np.outer(calibrated, calibrated), matrices, np.diag(~calibrated))
    if empty := [classes[i] for i in np.unique(np.nonzero(~matrices.any(-1))[-1])]:
        raise InputError(
            f"The matrix predicts {listing(empty)} only as classes that are uncalibrated. "
            "Calibrate those too, or leave this one uncalibrated as well."
        )
    return matrices


def _components(prior: Any, average: np.ndarray, classes: Sequence[Name]) -> np.ndarray:
    size = len(classes)
    if isinstance(prior, str):
        checks.one_of("prior", prior, ["auto", "flat", "average"])
        if prior == "flat":
            return np.ones(size)
        if prior == "auto":
            # The data choose among sparse, flat and shrunk. Without the sparse component, the
            # other two together pull a dominant class too far down for its interval to hold.
            return np.stack([np.full(size, 0.5), np.ones(size), 1 + _AVERAGE_WORTH * average])
        prior = Shrinkage("average")
    if not isinstance(prior, Shrinkage):
        return _concentrations("prior", by_class("prior", prior, classes))
    if isinstance(prior.towards, str):
        checks.one_of("The centre of prior", prior.towards, ["average"])
        centre = average
    else:
        centre = _centre("prior", prior.towards, classes)
    strength = _AVERAGE_WORTH if prior.strength is None else prior.strength
    # The floor keeps a class possible that the classifier never predicts.
    return checks.positive("The strength of prior", strength) * np.maximum(centre, _SMOOTHING)


def _matrix_prior(
    prior: Any, classes: Sequence[Name], outputs: Sequence[Name]
) -> tuple[np.ndarray, tuple[float, float]]:
    columns, fixed = own_columns(classes, outputs), (0.0, 0.0)
    correct = np.full((len(classes), len(outputs)), 1 / len(outputs))
    if columns is not None:
        correct = np.eye(len(outputs))[columns]
    if isinstance(prior, str):
        checks.one_of("matrix_prior", prior, ["auto", "flat", "identity"])
        if prior == "flat":
            return np.ones(correct.shape), fixed
        if prior == "auto":  # One correct row and one row spread evenly, however many classes.
            return correct + 1 / len(outputs), fixed
        prior = Shrinkage("identity")
    if not isinstance(prior, Shrinkage):
        return by_class("matrix_prior", prior, classes, outputs), fixed
    if isinstance(prior.towards, str):
        checks.one_of("The centre of matrix_prior", prior.towards, ["identity"])
        centre = correct + _SMOOTHING
    else:
        centre = _centre("matrix_prior", prior.towards, classes, outputs) + _SMOOTHING
    if prior.strength is None:
        return centre, _DEFAULT_STRENGTH
    if isinstance(prior.strength, Gamma):
        shape = checks.positive("The strength's concentration", prior.strength.concentration)
        return centre, (shape, checks.positive("The strength's rate", prior.strength.rate))
    return checks.positive("The strength of matrix_prior", prior.strength) * centre, fixed


def _zero_cells(zeros: Any, classes: Sequence[Name], outputs: Sequence[Name]) -> np.ndarray:
    """Read (true, predicted) pairs, or a boolean matrix, as a mask (C, J)."""
    mask = np.zeros((len(classes), len(outputs)), dtype=bool)
    if zeros is None:
        return mask
    cells = zeros.cpu().numpy() if isinstance(zeros, torch.Tensor) else zeros
    cells = np.array(list(cells) if isinstance(cells, set) else cells, dtype=object)
    if cells.size and all(isinstance(cell, bool | np.bool_) for cell in cells.flat):
        return by_class("zeros", zeros, classes, outputs) > 0
    if cells.size and (cells.ndim != 2 or cells.shape[1] != 2):
        raise InputError(
            "zeros must be a list of (true class, predicted class) pairs, or a boolean matrix."
        )
    true, predicted = cells.reshape(-1, 2).T.tolist()
    mask[positions("zeros", true, classes), positions("zeros", predicted, outputs)] = True
    return mask


def row_tolerance(classes: int) -> float:
    """Return how far from 1 a published row may sum, with each entry rounded to two decimals."""
    return 0.01 + 0.005 * classes


def per_member(name: str, value: Any, classifiers: Sequence[Name]) -> list[Any]:
    """Give every classifier the same value, or its own from a dict by classifier name."""
    if not isinstance(value, Mapping):
        return [value] * len(classifiers)
    if set(value) != set(classifiers):
        raise InputError(
            f"As a dict, {name} needs one entry for each classifier ({listing(classifiers)}), but "
            f"has {listing(value)}. To give a matrix by class names, pass a DataFrame. {OF_A_TEST}"
        )
    return [value[member] for member in classifiers]


def by_class(name: str, value: Any, *axes: Sequence[Name]) -> np.ndarray:
    """Read a number, a vector or a matrix with these axes, by name where it has names."""
    if isinstance(value, torch.distributions.Dirichlet):
        value = value.concentration
    if isinstance(value, Mapping):
        value = pd.Series(value)
    if isinstance(value, pd.Series | pd.DataFrame):
        for axis, (labels, classes) in enumerate(zip(value.axes, axes, strict=False)):
            at = positions(name, list(labels), classes)
            if sorted(at) != list(range(len(classes))):
                raise InputError(
                    f"{name} must name each of {listing(classes)} once, but has {listing(labels)}."
                )
            value = value.take(np.argsort(at), axis=axis)
    shape = tuple(map(len, axes))
    try:
        array = to_numpy(value) if isinstance(value, torch.Tensor) else np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only ({error}).") from error
    if array.shape not in (shape, ()):
        raise InputError(f"{name} has shape {array.shape}, but {shape[0]} classes need {shape}.")
    return np.full(shape, array)


def _concentrations(name: str, array: np.ndarray) -> np.ndarray:
    """Return `array`, if a Dirichlet can have these concentrations."""
    bad = array[~(np.isfinite(array) & (array > 0))]
    if bad.size:
        remedy = (
            f" If they are counts, add {1 / array.shape[1]:.2g} to each. To rule a cell out, name "
            "it in zeros (--zero)."
            if array.ndim == 2
            else ""
        )
        raise InputError(
            f"{name} holds {bad[0]}, but Dirichlet concentrations are finite and above 0.{remedy}"
        )
    return array


def _centre(name: str, value: Any, *axes: Sequence[Name]) -> np.ndarray:
    centre = by_class(name, value, *axes)
    totals = centre.sum(-1, keepdims=True)
    if not ((centre >= 0).all() and (np.abs(totals - 1) <= row_tolerance(len(axes[-1]))).all()):
        rows = " in each row (rows are the true classes)" if len(axes) == 2 else ""
        raise InputError(
            f"The centre of {name} must be shares that are not negative and sum to 1{rows}, "
            f"but the sums are {listing(totals.round(3).ravel().tolist())}. Divide by them."
        )
    return centre / totals
