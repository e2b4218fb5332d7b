"""Train a guide until its ELBO stops rising, and draw from it."""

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
from torchgb.guides.gaussian import Continuous, Gaussian
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.laplace import NoMode, laplace
from torchgb.infer.mcmc.model_chains import Draws
from torchgb.infer.vi.msng.starts import fit_by_msng
from torchgb.infer.vi.training import train_by_adam

_NAMED: dict[str, Any] = {
    "mean-field": guides.MeanField,
    "low-rank": guides.LowRank,
    "full": guides.FullGaussian,
}
_MOST_FULL = 200
_MOST_LAPLACE = 1000
_PARTICLES = 16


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
) -> Draws:
    """Return draws of `shape`. `stepped` is the model as each step sees it, maybe a minibatch."""
    if guide is None or isinstance(guide, str):
        guide = _make_guide(model, guide)
    args, kwargs = stepped.args, stepped.kwargs
    with poutine.block():
        trace = poutine.trace(guide).get_trace(*args, **kwargs)
    missing = [
        name for name in model.sites if name not in trace.nodes and not model.sites[name].enumerated
    ]
    if missing:
        raise InputError(
            f"The guide misses the sites {listing(missing)}. Cover every latent site; "
            "guides.Product joins guides for different ones."
        )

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
            objective, shards = _objective(model, stepped, guide, trace)
            result = train_by_adam(objective, groups, held, steps, eta, shards, monitor)
        values = _draw(guide, model, math.prod(shape))
    result.values = {name: value.unflatten(0, shape) for name, value in values.items()}
    result.info["guide"] = getattr(guide, "__name__", type(guide).__name__)
    return result


def _in_torch(model: PreparedModel) -> None:
    if model.backend:
        model.backend.decline("SVI is compiled only for our continuous guides, on all the data")


def _objective(
    model: PreparedModel, stepped: PreparedModel, guide: Any, trace: Any
) -> tuple[Callable[[], Tensor], Ranks]:
    """Return a differentiable estimate of the ELBO, and the ranks to average it over.

    `trace` is one of the guide's.
    """
    if (
        isinstance(guide, Continuous)
        and list(guide.sites) == list(model.sites)
        and not any(model.ranks.gather(bool(model.subsampled)))
    ):
        target = LogJoint(model, "SVI")
        _precondition(guide, target)
        if not any(target.shards.gather(bool(stepped.subsampled))):
            return _batched_objective(guide, target), ALONE
    _in_torch(model)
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
    return [
        {"params": [leaf], "share": 0.05 if "encoder." in name else 1.0}
        for leaf, name in leaves.items()
    ]


def _make_guide(model: PreparedModel, name: str | None) -> Guide:
    smooth = [site for site in model.sites.values() if site.transform is not None]
    discrete = [key for key in model.discrete if not model.sites[key].enumerated]
    if name is None:
        local = any(plate.name in model.subsampled for site in smooth for plate in site.plates)
        small = sum(site.value.numel() for site in smooth) <= _MOST_FULL
        name = "mean-field" if local else "full" if small else "low-rank"
    kind = _NAMED[checks.one_of("guide, if not a guide,", name, list(_NAMED))]
    parts = [kind(model, sites=[site.name for site in smooth])] if smooth else []
    parts += [guides.Discrete(model, sites=discrete)] if discrete else []
    if not parts:
        raise InputError(f"All of {listing(model.sites)} are summed out. Use method='gibbs'.")
    return parts[0] if len(parts) == 1 else guides.Product(*parts)


def _precondition(guide: Continuous, target: LogJoint) -> None:
    """Move an untrained Gaussian to the Laplace fit, where that is better than staying.

    Its parameters then count in posterior sds, so one step size suits any model.
    """
    target.starts(1)  # Names the site if there is no finite density.
    if not isinstance(guide, Gaussian) or guide.loc.any():
        return
    if target.space.size > _MOST_LAPLACE:
        return _narrow(guide, target)

    @torch.no_grad()
    def elbo() -> float:
        return float(_batched_objective(guide, target)().nan_to_num(-math.inf))

    before, state = elbo(), {name: value.clone() for name, value in guide.state_dict().items()}
    try:
        near = laplace(target)
    except NoMode:
        return _narrow(guide, target)
    guide._start_at(near.mode, near.factor)
    if elbo() < before:
        guide.load_state_dict(state)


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


def _batched_objective(guide: Continuous, target: LogJoint) -> Callable[[], Tensor]:
    def elbo() -> Tensor:
        unconstrained, weights, log_q = guide._weighted_draws(_PARTICLES)
        value, gradient = target.value_and_gradient(unconstrained)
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
    local = [
        n for n in names if any(plate.name in model.subsampled for plate in model.sites[n].plates)
    ]
    if local:
        raise InputError(
            f"This guide draws only a minibatch of {listing(local)}. Use guides.MeanField."
        )
    return {name: torch.stack([run.nodes[name]["value"] for run in runs]) for name in names}
