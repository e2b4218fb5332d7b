"""Run chains on a Pyro model to convergence, and name their draws."""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchgb.core.fit import Name, to_numpy
from torchgb.core.latents.sites import Values
from torchgb.core.random import GlobalStreams
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.mcmc import advice
from torchgb.infer.mcmc.base import Block
from torchgb.infer.mcmc.convergence import ConvergenceCheck, split
from torchgb.infer.mcmc.run import run_chains, warm_up

_MOST_LEVELS = 64  # The draws of each chain at which the log density is judged.
SHORTEST = 30  # The draws of each nested chain, if there are more than that.


@dataclass
class Draws:
    """What an engine gives."""

    values: Values  # By latent site: (chains, draws, ...)
    info: dict[str, Any] = field(default_factory=dict)
    convergence_warning: str | None = None  # Why it has not converged.
    warnings: list[str] = field(default_factory=list)
    statistics: Values = field(default_factory=dict)  # The sampler's, (chains, draws)
    unadjusted: Values = field(default_factory=dict)  # The values before a sandwich stretched them.
    approximation: Any = None  # The guide or the Gaussian that they are from, if they are.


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
        """Return the chains' values, acceptance and divergences: each chain's, or in all."""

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
        statistics = None
        if acceptance.ndim > 1:
            both = torch.stack([acceptance, divergences], -1).unflatten(0, (draws, thin))
            statistics = to_numpy(both).mean(1).swapaxes(0, 1)
        return Block(drawn, float(acceptance.mean()), int(divergences.sum()), statistics)


def sample(
    sampler: Sampler,
    model: PreparedModel,
    names: Sequence[Name],
    *,
    draws: int,
    max_thin: int | None,
    eta: float,
    monitor: Monitor,
    variable: str = "trace",
    judge: ConvergenceCheck | None = None,
    nested: int = 1,
    statistics: Sequence[str] = (),
) -> Draws:
    """Warm up and draw. `names` are those of the sites' first numbers, which are judged.

    So many `nested` chains, which began at one point, are laid end to end as one of the result.
    R-hat then compares those groups, which holds for short chains too (Margossian et al. 2024,
    "Nested R-hat: Assessing the convergence of Markov chain Monte Carlo when running many short
    chains"). `statistics` name those in the sampler's blocks, if they are to be kept.
    """
    judge = judge or ConvergenceCheck(model, len(names))
    sampler = _warmed_up(sampler, model, monitor)
    state = [sampler, GlobalStreams(model.device)]
    size = sum(value.numel() for value in model.values.values())

    def block(draws: int, thin: int) -> Block:
        found = sampler.block(draws, thin)
        if not statistics:
            return found
        return found._replace(values=np.concatenate([found.values, found.statistics], -1))

    def joined(kept: np.ndarray, columns: slice = slice(size)) -> np.ndarray:
        return kept.reshape(-1, nested * kept.shape[1], kept.shape[2])[:, :draws, columns]

    def doubt(kept: np.ndarray) -> str | None:
        single = advice.unmixed(judge.verdict(kept[..., :size])[1]) if nested > 1 else None
        return single or advice.unsettled(log_densities(joined(kept)))

    def log_densities(kept: np.ndarray) -> np.ndarray:
        some = np.ascontiguousarray(kept[:, :: 1 + draws // _MOST_LEVELS])
        found = sampler.log_density(split(some.reshape(-1, some.shape[2]), model))
        return to_numpy(found).reshape(some.shape[:2])

    def advise(kept: np.ndarray, r_hat: np.ndarray, iterations: int) -> str | None:
        kept, target = kept[..., :size], getattr(sampler, "target", None)
        return (
            (advice.obstacle(target, split(kept, model)) if target else None)
            or advice.apart(kept[..., : len(names)], log_densities(kept))
            or advice.slow(r_hat, iterations)
        )

    run = run_chains(
        block,
        state,
        stride=sampler.stride,
        draws=max(math.ceil(draws / nested), min(draws, SHORTEST)),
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
    kept, beside = joined(run.values), joined(run.values, slice(size, None))
    said, coordinates = [run.convergence_warning], getattr(sampler, "coordinates", None)
    if coordinates and coordinates.crooked:
        said.append(coordinates.doubt(split(kept, model)))
    drawn = Draws({}, dict(run.info), " ".join(filter(None, said)) or None)
    drawn.statistics = {name: torch.tensor(beside[..., at]) for at, name in enumerate(statistics)}
    if judge.symmetry and (judge.symmetry.exact or not run.mixed):
        passed = run.mixed
        kept, drawn.info["labels"], of_labels = judge.labelled(kept, passed)
        if passed:
            drawn.warnings.append(of_labels)
        else:
            drawn.convergence_warning = f"{drawn.convergence_warning} {of_labels}"
    drawn.values = split(kept, model)
    return drawn


def _warmed_up(sampler: Sampler, model: PreparedModel, monitor: Monitor) -> Sampler:
    """Return the sampler, or the `successor` that its warm-up has shown to be needed."""
    monitor.checkpoint.follow(sampler.values)
    state = [sampler, GlobalStreams(model.device)]
    warm_up(lambda _, n: {"acceptance": sampler.tune(n)}, sampler.stops, monitor, chains=state)
    successor = getattr(sampler, "successor", lambda: None)()
    return _warmed_up(successor, model, monitor) if successor else sampler


def side_by_side(values: Values, model: PreparedModel, leading: int) -> Tensor:
    """Join the sites' values along a last axis, after so many leading ones."""
    parts = [values[name].double() for name in model.sites]
    return torch.cat([part.reshape(*part.shape[:leading], -1) for part in parts], -1)
