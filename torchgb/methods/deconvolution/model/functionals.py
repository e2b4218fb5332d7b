"""What a mixture says about its variables, whichever way its components are numbered."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchgb.core.fit import Name
from torchgb.distributions import GaussianMixture

ENTRIES = 2**21  # How many numbers a working tensor may hold
_NEGLIGIBLE = 1e-5  # The weight below which a component is left out of an average of draws


class Mixtures(NamedTuple):
    """Gaussian mixtures, with any leading axes."""

    weights: Tensor  # (..., K)
    loc: Tensor  # (..., K, p)
    scale_tril: Tensor  # (..., K, p, p)

    def affine(self, shift: Tensor | float, factor: Tensor) -> "Mixtures":
        """Return the mixtures of `shift + factor * x`, for a factor (..., p)."""
        factor = factor.unsqueeze(-2)
        signs = factor.sign().unsqueeze(-2)  # These keep the diagonal positive.
        scale_tril = factor.unsqueeze(-1) * self.scale_tril * signs
        return Mixtures(self.weights, shift + factor * self.loc, scale_tril)

    def marginal(self, at: Sequence[int]) -> "Mixtures":
        """Keep these variables, in this order."""
        rows = self.scale_tril[..., list(at), :]
        if list(at) != list(range(len(at))):
            rows = torch.linalg.qr(rows.mT, mode="r").R.mT  # Squaring would lose half the digits.
            rows = rows * rows.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
        return Mixtures(self.weights, self.loc[..., list(at)], rows[..., : len(at)])

    def thinned(self, most: int) -> "Mixtures":
        """Map (chains, draws, ...) to at most `most` evenly spaced draws (draws, ...)."""
        step = -(-self.weights.shape[:2].numel() // most)
        return Mixtures(*(part.flatten(0, 1)[::step] for part in self))

    def pooled(self) -> "Mixtures":
        """Average the mixtures into one."""
        kept = self.weights > _NEGLIGIBLE
        weights = self.weights[kept]
        return Mixtures(weights / weights.sum(), self.loc[kept], self.scale_tril[kept])

    def occupied(self) -> "Mixtures":
        """Sort the components by weight, and drop the places that have none in any mixture."""
        count = int((self.weights > 0).sum(-1).max())
        weights, at = self.weights.topk(count)
        loc = self.loc.take_along_dim(at.unsqueeze(-1), -2)
        return Mixtures(weights, loc, self.scale_tril.take_along_dim(at[..., None, None], -3))

    def to(self, like: Tensor) -> "Mixtures":
        """Take the dtype and device of a tensor."""
        return Mixtures(*(part.to(like) for part in self))

    def log_prob(self, x: Tensor) -> Tensor:
        """Map points (..., p), which broadcast with the mixtures, to their log density."""
        return self.distribution().log_prob(x)

    def distribution(self) -> GaussianMixture:
        """Return the mixtures as a distribution."""
        return GaussianMixture(self.weights.log(), self.loc, self.scale_tril, validate_args=False)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the means (..., p) and covariances (..., p, p)."""
        return mixed_moments(self.weights, self.loc, self.scale_tril @ self.scale_tril.mT)

    def summaries(self) -> dict[str, Tensor]:
        """Return means, sds and, if there are pairs, correlations in the order of `pairs`."""
        return as_summaries(*self.moments())

    def marginal_cdfs(self, x: Tensor) -> Tensor:
        """Map a value per variable (..., p) to the share of each variable below it."""
        whitened = (x.unsqueeze(-2) - self.loc) / self.scale_tril.norm(dim=-1)
        return (self.weights.unsqueeze(-1) * ndtr(whitened)).sum(-2)

    def quantiles(self, share: float) -> Tensor:
        """Return each variable's quantile (..., p), by bisection."""
        own = self.loc + self.scale_tril.norm(dim=-1) * ndtri(self.loc.new_tensor(share))
        low, high = own.amin(-2), own.amax(-2)
        for _ in range(60):
            middle = (low + high) / 2
            under = self.marginal_cdfs(middle) < share
            low, high = torch.where(under, middle, low), torch.where(under, high, middle)
        return (low + high) / 2

    def boxes(
        self,
        lower: Tensor,
        upper: Tensor,
        points: int,
        moved: Callable[[Tensor, slice], Tensor] = lambda corner, gaussians: corner,
    ) -> Tensor:
        """Map corners (boxes, p) to each box's probability, (..., boxes).

        Genz, "Numerical Computation of Multivariate Normal Probabilities". Each component takes
        `points` Sobol points under a shift of its own, so the components' errors average out.
        With one variable the result is exact. `moved` may map corners (boxes, 1, p) to other ones
        for each of a run of the flattened components.
        """
        size, count = self.loc.shape[-1], self.weights.numel()
        points = points if size > 1 else 1
        loc, factor = self.loc.reshape(count, size), self.scale_tril.reshape(count, size, size)
        grid = torch.quasirandom.SobolEngine(size).draw(points, dtype=loc.dtype).to(loc.device)
        generator = torch.Generator().manual_seed(0)
        shifts = torch.rand(count, 1, size, generator=generator, device="cpu").to(loc)
        results = []
        for low, high in zip(
            *(c.split(1 + ENTRIES // (count * points)) for c in (lower, upper)), strict=True
        ):
            step, masses = 1 + ENTRIES // points, []
            for run in (slice(first, first + step) for first in range(0, count, step)):
                corners = moved(low.unsqueeze(1), run), moved(high.unsqueeze(1), run)
                masses.append(_genz(*corners, grid, loc[run], factor[run], shifts[run]))
            mass = torch.cat(masses, -1).unflatten(-1, self.weights.shape)
            results.append((mass * self.weights).sum(-1))
        return torch.cat(results).movedim(0, -1)


def _genz(
    lower: Tensor, upper: Tensor, grid: Tensor, loc: Tensor, factor: Tensor, shifts: Tensor
) -> Tensor:
    """Return each box's probability under each Gaussian, (boxes, Gaussians)."""
    mass = loc.new_ones(())
    whites: list[Tensor] = []
    for i in range(loc.shape[1]):
        centre = loc[:, i, None] + sum(factor[:, i, j, None] * w for j, w in enumerate(whites))
        low, high = (
            ndtr((corner[..., i, None] - centre) / factor[:, i, i, None])
            for corner in (lower, upper)
        )
        mass = mass * (high - low)
        if i + 1 < loc.shape[1]:
            uniform = (2 * (grid[:, i] + shifts[..., i]).frac() - 1).abs()  # Folded: periodic.
            whites.append(ndtri((low + uniform * (high - low)).clamp(1e-300, 1 - 1e-16)))
    return mass.mean(-1)


def mixed_moments(weights: Tensor, loc: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Map components' weights, means and covariances to their mixture's mean and covariance."""
    mean = (weights.unsqueeze(-1) * loc).sum(-2)
    offset = (loc - mean.unsqueeze(-2)).unsqueeze(-1)
    return mean, (weights[..., None, None] * (covariance + offset * offset.mT)).sum(-3)


def as_summaries(mean: Tensor, covariance: Tensor) -> dict[str, Tensor]:
    """See `Mixtures.summaries`."""
    sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    row, column = torch.triu_indices(sd.shape[-1], sd.shape[-1], 1, device=sd.device)
    correlation = covariance[..., row, column] / (sd[..., row] * sd[..., column])
    return {"mean": mean, "sd": sd} | ({"correlation": correlation} if len(row) else {})


def pairs(names: Sequence[Name]) -> list[Name]:
    """Name the pairs of variables."""
    return [f"{first}, {second}" for first, second in itertools.combinations(names, 2)]
