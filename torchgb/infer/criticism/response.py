"""How estimates respond to a term of the log density: by their posterior covariance with it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchgb.compiler import Unsupported
from torchgb.core import checks
from torchgb.core.errors import InputError, warn_caller
from torchgb.core.fit import Fit
from torchgb.core.latents.space import Space
from torchgb.core.random import seeded
from torchgb.infer.criticism.pointwise import Pointwise
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.derivatives.sampled import steadying

_FEWEST, _PER_PARAMETER = 256, 10  # An approximation's draws that are used.
_CHEAP = 2**25  # More are, while their runs make no more entries than this.
_MOST_COMPUTED = 100  # The entries of a deterministic site that counts as an estimate by default.


class Response(NamedTuple):
    """An estimate's mean moves with a term by `weights.T @ term[places]`."""

    variables: list[str]
    names: pd.Index
    places: Tensor  # Among the draws.
    centred: Tensor  # The estimates' draws there (places, estimates), less their means.
    weights: Tensor

    def table(self, fit: Fit, level: float) -> pd.DataFrame:
        """Summarise these estimates in a fit."""
        return pd.concat([Fit.summary(fit, name, level=level) for name in self.variables])


def response(
    pointwise: Pointwise, fit: Fit, variables: Sequence[str] | str | None, few: bool
) -> Response:
    """With `few`, an approximation is represented by no more draws than its Gaussian needs."""
    variables, model = _chosen(fit, variables, pointwise.of_single_rows), pointwise.model
    if not fit.converged:
        warn_caller("The fit has not converged, so what follows from it is as doubtful.")
    draws = {
        name: x.detach().flatten(0, 1).double()
        for name, x in (fit.draws | fit._group("unadjusted")).items()
    }
    values = torch.cat([draws[name].reshape(len(draws[name]), -1) for name in variables], 1)
    plain = not (model.discrete or model.moving or fit.info.get("divergences"))
    gaussian = plain and bool(fit.info.get("approximate"))
    size = sum(own.numel() for own in model.values.values())
    step = (
        max(1, len(values) // max(_FEWEST, _PER_PARAMETER * size, _CHEAP // model.size))
        if gaussian and few
        else 1
    )
    places = torch.arange(0, len(values), step, device=values.device)
    centred = (values[places] - values[places].mean(0)).to(model.device)
    steady = None
    if plain and fit.info.get("method") != "gibbs":
        steady = _steadying(pointwise, {n: draws[n][places] for n in model.sites}, gaussian)
    names = pd.Index([row for name in variables for row in fit._row_names(name)], name="name")
    weights = centred / len(places)
    return Response(variables, names, places, centred, steady(weights) if steady else weights)


def _chosen(fit: Fit, variables: Sequence[str] | str | None, left: list[str]) -> list[str]:
    if variables is not None:
        given = [variables] if isinstance(variables, str) else variables
        return [checks.one_of("Each of variables", name, list(fit.draws)) for name in given]
    extras = fit._extras
    left += [
        n
        for n in extras.get("deterministic", [])
        if n in fit.draws and fit.draws[n][0, 0].numel() > _MOST_COMPUTED
    ]
    if found := [
        n for n, draws in fit.draws.items() if draws.is_floating_point() and n not in left
    ]:
        return found
    raise InputError("All of the fit's sites belong to single rows. Name some, as variables=.")


def _steadying(
    pointwise: Pointwise, draws: dict[str, Tensor], gaussian: bool
) -> Callable[[Tensor], Tensor] | None:
    model = pointwise.model
    with seeded(0, model.device), torch.enable_grad():
        space = Space(model.sites.values())
        positions = space.unconstrain({n: x.to(model.values[n]) for n, x in draws.items()})

        def gradients() -> Tensor:
            backend = Backend(None if positions.is_cpu else "torch")
            try:
                return (
                    LogJoint(replace(model, backend=backend), "")
                    .value_and_gradient(positions)[1]
                    .double()
                )
            except Unsupported:
                return LogJoint(model, "").value_and_gradient(positions)[1].double()

        return steadying(positions.double(), gradients, gaussian)
