"""Gibbs sweeps in native code, each followed by NUTS on the continuous variables that are free."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchgb.core.latents.sites import Values
from torchgb.core.latents.space import probes
from torchgb.core.linalg import IMPOSSIBLE
from torchgb.core.runtime.threads import thread_count, thread_map, torch_on_one_thread
from torchgb.infer.density.evaluation.compiled import LONG_WORK, WORK_PER_CALL, Compiled, seeds
from torchgb.infer.density.joint import Joint
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import no_start
from torchgb.infer.enumeration.labels import Labelling
from torchgb.infer.mcmc.adaptation import window_ends
from torchgb.infer.mcmc.gibbs import transition
from torchgb.infer.mcmc.gibbs.schedule import changes, make_schedule
from torchgb.infer.mcmc.gibbs.tempering import Ladder
from torchgb.infer.mcmc.native.nuts import NativeNuts, Options

_SWAP_EVERY = 2  # Sweeps between two proposals to swap labels.
_WORTH_A_THREAD = 2_000_000  # Operations.


class NativeSweep:
    """Chains from `starts`, which tune themselves during their first `warmup` sweeps.

    `labelling` is any that `labels.symmetry` has found.
    """

    _saved: ClassVar = {
        "variables": "_variables",
        "widths": "_widths",
        "window": "_window",
        "done": "_done",
        "ladder": "ladder",
        "nuts": "_nuts",
    }

    def __init__(
        self,
        model: PreparedModel,
        starts: Values,
        warmup: int,
        temperatures: int,
        labelling: Labelling | None,
    ) -> None:
        self._labelling = labelling if labelling and not labelling.exact else None
        self.joint = joint = Joint(model)
        self._warmup, self._ends, self._done, self._halvings = warmup, window_ends(warmup), 0, 0
        joint.latest = first = joint.flat(starts).numpy()
        self._variables = np.tile(first, (temperatures, 1, 1))  # (powers, chains, variables)
        self._widths = np.ones((temperatures, joint.space.size))
        self._window, self.ladder = list[np.ndarray](), Ladder(temperatures)
        #: The compiled densities, each of which can `verify` itself.
        self.densities: list[Any] = [joint]
        self._schedule = make_schedule(joint, has_gradient=True)
        self._free = np.setdiff1d(np.arange(joint.space.size), self._schedule.sliced)
        self._held = np.setdiff1d(np.arange(first.shape[1]), self._free)
        self._nuts = self._start_nuts() if len(self._free) else []
        if not self._nuts:
            self._schedule = make_schedule(joint, has_gradient=False)
        self._cost = len(first) * temperatures * joint.prepare(changes(self._schedule))
        joint.verify()
        #: About the most sweeps between two returns to the caller.
        self.stride = max(1, min(int(WORK_PER_CALL / (1 + self._cost)), 200))

    @property
    def states(self) -> Values:
        """The chains' present values (chains, ...)."""
        return self.joint.values(torch.from_numpy(self._variables[0].copy()))

    @states.setter
    def states(self, states: Values) -> None:
        self._variables[0] = self.joint.flat(states).numpy()

    @torch_on_one_thread()
    def advance(self, draws: int, thin: int) -> tuple[Values, float, int]:
        """Return values (chains, draws, ...), NUTS's mean acceptance, and its divergences."""
        kept, reports = [], []
        for _ in range(draws):
            alone = (
                self._done >= self._warmup
                and not (self._nuts or self._labelling)
                and len(self._variables) == 1
            )
            for _ in range(1 if alone else thin):
                reports.append(self._iterate(thin if alone else 1))
            kept.append(self._variables[0].copy())
        self.joint.latest = kept[-1]
        acceptances, divergences = zip(*reports, strict=True)
        if self._done > self._warmup:
            self.joint.check_indices(np.concatenate(kept))
        values = self.joint.values(torch.from_numpy(np.stack(kept, 1)))
        return values, float(np.mean(acceptances)), sum(divergences)

    def halve(self, times: int) -> None:
        """Set how often the tuned step size of NUTS is halved."""
        self._halvings = times

    def leaving(self) -> Values:
        """Return each discrete element's conditional probability of another value, by chain."""
        joint, found = self.joint, np.zeros_like(self._variables[0])
        transition.leaving(joint.circuit, joint.choices, self._variables[0], found)
        return {n: torch.from_numpy(found[:, joint.spans[n]]) for n in joint.model.discrete}

    def _iterate(self, sweeps: int) -> tuple[float, int]:
        if self._done == self._warmup:
            self._revive()
        variables, report = self._variables, (1.0, 0)
        for level, nuts in reversed([*enumerate(self._nuts)]):
            nuts.position, nuts.others = self._parted(level)
            moves = nuts.tune() if self._done < self._warmup else nuts.sample(1, 1, self._halvings)
            variables[level][:, self._free] = nuts.position.numpy()
            report = float(moves.acceptance.mean()), int(moves.divergent.sum())
        if self._labelling and self._done % _SWAP_EVERY == 0:
            self._swap_labels(self._labelling)
        totals = self._sweep(sweeps)
        if len(variables) > 1:
            uniforms = torch.rand(variables.shape[:2], device="cpu").numpy()
            self.ladder.swap(variables, totals[..., 1], uniforms, self._done)
        self._done += sweeps
        if self._done <= max(self._ends, default=0):
            self._window.append(variables[..., : self._widths.shape[1]].copy())
        if self._done in self._ends:
            spread = np.stack(self._window).std((0, 2))
            self._widths, self._window = np.where(spread > 0, spread, self._widths / 10), []
            if len(variables) > 1:
                self.ladder.respace()
        return report

    def _sweep(self, sweeps: int) -> np.ndarray:
        joint, (levels, chains, size) = self.joint, self._variables.shape
        coldness, widths = (x.repeat(chains, 0) for x in (self.ladder.powers, self._widths))
        threads = min(thread_count(), 1 + sweeps * self._cost // _WORTH_A_THREAD)

        def run(*own: Tensor) -> tuple[Tensor, ...]:
            count = len(own[0])
            arrays = [*(np.array(part.numpy()) for part in own), np.empty((count, 2))]

            def share(part: int) -> None:
                rows = slice(count * part // threads, count * (part + 1) // threads)
                parts = (array[rows] for array in arrays)
                transition.run(joint.circuit, self._schedule, *parts, sweeps)

            thread_map(share, threads, long=sweeps * self._cost > LONG_WORK)
            return torch.from_numpy(arrays[1]), torch.from_numpy(arrays[-1])

        given = map(torch.from_numpy, (self._variables.reshape(-1, size), coldness, widths))
        variables, totals = joint.model.ranks.split(run, seeds(levels * chains), *given)
        self._variables[...] = variables.numpy().reshape(levels, chains, size)
        return totals.numpy().reshape(levels, chains, 2)

    def _swap_labels(self, labelling: Labelling) -> None:
        """Propose to swap two components. The likelihood stays as it is, so the priors decide."""
        joint, old = self.joint, self._variables.reshape(-1, self._variables.shape[2])
        pairs = torch.rand(len(old), labelling.size, device="cpu").argsort(1)[:, :2]
        order = (
            torch.arange(labelling.size, device="cpu")
            .repeat(len(old), 1)
            .scatter(1, pairs, pairs.flip(1))
        )
        new = joint.flat(labelling.relabelled(joint.values(torch.from_numpy(old)), order)).numpy()
        both = np.concatenate([new, old])
        prior, likelihood = joint.totals(both).T
        # The swap keeps volumes in the sites' own values, and not in unconstrained ones.
        if size := joint.space.size:
            for part in joint.space.constrain(torch.from_numpy(both[:, :size]))[1].values():
                prior -= part.reshape(len(both), -1).sum(1).numpy()
        powers = np.tile(self.ladder.powers.repeat(self._variables.shape[1]), 2)
        after, before = (prior + powers * likelihood).reshape(2, -1)
        # Barker's rule. Under Metropolis's, nearly equal labellings would just take turns.
        taken = torch.rand(len(old), device="cpu").logit().numpy() < after - before
        old[taken] = new[taken]

    def _revive(self) -> None:
        """Move the chains that have found no possible state to one that has."""
        own = self.joint.latest = self._variables[0]
        self.joint.verify()
        possible = self.joint.totals(own).sum(1) > IMPOSSIBLE / 2
        if not possible.any() and self._warmup:
            raise no_start(self.joint.model, {n: value[0] for n, value in self.states.items()})
        own[~possible] = own[possible.argmax()]

    def _parted(self, level: int) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Return what NUTS moves, and the other variables with the power after them."""
        own = self._variables[level]
        held = np.column_stack([own[:, self._held], np.full(len(own), self.ladder.powers[level])])
        return torch.from_numpy(own[:, self._free]), (torch.from_numpy(held),)

    def _start_nuts(self) -> list[NativeNuts]:
        """Return a sampler for each power, or none if the gradient is of no use."""
        joint, model = self.joint, self.joint.model
        order = torch.from_numpy(np.concatenate([self._free, self._held]).argsort())

        def log_density(position: Tensor, held: Tensor) -> tuple[Tensor]:
            totals = joint.function(torch.cat([position.double(), held[:-1]])[order])[2]
            return (totals[0] + held[-1] * totals[1],)

        position, (held,) = self._parted(0)
        spread = joint.space.spread[self._free]
        points = probes(position[0].to(spread), spread)
        for guarded in (False, True):
            joint.model = replace(model, guarded=guarded)
            density = Compiled(log_density, points, model.ranks, forced=True, widened=model.widened)
            if (gradient := density(position, held)[1]).isfinite().all():
                break
        else:
            return []
        unpowered = torch.cat([held[:, :-1], 0 * held[:, -1:]], 1)
        if model.etas and gradient.equal(density(position, unpowered)[1]):
            return []
        self.densities.append(density)
        options = Options(within_gibbs=True)
        return [
            NativeNuts(density, (held,), position, spread, self._warmup, options)
            for _ in self._variables
        ]
