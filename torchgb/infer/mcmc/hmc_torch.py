"""Hamiltonian chains as one tensor axis, on any device, with no host sync inside a block."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchgb.core.random import torch_generator
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.infer.mcmc.hmc import (
    ADAPTATION_GAIN,
    DIVERGENCE,
    JITTER,
    TARGET_ACCEPTANCE,
    Block,
    Trial,
    Tuning,
)

#: Maps positions (chains, dimensions) and a memo to log densities (chains,), the values to
#: report (chains, values) and a new memo. The memo (chains, ...) warm-starts an inner solver.
Density = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]

# Position, log density, its gradient, values and memo, each with chains first.
_State = tuple[Tensor, ...]


class BatchedChains:
    """`Chains` for a log density written in torch and differentiated by autograd."""

    _saved: ClassVar = {"state": "_state", "rng": "_rng", "generator": "_generator"}

    def __init__(
        self,
        density: Density,
        start: Tensor,
        memo: Tensor,
        rng: np.random.Generator,
        ranks: Ranks = ALONE,
    ) -> None:
        self._density, self._ranks = density, ranks
        self._rng = rng
        self._generator = torch_generator(rng, start.device)
        self._state = self._evaluate(start, memo)

    def adapt(self, tuning: Tuning, iterations: int) -> Trial:
        scale = self._state[0].new_tensor(tuning.scale)
        log_step = torch.full_like(self._state[1], math.log(tuning.step))
        positions, acceptances, log_steps = [], [], []
        for _ in range(iterations):
            acceptance, _ = self._transition(log_step.exp(), tuning.leaps, scale)
            log_step = log_step + ADAPTATION_GAIN * (acceptance - TARGET_ACCEPTANCE)
            positions.append(self._state[0])
            acceptances.append(acceptance)
            log_steps.append(log_step)
        return Trial(
            torch.stack(positions, 1).cpu().numpy(),
            float(torch.stack(acceptances).mean()),
            torch.stack(log_steps[iterations // 2 :]).mean(0).exp().cpu().numpy(),
        )

    def sample(self, tuning: Tuning, draws: int, thin: int) -> Block:
        scale = self._state[0].new_tensor(tuning.scale)
        step = torch.full_like(self._state[1], tuning.step)
        values, outcomes = [], []
        for _ in range(draws):
            outcomes += [self._transition(step, tuning.leaps, scale) for _ in range(thin)]
            values.append(self._state[3])
        acceptance, divergent = map(torch.stack, zip(*outcomes, strict=True))
        kept = torch.stack(values, 1).cpu().numpy()
        return Block(kept, float(acceptance.mean()), int(divergent.sum()))

    def _evaluate(self, position: Tensor, memo: Tensor) -> _State:
        return self._ranks.split(self._evaluate_here, position, memo)

    def _evaluate_here(self, position: Tensor, memo: Tensor) -> _State:
        with torch.inference_mode(False), torch.enable_grad():
            position = position.detach().clone().requires_grad_()
            log_density, values, memo = self._density(position, memo.clone())
            (gradient,) = torch.autograd.grad(log_density.sum(), position)
        return tuple(part.detach() for part in (position, log_density, gradient, values, memo))

    def _transition(self, step: Tensor, leaps: int, scale: Tensor) -> tuple[Tensor, Tensor]:
        """Take one trajectory. Return each chain's acceptance probability and if it diverged."""
        state = self._state
        momentum = torch.empty_like(state[0]).normal_(generator=self._generator)
        jitter = torch.empty_like(step).uniform_(1 - JITTER, 1 + JITTER, generator=self._generator)
        stride = (step * jitter).unsqueeze(-1) * scale
        before = momentum.square().sum(-1) / 2 - state[1]
        for _ in range(math.ceil(leaps * self._rng.uniform(1 - JITTER, 1 + JITTER))):
            momentum = momentum + stride / 2 * state[2]
            state = self._evaluate(state[0] + stride * momentum, state[4])
            momentum = momentum + stride / 2 * state[2]
        error = momentum.square().sum(-1) / 2 - state[1] - before
        divergent = ~(error.abs() < math.inf) | (error > DIVERGENCE)
        acceptance = (-error).clamp(max=0).exp().masked_fill(divergent, 0)
        accepted = torch.empty_like(step).uniform_(generator=self._generator) < acceptance
        self._state = tuple(
            torch.where(accepted.view(-1, *[1] * (new.ndim - 1)), new, old)
            for new, old in zip(state, self._state, strict=True)
        )
        return acceptance, divergent
