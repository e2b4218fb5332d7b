"""Models of an undirected network. Their data are a symmetric matrix of zeros and ones."""

import math
from collections.abc import Mapping
from typing import Any

import pyro
import pyro.distributions as dist
import torch
import torch.nn.functional as F
from pyro.poutine.util import is_validation_enabled
from torch import Tensor, nn
from torch.special import log_ndtr

from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.core.latents.sites import Values
from torchgb.core.placement import on_device
from torchgb.methods.discrete.networks import entropy

_ENTRIES = 2**21  # In one chunk of (samples, variables, nodes).


class StochasticBlockModel(nn.Module):
    """Each node is in one of K blocks, the site "z", and links depend on the two ends' blocks.

    Args:
        rates: The probability of a link between any two blocks, symmetric (K, K).
        shares: The blocks' prior probabilities (K,). Equal by default.
    """

    rates: Tensor
    shares: Tensor

    def __init__(self, rates: Any, shares: Any = None) -> None:
        super().__init__()
        rates = torch.as_tensor(rates)
        if rates.ndim != 2 or not rates.equal(rates.T) or not ((rates > 0) & (rates < 1)).all():
            raise InputError("rates must be a symmetric matrix, with entries between 0 and 1.")
        shares = torch.ones_like(rates[0]) if shares is None else torch.as_tensor(shares).to(rates)
        if shares.shape != rates.shape[:1] or not (shares > 0).all():
            raise InputError(f"shares must be {len(rates)} positive numbers, one for each block.")
        self.register_buffer("rates", rates)
        self.register_buffer("shares", shares / shares.sum())

    def forward(self, links: Tensor) -> None:
        """Run the model on links (nodes, nodes). The diagonal is not read."""
        with on_device(links.device):
            row, column = _pairs(links)
            with pyro.plate("nodes", len(links)):
                z = pyro.sample("z", dist.Categorical(self.shares))
            _observe(self.rates.logit()[z[..., row], z[..., column]], links[row, column])

    def conditionals(
        self, site: str, values: Mapping[str, Tensor], index: Tensor, links: Tensor
    ) -> Tensor:
        """See `infer.MSNG`."""
        member = F.one_hot(values["z"], len(self.shares)).to(self.rates)  # (samples, nodes, K)
        own = member[:, index]
        linked = links[index].to(member) @ member - links[index, index, None].to(own) * own
        others = member.sum(1, keepdim=True) - own
        return self.shares.log() + linked @ self.rates.logit() + others @ (-self.rates).log1p()


class ProbitFeatures(nn.Module):
    """Each node has D binary features, the site "z". P(link) = Phi(bias + sum_d w_d z_id z_jd).

    Args:
        weights: The w_d, (D,).
        bias: The probit of a link between nodes that share no feature.
        share: The prior probability of each feature.
    """

    weights: Tensor

    def __init__(self, weights: Any, bias: float, share: float = 0.5) -> None:
        super().__init__()
        weights = torch.as_tensor(weights)
        if weights.ndim != 1 or not (weights.isfinite().all() and math.isfinite(bias)):
            raise InputError(
                "weights must be a finite vector, one for each feature, and bias a number."
            )
        self.register_buffer("weights", weights if weights.is_floating_point() else weights.float())
        self.bias, self.share = float(bias), checks.fraction("share", share)
        self._log_odds = math.log(self.share / (1 - self.share))

    def forward(self, links: Tensor) -> None:
        """Run the model on links (nodes, nodes). The diagonal is not read."""
        with on_device(links.device):
            row, column = _pairs(links)
            with pyro.plate("nodes", len(links), dim=-2), pyro.plate("features", len(self.weights)):
                z = pyro.sample("z", dist.Bernoulli(self.weights.new_tensor(self.share)))
            probit = (self.bias + z * self.weights @ z.mT)[..., row, column]
            probit = probit.unsqueeze(-2) if z.ndim > 2 else probit  # Under a plate of particles.
            _observe(log_ndtr(probit) - log_ndtr(-probit), links[row, column])

    def conditionals(
        self, site: str, values: Mapping[str, Tensor], index: Tensor, links: Tensor
    ) -> Tensor:
        """See `infer.MSNG`."""
        z, odds = values["z"], []
        for part in index.split(1 + _ENTRIES // z[..., 0].numel()):
            node, feature = part // len(self.weights), part % len(self.weights)
            without = z[:, node] * self.weights * (1 - F.one_hot(feature, len(self.weights)))
            off, sign = self.bias + without @ z.mT, 2 * links[node].to(z) - 1
            gain = log_ndtr(sign * (off + self.weights[feature, None])) - log_ndtr(sign * off)
            partners = z.mT[:, feature] * (1 - F.one_hot(node, len(links)))
            odds.append(self._log_odds + (partners * gain).sum(-1))
        return F.pad(torch.cat(odds, 1).unsqueeze(-1), (1, 0))

    def auxiliary_step(self, means: Values, memory: dict, links: Tensor) -> Tensor:
        """Raise the bound from Albert and Chib's truncated Gaussians, one variable at a time."""
        q, w, sign = means["z"], self.weights, 2 * links.to(self.weights) - 1
        mean = self.bias + q * w @ q.T
        log_ratio = -(mean**2) / 2 - math.log(2 * math.pi) / 2 - log_ndtr(sign * mean)
        latent = mean + sign * log_ratio.exp()
        for node in range(len(q)):
            others = q.clone()
            others[node] = 0
            residual = latent[node] - self.bias - others @ (w * q[node])
            for feature, column in enumerate(others.T):
                residual = residual + w[feature] * q[node, feature] * column
                pull = w[feature] * column @ (residual - w[feature] / 2)
                q[node, feature] = (self._log_odds + pull).sigmoid()
                residual = residual - w[feature] * q[node, feature] * column
        variance = q * w**2 @ q.T - (q * w) ** 2 @ (q**2).T
        pairs = log_ndtr(sign * (self.bias + q * w @ q.T)) - variance / 2
        prior = self._log_odds * q + math.log1p(-self.share)
        return pairs.triu(1).sum() + prior.sum() + entropy(means)


def _pairs(links: Tensor) -> Tensor:
    if is_validation_enabled() and not (links.ndim == 2 and links.equal(links.T)):
        raise InputError(
            f"links must be a symmetric matrix, but is {tuple(links.shape)} and not equal to its "
            "transpose. Set both (i, j) and (j, i) for each link."
        )
    return torch.triu_indices(len(links), len(links), 1)


def _observe(logits: Tensor, links: Tensor) -> None:
    with pyro.plate("pairs", len(links), dim=-1):
        pyro.sample("links", dist.Bernoulli(logits=logits), obs=links.to(logits))
