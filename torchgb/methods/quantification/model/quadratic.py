"""The posterior under a quadratic loss for the mean of the recalibrated scores.

`shares` are those among the N unlabelled rows, and `prevalence` those in the population from which
they come. Given the shares, the rows' mean prediction is about Gaussian around `M'shares`, once the
error of `M` is integrated out. Its covariance `V` is taken at a first estimate, and is scaled by as
much as it would be larger or smaller at these shares. So

    loss = |mean - M'shares|^2 in V / (2 scale) + (C - 1) log(scale) / 2.

The counts `N shares` have the Dirichlet-multinomial prior that the prevalence's prior implies, and
the prevalence given them is a Dirichlet. The default prior has one more component, of double
weight, in which any class may be absent: a spike at zero, far narrower than the share's error.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
import torch.nn.functional as F
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor

from torchgb.distributions import LogDirichlet
from torchgb.infer.factor import loss_factor
from torchgb.methods.quantification.model.regression_density import constant

_ABSENT = 0.3  # A class's chance of that, in the sparse component.


class Quadratic(NamedTuple):
    """The constants, for C classes."""

    misfit: np.ndarray  # (C, C - 1): `shares @ misfit` is the whitened residual
    growth: np.ndarray  # (3, C): the scale's terms in the shares, their squares, and a constant
    rows: np.ndarray  # (): N
    prior: np.ndarray  # (components, C), with any labels that count
    norms: np.ndarray  # (components,)
    spikes: np.ndarray  # (C,) or (0,): their widths
    added: np.ndarray  # (C,): what the prevalence's Dirichlet adds to the counts
    for_rare: np.ndarray  # (): and what it adds to a count of zero

    def concentration(self, shares: Any) -> Any:
        """Return the prevalence's Dirichlet given the shares."""
        counts = self.rows * shares
        return counts + self.added + self.for_rare / (1 + counts / 2)

    def placed(self, device: torch.device) -> "Quadratic":
        return Quadratic(*(constant(a, device) for a in self))  # type: ignore[arg-type]


def terms(model: Any, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log prior and the loss of shares (..., C), for a model that is `placed`."""
    counts = model.rows * shares
    components = (counts.unsqueeze(-2) + model.prior).lgamma().sum(-1) + model.norms
    if len(model.spikes):
        height = (_ABSENT / (len(model.spikes) - 1) / model.spikes).log() - shares / model.spikes
        either = F.softplus(height - math.log(1 - _ABSENT), threshold=40) + math.log(1 - _ABSENT)
        sparse = components[..., 1] + either.sum(-1) + math.log(2)  # That is the flat one.
        components = torch.cat([components, sparse.unsqueeze(-1)], -1)
    log_prior = components.logsumexp(-1) - (counts + 1).lgamma().sum(-1)
    linear, square, constant = model.growth
    scale = (shares * (linear + shares * square) + constant).sum(-1)
    distance = (shares @ model.misfit).square().sum(-1)
    return log_prior, (distance / scale + model.misfit.shape[1] * scale.log()) / 2


class QuadraticDensity:
    """A `MethodDensity` of whitened positions, whose values are the shares. It has no solver.

    The shares are `g / sum(g)` for `g = knee * softplus(centre + factor @ y)`: linear where the
    loss is quadratic, and logarithmic within about an sd of zero. The sum does not enter the model,
    and is log-normal.
    """

    def __init__(self, model: Quadratic, rough: np.ndarray, device: torch.device) -> None:
        classes = len(rough)
        flatten = np.eye(classes) - rough  # Maps a change of g to one of the shares.
        weight = np.maximum(model.prior.mean(0), 0.5)
        held = 1 / (1 / weight.sum() + 1 / model.rows) + classes
        precision = model.misfit @ model.misfit.T + np.diag(held / (rough + 1 / classes))
        precision = flatten @ precision @ flatten.T
        covariance = np.linalg.inv(precision + np.trace(precision)) - np.outer(rough, rough) / (
            np.trace(precision)
        )
        knee = np.sqrt(np.abs(np.diag(covariance))) / 2
        self._slack = min(0.3, 2 * float(np.linalg.norm(knee)))

        height = np.maximum(rough / knee, 1)
        slope = -np.expm1(-height)
        stretch = np.outer(knee * slope, knee * slope)
        precision = stretch * (precision + self._slack**-2) + np.diag(slope * (1 - slope))
        factor = np.linalg.inv(np.linalg.cholesky(precision))
        self._knee, self._factor = constant(knee, device), constant(factor, device)
        self._centre = constant(height + np.log(slope), device)
        self._model = model.placed(device)

    def __call__(self, y: Tensor, solver_state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x = self._centre + y @ self._factor
        g = self._knee * F.softplus(x, threshold=40)
        total = g.sum(-1)
        shares, log_total = g / total.unsqueeze(-1), total.log()
        log_prior, loss = terms(self._model, shares)
        value = F.logsigmoid(x).sum(-1) - y.shape[-1] * log_total
        return value - (log_total / self._slack) ** 2 / 2 + log_prior - loss, shares, solver_state


def quadratic_model(
    model: Quadratic, matrices: np.ndarray | None, device: torch.device
) -> Callable[[], dict[str, Tensor]]:
    """Return the Pyro form. `matrices` (K, C, J) are the Dirichlets of the classifiers' own."""
    placed: Any = model.placed(device)
    flat = dist.Dirichlet(torch.ones_like(placed.added)).mask(False)

    def run() -> dict[str, Tensor]:
        shares = pyro.sample("shares", flat)
        log_prior, loss = terms(placed, shares)
        if am_i_wrapped():  # A bare call has no trace to add to, and Pyro would warn.
            pyro.factor("prior", log_prior)
        loss_factor("loss", loss.unsqueeze(-1), 1.0)
        found = {
            "prevalence": pyro.sample("prevalence", dist.Dirichlet(placed.concentration(shares)))
        }
        if matrices is not None:
            logs = [
                pyro.sample(f"log_matrix_{k}", LogDirichlet(alpha).to_event(1))
                for k, alpha in enumerate(torch.tensor(matrices, device=device))
            ]
            drawn = torch.stack(logs, -3).exp()
            found["misclassification"] = pyro.deterministic("misclassification", drawn, event_dim=3)
        return found

    return run
