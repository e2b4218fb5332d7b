"""Draw a mixture's covariances, and their prior's parameters. See `compiled.covariances`."""

import torch
from torch import Tensor

from torchgb.methods.deconvolution.batched.matrices import (
    accepts,
    cholesky,
    gamma,
    gaussian,
    gram,
    inverse,
    log_diagonal,
    wishart_root,
)
from torchgb.methods.deconvolution.problem import (
    DIAGONAL_RATE,
    DIAGONAL_SHAPE,
    FIRST_SHAPE,
    LATER_SHAPE,
    LONGEST_DEGREES,
    NOISE_RATE,
    NOISE_SHAPE,
    Mixture,
)


def _move_degrees(degrees: Tensor, centre: Tensor, count: Tensor, scatter: Tensor) -> Tensor:
    """Take a Metropolis step in `degrees` (chains,), given groups (chains, groups, ...)."""
    size = centre.shape[-1]
    place = (degrees - size - 1).log() + 2 * torch.rand_like(degrees) * torch.randn_like(degrees)
    proposal = torch.where((place > 0) & (place < LONGEST_DEGREES), size + 1 + place.exp(), degrees)
    both = torch.stack([degrees, proposal]).unsqueeze(-1)
    scale = both[..., None, None] * centre.unsqueeze(1)
    evidence = both * log_diagonal(cholesky(scale))
    evidence = evidence - (both + count) * log_diagonal(cholesky(scale + scatter))
    for sign, total in (1, both + count), (-1, both):
        halves = (total.unsqueeze(-1) - torch.arange(size, device=total.device)) / 2
        evidence = evidence + sign * halves.lgamma().sum(-1)
    return torch.where(accepts((evidence[1] - evidence[0]).sum(-1)), proposal, degrees)


def draw_hierarchy(mixture: Mixture, count: Tensor, scatter: Tensor) -> Mixture:
    """Update Psi and both degrees of freedom. The covariances must be drawn next."""
    nu, g = mixture.degrees.unbind(-1)
    half, diagonal = g.unsqueeze(-1) / 2, mixture.shared.diagonal(dim1=-2, dim2=-1)
    centre = gamma(DIAGONAL_SHAPE + half, DIAGONAL_RATE + half * diagonal).diag_embed()
    shares = nu.unsqueeze(-1) * (count > 0)
    total = shares.sum(1)
    pooled = (shares[..., None, None] * gram(inverse(mixture.scale_tril))).sum(1)
    g = _move_degrees(g, centre, total.unsqueeze(1), pooled.unsqueeze(1))
    whitening = inverse(cholesky(pooled + g[:, None, None] * centre))
    shared = gram(wishart_root(g + total, centre.shape[-1]) @ whitening)
    nu = _move_degrees(nu, shared, count, scatter)
    return mixture._replace(degrees=torch.stack([nu, g], -1), shared=shared)


def draw_inverse_wishart(mixture: Mixture, count: Tensor, scatter: Tensor) -> Mixture:
    """Draw each covariance from its conjugate posterior."""
    nu = mixture.degrees[:, :1]
    root = cholesky(nu[..., None, None] * mixture.shared.unsqueeze(1) + scatter)
    return mixture._replace(scale_tril=root @ inverse(wishart_root(nu + count, root.shape[-1])))


def _pseudo_points(mixture: Mixture, count: Tensor, scatter: Tensor) -> tuple[Tensor, Tensor]:
    size, width = mixture.loadings.shape[-2:]
    points = torch.nn.functional.pad(cholesky(scatter), (0, width))
    left = count.unsqueeze(-1) - torch.arange(size + width, device=count.device)
    whitened = torch.randn_like(left.unsqueeze(-2).repeat(1, 1, width, 1)).tril(size - 1)
    whitened *= left.clamp(0, 1).sqrt().unsqueeze(-2)
    squares = gamma(left[..., size:].clamp(min=1e-9) / 2, 0.5) * (left[..., size:] > 0)
    whitened[..., size:] += squares.sqrt().diag_embed()
    weighted = (mixture.loadings / mixture.noise.unsqueeze(-1)).mT
    identity = torch.eye(width, dtype=count.dtype, device=count.device)
    whitening = inverse(cholesky(weighted @ mixture.loadings + identity))
    return points, whitening.mT @ (whitened + whitening @ weighted @ points)


def _draw_shrinkage(loadings: Tensor, shrinkage: Tensor) -> tuple[Tensor, Tensor]:
    (size, width), shrinkage = loadings.shape[-2:], shrinkage.clone()
    local = gamma(1.0, (1 + shrinkage.cumprod(-1).unsqueeze(-2) * loadings.square()) / 2)
    squares = (local * loadings.square()).sum(-2)
    for h in range(width):
        shrinkage[..., h] = 1
        rate = 1 + (shrinkage.cumprod(-1) * squares)[..., h:].sum(-1) / 2
        shape = (LATER_SHAPE if h else FIRST_SHAPE) + size * (width - h) / 2
        shrinkage[..., h] = gamma(shape, rate)
    return shrinkage, local * shrinkage.cumprod(-1).unsqueeze(-2)


def draw_factor_analysers(
    mixture: Mixture, count: Tensor, scatter: Tensor, spherical: bool
) -> Mixture:
    """Update loadings and noise. The noise is per variable or, if `spherical`, per component."""
    points, scores = _pseudo_points(mixture, count, scatter)
    shrinkage, prior = _draw_shrinkage(mixture.loadings, mixture.shrinkage)
    noise = mixture.noise.unsqueeze(-1)
    precision = gram(scores.mT).unsqueeze(2) / noise.unsqueeze(-1) + prior.diag_embed()
    loadings = gaussian(precision, points @ scores.mT / noise)
    squares = (points - loadings @ scores).square().sum(-1)
    counts, axis = count.unsqueeze(-1).expand_as(squares), 2 if spherical else 1
    shape, rate = counts.sum(axis, keepdim=True) / 2, squares.sum(axis, keepdim=True) / 2
    noise = (1 / gamma(NOISE_SHAPE + shape, NOISE_RATE + rate)).expand_as(squares)
    scale_tril = cholesky(gram(loadings.mT) + noise.diag_embed())
    return mixture._replace(
        scale_tril=scale_tril, loadings=loadings, shrinkage=shrinkage, noise=noise
    )
