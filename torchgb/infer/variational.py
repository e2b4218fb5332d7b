"""Train a guide until its ELBO stops rising, and draw from it."""

import math
from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from torch import Tensor

from torchgb import guides
from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.monitor import Monitor
from torchgb.core.sites import Survey, Values
from torchgb.guides.base import Guide
from torchgb.guides.gaussian import Continuous, Gaussian
from torchgb.infer.laplace import NoMode, laplace
from torchgb.infer.sampling import Draws
from torchgb.infer.target import Target

_NAMED: dict[str, Any] = {
    "mean-field": guides.MeanField,
    "low-rank": guides.LowRank,
    "full": guides.FullGaussian,
}
_MOST_FULL = 200
_MOST_LAPLACE = 1000
_PARTICLES = 16
_BLOCK = 100
_STEP_SIZES = (0.1, 0.03, 0.01)  # Adam's. Each holds until a block of steps has gained nothing.
_AVERAGED_BLOCKS = 5


def fit_guide(
    model: Survey,
    stepped: Survey,
    guide: Any,
    *,
    steps: int,
    shape: tuple[int, int],
    eta: float,
    monitor: Monitor,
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

    whole = isinstance(guide, Continuous) and list(guide.sites) == list(model.sites)
    target = Target(model, "SVI") if whole and not model.subsampled else None
    if target is not None:
        _precondition(guide, target)
    if target is not None and not stepped.subsampled:
        objective = _batched_objective(guide, target)
    else:
        nodes = trace.nodes.values()
        summed = any(node.get("infer", {}).get("enumerate") for node in nodes)
        summed = summed or any(site.enumerated for site in model.sites.values())
        elbo = (TraceEnum_ELBO if summed else Trace_ELBO)()
        objective = lambda: -elbo.differentiable_loss(stepped.function, guide, *args, **kwargs)  # noqa: E731

    leaves = {trace.nodes[name]["value"].unconstrained(): name for name in trace.param_nodes}
    groups = [
        # A network's weights are far more sensitive than a guide's own, standardised parameters.
        {"params": [leaf], "share": 0.05 if "encoder." in name else 1.0}
        for leaf, name in leaves.items()
    ]
    with poutine.block():
        result = _ascend(objective, groups, steps, eta, monitor)
        values = _draw(guide, model, math.prod(shape))
    result.values = {name: value.unflatten(0, shape) for name, value in values.items()}
    result.info["guide"] = getattr(guide, "__name__", type(guide).__name__)
    return result


def _make_guide(model: Survey, name: str | None) -> Guide:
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


def _precondition(guide: Continuous, target: Target) -> None:
    """Move an untrained Gaussian to the Laplace fit, where that is better than staying.

    Its parameters then count in posterior sds, so one step size suits any model.
    """
    target.starts(1)  # Names the site if there is no finite density.
    if not isinstance(guide, Gaussian) or guide.loc.any() or target.space.size > _MOST_LAPLACE:
        return

    @torch.no_grad()
    def elbo() -> float:
        return float(_batched_objective(guide, target)().nan_to_num(-math.inf))

    before, state = elbo(), {name: value.clone() for name, value in guide.state_dict().items()}
    try:
        near = laplace(target)
    except NoMode:
        return
    guide._start_at(near.mode, near.factor)
    if elbo() < before:
        guide.load_state_dict(state)


def _batched_objective(guide: Continuous, target: Target) -> Callable[[], Tensor]:
    def elbo() -> Tensor:
        free, weights, log_q = guide._weighted_draws(_PARTICLES)
        value, gradient = target.value_and_gradient(free)
        # Equal to `value`, with `gradient` for its slope.
        log_p = value + ((free - free.detach()) * gradient).sum(-1)
        terms = log_p - log_q
        level = terms.detach().mean()  # The weights sum to 1, and a large level would cost digits.
        return level + (weights * (terms - level)).sum()

    return elbo


def _ascend(
    objective: Callable[[], Tensor], groups: list[dict], steps: int, eta: float, monitor: Monitor
) -> Draws:
    """Run Adam with falling step sizes, and end at the average of the last steps."""
    leaves = [group["params"][0] for group in groups]
    if not leaves:
        raise InputError("The guide has no parameters to train. Declare them with pyro.param.")
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99))
    means = [torch.zeros_like(leaf) for leaf in leaves]
    stage = averaged = done = skipped = 0
    best = elbo = -math.inf
    monitor.phase("SVI", steps)
    while done < steps and averaged < _AVERAGED_BLOCKS * _BLOCK:
        for group in optimiser.param_groups:
            group["lr"] = group["share"] * _STEP_SIZES[min(stage, len(_STEP_SIZES) - 1)]
        values = []
        for _ in range(min(_BLOCK, steps - done)):
            values.append(_step(objective, leaves, optimiser))
            if stage == len(_STEP_SIZES):
                averaged += 1
                for mean, leaf in zip(means, leaves, strict=True):
                    mean.lerp_(leaf.detach(), 1 / averaged)
        block = torch.stack(values)
        good = block[block.isfinite()]
        done, skipped = done + len(block), skipped + len(block) - len(good)
        elbo, error = float(good.mean()), float(good.std(correction=0)) / math.sqrt(_BLOCK)
        if stage < len(_STEP_SIZES) and elbo < best + max(error, 0.005):
            stage, best = stage + 1, -math.inf
        else:
            best = max(best, elbo)
        monitor.advance(len(block))
        monitor.scalars("svi", {"elbo": elbo, "eta": eta, "non_finite_steps": skipped}, done)

    with torch.no_grad():
        for mean, leaf in zip(means, leaves if averaged else [], strict=False):
            leaf.copy_(mean)
    complaint = None
    if skipped > 0.05 * done:
        complaint = (
            f"{skipped} of {done} steps had a NaN or infinite ELBO or gradient, and were skipped. "
            "Constrain the parameters, by their prior, to where the loss is finite."
        )
    elif averaged < _AVERAGED_BLOCKS * _BLOCK:
        complaint = f"The ELBO had not settled after {done} steps. Raise steps."
    return Draws({}, {"elbo": elbo, "steps": done, "non_finite_steps": skipped}, complaint)


def _step(objective: Callable[[], Tensor], leaves: list[Tensor], optimiser: Any) -> Tensor:
    """Take one step and return the ELBO. If anything is not finite, feed in zero and return NaN."""
    with pyro.validation_enabled(False):
        elbo = objective()
    gradients = torch.autograd.grad(-elbo, leaves, materialize_grads=True)
    finite = sum((gradient.square().sum() for gradient in gradients), elbo.detach()).isfinite()
    for leaf, gradient in zip(leaves, gradients, strict=True):
        leaf.grad = torch.where(finite, gradient, 0)
    optimiser.step()
    optimiser.zero_grad()
    return torch.where(finite, elbo.detach(), math.nan)


@torch.no_grad()
def _draw(guide: Any, model: Survey, count: int) -> Values:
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
