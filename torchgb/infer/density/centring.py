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
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import LogNormal, MultivariateNormal

from torchgb import compiler
from torchgb.core.latents.supports import bare
from torchgb.core.random import seeded
from torchgb.core.tensors import Tensors
from torchgb.infer.density.batched import Density
from torchgb.infer.density.evaluation.vectorise import Vectorised
from torchgb.infer.density.fingerprint import scattered
from torchgb.infer.density.log_joint import LogJoint, log_density
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import replay
from torchgb.infer.factor import unscaled

_SHIFTED = tuple(
    getattr(torch.distributions, name)
    for name in ("Normal", "StudentT", "Cauchy", "Laplace", "Gumbel", "LogNormal")
)
_SHIFTED += (dist.Logistic, dist.SoftLaplace)
_PASSES, _ROUNDS = 2, 8  # Over the gradients, since h of one entry moves that of its parents.


def hierarchical_sites(model: PreparedModel) -> list[str]:
    """Name the sites whose prior has a scale that other sites set."""
    names = [n for n in model.sites if _scale(bare(model.laws[n])) is not None]
    if not names:
        return []
    with seeded(0, model.device), torch.no_grad():
        first, second = replay(model, model.values), replay(model, scattered(model))
    return [
        n for n in names if not _scale(bare(first[n]["fn"])).equal(_scale(bare(second[n]["fn"])))
    ]


class Centring:
    """The density of `target` in these coordinates, which differ from its own at the sites `names`.

    Attributes:
        information: h and b (2, entries). At first they are zero.
    """

    _saved: ClassVar = {"information": "information"}

    def __init__(self, target: LogJoint, names: list[str]) -> None:
        self._target, self._space, self._names = target, target.space, names
        self._model = model = unscaled(target.model)[0]
        self._sizes = [self._space.shapes[name].numel() for name in names]
        places = self._space.split(torch.arange(self._space.size).to(self._space.centre).double())
        own = [p.flatten() for n, p in zip(self._space.shapes, places, strict=True) if n in names]
        self._places = torch.cat(own).long()
        self.information = self._space.centre.new_zeros(2, len(self._places))
        self.density = Density(self._log_density, model, key=self)

    def others(self, positions: Tensor) -> Tensors:
        """Return what `density` takes beside the positions."""
        rates = self._target.own_rates(1.0, positions)
        return rates, self.information.expand(len(positions), -1, -1)

    def value_and_gradient(self, positions: Tensor) -> Tensors:
        return self.density(positions, *self.others(positions))

    def plain(self, positions: Tensor) -> Tensor:
        """Map positions (..., size) to those of `target`."""
        return self._mapped(positions.flatten(0, -2))[0].view_as(positions)

    def entered(self, plain: Tensor) -> Tensor:
        """Invert `plain`, for a few positions (count, size)."""
        found = Vectorised(self._priors, self._model.size)(plain)
        return self._coordinates(plain, *found[1:])

    def learn(self, positions: Tensor, gradients: Tensor) -> Tensors:
        """Choose h and b from a window (..., size). Return the window in the new coordinates."""
        shape, places = positions.shape, self._places
        plain, location, scale = self._mapped(positions.flatten(0, -2))
        old, found = self.information, (positions, gradients)
        for _ in range(_PASSES):
            sds = scale * (1 + self.information[0] * scale**2).rsqrt()
            slopes = found[1].flatten(0, -2)[:, places] / sds
            slopes = slopes + (plain[:, places] - location) / scale**2
            both = plain[:, places].double(), slopes.double(), scale.double()
            needed = torch.cat([*map(_needs_centring, *(x.split(self._sizes, 1) for x in both))])
            self.information = _matched(*both, self.information) * needed
            moved = self._coordinates(plain, location, scale).to(old)
            found = moved.view(shape), self.value_and_gradient(moved)[1].view(shape)
            if not (found[0] + found[1]).isfinite().all():
                self.information = old
                return positions, gradients
        return found[0].to(positions), found[1].to(gradients)

    def _coordinates(self, plain: Tensor, location: Tensor, scale: Tensor) -> Tensor:
        h, b = self.information
        shrinkage = 1 / (1 + h * scale**2)
        gaps = plain[:, self._places] - shrinkage * (location + scale**2 * b)
        return plain.index_copy(1, self._places, (gaps / scale / shrinkage.sqrt()).to(plain))

    def _log_density(self, position: Tensor, rates: Tensor, information: Tensor) -> tuple[Tensor]:
        plain, _, scale = self._priors(position, information)
        variances = scale**2 / (1 + information[0] * scale**2)
        value = log_density(self._model, self._space, plain, rates)[0]
        return (value + variances.log().sum(dtype=torch.float64) / 2,)

    def _mapped(self, positions: Tensor) -> Tensors:
        """Map a batch as `_priors` does."""
        own = positions.to(self.information), self.information.expand(len(positions), -1, -1)
        return tuple(part.to(positions) for part in self._batched(*own))

    @functools.cached_property
    def _batched(self) -> Callable[..., Tensors]:
        if not self.density.native:
            return Vectorised(self._priors, self._model.size)
        example = self._space.centre, self.information + 0.5
        function = compiler.compile_function(self._priors, example, widened=self._model.widened)
        return lambda *inputs: tuple(map(torch.from_numpy, function.each(*inputs)[:-1]))

    def _priors(self, position: Tensor, information: Tensor | None = None) -> Tensors:
        """Return the plain position, and each entry's location and scale given those before it.

        Without `information`, the position is a plain one already.
        """
        space = self._space
        parts = dict(zip(space.shapes, space.split(position), strict=True))
        pairs = {} if information is None else information.split(self._sizes, 1)
        handler = _Reading(space, parts, self._names, dict(zip(self._names, pairs, strict=False)))
        given = {n: v for n, v in space.constrain(position)[0].items() if n not in self._names}
        with contextlib.suppress(_Read):
            replay(self._model, given, handler)
        columns = parts.values(), *zip(*map(handler.priors.get, self._names), strict=True)
        return tuple(torch.cat([part.flatten() for part in own]).to(position) for own in columns)


class _Read(Exception):
    """The rest of the model is not needed."""


class _Reading(Messenger):
    """Gives the sites `names` their values, and notes their entries' priors."""

    def __init__(self, space: Any, parts: dict, names: list[str], information: dict) -> None:
        super().__init__()
        self._sites = {site.name: site for site in space.sites if site.name in set(names)}
        self._parts, self._information = parts, information
        self.priors: dict[str, Any] = {}

    def _pyro_sample(self, msg: Any) -> None:
        if (name := msg["name"]) not in self._sites:
            return
        law, x = bare(msg["fn"]), self._parts[name]
        if name in self._information:
            h, b = self._information[name].to(x).view(2, *x.shape)
            x = self._parts[name] = _values(law, x, h, b)
        self.priors[name] = _location(law, x).expand_as(x), _scale(law).expand_as(x)
        if len(self.priors) == len(self._sites):
            raise _Read
        msg["value"], msg["is_observed"] = x.exp() if isinstance(law, LogNormal) else x, True


def _scale(law: Any) -> Any:
    """Return each entry's scale given those before it, if the law is of a kind that has one."""
    if isinstance(law, MultivariateNormal):
        return law._unbroadcasted_scale_tril.diagonal(0, -2, -1)
    return law.scale if isinstance(law, _SHIFTED) else None


def _location(law: Any, x: Tensor) -> Tensor:
    if isinstance(law, MultivariateNormal):
        return x - _scale(law) * _solved(law._unbroadcasted_scale_tril, x - law.loc)
    return law.loc


def _values(law: Any, z: Tensor, h: Tensor, b: Tensor) -> Tensor:
    """Solve x = shrinkage * location + rest, where the location may depend on earlier entries."""
    scale = _scale(law)
    shrinkage = 1 / (1 + h * scale**2)
    x = shrinkage * scale**2 * b + shrinkage.sqrt() * scale * z
    if isinstance(law, MultivariateNormal):
        lower = law._unbroadcasted_scale_tril
        mixed = (1 - shrinkage).unsqueeze(-1) * lower + (shrinkage * scale).diag_embed()
        noise = _solved(mixed, x + (shrinkage - 1) * law.loc)
        return law.loc + (lower * noise.unsqueeze(-2)).sum(-1)
    return x + shrinkage * law.loc


def _solved(lower: Tensor, vectors: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, vectors.unsqueeze(-1), upper=False).squeeze(-1)


def _needs_centring(x: Tensor, slopes: Tensor, scale: Tensor) -> Tensor:
    """Say for each of a site's entries whether it should have an h.

    The data may fix a few sums of many entries, as of a random walk's steps, and hardly any one. If
    the scale is well known too, the mass matrix serves those sums, and the rest are best left as
    their prior has them.
    """
    h = -((x - x.mean(0)) * slopes).mean(0) / x.var(0)  # With the others integrated out.
    vague = ((h * scale.square().mean(0)).mean() < 0.2) & (scale.log().std(0).max() < 0.25)
    return (~vague).expand(x.shape[1])


def _matched(x: Tensor, slopes: Tensor, scale: Tensor, earlier: Tensor) -> Tensor:
    """Return the h and b that bring the coordinates nearest a standard normal.

    The Fisher divergence is the mean of variance * (slope + h x - b)², where the slopes (draws,
    entries) leave the entries' own priors out. Its stationary point is found by iteration.
    """
    precision, h = scale**-2, (slopes.var(0) / x.var(0)).sqrt()
    for _ in range(_ROUNDS):
        variances = 1 / (precision + h)
        shares = variances / variances.sum(0)
        middle, level = (shares * x).sum(0), (shares * slopes).sum(0)
        u, v = x - middle, slopes - level
        pull = (variances * (v + h * u)).square().sum(0) / 2 - (variances * u * v).sum(0)
        h = (pull / (variances * u * u).sum(0)).clamp(min=0)
    found = torch.stack([h, level + h * middle]).to(earlier)
    return found.where(found.isfinite().all(0), earlier)
