"""The exact sampler on the CPU: compiled Hamiltonian chains, one random stream each, on threads."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba.extending import overload

from torchgb.core.ranks import Ranks
from torchgb.core.states import InPlace
from torchgb.infer.hamiltonian import (
    ADAPTATION_GAIN,
    DIVERGENCE,
    JITTER,
    TARGET_ACCEPTANCE,
    Block,
    Trial,
    Tuning,
)
from torchgb.kernels.simd import compiled
from torchgb.methods.quantification import density, logit_density
from torchgb.methods.quantification.logits import Logits
from torchgb.methods.quantification.target import Target

_INLINED: Any = {"_nrt": False, "forceinline": True}


class CompiledChains:
    """`Chains` with scratch space `work` for each. The number of threads changes no draw."""

    _saved = ("_chains",)

    def __init__(
        self,
        target: Target | Logits,
        work: Sequence[Any],
        start: np.ndarray,
        rng: np.random.Generator,
        ranks: Ranks,
    ) -> None:
        self._target, self._ranks = target, ranks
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
        positions, (acceptance, _, steps) = self._run(tuning, iterations, 1, adapting=True)
        return Trial(positions, float(acceptance.mean()), steps)

    def sample(self, tuning: Tuning, draws: int, thin: int) -> Block:
        values, (acceptance, divergences, _) = self._run(tuning, draws, thin, adapting=False)
        return Block(values, float(acceptance.mean()), int(divergences.sum()))

    def _run(
        self, tuning: Tuning, draws: int, thin: int, adapting: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        settings = (tuning.step, tuning.leaps, tuning.scale, thin, adapting)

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
    kept: np.ndarray,
) -> tuple[float, int, float]:
    """Move `position` on, and fill `kept` with positions if adapting and with values if not.

    Returns:
        The mean acceptance probability, the number of divergences, and the geometric mean step
        over the second half of the run.
    """
    size, iterations = len(position), len(kept) * thin
    gradient, values, momentum = np.empty(size), np.empty(size), np.empty(size)
    proposal, force = np.empty(size), np.empty(size)
    current = log_density(target, position, gradient, work)
    for d in range(size):
        values[d] = work.values[d]
    accepted, divergences, log_steps = 0.0, 0, 0.0

    for iteration in range(iterations):
        error = current
        for d in range(size):
            momentum[d] = rng.standard_normal()
            error -= momentum[d] ** 2 / 2
            proposal[d], force[d] = position[d], gradient[d]
        stride = step * (1 + JITTER * (2 * rng.random() - 1))
        proposed = current
        for _ in range(math.ceil(leaps * (1 + JITTER * (2 * rng.random() - 1)))):
            for d in range(size):
                momentum[d] += stride / 2 * scale[d] * force[d]
                proposal[d] += stride * scale[d] * momentum[d]
            proposed = log_density(target, proposal, force, work)
            if not math.isfinite(proposed):
                break
            for d in range(size):
                momentum[d] += stride / 2 * scale[d] * force[d]
        error -= proposed
        for d in range(size):
            error += momentum[d] ** 2 / 2

        divergent = not -math.inf < error <= DIVERGENCE
        acceptance = 0.0 if divergent else math.exp(min(0.0, -error))
        if rng.random() < acceptance:
            current = proposed
            for d in range(size):
                position[d], gradient[d], values[d] = proposal[d], force[d], work.values[d]
        accepted += acceptance
        divergences += divergent
        if adapting:
            step *= math.exp(ADAPTATION_GAIN * (acceptance - TARGET_ACCEPTANCE))
        if iteration >= iterations // 2:
            log_steps += math.log(step)
        for d in range(size):
            kept[iteration // thin, d] = position[d] if adapting else values[d]
    return accepted / iterations, divergences, math.exp(log_steps / (iterations - iterations // 2))
