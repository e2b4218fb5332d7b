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
from torchgb.methods.quantification.two_stage.prevalence_steps import (
    Steps,
    Target,
    compiled_steps,
    to_log_amounts,
    to_positions,
)

_LANES = 64  # A block has a multiple of so many chains.
_LEAST_CHAINS = 512  # Fewer cannot tell whether they have mixed.
_THIRD, _LONGEST_THIRD = 2, 1500  # Iterations in a third of the shortest run, and of the longest.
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
    least = np.array([prior.reshape(-1, prior.shape[-1])[:100].mean(0) for prior in priors])
    pseudo = np.maximum(least, 0.5)
    start = rough_amounts(sums, means, pseudo)
    precisions = precision(sums, means, pseudo, start)
    (scale, widest, slowest), thirds = (
        _geometry(precisions, start),
        _thirds(precisions, start, least),
    )
    lanes = _LANES * (1 + max(means.shape[1:]) // _LANES)  # They must be the longest axis.
    shared, streams = _in_lanes(side_by_side(matrices.shared), lanes), rng.spawn(count)
    steps = {
        shape: compiled_steps(shared.shape[1:], shape)
        for shape in {_prior_shape(prior, lanes) for prior in priors}
    }

    def draw(first: int, later: int) -> tuple[np.ndarray, bool]:
        g = first + later
        own = _in_lanes(side_by_side(matrices.own(g)), lanes) if matrices.own else shared
        target, geometry = (
            _bind(own, sums[g], priors[g], scale[g]),
            (widest[g], slowest[g], thirds[g]),
        )
        shares, mixed = _run(steps[target.prior.shape[1:]], target, start[g], *geometry, streams[g])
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


def _thirds(precision: np.ndarray, g: np.ndarray, concentrations: np.ndarray) -> np.ndarray:
    """Return the iterations (G,) in a third of the first run.

    A concentration a below 1/2 puts a spike at zero. Chains take about 1 / a iterations to share
    themselves out between that and the bulk, by moves too rare for `_memory` to see.
    """
    sd = np.einsum("gii->gi", np.linalg.pinv(precision, hermitian=True)) ** 0.5
    near = (concentrations < 0.5) & (to_positions(g) < 10 * sd)
    return np.ceil(np.where(near, 1.5 / concentrations.clip(1e-9), _THIRD).max(1)).astype(int)


def _in_lanes(draws: np.ndarray, lanes: int) -> np.ndarray:
    """Lay (draws, ...) out as (blocks, ..., lanes), repeating draws to fill the blocks."""
    blocks = math.ceil(max(len(draws), _LEAST_CHAINS) / lanes)
    filled = draws.take(np.arange(blocks * lanes), 0, mode="wrap")
    return np.ascontiguousarray(np.moveaxis(filled.reshape(blocks, lanes, *draws.shape[1:]), 1, -1))


def _run(
    steps: Steps,
    target: Target,
    start: np.ndarray,
    widest: float,
    slowest: float,
    needed: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, bool]:
    """Run one population's chains from g = `start` (C,). See `_geometry` and `_thirds`."""
    blocks, classes, _, lanes = target.matrices.shape
    each = functools.partial(np.full, blocks)
    y = np.tile(to_positions(start)[:, None], (blocks, 1, lanes))
    y = steps.settle.each(y, each(1 / widest), *target)[0]
    y += 0.9 * target.scale[0] @ rng.standard_normal(y.shape)
    step_size, duration, third = (
        1.05 / classes**0.25,
        1.3 * slowest,
        min(int(needed), _LONGEST_THIRD),
    )
    for _ in range(_ROUNDS):
        tuning = each(step_size), each(min(duration / step_size, _MOST_LEAPFROG_STEPS))
        y, accepted, states = steps.advance.repeat(
            y, each(0.0), *tuning, *target, count=3, thin=third, seeds=rng.random(blocks)
        )
        acceptance, states = accepted.mean() / (3 * third), states.swapaxes(0, 1)
        mixed = acceptance > _LEAST_ACCEPTANCE and _memory(*states) < _MOST_MEMORY
        if mixed:
            break
        if acceptance > _LEAST_ACCEPTANCE:
            duration, third = 1.4 * duration, round(1.4 * third)
        else:
            step_size *= 0.7
    log_g = to_log_amounts(y)
    g = np.exp(log_g - log_g.max(1, keepdims=True))
    return (g / g.sum(1, keepdims=True)).swapaxes(1, 2).reshape(
        -1, classes
    ), mixed and needed <= third


def _bind(matrices: np.ndarray, sums: np.ndarray, prior: np.ndarray, scale: np.ndarray) -> Target:
    """Bind matrices that are `_in_lanes` to a prior (components, C), or one (draws, 1, C) each."""

    def shared(value: np.ndarray) -> np.ndarray:
        return np.broadcast_to(value, (len(matrices), *value.shape))

    if prior.ndim == 3:
        own = _in_lanes(prior, matrices.shape[-1]), *[shared(np.zeros(1))] * 2
    else:
        totals = prior.sum(1)
        own = (*map(shared, (prior[..., None], log_norms(prior), totals.mean() - totals)),)
    return Target._make([matrices, shared(sums), *own, shared(scale)])


def _prior_shape(prior: np.ndarray, lanes: int) -> tuple[int, ...]:
    return *prior.shape[-2:], lanes if prior.ndim == 3 else 1


def _memory(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> float:
    """Estimate the worst class's autocorrelation from the chains' moves, whatever their means.

    If it is rho over one lag and rho^2 over two, the squared move over two is 1 + rho times that
    over one.
    """
    one = (np.square(second - first) + np.square(third - second)).sum((0, 2)) / 2
    return float((np.square(third - first).sum((0, 2)) / one).max() - 1)
