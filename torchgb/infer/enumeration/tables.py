"""A model's factors as tables, over the values of the discrete sites that they depend on.

Sites that share no factor take their values in step, on one axis of `vmap`. So a hidden Markov
model of any length needs two axes and one run, as under `pyro.markov`. The model never sees those
axes, so it need not broadcast.
"""

import collections
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.latents.sites import Site, Values
from torchgb.infer.density.evaluation.vectorise import quiet_vmap
from torchgb.infer.density.prepared import PreparedModel

#: The log of an impossible entry. Under minus infinity a gradient would be NaN.
FLOOR = -1e30
_FEW, _LONG = 8, 64  # Factors of one shape, and the entries of each.

#: Each plate by its name and axis.
Plates = frozenset[tuple[str, int]]
#: Maps values of the discrete sites to each site's log density.
Factors = Callable[[Values], Values]


class Intractable(Exception):
    """The discrete sites cannot be summed out. The message says why."""


class Variable(NamedTuple):
    """A discrete site. Each member of `plates` takes one of `size` joint values of its elements."""

    site: Site
    plates: Plates
    shape: tuple[int, ...]  # Of its elements, with length 1 along the plates.

    @property
    def size(self) -> int:
        assert self.site.choices is not None
        return len(self.site.choices) ** math.prod(self.shape)

    def values(self, index: Tensor) -> Tensor:
        """Map places among its joint values (count, plate axes...) to the site's (count, ...)."""
        site, choices = self.site, self.site.choices
        assert choices is not None
        depth, events = len(site.batch_shape), len(site.element_shape) - len(site.batch_shape)
        members = ((1,) * depth + index.shape[1:])[index.ndim - 1 :]
        index = index.reshape(len(index), *members, *[1] * events)
        if (count := math.prod(self.shape)) > 1:
            powers = len(choices) ** torch.arange(count, device=index.device)
            index = index // powers.view(self.shape) % len(choices)
        return choices[index].expand(len(index), *site.value.shape)


class Table(NamedTuple):
    """One row of a stack (batch, rows, an axis for each of `scope`, the plates' axes)."""

    stack: int
    row: int
    scope: tuple[str, ...]
    plates: Plates
    loss: bool  # Whether a rate must still multiply each of its entries.


class Tables:
    """Tabulates the factors.

    Args:
        model: The model.
        scopes: The discrete sites on which each factor depends.
        nodes: A trace's sites, each with its factor's "shape".
        whole: The sites whose plates are not to be believed.
    """

    def __init__(
        self,
        model: PreparedModel,
        scopes: Mapping[str, frozenset[str]],
        nodes: Mapping[str, Any],
        whole: set[str],
    ) -> None:
        own = {name: _plates(nodes[name]["cond_indep_stack"]) for name in scopes}
        self.depth = max([-axis for plates in own.values() for _, axis in plates], default=0)
        readers = collections.defaultdict(list)
        for name, sites in scopes.items():
            for site in sites:
                readers[site].append(name)
        self.variables = {}
        for name in model.discrete:
            plates = own[name].intersection(*map(own.get, readers[name]))  # type: ignore[arg-type]
            self.variables[name] = _variable(
                model.sites[name], frozenset() if name in whole else plates
            )

        self._axis: dict[str, int] = {}
        self.sizes: list[int] = []  # Of the axes.
        for name, variable in self.variables.items():
            taken = {self._axis.get(other) for f in readers[name] for other in scopes[f]}
            free = (a for a, n in enumerate(self.sizes) if n == variable.size and a not in taken)
            self._axis[name] = next(free, len(self.sizes))
            if self._axis[name] == len(self.sizes):
                self.sizes.append(variable.size)

        stacks: dict[Any, list[str]] = {}
        self.tables: dict[str, Table] = {}
        numbers: dict[Any, int] = {}
        alike = collections.Counter(nodes[name]["shape"] for name in scopes)
        for name, sites in scopes.items():
            scope, loss = tuple(sorted(sites, key=self._axis.__getitem__)), name in model.etas
            plates = own[name] if loss else self.plates(scope)
            axes = tuple(self._axis[site] for site in scope)
            # A stack saves calls and costs a copy, which does not pay for a few long factors.
            apart = loss or (
                alike[nodes[name]["shape"]] <= _FEW and nodes[name]["shape"].numel() >= _LONG
            )
            key = axes, plates, nodes[name]["shape"], apart and name
            names = stacks.setdefault(key, [])
            number = numbers.setdefault(key, len(numbers))
            self.tables[name] = Table(number, len(names), scope, plates, loss)
            names.append(name)
        self._stacks = list(stacks.values())
        self._axes = [key[0] for key in stacks]
        #: The most joint values on which a factor depends.
        self.width = max(math.prod(self.sizes[a] for a in axes) for axes in self._axes)
        #: Whether the axes go through vmap, or else through loops.
        self.vectorised = True

    def plates(self, scope: Iterable[str]) -> Plates:
        """Return the plates in which any of these sites lie."""
        return frozenset().union(*(self.variables[name].plates for name in scope))

    def members(self, name: str) -> list[int]:
        """Return the lengths of the plates' axes at a discrete site."""
        variable, shape = self.variables[name], [1] * self.depth
        for _, axis in variable.plates:
            shape[axis] = variable.site.batch_shape[axis]
        return shape

    @functools.cached_property
    def _listed(self) -> tuple[list[list[Tensor]], dict[str, tuple[int, int]]]:
        """For each axis, the distinct lists of values along it; and where each site's list is."""
        lists: list[dict[Any, Tensor]] = [{} for _ in self.sizes]
        places = {}
        for name, variable in self.variables.items():
            like, choices, axis = variable.site.value, variable.site.choices, self._axis[name]
            assert choices is not None
            key = variable.shape, like.shape, like.dtype, choices.shape, float(choices.sum())
            if key not in lists[axis]:
                lists[axis][key] = variable.values(torch.arange(variable.size, device=like.device))
            places[name] = axis, list(lists[axis]).index(key)
        return [list(found.values()) for found in lists], places

    def __call__(self, factors: Factors) -> tuple[Tensor, ...]:
        """Return the stacks, without a batch axis."""
        lists, places = self._listed

        def nested(*taken: Sequence[Tensor]) -> tuple[Tensor, ...]:
            axis = len(taken)
            if axis == len(lists):
                return self.stacked(factors({n: taken[a][at] for n, (a, at) in places.items()}))
            found: list[Tensor] = []

            def along(*own: Tensor) -> tuple[Tensor, ...]:
                """Keep the other stacks aside. vmap would repeat them along the axis."""
                found[:] = nested(*taken, own)
                return tuple(x for x, axes in zip(found, self._axes, strict=True) if axis in axes)

            if self.vectorised:
                mapped = iter(quiet_vmap(along, *lists[axis]))
            else:
                runs = [along(*own) for own in zip(*lists[axis], strict=True)]
                mapped = map(torch.stack, zip(*runs, strict=True))
            pairs = zip(found, self._axes, strict=True)
            return tuple(next(mapped) if axis in axes else x for x, axes in pairs)

        return tuple(x.movedim(len(a), 0) for x, a in zip(nested(), self._axes, strict=True))

    def stacked(self, factors: Values) -> tuple[Tensor, ...]:
        """Map one run's factors to stacks (rows, the plates' axes), in float64."""
        if factors.keys() != self.tables.keys():
            raise InputError(
                "The model has other observed sites in some runs. Sample them always, and switch "
                "their effect off with poutine.mask."
            )
        stacks = []
        for names in self._stacks:
            parts = [factors[name] for name in names]
            stack = (torch.stack(parts) if parts[1:] else parts[0].unsqueeze(0)).double()
            stack = stack.reshape(
                len(parts), *[1] * (self.depth + 1 - stack.ndim), *stack.shape[1:]
            )
            kept = [stack.ndim + axis for _, axis in self.tables[names[0]].plates]
            if others := [a for a in range(1, stack.ndim) if a not in kept and stack.shape[a] != 1]:
                stack = stack.sum(others, keepdim=True)
            stack = stack.reshape(len(parts), *stack.shape[stack.ndim - self.depth :])
            stacks.append(stack.where(stack > FLOOR, FLOOR))
        return tuple(stacks)

    def misfits(
        self, stacks: Sequence[Tensor], index: Mapping[str, Tensor], runs: Sequence[Tensor]
    ) -> set[str]:
        """Name the discrete sites whose tables are not what runs of the model gave.

        Args:
            stacks: The tables, without a batch axis.
            index: By site, its places in each run (runs, the plates' axes).
            runs: What `stacked` gave for those, with the runs as a first axis.
        """
        wrong = set()
        for names, stack, expected in zip(self._stacks, stacks, runs, strict=True):
            scopes = [self.tables[name].scope for name in names]
            found = looked_up(stack.unsqueeze(0), scopes, index)
            close = (found - expected).abs() <= 1e-3 + 1e-4 * expected.abs()
            if not (close | (found == expected)).all():
                wrong |= {site for scope in scopes for site in scope} or set(self.variables)
        return wrong


def looked_up(
    stack: Tensor, scopes: Sequence[Sequence[str]], index: Mapping[str, Tensor]
) -> Tensor:
    """Take the first axes out of a stack. `scopes` has their sites for each row.

    `index` has each site's places (batch, the plates' axes).
    """
    if not scopes[0]:
        return stack
    places: Any = 0
    for axis, sites in enumerate(zip(*scopes, strict=True), 2):
        places = places * stack.shape[axis] + torch.stack([index[site] for site in sites], 1)
    stack = stack.flatten(2, 1 + len(scopes[0]))
    places = places.reshape(*places.shape[:2], *[1] * (stack.ndim - places.ndim), *places.shape[2:])
    return stack.take_along_dim(places, 2).squeeze(2)


def _plates(frames: Iterable[Any]) -> Plates:
    return frozenset((f.name, f.dim) for f in frames if f.vectorized and f.size > 1)


def _variable(site: Site, plates: Plates) -> Variable:
    if site.choices is None:
        raise Intractable(f"the values of {site.name!r} cannot be listed")
    shape = list(site.element_shape)
    for _, axis in plates:
        shape[len(site.batch_shape) + axis] = 1
    if math.prod(shape) * math.log2(len(site.choices)) > 24:
        raise Intractable(
            f"{math.prod(shape)} elements of {site.name!r} are coupled, or lie in no plate"
        )
    return Variable(site, plates, tuple(shape))
