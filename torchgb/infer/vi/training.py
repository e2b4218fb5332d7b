"""Raise an ELBO, by Adam or by MSNG, and judge whether it has settled."""

import math
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.random import GlobalStreams
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import Ranks
from torchgb.core.runtime.states import InPlace
from torchgb.infer.mcmc.model_chains import Draws
from torchgb.infer.vi.msng.engine import MSNG

UNSETTLED = "The ELBO had not settled after {} steps. Raise steps."

_WINDOW = 25
_BLOCK = 100
_STEP_SIZES = (0.1, 0.03, 0.01)  # Adam's. Each holds until a block of steps has gained nothing.
_AVERAGED_BLOCKS = 5


def train_by_msng(
    msng: MSNG,
    args: tuple,
    kwargs: Mapping[str, Any],
    steps: tuple[int, int],
    device: torch.device,
    monitor: Monitor,
) -> tuple[int, bool]:
    """Run the minimum number of steps, then continue until the ELBO stops improving.

    `steps` is the minimum and the maximum. Returns the number taken, and whether the ELBO settled.
    """
    run, (least, most) = SimpleNamespace(elbos=[]), steps

    def rising() -> bool:
        return len(run.elbos) < least or (len(run.elbos) < most and not _settled(run.elbos))

    monitor.phase("MSNG", least)
    live = {"run": run, "msng": msng, "streams": GlobalStreams(device)}
    for step in monitor.checkpoint.loop("MSNG", rising, **live):
        run.elbos.append(-msng.step(*args, **kwargs))
        monitor.scalars("msng", {"elbo": run.elbos[-1]}, step + 1)
        monitor.reach(step + 1)
    return len(run.elbos), _settled(run.elbos)


def _settled(elbos: list[float]) -> bool:
    """Whether the last quarter is above the one before by no more than noise, or than 0.1%."""
    size = max(_WINDOW, len(elbos) // 4)
    if len(elbos) < 2 * size or not np.isfinite(elbos[-2 * size :]).all():
        return False
    earlier, later = np.reshape(elbos[-2 * size :], (2, size))
    noise = np.diff(later).std() / math.sqrt(size)
    return bool(later.mean() - earlier.mean() < max(4 * noise, 1e-3 * abs(later.mean()), 0.01))


def train_by_adam(
    objective: Callable[[], Tensor],
    groups: list[dict],
    held: InPlace,
    steps: int,
    eta: float,
    shards: Ranks,
    monitor: Monitor,
) -> Draws:
    """Run Adam with falling step sizes, and end at the average of the last steps.

    `held` is all of the guide's tensors. The objective is averaged over `shards`.
    """
    leaves = [group["params"][0] for group in groups]
    if not leaves:
        raise InputError("The guide has no parameters to train. Declare them with pyro.param.")
    optimiser = torch.optim.Adam(groups, betas=(0.9, 0.99))
    run = SimpleNamespace(stage=0, averaged=0, done=0, skipped=0, best=-math.inf, elbo=-math.inf)
    run.means = [torch.zeros_like(leaf) for leaf in leaves]
    live = [held, GlobalStreams(leaves[0].device)]

    def unsettled() -> bool:
        return run.done < steps and run.averaged < _AVERAGED_BLOCKS * _BLOCK

    monitor.phase("SVI", steps)
    for _ in monitor.checkpoint.loop("SVI", unsettled, run=run, guide=live, adam=optimiser):
        for group in optimiser.param_groups:
            group["lr"] = group["share"] * _STEP_SIZES[min(run.stage, len(_STEP_SIZES) - 1)]
        values = []
        for _ in range(min(_BLOCK, steps - run.done)):
            values.append(_step(objective, leaves, optimiser, shards))
            if run.stage == len(_STEP_SIZES):
                run.averaged += 1
                for mean, leaf in zip(run.means, leaves, strict=True):
                    mean.lerp_(leaf.detach(), 1 / run.averaged)
        run.done += len(values)
        if levelled(run, torch.stack(values)) and run.stage < len(_STEP_SIZES):
            run.stage, run.best = run.stage + 1, -math.inf
        monitor.reach(run.done)
        report = {"elbo": run.elbo, "eta": eta, "non_finite_steps": run.skipped}
        monitor.scalars("svi", report, run.done)

    with torch.no_grad():
        for mean, leaf in zip(run.means, leaves if run.averaged else [], strict=False):
            leaf.copy_(mean)
    convergence_warning = unsettled_warning(run, run.averaged >= _AVERAGED_BLOCKS * _BLOCK)
    info = {"elbo": run.elbo, "steps": run.done, "non_finite_steps": run.skipped}
    return Draws({}, info, convergence_warning)


def levelled(run: SimpleNamespace, elbos: Tensor, share: float = 0.0) -> bool:
    """Whether a block of steps has gained no more than its noise, or than a share of the ELBO.

    The run's `elbo`, its `best` and its count of `skipped` steps are brought up to date.
    """
    good, earlier = elbos[elbos.isfinite()], run.best
    run.elbo, error = float(good.mean()), float(good.std(correction=0)) / math.sqrt(len(elbos))
    run.best, run.skipped = max(run.best, run.elbo), run.skipped + len(elbos) - len(good)
    return run.elbo < earlier + max(error, 0.005, share * abs(run.elbo))


def unsettled_warning(run: SimpleNamespace, settled: bool) -> str | None:
    """Say what is wrong with a run of `done` steps, if anything."""
    if run.skipped > 0.05 * run.done:
        return (
            f"{run.skipped} of {run.done} steps had a NaN or infinite ELBO or gradient, and were "
            "skipped. Check the data, and constrain the parameters to where the loss is finite."
        )
    return None if settled else UNSETTLED.format(run.done)


def _step(
    objective: Callable[[], Tensor], leaves: list[Tensor], optimiser: Any, shards: Ranks
) -> Tensor:
    """Take one step and return the ELBO. If anything is not finite, feed in zero and return NaN."""
    with pyro.validation_enabled(False):
        elbo = objective()
    elbo, *gradients = shards.mean(
        elbo, *torch.autograd.grad(-elbo, leaves, materialize_grads=True)
    )
    finite = sum((gradient.square().sum() for gradient in gradients), elbo.detach()).isfinite()
    for leaf, gradient in zip(leaves, gradients, strict=True):
        leaf.grad = torch.where(finite, gradient, 0)
    optimiser.step()
    optimiser.zero_grad()
    return torch.where(finite, elbo.detach(), math.nan)
