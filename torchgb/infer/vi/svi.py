"""Train a guide until its ELBO stops rising, and draw from it."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from torch import Tensor

from torchgb import guides
from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Values
from torchgb.core.random import GlobalStreams, seeded
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.core.runtime.states import InPlace
from torchgb.guides.base import Guide
from torchgb.guides.gaussian import Continuous, Gaussian, Rescaled
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.minibatches import (
    Minibatches,
    local_sites,
    on_all_rows,
    takes_any_rows,
)
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.enumeration import modes
from torchgb.infer.laplace import NoMode, first_starts, laplace
from torchgb.infer.mcmc.base import Density
from torchgb.infer.mcmc.model_chains import Draws
from torchgb.infer.vi.accuracy import inaccuracy
from torchgb.infer.vi.msng.starts import fit_by_msng
from torchgb.infer.vi.training import train_by_adam

_NAMED: dict[str, Any] = {
    "mean-field": guides.MeanField,
    "low-rank": guides.LowRank,
    "full": guides.FullGaussian,
}
_MOST_FULL, _MOST_RESCALED = 200, 2000
_MOST_LAPLACE = 1000
_PARTICLES, _CHECKED_DRAWS = 16, 4096
_UNCHECKED = (
    "The noise of minibatches may have left this fit many sds off, and it could not be checked, "
    "since the model does not run on all rows. Let pyro.plate draw the rows and scale them, by "
    "subsample_size, and use the batch's size nowhere else."
)


def fit_guide(
    model: PreparedModel,
    stepped: PreparedModel,
    guide: Any,
    *,
    steps: int,
    shape: tuple[int, int],
    eta: float,
    monitor: Monitor,
    starts: int | None = None,
    checked: bool = False,
) -> Draws:
    """Return draws of `shape`. `stepped` is the model as each step sees it, maybe a minibatch.

    If `checked`, draws that are clearly off count as not converged.
    """
    with poutine.block():
        target = _whole_density(model)
        guide, anchor = _started(model, guide, target, monitor)
        trace = poutine.trace(guide).get_trace(*stepped.args, **stepped.kwargs)
    _check_sites(model, guide, trace)
    groups = _parameter_groups(trace)
    buffers = list(guide.buffers()) if isinstance(guide, Guide) else []
    held = InPlace([group["params"][0] for group in groups] + buffers)
    model.ranks.align([held, GlobalStreams(model.device)], model.device)  # It may start at random.

    parts = guide.modules() if isinstance(guide, Guide) else ()
    tabled = {name for part in parts if isinstance(part, guides.Discrete) for name in part.sites}
    monitor.checkpoint.follow(poutine.block(lambda: _draw(guide, model, 8)))
    with poutine.block():
        if tabled and tabled == set(model.discrete):
            stepped = replace(stepped, backend=model.backend)
            result = fit_by_msng(stepped, guide, steps, starts, monitor)
        elif starts:
            raise InputError("starts is for discrete sites that MSNG fits. Leave it out.")
        else:
            direct = _direct_objective(model, stepped, guide, target, anchor)
            objective, shards = (
                (direct, ALONE) if direct else _pyros_elbo(model, stepped, guide, trace)
            )
            result = train_by_adam(objective, groups, held, steps, eta, shards, monitor)
        values = _draw(guide, model, math.prod(shape))
        if checked and not (result.convergence_warning or model.ranks.sharded):
            if target:
                result.convergence_warning = _inaccuracy(guide, target, values)
            elif model.subsampled and not model.discrete:
                result.convergence_warning = _UNCHECKED
    result.values = {name: value.unflatten(0, shape) for name, value in values.items()}
    result.info |= {"guide": getattr(guide, "__name__", type(guide).__name__), "independent": True}
    return result


def _whole_density(model: PreparedModel) -> LogJoint | None:
    """Return the log density on all rows, if there is one."""
    if model.discrete:
        return None
    if not any(model.ranks.gather(bool(model.subsampled))):
        return LogJoint(model, "SVI")
    whole = on_all_rows(model)
    return LogJoint(whole, "SVI") if whole else None


def _started(
    model: PreparedModel, guide: Any, target: LogJoint | None, monitor: Monitor
) -> tuple[Any, Tensor | None]:
    """Return the guide, made and moved to the mode if need be, and that mode."""
    target = None if local_sites(model) else target
    large = target and _MOST_FULL < target.space.size <= _MOST_RESCALED
    if target and large and guide is None and monitor.checkpoint.begun_with("rescaling", True):
        rescaled = Rescaled(model)
        if (mode := _precondition(rescaled, target, _MOST_RESCALED)) is not None:
            return rescaled, mode
        return _make_guide(model, None), None
    if guide is None or isinstance(guide, str):
        guide = _make_guide(model, guide)
    if target and _covers(guide, model):
        return guide, _precondition(guide, target, _MOST_LAPLACE)
    return guide, None


def _covers(guide: Any, model: PreparedModel) -> bool:
    return isinstance(guide, Continuous) and list(guide.sites) == list(model.sites)


def _check_sites(model: PreparedModel, guide: Any, trace: Any) -> None:
    sites = model.sites
    if missing := [
        name for name in sites if name not in trace.nodes and not sites[name].enumerated
    ]:
        raise InputError(
            f"The guide misses the sites {listing(missing)}. Cover every latent site; "
            "guides.Product joins guides for different ones."
        )
    local = local_sites(model)
    if not isinstance(guide, Guide) and (drawn := [name for name in local if name in trace.nodes]):
        raise InputError(
            f"This guide draws only a minibatch of {listing(drawn)}. Use guides.MeanField."
        )


@torch.no_grad()
def _inaccuracy(guide: Any, target: LogJoint, values: Values) -> str | None:
    if target.without_gradient():
        return None  # The engine says more of that.
    if not _covers(guide, target.model) or target.space.size > _MOST_RESCALED:
        return inaccuracy(target, target.space.unconstrain(values))
    density = guide.distribution()
    found = inaccuracy(target, density.sample((_CHECKED_DRAWS,)), density)
    if found or not isinstance(guide, Gaussian):
        return found
    return modes.rivals_warning(modes.explore(target, first_starts(target)))


def _direct_objective(
    model: PreparedModel,
    stepped: PreparedModel,
    guide: Any,
    target: LogJoint | None,
    anchor: Tensor | None,
) -> Callable[[], Tensor] | None:
    """Return an estimate of the ELBO from the guide's one density, if it has one."""
    if target is None or not _covers(guide, model):
        return None
    if not any(target.shards.gather(bool(stepped.subsampled))):
        return _batched_objective(guide, target.value_and_gradient)
    own = replace(model, kwargs=stepped.kwargs, subsampled=stepped.subsampled, size=stepped.size)
    return (
        _batched_objective(guide, Minibatches(own, target, anchor)) if takes_any_rows(own) else None
    )


def _pyros_elbo(
    model: PreparedModel, stepped: PreparedModel, guide: Any, trace: Any
) -> tuple[Callable[[], Tensor], Ranks]:
    """Return a differentiable estimate of the ELBO, and the ranks to average it over.

    `trace` is one of the guide's.
    """
    if model.backend:
        model.backend.decline("SVI is compiled only for our continuous guides")
    summed = any(node.get("infer", {}).get("enumerate") for node in trace.nodes.values())
    summed = summed or any(site.enumerated for site in model.sites.values())
    elbo, ranks = (TraceEnum_ELBO if summed else Trace_ELBO)(), model.ranks

    def estimate() -> Tensor:
        return -elbo.differentiable_loss(stepped.function, guide, *stepped.args, **stepped.kwargs)

    def on_own_stream() -> Tensor:  # Shards of other sizes would use up a shared one unequally.
        with seeded(int(torch.randint(2**62, (), device="cpu")) + ranks.rank, model.device):
            return estimate()

    if not ranks.sharded:
        return estimate, ALONE
    return on_own_stream if any(ranks.gather(bool(stepped.subsampled))) else estimate, ranks


def _parameter_groups(trace: Any) -> list[dict]:
    leaves = {trace.nodes[name]["value"].unconstrained(): name for name in trace.param_nodes}
    # A network's weights are far more sensitive than a guide's own, standardised parameters.
    # The names of those in a `pyro.module` have dollar signs.
    return [
        {"params": [leaf], "share": 0.05 if "encoder." in name else 0.01 if "$$$" in name else 1.0}
        for leaf, name in leaves.items()
    ]


def _make_guide(model: PreparedModel, name: str | None) -> Guide:
    smooth = [site for site in model.sites.values() if site.transform is not None]
    discrete = [key for key in model.discrete if not model.sites[key].enumerated]
    if name is None:
        local = set(local_sites(model)).difference(model.discrete)
        small = sum(site.value.numel() for site in smooth) <= _MOST_FULL
        name = "mean-field" if local else "full" if small else "low-rank"
    kind = _NAMED[checks.one_of("guide, if not a guide,", name, list(_NAMED))]
    parts = [kind(model, sites=[site.name for site in smooth])] if smooth else []
    parts += [guides.Discrete(model, sites=discrete)] if discrete else []
    if not parts:
        raise InputError(f"All of {listing(model.sites)} are summed out. Use method='gibbs'.")
    return parts[0] if len(parts) == 1 else guides.Product(*parts)


def _precondition(guide: Continuous, target: LogJoint, most: int) -> Tensor | None:
    """Move an untrained Gaussian to the Laplace fit, where that is better, and return its mode.

    Its parameters then count in posterior sds, so one step size suits any model.
    """
    device, held = target.model.device, InPlace([*guide.parameters(), *guide.buffers()])
    target.model.ranks.align([held, GlobalStreams(device)], device)
    target.starts(1)  # Names the site if there is no finite density.
    if not isinstance(guide, Gaussian) or guide.loc.any():
        return None

    @torch.no_grad()
    def elbo() -> float:
        return float(_batched_objective(guide, target.value_and_gradient)().nan_to_num(-math.inf))

    if target.space.size <= most:
        before, state = elbo(), {name: value.clone() for name, value in guide.state_dict().items()}
        with contextlib.suppress(NoMode):
            near = laplace(target)
            guide._start_at(near.mode, near.factor)
            if elbo() >= before:
                return near.mode
            guide.load_state_dict(state)
            return None
    _narrow(guide, target)
    return None


@torch.no_grad()
def _narrow(guide: Gaussian, target: LogJoint) -> None:
    """Shrink a guide whose noise would undo its given start, such as trained weights."""
    if not (target.model.etas and all(site.given for site in guide.sites.values())):
        return

    def loss(points: Tensor) -> float:
        return float(target.shards.sum(target.losses(points).sum(1).mean())[0])

    start = loss(guide.centre.unsqueeze(0))
    allowed = max(abs(start), 0.02 * target.observations)
    for _ in range(20):
        if loss(guide.distribution().sample((8,))) < start + allowed:
            break
        guide.unit /= 2


def _batched_objective(guide: Continuous, density: Density) -> Callable[[], Tensor]:
    def elbo() -> Tensor:
        unconstrained, weights, log_q = guide._weighted_draws(_PARTICLES)
        value, gradient = density(unconstrained)
        # Equal to `value`, with `gradient` for its slope.
        log_p = value + ((unconstrained - unconstrained.detach()) * gradient).sum(-1)
        terms = log_p - log_q
        level = terms.detach().mean()  # The weights sum to 1, and a large level would cost digits.
        return level + (weights * (terms - level)).sum()

    return elbo


@torch.no_grad()
def _draw(guide: Any, model: PreparedModel, count: int) -> Values:
    if isinstance(guide, Guide):
        return guide.sample(count, *model.args)
    runs = [poutine.trace(guide).get_trace(*model.args, **model.kwargs) for _ in range(count)]
    names = [name for name in model.sites if name in runs[0].nodes]
    return {name: torch.stack([run.nodes[name]["value"] for run in runs]) for name in names}
