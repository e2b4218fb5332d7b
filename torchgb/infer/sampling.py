"""Run NUTS or Gibbs chains to convergence, and name their draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchgb.core.fit import Name, to_numpy
from torchgb.core.monitor import Monitor
from torchgb.core.random import GlobalStreams
from torchgb.core.sites import Survey, Values
from torchgb.infer.hamiltonian import Block
from torchgb.infer.laplace import Quadratic
from torchgb.infer.nuts import NoUTurn, Point
from torchgb.infer.runner import run_chains
from torchgb.infer.sweep import Sweep, Updates
from torchgb.infer.target import Target

#: Moves all chains on. Returns their values, the mean acceptance and the number of divergences.
Advance = Callable[[], tuple[Values, Tensor, Tensor]]

_STRIDE = 25  # Iterations between two looks at the device.


@dataclass
class Draws:
    """What an engine gives."""

    values: Values  # By latent site: (chains, draws, ...)
    info: dict[str, Any] = field(default_factory=dict)
    complaint: str | None = None  # Why it has not converged.


class NutsChains:
    """NUTS, started with the scales of `near` if calibration has found them."""

    _saved = ("_point", "_transition")

    def __init__(self, model: Survey, chains: int, warmup: int, near: Quadratic | None) -> None:
        self._target = Target(model, "NUTS")
        start, spread = self._target.starts(chains), self._target.space.spread
        self._transition = NoUTurn(spread if near is None else near.factor.to(start), warmup)
        self._point = Point(start, *self._target.value_and_gradient(start))

    def __call__(self) -> tuple[Values, Tensor, Tensor]:
        density, space = self._target.value_and_gradient, self._target.space
        self._point, acceptance, divergent = self._transition(density, self._point)
        return space.constrain(self._point.position)[0], acceptance.mean(), divergent.sum()


class GibbsChains:
    """Gibbs sweeps."""

    _saved = ("_states", "_sweep", "_done")

    def __init__(self, model: Survey, chains: int, warmup: int, updates: Updates | None) -> None:
        self._sweep, self._warmup, self._done = Sweep(model, updates, warmup), warmup, 0
        if model.discrete:
            self._states = self._sweep.starts(chains)
        else:
            target = Target(model, "Gibbs sampling")
            gradient = target.value_and_gradient(target.starts(1, climb=False))[1]
            free = target.starts(chains, bool(gradient.isfinite().all()))
            self._states = target.space.constrain(free)[0]

    def __call__(self) -> tuple[Values, Tensor, Tensor]:
        self._states, acceptance, divergences = self._sweep(self._states)
        self._done += 1
        if self._done == self._warmup:
            self._sweep.check(self._states)
        return self._states, acceptance, divergences


def sample(
    advance: Advance,
    model: Survey,
    names: Sequence[Name],
    *,
    warmup: int,
    draws: int,
    max_thin: int,
    eta: float,
    monitor: Monitor,
    variable: str = "trace",
) -> Draws:
    """Warm up and draw. `names` are those of the sites' first numbers, which are judged."""

    def block(size: int, thin: int) -> Block:
        kept, reports = [], []
        for _ in range(size):
            for _ in range(thin):
                values, *report = advance()
                reports.append(report)
            kept.append(
                torch.cat(
                    [v.reshape(len(v), -1).double() for v in map(values.__getitem__, model.sites)],
                    1,
                )
            )
        acceptance, divergences = map(torch.stack, zip(*reports, strict=True))
        return Block(
            to_numpy(torch.stack(kept, 1)), float(acceptance.mean()), int(divergences.sum())
        )

    monitor.phase("warm-up", warmup)
    state, starts = [advance, GlobalStreams(model.device)], range(0, warmup, _STRIDE)
    for step in monitor.checkpoint.loop("warm-up", len(starts), chains=state):
        done, size = starts[step], min(_STRIDE, warmup - starts[step])
        monitor.scalars("warmup", {"acceptance": block(1, size).acceptance}, done + size)
        monitor.reach(done + size)
    run = run_chains(
        block,
        state,
        stride=_STRIDE,
        draws=draws,
        max_thin=max_thin,
        variable=variable,
        names=names,
        monitor=monitor,
        eta=eta,
    )
    parts = torch.from_numpy(run.values).split([v.numel() for v in model.values.values()], -1)
    values = {
        name: part.reshape(part.shape[:2] + like.shape).to(like)
        for (name, like), part in zip(model.values.items(), parts, strict=True)
    }
    return Draws(values, run.info, run.complaint)
