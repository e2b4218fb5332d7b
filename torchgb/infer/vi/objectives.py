"""Differentiable estimates of the ELBO: from a guide's one density, or by Pyro's traces."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from torch import Tensor

from torchgb.core.random import seeded
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.guides.gaussian import Continuous
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.minibatches import (
    Minibatches,
    takes_any_rows,
)
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.mcmc.base import Density
from torchgb.infer.vi.training import Training

PARTICLES = 16


def covers(guide: Any, model: PreparedModel) -> bool:
    """Whether the guide has one density over all of the model's sites."""
    return isinstance(guide, Continuous) and list(guide.sites) == list(model.sites)


def direct_objective(
    model: PreparedModel,
    stepped: PreparedModel,
    guide: Any,
    target: LogJoint | None,
    anchor: Tensor | None,
    training: Training,
) -> Callable[[], Tensor] | None:
    """Return an estimate of the ELBO from the guide's one density, if it has one."""
    if target is None or not covers(guide, model):
        return None
    count = training.particles or PARTICLES
    if not any(target.shards.gather(bool(stepped.subsampled))):
        if training.learns:
            return batched_objective(guide, target.differentiable, count)
        return batched_objective(guide, with_slope(target.value_and_gradient), count)
    own = replace(model, kwargs=stepped.kwargs, subsampled=stepped.subsampled, size=stepped.size)
    if training.learns or not takes_any_rows(own):
        return None
    return batched_objective(guide, with_slope(Minibatches(own, target, anchor)), count)


def pyros_elbo(
    model: PreparedModel, stepped: PreparedModel, guide: Any, trace: Any, particles: int
) -> tuple[Callable[[], Tensor], Ranks]:
    """Return a differentiable estimate of the ELBO, and the ranks to average it over.

    `trace` is one of the guide's.
    """
    summed = any(node.get("infer", {}).get("enumerate") for node in trace.nodes.values())
    summed = summed or any(site.enumerated for site in model.sites.values())
    elbo, ranks = (TraceEnum_ELBO if summed else Trace_ELBO)(particles), model.ranks

    def estimate() -> Tensor:
        return -elbo.differentiable_loss(stepped.function, guide, *stepped.args, **stepped.kwargs)

    def on_own_stream() -> Tensor:  # Shards of other sizes would use up a shared one unequally.
        with seeded(int(torch.randint(2**62, (), device="cpu")) + ranks.rank, model.device):
            return estimate()

    if not ranks.sharded:
        return estimate, ALONE
    return on_own_stream if any(ranks.gather(bool(stepped.subsampled))) else estimate, ranks


def with_slope(density: Density) -> Callable[[Tensor], Tensor]:
    """Return a function that equals the log density, and has its gradient for a slope."""

    def log_density(unconstrained: Tensor) -> Tensor:
        value, gradient = density(unconstrained)
        return value + ((unconstrained - unconstrained.detach()) * gradient).sum(-1)

    return log_density


def batched_objective(
    guide: Continuous, log_density: Callable[[Tensor], Tensor], particles: int
) -> Callable[[], Tensor]:
    """Return an estimate of the ELBO from so many of the guide's draws at once."""

    def elbo() -> Tensor:
        unconstrained, weights, log_q = guide._weighted_draws(particles)
        terms = log_density(unconstrained) - log_q
        level = terms.detach().mean()  # The weights sum to 1, and a large level would cost digits.
        return level + (weights * (terms - level)).sum()

    return elbo
