"""What all Markov transitions share.

A transition maps a density and a state to the next state and an `Info`, with chains as the first
axis. The native samplers do many transitions per call, and return a `Block`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchgb.core.runtime.states import recorded

#: The mean acceptance probability to which a Hamiltonian sampler's step size is tuned.
TARGET_ACCEPTANCE = 0.85
#: Under a learned mass matrix. A Gaussian would accept any step. Three of this size take it just
#: past half a period, and longer ones would estimate its variance less well.
LONGEST_STEP = 1.3
#: An energy error above this marks a trajectory as divergent. It is rejected, and counted.
DIVERGENCE = 1000.0

#: Maps positions, and the state of any solver inside it, to log densities, their gradients if there
#: are any, and the new state of the solver.
Density = Callable[..., tuple[Tensor, ...]]


@recorded("Point", "position value gradient carried")
class State(NamedTuple):
    position: Tensor
    log_density: Tensor
    gradient: Any = None
    solver_state: tuple[Tensor, ...] = ()  # And whatever else the density hands on.


class Info(NamedTuple):
    """For each chain, the probability or share of acceptance, and whether it diverged."""

    acceptance: Tensor
    divergent: Tensor


class Transition(Protocol):
    def step(self, density: Density, state: State) -> tuple[State, Info]:
        """Move every chain on, leaving `density` invariant once any tuning has ended."""


class Block(NamedTuple):
    """What a run of iterations gave."""

    values: np.ndarray  # (chains, iterations, values): the quantities to report
    acceptance: float
    divergences: int
    statistics: Any = None  # (chains, iterations, statistics): those that the sampler names


def evaluate(density: Density, position: Tensor, *solver_state: Tensor) -> State:
    """Return the state at a position."""
    log_density, *rest = density(position, *solver_state)
    return State(position, log_density, rest[0] if rest else None, tuple(rest[1:]))


def leapfrog(
    density: Density,
    state: State,
    momentum: Tensor,
    step_size: Tensor,
    factor: Tensor,
    whitens: bool,
) -> tuple[State, Tensor]:
    """Take one leapfrog step, with the inverse mass matrix L L' and a standard normal momentum.

        p += h/2 L' grad(x);  x += h L p;  p += h/2 L' grad(x)

    `factor` is L (size, size), or its diagonal (size,). `step_size` is (chains, 1).

    If L `whitens` the posterior, x moves by h / (1 + h² / 4) in place of h. The step is still
    reversible and keeps volume, and under a standard normal it is an exact rotation. So energy is
    lost only to what is not Gaussian, and more coordinates need no smaller step.
    """
    momentum = torch.addcmul(momentum, step_size, times(state.gradient, factor), value=0.5)
    velocity = times(momentum, factor.T if factor.ndim == 2 else factor)
    drift = step_size / (1 + step_size**2 / 4) if whitens else step_size
    # A chain that has diverged runs on with the others, and the model must not be fed NaN.
    position = torch.addcmul(state.position, drift, velocity).nan_to_num(0, 0, 0)
    state = evaluate(density, position, *state.solver_state)
    return state, torch.addcmul(momentum, step_size, times(state.gradient, factor), value=0.5)


def times(vector: Tensor, matrix: Tensor) -> Tensor:
    """Multiply rows by a matrix, or by its diagonal."""
    return vector @ matrix if matrix.ndim == 2 else vector * matrix


def choose(which: Tensor, chosen: Any, other: Any) -> Any:
    """Choose chain by chain between two tensors, or two tuples of those. `which` is (chains,)."""
    if isinstance(chosen, Tensor):
        return torch.where(which.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)
    parts = [choose(which, *pair) for pair in zip(chosen, other, strict=True)]
    return type(chosen)(*parts) if hasattr(chosen, "_fields") else tuple(parts)
