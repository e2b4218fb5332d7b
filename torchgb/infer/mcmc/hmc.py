"""Fixed-length Hamiltonian Monte Carlo, as one pure step over a batch of chains.

It has no branch on a tensor, so it runs as it is on any device, and the compiler takes it whole.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgb.compiler import loop
from torchgb.infer.mcmc.base import DIVERGENCE, Density, Info, State, choose, evaluate, times

#: Steps and lengths are multiplied by 1 +- up to this. That avoids resonance, and lets a chain
#: leave a stiff corner.
JITTER = 0.6


@dataclass
class Hamiltonian:
    """Draw a momentum, take leapfrog steps, and accept with probability min(1, exp(-energy error)).

    Neal 2011, "MCMC using Hamiltonian dynamics".
    """

    step_size: Tensor  # (chains,)
    leapfrog_steps: int | Tensor
    factor: Tensor  # As in `leapfrog`.
    jitter: float = JITTER  # Of each step size.
    generator: torch.Generator | None = None

    def step(self, density: Density, state: State) -> tuple[State, Info]:
        new, _, info = self.propose(density, state)
        chance = torch.empty_like(info.acceptance).uniform_(generator=self.generator)
        return choose(chance < info.acceptance, new, state), info

    def propose(self, density: Density, state: State) -> tuple[State, Tensor, Info]:
        """Return a trajectory's end, the momentum there, and its chance of being accepted."""
        first = torch.empty_like(state.position).normal_(generator=self.generator)
        step_size = self.step_size.unsqueeze(-1)
        if self.jitter:
            bounds = 1 - self.jitter, 1 + self.jitter
            step_size = step_size * torch.empty_like(step_size).uniform_(
                *bounds, generator=self.generator
            )
        new, momentum = self._trajectory(density, state, first, step_size)
        after = momentum.square().sum(-1) / 2 - new.log_density
        # A chain outside the support takes any move that leads inside.
        log_density = state.log_density.nan_to_num(-math.inf, neginf=-math.inf)
        error = after - first.square().sum(-1) / 2 + log_density
        divergent = ~(after.isfinite() & (error <= DIVERGENCE))
        acceptance = (-error).clamp(max=0).exp().masked_fill(divergent, 0)
        return new, momentum, Info(acceptance, divergent)

    def _trajectory(
        self, density: Density, state: State, momentum: Tensor, step_size: Tensor
    ) -> tuple[State, Tensor]:
        """The last step is taken apart, so that compiled code finds only its log density."""
        transposed = self.factor.T if self.factor.ndim == 2 else self.factor

        def kick(momentum: Tensor, at: State, share: float) -> Tensor:
            return torch.addcmul(momentum, step_size, times(at.gradient, self.factor), value=share)

        def drift(position: Tensor, momentum: Tensor, *solver_state: Tensor) -> State:
            moved = torch.addcmul(position, step_size, times(momentum, transposed))
            # A chain that has diverged runs on with the others, and the model must not be fed NaN.
            return evaluate(density, moved.where(moved.abs() < math.inf, 0), *solver_state)

        def leap(position: Tensor, momentum: Tensor, *solver_state: Tensor) -> tuple[Tensor, ...]:
            new = drift(position, momentum, *solver_state)
            return new.position, kick(momentum, new, 1), *new.solver_state

        start = state.position, kick(momentum, state, 0.5), *state.solver_state
        position, momentum, *solver_state = loop(leap, self.leapfrog_steps - 1, *start)
        end = drift(position, momentum, *solver_state)
        return end, kick(momentum, end, 0.5)
