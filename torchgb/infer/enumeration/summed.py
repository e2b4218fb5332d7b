"""A model with its discrete sites summed out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Values
from torchgb.core.random import seeded
from torchgb.infer.density.evaluation.vectorise import mapped_once
from torchgb.infer.density.lookups import has_lookups
from torchgb.infer.density.plates import scrambled
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, no_start, replay
from torchgb.infer.enumeration.elimination import Elimination
from torchgb.infer.enumeration.provenance import scopes
from torchgb.infer.enumeration.tables import FLOOR, Factors, Intractable, Tables

# The most values of one clique, and the most entries in all. Under the first few any number of
# rows will do. A density is evaluated many thousand times, and exact draws need it once.
_FEW, _WIDEST, _ENTRIES = 64, 2**12, 2**23
_WIDEST_ONCE, _ENTRIES_ONCE = 2**22, 2**28
_MOST_RUNS, _MOST_RUNS_ONCE = 64, 4096  # Of a model that vmap cannot follow.
_TRIALS = 64  # One coupled pair of binary members shows in about one trial in eight.
_LEAST = FLOOR / 1e9  # A sum below this has an impossible entry in each term.
# The entries of one batch of draws: enough to outweigh what each site costs in Python, or less.
_CHUNK_PER_SITE, _CHUNK = 2**17, 2**25


class Summed:
    """The sum of a model's density over its discrete sites, given the continuous ones.

    Args:
        model: The model.
        patient: Whether to take on a sum that Gibbs sampling would probably beat.
    """

    def __init__(self, model: PreparedModel, patient: bool) -> None:
        self.model, self._patient = model, patient
        self.continuous = {n: site for n, site in model.sites.items() if site.transform is not None}
        #: Values that stand in for the discrete sites, where a single run is wanted.
        self.defaults = {name: model.sites[name].value for name in model.discrete}
        #: The `modes.Modes`, if those have been searched for.
        self.modes: Any = None
        self._scopes, self._nodes = scopes(model)
        #: The discrete sites on which the prior of a continuous one depends.
        self.parents = sorted(frozenset().union(*map(self._scopes.__getitem__, self.continuous)))
        self.rows = sum(self._nodes[name]["shape"].numel() for name in model.etas)

    def reduced(self) -> PreparedModel:
        """Return the model of the continuous sites alone, or raise `Intractable`."""
        whole: set[str] = set()
        with seeded(0, self.model.device), torch.no_grad():
            while wrong := self._plan(whole):
                if not any(self._tables.variables[name].plates for name in wrong):
                    raise Intractable(
                        f"the tables of {listing(wrong)} differ from the model's runs"
                    )
                whole |= wrong
        return replace(self.model, sites=self.continuous, size=self._size, summed=self)

    def log_density(self, factors: Factors, rates: Tensor) -> Tensor:
        """Return the log of the sum. `rates` is as in `Elimination.log_sum`."""
        stacks = [stack.unsqueeze(0) for stack in self._tables(factors)]
        value = self._elimination.log_sum(stacks, rates)[0]
        return value.where(value > _LEAST, -math.inf)

    @torch.no_grad()
    def draw(self, values: Values, shape: tuple[int, int], rate: float) -> Values:
        """Draw the discrete sites jointly, once for each of the others' draws (chains, draws, ...).

        The tables are compared with plain runs once more, where the posterior lies.
        """
        count, variables = math.prod(shape), self._tables.variables
        flat = {name: value.flatten(0, 1) for name, value in values.items()}
        rates = torch.full((1,), rate, dtype=torch.float64, device=self.model.device)
        drawn = {n: v.new_empty(count, *v.shape) for n, v in self.defaults.items()}
        stacks: Sequence[Tensor] = [] if flat else self._possible_tables(rates)
        entries = sum(v.size * math.prod(self._tables.members(n)) for n, v in variables.items())
        size = 0 if has_lookups(self.model) else self._size // 8  # That has counted their copies.
        entries = max(self._entries, size) if flat else entries
        step = max(min(_CHUNK_PER_SITE * len(self._nodes), _CHUNK) // entries, 1)
        for first in range(0, count, step):
            own = {name: value[first : first + step] for name, value in flat.items()}
            if own:
                stacks = mapped_once(lambda given: self._tables(self._factors(given)), own, 1)
            index = self._elimination.draw(stacks, rates, min(step, count - first))
            for name, places in index.items():
                drawn[name][first : first + step] = variables[name].values(places)
        last = {name: value[-1] for name, value in flat.items()}
        index = {name: places[-1:] for name, places in index.items()}
        if wrong := self._misfits([stack[-1] for stack in stacks], last, index):
            raise InputError(
                f"The summed density differs from the model's own at {listing(wrong)}, as it does "
                "if members of a plate depend on each other. Use method='gibbs'."
            )
        return {name: value.unflatten(0, shape) for name, value in drawn.items()}

    def _possible_tables(self, rates: Tensor) -> list[Tensor]:
        stacks = [stack.unsqueeze(0) for stack in self._tables(self._factors({}))]
        if not _LEAST < self._elimination.log_sum(stacks, rates) < math.inf:
            raise no_start(self.model, self.defaults)
        return stacks

    def _plan(self, whole: set[str]) -> set[str]:
        """Plan the sum, and name the sites whose tables then fail their trials."""
        self._tables = tables = Tables(self.model, self._scopes, self._nodes, whole)
        once = self._patient or not self.continuous
        widest, most = (_WIDEST_ONCE, _ENTRIES_ONCE) if once else (_WIDEST, _ENTRIES)
        self._elimination = Elimination(tables, widest)
        self._entries = self._elimination.entries
        self._size = self.model.size * tables.width + self._entries
        if self._size > most and self._elimination.width > _FEW:
            raise Intractable(f"the sum over {listing(self.defaults)} has too many terms")
        plated = any(variable.plates for variable in tables.variables.values())
        for _ in range(1 + (plated and bool(self.continuous))):
            values = {name: scrambled(site, 1)[0] for name, site in self.continuous.items()}
            stacks = self._first_tables(values)
            for count in [1] + ([min(_TRIALS, 1 + _ENTRIES // self.model.size)] if plated else []):
                index = {
                    name: torch.randint(
                        v.size, (count, *tables.members(name)), device=self.model.device
                    )
                    for name, v in tables.variables.items()
                }
                if wrong := self._misfits(stacks, values, index):
                    return wrong
        return set()

    def _first_tables(self, values: Values) -> tuple[Tensor, ...]:
        tables = self._tables
        try:
            return tables(self._factors(values))
        except InputError:
            raise
        except torch.linalg.LinAlgError as error:
            raise Intractable(f"some of their values make a matrix singular ({error})") from error
        except Exception as error:  # If the model is at fault, a plain run will say so.
            runs = math.prod(tables.sizes)
            if runs > (_MOST_RUNS if self.continuous else _MOST_RUNS_ONCE):
                raise Intractable(
                    f"it needs {runs:,} runs for each sum, since vmap cannot follow it ({error})"
                ) from error
        tables.vectorised = False
        return tables(self._factors(values))

    def _misfits(self, stacks: Sequence[Tensor], values: Values, index: Values) -> set[str]:
        tables, factors = self._tables, self._factors(values)
        states = {name: tables.variables[name].values(places) for name, places in index.items()}
        runs = mapped_once(lambda state: tables.stacked(factors(state)), states, self.model.size)
        return tables.misfits(stacks, index, runs)

    def _factors(self, values: Values) -> Factors:
        return lambda discrete: log_factors(replay(self.model, values | discrete))
