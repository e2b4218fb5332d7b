"""Run chains on a Pyro model to convergence, and name their draws."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from torch import Tensor

from torchgb.core.fit import Name, to_numpy
from torchgb.core.latents.sites import Values
from torchgb.core.random import GlobalStreams
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.threads import torch_on_one_thread
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.enumeration.modes import chain_starts
from torchgb.infer.laplace import Quadratic
from torchgb.infer.mcmc import advice
from torchgb.infer.mcmc.base import Block, evaluate
from torchgb.infer.mcmc.convergence import ConvergenceCheck, split
from torchgb.infer.mcmc.many_chains import ManyChains
from torchgb.infer.mcmc.nuts import NoUTurn
from torchgb.infer.mcmc.run import run_chains, warm_up

_MOST_LEVELS = 64  # The draws of each chain at which the log density is judged.
_FEWEST_CHAINS, _SHORTEST = 32, 30  # For HMC; and the draws of each, if there are more than that.
_IDLE = 2**26  # The entries that a GPU makes in about the time of a step's launches.
_LEAST_STEPS = 4  # In a usual trajectory.


@dataclass
class Draws:
    """What an engine gives."""

    values: Values  # By latent site: (chains, draws, ...)
    info: dict[str, Any] = field(default_factory=dict)
    convergence_warning: str | None = None  # Why it has not converged.
    warnings: list[str] = field(default_factory=list)


class Sampler(Protocol):
    """Chains on a model, as a live object of `core.runtime.states`."""

    stops: list[int]  # The iterations at which the calls of `tune` end.
    stride: int  # The most iterations to ask for at a time.
    halve: Callable[[int], None] | None  # As in `run_chains`.

    def values(self) -> Values:
        """Return where the chains are: by site, (chains, ...)."""

    def tune(self, iterations: int) -> float:
        """Go on to the warm-up's next stop, and return the mean acceptance."""

    def block(self, draws: int, thin: int) -> Block:
        """Go on, and return the sites' values side by side."""

    def log_density(self, values: Values) -> Tensor:
        """Map the sites' values (states, ...) to their log densities."""


class InTorch(abc.ABC):
    """Chains that take one iteration per call, and tune themselves during the first."""

    stride = 25  # Iterations between two looks at the device.

    def __init__(self, model: PreparedModel, warmup: int) -> None:
        self._model, self.stops = model, [*range(self.stride, warmup, self.stride), warmup]

    @abc.abstractmethod
    def _advance(self) -> tuple[Values, Tensor, Tensor]:
        """Return the chains' values, their mean acceptance and the number of divergences."""

    def tune(self, iterations: int) -> float:
        return self.block(1, iterations).acceptance

    def block(self, draws: int, thin: int) -> Block:
        kept, reports = [], []
        for _ in range(draws):
            for _ in range(thin):
                values, *report = self._advance()
                reports.append(report)
            kept.append(side_by_side(values, self._model, 1))
        acceptance, divergences = map(torch.stack, zip(*reports, strict=True))
        drawn = to_numpy(torch.stack(kept, 1))
        return Block(drawn, float(acceptance.mean()), int(divergences.sum()))


class _ByGradient:
    target: LogJoint

    def log_density(self, values: Values) -> Tensor:
        return self.target.value(self.target.space.unconstrain(values))


class _TorchChains(_ByGradient, InTorch):
    _saved: ClassVar = {"point": "_point", "transition": "_transition"}

    def __init__(self, target: LogJoint, start: Tensor, transition: Any, warmup: int) -> None:
        super().__init__(target.model, warmup)
        self.target, self._transition = target, transition
        self._point = evaluate(target.value_and_gradient, start)
        self.halve: Any = functools.partial(setattr, self._transition, "halvings")

    def values(self) -> Values:
        return self.target.space.constrain(self._point.position)[0]

    def _advance(self) -> tuple[Values, Tensor, Tensor]:
        density = self.target.value_and_gradient
        self._point, (acceptance, divergent) = self._transition.step(density, self._point)
        return self.values(), acceptance.mean(), divergent.sum()


class _CompiledNuts(_ByGradient):
    _saved: ClassVar = {"nuts": "_nuts"}

    def __init__(self, target: LogJoint, start: Tensor, scale: Tensor, warmup: int) -> None:
        from torchgb.infer.mcmc.native.nuts import NativeNuts

        rates = (target.own_rates(1.0, start),)
        self.target, self._halvings = target, 0
        self._nuts = NativeNuts(target.density.native, rates, start, scale, warmup)
        self.stops, self.stride = self._nuts.stops, self._nuts.stride
        self.halve: Any = functools.partial(setattr, self, "_halvings")

    def values(self) -> Values:
        space = self.target.space
        return space.constrain(self._nuts.position.to(space.centre))[0]

    @torch_on_one_thread()
    def tune(self, iterations: int) -> float:
        return float(self._nuts.tune().acceptance.mean())

    @torch_on_one_thread()
    def block(self, draws: int, thin: int) -> Block:
        moves = self._nuts.sample(draws, thin, self._halvings)
        values = self.target.space.constrain(moves.positions)[0]
        kept = to_numpy(side_by_side(values, self.target.model, 2))
        return Block(kept, float(moves.acceptance.mean()), int(moves.divergent.sum()))


def nuts_chains(model: PreparedModel, chains: int, warmup: int, near: Quadratic | None) -> Sampler:
    """Return NUTS, started with the scales of `near` if calibration has found them."""
    target, start, scale = _started(model, chains, near, "NUTS")
    if target.density.native:
        return _CompiledNuts(target, start, scale, warmup)
    return _TorchChains(target, start, NoUTurn(scale, warmup), warmup)


def hmc_chains(
    model: PreparedModel, chains: int, warmup: int, near: Quadratic | None, nested: int
) -> Sampler:
    """As `nuts_chains`, with `nested` chains that start at each of the points."""
    target, start, scale = _started(model, chains, near, "HMC")
    start = start.repeat_interleave(nested, 0)
    target.density.expect(start, _LEAST_STEPS * 2 * warmup)
    return _TorchChains(target, start, ManyChains(scale, warmup), warmup)


def nesting(model: PreparedModel, chains: int, draws: int) -> int:
    """Return how many of HMC's chains make up each one of the result.

    Tuning needs tens. More are free while a GPU waits for its launches.
    """
    idle = _IDLE // model.size if model.device and model.device.type == "cuda" else 0
    return max(1, math.ceil(_FEWEST_CHAINS / chains), min(idle // chains, draws // _SHORTEST))


def _started(
    model: PreparedModel, chains: int, near: Quadratic | None, purpose: str
) -> tuple[LogJoint, Tensor, Tensor]:
    target = LogJoint(model, purpose)
    start = chain_starts(target, chains)
    return target, start, target.space.spread if near is None else near.factor.to(start)


def sample(
    sampler: Sampler,
    model: PreparedModel,
    names: Sequence[Name],
    *,
    draws: int,
    max_thin: int,
    eta: float,
    monitor: Monitor,
    variable: str = "trace",
    judge: ConvergenceCheck | None = None,
    nested: int = 1,
) -> Draws:
    """Warm up and draw. `names` are those of the sites' first numbers, which are judged.

    So many `nested` chains, which began at one point, are laid end to end as one of the result.
    R-hat then compares those groups, which holds for short chains too (Margossian et al. 2024,
    "Nested R-hat: Assessing the convergence of Markov chain Monte Carlo when running many short
    chains").
    """
    judge = judge or ConvergenceCheck(model, len(names))
    state = [sampler, GlobalStreams(model.device)]
    monitor.checkpoint.follow(sampler.values)
    warm_up(lambda _, n: {"acceptance": sampler.tune(n)}, sampler.stops, monitor, chains=state)

    def joined(kept: np.ndarray) -> np.ndarray:
        return kept.reshape(-1, nested * kept.shape[1], kept.shape[2])[:, :draws]

    def doubt(kept: np.ndarray) -> str | None:
        single = advice.unmixed(judge.verdict(kept)[1]) if nested > 1 else None
        return single or advice.unsettled(log_densities(joined(kept)))

    def log_densities(kept: np.ndarray) -> np.ndarray:
        some = np.ascontiguousarray(kept[:, :: 1 + draws // _MOST_LEVELS])
        found = sampler.log_density(split(some.reshape(-1, some.shape[2]), model))
        return to_numpy(found).reshape(some.shape[:2])

    def advise(kept: np.ndarray, r_hat: np.ndarray, iterations: int) -> str | None:
        return (
            (
                advice.obstacle(sampler.target, split(kept, model))
                if isinstance(sampler, _ByGradient)
                else None
            )
            or advice.apart(kept[..., : len(names)], log_densities(kept))
            or advice.slow(r_hat, iterations)
        )

    run = run_chains(
        sampler.block,
        state,
        stride=sampler.stride,
        draws=max(math.ceil(draws / nested), min(draws, _SHORTEST)),
        max_thin=max_thin,
        variable=variable,
        names=names,
        monitor=monitor,
        eta=eta,
        halve=sampler.halve,
        judge=lambda kept: judge.verdict(joined(kept)),
        doubt=doubt,
        advise=advise,
    )
    drawn = Draws({}, dict(run.info), run.convergence_warning)
    kept = joined(run.values)
    if judge.symmetry and (judge.symmetry.exact or not run.mixed):
        passed = run.mixed
        kept, drawn.info["labels"], said = judge.labelled(kept, passed)
        if passed:
            drawn.warnings.append(said)
        else:
            drawn.convergence_warning = f"{run.convergence_warning} {said}"
    drawn.values = split(kept, model)
    return drawn


def side_by_side(values: Values, model: PreparedModel, leading: int) -> Tensor:
    """Join the sites' values along a last axis, after so many leading ones."""
    parts = [values[name].double() for name in model.sites]
    return torch.cat([part.reshape(*part.shape[:leading], -1) for part in parts], -1)
