"""A module's weights as the parameters of a loss."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchgb.core.errors import InputError, listing


class NetworkLoss:
    """`loss(module(*inputs), target)`, with some of the module's weights replaced."""

    def __init__(
        self, module: nn.Module, loss: Callable[..., Tensor], parameters: Sequence[str] | None
    ) -> None:
        self.module, self.loss = module, loss
        every = dict(module.named_parameters())
        if parameters is None:
            parameters = [name for name, weight in every.items() if weight.requires_grad]
        keys = [parameters] if isinstance(parameters, str) else list(parameters)
        unknown = [key for key in keys if not any(_under(name, key) for name in every)]
        if unknown or not keys:
            raise InputError(
                f"The module has no parameter or submodule {listing(unknown) or 'to fit'}. Its "
                f"parameters are {listing(every, 20)}. Name some of those."
            )
        self._names = [name for name in every if any(_under(name, key) for key in keys)]

    @property
    def weights(self) -> dict[str, Tensor]:
        """The present values of the chosen parameters."""
        return {name: self.module.get_parameter(name).detach() for name in self._names}

    def priors(self, prior: Any) -> dict[str, Any]:
        """Expand one distribution, or a dict of them, to each parameter's shape."""
        priors = {}
        for name, weight in self.weights.items():
            own = prior
            if isinstance(prior, Mapping):
                own = prior.get(
                    max((key for key in prior if _under(name, key)), key=len, default=None)
                )
            if not isinstance(own, torch.distributions.Distribution):
                raise InputError(f"The parameter {name!r} has no prior. Give it a distribution.")
            priors[name] = own.expand(weight.shape[: weight.ndim - len(own.event_shape)])
        return priors

    def __call__(self, params: Mapping[str, Tensor], *data: Tensor) -> Tensor:
        *inputs, target = data
        fixed = {name: weight.detach() for name, weight in self.module.named_parameters()}
        modes = {part: part.training for part in self.module.modules()}
        self.module.eval()
        try:
            output = torch.func.functional_call(self.module, fixed | dict(params), tuple(inputs))
        finally:
            for part, mode in modes.items():
                part.training = mode
        return self.loss(
            output.squeeze(-1) if output.shape == (*target.shape, 1) else output, target
        )


def _under(name: str, key: str) -> bool:
    return name == key or name.startswith(f"{key}.")
