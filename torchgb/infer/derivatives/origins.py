"""What a differentiable fit needs of its model, and the derivative that suits each engine."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Values
from torchgb.core.latents.space import Space
from torchgb.core.random import seeded
from torchgb.guides.gaussian import Gaussian, MeanField
from torchgb.infer.density.coordinates import Coordinates
from torchgb.infer.density.gradients import Fault
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.minibatches import on_all_rows
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.derivatives import cloud, mode
from torchgb.infer.derivatives.linked import Linked, Origin, of_sampler, slopes_of
from torchgb.infer.derivatives.slopes import Slopes
from torchgb.infer.laplace import Quadratic
from torchgb.infer.mcmc.model_chains import Draws


def check(model: PreparedModel, method: str | None, guide: Any, fault: Fault | None) -> None:
    """Refuse, before the fit, what would get a wrong gradient or none."""
    cause = None
    if model.ranks.sharded:
        cause = "each rank has only a shard. Give each rank a fit of its own"
    elif fault:
        cause = f"the density's own is faulty. {fault}"
    elif method == "svi" and (model.discrete or not isinstance(guide, str | Gaussian | None)):
        cause = "its guide is not one Gaussian. Use a named guide, or method='nuts'"
    elif model.subsampled and method == "svi" and not on_all_rows(model):
        cause = "the model does not run on all rows. Turn its subsampling off"
    elif flat := _without_gradient(model):
        cause = f"the loss has none in {listing(flat)}. Use a smooth loss"
    if method == "svi" and sum(x.numel() for x in model.values.values()) > cloud.MOST:
        cause = cause or f"it has over {cloud.MOST:,} parameters. Use method='nuts'"
    if cause:
        raise InputError(f"No gradient can pass through this fit, since {cause.rstrip('.')}.")


def _without_gradient(model: PreparedModel) -> list[str]:
    if not model.sites or model.discrete or model.subsampled:
        return []
    with seeded(0, model.device):
        return LogJoint(model, "A gradient").without_gradient()


def tolerance(coordinates: Coordinates) -> float:
    """Return the distance from the mode, in sds, that the user's type cannot show."""
    kinds = {value.dtype for value in coordinates.plain.values.values()}
    return 1e-10 if torch.float64 in kinds else 1e-4


def at_mode(
    coordinates: Coordinates, model: PreparedModel, near: Quadratic
) -> tuple[Quadratic, tuple[Slopes, mode.Mode] | None]:
    """Make a smooth Laplace fit exact, as its derivative is."""
    if near.smooth:
        slopes = slopes_of(model, near.mode.double())
        slopes.check_route()
        if found := mode.newton(slopes, near.mode.double(), tolerance(coordinates)):
            exact = replace(near, mode=found.position.to(near.mode), factor=found.factor)
            return exact, (slopes, found)
    return near, None


def linked(
    coordinates: Coordinates,
    model: PreparedModel,
    whole: PreparedModel,
    state: Draws,
    final: Values,
) -> Linked:
    """Link the user's sites (chains, draws, ...) to the sources. `state` is the engine's."""
    values, final = _flat(state.values), _flat(final)
    if model.subsampled:
        model = whole = on_all_rows(model) or model
    if model.discrete or not model.sites:
        return Linked(coordinates, model, whole, None, values, final)
    space = Space(model.sites.values())
    positions = space.unconstrain(values | _flat(state.unadjusted)).double()
    if state.approximation is None:
        edgeless = bool(state.statistics) and not state.info.get("divergences")
        origin = of_sampler(model, positions, edgeless)
    else:
        mean, factor = _moving(model, state.approximation)
        noise = torch.linalg.solve(factor.detach(), (positions - mean.detach()).T).T
        origin = Origin(positions, (mean, factor, torch.addmm(mean, noise, factor.T)))
    if state.unadjusted:
        origin = origin._replace(adjusted=space.unconstrain(values).double())
    return Linked(coordinates, model, whole, origin, values, final)


def _moving(model: PreparedModel, approximation: Any) -> tuple[Tensor, ...]:
    if isinstance(approximation, tuple):
        return mode.moving(*approximation)
    diagonal = isinstance(approximation, MeanField)
    with torch.no_grad():
        if isinstance(approximation, Quadratic):
            mean, factor = approximation.mode.double(), approximation.factor
        else:
            law = approximation.distribution()
            mean, factor = (
                law.mean.double(),
                (law.stddev.diag() if diagonal else law.scale_tril).double(),
            )
    slopes = slopes_of(model, mean)
    slopes.check_route()
    return cloud.moving(slopes, mean, factor, diagonal) if slopes.sources else (mean, factor)


def _flat(draws: Values) -> Values:
    return {name: value.flatten(0, 1) for name, value in draws.items()}
