"""Raise an ELBO, by Adam or by MSNG, and judge whether it has settled."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgb.core.latents.sites import Values
from torchgb.core.random import GlobalStreams
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.states import InPlace
from torchgb.guides.gaussian import Gaussian
from torchgb.infer.mcmc.model_chains import Draws
from torchgb.infer.vi.ascent import FIRST_STEP_SIZE, Ascent
from torchgb.infer.vi.msng.engine import MSNG

UNSETTLED = "The ELBO had not settled after {} steps. Raise steps."

_WINDOW = 25
_BLOCK = 100
_STEP_SIZES = (FIRST_STEP_SIZE, 0.03, 0.01)  # Each holds until a block has gained nothing.
_AVERAGED_BLOCKS = 5
_STRIDES = 100  # The states that are averaged in a round.
_AGREEING = (0.1, 0.05)  # How far a mean and an sd may then move, in sds.


class Training(NamedTuple):
    """The options of `fit` that say how a guide is trained."""

    steps: int | None
    starts: int | None = None
    optim: Any = None
    particles: int | None = None
    learns: bool = False  # Whether the model's own parameters are trained too.
    eta: float = 1.0  # For the log.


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


def train_by_adam(ascent: Ascent, held: InPlace, steps: int, eta: float, monitor: Monitor) -> Draws:
    """Step at falling sizes, and end at the average of the last steps.

    `held` is all of the guide's tensors.
    """
    leaves = ascent.leaves
    run = SimpleNamespace(stage=0, averaged=0, done=0, skipped=0, best=-math.inf, elbo=-math.inf)
    run.means = [torch.zeros_like(leaf) for leaf in leaves]
    live = [held, GlobalStreams(leaves[0].device)]

    def unsettled() -> bool:
        return run.done < steps and run.averaged < _AVERAGED_BLOCKS * _BLOCK

    monitor.phase("SVI", steps)
    for _ in monitor.checkpoint.loop("SVI", unsettled, run=run, guide=live, adam=ascent):
        ascent.set_step_size(_STEP_SIZES[min(run.stage, len(_STEP_SIZES) - 1)])
        count, values = min(_BLOCK, steps - run.done), []
        stride = count if run.stage < len(_STEP_SIZES) else 10 if ascent.program else 1
        for start in range(0, count, stride):
            values.append(ascent.take(min(stride, count - start)))
            if run.stage == len(_STEP_SIZES):
                _average(run, leaves, len(values[-1]))
        run.done += count
        if levelled(run, torch.cat(values)) and run.stage < len(_STEP_SIZES):
            run.stage, run.best = run.stage + 1, -math.inf
        monitor.reach(run.done)
        ascent.log(
            monitor, {"elbo": run.elbo, "eta": eta, "non_finite_steps": run.skipped}, run.done
        )

    _take_average(run, leaves)
    convergence_warning = unsettled_warning(run, run.averaged >= _AVERAGED_BLOCKS * _BLOCK)
    info = {"elbo": run.elbo, "steps": run.done, "non_finite_steps": run.skipped}
    return Draws({}, info, convergence_warning)


def refine(
    ascent: Ascent,
    held: InPlace,
    draw: Callable[[], Values],
    gaussians: Sequence[Gaussian],
    first: Draws,
    steps: int,
    epoch: int,
    monitor: Monitor,
) -> Draws:
    """Go on from `train_by_adam` in ever longer rounds, until two averaged guides agree.

    A noisy ELBO levels off long before the guide does (Welandawe et al. 2024, "A Framework for
    Improving the Reliability of Black-box Variational Inference"). `draw` must use the same noise
    at each call. `epoch` is the number of steps in which minibatches cover the rows. The
    `gaussians` in the guide are standardised for each round, so that one step size suits all.
    """
    leaves = ascent.leaves
    run = SimpleNamespace(round=0, averaged=0, settled=False, earlier=_moments(draw()), elbos=[])
    run.done, run.skipped, run.elbo = (first.info[n] for n in ("steps", "non_finite_steps", "elbo"))
    run.means, run.best = [torch.zeros_like(leaf) for leaf in leaves], run.elbo
    run.paths = [leaf.new_zeros(2, *leaf.shape) for leaf in leaves]  # Moves and their squares.
    live = {"run": run, "guide": [held, GlobalStreams(leaves[0].device)], "adam": ascent}
    for _ in monitor.checkpoint.loop(
        "refining", lambda: run.done < steps and not run.settled, **live
    ):
        stride = max(5, epoch // 5) * 2**run.round
        if not run.averaged:
            ascent.start_afresh(min(_STRIDES * stride, 100 * epoch + 1000))
            for part in gaussians:
                part._standardise()
        ascent.set_step_size(_STEP_SIZES[-1] / 2 ** (run.round / 2))
        before = [leaf.detach().clone() for leaf in leaves]
        elbos = ascent.take(min(stride, steps - run.done))
        for path, leaf, old in zip(run.paths, leaves, before, strict=True):
            path += torch.stack([move := leaf.detach() - old, move.square()])
        run.done, run.skipped = run.done + len(elbos), run.skipped + int(elbos.isnan().sum())
        run.elbos.append(float(elbos.nanmean()))
        _average(run, leaves, len(elbos))
        monitor.reach(run.done)
        if len(run.elbos) == _STRIDES:
            drifting = [leaf for leaf, path in zip(leaves, run.paths, strict=True) if _drifts(path)]
            for leaf in drifting:
                ascent.hasten(leaf)
            _take_average(run, [] if drifting else leaves)
            moments, run.elbo = _moments(draw()), float(np.nanmean(run.elbos))
            gain = run.elbo - run.best - 3 * np.nanstd(run.elbos) * (3 / _STRIDES) ** 0.5
            run.settled = bool(_agree(run.earlier, moments) and gain < 0.1 + 1e-4 * abs(run.elbo))
            run.settled, run.round = run.settled and not drifting, run.round + (not drifting)
            run.averaged, run.elbos, run.paths = 0, [], list(map(torch.zeros_like, run.paths))
            run.earlier, run.best = moments, run.elbo
            ascent.log(monitor, {"elbo": run.elbo, "non_finite_steps": run.skipped}, run.done)
    _take_average(run, leaves)
    info = {"elbo": run.elbo, "steps": run.done, "non_finite_steps": run.skipped}
    return Draws({}, info, unsettled_warning(run, run.settled))


def _average(run: SimpleNamespace, leaves: list[Tensor], steps: int) -> None:
    run.averaged += steps
    for mean, leaf in zip(run.means, leaves, strict=True):
        mean.lerp_(leaf.detach(), steps / run.averaged)


def _take_average(run: SimpleNamespace, leaves: list[Tensor]) -> None:
    for mean, leaf in zip(run.means, leaves if run.averaged else [], strict=False):
        leaf.detach().copy_(mean)


def _drifts(path: Tensor) -> bool:
    """Whether a parameter has gone on in one direction, as it does at too small a rate.

    Its net move over the root of the summed squares is about 1 in a random walk, and 10 in a line.
    """
    straight = path[0].square() > _STRIDES / 4 * path[1]
    return bool(straight.sum() > (straight.numel() // 10 if straight.numel() > 100 else 0))


def _moments(draws: Values) -> list[Tensor]:
    real = [value.double().reshape(len(value), -1) for value in draws.values()]
    return [torch.stack([value.mean(0), value.std(0)]) for value in real]


def _agree(earlier: list[Tensor], later: list[Tensor]) -> bool:
    """Of a site with many entries, nine in ten must agree. A point estimate has no say."""
    for before, after in zip(earlier, later, strict=True):
        spread = after[1] > 1e-12 * after[0].abs()
        gaps = ((before - after).abs() / after[1] / after.new_tensor(_AGREEING)[:, None]).amax(0)
        if (gaps[spread] > 1).sum() > (len(gaps) // 10 if len(gaps) > 100 else 0):
            return False
    return True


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
