"""Priors as a location plus a scale times standard noise, entry by entry.

A log-normal's entries are the logs of its values. A multivariate normal's are each taken given
those before it.
"""

import copy
import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Independent, LogNormal, MultivariateNormal

_FAMILIES = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.Gumbel, dist.LogNormal)
_FAMILIES += (dist.Logistic, dist.SoftLaplace, dist.MultivariateNormal)  # type: ignore[assignment]


def family_of(law: Any) -> Any:
    """Return the law without what reshapes it, if it is of these families and is not masked."""
    while isinstance(law, Independent | dist.torch_distribution.ExpandedDistribution):
        law = law.base_dist
    return law if type(law) in _FAMILIES else None


def scale_of(law: Any) -> Tensor:
    if isinstance(law, MultivariateNormal):
        return law._unbroadcasted_scale_tril.diagonal(0, -2, -1)
    return law.scale


def noise_of(law: Any, x: Tensor) -> Tensor:
    """Map entries to their noise."""
    if isinstance(law, MultivariateNormal):
        return _solved(law._unbroadcasted_scale_tril, x - law.loc)
    return (x - law.loc) / law.scale


def pulled(law: Any, pull: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
    """Return the entries and their noise, for which noise = rest - pull * location."""
    if not isinstance(law, MultivariateNormal):
        noise = rest - pull * law.loc
        return law.loc + law.scale * noise, noise
    lower = law._unbroadcasted_scale_tril
    mixed = pull.unsqueeze(-1) * lower.tril(-1) + torch.eye(lower.shape[-1]).to(lower)
    noise = _solved(mixed, rest - pull * law.loc)
    return law.loc + (lower * noise.unsqueeze(-2)).sum(-1), noise


def log_densities(law: Any, x: Tensor, noise: Tensor) -> Tensor:
    """Return each entry's term of `log_prob`, also where the entry cannot hold its noise."""
    if isinstance(law, MultivariateNormal | LogNormal):
        found = -(noise**2 + math.log(math.tau)) / 2
    else:
        standard = copy.copy(law)
        standard.loc, standard.scale = noise.new_zeros(()), noise.new_ones(())
        standard._validate_args = False
        found = standard.log_prob(noise)
    found = found - scale_of(law).log()
    return found - x if isinstance(law, LogNormal) else found


def _solved(lower: Tensor, vectors: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, vectors.unsqueeze(-1), upper=False).squeeze(-1)
