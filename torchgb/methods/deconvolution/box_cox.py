"""The working scale of a positive variable: a Box-Cox power, with tails that cannot run away."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from scipy.special import boxcox
from torch import Tensor


class BoxCox(NamedTuple):
    """An increasing map of (0, inf) onto the line, for each of p variables.

    From `low` to `high` it is a power, scaled to have the value `unit` and the slope 1 at `unit`.
    Above the data it goes on straight, so that no mean rests on an exponential of values that were
    never seen. Below `low` it is a logarithm, so its inverse is positive. With a power of 1 it is
    the identity above `low`. A variable whose `low` is 0 is left as it is.
    The fields stay on the CPU.
    """

    power: Tensor
    unit: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def identity(cls, size: int) -> "BoxCox":
        """Leave every variable as it is."""
        one = torch.ones(size, dtype=torch.float64, device="cpu")
        return cls(one, one, 0 * one, one)

    @property
    def positive(self) -> Tensor:
        """Which variables cannot be negative."""
        return self.low > 0

    @property
    def curved(self) -> Tensor:
        """Which have a power other than 1. Their errors are on the working scale too."""
        return self.power != 1

    def select(self, at: Sequence[int]) -> "BoxCox":
        """Keep these variables, in this order."""
        return BoxCox(*(field[list(at)] for field in self))

    def of_errors(self) -> "BoxCox":
        """Return the scales on which errors add. A power of 1 bounds the true value alone."""
        return self._replace(low=self.low * self.curved)

    def forward(self, values: Tensor) -> Tensor:
        """Map true values (..., p) to the working scale. Zero and below go to minus infinity."""
        return self._each(_Scale.forward, values)

    def log_slope(self, values: Tensor) -> Tensor:
        """Return the log of the derivative of `forward`, where that is finite."""
        return self._each(_Scale.log_slope, values, torch.zeros_like)

    def inverse(self, working: Tensor) -> Tensor:
        """Invert `forward`."""
        return self._each(_Scale.inverse, working)

    def measured(self, values: Tensor) -> Tensor:
        """Map measurements. It goes on straight below `low`, so that it is finite at zero."""
        return self.of_errors()._each(_Scale.straight_ended, values)

    def _each(
        self,
        function: Callable[["_Scale", Tensor], Tensor],
        values: Tensor,
        otherwise: Callable[[Tensor], Tensor] = torch.clone,
    ) -> Tensor:
        """A variable at a time, since torch is slow to broadcast along a short last axis."""
        scales = (_Scale(*own) for own in zip(*(field.tolist() for field in self), strict=True))
        parts = zip(scales, values.unbind(-1), strict=True)
        mapped = [function(own, part) if own.low else otherwise(part) for own, part in parts]
        return torch.stack(mapped).movedim(0, -1)


class _Scale(NamedTuple):
    power: float
    unit: float
    low: float
    high: float

    def straight_ended(self, values: Tensor) -> Tensor:
        inside = values.clamp(self.low, self.high)
        logs = (inside / self.unit).log()
        mapped = (self.power * logs).expm1() / self.power if self.power else logs
        return self.unit * (1 + mapped) + ((self.power - 1) * logs).exp() * (values - inside)

    def forward(self, values: Tensor) -> Tensor:
        safe = torch.where(values > 0, values, self.low)
        above = safe.clamp(min=self.low)
        below = self.low * self._slope(self.low) * (safe.clamp(max=self.low) / self.low).log()
        mapped = (above if self.power == 1 else self.straight_ended(above)) + below
        return torch.where(values > 0, mapped, torch.where(values <= 0, -math.inf, values))

    def log_slope(self, values: Tensor) -> Tensor:
        safe = torch.where(values > 0, values, self.low)
        inside = (self.power - 1) * (safe.clamp(self.low, self.high) / self.unit).log()
        return inside - (safe.clamp(max=self.low) / self.low).log()

    def inverse(self, working: Tensor) -> Tensor:
        first, last = (self.unit * (1 + boxcox(end / self.unit, self.power)) for end in self[2:])
        below = (working - first).clamp_(max=0).div_(self.low * self._slope(self.low)).exp_()
        if self.power == 1:
            return below.mul_(working.clamp(min=self.low))
        inside = working.clamp(first, last).div_(self.unit).sub_(1)
        logs = inside.mul_(self.power).add_(1).log_().div_(self.power) if self.power else inside
        above = (working - last).clamp_(min=0).div_(self._slope(self.high))
        return above.addcmul_(logs.exp_(), below, value=self.unit)

    def _slope(self, value: float) -> float:
        return (value / self.unit) ** (self.power - 1)
