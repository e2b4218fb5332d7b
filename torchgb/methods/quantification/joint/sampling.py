"""Choose a sampler and run it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from torchgb.core.fit import Name
from torchgb.core.random import dirichlet_draws
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.mcmc.hmc import Block, Chains, Tuned, Tuning, warm_up
from torchgb.infer.mcmc.run import Run, run_chains
from torchgb.methods.quantification.data.statistics import Evidence
from torchgb.methods.quantification.joint.coordinates import make_target, starting_points
from torchgb.methods.quantification.model.eta import Estimate
from torchgb.methods.quantification.model.priors import Prior
from torchgb.methods.quantification.options import Settings


def draw(
    evidence: Evidence,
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
        from torchgb.methods.quantification.joint.via_pyro import draw_generically

        return draw_generically(evidence, prior, estimate, eta, classes, settings, rng, monitor)
    chains: Any = rng
    halve = None
    if settings.method == "average":
        sample = _average(evidence, prior, eta, settings.chains, rng)
    elif settings.method == "coarsened":
        from torchgb.methods.quantification.joint.coarsened_gibbs import CoarsenedChains

        target = make_target(evidence, prior, estimate, eta)
        chains = CoarsenedChains(
            target, prior, estimate, settings.coarsening, settings.chains, rng, monitor.ranks
        )
        sample, starts = chains.sample, range(0, settings.warmup, 50)
        monitor.phase("warm-up", settings.warmup)
        for step in monitor.checkpoint.loop("warm-up", len(starts), chains=chains):
            size = min(50, settings.warmup - starts[step])
            sample(1, size)
            monitor.reach(starts[step] + size)
    else:
        chains, tuning = _exact(evidence, prior, estimate, eta, settings, rng, monitor)
        tuned = Tuned(chains, tuning)
        sample, halve = tuned.sample, tuned.halve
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
    evidence: Evidence, prior: Prior, eta: float, chains: int, rng: np.random.Generator
) -> Callable[[int, int], Block]:
    """With identity matrices the posterior is a Dirichlet, and its draws are independent."""
    shape = prior.prevalence[0] + eta * evidence.rows @ evidence.mean

    def sample(draws: int, thin: int) -> Block:
        shapes = np.broadcast_to(shape, (chains, draws, len(shape)))
        return Block(dirichlet_draws(rng, shapes), 1.0, 0)

    return sample


def _exact(
    evidence: Evidence,
    prior: Prior,
    estimate: Estimate,
    eta: float,
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[Chains, Tuning]:
    target = make_target(evidence, prior, estimate, eta)
    start, scale = starting_points(target, prior, estimate, settings.chains, rng)
    chains: Chains
    if settings.backend == "numba":
        from torchgb.methods.quantification.joint.density_numba import Work
        from torchgb.methods.quantification.joint.hmc_numba import CompiledChains

        work = [Work.allocate(target, start.shape[1]) for _ in start]
        chains = CompiledChains(target, work, start, rng, monitor)
    else:
        from torchgb.methods.quantification.joint.density_torch import batched_chains

        chains = batched_chains(target, start, rng, settings.device, monitor.ranks)
    return chains, warm_up(chains, scale, settings.warmup, slice(len(estimate.prevalence)), monitor)
