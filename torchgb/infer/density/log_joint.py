"""A model's log density in unconstrained coordinates, for a batch of positions."""

import contextlib
import functools
import itertools
import math

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import Values
from torchgb.core.latents.space import Space, probes
from torchgb.core.memory import fits_in_memory
from torchgb.core.random import seeded
from torchgb.infer.density.batched import Density
from torchgb.infer.density.evaluation.bfgs import Optimum
from torchgb.infer.density.evaluation.vectorise import Vectorised
from torchgb.infer.density.gradients import Fault, fault_at
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, no_start, refuse_subsampling, replay, total
from torchgb.infer.density.sparse_priors import Sparse
from torchgb.infer.factor import unscaled

MOST_OPTIMISED = 500  # Coordinates. BFGS keeps a square matrix per chain.
MOST_EXPLORED = 100  # Coordinates in which modes are looked for across the prior.
_SCREENED, _SCREENING = 64, 2**24  # The points for each start, and the entries that they may make.
_WIDE, _TURNS = 30, 12  # A wide prior's spread over the usual step; and the most climbs by it.


class LogJoint:
    """The density of a model that has no discrete sites, or has them summed out.

    `rates`, where it is taken, multiplies the loss: a number, or (positions, observations).
    Densities are those of the whole data, also where each rank has a shard of it.
    """

    def __init__(self, model: PreparedModel, purpose: str) -> None:
        if model.discrete:
            raise InputError(
                f"{purpose} needs continuous sites, but {listing(model.discrete)} are discrete. "
                "Leave sum_out and method out, or use method='gibbs' with a number for eta."
            )
        refuse_subsampling(model, purpose)
        self.model, self.space = model, Space(model.sites.values())
        # One compiled density serves every eta.
        plain, self._eta = unscaled(model)
        function = functools.partial(log_density, plain, self.space)
        self.density = Density(function, plain, key=(id(plain.function), id(plain.sites)))
        self._losses = Vectorised(
            lambda unconstrained: _parts(model, self.space, unconstrained)[1:],
            model.size,
            ranks=model.ranks,
        )
        self.shards = self.density.shards

    def value(self, unconstrained: Tensor, rates: Tensor | float = 1.0) -> Tensor:
        """Map positions (batch, size) to log densities (batch,), in float64."""
        return self.density(unconstrained, self.own_rates(rates, unconstrained), gradient=False)[0]

    def value_and_gradient(
        self, unconstrained: Tensor, rates: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """Return the gradient too."""
        value, gradient = self.density(unconstrained, self.own_rates(rates, unconstrained))
        return value, gradient

    def differentiable(self, unconstrained: Tensor) -> Tensor:
        """Return log densities with their autograd graph, which reaches the model's parameters."""
        return self.density.mapped.differentiable(
            unconstrained, self.own_rates(1.0, unconstrained)
        )[0]

    def maximise(
        self, start: Tensor, rates: Tensor | float, scale: Tensor, tolerance: float, rounds: int
    ) -> Optimum:
        """Go up from each position, as `bfgs.maximise` does."""
        return self.density.maximise(
            start, (self.own_rates(rates, start),), scale, tolerance, rounds
        )

    def losses(self, unconstrained: Tensor) -> Tensor:
        """Map positions to each of this rank's observations' loss, times its weight and eta."""
        if self.model.summed:  # Each is minus the density's slope in its rate.
            rates = unconstrained.new_ones(len(unconstrained), self.model.summed.rows)
            if not self.model.etas:
                return rates
            with torch.enable_grad():
                rates.requires_grad_()
                (value,) = self.density.mapped.differentiable(unconstrained, rates * self._eta)
                return -torch.autograd.grad(value.sum(), rates)[0]
        losses = self._losses(unconstrained)[0]
        return losses[:, : 0 if self.shards.empty else None] / self.shards.size

    @functools.cached_property
    def shard_sizes(self) -> list[int]:
        """How many observations each rank has."""
        return self.shards.gather(self.losses(self.space.centre.unsqueeze(0)).shape[1])

    @property
    def observations(self) -> int:
        return sum(self.shard_sizes)

    def derivatives(self, mode: Tensor, rate: float) -> tuple[Tensor, Tensor]:
        """Return minus the Hessian, and the gradient of each of this rank's observations' term.

        Both are derivatives of the density's gradient: in the position, and in each loss's rate.
        """
        own = self.shard_sizes[self.shards.rank]
        fits_in_memory(
            40 * len(mode) * (own + len(mode)),
            f"The curvature and scores of {len(mode):,} parameters on {own:,} rows",
            "Use fewer parameters, or a number for eta with method='nuts' or a low-rank guide.",
        )
        with contextlib.suppress(NotImplementedError):
            found = self._by_autograd(mode, rate, own)
            if not any(self.shards.gather(any(part.isnan().any() for part in found))):
                return found
        return self._by_differences(mode, rate)

    def _by_differences(self, mode: Tensor, rate: float) -> tuple[Tensor, Tensor]:
        """Torch has no second derivative of some operations, and gives NaN for logcumsumexp's."""
        steps = 1e-2 * self.space.spread
        for _ in range(2):  # The second pass steps a twentieth of an sd.
            shifts = steps.diag()
            left, right = (self.value_and_gradient(mode + s * shifts, rate)[1] for s in (-1, 1))
            square = ((left - right) / (2 * steps[:, None])).double()
            steps = (0.05 * square.diagonal().rsqrt()).nan_to_num(1, 1).clamp(max=0.1).to(mode)
        left, right = (self.losses(mode + sign * shifts).double() for sign in (-1, 1))
        return (square + square.T) / 2, rate * (right - left).T / (2 * shifts.diagonal())

    def _by_autograd(self, mode: Tensor, rate: float, own: int) -> tuple[Tensor, Tensor]:
        hessian, scores, mapped = [], [], self.density.mapped
        for axes in torch.arange(len(mode), device=mode.device).split(1 + mapped.chunk(mode) // 4):
            unconstrained = mode.repeat(len(axes), 1).requires_grad_()
            rates = mode.new_full((len(axes), own + self.shards.empty), rate).requires_grad_()
            (log_density,) = mapped.differentiable(unconstrained, rates * self._eta)
            log_density = log_density + 0 * unconstrained.square().sum(-1)
            (gradient,) = torch.autograd.grad(log_density.sum(), unconstrained, create_graph=True)
            along = gradient.gather(1, axes.unsqueeze(1)).sum()
            rows = torch.autograd.grad(along, [unconstrained, rates], materialize_grads=True)
            hessian.append(rows[0].double())
            scores.append(rows[1][:, :own].double())
        (square,) = self.shards.mean(torch.cat(hessian))
        return -(square + square.T) / 2, -rate / self.shards.size * torch.cat(scores).T

    def own_rates(self, rates: Tensor | float, unconstrained: Tensor) -> Tensor:
        """Return the rates as `density` takes them."""
        if not isinstance(rates, Tensor):
            return unconstrained.new_full((len(unconstrained), 1), rates * self._eta)
        rates = rates if self._eta == 1 else rates * self._eta
        if self.shards.size == 1 or rates.shape[1] == 1:
            return rates
        own = rates.split(self.shard_sizes, 1)[self.shards.rank]
        return rates[:, :1] if self.shards.empty else own

    def gradient_fault(self, points: Tensor | None = None) -> Fault | None:
        """Look for a gradient that is NaN or cut: at the points, or else around the centre."""
        points = probes(self.space.centre, self.space.spread) if points is None else points
        return fault_at(self.value_and_gradient, self.space, points)

    def without_gradient(self, partly: bool = True, unless_constant: bool = True) -> list[str]:
        """Name the sites that move the loss and get no gradient from it, as a threshold does.

        Unless `partly`, none is named if any has a gradient. Else those with a faulty one are too.
        """
        if not self.model.etas:
            return []
        if partly and (fault := self.gradient_fault()):
            return fault.sites
        unconstrained = self.starts(16, optimise=False)
        (base, without), (level, with_loss) = (
            self.value_and_gradient(unconstrained, rate) for rate in (0.0, 1.0)
        )
        if (flat := (without == with_loss).all(0)).all():
            change = level - base  # A loss may be constant, as on features that are all zero.
            varies = (change - change[0]).abs().max() > 1e-9 * (1 + level.abs().max())
            return list(self.space.shapes) if varies or not unless_constant else []
        found, ends = (
            [],
            itertools.accumulate(shape.numel() for shape in self.space.shapes.values()),
        )
        for (name, shape), end in zip(self.space.shapes.items(), ends, strict=True):
            own = torch.zeros_like(flat)
            own[end - shape.numel() : end] = partly
            if (own := own & flat).any():  # A network's idle unit seldom wakes when moved.
                moved = unconstrained.roll(1, 0).where(own, unconstrained)
                change = self.value(moved) - self.value(moved, 0.0) - (level - base)
                if (change.abs() > 1e-6 * (1 + level.abs())).sum() >= 8:
                    found.append(name)
        return found

    def starts(self, chains: int, optimise: bool = True) -> Tensor:
        """Return scattered positions of finite density, moved up to the posterior's bulk.

        Sites that were given a value are not scattered, unless `optimise` is off or they must be.
        """
        if optimise and self.model.summed and self.model.summed.modes:
            modes = self.model.summed.modes.positions
            return modes[torch.arange(chains, device=modes.device) % len(modes)]
        centre, spread = self.space.centre, self.space.spread
        unconstrained = centre.expand(chains, -1)
        bad = torch.ones_like(unconstrained[:, :1], dtype=torch.bool)
        # Far below the centre lie the walls of an exponential, which no optimiser gets away from.
        level = self.value(centre.unsqueeze(0)).nan_to_num(-math.inf, neginf=-math.inf)
        floor = level - 100 * (level.abs() + self.space.size)
        pole = None  # Where the density is infinite.
        free = spread * ~self.space.given if optimise else spread
        radii = (
            [2.0] * 3
            + [2.0**-k for k in (*range(24), *range(24, 64, 4))]
            + [1.5**k for k in range(2, 20)]
        )
        for at, radius in enumerate(radii):
            scattered = centre + radius * (free if at < 8 else spread) * (
                2 * torch.rand_like(unconstrained) - 1
            )
            unconstrained = torch.where(bad, scattered, unconstrained)
            log_density = self.value(unconstrained)
            if pole is None and (log_density == math.inf).any():
                pole = unconstrained[(log_density == math.inf).int().argmax()]
            good = log_density.isfinite() & (log_density > floor)
            if optimise:
                good &= self.value_and_gradient(unconstrained)[1].square().sum(-1).isfinite()
            bad = ~good.unsqueeze(-1)
            if not bad.any():
                break
        # Between infinity and zero may lie one value at which an impossible observation is finite.
        if pole is not None and (bad.any() or radius < 2.0**-10):
            raise no_start(self.model, self.space.constrain(pole)[0])
        if bad.all():
            raise no_start(self.model, self.model.values)
        unconstrained = torch.where(bad, unconstrained[~bad[:, 0]][0], unconstrained)
        if not optimise or self.space.size > MOST_OPTIMISED or not free.any():
            return unconstrained
        if self.space.size <= MOST_EXPLORED and not self.space.given.any():
            # How many numbers it draws hangs on the data's size, which must not move the stream.
            with seeded(int(1e6 * unconstrained[0, 0].item() % 2**31), self.model.device):
                unconstrained[1::2] = self.screened(unconstrained[1::2])
        # The bulk lies about size / 2 below the mode, and a funnel's mode is no place to start.
        found = self._climbed(unconstrained, free, self.space.size / 2)
        # Where a value underflows, float64 or the model's own code may part from the density.
        values = self.space.constrain(found)[0]
        sound = self.value(self.space.unconstrain(values)).isfinite()
        return found.where(sound.unsqueeze(-1), unconstrained)

    def _climbed(self, starts: Tensor, scale: Tensor, tolerance: float) -> Tensor:
        """Go up, and then in turn by long steps in the coordinates that have wide priors.

        Far from a regression's coefficients, its sd grows until short steps in those gain nothing.
        """
        wide = self.space.prior_spread * (self.space.prior_spread > _WIDE * scale) * (scale > 0)
        found = self.maximise(starts, 1.0, scale, tolerance, 150)
        for _ in range(_TURNS if wide.any() else 0):
            further = self.maximise(found.position, 1.0, wide, tolerance, 150)
            if not (gained := further.value > found.value + 2 * tolerance + 5).any():
                break
            moved = further.position.where(gained.unsqueeze(-1), found.position)
            found = self.maximise(moved, 1.0, scale, tolerance, 150)
        return found.position

    def screened(self, starts: Tensor) -> Tensor:
        """Replace each start by the best of some points across the whole prior, if it is better."""
        count, (chains, size) = min(_SCREENED, _SCREENING // self.model.size), starts.shape
        count = min(self.shards.gather(count))
        if not chains or count < 4:
            return starts
        noise = torch.randn(count, chains, size, dtype=starts.dtype, device=starts.device)
        points = self.space.centre + 1.5 * self.space.prior_spread * noise
        # Half of them move one coordinate alone, since among many a point is seldom good in all.
        sizes = torch.rand_like(noise[::2])
        points[::2] = points[::2].where(sizes == sizes.amax(-1, keepdim=True), starts)
        points[0] = starts
        try:
            value, gradient = self.value_and_gradient(points.flatten(0, 1))
        except (ArithmeticError, IndexError, RuntimeError, ValueError):  # Not so far out, then.
            return starts
        value = value.where((value + gradient.square().sum(-1)).isfinite(), -math.inf)
        return points[
            value.view(count, chains).argmax(0), torch.arange(chains, device=value.device)
        ]


def log_density(
    model: PreparedModel, space: Space, unconstrained: Tensor, rates: Tensor
) -> tuple[Tensor]:
    """Return the log density at one position, with each loss multiplied by its rate."""
    if model.summed:
        values, log_jacobians = space.constrain(unconstrained)
        summed = model.summed.log_density(
            lambda discrete: site_factors(model, space, unconstrained, values | discrete), rates
        )
        return (summed + total(log_jacobians),)
    rest, losses = _parts(model, space, unconstrained)
    return (rest - (rates * losses).sum(dtype=torch.float64),)


def site_factors(
    model: PreparedModel, space: Space, unconstrained: Tensor, values: Values
) -> Values:
    """Return each site's log density. `values` are those at `unconstrained`, and any others."""
    nodes = replay(model, values)
    factors = log_factors(nodes)
    for at, site in enumerate(space.sites):
        if isinstance(site.transform, Sparse):
            node = nodes[site.name]
            exact = site.transform.log_prior(node["fn"], space.split(unconstrained)[at])
            factors[site.name] = scale_and_mask(exact, node["scale"], node["mask"])
    return factors


def _parts(model: PreparedModel, space: Space, unconstrained: Tensor) -> tuple[Tensor, Tensor]:
    values, log_jacobians = space.constrain(unconstrained)
    factors = site_factors(model, space, unconstrained, values)
    losses = [-factors.pop(name).flatten() for name in model.etas]
    rest = total(factors) + total(log_jacobians)
    return rest, losses[0] if len(losses) == 1 else torch.cat([unconstrained[:0], *losses])
