"""Hamiltonian chains as one tensor axis, on any device, with no host sync inside a block."""

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchgb.core.random import torch_generator
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.infer.mcmc.base import (
    TARGET_ACCEPTANCE,
    Block,
    Info,
    State,
    evaluate,
)
from torchgb.infer.mcmc.hmc import JITTER, Hamiltonian
from torchgb.infer.mcmc.method_chains.tuning import (
    ADAPTATION_GAIN,
    MethodDensity,
    Trial,
    Tuning,
)


class BatchedChains:
    """`Chains` for a log density written in torch and differentiated by autograd."""

    _saved: ClassVar = {"state": "_flat", "rng": "_rng", "generator": "_generator"}

    def __init__(
        self,
        density: MethodDensity,
        start: Tensor,
        solver_state: Tensor,
        rng: np.random.Generator,
        ranks: Ranks = ALONE,
    ) -> None:
        self._density, self._ranks = density, ranks
        self._rng = rng
        self._generator = torch_generator(rng, start.device)
        self._state = evaluate(self._evaluate, start, start, solver_state)

    @property
    def _flat(self) -> tuple[Tensor, ...]:
        return *self._state[:3], *self._state.solver_state

    @_flat.setter
    def _flat(self, parts: tuple[Tensor, ...]) -> None:
        self._state = State(parts[0], parts[1], parts[2], parts[3:])

    def adapt(self, tuning: Tuning, iterations: int) -> Trial:
        scale = self._state.position.new_tensor(tuning.scale)
        log_step = torch.full_like(self._state.log_density, math.log(tuning.step_size))
        positions, acceptances, log_steps = [], [], []
        for _ in range(iterations):
            acceptance, _ = self._transition(log_step.exp(), tuning.leapfrog_steps, scale)
            log_step = log_step + ADAPTATION_GAIN * (acceptance - TARGET_ACCEPTANCE)
            positions.append(self._state.position)
            acceptances.append(acceptance)
            log_steps.append(log_step)
        return Trial(
            torch.stack(positions, 1).cpu().numpy(),
            float(torch.stack(acceptances).mean()),
            torch.stack(log_steps[iterations // 2 :]).mean(0).exp().cpu().numpy(),
        )

    def sample(self, tuning: Tuning, draws: int, thin: int) -> Block:
        scale = self._state.position.new_tensor(tuning.scale)
        step_size = torch.full_like(self._state.log_density, tuning.step_size)
        values, outcomes = [], []
        for _ in range(draws):
            outcomes += [
                self._transition(step_size, tuning.leapfrog_steps, scale) for _ in range(thin)
            ]
            values.append(self._state.solver_state[0])
        acceptance, divergent = map(torch.stack, zip(*outcomes, strict=True))
        kept = torch.stack(values, 1).cpu().numpy()
        return Block(kept, float(acceptance.mean()), int(divergent.sum()))

    def _evaluate(
        self, position: Tensor, values: Tensor, solver_state: Tensor
    ) -> tuple[Tensor, ...]:
        return self._ranks.split(self._evaluate_here, position, solver_state)

    def _evaluate_here(self, position: Tensor, solver_state: Tensor) -> tuple[Tensor, ...]:
        return with_gradient(self._density, position, solver_state)

    def _transition(self, step_size: Tensor, leapfrog_steps: int, scale: Tensor) -> Info:
        count = math.ceil(leapfrog_steps * self._rng.uniform(1 - JITTER, 1 + JITTER))
        transition = Hamiltonian(step_size, count, scale, generator=self._generator)
        self._state, info = transition.step(self._evaluate, self._state)
        return info


def with_gradient(
    density: MethodDensity, position: Tensor, solver_state: Tensor
) -> tuple[Tensor, ...]:
    """Return the log densities, their gradients, the values and the solver's new state."""
    with torch.inference_mode(False), torch.enable_grad():
        position = position.detach().clone().requires_grad_()
        log_density, values, solver_state = density(position, solver_state.clone())
        (gradient,) = torch.autograd.grad(log_density.sum(), position)
    return tuple(part.detach() for part in (log_density, gradient, values, solver_state))
