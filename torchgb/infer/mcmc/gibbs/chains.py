"""Gibbs chains on a model, for `model_chains.sample`."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.fit import to_numpy
from torchgb.core.latents.sites import Values
from torchgb.core.random import seeded
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, read_at, total
from torchgb.infer.density.sparse_priors import in_logs
from torchgb.infer.enumeration.labels import Labelling
from torchgb.infer.enumeration.modes import chain_starts
from torchgb.infer.enumeration.provenance import scopes
from torchgb.infer.mcmc.base import Block
from torchgb.infer.mcmc.gibbs.starts import dispersed
from torchgb.infer.mcmc.gibbs.sweep import Sweep, Updates
from torchgb.infer.mcmc.model_chains import InTorch, side_by_side

_ALL_BUT_CERTAIN = 0.01  # The most probability that an element's conditional may put elsewhere.
_MORE_STARTS = 32


class TorchChains(InTorch):
    """Sweeps in torch."""

    _saved: ClassVar = {"states": "_states", "sweep": "_sweep", "done": "_done"}

    def __init__(
        self, model: PreparedModel, chains: int, warmup: int, updates: Updates | None
    ) -> None:
        super().__init__(model, warmup)
        self._sweep, self._warmup, self._done = Sweep(model, updates, warmup), warmup, 0
        self.halve: Any = self._sweep.halve if "nuts" in (updates or {}).values() else None
        self._states = self.starts = _starts(model, chains)

    def values(self) -> Values:
        return self._states

    def log_density(self, values: Values) -> Tensor:
        batch = {name: value[None] for name, value in values.items()}
        return read_at(self._model, batch, lambda nodes: (total(log_factors(nodes)),))[0][0]

    def leaving(self) -> Values:
        return self._sweep.leaving(self._states)

    def _advance(self) -> tuple[Values, Tensor, Tensor]:
        self._states, acceptance, divergences = self._sweep(self._states)
        self._done += 1
        if self._done == self._warmup:
            self._states = self._sweep.revived(self._states)
        return self._states, acceptance, divergences


class NativeGibbs:
    """Sweeps in native code."""

    _saved: ClassVar = {"sweep": "sweep"}

    def __init__(
        self,
        model: PreparedModel,
        chains: int,
        warmup: int,
        temperatures: int,
        labelling: Labelling | None,
    ) -> None:
        from torchgb.infer.mcmc.gibbs.native import NativeSweep  # Numba takes a while to load.

        self._model, self.starts = model, _starts(model, chains)
        self.sweep = sweep = NativeSweep(model, self.starts, warmup, temperatures, labelling)
        assert model.backend is not None
        model.backend.densities |= {id(density): density for density in sweep.densities}
        self.stops, self.stride = [*range(25, warmup, 25), warmup], sweep.stride
        self.halve: Any = sweep.halve if sweep.densities[1:] else None
        self.leaving = sweep.leaving

    def values(self) -> Values:
        return self.sweep.states

    def log_density(self, values: Values) -> Tensor:
        joint = self.sweep.joint
        return torch.from_numpy(joint.totals(joint.flat(values).numpy()).sum(1))

    def tune(self, iterations: int) -> float:
        return self.sweep.advance(1, iterations)[1]

    def block(self, draws: int, thin: int) -> Block:
        values, acceptance, divergences = self.sweep.advance(draws, thin)
        return Block(to_numpy(side_by_side(values, self._model, 2)), acceptance, divergences)


def gibbs_chains(
    model: PreparedModel,
    chains: int,
    warmup: int,
    updates: Updates | None,
    temperatures: int,
    labelling: Labelling | None,
) -> TorchChains | NativeGibbs:
    """Return chains in native code, if the backend and the options allow that."""
    if model.ranks.sharded:
        raise InputError(
            "Gibbs sampling, which a loss without a gradient needs, takes no shards. "
            "Give every rank all rows, with distributed=True."
        )
    if model.backend and compiles(model, model.backend, updates, temperatures):
        return NativeGibbs(in_logs(model), chains, warmup, temperatures, labelling)
    return TorchChains(model, chains, warmup, updates)


def compiles(
    model: PreparedModel, backend: Backend, updates: Updates | None, temperatures: int
) -> bool:
    """Decline the backend if the options rule native sweeps out. Say whether it still compiles."""
    if updates:
        backend.decline("Gibbs sweeps with updates= are not compiled")
    elif not model.discrete and temperatures == 1:
        backend.decline("Gibbs sweeps are compiled only for discrete sites, or for tempering")
    if temperatures > 1 and not backend.compiles:
        raise InputError(
            f"Tempering needs compiled sweeps, but these are in torch: {backend.reason}. "
            "Change that, or leave temperatures out."
        )
    return backend.compiles


def certain(model: PreparedModel, chains: TorchChains | NativeGibbs, state: Values) -> Values:
    """Say which discrete elements may be believed, if all draws had the value in `state`.

    A stuck chain's conditionals look certain too. So some chain must also have come there from
    another value, unless no other discrete or latent site is tied to the element.
    """
    found, leaving, alone, more = {}, chains.leaving(), None, None
    for name in model.discrete:
        shape = model.sites[name].value.shape
        small = leaving[name].mean(0) < _ALL_BUT_CERTAIN if name in leaving else torch.tensor(True)
        small = small.reshape(-1, 1).expand(-1, shape.numel() // small.numel()).reshape(shape)
        arrived = (chains.starts[name] != state[name]).any(0)
        if not arrived.all():
            if alone is None or more is None:
                with seeded(0, model.device):
                    alone, more = _alone(model), dispersed(model, _MORE_STARTS, keep_given=False)
            arrived |= (more[name] == state[name]).all(0) | (name in alone and name in leaving)
        found[name] = small.to(arrived) & arrived
    return found


def _alone(model: PreparedModel) -> set[str]:
    priors = {name: own for name, own in scopes(model)[0].items() if name in model.sites}
    tied = [own | {name} for name, own in priors.items() if own - {name}]
    return set(model.discrete).difference(*tied)


def _starts(model: PreparedModel, chains: int) -> Values:
    if model.discrete:
        return dispersed(model, chains)
    target = LogJoint(model, "Gibbs sampling")
    gradient = target.value_and_gradient(target.starts(1, optimise=False))[1]
    smooth = gradient.isfinite().all()
    return target.space.constrain(
        chain_starts(target, chains) if smooth else target.starts(chains, optimise=False)
    )[0]
