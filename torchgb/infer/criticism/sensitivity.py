"""How far each estimate rests on the priors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.core.fit import Fit, to_numpy
from torchgb.core.latents.sites import Values
from torchgb.core.random import seeded
from torchgb.core.runtime.entry import entry_point
from torchgb.core.tensors import Tensors
from torchgb.infer.calibration.design import chosen_weights
from torchgb.infer.criticism.pointwise import Pointwise
from torchgb.infer.criticism.response import response
from torchgb.infer.criticism.robustness import Sensitivity
from torchgb.infer.density.fingerprint import scattered
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay

_BATCHES = 20


@entry_point
def sensitivity(
    model: Callable[..., Any],
    fit: Fit,
    *args: Any,
    kwargs: Mapping[str, Any] | None = None,
    variables: Sequence[str] | str | None = None,
    priors: Sequence[str] | str | None = None,
    weights: Any = None,
    sampling_weights: Any = None,
    frequency_weights: Any = None,
    **stray: Any,
) -> Sensitivity:
    """Say how far each estimate's mean and precision come from each prior.

    Args:
        model: The Pyro model or `GibbsPosterior` that was fitted.
        fit: Its result, fresh or loaded.
        *args: The arguments that it was fitted on.
        kwargs: Its keyword arguments.
        variables: As in `influence`.
        priors: The sites whose priors are varied. By default the continuous ones that depend on no
            other site, and do not belong to single rows.
        weights: Those of the fit, as are the next two.
        sampling_weights: See `fit`.
        frequency_weights: See `fit`.
        **stray: Refused. The model's own keyword arguments go in `kwargs`.
    """
    checks.model_keywords(model, args, kwargs or {}, stray, {})
    weights = chosen_weights(
        weights=weights, sampling_weights=sampling_weights, frequency_weights=frequency_weights
    )[1]
    pointwise = Pointwise(model, fit, args, kwargs or {}, weights, sites=())
    pointwise.require_fitted_data()
    own = pointwise.model
    given = (
        [priors] if isinstance(priors, str) else priors or _top_level(own, pointwise.of_single_rows)
    )
    names = [checks.one_of("Each of priors", name, list(own.sites)) for name in given]

    def log_priors(values: Values) -> Tensors:
        nodes = replay(own, own.values | values)
        return (torch.stack([x.sum() for x in log_factors({n: nodes[n] for n in names}).values()]),)

    found = response(pointwise, fit, variables, few=False)
    terms = pointwise.over_draws(log_priors)(slice(None))[0].double()
    terms, white = terms - terms.mean(0), found.centred / found.centred.std(0)
    batches = zip(*(x.tensor_split(_BATCHES) for x in (white.square() - 1, terms)), strict=True)
    shares = torch.stack([squares.T @ part / -len(part) for squares, part in batches])
    shifts = to_numpy(found.weights.T @ terms) / found.table(fit, 0.95)[["sd"]].to_numpy()
    columns = {"shift": shifts, "share": to_numpy(shares.mean(0))}
    columns["error"] = to_numpy(shares.std(0) / _BATCHES**0.5)
    index = pd.MultiIndex.from_product([found.names, names], names=["name", "prior"])
    return Sensitivity(
        pd.DataFrame({n: np.nan_to_num(x).ravel() for n, x in columns.items()}, index)
    )


def _top_level(model: PreparedModel, local: list[str]) -> list[str]:
    with seeded(0, model.device), torch.no_grad():
        here, there = replay(model, model.values), replay(model, scattered(model))
        names = [n for n in model.sites if n not in model.discrete + local]
        before = log_factors({name: here[name] for name in names})
        after = log_factors({name: there[name] | {"value": here[name]["value"]} for name in names})
    if found := [name for name in names if before[name].equal(after[name])]:
        return found
    raise InputError("No continuous site has a prior of its own. Name some sites, as priors=.")
