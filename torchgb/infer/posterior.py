"""The Gibbs posterior as a Pyro model (Bissiri, Holmes and Walker).

posterior(theta) ~ prior(theta) * exp(-eta * sum_i weight_i * loss_i(theta))
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import pyro
from pyro.poutine.runtime import get_plates
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError

Params = dict[str, Tensor]


def loss_factor(name: str, losses: Tensor, eta: float = 1.0) -> None:
    """Put `exp(-eta * losses)` in place of a likelihood, inside a Pyro model.

    Args:
        name: The site's name.
        losses: One loss per observation, along the last axis. If no enclosing plate has that
            axis, it gets a plate of its own.
        eta: The learning rate.
    """
    eta = checks.positive("eta", eta)
    if not isinstance(losses, Tensor) or losses.ndim == 0:
        found = "a scalar" if isinstance(losses, Tensor | float) else type(losses).__name__
        raise InputError(
            f"Site {name!r} needs a tensor with one loss per observation, but got {found}. "
            "Do not sum or average the losses; with torch's own, pass reduction='none'."
        )
    with contextlib.ExitStack() as scope:
        scope.enter_context(losses.device)  # Pyro would move the factor to the default device.
        if not any(frame.dim == -1 for frame in get_plates()):
            scope.enter_context(pyro.plate(f"{name}_rows", losses.shape[-1], dim=-1))
        pyro.factor(name, -eta * losses)


class GibbsPosterior:
    """A Pyro model in which a loss takes the place of the likelihood.

    Args:
        loss: `loss(params, *data)` returns one value per observation. `params` is a dict.
        prior: A dict of Pyro distributions by parameter name, or a Pyro function without
            arguments that samples the parameters and returns them as a dict.
        eta: The learning rate. It multiplies the sum of the losses, and never the prior.
    """

    def __init__(
        self,
        loss: Callable[..., Tensor],
        prior: Mapping[str, Any] | Callable[[], Params],
        eta: float = 1.0,
    ) -> None:
        self.loss = loss
        self.prior = prior
        self.eta = checks.positive("eta", eta)

    def __call__(self, *data: Any, weights: Tensor | None = None) -> Params:
        """Run the model on `data`, with an optional weight (n,) for each observation."""
        if isinstance(self.prior, Mapping):
            params = {name: pyro.sample(name, prior) for name, prior in self.prior.items()}
        else:
            params = self.prior()
        losses = self.loss(params, *data)
        if weights is not None:
            if losses.shape[-1:] != weights.shape:
                raise InputError(
                    f"The loss has shape {tuple(losses.shape)}, but weights has "
                    f"{tuple(weights.shape)}. Both need one value per observation."
                )
            losses = losses * weights
        loss_factor("loss", losses, self.eta)
        return params
