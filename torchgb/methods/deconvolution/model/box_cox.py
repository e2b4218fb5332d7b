"""The working scale of a positive variable: a Box-Cox power, with tails that cannot run away."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from scipy.special import boxcox
from torch import Tensor

_LARGEST_LOG = 40.0  # Far beyond any mass, and within single precision when squared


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
        return self.with_slope(values)[0]

    def with_slope(
        self, values: Tensor, log_chances: Mapping[int, Tensor] | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return `forward`, and the log of its Jacobian, (...).

        `log_chances` has, for some variables, the log of what their values are first divided by.
        """
        mapped, total = [], values.new_zeros(())
        for at, (own, part) in enumerate(zip(self._scales(), values.unbind(-1), strict=True)):
            if own.low:
                part, slope = own.forward(part, (log_chances or {}).get(at, 0.0))
                total = total + slope
            mapped.append(part)
        return torch.stack(torch.broadcast_tensors(*mapped)).movedim(0, -1), total

    def inverse(self, working: Tensor) -> Tensor:
        """Invert `forward`."""
        return self._each(_Scale.inverse, working)

    def measured(self, values: Tensor) -> Tensor:
        """Map measurements. It goes on straight below `low`, so that it is finite at zero."""
        return self.of_errors()._each(_Scale.straight_ended, values)

    def _scales(self) -> list["_Scale"]:
        """A variable at a time, since torch is slow to broadcast along a short last axis."""
        return [_Scale(*own) for own in zip(*(field.tolist() for field in self), strict=True)]

    def _each(self, function: Callable[["_Scale", Tensor], Tensor], values: Tensor) -> Tensor:
        parts = zip(self._scales(), values.unbind(-1), strict=True)
        mapped = [function(own, part) if own.low else part for own, part in parts]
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

    def forward(self, values: Tensor, log_chance: Tensor | float) -> tuple[Tensor, Tensor]:
        """Return the working values of `values / chance`, and their log slope in `values`."""
        logs = torch.where(values <= 0, self.low, values).log() - log_chance - math.log(self.unit)
        first, last = math.log(self.low / self.unit), math.log(self.high / self.unit)
        inside, below = logs.clamp(first, last), (logs - first).clamp(max=0)
        mapped = (self.power * inside).expm1() / self.power if self.power else inside
        above = (logs - last).clamp(0, _LARGEST_LOG).expm1()
        mapped = mapped.add(below, alpha=math.exp(self.power * first))
        mapped = mapped.add(above, alpha=math.exp(self.power * last))
        mapped = (self.unit * (1 + mapped)).masked_fill(values <= 0, -math.inf)
        return mapped, (self.power - 1) * inside - below - log_chance

    def inverse(self, working: Tensor) -> Tensor:
        first, last = (self.unit * (1 + boxcox(end / self.unit, self.power)) for end in self[2:])
        below = (working - first).clamp_(max=0).div_(self.low * self._slope(self.low)).exp_()
        below.clamp_(min=torch.finfo(below.dtype).tiny ** 0.5)  # Underflow would leave the support.
        if self.power == 1:
            return below.mul_(working.clamp(min=self.low))
        inside = working.clamp(first, last).div_(self.unit).sub_(1)
        logs = inside.mul_(self.power).add_(1).log_().div_(self.power) if self.power else inside
        above = (working - last).clamp_(min=0).div_(self._slope(self.high))
        return above.addcmul_(logs.exp_(), below, value=self.unit)

    def _slope(self, value: float) -> float:
        return (value / self.unit) ** (self.power - 1)
