"""Slice and Metropolis transitions. They need no gradient, and no look at the device.

Positions are (chains, members, size), and the members are independent given the rest of the model.
The density is also asked for candidates (chains, candidates, members, size).
"""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from torchgb.infer.mcmc.adaptation import Windows, within_factor
from torchgb.infer.mcmc.base import Density, Info, State

_LogDensities = Callable[[Tensor], Tensor]

_CANDIDATES = 6


class Walk(abc.ABC):
    """`size` moves per call. The first `warmup` calls tune their directions and lengths.

    `factor` (members, size, size) is a guess at a factor of each member's covariance.
    """

    _saved: ClassVar = {"factor": "factor", "windows": "_windows", "log_length": "_log_length"}

    def __init__(self, factor: Tensor, warmup: int) -> None:
        self.factor = factor
        self._windows = Windows(warmup)
        self._log_length = torch.zeros_like(factor[:, 0])

    def step(self, density: Density, state: State) -> tuple[State, Info]:
        """A chain counts as divergent if it has met a NaN."""
        accepted, invalid = [], []

        def watched(candidates: Tensor) -> Tensor:
            values = density(candidates)[0]
            invalid.append(values.isnan().any((1, 2)))
            return values

        position, value = state.position, state.log_density.nan_to_num(-math.inf)
        tuning = self._windows.progress < 1
        for axis in range(position.shape[-1]):
            position, value, moved, lengthen = self._move(watched, position, value, axis)
            accepted.append(moved)
            if tuning:
                self._log_length = self._log_length + self._windows.gain * lengthen
        if tuning and (window := self._windows.add(position)):
            self.factor = within_factor(window[0], self.factor)
            self._log_length = torch.zeros_like(self._log_length)
        info = Info(torch.stack(accepted).double().mean((0, 2)), torch.stack(invalid).any(0))
        return State(position, value), info

    @abc.abstractmethod
    def _move(
        self, density: _LogDensities, position: Tensor, value: Tensor, axis: int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the position, its value, who moved, and a change for the log lengths."""


class Metropolis(Walk):
    """Propose x + L z for a standard normal z, and accept with probability min(1, density ratio).

    L is learned, as in Haario, Saksman and Tamminen 2001, "An adaptive Metropolis algorithm".
    """

    def _move(
        self, density: _LogDensities, position: Tensor, value: Tensor, axis: int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        size = position.shape[-1]
        noise = torch.randn_like(position) * self._log_length.exp() * (2.38 / math.sqrt(size))
        proposal = position + torch.einsum("mij,cmj->cmi", self.factor, noise)
        new_value = density(proposal.unsqueeze(1))[:, 0]
        moved = torch.rand_like(value).log() < new_value - value
        excess = moved.to(position).mean(0).unsqueeze(-1) - (0.23 + 0.21 / size)
        position = torch.where(moved.unsqueeze(-1), proposal, position)
        return position, torch.where(moved, new_value, value), moved, 2 * excess


class Slice(Walk):
    """Slice sampling by shrinkage (Neal 2003, "Slice sampling"), along each column of the factor.

    A bracket shrinks in a way that depends only on the points it has rejected. So a fixed number of
    points are drawn as if all were rejected, and are evaluated together. The first that lies in the
    slice is taken. If none does the chain stays, which keeps the step reversible.
    """

    def _move(
        self, density: _LogDensities, position: Tensor, value: Tensor, axis: int
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        uniform = torch.rand(
            2 + _CANDIDATES, *value.shape, dtype=position.dtype, device=value.device
        )
        width = 7 * (self._log_length[:, axis] + 2 * uniform[0] - 1).exp()
        low = -uniform[1] * width
        high, offsets = low + width, []
        for share in uniform[2:]:
            offset = torch.lerp(low, high, share)
            low, high = torch.where(offset < 0, offset, low), torch.where(offset < 0, high, offset)
            offsets.append(offset)
        candidates = (
            position.unsqueeze(1) + torch.stack(offsets, 1).unsqueeze(-1) * self.factor[..., axis]
        )
        values = density(candidates)
        inside = values > (value + torch.rand_like(value).log()).unsqueeze(1)
        moved, first = inside.max(1, keepdim=True)
        chosen = candidates.take_along_dim(first.unsqueeze(-1), 1)[:, 0]
        moved, value = (
            moved[:, 0],
            torch.where(moved, values.gather(1, first), value.unsqueeze(1))[:, 0],
        )
        rejected = first[:, 0].masked_fill(~moved, _CANDIDATES).to(position).mean(0)
        lengthen = torch.zeros_like(self._log_length)
        lengthen[:, axis] = 0.7 * (1.5 - rejected)
        return torch.where(moved.unsqueeze(-1), chosen, position), value, moved, lengthen
