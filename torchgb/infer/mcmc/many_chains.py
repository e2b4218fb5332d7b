"""Hamiltonian Monte Carlo for many chains at once, tuned across them.

Under NUTS a batch of chains waits for its longest trajectory. Here all take the same number of
leapfrog steps, which the host knows beforehand (Hoffman, Radul and Sountsov 2021, "An Adaptive MCMC
Scheme for Setting Trajectory Lengths in Hamiltonian Monte Carlo").

The mean length grows while that raises the squared jump for each gradient, in some coordinate or
along the principal component (as in Sountsov and Hoffman 2021, "Focusing on Difficult Directions
for Learning HMC Trajectory Lengths"). For a Gaussian, that ends at a quarter turn of the widest
direction. A chain crosses a heavy tail only on a far longer trajectory, so there a few are.
"""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchgb.infer.mcmc.adaptation import Windows, matched_factor
from torchgb.infer.mcmc.base import Density, Info, State, choose, evaluate, times
from torchgb.infer.mcmc.hmc import Hamiltonian
from torchgb.infer.mcmc.nuts import EARLY, Tuning, first_log_step, shared_log_step

#: Trajectories take these multiples of the mean length in turn. The warm-up looks at the device
#: after each round of them, and sampling never does.
_ROUND = (0.2, 1.0, 1.8, 0.6, 1.4)
_JITTER = 0.4
_FIRST_STEPS, _EARLY_STEPS, _MOST_STEPS = 4, 32, 512  # Limits to the mean of a trajectory's steps.
_RARELY, _LONGER = 5, 6  # Under heavy tails, one in so many is so much longer, and so again.
_MOST_DENSE = 1000


class ManyChains:
    """A transition that tunes its mass matrix, step size and length in its first `warmup` calls.

    `scale` is a guess at the posterior sds (size,), or at a factor of its covariance.
    """

    _saved: ClassVar = {
        name: f"_{name}"
        for name in ("factor", "windows", "log_step", "log_steps", "length", "steps", "done")
    } | {"principal": "_principal", "jumps": "_jumps", "heavy": "_heavy"}

    def __init__(self, scale: Tensor, warmup: int, tuning: Tuning = Tuning()) -> None:  # noqa: B008
        self._factor, self._windows, self._tuning = scale, Windows(warmup, tuning.learner), tuning
        self._log_step: Tensor | None = None
        self._log_steps: list[Tensor] = []
        self._length, self._steps, self._done = math.pi / 2, 1.0, 0  # The first two are means.
        self._principal: Tensor | None = None
        self._jumps: list[Tensor] = []  # Of this round.
        self._heavy = False  # Whether the posterior has shown heavy tails.
        #: How often the tuned step size is halved, in answer to divergences.
        self.halvings = 0

    def step(self, density: Density, state: State) -> tuple[State, Info]:
        if self._log_step is None:
            self._log_step, self._log_steps = first_log_step(density, state, self._factor), []
            self._count_steps(self._log_step)
        jitter = torch.empty_like(self._log_step).uniform_(1 - _JITTER, 1 + _JITTER)
        step_size = (self._log_step.exp() * jitter / 2**self.halvings).to(state.position)
        count = max(1, round(_ROUND[self._done % len(_ROUND)] * self._steps * 2**self.halvings))
        longer = self._heavy and self._done % _RARELY == 1
        if longer:
            count = min(
                count * _LONGER ** (1 + (self._done % _RARELY**2 == 1)),
                2 * _MOST_STEPS << self.halvings,
            )
        transition, self._done = Hamiltonian(step_size, count, self._factor, 0.0), self._done + 1
        proposal, momentum, info = transition.propose(density, state)
        new = choose(torch.rand_like(info.acceptance) < info.acceptance, proposal, state)
        if self._windows.progress < 1:
            velocity = times(momentum, self._factor.T if self._factor.ndim == 2 else self._factor)
            onward = count * step_size.unsqueeze(-1) * velocity
            self._note(proposal.position - state.position, onward, info.acceptance * (not longer))
            if (window := self._tune(new, info.acceptance)) and self._windows.learner:
                new = evaluate(density, window[0][-1].to(new.position))
            if self._log_step is None and self._windows.progress < EARLY:  # A window has ended.
                new = _without_stragglers(new)
        return new, info

    def _note(self, jump: Tensor, onward: Tensor, acceptance: Tensor) -> None:
        """Keep the expected squared jumps, and their slopes in the log of the length."""
        both = torch.stack([jump, onward]).double()
        if self._principal is not None:
            both = torch.cat([both, both @ self._principal.unsqueeze(-1)], -1)
        found = torch.stack([both[0].square(), 2 * both[0] * both[1]]) * acceptance.unsqueeze(-1)
        self._jumps.append(found.nan_to_num(0, 0, 0))

    def _tune(self, state: State, acceptance: Tensor) -> list[Tensor]:
        """Return the window, if it has ended."""
        windows, log_step = self._windows, self._log_step
        assert log_step is not None
        excess = acceptance - self._tuning.target_acceptance
        self._log_step = log_step = log_step + 2 * windows.gain * excess
        self._log_steps.append(log_step)
        window = windows.add(state.position, state.gradient)
        if len(self._jumps) == len(_ROUND):
            gain = _elasticity(torch.stack(self._jumps).sum(0)) - 1
            growth = 2 if gain > 0.7 else max(math.exp(0.35 * gain), 0.7)
            self._length, self._jumps = self._length * growth, []
            self._count_steps(log_step)
        if window:
            self._heavy = windows.progress >= EARLY and (self._heavy or _has_heavy_tails(window[0]))
            self._length = math.pi / 2 if self._principal is None else self._length
            self._factor = matched_factor(window[0], window[1], self._factor, most=_MOST_DENSE)
            self._principal, self._log_step, self._jumps = _principal(window[0]), None, []
        elif windows.progress == 1:
            self._log_step = shared_log_step(torch.stack(self._log_steps))
            self._count_steps(self._log_step)
        return window

    def _count_steps(self, log_step: Tensor) -> None:
        most = _EARLY_STEPS if self._windows.progress < EARLY else _MOST_STEPS
        most = min(most, 2**self._tuning.depth // 2)
        step_size = float(log_step.median().exp())
        steps = self._length / step_size
        self._steps = min(max(steps, 1), _FIRST_STEPS if self._principal is None else most)
        self._length = self._steps * step_size


def _without_stragglers(state: State) -> State:
    """Copy other chains over those that lie so far below most that their region has no mass.

    They would spoil the tuning of all. Chains that lie far above most stay, and fail the check.
    """
    heights = state.log_density.nan_to_num(-math.inf)
    near = heights > heights.median() - 20 - 5 * state.position.shape[1]
    others = (near.double() + 1e-300).multinomial(len(near), replacement=True)
    return choose(
        near,
        state,
        State(state.position[others], state.log_density[others], state.gradient[others]),
    )


def _elasticity(sums: Tensor) -> float:
    """Map squared jumps and slopes (2, chains, directions) to the largest ratio that is no noise.

    It is 2 while chains move in straight lines, and 0 once they have crossed the posterior.
    """
    jumps, slopes = sums
    ratio = slopes.sum(0) / jumps.sum(0)
    error = (slopes - ratio * jumps).norm(dim=0) / jumps.sum(0)
    return float((ratio - math.sqrt(2 * math.log(len(ratio))) * error).nan_to_num(0).max())


def _has_heavy_tails(positions: Tensor) -> bool:
    """The sd of a Gaussian is 1.5 times its median deviation, and that of Laplace's law twice."""
    x = positions.flatten(0, 1)
    deviations = (x - x.median(0).values).abs()
    return bool((deviations.square().mean(0).sqrt() > 2.5 * deviations.median(0).values).any())


def _principal(positions: Tensor) -> Tensor:
    """Return the weights of the first principal component of standardised positions."""
    x = positions.flatten(0, 1) - positions.mean((0, 1))
    inverse_sds = x.std(0).reciprocal().nan_to_num(0, 0, 0)
    x, direction = x * inverse_sds, torch.randn_like(inverse_sds)
    for _ in range(20):
        direction = torch.nn.functional.normalize(x @ direction @ x, dim=0)
    return direction * inverse_sds
