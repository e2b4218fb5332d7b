"""Short chains in one batch, each on a density of its own, of which only the last state is kept.

Positions are (chains, size), in coordinates where the densities have about unit spread.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchgb.infer.mcmc.base import TARGET_ACCEPTANCE, Density, evaluate
from torchgb.infer.mcmc.hmc import Hamiltonian

_LONGEST = 64  # Times the first length.
_MOST_LEAPFROG_STEPS = 32


class ShortChains:
    """Hamiltonian moves, or a random walk where there is no gradient.

    In the first half of a run each chain tunes its own step size. In the second it is fixed.
    A chain that forgets quickly ends as near to its state at half time as to a recent one. Runs
    double in length until about half the chains do, in every coordinate.
    """

    def __init__(self, position: Tensor, has_gradient: bool, longest: int | None = None) -> None:
        self._longest = longest or _LONGEST
        self.position, self._has_gradient = position, has_gradient
        size = position.shape[1]
        self._first = self.length = 16 if has_gradient else 64 * size
        step_size = 0.9 / size**0.25 if has_gradient else 2.4 / size**0.5
        self._log_step = position.new_full((len(position), 1), math.log(step_size))
        #: Whether every call of `settle` has ended with mixed chains.
        self.mixed = True
        self.acceptance = 0.0
        self.value = position.new_zeros(len(position))

    def settle(self, density: Density, path: Callable[[float], Density] | None = None) -> Tensor:
        """Return a draw from each density. `path(t)` leads to them, as t goes from 0 to 1."""
        limit = 0.55 + 1.25 / math.sqrt(len(self.position))
        while self._run(density, path) > limit:
            if self.length >= self._longest * self._first:
                self.mixed = False
                break
            self.length, path = 2 * self.length, None
        return self.position

    def _run(self, density: Density, path: Callable[[float], Density] | None) -> float:
        half, marks, accepted = self.length // 2, [], []
        unit = self.position.new_ones(1)
        for count in range(1, self.length + 1):
            moving = path is not None and count <= half
            current = self._with_gradient(path(count / half) if path and moving else density)
            if moving or count == 1:
                state = evaluate(current, self.position)
            if count in (1, half // 2 + 1, half + 1):  # A rare look at the device.
                slow = float(self._log_step.quantile(0.1).exp())
                leapfrog_steps = (
                    min(math.ceil(1.3 / slow), _MOST_LEAPFROG_STEPS) if self._has_gradient else 1
                )
            jitter = 0.6 + 0.6 * torch.rand_like(self._log_step[:, 0])
            transition = Hamiltonian(jitter * self._log_step[:, 0].exp(), leapfrog_steps, unit, 0.0)
            state, (chance, _) = transition.step(current, state)
            self.position = state.position
            if count <= half:
                target = TARGET_ACCEPTANCE if self._has_gradient else 0.35
                change = chance - target + 0.2 * (chance > 0.995)
                change = change.where(state.log_density.isfinite(), 0.2)  # Outside, look farther.
                self._log_step += (change / (1 + count / 4) ** 0.5).unsqueeze(1).to(self._log_step)
            else:
                accepted.append(chance.mean())
            if count in (half, self.length - self.length // 8):
                marks.append(self.position)
        self.value, self.acceptance = state.log_density, float(torch.stack(accepted).mean())
        old, recent = ((self.position - mark).abs() for mark in marks)
        return float((recent <= old).double().mean(0).max())

    def _with_gradient(self, density: Density) -> Density:
        """A leapfrog step under a gradient of zero is a random-walk proposal."""

        def completed(position: Tensor) -> tuple[Tensor, Tensor]:
            value, *gradient = density(position)
            slope = gradient[0].nan_to_num(0) if self._has_gradient else torch.zeros_like(position)
            return value, slope

        return completed
