"""How each row or cluster moves each estimate."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing, warn_caller
from torchgb.core.fit import Fit, to_numpy
from torchgb.core.latents.wrapper import Wrapper
from torchgb.core.memory import fits_in_memory
from torchgb.core.runtime.entry import entry_point
from torchgb.infer import fitting
from torchgb.infer.calibration.design import chosen_weights
from torchgb.infer.criticism.checks import as_fitted, cluster_ids
from torchgb.infer.criticism.pointwise import Pointwise
from torchgb.infer.criticism.response import Response, response
from torchgb.infer.criticism.robustness import Influence
from torchgb.infer.posterior import GibbsPosterior
from torchgb.infer.tables import as_data, index_of

_ENTRIES = 2**22  # Of the rows' densities, at a time.
_ROUGH = 0.4  # The variance of a term that alone determines a parameter is at least a half.
_WEIGHTS = ("weights", "sampling_weights", "frequency_weights")
_BY_ROW = (*_WEIGHTS, "clusters", "strata")


@entry_point
def influence(
    model: Callable[..., Any],
    fit: Fit,
    *args: Any,
    kwargs: Mapping[str, Any] | None = None,
    variables: Sequence[str] | str | None = None,
    sites: Sequence[str] | str | None = None,
    clusters: Any = None,
    **options: Any,
) -> Influence:
    """Say how far each estimate's mean would move if a row or a cluster were left out.

    Args:
        model: The Pyro model or `GibbsPosterior` that was fitted.
        fit: Its result, fresh or loaded.
        *args: The arguments that it was fitted on.
        kwargs: Its keyword arguments.
        variables: The sites whose entries are the estimates. By default all but those of single
            rows, and deterministic ones of over 100 entries.
        sites: The observed sites whose entries make up a row. By default all, in one plate.
        clusters: An id for each row. Whole clusters are then left out.
        **options: The fit's weights, `strata` and `lags`, and any others of `fit` for the refits.
    """
    known = fitting.fit.__wrapped__.__kwdefaults__  # type: ignore[attr-defined]
    checks.model_keywords(
        model, args, kwargs or {}, {n: options[n] for n in options.keys() - known}, {}
    )
    weights = chosen_weights(**{name: options.get(name) for name in _WEIGHTS})[1]
    pointwise = as_fitted(model, fit, args, kwargs or {}, weights, clusters, sites)
    if missing := [name for name in ("strata", "lags") if name in fit.info and name not in options]:
        raise InputError(f"The fit had {listing(missing)}. Pass the same.")
    sites = _sites(pointwise, named=sites is not None)
    shape = pointwise.present[sites[0]].shape
    codes, labels = _units(shape, clusters, index_of([*args, *(kwargs or {}).values()]))
    found = response(pointwise, fit, variables, few=True)
    fits_in_memory(
        16 * len(labels) * len(found.names),
        f"The effects of {len(labels):,} rows on {len(found.names):,} estimates",
        "Name fewer sites, as variables=.",
    )
    effects, variances = _covariances(pointwise, sites, None if clusters is None else codes, found)
    if len(rough := np.flatnonzero(variances > _ROUGH)):
        warn_caller(
            f"{len(rough)} of {len(labels)} rows or clusters ({listing(labels[rough], 5)}) move "
            "the posterior far, or have parameters of their own. Their effects may be much larger "
            "than is shown. fewest() refits."
        )
    given = {"clusters": clusters} if "clusters" in fit.info else {}
    refit = functools.partial(
        _refit, model, args, kwargs, _as_before(fit, pointwise) | options | given, sites
    )
    table = pd.DataFrame(-effects, labels, found.names)
    return Influence(table, found.table, fit, lambda gone: refit(~gone[codes].reshape(shape)))


def _sites(pointwise: Pointwise, named: bool) -> list[str]:
    shapes = {name: tuple(own.shape) for name, own in pointwise.present.items()}
    shared = named or len(shapes) == 1 or set.intersection(*pointwise.plates.values())
    if len(set(shapes.values())) > 1 or () in shapes.values() or not shared:
        raise InputError(
            f"The observed sites have the rows {shapes}, in no one plate. Name one that has rows, "
            "or several that have the same, as sites=."
        )
    return list(shapes)


def _units(shape: torch.Size, clusters: Any, index: pd.Index | None) -> tuple[np.ndarray, pd.Index]:
    """Return each row's place among those that are left out together, and their labels."""
    if clusters is None:
        if len(shape) > 1:
            index = pd.MultiIndex.from_product(list(map(range, shape)))
        elif index is None or len(index) != shape.numel():
            index = pd.RangeIndex(shape.numel(), name="row")
        return np.arange(shape.numel()), index
    codes, labels = pd.factorize(cluster_ids(clusters, shape).ravel())
    return codes, pd.Index(labels, name="cluster")


def _covariances(
    pointwise: Pointwise, sites: list[str], codes: np.ndarray | None, found: Response
) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's covariances with the estimates (terms, estimates), and its variance."""
    evaluate, step = pointwise.by_row(), max(4, _ENTRIES // pointwise.present[sites[0]].numel())
    origin = None
    effects = sums = squares = found.weights.new_zeros(())
    for places, weights in zip(found.places.split(step), found.weights.split(step), strict=True):
        parts = evaluate(places.to(pointwise.model.device))
        terms: Any = (
            functools.reduce(torch.add, (parts[name] for name in sites)).flatten(1).double()
        )
        if codes is not None:
            index = torch.from_numpy(codes).to(terms.device)
            terms = terms.new_zeros(len(terms), codes.max() + 1).index_add_(1, index, terms)
        origin = terms[0].clone() if origin is None else origin
        terms -= origin
        effects, sums = effects + weights.T @ terms, sums + terms.sum(0)
        squares = squares + terms.square_().sum(0)
    count = len(found.places)
    return to_numpy(effects.T), to_numpy(squares / count - (sums / count) ** 2)


def _as_before(fit: Fit, pointwise: Pointwise) -> dict[str, Any]:
    """Return the options that a fit has recorded."""
    info, (chains, draws) = fit.info, next(iter(fit.draws.values())).shape[:2]
    found = {"seed": info.get("seed"), "chains": chains, "draws": draws, "progress": False}
    found |= {"method": info["method"]} if info.get("method") in ("laplace", "svi") else {}
    found["names"] = {name: fit._labels[axes[0]] for name, axes in fit._axes.items()}
    if len(pointwise.model.etas) != 1:
        return found
    eta = info.get("calibration") or fit.eta
    if info.get("adjusted"):
        return found | ({"eta": "calibrate"} if eta == "sandwich" else {"eta": eta, "adjust": True})
    return found | {"eta": eta}


def _refit(
    model: Any,
    args: tuple,
    kwargs: Any,
    options: dict[str, Any],
    sites: list[str],
    kept: np.ndarray,
) -> Fit:
    if isinstance(model, GibbsPosterior):
        rowed = [part for part in args if getattr(part, "ndim", 0)]
        if "lags" not in options and all(len(part) == len(kept) for part in rowed):
            options = options | {
                name: _at(options[name], kept) for name in _BY_ROW if options.get(name) is not None
            }
            return model.fit(
                *(_at(x, kept) if getattr(x, "ndim", 0) else x for x in args), **options
            )
        model, args = GibbsPosterior(model.loss, model.prior), tuple(as_data(args))
    return fitting.fit(
        _Masked(model, sites, torch.from_numpy(kept)), *args, kwargs=kwargs, **options
    )


def _at(part: Any, kept: np.ndarray) -> Any:
    if isinstance(part, Tensor):
        return part.detach()[torch.from_numpy(kept)]
    return part[kept] if hasattr(part, "ndim") else np.asarray(part)[kept]


class _Masked(Wrapper):
    def __init__(self, model: Callable[..., Any], sites: list[str], kept: Tensor) -> None:
        super().__init__(model)
        self._sites, self._kept = sites, kept

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self._sites:
            law, kept = msg["fn"], self._kept.to(msg["value"].device)
            if not law.batch_shape and isinstance(law, torch.distributions.Independent):
                msg["fn"] = law.base_dist.mask(kept).to_event(law.reinterpreted_batch_ndims)
            else:
                msg["mask"] = kept if msg["mask"] is None else msg["mask"] & kept
