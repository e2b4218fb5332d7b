"""BFGS for a batch of problems at once.

Each step is x += t H grad(x), where H is updated to map the last change in the gradient to the last
step. With a weak Wolfe line search it also copes with kinks (Lewis and Overton 2013, "Nonsmooth
optimization via quasi-Newton methods"). Every problem keeps its own search, so each round is one
evaluation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchgb.core.memory import fits_in_memory

_CHECK_EVERY = 5  # Rounds between two looks at the device.
MOST_TRIALS = 25  # In one line search. One that fails has met a kink or the rounding error.


class Optimum(NamedTuple):
    position: Tensor  # (batch, size)
    value: Tensor
    reached: Tensor  # Whether each search converged.


def check_memory(batch: int, size: int) -> None:
    """Refuse searches whose inverse Hessians would not fit."""
    fits_in_memory(
        32 * batch * size**2,
        f"{batch} optimisations in {size:,} dimensions",
        "Use fewer parameters, or method='svi' with a number for eta.",
    )


def maximise(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    scale: Tensor,
    tolerance: float,
    rounds: int,
) -> Optimum:
    """Maximise from `start` (batch, size).

    Args:
        function: Maps positions to values and gradients.
        start: Where the function is finite.
        scale: A guess at the posterior sds (size,), or at a factor of its covariance.
        tolerance: A search ends when three steps running have each gained less than this.
        rounds: The most evaluations.
    """
    batch, size = start.shape
    check_memory(batch, size)
    factor = scale.double() if scale.ndim == 2 else scale.double().diag()
    inverse = (factor @ factor.T).repeat(batch, 1, 1)  # Of minus the Hessian.
    position, (value, gradient) = start, function(start)
    gradient = gradient.double()
    direction = (inverse @ gradient.unsqueeze(-1)).squeeze(-1)
    zero = torch.zeros_like(value)
    step = (direction * gradient).sum(-1).rsqrt().clamp(max=1)  # One sd at most, at first.
    low, high, trials, idle = zero, zero + math.inf, zero, zero
    done = ~(value.isfinite() & gradient.isfinite().all(-1))
    failed = done

    for count in range(1, rounds + 1):
        move = torch.where(done.unsqueeze(-1), 0, step.unsqueeze(-1) * direction)
        trial = (position + move).to(start.dtype)
        new_value, new_gradient = function(trial)
        new_gradient = new_gradient.double()
        slope, new_slope = (direction * gradient).sum(-1), (direction * new_gradient).sum(-1)
        rose = (new_value >= value + 1e-4 * step * slope) & (new_value + new_slope).isfinite()
        flattened = new_slope <= 0.9 * slope
        taken = rose & (flattened | (trials >= MOST_TRIALS - 1)) & ~done
        spent = ~rose & new_value.isfinite() & (step * slope < 1e-3 * tolerance)  # Nothing to gain.

        change = gradient - new_gradient
        curvature = (move * change).sum(-1)
        usable = (taken & flattened & (curvature > 0)).unsqueeze(-1)
        unit = torch.where(usable, move / curvature.unsqueeze(-1), 0)
        change = torch.where(usable, change, 0)
        bent = (inverse @ change.unsqueeze(-1)).squeeze(-1)
        half = ((change * bent).sum(-1, keepdim=True) * unit + move) / 2 - bent
        inverse.baddbmm_(torch.stack([unit, half], -1), torch.stack([half, unit], -2))

        idle = torch.where(taken, (idle + 1) * (new_value - value < tolerance), idle)
        position = torch.where(taken.unsqueeze(-1), trial, position)
        gradient = torch.where(taken.unsqueeze(-1), new_gradient, gradient)
        value = torch.where(taken, new_value, value)
        onward = (inverse @ gradient.unsqueeze(-1)).squeeze(-1)
        direction = torch.where(taken.unsqueeze(-1), onward, direction)
        low, high = torch.where(rose, step, low), torch.where(rose, high, step)
        inside = torch.where(low > 0, (low + high) / 2, high / 4)
        step = torch.where(high < math.inf, inside, 4 * step).masked_fill(taken, 1)
        low, high = low.masked_fill(taken, 0), high.masked_fill(taken, math.inf)
        trials = (trials + 1).masked_fill(taken, 0)
        done = done | spent | (idle >= 3) | (trials >= MOST_TRIALS)
        if count % _CHECK_EVERY == 0 and done.all():
            break
    return Optimum(position, value, done & ~failed)
