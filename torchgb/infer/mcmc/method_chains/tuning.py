"""Tune the step, the length and the scales that all of a method's chains share."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.states import recorded
from torchgb.infer.mcmc.base import Block
from torchgb.infer.mcmc.run import warm_up

#: A method's own density. It maps positions (chains, size) and the state of an inner solver to log
#: densities (chains,), the values to report (chains, values) and the solver's new state.
MethodDensity = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]

ADAPTATION_GAIN = 0.3
_MOST_LEAPFROG_STEPS = 512
_WINDOWS = (0.05, 0.05, 0.1, 0.15, 0.2, 0.3, 0.15)  # Shares of the warm-up.


@recorded("Tuning", "step leaps scale")
@dataclass(frozen=True)
class Tuning:
    """A leapfrog step, the number of them per trajectory, and each coordinate's scale."""

    step_size: float
    leapfrog_steps: int
    scale: np.ndarray  # (dimensions,); zero freezes a coordinate


class Trial(NamedTuple):
    """What a run of warm-up iterations gave."""

    positions: np.ndarray  # (chains, iterations, dimensions)
    acceptance: float
    steps: np.ndarray  # (chains,): the geometric mean step over the second half of the run


class Chains(Protocol):
    """Markov chains that keep their own state, as a live object of `core.runtime.states`."""

    def adapt(self, tuning: Tuning, iterations: int) -> Trial:
        """Move on, with each chain steering its own step to the target acceptance."""

    def sample(self, tuning: Tuning, draws: int, thin: int) -> Block:
        """Move on with the tuning fixed, and keep every `thin`-th state."""


def tune(
    chains: Chains, scale: np.ndarray, iterations: int, watched: slice, monitor: Monitor
) -> Tuning:
    """Tune the chains.

    Args:
        chains: The chains, which are left at the end of the warm-up.
        scale: A first guess at each coordinate's posterior sd.
        iterations: The length of the warm-up.
        watched: The coordinates whose slowest direction sets the trajectory's length.
        monitor: Where to report.
    """
    run = SimpleNamespace(tuning=Tuning(0.1, 8, scale), duration=1.0)

    def adapt(window: int, length: int) -> dict[str, float]:
        tuning = run.tuning
        trial = chains.adapt(tuning, length)
        if 0 < window < len(_WINDOWS) - 1:
            positions = trial.positions.reshape(-1, len(scale))
            weight = len(positions) / (len(positions) + 20)
            variance = weight * positions.var(0) + (1 - weight) * tuning.scale**2
            tuning = replace(tuning, scale=np.where(scale > 0, np.sqrt(variance), 0))
            run.duration = _quarter_period(positions[:, watched] / tuning.scale[watched])
        step_size = float(np.median(trial.steps))
        leapfrog_steps = min(math.ceil(run.duration / step_size), _MOST_LEAPFROG_STEPS)
        run.tuning = replace(tuning, step_size=step_size, leapfrog_steps=leapfrog_steps)
        return {
            "step_size": step_size,
            "leapfrog_steps": leapfrog_steps,
            "acceptance": trial.acceptance,
        }

    lengths = [max(4, round(share * iterations)) for share in _WINDOWS]
    warm_up(adapt, list(itertools.accumulate(lengths)), monitor, run=run, chains=chains)
    return run.tuning


class Tuned:
    """Chains after their warm-up."""

    def __init__(self, chains: Chains, tuning: Tuning) -> None:
        self.chains, self._tuned, self._tuning = chains, tuning, tuning

    def sample(self, draws: int, thin: int) -> Block:
        return self.chains.sample(self._tuning, draws, thin)

    def halve(self, times: int) -> None:
        """Take trajectories of the tuned length in smaller steps."""
        step_size, leapfrog_steps = (
            self._tuned.step_size / 2**times,
            self._tuned.leapfrog_steps * 2**times,
        )
        self._tuning = replace(self._tuned, step_size=step_size, leapfrog_steps=leapfrog_steps)


def _quarter_period(positions: np.ndarray) -> float:
    """Return the time in which the widest direction of (draws, dimensions) forgets its start."""
    widest = np.linalg.eigvalsh(np.atleast_2d(np.cov(positions.T)))[-1]
    return math.pi / 2 * math.sqrt(max(widest, 1.0))
