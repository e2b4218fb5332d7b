"""NUTS and HMC as `Sampler`s on a model: where they start, and in which coordinates they move."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgb.core.fit import to_numpy
from torchgb.core.latents.sites import Values
from torchgb.core.latents.supports import elementwise
from torchgb.core.runtime.threads import torch_on_one_thread
from torchgb.infer.density.centring import Centring, hierarchical_sites
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.enumeration.labels import Labelling
from torchgb.infer.enumeration.modes import among_modes, chain_starts, in_one_labelling
from torchgb.infer.laplace import Quadratic
from torchgb.infer.mcmc.base import Block, evaluate
from torchgb.infer.mcmc.funnel import Funnel
from torchgb.infer.mcmc.many_chains import ManyChains
from torchgb.infer.mcmc.model_chains import SHORTEST, InTorch, side_by_side
from torchgb.infer.mcmc.nuts import EARLY, NoUTurn, Tuning
from torchgb.infer.mcmc.straightening import Straightening

_FEWEST_CHAINS = 32  # For HMC.
_IDLE = 2**26  # The entries that a GPU makes in about the time of a step's launches.
_FEW_SCALES = 8
_MOST_REPEATS = 2  # Of the warm-up, when it has found funnels.
_LEAST_STEPS = 4  # In a usual trajectory.


def chains_for(
    method: str,
    model: PreparedModel,
    chains: int,
    warmup: int,
    tuning: Tuning | None = None,
    near: Quadratic | None = None,
    nested: int = 1,
    centres: bool = True,
    symmetry: Labelling | None = None,
) -> Any:
    """Return "nuts", or "hmc" with `nested` chains that start at each point.

    It starts with the scales of `near`, if calibration has found them. If it `centres`, hierarchies
    get the coordinates of `Centring`, and if its warm-up still meets funnels, it has a `successor`
    without them. Compiled chains share a mass matrix, so under an exact
    `symmetry` they are brought to one labelling, unless a search for modes has done that.
    """
    target = LogJoint(model, method.upper())
    start, scale = chain_starts(target, chains), target.space.spread
    names = hierarchical_sites(model) if centres else []
    if centring := Centring(target, names) if names else None:
        start = among_modes(centring.as_target(), centring.entered(start))
    elif near:
        scale = near.factor.to(start)
    tuning = tuning or Tuning()

    def begin(funnels: list[Funnel], start: Tensor, scale: Tensor, spare: int) -> Any:
        coordinates = Straightening(target, centring, funnels, warmup) if centres else None
        density, own = (coordinates or target).density, tuning._replace(learner=coordinates)
        if method == "hmc":
            density.expect(start, _LEAST_STEPS * 2 * warmup)
        sampler: Any
        if method == "nuts" and density.native:
            sampler = _CompiledNuts(target, coordinates, start, scale, warmup, own)
        else:
            transition = (ManyChains if method == "hmc" else NoUTurn)(scale, warmup, own)
            sampler = _TorchChains(target, coordinates, start, transition, warmup)
        sampler.begin = functools.partial(begin, spare=spare - 1) if spare else None
        return sampler

    sampler = begin([], start.repeat_interleave(nested, 0), scale, _MOST_REPEATS)
    if symmetry and symmetry.exact and model.summed and not (centring or model.summed.modes):
        sampler.relabel = functools.partial(in_one_labelling, target.space, symmetry)
    return sampler


def nesting(model: PreparedModel, chains: int, draws: int) -> int:
    """Return how many of HMC's chains make up each one of the result.

    Tuning needs tens. More are free while a GPU waits for its launches.
    """
    idle = _IDLE // model.size if model.device and model.device.type == "cuda" else 0
    return max(1, math.ceil(_FEWEST_CHAINS / chains), min(idle // chains, draws // SHORTEST))


class _ByGradient(abc.ABC):
    _own: ClassVar[dict[str, str]]
    target: LogJoint
    coordinates: Straightening | None
    begin: Callable[[list[Funnel], Tensor, Tensor], Any] | None  # Makes such chains anew.

    @property
    def _saved(self) -> dict[str, str]:
        return self._own | ({"coordinates": "coordinates"} if self.coordinates else {})

    def successor(self) -> Any:
        """Return chains that go on from here without the funnels that the warm-up found, if any."""
        if not (self.begin and (own := self.coordinates) and own.further):
            return None
        return self.begin(own.funnels + own.further, own.onward(self.position), own.spread)

    @property
    @abc.abstractmethod
    def position(self) -> Tensor:
        """Where the chains are, in their own coordinates."""

    def values(self) -> Values:
        return self._values(self.position)

    def log_density(self, values: Values) -> Tensor:
        return self.target.value(self.target.space.unconstrain(values))

    def _values(self, positions: Tensor) -> Values:
        plain = self.coordinates.plain(positions) if self.coordinates else positions
        return self.target.space.constrain(plain)[0]


class _TorchChains(_ByGradient, InTorch):
    _own: ClassVar = {"point": "_point", "transition": "_transition"}
    statistics = ("acceptance_rate", "diverging")

    def __init__(
        self,
        target: LogJoint,
        coordinates: Straightening | None,
        start: Tensor,
        transition: Any,
        warmup: int,
    ) -> None:
        super().__init__(target.model, warmup)
        self.target, self.coordinates, self._transition = target, coordinates, transition
        self._density = (coordinates or target).value_and_gradient
        self._point = evaluate(self._density, start)
        self.halve: Any = functools.partial(setattr, self._transition, "halvings")

    @property
    def position(self) -> Tensor:
        return self._point.position

    def _advance(self) -> tuple[Values, Tensor, Tensor]:
        self._point, (acceptance, divergent) = self._transition.step(self._density, self._point)
        return self.values(), acceptance, divergent


class _CompiledNuts(_ByGradient):
    _own: ClassVar = {"nuts": "_nuts"}
    statistics = ("acceptance_rate", "diverging", "n_steps", "energy", "tree_depth", "step_size")
    relabel: Callable[[Tensor], Tensor] | None = None

    def __init__(
        self,
        target: LogJoint,
        coordinates: Straightening | None,
        start: Tensor,
        scale: Tensor,
        warmup: int,
        tuning: Tuning,
    ) -> None:
        from torchgb.infer.mcmc.native.nuts import NativeNuts, Options

        others = coordinates.others(start) if coordinates else (target.own_rates(1.0, start),)
        options = Options(
            tuning.target_acceptance, tuning.depth, jumps=_jumps(target), learner=tuning.learner
        )
        self.target, self.coordinates, self._halvings = target, coordinates, 0
        density = (coordinates or target).density.native
        self._nuts = NativeNuts(density, others, start, scale, warmup, options)
        self.stops, self.stride = self._nuts.stops, self._nuts.stride
        self.halve: Any = functools.partial(setattr, self, "_halvings")

    @property
    def position(self) -> Tensor:
        return self._nuts.position.to(self.target.space.centre)

    @torch_on_one_thread()
    def tune(self, iterations: int) -> float:
        nuts = self._nuts
        acceptance = float(nuts.tune().acceptance.mean())
        if self.relabel and nuts.done <= EARLY * self.stops[-1] and len(nuts.position) > 1:
            nuts.position = self.relabel(nuts.position).double()
        return acceptance

    @torch_on_one_thread()
    def block(self, draws: int, thin: int) -> Block:
        step_size = (self._nuts.log_step.exp() / 2**self._halvings)[:, None].expand(-1, draws)
        positions, *reports = self._nuts.sample(draws, thin, self._halvings)
        acceptance, divergent, steps, energy, depth = (x.unflatten(1, (-1, thin)) for x in reports)
        kept = to_numpy(side_by_side(self._values(positions), self.target.model, 2))
        columns = acceptance.mean(2), divergent.amax(2), steps.sum(2), energy[..., -1]
        statistics = torch.stack([*columns, depth.amax(2), step_size], -1).numpy()
        return Block(kept, float(acceptance.mean()), int(divergent.sum()), statistics)


def _jumps(target: LogJoint) -> Tensor:
    """Return the prior's spread in the small sites that may be scales, and 0 elsewhere."""
    space, parts = target.space, []
    for site, spread in zip(space.sites, space.split(space.prior_spread), strict=True):
        bounded = hasattr(elementwise(target.model.laws[site.name].support), "lower_bound")
        parts.append(spread.flatten().clamp(2, 6) * (bounded and spread.numel() <= _FEW_SCALES))
    return torch.cat(parts).double()
