"""The exact sampler on the CPU: compiled Hamiltonian chains, one random stream each, on threads.

Where a rare class alone can explain a prediction, the posterior narrows to a funnel that no one
step size suits. So a trajectory that does not keep its energy is taken again in smaller steps. That
is reversible if the way back needs the same steps, and it is rejected otherwise (Bou-Rabee et al.
2024, "Incorporating Local Step-Size Adaptivity into the No-U-Turn Sampler using Gibbs Self
Tuning").
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from numba.extending import overload

from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.states import InPlace
from torchgb.infer.mcmc.hmc import (
    ADAPTATION_GAIN,
    DIVERGENCE,
    JITTER,
    TARGET_ACCEPTANCE,
    Block,
    Trial,
    Tuning,
)
from torchgb.kernels.simd import compiled, inner
from torchgb.methods.quantification.joint import density_numba as density
from torchgb.methods.quantification.joint.coordinates import Target
from torchgb.methods.quantification.model.regression import Logits
from torchgb.methods.quantification.two_stage import regression_density as logit_density

_INLINED: Any = {"_nrt": False, "forceinline": True}
_RETRIES = 6
_ROUGH = 12.0  # A trajectory whose energy ranges over more is tried again, at half the step.


class CompiledChains:
    """`Chains` with scratch space `work` for each. The number of threads changes no draw."""

    _saved: ClassVar = {"chains": "_chains"}

    def __init__(
        self,
        target: Target | Logits,
        work: Sequence[Any],
        start: np.ndarray,
        rng: np.random.Generator,
        monitor: Monitor,
    ) -> None:
        self._target, self._ranks = target, monitor.ranks
        self._retries = _RETRIES if monitor.checkpoint.edition > 1 else 0
        self._positions = start.copy()
        self._work = work
        self._streams = rng.spawn(len(start))
        # Of the scratch space, only the solver's start outlasts a call.
        pulls = [[own.pull] if isinstance(target, Target) else [] for own in work]
        self._chains = [
            [InPlace([position, *pull]), stream]
            for position, pull, stream in zip(self._positions, pulls, self._streams, strict=True)
        ]

    def adapt(self, tuning: Tuning, iterations: int) -> Trial:
        positions, (acceptance, _, steps) = self._run(tuning, iterations, 1, True, 0)
        return Trial(positions, float(acceptance.mean()), steps)

    def sample(self, tuning: Tuning, draws: int, thin: int) -> Block:
        values, (acceptance, divergences, _) = self._run(tuning, draws, thin, False, self._retries)
        return Block(values, float(acceptance.mean()), int(divergences.sum()))

    def _run(
        self, tuning: Tuning, draws: int, thin: int, adapting: bool, retries: int
    ) -> tuple[np.ndarray, np.ndarray]:
        settings = (tuning.step, tuning.leaps, tuning.scale, thin, adapting, retries)

        def run(c: int) -> tuple[np.ndarray, tuple[float, int, float]]:
            kept = np.empty((draws, self._positions.shape[1]))
            state = (self._positions[c], self._work[c], self._streams[c])
            return kept, _run_chain(self._target, *state, *settings, kept)

        kept, reports = zip(*self._ranks.map(run, len(self._work), self._chains), strict=True)
        return np.stack(kept), np.array(reports).T


def log_density(target: Any, y: np.ndarray, gradient: np.ndarray, work: Any) -> float:
    """Stand, in compiled code, for the `log_density` that goes with the target's type."""
    raise TypeError("Only compiled code can call this.")


@overload(log_density, jit_options=_INLINED, strict=False)
def _choose(target: Any, y: Any, gradient: Any, work: Any) -> Callable[..., float]:
    chosen = (density if target.instance_class is Target else logit_density).log_density
    return lambda target, y, gradient, work: chosen(target, y, gradient, work)


@compiled
def _run_chain(
    target: Target | Logits,
    position: np.ndarray,
    work: Any,
    rng: np.random.Generator,
    step: float,
    leaps: int,
    scale: np.ndarray,
    thin: int,
    adapting: bool,
    retries: int,
    kept: np.ndarray,
) -> tuple[float, int, float]:
    """Move `position` on, and fill `kept` with positions if adapting and with values if not.

    Returns:
        The mean acceptance probability, the number of divergences, and the geometric mean step
        over the second half of the run.
    """
    size, iterations = len(position), len(kept) * thin
    # Each holds a position, a momentum and a gradient.
    here, there, back = np.empty((3, size)), np.empty((3, size)), np.empty((3, size))
    values, proposed_values = np.empty(size), np.empty(size)
    current = log_density(target, position, here[2], work)
    for d in range(size):
        here[0, d], values[d] = position[d], work.values[d]
    accepted, divergences, log_steps = 0.0, 0, 0.0

    for iteration in range(iterations):
        for d in range(size):
            here[1, d] = rng.standard_normal()
        stride = step * (1 + JITTER * (2 * rng.random() - 1))
        count = math.ceil(leaps * (1 + JITTER * (2 * rng.random() - 1)))
        for level in range(retries + 1):
            finer, most = 1 << level, _ROUGH if level < retries else DIVERGENCE
            proposed, error = _trajectory(
                target, work, here, there, current, scale, stride / finer, count * finer, most
            )
            if error < math.inf:
                break
        divergent, acceptance = error == math.inf, math.exp(min(0.0, -error))
        for d in range(size):
            proposed_values[d] = work.values[d]
        for coarser in range(0 if divergent else level):
            finer = 1 << coarser
            _, error = _trajectory(
                target, work, there, back, proposed, scale, -stride / finer, count * finer, _ROUGH
            )
            if error < math.inf:
                acceptance = 0.0
                break
        if rng.random() < acceptance:
            current, here, there = proposed, there, here
            for d in range(size):
                position[d], values[d] = here[0, d], proposed_values[d]
        accepted += acceptance
        divergences += divergent
        if adapting:
            step *= math.exp(ADAPTATION_GAIN * (acceptance - TARGET_ACCEPTANCE))
        if iteration >= iterations // 2:
            log_steps += math.log(step)
        for d in range(size):
            kept[iteration // thin, d] = position[d] if adapting else values[d]
    return accepted / iterations, divergences, math.exp(log_steps / (iterations - iterations // 2))


@inner
def _trajectory(
    target: Target | Logits,
    work: Any,
    start: np.ndarray,
    end: np.ndarray,
    value: float,
    scale: np.ndarray,
    step: float,
    leaps: int,
    most: float,
) -> tuple[float, float]:
    """Fill `end`, and return its log density and the error in the energy.

    The error is infinite if the energy ranges over more than `most` on the way.
    """
    position, momentum, force = end[0], end[1], end[2]
    first = -value
    for d in range(len(scale)):
        position[d], momentum[d], force[d] = start[0, d], start[1, d], start[2, d]
        first += momentum[d] ** 2 / 2
    low = high = energy = first
    for _ in range(leaps):
        for d in range(len(scale)):
            momentum[d] += step / 2 * scale[d] * force[d]
            position[d] += step * scale[d] * momentum[d]
        value = log_density(target, position, force, work)
        energy = -value
        for d in range(len(scale)):
            momentum[d] += step / 2 * scale[d] * force[d]
            energy += momentum[d] ** 2 / 2
        low, high = min(low, energy), max(high, energy)
        if not (math.isfinite(energy) and high - low <= most):
            return value, math.inf
    return value, energy - first
