"""Draw a mixture's labels, weights and means. See `compiled.mixtures`."""

import torch
from torch import Tensor

from torchgb.kernels import mixture_responsibilities
from torchgb.methods.deconvolution.batched.matrices import (
    accepts,
    cholesky,
    gamma,
    gaussian,
    gram,
    inverse,
    log_diagonal,
    times,
)
from torchgb.methods.deconvolution.problem import MEAN_VARIANCE, WEIGHT_TRIES, Mixture


def draw_labels(points: Tensor, mixture: Mixture, path: str) -> Tensor:
    """Map points (chains, n, p) to components (chains, n)."""
    odds = mixture_responsibilities(points, mixture.weights.log(), *mixture[1:3], path=path)
    running = odds.cumsum(-1)
    total = running[..., -1:]
    return (running[..., :-1] <= torch.rand_like(total) * total).sum(-1)


def pick(table: Tensor, labels: Tensor) -> Tensor:
    """Map a table (chains, K, ...) and labels (chains, n) to entries (chains, n, ...)."""
    offsets = torch.arange(len(table), device=labels.device).unsqueeze(-1) * table.shape[1]
    rows = table.flatten(0, 1).index_select(0, (labels + offsets).flatten())
    return rows.unflatten(0, labels.shape)


def summarise(points: Tensor, weight: Tensor, labels: Tensor, loc: Tensor) -> tuple[Tensor, ...]:
    """Return each component's weighted count, and its sum and scatter about its own mean."""
    components, size = loc.shape[1:]
    member = (labels.unsqueeze(1) == torch.arange(components, device=loc.device)[:, None]) * weight
    offset = points - pick(loc, labels)
    squares = (offset.unsqueeze(-1) * offset.unsqueeze(-2)).flatten(-2)
    return member.sum(-1), member @ offset, (member @ squares).unflatten(-1, (size, size))


def _dirichlet(count: Tensor) -> Tensor:
    weights = gamma(count + 1 / count.shape[-1], 1.0)
    return weights / weights.sum(-1, keepdim=True)


def _average(weights: Tensor, values: Tensor) -> Tensor:
    return (weights.unsqueeze(-1) * values).sum(-2)


def _whiten_average(weights: Tensor, variance: Tensor) -> Tensor:
    return inverse(cholesky((weights.square()[..., None, None] * variance).sum(-3)))


def draw_weights_and_means(
    mixture: Mixture, count: Tensor, total: Tensor, correlation: Tensor, centred: bool
) -> Mixture:
    """Draw both given the labels and covariances. If `centred`, the mixture's mean is zero."""
    own = gram(inverse(mixture.scale_tril))
    linear = times(own, count.unsqueeze(-1) * mixture.loc + total)
    precision = count[..., None, None] * own + gram(inverse(cholesky(correlation))) / MEAN_VARIANCE
    loc = gaussian(precision, linear)
    if not centred:
        return mixture._replace(weights=_dirichlet(count), loc=loc)

    variance = gram(inverse(cholesky(precision)))
    tried = torch.cat([mixture.weights[None], _dirichlet(count.expand(WEIGHT_TRIES, -1, -1))])
    whitening = _whiten_average(tried, variance)
    whitened = times(whitening, _average(tried, times(variance, linear)))
    density = log_diagonal(whitening) - whitened.square().sum(-1) / 2
    density += loc.shape[-1] / 2 * tried.square().sum(-1).log()
    weights, current = tried[0], density[0]
    for proposal, proposed in zip(tried[1:], density[1:], strict=True):
        taken = accepts(proposed - current)
        weights = torch.where(taken.unsqueeze(-1), proposal, weights)
        current = torch.where(taken, proposed, current)
    pooled = gram(_whiten_average(weights, variance))
    for _ in range(2):
        excess = times(pooled, _average(weights, loc))
        loc = loc - weights.unsqueeze(-1) * times(variance, excess.unsqueeze(1))
    return mixture._replace(weights=weights, loc=loc)
