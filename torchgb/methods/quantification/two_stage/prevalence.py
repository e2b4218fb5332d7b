"""Draw a population's prevalence once for each draw of the matrices.

Each draw is the end of a short chain of its own, which starts near its mode. All chains run
until, taken together, they no longer remember where they were a third of the run ago.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from torchgb.core.runtime.monitor import Monitor
from torchgb.methods.quantification.data.moments import Moments
from torchgb.methods.quantification.model.dispersion import precision, rough_amounts, side_by_side
from torchgb.methods.quantification.model.priors import log_norms
from torchgb.methods.quantification.two_stage.prevalence_hmc import (
    LANES,
    Lanes,
    Work,
    advance,
    settle,
    to_log_amounts,
    to_positions,
)

_LEAST_CHAINS = 512  # Fewer cannot tell whether they have mixed.
_THIRD = 2  # Iterations in a third of the shortest run.
_MOST_MEMORY = 0.3  # The correlation over that lag. Over the whole run it is the cube of this.
_LEAST_ACCEPTANCE = 0.7
_MOST_LEAPFROG_STEPS = 1024
_MOST_STRETCH = 4.0
_ROUNDS = 10
_BATCH = 32  # Populations between two reports of progress.

UNMIXED = (
    "The chains have not mixed{}, which happens when the matrix hardly tells classes apart or a "
    "concentration of the prior is tiny. Merge those classes, or use a less extreme prior."
)


@dataclass(frozen=True)
class Matrices:
    """Draws of the matrices (draws, K, C, C), which covariates make differ by population."""

    shared: np.ndarray
    own: Callable[[int], np.ndarray] | None = None
    identity: bool = False
    _means: list[np.ndarray] = field(default_factory=list)

    def means(self, populations: int) -> np.ndarray:
        """Return each population's mean matrices (G, K, C, C)."""
        if self.own:
            self._means.extend(self.own(g).mean(0) for g in range(len(self._means), populations))
            return np.stack(self._means[:populations])
        return np.broadcast_to(self.shared.mean(0), (populations, *self.shared.shape[1:]))


def draw_populations(
    populations: Moments,
    matrices: Matrices,
    means: np.ndarray,
    priors: list[np.ndarray],
    eta: np.ndarray,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[np.ndarray, np.ndarray]:
    """Return prevalences (draws, G, C), and whether each population's chains have mixed (G,).

    Args:
        populations: The unlabelled rows.
        matrices: One draw of the prevalence is made for each of these.
        means: `matrices.means`, side by side.
        priors: For each, a mixture (components, C), or a Dirichlet per draw (draws, 1, C).
        eta: (G,).
        rng: Each population gets a stream of its own from this, so threads change nothing.
        monitor: Where to report.
    """
    count, draws = len(populations), len(matrices.shared)
    sums = eta[:, None] * populations.first.reshape(count, -1)
    pseudo = np.maximum([prior.reshape(-1, prior.shape[-1])[:100].mean(0) for prior in priors], 0.5)
    start = rough_amounts(sums, means, pseudo)
    scale, widest, slowest = _geometry(precision(sums, means, pseudo, start), start)
    shared, streams = _in_lanes(side_by_side(matrices.shared)), rng.spawn(count)

    def draw(first: int, later: int) -> tuple[np.ndarray, bool]:
        g = first + later
        own = _in_lanes(side_by_side(matrices.own(g))) if matrices.own else shared
        lanes = _bind(own, sums[g], priors[g], scale[g])
        shares, mixed = _run(lanes, start[g], widest[g], slowest[g], streams[g])
        return shares[:draws], mixed

    run = SimpleNamespace(prevalence=np.zeros((draws, *start.shape)), mixed=np.zeros(count, bool))
    monitor.phase("sampling", count)
    for number in monitor.checkpoint.loop("populations", math.ceil(count / _BATCH), run=run):
        batch = range(number * _BATCH, count)[:_BATCH]
        found = monitor.ranks.map(functools.partial(draw, batch.start), len(batch))
        for g, (shares, mixed) in zip(batch, found, strict=True):
            run.prevalence[:, g], run.mixed[g] = shares, mixed
        monitor.reach(batch.stop)
    return run.prevalence, run.mixed


def _geometry(precision: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the momenta's scales (G, C, C), and the largest sd (G,) without and with them.

    A wide direction is an arc, whose radius is about its classes' y, and it turns with the
    matrices. So it is stretched only as far as a straight move stays close to it.
    """
    values, vectors = np.linalg.eigh(precision)
    sd = np.maximum(values, 1e-12) ** -0.5
    radius = (vectors**2 / to_positions(g)[..., None] ** 2).sum(1) ** -0.5
    stretch = np.clip(np.minimum(sd, radius / sd), 1, _MOST_STRETCH)
    return vectors * stretch[:, None] @ vectors.swapaxes(1, 2), sd[:, 0], (sd / stretch).max(1)


def _in_lanes(draws: np.ndarray) -> np.ndarray:
    """Lay (draws, ...) out as (blocks, ..., LANES), repeating draws to fill the blocks."""
    blocks = math.ceil(max(len(draws), _LEAST_CHAINS) / LANES)
    filled = draws.take(np.arange(blocks * LANES), 0, mode="wrap")
    return np.ascontiguousarray(np.moveaxis(filled.reshape(blocks, LANES, *draws.shape[1:]), 1, -1))


def _run(
    lanes: Lanes, start: np.ndarray, widest: float, slowest: float, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Run one population's chains from g = `start` (C,). See `_geometry`."""
    blocks, classes, columns, _ = lanes.matrices.shape
    work = Work.allocate(classes, columns)
    states = np.tile(to_positions(start)[:, None], (3, blocks, 1, LANES))
    settle(lanes, states[-1], work, 1 / widest)
    states[-1] += 0.9 * lanes.scale @ rng.standard_normal(states.shape[1:])
    step_size, duration, third = 1.05 / classes**0.25, 1.3 * slowest, _THIRD
    for _ in range(_ROUNDS):
        leapfrog_steps = min(duration / step_size, _MOST_LEAPFROG_STEPS)
        acceptance = advance(lanes, states, work, rng, step_size, leapfrog_steps, third)
        mixed = acceptance > _LEAST_ACCEPTANCE and _memory(*states) < _MOST_MEMORY
        if mixed:
            break
        if acceptance > _LEAST_ACCEPTANCE:
            duration, third = 1.4 * duration, round(1.4 * third)
        else:
            step_size *= 0.7
    log_g = to_log_amounts(states[-1])
    g = np.exp(log_g - log_g.max(1, keepdims=True))
    return (g / g.sum(1, keepdims=True)).swapaxes(1, 2).reshape(-1, classes), mixed


def _bind(matrices: np.ndarray, sums: np.ndarray, prior: np.ndarray, scale: np.ndarray) -> Lanes:
    """Bind matrices that are `_in_lanes` to a prior (components, C), or one (draws, 1, C) each."""
    if prior.ndim == 3:
        return Lanes(matrices, sums, _in_lanes(prior), np.zeros(1), np.zeros(1), scale)
    totals = prior.sum(1)
    tiled = np.tile(prior[..., None], (len(matrices), 1, 1, LANES))
    return Lanes(matrices, sums, tiled, log_norms(prior), totals.mean() - totals, scale)


def _memory(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> float:
    """Estimate the worst class's autocorrelation from the chains' moves, whatever their means.

    If it is rho over one lag and rho^2 over two, the squared move over two is 1 + rho times that
    over one.
    """
    one = (np.square(second - first) + np.square(third - second)).sum((0, 2)) / 2
    return float((np.square(third - first).sum((0, 2)) / one).max() - 1)
