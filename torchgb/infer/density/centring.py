"""Coordinates in which a hierarchy has no funnel.

Take an entry x whose prior has a location and a scale that other sites set. If all that follows
from x were Gaussian in it, with the log density b x - h x² / 2, then given those sites x would have

    variance = 1 / (1 / scale² + h),    mean = variance * (location / scale² + b).

Its coordinate is (x - mean) / sd. That is the non-centred form where the scale is small beside what
the data say, and the centred form where it is large, for each entry and at each point (Osmundsen,
Kleppe and Liesenfeld 2021, "Importance Sampling-Based Transport Map Hamiltonian Monte Carlo for
Bayesian Hierarchical Models"). Any h and b give the same posterior. The warm-up learns good ones.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import LogNormal

from torchgb import compiler
from torchgb.core.latents.space import Space
from torchgb.core.latents.wrapper import Wrapper
from torchgb.core.random import seeded
from torchgb.core.tensors import Tensors
from torchgb.infer.density.batched import Density
from torchgb.infer.density.evaluation.vectorise import Vectorised
from torchgb.infer.density.fingerprint import scattered
from torchgb.infer.density.location_scale import (
    family_of,
    log_densities,
    noise_of,
    pulled,
    scale_of,
)
from torchgb.infer.density.log_joint import LogJoint, log_density
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import replay
from torchgb.infer.factor import unscaled

_PASSES, _ROUNDS = 2, 8  # Over the gradients, since h of one entry moves that of its parents.


def hierarchical_sites(model: PreparedModel) -> list[str]:
    """Name the sites whose prior has a scale that other sites set."""
    if (model.summed and model.summed.parents) or not any(map(family_of, model.laws.values())):
        return []
    with seeded(0, model.device), torch.no_grad():
        runs = replay(model, model.values), replay(model, scattered(model))
    laws = {name: [family_of(run[name]["fn"]) for run in runs] for name in model.sites}
    return [n for n, own in laws.items() if all(own) and not torch.equal(*map(scale_of, own))]


class Centring:
    """The density of `target` in these coordinates, which differ from its own at the sites `names`.

    Attributes:
        information: h and b (2, entries). At first they are zero.
    """

    _saved: ClassVar = {"information": "information"}

    def __init__(self, target: LogJoint, names: list[str]) -> None:
        self._target, self._space, self._names = target, target.space, dict.fromkeys(names)
        self._model = model = unscaled(target.model)[0]
        self._sizes = [self._space.shapes[name].numel() for name in names]
        own = [[n in self._names] * shape.numel() for n, shape in self._space.shapes.items()]
        self._places = torch.from_numpy(np.concatenate(own).nonzero()[0]).to(model.device)
        self.information = self._space.centre.new_zeros(2, len(self._places))
        self.density = Density(self._log_density, model, key=self)

    def others(self, positions: Tensor) -> Tensors:
        """Return what `density` takes beside the positions."""
        rates = self._target.own_rates(1.0, positions)
        return rates, self.information.expand(len(positions), -1, -1)

    def value_and_gradient(self, positions: Tensor) -> Tensors:
        return self.density(positions, *self.others(positions))

    def as_target(self) -> LogJoint:
        """Return the density as it now is, for a search. Unlike a funnel's, it has a mode."""
        target = copy.copy(self._target)
        target.density = _WithInformation(self)  # type: ignore[assignment]
        target.space = Space(
            _standard(site) if site.name in self._names else site for site in self._space.sites
        )
        return target

    def plain(self, positions: Tensor) -> Tensor:
        """Map positions (..., size) to those of `target`."""
        return self._mapped(positions.flatten(0, -2))[0].view_as(positions)

    def entered(self, plain: Tensor) -> Tensor:
        """Invert `plain`, for a few positions (count, size)."""
        found = Vectorised(self._priors, self._model.size)(plain)
        return self._coordinates(plain, *found[1:3])

    def learn(self, positions: Tensor, gradients: Tensor) -> Tensors:
        """Choose h and b from a window (..., size). Return the window in the new coordinates."""
        shape, places = positions.shape, self._places
        plain, noise, scale = self._mapped(positions.flatten(0, -2))
        old, found = self.information, (positions, gradients)
        for _ in range(_PASSES):
            stretch = (1 + self.information[0] * scale**2).sqrt()
            slopes = (found[1].flatten(0, -2)[:, places] * stretch + noise) / scale
            both = plain[:, places].double(), slopes.double(), scale.double()
            needed = torch.cat([*map(_needs_centring, *(x.split(self._sizes, 1) for x in both))])
            self.information = _matched(*both, self.information) * needed
            moved = self._coordinates(plain, noise, scale).to(old)
            found = moved.view(shape), self.value_and_gradient(moved)[1].view(shape)
            if not (found[0] + found[1]).isfinite().all():
                self.information = old
                return positions, gradients
        return found[0].to(positions), found[1].to(gradients)

    def _coordinates(self, plain: Tensor, noise: Tensor, scale: Tensor) -> Tensor:
        h, b = self.information
        own = (noise + scale * (h * plain[:, self._places] - b)) * (1 + h * scale**2).rsqrt()
        return plain.index_copy(1, self._places, own.to(plain))

    def _log_density(self, position: Tensor, rates: Tensor, information: Tensor) -> tuple[Tensor]:
        plain, _, scale, log_priors = self._priors(position, information)
        known = dict(zip(self._names, log_priors.split(self._sizes), strict=True))
        model = replace(self._model, function=_Known(self._model.function, known))
        log_sds = scale.log() - (1 + information[0] * scale**2).log() / 2
        value = log_density(model, self._space, plain, rates)[0]
        return (value + log_sds.sum(dtype=torch.float64),)

    def _mapped(self, positions: Tensor) -> Tensors:
        """Map a batch to the first three results of `_priors`."""
        own = positions.to(self.information), self.information.expand(len(positions), -1, -1)
        return tuple(part.to(positions) for part in self._batched(*own)[:3])

    @functools.cached_property
    def _batched(self) -> Callable[..., Tensors]:
        if not self.density.native:
            return Vectorised(self._priors, self._model.size)
        example = self._space.centre, self.information + 0.5
        function = compiler.compile_function(self._priors, example, widened=self._model.widened)
        return lambda *inputs: tuple(map(torch.from_numpy, function.each(*inputs)[:-1]))

    def _priors(self, position: Tensor, information: Tensor | None = None) -> Tensors:
        """Return the plain position, and each entry's noise, scale and log prior.

        Without `information`, the position is a plain one already.
        """
        space = self._space
        parts = dict(zip(space.shapes, space.split(position), strict=True))
        pairs = {} if information is None else information.split(self._sizes, 1)
        handler = _Reading(parts, self._names, dict(zip(self._names, pairs, strict=False)))
        given = {n: v for n, v in space.constrain(position)[0].items() if n not in self._names}
        with contextlib.suppress(_Read):
            replay(self._model, given, handler)
        columns = parts.values(), *zip(*map(handler.priors.get, self._names), strict=True)
        return tuple(torch.cat([part.flatten() for part in own]).to(position) for own in columns)


class _WithInformation:
    """A centring's density, called as the plain one is."""

    def __init__(self, centring: Centring) -> None:
        self._density, self._others = centring.density, centring.others

    def __call__(self, positions: Tensor, _: Tensor, gradient: bool = True) -> Tensors:
        return self._density(positions, *self._others(positions), gradient=gradient)

    def maximise(self, start: Tensor, _: Tensors, *settings: Any) -> Any:
        return self._density.maximise(start, self._others(start), *settings)


def _standard(site: Any) -> Any:
    zeros = torch.zeros_like(site.value)
    return replace(site, value=site.transform(zeros), spread=zeros + 1)


class _Read(Exception):
    """The rest of the model is not needed."""


class _Reading(Messenger):
    """Gives the sites `names` their values, and notes their entries' priors."""

    def __init__(self, parts: dict, names: Collection[str], information: dict) -> None:
        super().__init__()
        self._parts, self._names, self._information = parts, names, information
        self.priors: dict[str, Any] = {}

    def _pyro_sample(self, msg: Any) -> None:
        if (name := msg["name"]) not in self._names:
            return
        law, x = family_of(msg["fn"]), self._parts[name]
        scale = scale_of(law).expand_as(x)
        if name in self._information:
            h, b = self._information[name].to(x).view(2, *x.shape)
            shrinkage = 1 / (1 + h * scale**2)
            rest = shrinkage * scale * b + shrinkage.sqrt() * x
            x, noise = pulled(law, shrinkage * scale * h, rest)
        else:
            noise = noise_of(law, x)
        self._parts[name], self.priors[name] = x, (noise, scale, log_densities(law, x, noise))
        if len(self.priors) == len(self._names):
            raise _Read
        msg["value"], msg["is_observed"] = x.exp() if isinstance(law, LogNormal) else x, True


class _Known(Wrapper):
    """Gives some sites a log density that has been worked out, entry by entry."""

    def __init__(self, model: Callable[..., Any], log_priors: dict[str, Tensor]) -> None:
        super().__init__(model)
        self._log_priors = log_priors

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self._log_priors:
            law = msg["fn"]
            msg["fn"] = _Constant(
                self._log_priors[msg["name"]].view(*law.batch_shape, -1).sum(-1), law
            )


class _Constant(dist.TorchDistribution):
    arg_constraints: Any = {}  # noqa: RUF012
    support: Any = dist.constraints.real

    def __init__(self, log_density: Tensor, like: Any) -> None:
        self.log_density = log_density
        super().__init__(like.batch_shape, like.event_shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_density


def _needs_centring(x: Tensor, slopes: Tensor, scale: Tensor) -> Tensor:
    """Say for each of a site's entries whether it should have an h.

    The data may fix a few sums of many entries, as of a random walk's steps, and hardly any one. If
    the scale is well known too, the mass matrix serves those sums, and the rest are best left as
    their prior has them.
    """
    if scale.log().std(0).max() > 0.25:
        return torch.ones_like(x[0], dtype=torch.bool)
    h = -((x - x.mean(0)) * slopes).mean(0) / x.var(0)  # With the others integrated out.
    vague = (h * scale.square().mean(0)).mean() < 0.2
    return (~vague).expand(x.shape[1])


def _matched(x: Tensor, slopes: Tensor, scale: Tensor, earlier: Tensor) -> Tensor:
    """Return the h and b that bring the coordinates nearest a standard normal.

    The Fisher divergence is the mean of variance * (slope + h x - b)², where the slopes (draws,
    entries) leave the entries' own priors out. Its stationary point is found by iteration.
    """
    spreads = [(own - own.median(0).values).abs().median(0).values for own in (slopes, x)]
    precision, h = scale**-2, spreads[0] / spreads[1]
    for _ in range(_ROUNDS):
        variances = 1 / (precision + h)
        shares = variances / variances.sum(0)
        middle, level = (shares * x).sum(0), (shares * slopes).sum(0)
        u, v = x - middle, slopes - level
        pull = (variances * (v + h * u)).square().sum(0) / 2 - (variances * u * v).sum(0)
        h = (pull / (variances * u * u).sum(0)).clamp(min=0)
    found = torch.stack([h, level + h * middle]).to(earlier)
    return found.where(found.isfinite().all(0), earlier)
