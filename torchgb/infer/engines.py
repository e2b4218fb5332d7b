"""Take a traced model through calibration, an engine and the adjustment."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.latents.sites import ModelStructure, trace_structure
from torchgb.core.latents.space import Space
from torchgb.core.placement import on_device
from torchgb.core.random import GlobalStreams, seeded
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.calibration.choose import Calibration, calibrate
from torchgb.infer.factor import with_eta
from torchgb.infer.laplace import laplace
from torchgb.infer.mcmc import model_chains
from torchgb.infer.mcmc.gibbs_sweep import Updates
from torchgb.infer.mcmc.model_chains import Draws
from torchgb.infer.tracing.log_joint import LogJoint
from torchgb.infer.tracing.replay import deterministic, refuse_subsampling
from torchgb.infer.tracing.sparse_priors import in_logs
from torchgb.infer.vi.svi import fit_guide

EXACT = ("nuts", "gibbs")


class Plan(NamedTuple):
    """The checked options of `fit`."""

    method: str | None
    eta: float | str | None
    adjust: bool | None
    replicates: int
    shape: tuple[int, int]  # Chains and draws.
    warmup: int
    max_thin: int
    updates: Updates | None
    guide: Any
    steps: int


def infer(
    model: ModelStructure,
    plan: Plan,
    minibatch: Mapping[str, Any] | None,
    names: Sequence[Name],
    seed: int,
    monitor: Monitor,
) -> tuple[str, Calibration, Draws]:
    """Return the method that ran, its eta and its draws. `names` are the sites' entries'."""
    method = plan.method or ("gibbs" if model.discrete else None)
    if method in (None, "nuts", "laplace") and monitor.checkpoint.edition > 1:
        model = in_logs(model)
    with seeded(seed, model.device), on_device(model.device):
        choose = functools.partial(
            calibrate, model, plan.eta, plan.adjust, plan.replicates, monitor
        )
        chosen = monitor.checkpoint.once("calibration", choose, streams=GlobalStreams(model.device))
        model = model if plan.eta is None else with_eta(model, chosen.eta)
        method = method or ("gibbs" if LogJoint(model, "NUTS").lacks_gradient() else "nuts")
        if method == "svi":
            stepped = model
            if minibatch:
                stepped = trace_structure(model.function, model.args, {**model.kwargs, **minibatch})
            options: Any = {"steps": plan.steps, "shape": plan.shape, "eta": chosen.eta}
            drawn = fit_guide(model, stepped, plan.guide, monitor=monitor, **options)
        elif method == "laplace":
            drawn = _laplace(model, plan.shape, chosen.eta, monitor)
        else:
            options = {"draws": plan.shape[1], "max_thin": plan.max_thin, "eta": chosen.eta}
            sampler = _sampler(model, method, plan, chosen)
            drawn = model_chains.sample(sampler, model, names, monitor=monitor, **options)
        if chosen.adjustment:
            space = Space(model.sites.values())
            unconstrained = chosen.adjustment.adjusted(
                space.unconstrain(drawn.values), method in EXACT
            )
            drawn.values = space.constrain(unconstrained)[0]
        drawn.values |= deterministic(model, drawn.values)
    return method, chosen, drawn


def _sampler(
    model: ModelStructure, method: str, plan: Plan, chosen: Calibration
) -> model_chains.Sampler:
    refuse_subsampling(model, f"method={method!r}")
    if method == "nuts":
        near = chosen.adjustment.posterior if chosen.adjustment else None
        return model_chains.nuts_chains(model, plan.shape[0], plan.warmup, near)
    if model.ranks.sharded:
        raise InputError(
            "Gibbs sampling, which a loss without a gradient needs, takes no shards. "
            "Give every rank all rows, with distributed=True."
        )
    model.backend.decline("Gibbs sweeps are not compiled")
    return model_chains.GibbsChains(model, plan.shape[0], plan.warmup, plan.updates)


def _laplace(model: ModelStructure, shape: tuple[int, int], eta: float, monitor: Monitor) -> Draws:
    target = LogJoint(model, "The Laplace approximation")
    if target.lacks_gradient():
        raise InputError(f"The loss at {listing(model.etas)} has no gradient. Use method='gibbs'.")
    monitor.phase("finding the mode", 1)
    near = laplace(target)
    log_density = float(target.value(near.mode.unsqueeze(0)))
    monitor.scalars("laplace", {"log_density": log_density, "eta": eta}, 0)
    values = target.space.constrain(near.draws(*shape))[0]
    return Draws(values, {"log_density": log_density, "smoothed": not near.smooth})
