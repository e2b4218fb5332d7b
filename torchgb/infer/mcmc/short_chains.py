"""Short chains in one batch, each on a density of its own, of which only the last state is kept.

Positions are (chains, size), in coordinates where the densities have about unit spread.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

#: Maps positions to log densities (chains,), and their gradients if there are any.
Density = Callable[[Tensor], tuple[Tensor, ...]]

_LONGEST = 64  # Times the first length.
_MOST_LEAPS = 32


class InnerChains:
    """Hamiltonian moves, or a random walk where there is no gradient.

    In the first half of a run each chain tunes its own step. In the second the steps are fixed.
    A chain that forgets quickly ends as near to its state at half time as to a recent one. Runs
    double in length until about half the chains do, in every coordinate.
    """

    def __init__(self, position: Tensor, sloped: bool) -> None:
        self.position, self._sloped = position, sloped
        size = position.shape[1]
        self._first = self.length = 16 if sloped else 64 * size
        step = 0.9 / size**0.25 if sloped else 2.4 / size**0.5
        self._log_step = position.new_full((len(position), 1), math.log(step))
        #: Whether every call of `settle` has ended with mixed chains.
        self.mixed = True
        self.acceptance = 0.0
        self.value = position.new_zeros(len(position))

    def settle(self, density: Density, path: Callable[[float], Density] | None = None) -> Tensor:
        """Return a draw from each density. `path(t)` leads to them, as t goes from 0 to 1."""
        limit = 0.55 + 1.25 / math.sqrt(len(self.position))
        while self._run(density, path) > limit:
            if self.length >= _LONGEST * self._first:
                self.mixed = False
                break
            self.length, path = 2 * self.length, None
        return self.position

    def _run(self, density: Density, path: Callable[[float], Density] | None) -> float:
        half, marks, accepted = self.length // 2, [], []
        state = (self.position, *density(self.position)) if path is None else ()
        for count in range(1, self.length + 1):
            current = density
            if path is not None and count <= half:
                current = path(count / half)
                state = (self.position, *current(self.position))
            if count in (1, half // 2 + 1, half + 1):  # A rare look at the device.
                slow = float(self._log_step.quantile(0.1).exp())
                leaps = min(math.ceil(1.3 / slow), _MOST_LEAPS)
            state, chance = self._move(current, state, leaps)
            self.position = state[0]
            if count <= half:
                change = chance - (0.85 if self._sloped else 0.35) + 0.2 * (chance > 0.995)
                change = change.where(
                    state[1].isfinite(), 0.2
                )  # Outside the support, look farther.
                self._log_step += (change / (1 + count / 4) ** 0.5).unsqueeze(1).to(self._log_step)
            else:
                accepted.append(chance.mean())
            if count in (half, self.length - self.length // 8):
                marks.append(self.position)
        self.value, self.acceptance = state[1], float(torch.stack(accepted).mean())
        old, recent = ((self.position - mark).abs() for mark in marks)
        return float((recent <= old).double().mean(0).max())

    def _move(
        self, density: Density, state: tuple[Tensor, ...], leaps: int
    ) -> tuple[tuple[Tensor, ...], Tensor]:
        step = self._log_step.exp() * (0.6 + 0.6 * torch.rand_like(self._log_step))
        first = last = torch.randn_like(state[0])
        new = state
        for _ in range(leaps if self._sloped else 1):
            last = last + step / 2 * new[2].nan_to_num(0) if self._sloped else last
            position = new[0] + step * last
            new = (position, *density(position))
            last = last + step / 2 * new[2].nan_to_num(0) if self._sloped else last
        gain = new[1] - state[1].nan_to_num(-math.inf, neginf=-math.inf)
        chance = (gain + (first.square() - last.square()).sum(1) / 2).clamp(max=0).exp()
        chance = chance.nan_to_num(0)
        taken = torch.rand_like(chance) < chance
        pairs = zip(new, state, strict=True)
        return tuple(a.where(taken.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs), chance
