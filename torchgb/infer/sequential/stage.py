"""One stage of a sequential posterior: what the user declares, and its density given the rest."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to
from torch.distributions.transforms import identity_transform

from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Values
from torchgb.core.latents.space import Space
from torchgb.core.latents.sphere import Stereographic
from torchgb.core.latents.supports import tensor_bounds
from torchgb.core.placement import Placer
from torchgb.core.runtime.ranks import Ranks
from torchgb.infer.density import fingerprint
from torchgb.infer.density.batched import Density
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.evaluation.bfgs import Optimum
from torchgb.infer.density.evaluation.vectorise import Vectorised
from torchgb.infer.density.log_joint import LogJoint, log_density
from torchgb.infer.density.prepared import PreparedModel, prepare_model
from torchgb.infer.density.replay import replay
from torchgb.infer.plan import check_eta
from torchgb.infer.posterior import GibbsPosterior, check_prior

_CURVATURES = 2**24  # Entries of the inverse Hessians that one batch of searches may hold.


class Stage:
    """A Gibbs posterior for some parameters, given the values of the earlier stages'.

    Args:
        loss: `loss(params, *data)` returns one value per observation. `params` holds this stage's
            parameters and all earlier ones. For a likelihood, return minus the log density.
        prior: A dict of distributions by name, or a function from the earlier values to one. A
            distribution's support is its parameter's space: real, positive, simplex, sphere, ...
        eta: The learning rate, or "calibrate".
        conditional: For exact draws. `conditional(earlier, eta, *data)` gets the earlier values
            with a leading axis of draws. It returns, by name, each parameter's distribution given
            them, or one draw for each of them.
    """

    def __init__(
        self,
        loss: Callable[..., Tensor],
        prior: Mapping[str, Any] | Callable[[Values], Mapping[str, Any]],
        eta: float | str = 1.0,
        *,
        conditional: Callable[..., Mapping[str, Any]] | None = None,
    ) -> None:
        check_prior(prior)
        self.loss, self.prior, self.conditional = loss, prior, conditional
        self.eta = check_eta(eta, ["calibrate"])


class AdjustedStage(Stage):
    """A first stage whose draws are stretched to the sandwich covariance."""


def _model(
    stage: Stage, placer: Placer, earlier: Values, *data: Any, weights: Tensor | None = None
) -> Values:
    given: Any = stage.prior
    prior = functools.partial(given, earlier) if callable(given) else given
    posterior = GibbsPosterior(lambda own, *rows: stage.loss(earlier | own, *rows), prior)
    posterior._placer = placer
    return posterior(*data, weights=weights)


def stage_facts(
    stages: Sequence[Stage], data: Sequence[Any], init: Mapping[str, Any]
) -> dict[str, Any]:
    """Describe each stage as `fingerprint.facts` does a model."""
    found = {"stages": len(stages), "data": data}
    for at, (stage, model) in enumerate(zip(stages, structures(stages, data, init), strict=True)):
        own = fingerprint.facts(model) | {"conditional": stage.conditional}
        found |= {f"{name} in stage {at + 1}": own[name] for name in own.keys() - {"data"}}
    return found


def stage_densities(
    stages: Sequence[Stage], data: Sequence[Any], position: Mapping[str, Tensor]
) -> Values:
    """Return the log densities of the first stages: those whose parameters `position` has."""
    earlier, found = Values(), Values()
    for at, stage in enumerate(stages):
        if len(earlier) == len(position):
            break
        model = _structure(stage, dict(earlier), data, position)
        own = fingerprint.densities_at(model, position)
        found |= {f"{name} in stage {at + 1}": part for name, part in own.items()}
        earlier |= {name: position[name] for name in model.sites}
    return found


def structures(
    stages: Sequence[Stage], data: Sequence[Any], init: Mapping[str, Any]
) -> Iterator[PreparedModel]:
    """Run each stage once, at some values of the earlier ones."""
    earlier = Values()
    for stage in stages:
        model = _structure(stage, dict(earlier), data, init)
        yield model
        earlier |= fingerprint.scattered(model)


def _structure(
    stage: Stage,
    earlier: Values,
    data: Sequence[Any],
    init: Mapping[str, Any],
    weights: Tensor | None = None,
) -> PreparedModel:
    kwargs = {} if weights is None else {"weights": weights}
    model = prepare_model(functools.partial(_model, stage, Placer()), (earlier, *data), kwargs)
    own = {name: value for name, value in init.items() if name in model.sites}
    return prepare_model(model.function, model.args, kwargs, own) if own else model


class StageTarget:
    """A stage's density at eta = 1, for batches of positions and of earlier values.

    Attributes:
        fixed: The density with the earlier stages at their estimates.
        spheres: The sites on a sphere. `axes` are those that the density cannot tell from their
            opposites.
    """

    def __init__(
        self,
        stage: Stage,
        estimates: Values,
        earlier: Values,
        data: Sequence[Any],
        init: Mapping[str, Any],
        ranks: Ranks,
        backend: Backend | None,
        weights: Tensor | None = None,
    ) -> None:
        self.stage, self._names, self._data = stage, list(estimates), data
        self.model = replace(
            _structure(stage, estimates, data, init, weights), ranks=ranks, backend=backend
        )
        if twice := [name for name in self.model.sites if name in estimates]:
            raise InputError(f"Two stages have the parameters {listing(twice)}. Rename one.")
        if self.model.discrete:
            raise InputError(
                f"A stage's parameters must be continuous, but {listing(self.model.discrete)} are "
                "not. Sum them out in the loss."
            )
        self._moving = self._moving_supports(earlier)
        self.fixed = LogJoint(self.model, "A stage")
        self.space = self.fixed.space
        sites = self.model.sites
        self.spheres = [n for n in sites if isinstance(sites[n].transform, Stereographic)]
        self.axes = [name for name in self.spheres if self._symmetric(name)]
        self._moved = self.fixed.density
        if estimates:
            self._moved = Density(self._density, self.model, key=self)

    def __call__(
        self, unconstrained: Tensor, rates: Tensor | float, earlier: Values, gradient: bool = True
    ) -> tuple[Tensor, ...]:
        """Return log densities (batch,) and their gradients. `rates` is as in `LogJoint`."""
        rates = (
            rates
            if isinstance(rates, Tensor)
            else unconstrained.new_full((len(unconstrained), 1), rates)
        )
        return self._moved(
            unconstrained, rates, *(earlier[name] for name in self._names), gradient=gradient
        )

    def values(self, unconstrained: Tensor, earlier: Values) -> Values:
        """Map positions (batch, size) to the parameters' values."""
        if not self._moving:
            return self.space.constrain(unconstrained)[0]

        def constrain(position: Tensor, *given: Tensor) -> tuple[Tensor, ...]:
            return tuple(self._given(given)[1].constrain(position)[0].values())

        found = Vectorised(constrain, self.model.size)(
            unconstrained, *(earlier[name] for name in self._names)
        )
        return dict(zip(self.model.sites, found, strict=True))

    def modes(
        self, start: Tensor, factor: Tensor, rates: Tensor, earlier: Values, sharper: float = 1
    ) -> Optimum:
        """Maximise from `start` (size,), once for each row of `rates` and of the earlier values.

        `factor` is that of the covariance. The loss is multiplied by `sharper` as well.
        """
        optima, rounds = [], 500 + 50 * len(start)
        for at in torch.arange(len(rates), device=rates.device).split(
            1 + _CURVATURES // factor.numel()
        ):
            others = sharper * rates[at], *(earlier[name][at] for name in self._names)
            starts = start.repeat(len(at), 1)
            optima.append(self._moved.maximise(starts, others, factor, 1e-3, rounds, sharper))
        return Optimum(*map(torch.cat, zip(*optima, strict=True)))

    def exact(self, earlier: Values, eta: float, count: int) -> Values:
        """Draw from the conditional that the stage supplies."""
        assert self.stage.conditional is not None
        found = self.stage.conditional(dict(earlier), eta, *self._data)
        if not isinstance(found, Mapping) or found.keys() != self.model.sites.keys():
            raise InputError(f"conditional must return a dict of {listing(self.model.sites)}.")
        draws = {}
        for name, like in self.model.values.items():
            value = found[name]
            if isinstance(value, Distribution):
                shared = value.batch_shape + value.event_shape == like.shape
                value = value.sample((count,) if shared else ())
            draws[name] = torch.as_tensor(value).detach().to(like)
            if draws[name].shape != (count, *like.shape) or not draws[name].isfinite().all():
                raise InputError(
                    f"conditional must give finite draws of {name!r} with shape "
                    f"{(count, *like.shape)}, but gave shape {tuple(draws[name].shape)} or NaN. "
                    "The earlier values have a leading axis of draws: keep it."
                )
        return draws

    def folded(self, values: Values, centre: Values) -> Values:
        """Give each axis the sign that is nearer to `centre`."""
        flips = {name: (values[name] * centre[name]).sum(-1, True) < 0 for name in self.axes}
        return values | {
            name: values[name].where(~flip, -values[name]) for name, flip in flips.items()
        }

    def distances(self, values: Values, centre: Values) -> Tensor:
        """Return each draw's distance from `centre`: geodesic on a sphere, and else Euclidean."""
        parts = []
        for name, value in self.folded(values, centre).items():
            offset = value - centre[name]
            if name in self.spheres:
                offset = 2 * (offset.norm(dim=-1) / 2).clamp(max=1).asin()
            parts.append(offset.reshape(len(offset), -1).double())
        return torch.cat(parts, 1).norm(dim=1)

    def _given(self, earlier: Sequence[Tensor]) -> tuple[PreparedModel, Space]:
        """Return the model at other earlier values, and the coordinates of its supports there."""
        given = dict(zip(self._names, earlier, strict=True))
        model = replace(self.model, args=(given, *self._data))
        nodes = replay(model, model.values) if self._moving else {}
        return model, Space(
            replace(site, transform=biject_to(nodes[name]["fn"].support))
            if name in self._moving
            else site
            for name, site in model.sites.items()
        )

    def _density(self, unconstrained: Tensor, rates: Tensor, *earlier: Tensor) -> tuple[Tensor]:
        return log_density(*self._given(earlier), unconstrained, rates)

    def _moving_supports(self, earlier: Values) -> set[str]:
        """Name the sites whose bounds the earlier values set, and that have a map onto them."""
        here, moving = replay(self.model, self.model.values), set()
        bounds = {
            name: tensor_bounds(here[name]["fn"])
            for name, site in self.model.sites.items()
            if site.transform is not identity_transform
        }
        for at in range(10 if earlier and any(bounds.values()) else 0):
            given = {name: value[at] for name, value in earlier.items()}
            other = replay(replace(self.model, args=(given, *self._data)), self.model.values)
            for name, own in bounds.items():
                if not all(map(torch.equal, own, tensor_bounds(other[name]["fn"]))):
                    moving.add(name)
        return moving

    def _symmetric(self, name: str) -> bool:
        unconstrained = self.fixed.starts(4, optimise=False)
        values, jacobians = self.space.constrain(unconstrained)
        opposite = self.space.unconstrain(values | {name: -values[name]})
        change = (self.space.constrain(opposite)[1][name] - jacobians[name]).reshape(4, -1).sum(1)
        log_densities = self.fixed.value(unconstrained), self.fixed.value(opposite) - change
        rounding = math.sqrt(torch.finfo(unconstrained.dtype).eps)
        return torch.allclose(*log_densities, rounding / 30, 3 * rounding)
