"""Gaussians and their mixtures, in the unconstrained coordinates of the continuous sites."""

import abc
import math
from collections.abc import Callable
from typing import Any, Self

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import IndependentTransform

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Site, Values
from torchgb.core.latents.space import Space
from torchgb.core.placement import detached
from torchgb.distributions import GaussianMixture
from torchgb.guides.base import Guide, Plates, auxiliary, emit, inside

_FIRST_SCALE = 0.1  # Of the prior's spread.


class Continuous(Guide):
    """A guide with one density over all its sites' unconstrained coordinates.

    Its parameters count from a fixed `centre`, in fixed `unit`s.
    """

    _needs = "continuous"
    _local = False  # Whether it can draw a minibatch of a site.
    centre: Tensor
    unit: Tensor

    def __init__(self, model: Any, *args: Any, **options: Any) -> None:
        super().__init__(model, *args, **options)
        subsampled = [name for name, plate in self._frames.items() if plate.size != plate.full_size]
        if subsampled and not self._local:
            raise InputError(
                f"{type(self).__name__} ties together the members of the subsampled plates "
                f"{listing(subsampled)}. Give their sites to MeanField or Amortised."
            )
        self._space = Space(self.sites.values())
        self._label = f"_{next(iter(self.sites))}"
        self.register_buffer("centre", self._space.centre)
        self.register_buffer("unit", self._space.spread)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._space = Space(self.sites.values())
        return self

    @abc.abstractmethod
    def distribution(self) -> Any:
        """Return the guide's distribution over the unconstrained coordinates, site after site."""

    def _takes(self, site: Site) -> bool:
        return site.transform is not None

    def _weighted_draws(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return draws, their weights in an average, and their log densities.

        The densities hold the parameters fixed. What that drops has mean zero, and is all the noise
        that is left once the guide fits (Roeder, Wu and Duvenaud, "Sticking the Landing").
        """
        density = self.distribution()
        unconstrained = density.rsample((count,))
        return (
            unconstrained,
            unconstrained.new_full((count,), 1 / count),
            detached(density).log_prob(unconstrained),
        )

    def _draw(self, plates: Plates, args: tuple) -> Values:
        return self._emit(auxiliary(f"{self._label}_free", self.distribution()), plates)

    def _emit(
        self, unconstrained: Tensor, plates: Plates, log_density: Tensor | None = None
    ) -> Values:
        """Sample the sites at `unconstrained`, and share `log_density` out among their members."""
        values = {}
        for site, part in zip(self.sites.values(), self._split(unconstrained), strict=True):
            # A plate of particles leaves axes of length 1 where the site's own plates go.
            particles = unconstrained.shape[
                : max(0, unconstrained.ndim - 1 - len(site.batch_shape))
            ]
            part = part.reshape(particles + self._space.shapes[site.name])
            share: Tensor | float = 0.0
            if log_density is not None:
                share = log_density.reshape(particles + (1,) * len(site.batch_shape))
                share = share / (len(self.sites) * site.batch_shape.numel())
            with inside(site, plates):
                values[site.name] = emit(site, part, share)
        return values

    def _split(self, unconstrained: Tensor) -> tuple[Tensor, ...]:
        return unconstrained.split([shape.numel() for shape in self._space.shapes.values()], -1)


class Gaussian(Continuous):
    """One Gaussian."""

    def __init__(self, model: Any, *args: Any, **options: Any) -> None:
        super().__init__(model, *args, **options)
        self.loc = nn.Parameter(torch.zeros_like(self.centre))
        self.log_scale = nn.Parameter(torch.full_like(self.centre, math.log(_FIRST_SCALE)))

    @torch.no_grad()
    def _start_at(self, mean: Tensor, factor: Tensor) -> None:
        """Move an untrained guide to the member of its family that fits N(mean, factor factor')."""
        self.centre.copy_(mean)
        self.unit.copy_(factor.norm(dim=1))
        self.log_scale.copy_(-(torch.linalg.inv(factor).norm(dim=0) * self.unit).log())

    @torch.no_grad()
    def _standardise(self) -> None:
        """Count the parameters from the present mean, in the present sds. Nothing else changes."""
        for buffer, moment in zip((self.centre, self.unit), self._moments(), strict=True):
            buffer.copy_(moment)
        self.loc.zero_(), self.log_scale.zero_()

    @torch.no_grad()
    def _exact_quantiles(self, levels: Tensor) -> Values:
        density, found = self.distribution(), {}
        points = density.mean + torch.special.ndtri(levels).to(self.loc)[:, None] * density.stddev
        mirrored = 2 * density.mean - points
        for site, *sides in zip(
            self.sites.values(), self._split(points), self._split(mirrored), strict=True
        ):
            transform: Any = site.transform
            while isinstance(transform, IndependentTransform):
                transform = transform.base_transform
            if transform.domain.event_dim == 0:
                own, other = (transform(x.view(-1, *self._space.shapes[site.name])) for x in sides)
                upper = (levels > 0.5).view(-1, *[1] * (own.ndim - 1))  # The map may be falling.
                found[site.name] = torch.where(upper, own.maximum(other), own.minimum(other))
        return found

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self.centre + self.unit * self.loc, self.unit * self.log_scale.exp()


class MeanField(Gaussian):
    """Independent Gaussians. Where parameters are correlated, its intervals are too narrow.

    It takes local sites in subsampled plates too. `Guide` lists the arguments.
    """

    _local = True

    def distribution(self) -> Any:
        return dist.Normal(*self._moments(), validate_args=False).to_event(1)

    def _draw(self, plates: Plates, args: tuple) -> Values:
        values = {}
        for site, *moments in zip(
            self.sites.values(), *map(self._split, self._moments()), strict=True
        ):
            shape = self._space.shapes[site.name]
            with inside(site, plates) as cut:
                mean, scale = (cut(part.view(shape)) for part in moments)
                event = dist.Normal(mean, scale).to_event(len(shape) - len(site.batch_shape))
                values[site.name] = emit(site, auxiliary(f"_{site.name}_free", event))
        return values


class LowRank(Gaussian):
    """A Gaussian whose covariance is diagonal plus a matrix of `rank` (10 at most, by default).

    `Guide` lists the other arguments.
    """

    def __init__(self, model: Any, *args: Any, rank: int = 10, **options: Any) -> None:
        super().__init__(model, *args, **options)
        size = len(self.centre)
        rank = min(checks.whole("rank", rank), size)
        self.loadings = nn.Parameter(0.1 * _FIRST_SCALE * _noise(self.centre, size, rank))

    def distribution(self) -> Any:
        mean, scale = self._moments()
        loadings = self.unit.unsqueeze(-1) * self.loadings / math.sqrt(self.loadings.shape[1])
        return dist.LowRankMultivariateNormal(mean, loadings, scale.square(), validate_args=False)

    @torch.no_grad()
    def _standardise(self) -> None:
        self.loadings.div_(self.log_scale.exp().unsqueeze(-1))
        super()._standardise()


class FullGaussian(Gaussian):
    """A Gaussian with any covariance. `Guide` lists the arguments."""

    def __init__(self, model: Any, *args: Any, **options: Any) -> None:
        super().__init__(model, *args, **options)
        self.unit = self.unit.diag()  # Lower triangular.
        self.lower = nn.Parameter(torch.zeros_like(self.unit))

    def distribution(self) -> Any:
        factor = self.unit @ _cholesky(self.log_scale, self.lower)
        mean = self.centre + self.unit @ self.loc
        return dist.MultivariateNormal(mean, scale_tril=factor, validate_args=False)

    @torch.no_grad()
    def _start_at(self, mean: Tensor, factor: Tensor) -> None:
        self.centre.copy_(mean)
        self.unit.copy_(torch.linalg.cholesky(factor @ factor.T))
        self.log_scale.zero_()

    @torch.no_grad()
    def _standardise(self) -> None:
        density = self.distribution()
        self.centre.copy_(density.loc), self.unit.copy_(density.scale_tril)
        for parameter in self.parameters():
            parameter.zero_()


class Rescaled(FullGaussian):
    """A Gaussian that keeps the correlations of its start, but for a scale on each of its factors.

    A step costs the square of its size, where `FullGaussian`'s costs the cube.
    """

    def __init__(self, model: Any, *args: Any, **options: Any) -> None:
        super().__init__(model, *args, **options)
        del self.lower

    def distribution(self) -> Any:
        mean, factor = self.centre + self.unit @ self.loc, self.unit * self.log_scale.exp()
        return dist.MultivariateNormal(mean, scale_tril=factor, validate_args=False)


class Mixture(Continuous):
    """A mixture of `components` full Gaussians, for skewed posteriors and those with several modes.

    In Pyro's SVI, `TraceEnum_ELBO` sums over the components, and is far less noisy than
    `Trace_ELBO`. `Guide` lists the other arguments.
    """

    def __init__(self, model: Any, *args: Any, components: int = 4, **options: Any) -> None:
        super().__init__(model, *args, **options)
        count, size = checks.whole("components", components), len(self.centre)
        noise = _noise(self.centre, (count + 1) // 2, size)
        self.logits = nn.Parameter(self.centre.new_zeros(count))
        self.loc = nn.Parameter(torch.cat([noise, -noise])[:count])
        self.log_scale = nn.Parameter(torch.full_like(self.loc, math.log(_FIRST_SCALE)))
        self.lower = nn.Parameter(self.centre.new_zeros(count, size, size))

    def distribution(self) -> GaussianMixture:
        factor = self.unit.unsqueeze(-1) * _cholesky(self.log_scale, self.lower)
        # The weights move slowly, or a component would die before it had found its place.
        logits = 0.1 * self.logits
        return GaussianMixture(logits, self.centre + self.unit * self.loc, factor, False)

    def _weighted_draws(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        mixture, each = self.distribution(), max(4, count // len(self.logits))
        parts = dist.MultivariateNormal(
            mixture.loc, scale_tril=mixture.scale_tril, validate_args=False
        )
        unconstrained = parts.rsample((each,)).flatten(0, 1)
        return (
            unconstrained,
            mixture.logits.softmax(0).repeat(each) / each,
            detached(mixture).log_prob(unconstrained),
        )

    def _draw(self, plates: Plates, args: tuple) -> Values:
        mixture = self.distribution()
        choice = dist.Categorical(logits=mixture.logits)
        k = auxiliary(f"{self._label}_component", choice, enumerate="sequential")
        part = dist.MultivariateNormal(mixture.loc[k], scale_tril=mixture.scale_tril[k])
        unconstrained = auxiliary(f"{self._label}_free", part)
        # Cancel those two sites, and give the model's sites the mixture's density. Pyro's
        # score-function gradient looks for it there.
        joint = choice.log_prob(k) + part.log_prob(unconstrained)
        pyro.factor(f"{self._label}_cancel", -joint, has_rsample=True)
        return self._emit(unconstrained, plates, mixture.log_prob(unconstrained))


def _cholesky(log_diagonal: Tensor, lower: Tensor) -> Tensor:
    """Build a factor in which one step size suits the diagonal and the many entries below it."""
    diagonal = log_diagonal.exp()
    return diagonal.diag_embed() + diagonal.unsqueeze(-1) * lower.tril(-1) / math.sqrt(
        lower.shape[-1]
    )


def _noise(like: Tensor, *shape: int) -> Tensor:
    """Break a symmetry, in the same way every time and without the caller's random stream."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(like)
