"""Coordinates for Dirichlet, beta and gamma sites whose concentrations are small.

Under a concentration of 0.01 the log of a share is often below -100. The share underflows, so its
density must come from its log. And a tail that long beside a steep wall suits no step size, so the
coordinates are drawn in towards the middle by an inverse hyperbolic sine.
"""

import abc
from dataclasses import replace
from typing import Any

import torch
import torch.distributions as dist
from torch import Tensor
from torch.distributions import Transform, constraints
from torch.nn.functional import logsigmoid, pad

from torchgb.core.random import seeded
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import replay

_SPARSE = 0.5  # Concentrations below this.
_KNEE = 3.0  # Within this of zero, the coordinates are nearly the usual logs or logits.


def in_logs(model: PreparedModel) -> PreparedModel:
    """Return the model with its sparse sites in these coordinates."""
    with seeded(0, model.device), torch.no_grad():
        sites, nodes = dict(model.sites), replay(model, model.values)
    for name, site in model.sites.items():
        prior = _bare(nodes[name]["fn"])
        if (found := _concentrations(prior)) is not None and (found < _SPARSE).any():
            kind = next(kind for family, kind in _KINDS.items() if isinstance(prior, family))
            sites[name] = replace(site, transform=kind())
    return replace(model, sites=sites)


class Sparse(Transform, abc.ABC):
    """A map from unconstrained coordinates that also gives the logs on which the prior depends."""

    bijective = True
    domain: Any = constraints.real

    @abc.abstractmethod
    def logs(self, stretched: Tensor) -> Tensor:
        """Map the usual coordinates to logs, along a last axis."""

    def log_prior(self, prior: Any, unconstrained: Tensor) -> Tensor:
        """Return `prior.log_prob(self(free))`, also where that value underflows."""
        bare, logs = _bare(prior), self.logs(_stretched(unconstrained))
        shapes: Any = _concentrations(bare)
        value = ((shapes - 1) * logs - shapes.lgamma()).sum(-1)
        if isinstance(bare, dist.Gamma):
            value = value + bare.concentration * bare.rate.log() - bare.rate * logs[..., 0].exp()
        else:
            value = value + shapes.sum(-1).lgamma()
        for _ in range(len(prior.event_shape) - len(bare.event_shape)):
            value = value.sum(-1)
        return value

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        stretch = (x / _KNEE).cosh().log()
        logs = self.logs(_stretched(x)).sum(-1)
        return logs + (stretch.sum(-1) if self.domain.event_dim else stretch)


class _Positive(Sparse):
    codomain = constraints.positive

    def logs(self, stretched: Tensor) -> Tensor:
        return stretched.unsqueeze(-1)

    def _call(self, x: Tensor) -> Tensor:
        return _exp(_stretched(x))

    def _inverse(self, y: Tensor) -> Tensor:
        return _drawn_in(y.log())


class _Share(Sparse):
    codomain = constraints.unit_interval

    def logs(self, stretched: Tensor) -> Tensor:
        return logsigmoid(torch.stack([stretched, -stretched], -1))

    def _call(self, x: Tensor) -> Tensor:
        return _exp(logsigmoid(_stretched(x))).clamp(max=1 - torch.finfo(x.dtype).eps)

    def _inverse(self, y: Tensor) -> Tensor:
        return _drawn_in(y.logit())


class _Simplex(Sparse):
    """Stick breaking."""

    domain, codomain = constraints.real_vector, constraints.simplex

    def logs(self, stretched: Tensor) -> Tensor:
        logits = stretched - _later(stretched).log()
        return pad(logsigmoid(logits), (0, 1)) + pad(logsigmoid(-logits).cumsum(-1), (1, 0))

    def _call(self, x: Tensor) -> Tensor:
        return _exp(self.logs(_stretched(x)))

    def _inverse(self, y: Tensor) -> Tensor:
        logs = y.clamp(min=torch.finfo(y.dtype).tiny).log()
        logits = logs[..., :-1] - logs.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
        return _drawn_in(logits + _later(logits).log())

    def forward_shape(self, shape: Any) -> Any:
        return (*shape[:-1], shape[-1] + 1)

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-1], shape[-1] - 1)


class StickBreaking(torch.distributions.StickBreakingTransform):
    """Torch's coordinates, worked out in logs so that the smallest shares keep their digits."""

    def _call(self, x: Tensor) -> Tensor:
        return _Simplex()(_drawn_in(x))

    def _inverse(self, y: Tensor) -> Tensor:
        return _stretched(_Simplex()._inverse(y))


_KINDS: dict[type, Any] = {dist.Gamma: _Positive, dist.Beta: _Share, dist.Dirichlet: _Simplex}


def _bare(prior: Any) -> Any:
    while isinstance(prior, dist.Independent):
        prior = prior.base_dist
    return prior


def _concentrations(prior: Any) -> Tensor | None:
    """Return them along a last axis, if the prior's density is that of one of the families."""
    density = getattr(type(prior), "log_prob", None)
    if density is dist.Beta.log_prob:
        return torch.stack([prior.concentration1, prior.concentration0], -1)
    if density is dist.Gamma.log_prob:
        return prior.concentration.unsqueeze(-1)
    return prior.concentration if density is dist.Dirichlet.log_prob else None


def _stretched(unconstrained: Tensor) -> Tensor:
    return _KNEE * (unconstrained / _KNEE).sinh()


def _drawn_in(stretched: Tensor) -> Tensor:
    return _KNEE * (stretched / _KNEE).asinh()


def _later(logits: Tensor) -> Tensor:
    return torch.arange(logits.shape[-1], 0, -1, dtype=logits.dtype, device=logits.device)


def _exp(logs: Tensor) -> Tensor:
    return logs.exp().clamp(min=torch.finfo(logs.dtype).tiny)
