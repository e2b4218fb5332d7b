"""The classical estimates of prevalence, and the usual scores for an estimate."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from torchgb.core import mps
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import to_numpy
from torchgb.core.tables.columns import read_columns
from torchgb.core.tables.names import key

_CHANCE = 0.632  # The NAA of a random guess, for many classes.


def closest_shares(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Minimise |design @ p - target| over the simplex.

    There the error is (design - target) @ p, whose direction a penalty on sum(p) cannot change.
    """
    errors = design - target[:, None]
    errors = np.vstack([errors / (np.abs(errors).max() or 1), np.ones(errors.shape[1])])
    found = nnls(errors, np.eye(1, len(errors), len(errors) - 1)[0], maxiter=100 * len(errors))[0]
    return found / found.sum()


def classical_estimates(shares: np.ndarray, matrices: np.ndarray | None) -> dict[str, np.ndarray]:
    """Return CC and PA (G, J), and with matrices ACC and APA (G, C), as the classifiers' mean.

    Args:
        shares: The shares of top classes, and the mean predictions: (2, G, K, J).
        matrices: What each is for a row of each true class: (2, K, C, J).
    """
    found = dict(zip(["CC", "PA"], shares, strict=True))
    if matrices is not None:
        adjusted = np.zeros((*shares.shape[:-1], matrices.shape[2]))
        for kind, g, k in np.argwhere(shares.any(-1)):
            adjusted[kind, g, k] = closest_shares(matrices[kind, k].T, shares[kind, g, k])
        found |= zip(["ACC", "APA"], adjusted, strict=True)
    return {name: mean_shares(each) for name, each in found.items()}


def mean_shares(shares: np.ndarray) -> np.ndarray:
    """Average (..., K, C) over the classifiers that made any prediction. If none did, give NaN."""
    counts = shares.any(-1).sum(-1, keepdims=True)
    return shares.sum(-2) / np.where(counts > 0, counts, np.nan)


@mps.with_float64
def naa(estimate: Any, truth: Any) -> float:
    """Return the normalised absolute accuracy: 1 for the truth, and 0 for the worst estimate.

    Both are class shares. Two dicts or Series are matched by name, and a class that one lacks has
    a share of 0 there.
    """
    if all(isinstance(shares, Mapping | pd.Series) for shares in (estimate, truth)):
        estimate, truth = (pd.Series(shares).rename(key) for shares in (estimate, truth))
        names = set(estimate.index), set(truth.index)
        if not (names[0] <= names[1] or names[1] <= names[0]):
            raise InputError(
                f"estimate has the classes {listing(estimate.index)}, but truth has "
                f"{listing(truth.index)}. Give both the same names."
            )
        estimate, truth = estimate.align(truth, fill_value=0)
    estimate, truth = _shares("estimate", estimate), _shares("truth", truth)
    if len(estimate) != len(truth):
        raise InputError(
            f"estimate has {len(estimate)} shares, but truth has {len(truth)}. Give one per class."
        )
    return float(1 - np.abs(estimate - truth).sum() / (2 * (1 - truth.min())))


@mps.with_float64
def ccnaa(estimate: Any, truth: Any) -> float:
    """Return the chance-corrected `naa`: 1 for the truth, and about 0 for a random guess."""
    return (naa(estimate, truth) - _CHANCE) / (1 - _CHANCE)


def _shares(name: str, value: Any) -> np.ndarray:
    columns = read_columns(pd.Series(value) if isinstance(value, Mapping) else value, name)
    shares = to_numpy(columns.complete(name))
    total = shares.sum()
    if shares.shape[1] > 1 or len(shares) < 2 or shares.min() < 0 or abs(total - 1) > 0.05:
        raise InputError(
            f"{name} must be a vector of class shares, none negative, that sum to 1. It has shape "
            f"{shares.shape} and sums to {total:.4g}. Divide counts by their sum."
        )
    return shares[:, 0]
