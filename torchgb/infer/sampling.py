"""Run NUTS or Gibbs chains to convergence, and name their draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchgb.core.fit import Name, to_numpy
from torchgb.core.monitor import Monitor
from torchgb.core.sites import Survey, Values
from torchgb.infer.hamiltonian import Block
from torchgb.infer.laplace import Quadratic
from torchgb.infer.nuts import NoUTurn, Point
from torchgb.infer.runner import run_chains
from torchgb.infer.sweep import Sweep, Updates
from torchgb.infer.target import Target

#: Moves all chains on. Returns their values, the mean acceptance and the number of divergences.
Advance = Callable[[], tuple[Values, Tensor, Tensor]]


@dataclass
class Draws:
    """What an engine gives."""

    values: Values  # By latent site: (chains, draws, ...)
    info: dict[str, Any] = field(default_factory=dict)
    complaint: str | None = None  # Why it has not converged.


def nuts_chains(model: Survey, chains: int, warmup: int, near: Quadratic | None) -> Advance:
    """Start NUTS, with the scales of `near` if calibration has found them."""
    target = Target(model, "NUTS")
    start = target.starts(chains)
    transition = NoUTurn(target.space.spread if near is None else near.factor.to(start), warmup)
    point = Point(start, *target.value_and_gradient(start))

    def advance() -> tuple[Values, Tensor, Tensor]:
        nonlocal point
        point, acceptance, divergent = transition(target.value_and_gradient, point)
        return target.space.constrain(point.position)[0], acceptance.mean(), divergent.sum()

    return advance


def gibbs_chains(model: Survey, chains: int, warmup: int, updates: Updates | None) -> Advance:
    """Start Gibbs sweeps."""
    sweep, done = Sweep(model, updates, warmup), 0
    if model.discrete:
        states = sweep.starts(chains)
    else:
        target = Target(model, "Gibbs sampling")
        gradient = target.value_and_gradient(target.starts(1, climb=False))[1]
        states = target.space.constrain(target.starts(chains, bool(gradient.isfinite().all())))[0]

    def advance() -> tuple[Values, Tensor, Tensor]:
        nonlocal states, done
        states, acceptance, divergences = sweep(states)
        done += 1
        if done == warmup:
            sweep.check(states)
        return states, acceptance, divergences

    return advance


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
    for done in range(0, warmup, 25):
        size = min(25, warmup - done)
        monitor.scalars("warmup", {"acceptance": block(1, size).acceptance}, done + size)
        monitor.advance(size)
    run = run_chains(
        block,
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
