"""The distribution of usual values that are positive, or that are zero on some days."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import logsigmoid
from torch.special import ndtr, ndtri

from torchgb.distributions import GaussianMixture
from torchgb.methods.deconvolution.model.box_cox import BoxCox
from torchgb.methods.deconvolution.model.functionals import (
    ENTRIES,
    Mixtures,
    as_summaries,
    mixed_moments,
)

#: How many nodes integrate over no log odds, one, two, and more. Up to two, they are an even grid
#: within `_REACH` sds, and beyond that Sobol points.
_NODE_COUNTS, _REACH = (1, 40, 12**2, 256), 4.2
_POOLED = 8000  # The most Gaussians that an average of draws is split into
_MOMENT_NODES, _HERMITE_TERMS = 10, 5
_BISECTIONS, _SECANTS = 8, 3
_NEGLIGIBLE = 1e-6  # The weight of a part that may be dropped


@functools.cache
def hermite_rule(count: int) -> tuple[Tensor, Tensor]:
    """Return Gauss's nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return torch.from_numpy(nodes), torch.from_numpy(weights / weights.sum())


def usual_values(latent: Tensor, box_cox: BoxCox, episodic: Sequence[int]) -> Tensor:
    """Map working values and then log odds, (..., p + q), to chances times amounts (..., p)."""
    size = len(box_cox.power)
    values = box_cox.inverse(latent[..., :size])
    values[..., list(episodic)] *= latent[..., size:].sigmoid()
    return values


@dataclass(frozen=True)
class Population:
    """Gaussian mixtures on the working scale, read in the user's units. See `Mixtures`.

    `latent` has a coordinate y for each of the p variables, and then the log odds a of each
    episodic one. A usual value is `sigmoid(a) * box_cox.inverse(y) - origin`.
    """

    latent: Mixtures
    box_cox: BoxCox
    episodic: Sequence[int] = ()
    origin: Tensor | None = None

    def marginal(self, at: Sequence[int]) -> "Population":
        """Keep these variables, in this order."""
        at, size = list(at), len(self.box_cox.power)
        episodic = [place for place, variable in enumerate(at) if variable in self.episodic]
        odds = [size + self.episodic.index(at[place]) for place in episodic]
        origin = None if self.origin is None else self.origin[at]
        return Population(
            self.latent.marginal(at + odds), self.box_cox.select(at), episodic, origin
        )

    def thinned(self, most: int) -> "Population":
        """See `Mixtures.thinned`."""
        return replace(self, latent=self.latent.thinned(most))

    def pooled(self) -> "Population":
        """Average the mixtures into one."""
        return replace(self, latent=self.latent.pooled())

    def to(self, like: Tensor) -> "Population":
        """Take the dtype and device of a tensor."""
        origin = None if self.origin is None else self.origin.to(like)
        return Population(self.latent.to(like), self.box_cox, self.episodic, origin)

    def distribution(self) -> "TransformedMixture":
        """Return the mixtures as a distribution."""
        return TransformedMixture(self)

    def values(self, latent: Tensor) -> Tensor:
        """Map points (..., p + q) of the latent mixtures to usual values (..., p)."""
        values = usual_values(latent, self.box_cox, self.episodic)
        return values if self.origin is None else values - self.origin

    def log_prob(self, x: Tensor) -> Tensor:
        """Map points (..., p), which broadcast with the mixtures, to their log density."""
        x = self._from_zero(x)
        outside = self.box_cox.forward(x.detach()).isneginf().any(-1)
        x = x.masked_fill(outside.unsqueeze(-1), 1)
        if not self.episodic:
            working, slope = self.box_cox.with_slope(x)
            return (self.latent.log_prob(working) + slope).masked_fill(outside, -math.inf)
        given, log_chances = self._given_odds()
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        whitening = torch.linalg.solve_triangular(given.scale_tril, identity, upper=False)
        constant = given.weights.log() - x.shape[-1] * math.log(2 * math.pi) / 2
        constant = constant + whitening.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        rows, loc = whitening.movedim((-2, -1), (0, 1)).contiguous(), given.loc.movedim(-1, 0)

        def density_at(points: Tensor) -> Tensor:
            working, total = self.box_cox.with_slope(points.unsqueeze(-2), log_chances)
            offsets = [own - mean for own, mean in zip(working.unbind(-1), loc, strict=True)]
            for i, row in enumerate(rows):
                whitened = sum(row[j] * offsets[j] for j in range(i + 1))
                total = total - whitened * whitened / 2
            return (constant + total).logsumexp(-1)

        own = x.shape[max(0, x.ndim - given.weights.ndim) :]  # The axes that meet the mixtures'
        parts = x.reshape(-1, *own).split(1 + ENTRIES // 8 // constant.numel())
        density = torch.cat([density_at(part) for part in parts])
        shape = torch.broadcast_shapes(outside.shape, given.weights.shape[:-1])
        return density.reshape(shape).masked_fill(outside, -math.inf)

    def component_moments(self) -> tuple[Tensor, Tensor]:
        """Return each component's mean (..., K, p) and covariance (..., K, p, p)."""
        leading, count = self.latent.weights.shape, self._node_count()
        singles = Mixtures(*(part.flatten(0, len(leading) - 1) for part in self.latent))
        step = 1 + ENTRIES // 8 // (count * _MOMENT_NODES * len(self.box_cox.power))
        shifts = _shifts(len(singles.weights), len(self.episodic)).to(singles.loc)
        parts = zip(*(part.split(step) for part in (*singles[1:], shifts)), strict=True)
        means, covariances = zip(*(self._moments(count, *part) for part in parts), strict=True)
        mean = torch.cat(means).unflatten(0, leading)
        mean = mean if self.origin is None else mean - self.origin
        return mean, torch.cat(covariances).unflatten(0, leading)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the means (..., p) and covariances (..., p, p)."""
        return mixed_moments(self.latent.weights, *self.component_moments())

    def summaries(self) -> dict[str, Tensor]:
        """See `Mixtures.summaries`."""
        if len(self.episodic) < 2:
            return as_summaries(*self.moments())
        size = len(self.box_cox.power)  # No entry needs more than two log odds, and most need one.
        daily = [at for at in range(size) if at not in self.episodic]
        mean = self.latent.loc.new_empty(*self.latent.weights.shape[:-1], size)
        covariance = mean.diag_embed()
        for chosen in (
            *itertools.combinations(self.episodic, 2),
            *([*daily, m] for m in self.episodic),
        ):
            at = torch.tensor(chosen, device=mean.device)
            mean[..., at], covariance[..., at.unsqueeze(-1), at] = self.marginal(chosen).moments()
        return as_summaries(mean, covariance)

    def marginal_cdfs(self, x: Tensor) -> Tensor:
        """Map a value per variable (p,) to the share of each variable below it."""
        x = self._from_zero(x)
        shares = self.latent.marginal(range(len(x))).marginal_cdfs(self.box_cox.forward(x))
        for at in self.episodic:
            own = self.marginal([at])
            shares[..., at] = own._share_below(*own._given_odds(), x[at, None])
        return shares

    def quantiles(self, share: float) -> Tensor:
        """Return each variable's quantile (..., p)."""
        size = len(self.box_cox.power)
        found = self.box_cox.inverse(self.latent.marginal(range(size)).quantiles(share))
        for at in self.episodic:
            own = self.marginal([at])
            found[..., at, None] = own._quantile(share, found[..., at, None])
        return found if self.origin is None else found - self.origin

    def boxes(self, lower: Tensor, upper: Tensor, points: int) -> Tensor:
        """See `Mixtures.boxes`."""
        lower, upper = self._from_zero(lower), self._from_zero(upper)
        if not self.episodic:
            return self.latent.boxes(
                self.box_cox.forward(lower), self.box_cox.forward(upper), points
            )
        given, log_chances = self._given_odds()

        def moved(corner: Tensor, gaussians: slice) -> Tensor:
            own = {at: logs.flatten()[gaussians] for at, logs in log_chances.items()}
            return self.box_cox.with_slope(corner, own)[0]

        return given.boxes(lower, upper, max(2, points // self._node_count()), moved)

    def _from_zero(self, x: Tensor) -> Tensor:
        return x if self.origin is None else x + self.origin

    def _node_count(self) -> int:
        count = _NODE_COUNTS[min(len(self.episodic), 3)]
        return min(count, max(2, _POOLED // self.latent.weights.shape[-1]))

    def _split(self, loc: Tensor, factor: Tensor, shifts: Tensor, count: int) -> tuple[Tensor, ...]:
        """Split Gaussians (...) at `count` values of the log odds.

        Return the parts' weights (..., M), their means and log chances (..., M, p), and the
        Cholesky factor that they share, (..., 1, p, p).
        """
        size, odds = len(self.box_cox.power), len(self.episodic)
        order = [*range(size, size + odds), *range(size)]
        _, loc, factor = Mixtures(loc, loc, factor).marginal(order)
        nodes, weights = _nodes(shifts, count)
        moved = loc.unsqueeze(-2) + nodes @ factor[..., :odds].mT
        log_chance = torch.zeros_like(moved[..., odds:])
        log_chance[..., list(self.episodic)] = logsigmoid(moved[..., :odds])
        return weights, moved[..., odds:], log_chance, factor[..., None, odds:, odds:]

    def _given_odds(self) -> tuple[Mixtures, dict[int, Tensor]]:
        """Return mixtures in whose components the chances are fixed, and the logs of those."""
        outer, count = self.latent.weights, self._node_count()
        shifts = _shifts(outer.numel(), len(self.episodic)).to(outer).unflatten(0, outer.shape)
        weights, loc, log_chance, factor = self._split(*self.latent[1:], shifts, count)
        weights = (outer.unsqueeze(-1) * weights).flatten(-2)
        weights, kept = weights.topk(int((weights > _NEGLIGIBLE).sum(-1).max()))
        loc, log_chance = (
            own.flatten(-3, -2).take_along_dim(kept.unsqueeze(-1), -2) for own in (loc, log_chance)
        )
        factor = factor.squeeze(-3).take_along_dim(kept[..., None, None] // count, -3)
        given = Mixtures(weights / weights.sum(-1, keepdim=True), loc, factor)
        return given, {at: log_chance[..., at].contiguous() for at in self.episodic}

    def _share_below(self, given: Mixtures, log_chances: dict[int, Tensor], x: Tensor) -> Tensor:
        """The CDF of one variable at x (..., 1)."""
        working = self.box_cox.with_slope(x.unsqueeze(-2), log_chances)[0]
        whitened = (working - given.loc)[..., 0] / given.scale_tril[..., 0, 0]
        return (given.weights * ndtr(whitened)).sum(-1)

    def _quantile(self, share: float, amount: Tensor) -> Tensor:
        """That of one episodic variable. Its amounts' quantile (..., 1) is an upper bound.

        The search is in the log of the log of their ratio, by bisection and then false position.
        """
        split = self._given_odds()
        low, high = (torch.full_like(amount, end) for end in (-10.0, 5.0))
        at_low, at_high = torch.full_like(amount, 1 - share), torch.full_like(amount, -share)
        for step in range(_BISECTIONS + _SECANTS + 1):
            middle = low.lerp(high, 0.5 if step < _BISECTIONS else at_low / (at_low - at_high))
            value = amount * (-middle.exp()).exp()
            if step < _BISECTIONS + _SECANTS:
                excess = self._share_below(*split, value).unsqueeze(-1) - share
                over = excess > 0
                low, high = torch.where(over, middle, low), torch.where(over, high, middle)
                at_low, at_high = excess.where(over, at_low), at_high.where(over, excess)
        return value

    def _moments(
        self, count: int, loc: Tensor, factor: Tensor, shifts: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Given the log odds, covariances follow from Hermite coefficients, by Mehler's formula."""
        weights, loc, log_chance, factor = self._split(loc, factor, shifts, count)
        sd, (nodes, masses) = factor.norm(dim=-1), (r.to(loc) for r in hermite_rule(_MOMENT_NODES))
        points = torch.addcmul(
            loc.contiguous(), sd.expand_as(loc).contiguous(), nodes.view(-1, 1, 1, 1)
        )
        values = self.box_cox.inverse(points).contiguous().mul_(log_chance.exp().contiguous())
        means = torch.tensordot(masses, values, 1)
        mean = (weights.unsqueeze(-1) * means).sum(-2)
        root = weights.sqrt().unsqueeze(-1).expand_as(means).contiguous()
        offset, values = (means - mean.unsqueeze(-2)) * root, (values - means) * root
        unit = (factor / sd.unsqueeze(-1)).squeeze(-3)
        correlation, within = unit @ unit.mT, 0 * unit
        before, polynomial = torch.ones_like(nodes), nodes
        for n in range(1, _HERMITE_TERMS + 1):
            coefficients = torch.tensordot(masses * polynomial, values, 1)
            within += correlation**n * (coefficients.mT @ coefficients)
            before, polynomial = polynomial, (nodes * polynomial - n**0.5 * before) / (n + 1) ** 0.5
        within.diagonal(dim1=-2, dim2=-1).copy_(torch.tensordot(masses, values.square(), 1).sum(-2))
        return mean, within + offset.mT @ offset


def normal_rule(count: int, size: int) -> tuple[Tensor, Tensor]:
    """Return rules for `count` standard normals: nodes (count, M, size) and weights (count, M)."""
    return _nodes(_shifts(count, size).double(), _NODE_COUNTS[min(size, 3)])


def _shifts(count: int, size: int) -> Tensor:
    """Return even points (count, size) in the unit cube, so that components' errors cancel."""
    primes = [n for n in range(2, 114) if all(n % m for m in range(2, n))][:size]
    steps = torch.tensor(primes, dtype=torch.float64, device="cpu").sqrt()
    return (torch.arange(count, device="cpu").unsqueeze(-1) * steps + 0.5).frac()


def _nodes(shifts: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Map shifts (..., q) to a rule for a standard normal: nodes (..., M, q), weights (..., M)."""
    size, shifts = shifts.shape[-1], shifts.unsqueeze(-2)
    steps = torch.arange(count, dtype=shifts.dtype, device=shifts.device).unsqueeze(-1)
    if size in (1, 2) and count == _NODE_COUNTS[size]:
        side = round(count ** (1 / size))
        places = steps if size == 1 else torch.cat([steps // side, steps % side], -1)
        nodes = _REACH * (2 * (places + shifts) / side - 1)
        return nodes, (-nodes.square().sum(-1) / 2).softmax(-1)
    cube = steps / count
    if size > 1:
        with torch.device("cpu"):
            cube = torch.quasirandom.SobolEngine(size).draw(count).to(shifts)
    nodes = ndtri((cube + shifts).frac().clamp(1e-6, 1 - 1e-6))
    return nodes, nodes.new_full(nodes.shape[:-1], 1 / count)


class TransformedMixture(GaussianMixture):
    """A mixture whose components are Gaussian on the working scale.

    `loc` and `scale_tril` give each component's mean and covariance in the user's units. The
    density, the samples and the support are those of the transformed components.
    """

    def __init__(self, population: Population) -> None:
        self._population, (loc, covariance) = population, population.component_moments()
        limits = torch.finfo(loc.dtype)
        diagonal = covariance.diagonal(dim1=-2, dim2=-1)
        diagonal += 100 * limits.eps * diagonal + limits.tiny
        factor = torch.linalg.cholesky_ex(covariance).L
        super().__init__(population.latent.weights.log(), loc, factor, validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        positive, origin = self._population.box_cox.positive.tolist(), self._population.origin
        if all(positive):
            bound = constraints.positive if origin is None else constraints.greater_than(-origin)
            return constraints.independent(bound, 1)
        bounds = [0.0] * len(positive) if origin is None else (-origin).tolist()
        each = [
            constraints.greater_than(bound) if own else constraints.real
            for own, bound in zip(positive, bounds, strict=True)
        ]
        return constraints.independent(constraints.cat(each, -1, [1] * len(each)), 1)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "TransformedMixture":
        new = object.__new__(TransformedMixture)
        new.__dict__ = self.__dict__ | vars(super().expand(batch_shape))
        return new

    def sample(self, sample_shape: Any = ()) -> Tensor:
        latent = self._population.latent.distribution().expand(self.batch_shape)
        return self._population.values(latent.sample(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        density = self._population.log_prob(value)
        return density.expand(torch.broadcast_shapes(density.shape, self.batch_shape))

    def responsibilities(self, value: Tensor) -> Tensor:
        weights, loc, factor = self._population.latent
        singles = Mixtures(torch.ones_like(weights)[:, None], loc[:, None], factor[:, None])
        density = replace(self._population, latent=singles).log_prob(value.unsqueeze(-2))
        return (density + self.logits).softmax(-1)
