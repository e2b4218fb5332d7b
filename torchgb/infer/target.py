"""A model's log density in free coordinates, for a batch of positions."""

import functools
import math

import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.memory import fits_in_memory
from torchgb.core.ranks import ALONE
from torchgb.core.sites import Survey
from torchgb.core.space import Space
from torchgb.infer.mapped import Mapped
from torchgb.infer.optimize import maximise
from torchgb.infer.replay import log_factors, no_start, refuse_subsampling, replay, total

_MOST_CLIMBED = 500  # Coordinates. The climb keeps a square matrix per chain.


class Target:
    """The density of a model without discrete sites.

    `rates`, where it is taken, multiplies the loss: a number, or (positions, observations).
    Densities are those of the whole data, also where each rank has a shard of it.
    """

    def __init__(self, model: Survey, purpose: str) -> None:
        if model.discrete:
            raise InputError(
                f"{purpose} needs continuous sites, but {listing(model.discrete)} are discrete. "
                "Sum them out, or use method='gibbs' with a number for eta."
            )
        refuse_subsampling(model, purpose)
        self.model, self.space = model, Space(model.sites.values())
        density = functools.partial(log_density, model, self.space)
        mapped = functools.partial(Mapped, size=model.size, ranks=model.ranks)
        self.density, self._sloped = mapped(density), mapped(density, gradient=True)
        self._losses = mapped(lambda free: _parts(model, self.space, free)[1:])
        #: The ranks over which sums of rows must be added up.
        self.shards = model.ranks if model.ranks.sharded else ALONE

    def value(self, free: Tensor, rates: Tensor | float = 1.0) -> Tensor:
        """Map positions (batch, size) to log densities (batch,), in float64."""
        return self.shards.mean(*self.density(free, self._own_rates(rates, free)))[0]

    def value_and_gradient(
        self, free: Tensor, rates: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """Return the gradient too."""
        value, gradient = self.shards.mean(*self._sloped(free, self._own_rates(rates, free)))
        return value, gradient

    def losses(self, free: Tensor) -> Tensor:
        """Map positions to each of this rank's observations' loss, times its weight and eta."""
        losses = self._losses(free)[0]
        return losses[:, : 0 if self.shards.empty else None] / self.shards.size

    @functools.cached_property
    def _rows(self) -> list[int]:
        return self.shards.gather(self.losses(self.space.centre.unsqueeze(0)).shape[1])

    @property
    def observations(self) -> int:
        return sum(self._rows)

    def derivatives(self, mode: Tensor, rate: float) -> tuple[Tensor, Tensor]:
        """Return minus the Hessian, and the gradient of each of this rank's observations' term.

        Both are derivatives of the density's gradient: in the position, and in each loss's rate.
        """
        hessian, scores, own = [], [], self._rows[self.shards.rank]
        fits_in_memory(
            40 * len(mode) * (own + len(mode)),
            f"The curvature and scores of {len(mode):,} parameters on {own:,} rows",
            "Use fewer parameters, or a number for eta with method='nuts' or a low-rank guide.",
        )
        for axes in torch.arange(len(mode), device=mode.device).split(1 + self.density.chunk // 4):
            free = mode.repeat(len(axes), 1).requires_grad_()
            rates = mode.new_full((len(axes), own + self.shards.empty), rate).requires_grad_()
            height = self.density.differentiable(free, rates)[0] + 0 * free.square().sum(-1)
            (gradient,) = torch.autograd.grad(height.sum(), free, create_graph=True)
            along = gradient.gather(1, axes.unsqueeze(1)).sum()
            rows = torch.autograd.grad(along, [free, rates], materialize_grads=True)
            hessian.append(rows[0].double())
            scores.append(rows[1][:, :own].double())
        (square,) = self.shards.mean(torch.cat(hessian))
        return -(square + square.T) / 2, -rate / self.shards.size * torch.cat(scores).T

    def _own_rates(self, rates: Tensor | float, free: Tensor) -> Tensor:
        if not isinstance(rates, Tensor):
            return free.new_full((len(free), 1), rates)
        if self.shards.size == 1 or rates.shape[1] == 1:
            return rates
        own = rates.split(self._rows, 1)[self.shards.rank]
        return rates[:, :1] if self.shards.empty else own

    def lacks_gradient(self) -> bool:
        """Whether there is a loss that adds nothing to the gradient, as a 0-1 loss does."""
        free = self.starts(16, climb=False)
        without, with_loss = (self.value_and_gradient(free, rate)[1] for rate in (0.0, 1.0))
        return bool(self.model.etas) and torch.equal(without, with_loss)

    def starts(self, chains: int, climb: bool = True) -> Tensor:
        """Return scattered positions of finite density, moved up to the posterior's bulk."""
        centre, spread = self.space.centre, self.space.spread
        free = centre.expand(chains, -1)
        bad = torch.ones_like(free[:, :1], dtype=torch.bool)
        # Far below the centre lie the walls of an exponential, which no climb gets down from.
        level = self.value(centre.unsqueeze(0)).nan_to_num(-math.inf, neginf=-math.inf)
        floor = level - 100 * (level.abs() + self.space.size)
        for radius in [2.0] * 3 + [2.0**-k for k in range(24)] + [1.5**k for k in range(2, 20)]:
            scattered = centre + radius * spread * (2 * torch.rand_like(free) - 1)
            free = torch.where(bad, scattered, free)
            height = self.value(free)
            good = height.isfinite() & (height > floor)
            if climb:
                good &= self.value_and_gradient(free)[1].square().sum(-1).isfinite()
            bad = ~good.unsqueeze(-1)
            if not bad.any():
                break
        if bad.all():
            raise no_start(self.model, self.model.values)
        free = torch.where(bad, free[~bad[:, 0]][0], free)
        if not climb or self.space.size > _MOST_CLIMBED:
            return free
        # The bulk lies about size / 2 below the mode, and a funnel's mode is no place to start.
        return maximise(self.value_and_gradient, free, spread, self.space.size / 2, 150).position


def log_density(model: Survey, space: Space, free: Tensor, rates: Tensor) -> tuple[Tensor]:
    """Return the log density at one position, with each loss multiplied by its rate."""
    rest, losses = _parts(model, space, free)
    return (rest - (rates * losses).sum(dtype=torch.float64),)


def _parts(model: Survey, space: Space, free: Tensor) -> tuple[Tensor, Tensor]:
    values, log_jacobians = space.constrain(free)
    factors = log_factors(replay(model, values))
    losses = [-factors.pop(name).flatten() for name in model.etas]
    rest = total(factors) + total(log_jacobians)
    return rest, losses[0] if len(losses) == 1 else torch.cat([free[:0], *losses])
