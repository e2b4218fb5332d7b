"""Move the true values and the variance functions. See `compiled.subjects` and `.splines`."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgb.methods.deconvolution.batched.matrices import (
    accepts,
    cholesky,
    gamma,
    log_diagonal,
    times,
)
from torchgb.methods.deconvolution.problem import BASES, SMOOTH_RATE, SMOOTH_SHAPE, Specification
from torchgb.methods.deconvolution.scales import basis, scale

Gaussians = tuple[Tensor, Tensor]  # Means (chains, n, p) and precisions (chains, n, p, p)


class ReplicateRows(NamedTuple):
    """The data, on the device."""

    measured: Tensor  # (rows, p)
    seen: Tensor  # (rows, p)
    subject: Tensor  # (rows,)
    times_seen: Tensor  # (subjects, p)
    weight: Tensor  # (subjects,)

    def total(self, values: Tensor) -> Tensor:
        """Sum (chains, rows, ...) within subjects."""
        sums = values.new_zeros(len(values), len(self.weight), *values.shape[2:])
        # On a GPU, `index_add_` sums in any order, so a seed would not fix the result.
        if not values.is_cpu:
            sums.transpose(0, 1).index_put_((self.subject,), values.transpose(0, 1), True)
            return sums
        return sums.index_add_(1, self.subject, values)


class _Point(NamedTuple):
    """A state, with what a Gauss-Newton proposal from it needs."""

    density: Tensor  # With the proposal's normaliser
    factor: Tensor
    drift: Tensor

    @classmethod
    def of(cls, density: Tensor, gradient: Tensor, curvature: Tensor) -> "_Point":
        factor = cholesky(curvature)
        drift = torch.linalg.solve_triangular(factor, gradient.unsqueeze(-1), upper=False)
        return cls(density + log_diagonal(factor), factor, drift.squeeze(-1))

    def propose(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """Return a change of the state, and the noise in it."""
        noise = (step * (2 - step)).sqrt() * torch.randn_like(self.drift)
        whitened = (step * self.drift + noise).unsqueeze(-1)
        return torch.linalg.solve_triangular(self.factor.mT, whitened, upper=True).squeeze(
            -1
        ), noise

    def gain(self, there: "_Point", change: Tensor, noise: Tensor, step: Tensor) -> Tensor:
        """Return the log Metropolis ratio of a proposal."""
        back = times(there.factor.mT, change) + step * there.drift
        asymmetry = ((noise.square() - back.square()) / (2 * step * (2 - step))).sum(-1)
        return there.density - self.density + asymmetry


def _random_step(longest: Tensor) -> Tensor:
    return (2 * (1 - torch.rand_like(longest)) * longest).clamp(max=1).unsqueeze(-1)


def move_subjects(
    data: ReplicateRows,
    x: Tensor,
    errors: Tensor,
    tuned: Tensor,
    spline: Tensor,
    fixed: Specification,
    truth: Gaussians,
    error: Gaussians,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the next true values and scaled errors, and the probabilities of acceptance."""

    def evaluate(x: Tensor) -> tuple[_Point, Tensor]:
        size, slope = scale(x, spline.unsqueeze(1), fixed)
        at, inverse, steep = (part.index_select(1, data.subject) for part in (x, 1 / size, slope))
        scaled = torch.where(data.seen, (data.measured - at) * inverse, errors)
        derivative = -(inverse + scaled * steep) * data.seen
        own, offset = x - truth[0], scaled - error[0]
        own_pull, pull = times(truth[1], own), times(error[1], offset)
        density = (
            own * own_pull + data.total(offset * pull)
        ) / 2 + data.times_seen * size.abs().log()
        gradient = own_pull + data.total(pull * derivative) + data.times_seen * slope
        curvature = data.total(error[1] * derivative.unsqueeze(-1) * derivative.unsqueeze(-2))
        curvature += truth[1] + (data.times_seen * slope.square()).diag_embed()
        return _Point.of(-density.sum(-1), -gradient, curvature), scaled

    step, (here, errors_here) = _random_step(tuned), evaluate(x)
    change, noise = here.propose(step)
    there, errors_there = evaluate(x + change)
    chance = here.gain(there, change, noise, step).clamp(max=0).exp().nan_to_num(0)
    taken = (torch.rand_like(chance) < chance).unsqueeze(-1)
    errors = torch.where(taken.index_select(1, data.subject), errors_there, errors_here)
    return torch.where(taken, x + change, x), errors, chance


def _pull(i: int, errors: Tensor, error: Gaussians) -> Tensor:
    return (error[1][..., i, :] * (errors - error[0])).sum(-1)


def draw_missing(i: int, data: ReplicateRows, errors: Tensor, error: Gaussians) -> None:
    """Draw variable i's missing scaled errors in place, given the rest of their rows."""
    own = error[1][..., i, i]
    change = torch.randn_like(own) * own.rsqrt() - _pull(i, errors, error) / own
    errors[..., i] += change * ~data.seen[:, i]


def move_spline(
    i: int,
    data: ReplicateRows,
    x: Tensor,
    errors: Tensor,
    spline: Tensor,
    anchor: Tensor,
    error: Gaussians,
    force: bool,
) -> None:
    """Take one Metropolis step in variable i's coefficients, changing `spline` and `errors`."""
    start, heights, count = spline[:, i], basis(x[..., i]), data.times_seen[:, i]
    differences = torch.eye(BASES, dtype=x.dtype, device=x.device).diff(n=2, dim=0)
    rough = start.diff(n=2).square().sum(-1)
    smoothness = gamma(SMOOTH_SHAPE + (BASES - 2) / 2, SMOOTH_RATE + rough / 2)
    prior = smoothness[:, None, None] * (differences.T @ differences) + anchor[i]
    seen = errors[..., i] * data.seen[:, i]
    squares = data.total(error[1][..., i, i] * seen.square())
    crosses = data.total(_pull(i, errors, error) * seen) - squares

    def evaluate(change: Tensor) -> tuple[_Point, Tensor]:
        rise, pull = times(heights, change), times(prior, start + change)
        shrink = (-rise).exp()
        square, cross = squares * shrink.square(), crosses * shrink
        loss = (data.weight * (count * rise + square / 2 + cross)).sum(-1)
        gradient = times(heights.mT, data.weight * (square + cross - count)) - pull
        curvature = heights.mT @ (heights * (data.weight * (square + count)).unsqueeze(-1)) + prior
        return _Point.of(-loss - (pull * (start + change)).sum(-1) / 2, gradient, curvature), shrink

    step, (here, _) = _random_step(torch.ones_like(rough)), evaluate(torch.zeros_like(start))
    change, noise = here.propose(step)
    there, shrink = evaluate(change)
    taken = accepts(here.gain(there, change, noise, step)) | (there.density > here.density) & force
    taken = taken.unsqueeze(-1)
    spline[:, i] += torch.where(taken, change, 0)
    errors[..., i] *= torch.where(taken & data.seen[:, i], shrink.index_select(1, data.subject), 1)
