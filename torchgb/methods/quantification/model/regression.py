"""Matrices whose logits are linear in covariates (Fiksel et al. 2022, section 2.6).

Each row of each of the K matrices (I, J) is a softmax. A table of slots says which parameter is
each logit's coefficient, so sharing parameters or leaving them out gives the structured matrices
too. The Dirichlet prior holds where all terms are zero. Only labelled rows enter the loss.
"""

from typing import NamedTuple

import numpy as np

from torchgb.core.errors import InputError
from torchgb.methods.quantification.data.moments import Moments, distinct
from torchgb.methods.quantification.data.statistics import Labeled

STRUCTURES = ("free", "equicorrelated", "row-equicorrelated")
_RULED_OUT = -1e4  # A logit whose exponential is exactly zero.
_MOST_PARAMETERS = 1500
_CHUNK = 2**18


class Logits(NamedTuple):
    """Constants of the log density, for P patterns of D - 1 terms, and u groups of rows."""

    design: np.ndarray  # (P, D): a 1 and the terms. The first pattern's terms are zero.
    slots: np.ndarray  # (D, K, I, J): each coefficient's parameter, or -1 for a coefficient of 0
    offset: np.ndarray  # (K, I, J)
    precision: np.ndarray  # (parameters,): of the normal prior; zero for an intercept
    prior: np.ndarray  # (K, I, J): Dirichlet concentrations; zero marks a structural zero
    starts: np.ndarray  # (P + 1,): where each pattern's groups begin
    needed: np.ndarray  # (P, I): the rows of the matrices that a pattern's groups use
    beliefs: np.ndarray  # (I, u)
    weights: np.ndarray  # (K, J, u): summed predictions
    eta: float
    centre: np.ndarray  # (parameters,): a sampler's position y stands for centre + factor @ y
    factor: np.ndarray  # (parameters, parameters)


def make_logits(
    labeled: Labeled, prior: np.ndarray, structure: str = "free", scale: float = 1.0
) -> tuple[Logits, Moments]:
    """Return a model, and its groups' moments in its order. `scale` is the slopes' prior sd."""
    terms = labeled.covariates.shape[1]
    stacked = np.concatenate([np.zeros((1, terms)), labeled.covariates])
    design, pattern = distinct(np.column_stack([stacked.any(1), stacked]))
    design[:, 0] = 1
    order = np.argsort(pattern[1:], kind="stable")
    pattern, beliefs, moments = pattern[1:][order], labeled.beliefs[order], labeled.moments[order]
    needed = np.zeros((len(design), prior.shape[1]), dtype=bool)
    np.logical_or.at(needed, pattern, beliefs > 0)
    needed[0] = True

    slots = _slots(prior, structure, terms)
    size = int(slots.max()) + 1
    if not size:
        raise InputError("The zeros leave the matrix nothing to fit. Pass it as matrix instead.")
    if size > _MOST_PARAMETERS:
        raise InputError(
            f"This model has {size:,} parameters, and at most {_MOST_PARAMETERS:,} can be fitted. "
            f"Each step works on their square, and needs {56 * size**2 / 2**30:,.1f} GiB. "
            "Merge classes, use fewer covariates, or give the matrix a structure."
        )
    model = Logits(
        design,
        slots,
        _RULED_OUT * (prior == 0),
        (np.arange(size) > slots[0].max()) / scale**2,
        np.ascontiguousarray(prior),
        np.searchsorted(pattern, np.arange(len(design) + 1)),
        needed,
        np.ascontiguousarray(beliefs.T),
        np.ascontiguousarray(np.moveaxis(moments.first, 0, -1)),
        1.0,
        np.zeros(size),
        np.eye(size),
    )
    return model, moments


def _slots(prior: np.ndarray, structure: str, terms: int) -> np.ndarray:
    """Number the parameters, the intercepts first.

    In a free row one intercept is fixed at zero. Its slopes are all free, and held by their prior,
    so that this favours no class.
    """
    _, rows, columns = prior.shape
    allowed = (prior > 0) & ((prior > 0).sum(-1, keepdims=True) > 1)
    names = np.arange(prior.size).reshape(prior.shape)
    if structure == "free":
        slopes = np.where(allowed, names, -1)
        intercepts = np.where(np.arange(columns) == prior.argmax(-1)[..., None], -1, slopes)
    else:
        names = names[:, :1, :1] if structure == "equicorrelated" else names
        slopes = intercepts = np.where(allowed & np.eye(rows, dtype=bool), names, -1)
    slots = np.stack([intercepts] + [slopes] * terms)
    used = slots >= 0
    slots += prior.size * np.arange(1 + terms).reshape(-1, 1, 1, 1)
    slots[used] = np.unique(slots[used], return_inverse=True)[1]
    return np.where(used, slots, -1)


def coefficients(model: Logits, theta: np.ndarray) -> np.ndarray:
    """Map parameters (S, size) to coefficients (S, D, K, I, J)."""
    return np.concatenate([theta, np.zeros((len(theta), 1))], 1)[:, model.slots]


def matrices_at(model: Logits, theta: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Return the matrices (S, K, I, J, P) for P patterns' terms (P, D - 1)."""
    each = np.moveaxis(coefficients(model, theta), 1, -1)
    each[..., 0] += model.offset
    logits = each.reshape(-1, each.shape[-1]) @ np.insert(terms, 0, 1, 1).T
    logits = logits.reshape(*each.shape[:-1], len(terms))
    logits -= logits.max(-2, keepdims=True)
    np.exp(logits, out=logits)
    logits /= logits.sum(-2, keepdims=True)
    return logits


def mean_matrices(
    model: Logits, theta: np.ndarray, terms: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the weighted mean (S, K, I, J) of `matrices_at` over the patterns."""
    size = max(1, _CHUNK // (len(terms) * model.prior.size))
    parts = np.split(theta, range(size, len(theta), size))
    shares = (weights + 1e-12) / (weights + 1e-12).sum()
    return np.concatenate([matrices_at(model, part, terms) @ shares for part in parts])


def fitted(model: Logits, theta: np.ndarray, groups: slice = slice(None)) -> np.ndarray:
    """Return the mean prediction (S, groups, K, J) for the model's own groups of rows."""
    pattern = np.repeat(np.arange(len(model.design)), np.diff(model.starts))[groups]
    used, at = np.unique(pattern, return_inverse=True)
    matrices, beliefs = matrices_at(model, theta, model.design[used, 1:]), model.beliefs[:, groups]
    if len(used) == 1:
        return (beliefs.T @ matrices[..., 0]).swapaxes(1, 2)
    return np.einsum("ig,skijg->sgkj", beliefs, matrices[..., at])
