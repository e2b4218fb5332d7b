"""Full conditionals from replays of a model, for a batch of states.

A site's elements form a table (members, positions). The members lie along plates that separate, so
one replay changes one position in all of them. Each position needs replays of its own.
"""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.latents.sites import Site, Values
from torchgb.core.latents.space import Space
from torchgb.core.linalg import IMPOSSIBLE
from torchgb.infer.density.evaluation.vectorise import Vectorised
from torchgb.infer.density.plates import Plates, lies_in, separable_plates
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay


class DiscreteConditional:
    """The log full conditional of each element of a discrete site with K choices."""

    def __init__(self, model: PreparedModel, site: Site, fixed: bool = True) -> None:
        """Unless `fixed`, the model's parameters may change, and `model` may be bound anew."""
        if site.choices is None:
            raise InputError(
                f"Site {site.name!r} is discrete, but its values cannot be listed. Give it a "
                "bounded distribution, or supply its conditional in updates=. Missing counts can "
                "be left out with poutine.mask instead."
            )
        self.site, self.choices, self.model = site, site.choices, model
        self.plates = separable_plates(model, site)
        #: Where each (member, position) lies in the flattened site.
        self.table = _table(site, site.element_shape, self.plates)
        self._position = (self.table.flatten().argsort() % self.table.shape[1]).view(
            site.element_shape
        )
        self._mapped = Vectorised(self._score, model.size, fixed=fixed, ranks=model.ranks)
        self._local = Vectorised(self._own_factors, model.size, fixed=fixed)

    def log_scores(
        self, states: Mapping[str, Tensor], positions: Tensor, recorded: bool = False
    ) -> Tensor:
        """Return unnormalised log probabilities (states, members, positions, K), in float64."""
        mapped = self._mapped.plainly if recorded else self._mapped
        count, choices = len(states[self.site.name]), len(self.choices)
        # A state is replayed once as it is, and once for each position and other choice.
        where = torch.cat([positions[:1], positions.repeat_interleave(choices - 1)])
        steps = torch.arange(choices, device=positions.device)
        shift = torch.cat([steps[:1], steps[1:].repeat(len(positions))])
        parts = []
        # The states are repeated chunk by chunk, so that memory stays bounded.
        for index in torch.arange(count * len(where), device=steps.device).split(
            self._mapped.chunk(steps)
        ):
            values = [states[name][index // len(where)] for name in self.model.sites]
            parts.append(mapped(shift[index % len(where)], where[index % len(where)], *values)[0])
        found = torch.cat(parts).view(count, len(where), -1).mT
        moved = found[..., 1:].unflatten(-1, (len(positions), choices - 1))
        shifted = torch.cat([found[..., :1, None].expand(-1, -1, len(positions), 1), moved], -1)
        current = self.site.index(states[self.site.name]).reshape(count, -1)[
            :, self.table[:, positions]
        ]
        return shifted.gather(-1, (steps - current.unsqueeze(-1)) % choices)

    def local_log_joint(self, states: Mapping[str, Tensor]) -> Tensor:
        """Return for each element the log density of its member's factors, (states, elements)."""
        by_member = self._local(*(states[name] for name in self.model.sites))[0]
        return by_member[:, self.table.flatten().argsort() // self.table.shape[1]]

    def assigned(self, values: Tensor, position: int, chosen: Tensor) -> Tensor:
        """Return `values` (states, ...) with one position set to the choices (states, members)."""
        flat = values.reshape(len(values), -1, *self.choices.shape[1:])
        return flat.index_copy(1, self.table[:, position], self.choices[chosen]).view(values.shape)

    def _own_factors(self, *values: Tensor) -> tuple[Tensor]:
        state = dict(zip(self.model.sites, values, strict=True))
        return (_by_member(self.model, state, self.plates, {}, nan=IMPOSSIBLE),)

    def _score(self, shift: Tensor, position: Tensor, *values: Tensor) -> tuple[Tensor]:
        state = dict(zip(self.model.sites, values, strict=True))
        index = self.site.index(state[self.site.name]) + shift * (self._position == position)
        state[self.site.name] = self.choices[index % len(self.choices)]
        return self._own_factors(*state.values())


class ContinuousConditional:
    """The log full conditional of a block of continuous sites, in unconstrained coordinates."""

    def __init__(self, model: PreparedModel, sites: Sequence[Site], plates: Plates = ()) -> None:
        """`plates` must separate, and then the block is one site."""
        self.space, self._model, self._plates = Space(sites), model, plates
        self._others = [name for name in model.sites if name not in self.space.shapes]
        shape = self.space.shapes[sites[0].name] if plates else torch.Size([self.space.size])
        self.table = _table(sites[0], shape, plates)
        self._order = self.table.flatten().argsort()
        self._mapped = Vectorised(self._score, model.size, ranks=model.ranks)
        self._with_gradient = Vectorised(self._score, model.size, gradient=True, ranks=model.ranks)

    def unconstrain(self, states: Mapping[str, Tensor]) -> Tensor:
        """Return the block's coordinates (states, members, size)."""
        return self.space.unconstrain(states)[:, self.table]

    def values(self, unconstrained: Tensor) -> Values:
        """Invert `unconstrain`."""
        return self.space.constrain(unconstrained.flatten(-2)[..., self._order])[0]

    def log_density(self, states: Mapping[str, Tensor], unconstrained: Tensor) -> Tensor:
        """Map candidates (states, candidates, members, size) to (states, candidates, members)."""
        others = [
            states[name].repeat_interleave(unconstrained.shape[1], 0) for name in self._others
        ]
        return self._mapped(unconstrained.flatten(0, 1), *others)[0].unflatten(
            0, unconstrained.shape[:2]
        )

    def with_gradient(
        self, states: Mapping[str, Tensor], unconstrained: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Map one member's coordinates (states, size) to log densities and gradients."""
        value, gradient = self._with_gradient(
            unconstrained.unsqueeze(1), *(states[name] for name in self._others)
        )
        return value[:, 0], gradient[:, 0]

    def _score(self, unconstrained: Tensor, *others: Tensor) -> tuple[Tensor]:
        values, log_jacobians = self.space.constrain(unconstrained.flatten()[self._order])
        state = dict(zip(self._others, others, strict=True)) | values
        return (_by_member(self._model, state, self._plates, log_jacobians, nan=math.nan),)


def _table(site: Site, shape: torch.Size, plates: Plates) -> Tensor:
    axes = [len(site.batch_shape) + (plate.dim or 0) for plate in plates]
    index = torch.arange(shape.numel(), device=site.value.device).view(shape)
    members = math.prod(plate.size for plate in plates)
    return index.movedim(axes, list(range(len(axes)))).reshape(members, -1)


def _by_member(
    model: PreparedModel, state: Values, plates: Plates, log_jacobians: Values, nan: float
) -> Tensor:
    """Sum the factors inside `plates` over all their other axes, to (members,)."""
    nodes = {name: node for name, node in replay(model, state).items() if lies_in(node, plates)}
    axes = [plate.dim or 0 for plate in plates]
    members = math.prod(plate.size for plate in plates)
    sums = []
    for name, factor in log_factors(nodes).items():
        factor = (factor + log_jacobians[name] if name in log_jacobians else factor).double()
        factor = factor.nan_to_num(nan, IMPOSSIBLE, IMPOSSIBLE)
        sums.append(factor.movedim(axes, list(range(len(axes)))).reshape(members, -1).sum(-1))
    return sum(sums[1:], sums[0])
