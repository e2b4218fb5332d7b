"""Raise an ELBO, by Adam or by MSNG, and judge whether it has settled."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.monitor import Monitor
from torchgb.infer.msng import MSNG
from torchgb.infer.sampling import Draws

UNSETTLED = "The ELBO had not settled after {} steps. Raise steps."

_WINDOW = 25
_BLOCK = 100
_STEP_SIZES = (0.1, 0.03, 0.01)  # Adam's. Each holds until a block of steps has gained nothing.
_AVERAGED_BLOCKS = 5


def climb(
    msng: MSNG, args: tuple, kwargs: Mapping[str, Any], least: int, most: int, monitor: Monitor
) -> tuple[int, bool]:
    """Take `least` steps, and more while the ELBO rises. Return how many, and if it settled."""
    elbos: list[float] = []
    monitor.phase("MSNG", least)
    while len(elbos) < least or (len(elbos) < most and not _settled(elbos)):
        elbos.append(-msng.step(*args, **kwargs))
        monitor.scalars("msng", {"elbo": elbos[-1]}, len(elbos))
        monitor.advance()
    return len(elbos), _settled(elbos)


def _settled(elbos: list[float]) -> bool:
    """Whether the last quarter is above the one before by no more than noise, or than 0.1%."""
    size = max(_WINDOW, len(elbos) // 4)
    if len(elbos) < 2 * size or not np.isfinite(elbos[-2 * size :]).all():
        return False
    earlier, later = np.reshape(elbos[-2 * size :], (2, size))
    noise = np.diff(later).std() / math.sqrt(size)
    return bool(later.mean() - earlier.mean() < max(4 * noise, 1e-3 * abs(later.mean()), 0.01))


def ascend(
    objective: Callable[[], Tensor], groups: list[dict], steps: int, eta: float, monitor: Monitor
) -> Draws:
    """Run Adam with falling step sizes, and end at the average of the last steps."""
    leaves = [group["params"][0] for group in groups]
    if not leaves:
        raise InputError("The guide has no parameters to train. Declare them with pyro.param.")
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99))
    means = [torch.zeros_like(leaf) for leaf in leaves]
    stage = averaged = done = skipped = 0
    best = elbo = -math.inf
    monitor.phase("SVI", steps)
    while done < steps and averaged < _AVERAGED_BLOCKS * _BLOCK:
        for group in optimiser.param_groups:
            group["lr"] = group["share"] * _STEP_SIZES[min(stage, len(_STEP_SIZES) - 1)]
        values = []
        for _ in range(min(_BLOCK, steps - done)):
            values.append(_step(objective, leaves, optimiser))
            if stage == len(_STEP_SIZES):
                averaged += 1
                for mean, leaf in zip(means, leaves, strict=True):
                    mean.lerp_(leaf.detach(), 1 / averaged)
        block = torch.stack(values)
        good = block[block.isfinite()]
        done, skipped = done + len(block), skipped + len(block) - len(good)
        elbo, error = float(good.mean()), float(good.std(correction=0)) / math.sqrt(_BLOCK)
        if stage < len(_STEP_SIZES) and elbo < best + max(error, 0.005):
            stage, best = stage + 1, -math.inf
        else:
            best = max(best, elbo)
        monitor.advance(len(block))
        monitor.scalars("svi", {"elbo": elbo, "eta": eta, "non_finite_steps": skipped}, done)

    with torch.no_grad():
        for mean, leaf in zip(means, leaves if averaged else [], strict=False):
            leaf.copy_(mean)
    complaint = None
    if skipped > 0.05 * done:
        complaint = (
            f"{skipped} of {done} steps had a NaN or infinite ELBO or gradient, and were skipped. "
            "Constrain the parameters, by their prior, to where the loss is finite."
        )
    elif averaged < _AVERAGED_BLOCKS * _BLOCK:
        complaint = UNSETTLED.format(done)
    return Draws({}, {"elbo": elbo, "steps": done, "non_finite_steps": skipped}, complaint)


def _step(objective: Callable[[], Tensor], leaves: list[Tensor], optimiser: Any) -> Tensor:
    """Take one step and return the ELBO. If anything is not finite, feed in zero and return NaN."""
    with pyro.validation_enabled(False):
        elbo = objective()
    gradients = torch.autograd.grad(-elbo, leaves, materialize_grads=True)
    finite = sum((gradient.square().sum() for gradient in gradients), elbo.detach()).isfinite()
    for leaf, gradient in zip(leaves, gradients, strict=True):
        leaf.grad = torch.where(finite, gradient, 0)
    optimiser.step()
    optimiser.zero_grad()
    return torch.where(finite, elbo.detach(), math.nan)
