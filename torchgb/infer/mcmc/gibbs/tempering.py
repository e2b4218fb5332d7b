"""Parallel tempering: copies of each chain see the likelihood to powers from 1 down to 0.

Neighbours swap their states, the even and the odd pairs in turn, and the warm-up spaces the powers
so that all pairs swap equally often (Syed et al. 2022, "Non-reversible parallel tempering: a
scalable highly parallel MCMC scheme").
"""

from typing import ClassVar

import numpy as np


class Ladder:
    """The powers, and the swaps between them."""

    _saved: ClassVar = {"powers": "powers", "rejected": "_rejected", "rounds": "_rounds"}

    def __init__(self, count: int) -> None:
        self.powers = np.linspace(1, 0, count) ** 4
        self._rejected, self._rounds = np.zeros(count - 1), 0

    def swap(
        self, variables: np.ndarray, log_likelihoods: np.ndarray, uniforms: np.ndarray, turn: int
    ) -> None:
        """Swap rows of `variables` (powers, chains, size). The others are (powers, chains)."""
        gains = -np.diff(self.powers)[:, None] * np.diff(log_likelihoods, axis=0)
        chances = np.exp(np.minimum(gains, 0))
        self._rejected, self._rounds = self._rejected + 1 - chances.mean(1), self._rounds + 1
        for cold in range(turn % 2, len(gains), 2):
            taken = uniforms[cold] < chances[cold]
            variables[cold : cold + 2, taken] = variables[cold : cold + 2, taken][::-1]

    def respace(self) -> None:
        """Even out the rejections since the last call."""
        barrier = np.append(0, np.cumsum(self._rejected / max(self._rounds, 1) + 1e-3))
        # In these coordinates a gap that is too wide shrinks by a large factor at each call.
        roots = np.interp(np.linspace(0, barrier[-1], len(barrier)), barrier, self.powers**0.25)
        self.powers, self._rejected, self._rounds = roots**4, 0 * self._rejected, 0

    @property
    def least_acceptance(self) -> float:
        """The share of swaps that the worst pair has taken since then."""
        return 1 - float(self._rejected.max()) / max(self._rounds, 1)
