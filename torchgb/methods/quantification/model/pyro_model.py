"""The quantification posterior as a Pyro model, for Pyro's own engines and for extension."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor, nn

from torchgb.distributions import LogDirichlet
from torchgb.infer.factor import loss_factor
from torchgb.infer.posterior import GibbsPosterior, Params
from torchgb.losses import CompositionalKL
from torchgb.methods.quantification.data.statistics import SufficientStatistics
from torchgb.methods.quantification.model.priors import Prior
from torchgb.methods.quantification.model.regression import Logits
from torchgb.methods.quantification.model.regression_density import RegressionDensity


class QuantificationLoss(nn.Module):
    """KL(a || M'p) for the first row and KL(a || M'b) for the others, summed over classifiers."""

    def __init__(self) -> None:
        super().__init__()
        self.divergence = CompositionalKL()

    def forward(self, params: Params, predictions: Tensor, beliefs: Tensor) -> Tensor:
        """Map predictions (K, 1 + u, C) and beliefs (u, C) to losses (..., 1 + u)."""
        p = params["prevalence"].unsqueeze(-2)  # (..., 1, C)
        truths = torch.cat([p, beliefs.expand(*p.shape[:-2], -1, -1)], -2)
        losses = self.divergence(predictions, truths.unsqueeze(-3), params["misclassification"])
        return losses.sum(-2)


class _SimplexMixture(dist.MixtureSameFamily):
    """Torch gives a mixture a support for which Pyro's engines have no transform."""

    support: Any = dist.constraints.simplex

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_SimplexMixture":
        return super().expand(batch_shape, self.__new__(_SimplexMixture))


def pooled_rows(statistics: SufficientStatistics) -> dict[str, Tensor]:
    """Replace rows of equal belief by their mean, weighted by their number.

    That changes the summed loss by a constant only. The unlabelled rows come first.
    """
    sums = np.concatenate([statistics.unlabeled.first, statistics.labeled.first]).swapaxes(0, 1)
    counts = sums.sum(-1).mean(0)
    rows = {"predictions": sums / counts[:, None], "beliefs": statistics.beliefs, "weights": counts}
    return {name: torch.from_numpy(value) for name, value in rows.items()}


def pyro_model(
    rows: dict[str, Tensor], prior: Prior, eta: float, device: torch.device, fixed: bool = False
) -> Callable[[], Params]:
    """Bind the posterior to its pooled rows, in float64. If `fixed`, M is `prior.matrix`."""
    tensors = [torch.from_numpy(a).to(device) for a in (prior.prevalence, prior.matrix)]
    sample_prior = functools.partial(_sample_prior, None if fixed else prior, *tensors)
    predictions, beliefs, weights = (
        rows[name].to(device) for name in ("predictions", "beliefs", "weights")
    )
    posterior = GibbsPosterior(QuantificationLoss(), sample_prior, eta)
    return functools.partial(posterior, predictions, beliefs, weights=weights)


def logit_model(model: Logits, device: torch.device) -> Callable[[], Params]:
    """Return a `Logits` model. Its one latent site is "white", the sampler's position."""
    density, zeros = RegressionDensity(model, device), torch.tensor(0 * model.centre, device=device)
    flat = dist.Normal(zeros, 1.0).to_event(1).mask(False)

    def run() -> Params:
        theta, central, log_prior, losses = density.terms(pyro.sample("white", flat))
        if am_i_wrapped():  # A bare call has no trace to add to, and Pyro would warn.
            pyro.factor("prior", log_prior)
        loss_factor("loss", torch.cat(losses, -1)[..., density.order], float(model.eta))
        matrix = pyro.deterministic("misclassification", central.exp(), event_dim=3)
        return {"parameters": theta, "misclassification": matrix}

    return run


def strata_model(rows: Tensor, labels: Tensor) -> Callable[[], Params]:
    """Return the posterior for labels chosen by prediction, from its Dirichlets (H,) and (H, C)."""

    def run() -> Params:
        strata = pyro.sample("strata", dist.Dirichlet(rows))
        chances = pyro.sample("log_chances", LogDirichlet(labels).to_event(1)).exp()
        prevalence = (strata.unsqueeze(-1) * chances).sum(-2)
        return {"prevalence": pyro.deterministic("prevalence", prevalence, event_dim=1)}

    return run


def _sample_prior(prior: Prior | None, mixture: Tensor, concentration: Tensor) -> Params:
    if len(mixture) == 1:
        shares = dist.Dirichlet(mixture[0])
    else:
        equal = dist.Categorical(logits=mixture.new_zeros(len(mixture)))
        shares = _SimplexMixture(equal, dist.Dirichlet(mixture))
    prevalence = pyro.sample("prevalence", shares)
    if prior is None:
        return {"prevalence": prevalence, "misclassification": concentration}

    log_matrices = []
    for k, (alpha, (shape, rate)) in enumerate(zip(concentration, prior.strength, strict=True)):
        if shape > 0:
            gamma = dist.Gamma(alpha.new_full(alpha.shape[:1], shape), rate).to_event(1)
            alpha = pyro.sample(f"strength_{k}", gamma).unsqueeze(-1) * alpha
        if prior.matrix[k].all():
            log_matrices.append(pyro.sample(f"log_matrix_{k}", LogDirichlet(alpha).to_event(1)))
        else:
            rows = [
                _sparse_row(
                    f"log_matrix_{k}_{i}", alpha[..., i, :], np.flatnonzero(allowed).tolist()
                )
                for i, allowed in enumerate(prior.matrix[k])
            ]
            log_matrices.append(torch.stack(torch.broadcast_tensors(*rows), -2))
    matrices = torch.stack(torch.broadcast_tensors(*log_matrices), -3).exp()
    pyro.deterministic("misclassification", matrices, event_dim=3)
    return {"prevalence": prevalence, "misclassification": matrices}


def _sparse_row(name: str, alpha: Tensor, allowed: list[int]) -> Tensor:
    """Sample the log of a row that is zero outside the columns `allowed`."""
    if len(allowed) == 1:
        entries = alpha.new_zeros(1)
    else:
        entries = pyro.sample(name, LogDirichlet(alpha[..., allowed]))
    row = entries.new_full((*entries.shape[:-1], alpha.shape[-1]), -math.inf)
    row[..., allowed] = entries
    return row
