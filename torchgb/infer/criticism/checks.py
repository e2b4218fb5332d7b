"""Hand a fit and its data to ArviZ, and estimate a Gibbs posterior's loss on new rows."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro import poutine
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing, warn_caller
from torchgb.core.fit import Fit, to_numpy
from torchgb.core.latents.sites import Values
from torchgb.core.runtime.entry import entry_point
from torchgb.infer.criticism.pointwise import Pointwise
from torchgb.infer.prediction import predict

_RELIABLE = 0.7  # The largest Pareto k at which importance sampling is.


@entry_point
def to_arviz(
    model: Callable[..., Any],
    fit: Fit,
    *args: Any,
    kwargs: Mapping[str, Any] | None = None,
    weights: Any = None,
    clusters: Any = None,
    sites: Sequence[str] | str | None = None,
    seed: int | None = None,
    **stray: Any,
) -> Any:
    """Return `fit.to_arviz()` with all that ArviZ's `loo`, `compare` and predictive checks read.

    Those are the groups log_likelihood, posterior_predictive and observed_data. A loss has only the
    first.

    Args:
        model: The Pyro model or `GibbsPosterior` that was fitted.
        fit: Its result, fresh or loaded.
        *args: The arguments that it was fitted on.
        kwargs: Its keyword arguments.
        weights: As in `fit`.
        clusters: An id for each row. Whole clusters are then left out.
        sites: As in `log_likelihood`. Several are joined into one variable, "observations".
        seed: Fixes the predictions.
        **stray: Refused. The model's own keyword arguments go in `kwargs`.
    """
    checks.model_keywords(model, args, kwargs or {}, stray, {})
    pointwise = _for_leaving_out(model, fit, args, kwargs or {}, weights, clusters, sites)
    found = pointwise.log_densities()
    found = {
        "observations" if len(found) > 1 else next(iter(found)): _joined(pointwise, found, clusters)
    }
    drawn = {"log_likelihood": found, "posterior_predictive": replicated(pointwise, fit, seed)}
    shape = next(iter(fit.draws.values())).shape[:2]
    groups = {key: {n: x.unflatten(0, shape) for n, x in own.items()} for key, own in drawn.items()}
    observed = {name: pointwise.unmasked(name, own) for name, own in pointwise.observed.items()}
    return fit._to_arviz(groups | {"observed_data": observed})


def replicated(
    pointwise: Pointwise, fit: Fit, seed: int | None, draws: int | None = None
) -> Values:
    """Draw the observed sites anew, given the fit's latent ones."""
    if not pointwise.observed:
        return {}
    model = pointwise.model
    options: Any = {"kwargs": model.kwargs, "redraw": [], "seed": seed, "draws": draws}
    found = predict(poutine.uncondition(model.function), fit, *model.args, **options)
    return {n: pointwise.unmasked(n, found[n].to(x), True) for n, x in pointwise.observed.items()}


@dataclass(frozen=True)
class ExpectedLoss:
    """What `expected_loss` returns.

    Attributes:
        estimate: The mean loss of a new row, under a draw from the posterior.
        standard_error: Its standard error.
        training: The same mean on the fitted rows, which is too small.
        pointwise: Each row's or cluster's loss when it is left out, times its weight.
        pareto_k: Each one's diagnostic. Above 0.7, its figure cannot be trusted.
    """

    estimate: float
    standard_error: float
    training: float
    pointwise: np.ndarray = field(repr=False)
    pareto_k: np.ndarray = field(repr=False)


@entry_point
def expected_loss(
    model: Callable[..., Any],
    fit: Fit,
    *args: Any,
    kwargs: Mapping[str, Any] | None = None,
    weights: Any = None,
    clusters: Any = None,
    sites: Sequence[str] | str | None = None,
    **stray: Any,
) -> ExpectedLoss:
    """Estimate the loss on new rows, by leaving each out. The arguments are those of `to_arviz`.

    It is in the loss's own units, whatever eta is. Without a loss it is minus the log likelihood.
    The draws are weighted by ArviZ's Pareto smoothing (Vehtari, Gelman and Gabry 2017, "Practical
    Bayesian model evaluation using leave-one-out cross-validation and WAIC").
    """
    checks.model_keywords(model, args, kwargs or {}, stray, {})
    pointwise = _for_leaving_out(model, fit, args, kwargs or {}, weights, clusters, sites)
    found, etas = pointwise.log_densities(), pointwise.model.etas
    if len(etas) > 1 or (etas and not etas.keys() & found.keys()):
        raise InputError(f"The model has losses at {listing(etas)}. Use to_arviz, and name one.")
    found = {name: found[name] for name in etas or found}
    weight = 1 if pointwise.weights is None else pointwise.weights
    counts = {name: torch.ones_like(rows[:1]) * weight for name, rows in found.items()}
    units = (_joined(pointwise, own, clusters) for own in (found, counts))
    terms, sizes = (to_numpy(own).reshape(len(own), -1).T for own in units)
    log_weights, pareto_k = _smoothed(-terms)
    losses = -terms / (fit.eta if etas else 1)
    own = (np.exp(log_weights) * losses).sum(1)
    estimate, count = own.sum() / sizes.sum(), len(own)
    error = np.linalg.norm(own - estimate * sizes[:, 0]) / sizes.sum()
    pareto_k = np.where(np.ptp(terms, axis=1) > 0, pareto_k, 0)
    if len(doubtful := np.flatnonzero(~(pareto_k <= _RELIABLE))):
        warn_caller(
            f"{len(doubtful)} of {count} rows or clusters ({listing(doubtful.tolist(), 5)}) move "
            "the posterior too far for their loss to be estimated so. Refit without each of them."
        )
    error *= (count / max(count - 1, 1)) ** 0.5
    training = losses.mean(1).sum() / sizes.sum()
    return ExpectedLoss(float(estimate), float(error), float(training), own, pareto_k)


def _smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map (rows, draws) to normalised log weights, and each row's Pareto k."""
    with warnings.catch_warnings(action="ignore"):  # ArviZ announces 1.0 on import.
        import arviz

        if arviz.__version__.startswith("0."):
            return arviz.psislw(log_weights)
        from arviz_stats.base import array_stats

        return array_stats.psislw(-log_weights)


def as_fitted(
    model: Any, fit: Fit, args: tuple, kwargs: Mapping, weights: Any, clusters: Any, sites: Any
) -> Pointwise:
    """Trace the model, once it is plain that the fit's weights and clusters were given again."""
    pointwise = Pointwise(model, fit, args, kwargs, weights, sites)
    pointwise.require_fitted_data()
    if "clusters" in fit.info and clusters is None:
        raise InputError("The fit had clusters, which must be left out whole. Pass clusters=.")
    return pointwise


def _for_leaving_out(model: Any, fit: Fit, *given: Any) -> Pointwise:
    pointwise = as_fitted(model, fit, *given)
    if fit.info.get("lags"):
        warn_caller(
            "A row that is left out has correlated neighbours that stay, so it is predicted too "
            "well. Pass stretches of time as clusters=."
        )
    return pointwise


def _joined(pointwise: Pointwise, terms: Values, clusters: Any) -> Tensor:
    """Lay several sites' rows end to end, or add up their clusters."""
    parts = [_units(pointwise, name, own, clusters) for name, own in terms.items()]
    if len(parts) == 1 or clusters is not None:
        return torch.stack(parts).sum(0)
    return torch.cat([own.reshape(len(own), -1) for own in parts], 1)


def cluster_ids(clusters: Any, shape: torch.Size) -> np.ndarray:
    """Return `clusters` as an array, if it has an id for each row."""
    ids = np.asarray(clusters.cpu() if isinstance(clusters, Tensor) else clusters)
    if ids.shape != shape or pd.isna(ids).any():
        raise InputError(f"clusters needs an id for each of the rows {tuple(shape)}.")
    return ids


def _units(pointwise: Pointwise, name: str, terms: Tensor, clusters: Any) -> Tensor:
    """Map a site's terms (draws, rows...) to those of what is left out: rows, or clusters."""
    if clusters is None:
        return pointwise.unmasked(name, terms, True)
    ids = cluster_ids(clusters, terms.shape[1:])
    present = torch.stack([x for x in pointwise.present.values() if x.shape == ids.shape]).any(0)
    codes = torch.from_numpy(pd.factorize(ids[present.cpu().numpy()])[0]).to(terms.device)
    kept = terms.where(pointwise.present[name], 0)[:, present]
    return terms.new_zeros(len(terms), int(codes.max()) + 1).index_add_(1, codes, kept)
