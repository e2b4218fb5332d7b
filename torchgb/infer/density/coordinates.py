"""Coordinates for sites that no fixed map serves: those whose bounds move, and angles.

The model is wrapped, so that engines see unbounded sites and its own code sees the usual values.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask, sum_rightmost
from torch import Tensor
from torch.distributions import ComposeTransform, Transform, constraints

from torchgb.core.latents.sites import Values
from torchgb.core.latents.supports import bare, bijection, hides_bounds, tensor_bounds
from torchgb.core.latents.wrapper import Wrapper
from torchgb.core.random import seeded
from torchgb.infer.density.fingerprint import scattered
from torchgb.infer.density.prepared import PreparedModel, prepare_model
from torchgb.infer.density.replay import log_factors, read_at, replay

_CIRCULAR = (torch.distributions.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)
_RING = 0.1  # The sd of the log radius of an angle's point.


class Coordinates:
    """Re-expresses a model, and maps values to and from what `model` then has at its sites.

    Args:
        plain: The model as the user wrote it.
        bounds: Whether to re-express sites whose bounds move.
        angles: The same, for angles.
        differentiable: Whether bounds that require a gradient count as moving.
    """

    def __init__(
        self,
        plain: PreparedModel,
        bounds: bool = True,
        angles: bool = True,
        differentiable: bool = False,
    ) -> None:
        self.plain = self.model = plain
        continuous = [name for name, site in plain.sites.items() if site.transform is not None]
        laws = {name: plain.laws[name] for name in continuous if not plain.subsampled}
        #: By angle: the lower end of the turn in which its values lie.
        self._turns: dict[str, Any] = {}
        self._centred: list[str] = []
        for name, law in laws.items() if angles else ():
            if isinstance(bare(law), _CIRCULAR):
                self._turns[name] = -math.pi
                self._centred += [name] if _is_periodic(plain, name) else []
            elif name not in plain.moving and _is_one_turn(law) and _is_periodic(plain, name):
                self._turns[name] = float(bare(law).low.flatten()[0])
        self.names = list(self._turns)
        if bounds:
            self.names += [n for n, law in laws.items() if n in plain.moving or hides_bounds(law)]
        if differentiable and any(map(tensor_bounds, laws.values())):
            with seeded(0, plain.device):
                nodes = replay(plain, plain.values)
            for name in (name for name in laws if name not in self.names):
                self.names += [name] * any(
                    x.requires_grad for x in tensor_bounds(nodes[name]["fn"])
                )
        if not self.names:
            return
        given = [name for name, site in plain.sites.items() if site.given]
        starts = self.coordinates(plain.values)
        init = {name: starts[name] for name in [*given, *self._turns]}
        function = _InCoordinates(plain.function, self.names, self._turns)
        model = prepare_model(function, plain.args, plain.kwargs, init)
        sites = {name: replace(site, given=name in given) for name, site in model.sites.items()}
        self.model = replace(model, sites=sites)

    def coordinates(self, values: Values) -> Values:
        """Map one state of the plain model to one of the re-expressed."""
        with seeded(0, self.plain.device), torch.no_grad():
            nodes = replay(self.plain, values)
        maps = {name: _map(nodes[name]["fn"], self._turns.get(name)) for name in self.names}
        return values | {name: own.inv(values[name]) for name, own in maps.items()}

    def state(self, coordinates: Values) -> Values:
        """Invert `coordinates`."""
        with seeded(0, self.plain.device), torch.no_grad():
            return coordinates | dict(
                zip(self.names, self.read(replay(self.model, coordinates)), strict=True)
            )

    def values(self, model: PreparedModel, draws: Values) -> Values:
        """Map draws (chains, draws, ...) of `model`, ours or a wrapper of it, to plain ones."""
        if not self.names:
            return draws
        found = dict(zip(self.names, read_at(model, draws, self.read), strict=True))
        for name in self._centred:  # So that their mean and sd are those on the circle.
            centre = found[name].sin().mean((0, 1)).atan2(found[name].cos().mean((0, 1)))
            found[name] = _wrapped(found[name], centre - math.pi)
        return draws | found

    def read(self, nodes: Mapping[str, Any]) -> tuple[Tensor, ...]:
        """Return the plain values of `names`, from the sites of a run of `model`."""
        return tuple(nodes[name]["fn"].transform(nodes[name]["value"]) for name in self.names)


def _is_one_turn(law: Any) -> bool:
    if not isinstance(law := bare(law), torch.distributions.Uniform):
        return False
    low = law.low.flatten()[0]
    return bool(((law.low == low) & ((law.high - low - math.tau).abs() < 1e-5)).all())


def _is_periodic(model: PreparedModel, name: str) -> bool:
    """Whether a whole turn of the site leaves the densities of all others as they are."""
    values = scattered(model)
    with seeded(0, model.device), torch.no_grad():
        before, after = (
            log_factors(replay(model, values | {name: values[name] + turn}))
            for turn in (0, math.tau)
        )
    return all(torch.allclose(before[n], after[n], 1e-3, 1e-3) for n in before if n != name)


def _wrapped(angle: Tensor, low: Any) -> Tensor:
    return low + (angle - low).remainder(math.tau)


def _map(law: Any, turn: float | None) -> Transform:
    if turn is not None:
        return _Polar(turn)
    if hides_bounds(law):
        return ComposeTransform([bijection(bare(law).base_dist.support), *bare(law).transforms])
    return bijection(law.support)


class _Polar(Transform):
    """Map points in the plane to their angles. The radius gets a density of its own, near 1."""

    domain, codomain = constraints.real_vector, constraints.real

    def __init__(self, low: float) -> None:
        super().__init__()
        self._low = low

    def _call(self, x: Tensor) -> Tensor:
        return _wrapped(x[..., 1].atan2(x[..., 0]), self._low)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.stack([y.cos(), y.sin()], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        log_radius = x.square().sum(-1).log() / 2
        constant = math.log(_RING * math.tau**0.5)
        return -((log_radius / _RING) ** 2) / 2 - 2 * log_radius - constant

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape, 2)


class _InCoordinates(Wrapper):
    def __init__(
        self, model: Callable[..., Any], names: list[str], turns: Mapping[str, float]
    ) -> None:
        super().__init__(model)
        self._names, self._turns = names, turns

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self._names:
            # A mask or a scale acts on the prior alone, but subsampling on the Jacobian too.
            frames = [frame for frame in msg["cond_indep_stack"] if frame.vectorized]
            batches = math.prod((frame.full_size or frame.size) / frame.size for frame in frames)
            transform = _map(msg["fn"], self._turns.get(msg["name"]))
            msg["fn"] = _PulledBack(msg["fn"], transform, msg["scale"] / batches, msg["mask"])
            msg["scale"], msg["mask"] = batches, None

    def _pyro_post_sample(self, msg: Any) -> None:
        if msg["name"] in self._names:  # The handlers outside have seen the coordinates by now.
            msg["value"] = msg["fn"].transform(msg["value"])


class _PulledBack(dist.TorchDistribution):
    """The distribution of the coordinates that `transform` maps to draws of `law`."""

    arg_constraints: Any = {}  # noqa: RUF012

    def __init__(self, law: Any, transform: Transform, scale: Any, mask: Any) -> None:
        self.law, self.transform, self._scale, self._mask = law, transform, scale, mask
        shape = torch.Size(transform.inverse_shape(law.shape()))
        super().__init__(law.batch_shape, shape[len(law.batch_shape) :], validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(constraints.real, self.event_dim)

    def sample(self, sample_shape: Any = ()) -> Any:
        return self.transform.inv(self.law.sample(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        own = self.transform(value)
        log_jacobian = self.transform.log_abs_det_jacobian(value, own)
        spare = self.law.event_dim - self.transform.codomain.event_dim
        log_prior = scale_and_mask(self.law.log_prob(own), self._scale, self._mask)
        return log_prior + sum_rightmost(log_jacobian, spare)
