"""Train a guide until its ELBO stops rising, and draw from it."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from torchgb import guides
from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Values, leaf_of
from torchgb.core.random import GlobalStreams, seeded
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import ALONE
from torchgb.core.runtime.states import InPlace
from torchgb.guides.base import Guide
from torchgb.guides.gaussian import Continuous, Gaussian, Rescaled
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.minibatches import (
    local_sites,
    on_all_rows,
)
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import replay
from torchgb.infer.enumeration import modes
from torchgb.infer.laplace import NoMode, first_starts, laplace
from torchgb.infer.mcmc.model_chains import Draws
from torchgb.infer.vi.accuracy import inaccuracy
from torchgb.infer.vi.ascent import Ascent
from torchgb.infer.vi.msng.starts import fit_by_msng
from torchgb.infer.vi.objectives import (
    PARTICLES,
    batched_objective,
    covers,
    direct_objective,
    pyros_elbo,
    with_slope,
)
from torchgb.infer.vi.training import UNSETTLED, Training, refine, train_by_adam

_NAMED: dict[str, Any] = {
    "mean-field": guides.MeanField,
    "low-rank": guides.LowRank,
    "full": guides.FullGaussian,
}
_MOST_FULL, _MOST_RESCALED = 200, 2000
_MOST_LAPLACE = 1000
_CHECKED_DRAWS = 4096
_MOST_STEPS = 20_000  # Of MSNG, by default.
_FIRST_STEPS = 3000  # After so many, a noisy ELBO's rounds begin in any case.
_COMPARED_DRAWS = 32
_UNCHECKED = (
    "This fit has settled, but it could not be checked against the model, which does not run on "
    "all rows. Let pyro.plate draw the rows and scale them, by subsample_size, and use the batch's "
    "size nowhere else."
)


def fit_guide(
    model: PreparedModel,
    stepped: PreparedModel,
    guide: Any,
    training: Training,
    shape: tuple[int, int],
    monitor: Monitor,
    checked: bool = False,
) -> Draws:
    """Return draws of `shape`. `stepped` is the model as each step sees it, maybe a minibatch.

    If `checked`, draws that are clearly off count as not converged.
    """
    named = isinstance(guide, str | None)
    with poutine.block():
        trained, result = _trained(model, stepped, guide, training, monitor)
        if training.learns and covers(trained, model) and not local_sites(model):
            # With the parameters held, the guide can take less noisy steps.
            last = training._replace(learns=False)
            trained, again = _trained(model, stepped, guide if named else trained, last, monitor)
            again.info["steps"] += result.info["steps"]
            again.convergence_warning = result.convergence_warning or again.convergence_warning
            result = again
        values = _draw(trained, model, math.prod(shape))
        # A guide that never settles is often of too poor a family, which the check would say.
        ran_out = not training.steps and result.convergence_warning == UNSETTLED.format(
            result.info["steps"]
        )
        if checked and not model.ranks.sharded and (ran_out or not result.convergence_warning):
            if target := _whole_density(model):
                said = [result.convergence_warning, _inaccuracy(trained, target, values)]
                result.convergence_warning = " ".join(filter(None, said)) or None
            elif model.subsampled and not model.discrete and not ran_out:
                result.convergence_warning = _UNCHECKED
    result.values = {name: value.unflatten(0, shape) for name, value in values.items()}
    result.approximation = trained
    result.info |= {
        "guide": getattr(trained, "__name__", type(trained).__name__),
        "independent": True,
    }
    learned = [name for name, leaf in model.parameters.items() if leaf.requires_grad]
    result.info |= {"learned": learned} if training.learns else {}
    return result


def _trained(
    model: PreparedModel, stepped: PreparedModel, guide: Any, training: Training, monitor: Monitor
) -> tuple[Any, Draws]:
    """Return the guide, made if need be and trained in place, and how that went."""
    # What is compiled has the model's parameters built in.
    present = replace(model, backend=None) if training.learns else model
    if training.learns and model.backend:
        model.backend.release()
    target = _whole_density(present)
    guide, anchor = _started(model, guide, target, monitor)
    trace = poutine.trace(guide).get_trace(*stepped.args, **stepped.kwargs)
    _check_sites(model, guide, trace)
    found = {name: trace.nodes[name]["value"] for name in trace.param_nodes}
    named = {leaf_of(value): name for name, value in found.items()}
    named |= {leaf: name for name, leaf in model.parameters.items() if training.learns}
    leaves = {name: leaf for leaf, name in named.items() if leaf.requires_grad}
    held = InPlace([*leaves.values(), *(guide.buffers() if isinstance(guide, Guide) else ())])
    model.ranks.align([held, GlobalStreams(model.device)], model.device)  # It may start at random.
    if not training.learns:
        monitor.checkpoint.follow(poutine.block(lambda: _draw(guide, model, 8)))

    parts = list(guide.modules()) if isinstance(guide, Guide) else []
    tabled = {name for part in parts if isinstance(part, guides.Discrete) for name in part.sites}
    if tabled and tabled == set(model.discrete):
        own = replace(stepped, backend=model.backend)
        return guide, fit_by_msng(
            own, guide, training._replace(steps=training.steps or _MOST_STEPS), monitor
        )
    if training.starts:
        raise InputError("starts is for discrete sites that MSNG fits. Leave it out.")
    direct = direct_objective(model, stepped, guide, target, anchor, training)
    objective, shards = (
        (direct, ALONE)
        if direct
        else pyros_elbo(model, stepped, guide, trace, training.particles or 1)
    )
    noisy = (training.learns or not direct) and monitor.checkpoint.begun_with("refining", True)
    compiles = noisy and not (model.backend and model.backend.wanted == "torch")
    ascent = Ascent(objective, leaves, training.optim, shards, compiles and not model.ranks.sharded)
    if model.backend and not direct and (ascent.program is None or ascent.reason):
        model.backend.decline(ascent.reason or "")
    steps = training.steps or ascent.affordable
    first = min(steps, _FIRST_STEPS) if noisy else steps
    result = train_by_adam(ascent, held, first, training.eta, monitor)
    if noisy and result.info["steps"] < steps:

        def draw() -> Values:
            with seeded(0, model.device):
                drawn = _draw(guide, model, _COMPARED_DRAWS)
            return {name: value for name, value in drawn.items() if name not in model.discrete}

        gaussians = [part for part in parts if isinstance(part, Gaussian)]
        result = refine(ascent, held, draw, gaussians, result, steps, _epoch(stepped), monitor)
    return guide, result


def _epoch(model: PreparedModel) -> int:
    """Return the number of steps in which the minibatches cover the rows."""
    with seeded(0, model.device), torch.no_grad():
        nodes = replay(model, model.values).values()
    stacks = [[x for x in node["cond_indep_stack"] if x.full_size and x.size > 0] for node in nodes]
    return max(
        model.ranks.gather(
            math.ceil(max(math.prod(x.full_size / x.size for x in own) for own in stacks))
        )
    )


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
    if target and covers(guide, model):
        return guide, _precondition(guide, target, _MOST_LAPLACE)
    return guide, None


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
    if not covers(guide, target.model) or target.space.size > _MOST_RESCALED:
        return inaccuracy(target, target.space.unconstrain(values))
    density = guide.distribution()
    found = inaccuracy(target, density.sample((_CHECKED_DRAWS,)), density)
    if found or not isinstance(guide, Gaussian):
        return found
    return modes.rivals_warning(modes.explore(target, first_starts(target)))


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
        objective = batched_objective(guide, with_slope(target.value_and_gradient), PARTICLES)
        return float(objective().nan_to_num(-math.inf))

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


@torch.no_grad()
def _draw(guide: Any, model: PreparedModel, count: int) -> Values:
    if isinstance(guide, Guide):
        return guide.sample(count, *model.args)
    runs = [poutine.trace(guide).get_trace(*model.args, **model.kwargs) for _ in range(count)]
    names = [name for name in model.sites if name in runs[0].nodes]
    return {name: torch.stack([run.nodes[name]["value"] for run in runs]) for name in names}
