"""Tie a fit's draws to the tensors that its density reads."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import at_each_draw
from torchgb.core.latents.observations import completed
from torchgb.core.latents.sites import Values
from torchgb.core.latents.space import Space
from torchgb.core.tensors import Tensors
from torchgb.infer.density.coordinates import Coordinates
from torchgb.infer.density.log_joint import log_density
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay, total
from torchgb.infer.derivatives import sampled
from torchgb.infer.derivatives.readings import Readings
from torchgb.infer.derivatives.slopes import Slopes
from torchgb.infer.factor import unscaled

_NUDGE = 0.02  # Of the way to another draw.
_NO_GRADIENT = (
    "Under a calibrated eta, {} pass no gradient. Give a number for eta, such as this fit's."
)


def slopes_of(model: PreparedModel, centre: Tensor) -> Slopes:
    """Return those of a model that has no discrete sites, or has them summed out."""
    plain, eta = unscaled(model)
    space, rates = Space(model.sites.values()), centre.new_full((1,), eta).to(_kind(model))
    return Slopes(lambda position: log_density(plain, space, position, rates), model, centre)


class Origin(NamedTuple):
    """How the draws of the continuous sites came about. Each tensor's first axis counts them."""

    positions: Tensor  # Unconstrained, and before any adjustment.
    gaussian: tuple[Tensor, ...] | None = None  # Its mean, factor and draws, with their graph.
    log_weights: Tensor | None = None  # For a sampler.
    adjusted: Tensor | None = None
    slopes: Slopes | None = None  # Those that gave the log weights.


def of_sampler(model: PreparedModel, positions: Tensor, edgeless: bool) -> Origin:
    slopes = slopes_of(model, positions[0])
    slopes.check_route()
    if not slopes.sources:
        return Origin(positions, log_weights=positions.new_zeros(len(positions)), slopes=slopes)
    slopes.prepare(positions[0])
    gradients = functools.partial(slopes.gradients, positions)
    steady = sampled.steadying(positions, gradients) if edgeless else None
    weights = sampled.log_weights(slopes, positions, steady)
    return Origin(positions, log_weights=weights, slopes=slopes)


class Linked:
    """A fit's draws and expectations, with gradients.

    Args:
        coordinates: The model as the user wrote it.
        model: As it was fitted.
        whole: The same, with any discrete sites that were summed out.
        origin: That of the continuous sites. None if the discrete ones were sampled with them.
        state: The draws of `whole`'s sites (draws, ...), as the engine gave them.
        final: The user's sites (draws, ...).
    """

    def __init__(
        self,
        coordinates: Coordinates,
        model: PreparedModel,
        whole: PreparedModel,
        origin: Origin | None,
        state: Values,
        final: Values,
    ) -> None:
        self._coordinates, self._model, self._whole = coordinates, model, whole
        self._origin, self._state, self._final = origin, state, final
        self._computed = [name for name in whole.deterministic if name in final]
        #: What rests on discrete sites.
        self._jumping = whole.discrete + self._computed if whole.discrete else []
        self._readings = None
        if self._computed or coordinates.names:
            first = {name: state[name][0] for name in whole.sites}
            self._readings = Readings(whole, self._read, first)
            self._readings.check_route()
        self._conditional = self._given_continuous() if whole.discrete else None
        self.draws = self._draws()

    def expect(self, function: Callable[[Any], Tensor], device: torch.device) -> Tensor:
        """Return a function's mean. Weights carry the gradient where it jumps, or was sampled.

        The function runs on `device`, the user's, though a small model was fitted on the CPU.
        """
        seen = set[str]()

        def at(draws: Values) -> Tensor:
            moved = {name: value.to(device) for name, value in draws.items()}
            return at_each_draw(lambda state: function(_Noting(state, seen)), moved)

        path = at(self.draws) if self._origin and self._origin.gaussian else None
        if path is not None and not seen & set(self._jumping):
            smooth = _is_continuous(at, self._final, path.detach())
            if smooth.all():
                return path.mean(0)
        else:
            smooth = None
        found, weights = at(self._held()), self._log_weights
        if seen & set(self._jumping):
            weights = weights + self._discrete_weights()
        mean = sampled.weighted_mean(found, weights.to(device))
        return mean if smooth is None or path is None else path.mean(0).where(smooth, mean)

    def _draws(self) -> Values:
        origin = self._origin
        if origin and origin.gaussian:
            found, others = self._values(self._adjusted(origin.gaussian[2])), []
        else:
            found = self._held()
            others = [name for name in found if name not in self._jumping]
        jumping = [name for name in self._jumping if found[name].is_floating_point()]
        others = [name for name in others if found[name].is_floating_point()]
        if others:
            moved = sampled.moving(self._log_weights, *(found[name] for name in others))
            found |= dict(zip(others, moved, strict=True))
        if jumping and self._conditional is not None:
            held, weights = self._held(), self._log_weights + self._conditional
            moved = sampled.moving(weights, *(held[name] for name in jumping))
            found |= dict(zip(jumping, moved, strict=True))
        elif jumping:
            message = _NO_GRADIENT.format(listing(self._jumping))
            found |= {n: _Refused.apply(found[n], self._log_weights, message) for n in jumping}
        return found

    @functools.cached_property
    def _log_weights(self) -> Tensor:
        if not (origin := self._origin):
            return self._joint_weights
        if not origin.gaussian:
            assert origin.log_weights is not None
            return origin.log_weights
        mean, factor, _ = origin.gaussian
        white = torch.linalg.solve(factor, (origin.positions - mean).T)
        found = -white.square().sum(0) / 2
        return found - found.detach()

    @functools.cached_property
    def _joint_weights(self) -> Tensor:
        whole, state = self._whole, self._state
        space = Space(site for site in whole.sites.values() if site.transform is not None)
        parts = [space.unconstrain(state)] if space.size else []
        parts += [state[name].reshape(len(state[name]), -1) for name in whole.discrete]
        sizes, positions = (
            [own.shape[1] for own in parts],
            torch.cat([x.double() for x in parts], 1),
        )

        def joint(position: Tensor) -> Tensors:
            own = list(position.split(sizes))
            values = space.constrain(own.pop(0))[0] if space.size else {}
            for name, part in zip(whole.discrete, own, strict=True):
                values[name] = part.round().view_as(whole.values[name]).to(whole.values[name].dtype)
            return (total(log_factors(replay(whole, values))),)

        slopes = Slopes(joint, whole, positions[0])
        slopes.check_route()
        if not slopes.sources:
            return positions.new_zeros(len(positions))
        return sampled.log_weights(slopes, positions, None)

    def _given_continuous(self) -> Tensor | None:
        """Return the log weights of the discrete sites, given the others."""
        if not self._origin:
            return torch.zeros_like(self._joint_weights)
        if unscaled(self._model)[1] != 1:  # A chosen eta acts on the sum, and not on its terms.
            return None
        positions = self._origin.positions
        slopes = self._origin.slopes or slopes_of(self._model, positions[0])
        marginal = sampled.log_weights(slopes, positions, None) if slopes.sources else 0
        return self._joint_weights - marginal

    def _discrete_weights(self) -> Tensor:
        if self._conditional is None:
            raise InputError(_NO_GRADIENT.format(listing(self._jumping)))
        return self._conditional

    def _held(self) -> Values:
        """Return the draws as they move while their positions stay."""
        if not (origin := self._origin) or origin.adjusted is None:
            return self._values(None)
        mean = self._log_weights.softmax(0) @ origin.positions
        shift = mean - mean.detach()
        return self._values(origin.adjusted + shift - shift @ self._stretch)

    def _adjusted(self, positions: Tensor) -> Tensor:
        if not self._origin or self._origin.adjusted is None:
            return positions
        change = positions - positions.detach()
        return self._origin.adjusted + change.mean(0) + (change - change.mean(0)) @ self._stretch

    @functools.cached_property
    def _stretch(self) -> Tensor:
        """The linear map by which the sandwich has stretched the draws about their mean."""
        assert self._origin and self._origin.adjusted is not None
        before, after = (x - x.mean(0) for x in (self._origin.positions, self._origin.adjusted))
        sds = before.std(0)
        return torch.linalg.lstsq(before / sds, after).solution / sds[:, None]

    def _values(self, positions: Tensor | None) -> Values:
        """Map the continuous sites' positions, if they move, to all of the user's sites."""
        own = {} if positions is None else Space(self._model.sites.values()).constrain(positions)[0]
        found = {
            name: _Linked.apply(self._final[name], x)
            for name, x in own.items()
            if name not in self._coordinates.names
        }
        if self._readings:
            names = self._coordinates.names + self._computed
            read = self._readings.moving(self._state | own, tuple(self._final[n] for n in names))
            found |= dict(zip(names, read, strict=True))
        found = self._final | found
        return found | completed(found, self._whole.imputed)

    def _read(self, nodes: Mapping[str, Any]) -> Tensors:
        return *self._coordinates.read(nodes), *(nodes[name]["value"] for name in self._computed)


class _Linked(torch.autograd.Function):
    """One tensor's values, with the gradient of another that equals it but for rounding."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, moving: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple:
        return None, cotangent


class _Refused(torch.autograd.Function):
    """Draws that move with the log weights in a way that is not known, so that backward raises."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, log_weights: Tensor, message: str) -> Tensor:
        ctx.message = message
        return values.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple:
        raise InputError(ctx.message)


class _Noting(Mapping[str, Tensor]):
    """A draw that notes which of its sites are read."""

    def __init__(self, values: Values, seen: set[str]) -> None:
        self._values, self._seen = values, seen

    def __getitem__(self, name: str) -> Tensor:
        self._seen.add(name)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


@torch.no_grad()
def _is_continuous(at: Callable[[Values], Tensor], draws: Values, found: Tensor) -> Tensor:
    """Say of each entry of a function whether it changes without jumps, between near draws."""

    def nudged(share: float) -> Tensor:
        return at(
            {
                n: x.lerp(x.roll(1, 0), share) if x.is_floating_point() else x
                for n, x in draws.items()
            }
        )

    near, far = nudged(_NUDGE), nudged(2 * _NUDGE)
    bends = (far - 2 * near + found).abs().amax(0)
    return (bends < found.std(0) / 4) & (near != found).any(0)


def _kind(model: PreparedModel) -> torch.dtype:
    return next(iter(model.values.values())).dtype
