"""Choose a sampler and run it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from torchgb.core.fit import Name, to_numpy
from torchgb.core.placement import CPU
from torchgb.core.random import dirichlet_draws
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.mcmc.base import Block
from torchgb.infer.mcmc.method_chains.start import warmed_up
from torchgb.infer.mcmc.method_chains.tuning import Tuned
from torchgb.infer.mcmc.run import Run, run_chains, warm_up
from torchgb.methods.quantification.data.statistics import SufficientStatistics
from torchgb.methods.quantification.joint.coordinates import make_target, starting_points
from torchgb.methods.quantification.joint.density import JointDensity
from torchgb.methods.quantification.model.eta import Estimate
from torchgb.methods.quantification.model.priors import Prior
from torchgb.methods.quantification.options import Settings


def draw(
    statistics: SufficientStatistics,
    prior: Prior,
    estimate: Estimate,
    eta: float,
    classes: Sequence[Name],
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Run:
    """Return draws of the prevalence, the matrices and any sampled strengths, side by side."""
    if settings.method in ("nuts", "svi"):
        from torchgb.methods.quantification.joint.via_pyro import draw_jointly

        return draw_jointly(statistics, prior, estimate, eta, classes, settings, rng, monitor)
    chains: Any = rng
    halve = None
    if settings.method == "average":
        sample = _average(statistics, prior, eta, settings.chains, rng)
    elif settings.method == "coarsened":
        from torchgb.methods.quantification.joint.coarsened_gibbs import CoarsenedChains

        target = make_target(statistics, prior, estimate, eta)
        chains = CoarsenedChains(
            target, prior, estimate, settings.coarsening, settings.chains, rng, monitor.ranks
        )
        sample, stops = chains.sample, [*range(50, settings.warmup, 50), settings.warmup]
        warm_up(lambda _, n: {"acceptance": sample(1, n).acceptance}, stops, monitor, chains=chains)
    else:
        tuned = _exact(statistics, prior, estimate, eta, settings, rng, monitor)
        chains, sample, halve = tuned.chains, tuned.sample, tuned.halve
    return run_chains(
        sample,
        chains,
        draws=settings.draws,
        max_thin=settings.max_thin,
        variable="prevalence",
        names=classes,
        monitor=monitor,
        eta=eta,
        halve=halve,
    )


def _average(
    statistics: SufficientStatistics,
    prior: Prior,
    eta: float,
    chains: int,
    rng: np.random.Generator,
) -> Callable[[int, int], Block]:
    """With identity matrices the posterior is a Dirichlet, and its draws are independent."""
    shape = prior.prevalence[0] + eta * statistics.rows @ statistics.mean

    def sample(draws: int, thin: int) -> Block:
        shapes = np.broadcast_to(shape, (chains, draws, len(shape)))
        return Block(dirichlet_draws(rng, shapes), 1.0, 0)

    return sample


def _exact(
    statistics: SufficientStatistics,
    prior: Prior,
    estimate: Estimate,
    eta: float,
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Tuned:
    target = make_target(statistics, prior, estimate, eta)
    start, scale = starting_points(target, prior, estimate, settings.chains, rng)
    device, watched = settings.torch_device, slice(len(estimate.prevalence))
    density = JointDensity(target, device or CPU, repeated=device is None)
    pull = np.zeros((len(start), *target.sums.shape))
    if device is not None:
        pull = to_numpy(density.first_pull(torch.from_numpy(start).to(device)))
    return warmed_up(density, start, device, settings.warmup, rng, monitor, pull, scale, watched)
