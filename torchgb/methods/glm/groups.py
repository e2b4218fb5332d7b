"""The groups' coefficients, shrunk towards the common ones: the second stage of `glm`."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.linalg import matrix_power, transport
from torchgb.infer.calibration.design import Design
from torchgb.infer.calibration.leverage import at_least
from torchgb.infer.calibration.meat import meat, summed_curvatures
from torchgb.infer.mcmc.short_chains import ShortChains
from torchgb.losses import QuasiLikelihood

_POOLED_ROWS = 20  # A group's dispersion is pulled to the pooled one, as by this many rows.
_LEAST_CLUSTERS = 5  # In a group. With fewer, its own level takes up what they share.
_ENTRIES = 2**21
_EXACT = (
    "The coefficients did not settle, as happens when they fit the response, or one wild value of "
    "it, exactly. Remove columns that determine it, correct that value, or give dispersion."
)


@dataclass(frozen=True)
class GroupedRows:
    """Standardised data, sorted by group. A binomial `y` is a share of `weights` trials."""

    family: str
    x: Tensor  # (n, p)
    y: Tensor
    weights: Tensor
    offset: Tensor
    group: Tensor
    sizes: list[int]

    def losses(self, linear: Tensor, at: slice = slice(None)) -> Tensor:
        """Map x'theta (..., rows) to each row's loss."""
        return self.weights[at] * QuasiLikelihood(self.family)(linear + self.offset[at], self.y[at])

    def moments(self, linear: Tensor, at: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance function. The links are canonical."""
        linear = linear + self.offset[at]
        if self.family == "gaussian":
            return linear, torch.ones_like(linear)
        mean = linear.exp() if self.family == "poisson" else linear.sigmoid()
        return mean, mean if self.family == "poisson" else mean * (-linear).sigmoid()

    def by_group(self, values: Tensor) -> Tensor:
        """Sum rows (n, ...) to groups (K, ...)."""
        return values.new_zeros(len(self.sizes), *values.shape[1:]).index_add_(
            0, self.group, values
        )


@dataclass(frozen=True)
class Modes:
    theta: Tensor  # (K, p)
    covariance: Tensor  # (K, p, p)
    pearson: Tensor  # (K,): the sum of squared Pearson residuals.
    freedom: Tensor  # (K,): the rows less the effective number of coefficients.


def modes(
    rows: GroupedRows, centre: Tensor, spread: Tensor, dispersion: Tensor, start: Tensor
) -> Modes:
    """Newton's method with halved steps, for every group at once, under N(centre, spread^2)."""

    def objective(theta: Tensor) -> Tensor:
        losses = rows.by_group(rows.losses((rows.x * theta[rows.group]).sum(1)))
        return losses / dispersion + ((theta - centre) / spread).square().sum(1) / 2

    theta = start
    for _ in range(200):
        mean, variance = rows.moments((rows.x * theta[rows.group]).sum(1))
        weights = rows.weights / dispersion[rows.group]
        slope = rows.by_group(rows.x * (weights * (rows.y - mean)).unsqueeze(1))
        slope = slope - (theta - centre) / spread**2
        curved = rows.x * (weights * variance).unsqueeze(1)
        hessian = torch.stack([rows.by_group(curved * x.unsqueeze(1)) for x in rows.x.T], 1)
        covariance = torch.linalg.inv(hessian + (spread**-2).diag())
        step = (covariance @ slope.unsqueeze(2)).squeeze(2)
        moving, before = (step * slope).sum(1) > 1e-6, objective(theta)
        if not moving.any():
            squares = rows.weights * (rows.y - mean).square() / variance.clamp(min=1e-300)
            used = (covariance * hessian).sum((1, 2))
            return Modes(
                theta, covariance, rows.by_group(squares), used.new_tensor(rows.sizes) - used
            )
        for _ in range(60):
            if not (worse := moving & ~(objective(theta + step) < before)).any():
                break
            step[worse] /= 2
        theta = theta + step
    raise InputError(_EXACT)


def tune(
    rows: GroupedRows, common: Tensor, spread: Tensor | None, dispersion: Tensor, fixed: bool
) -> tuple[Tensor, Tensor, Modes]:
    """Estimate each coefficient's spread between groups (p,) and each group's dispersion (K,).

    The spread maximises the Laplace approximation to the marginal likelihood. One degree of freedom
    goes to the common coefficients, and one to a gamma prior that keeps the spread off zero (Chung
    et al., "A nondegenerate penalized likelihood estimator for variance parameters in multilevel
    models"). The dispersion is Pearson's, unless `fixed`.
    """
    count = len(rows.sizes)
    learned, theta = spread is None, common.repeat(count, 1)
    spread = torch.ones_like(common) if spread is None else spread
    for _ in range(300):
        found = modes(rows, common, spread, dispersion, theta)
        theta, before = found.theta, torch.cat([spread, dispersion])
        if learned:
            squares = (theta - common).square() + found.covariance.diagonal(0, 1, 2)
            spread = (squares.sum(0) / max(count - 2, 1)).sqrt().clamp(max=10)
        if not fixed:
            pooled = found.pearson.sum() / found.freedom.sum()
            if not pooled > 1e-18:
                raise InputError(_EXACT)
            dispersion = (found.pearson + _POOLED_ROWS * pooled) / (found.freedom + _POOLED_ROWS)
        if (torch.cat([spread, dispersion]) / before - 1).abs().max() < 1e-3:
            break
    found = modes(rows, common, spread, dispersion, theta)
    if torch.linalg.cholesky_ex(found.covariance).info.any():
        raise InputError(_EXACT)
    return spread, dispersion, found


def jeffreys_slope(
    rows: GroupedRows, spread: Tensor, dispersion: Tensor, near: Modes
) -> tuple[Tensor, Modes]:
    """Return the slope of Jeffreys' prior for one group, and the mode that it gives (Firth's)."""
    slope = 0 * spread
    for _ in range(50):
        mean, variance = rows.moments(rows.x @ near.theta[0])
        leverage = (
            rows.weights * variance * (rows.x @ near.covariance[0] * rows.x).sum(1) / dispersion
        )
        change = rows.x.T @ (leverage * (0.5 - mean * (rows.family == "binomial"))) - slope
        if change @ near.covariance[0] @ change < 1e-4:
            break
        slope = slope + change / 2
        near = modes(rows, spread**2 * slope, spread, dispersion, near.theta)
    return slope, near


def for_the_population(rows: GroupedRows, common: Tensor, pooled: Modes) -> Tensor:
    """Widen draws of the common coefficients to their variance with the groups as clusters."""
    mean, variance = rows.moments(rows.x @ pooled.theta[0])
    curves = rows.x * (rows.weights * variance).sqrt().unsqueeze(1)
    factor = matrix_power(curves.T @ curves, -0.5)
    scores, curves = (
        rows.x @ factor * (rows.weights * (rows.y - mean)).unsqueeze(1),
        curves @ factor,
    )
    curvatures = functools.partial(summed_curvatures, curves)
    found = meat(Design(rows.group.cpu()), scores, factor, curves.square().sum(1), curvatures)
    middle = common.mean((0, 1))
    whitened = torch.linalg.solve(factor, (common[0] - middle).T)
    own = whitened @ whitened.T / (whitened.shape[1] - 1)
    return middle + (factor @ transport(own, at_least(found.covariance, own)) @ whitened).T[None]


def draw(
    rows: GroupedRows, common: Tensor, spread: Tensor, dispersion: Tensor, near: Modes
) -> tuple[Tensor, list[int]]:
    """Draw (draws, K, p) given each draw of `common`. Also list the groups that did not mix.

    The groups are independent, so each has chains of its own. A Gaussian one needs none.
    """
    factors, draws, unmixed, start = torch.linalg.cholesky(near.covariance), [], [], 0
    shift = (common - common.mean(0)) / spread**2

    @torch.enable_grad()
    def density(k: int, at: slice, centre: Tensor, whitened: Tensor) -> tuple[Tensor, Tensor]:
        theta = (centre + whitened @ factors[k].T).requires_grad_()
        value, step = -((theta - common) / spread).square().sum(1) / 2, 1 + _ENTRIES // len(theta)
        (gradient,) = torch.autograd.grad(value.sum(), theta)
        for first in range(at.start, at.stop, step):  # One graph at a time bounds the memory.
            part = slice(first, min(first + step, at.stop))
            term = -rows.losses(theta @ rows.x[part].T, part).sum(1) / dispersion[k]
            value, gradient = value + term, gradient + torch.autograd.grad(term.sum(), theta)[0]
        return value.detach(), gradient @ factors[k]

    for k, size in enumerate(rows.sizes):
        centre, whitened = near.theta[k] + shift @ near.covariance[k], torch.randn_like(common)
        if rows.family != "gaussian":
            chains = ShortChains(whitened, has_gradient=True)
            whitened = chains.settle(
                functools.partial(density, k, slice(start, start + size), centre)
            )
            if not chains.mixed:
                unmixed.append(k)
        draws.append(centre + whitened @ factors[k].T)
        start += size
    return torch.stack(draws, 1), unmixed


def adjusted(
    rows: GroupedRows,
    theta: Tensor,
    common: Tensor,
    spread: Tensor,
    dispersion: Tensor,
    near: Modes,
    design: Design,
) -> Tensor:
    """Stretch each group's draws about their conditional means, to its sandwich covariance.

    A group's own estimate is noisy, so it is pulled towards the model's, as its dispersion is.
    """
    mean, variance = rows.moments((rows.x * near.theta[rows.group]).sum(1))
    weights, size = rows.weights / dispersion[rows.group], len(spread)
    factors, parts, start = torch.linalg.cholesky(near.covariance), [], 0
    for factor, count in zip(factors, rows.sizes, strict=True):
        at, start = slice(start, start + count), start + count
        x, own = rows.x[at] @ factor, design.at(at)
        own = Design(
            own.clusters if own.info.get("clusters", 0) >= _LEAST_CLUSTERS else None, None, own.lags
        )
        curvatures = weights[at] * variance[at]
        scores, assumed = (
            x * (weights[at] * (rows.y[at] - mean[at])).unsqueeze(1),
            x.T * curvatures @ x,
        )
        enough = count > max(2 * size, _LEAST_CLUSTERS)
        found = (
            meat(own, scores, factor, curvatures * x.square().sum(1)).covariance
            if enough
            else assumed
        )
        parts.append((assumed, found, enough * own.info.get("clusters", count)))
    assumed, found = (torch.stack([part[at] for part in parts]) for at in (0, 1))
    units = spread.new_tensor([part[2] for part in parts]).view(-1, 1, 1)
    effect = found.diagonal(0, 1, 2).sum() / assumed.diagonal(0, 1, 2).sum() if design else 1.0
    wanted = (units * found + _POOLED_ROWS * effect * assumed) / (units + _POOLED_ROWS)
    eye = torch.eye(size, dtype=spread.dtype, device=spread.device)
    roots = torch.stack([matrix_power(own, 0.5, least=1e-6) for own in eye - assumed + wanted])
    shift = (common - common.mean(0)) / spread**2
    centres = theta.mean(0) + torch.einsum("dp,kpq->dkq", shift, near.covariance)
    return centres + torch.einsum(
        "kpq,dkq->dkp", factors @ roots @ factors.inverse(), theta - centres
    )
