"""A module's weights as the parameters of a loss."""

import contextlib
import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchgb.core.errors import InputError, listing
from torchgb.infer.networks.batches import Batch, Batches
from torchgb.infer.networks.forward import Matched, Network, evaluating, unwrapped

LAST = "last_layer"


class NetworkLoss:
    """`loss(module(*inputs), target)`, with some of the module's weights replaced.

    Attributes:
        priors: The prior, expanded to each chosen parameter's shape.
        by_order: Whether the last layer was asked for, which only data can tell for sure.
    """

    def __init__(
        self,
        module: nn.Module,
        loss: Callable[..., Tensor],
        prior: Any,
        parameters: Sequence[str] | None,
    ) -> None:
        if not isinstance(module, nn.Module) or isinstance(module, torch.jit.ScriptModule):
            raise InputError(
                f"The module is a {type(module).__name__}, whose weights cannot be replaced. Pass "
                "an nn.Module, as it was before torch.jit."
            )
        self.module, self.loss, self._prior = module, loss, prior
        self._matched, self._follows = Matched(loss), False
        self._inner, self._prefix = unwrapped(module)
        every = dict(module.named_parameters())
        if parameters is None:
            parameters = [name for name, weight in every.items() if weight.requires_grad]
        keys = [parameters] if isinstance(parameters, str) else list(parameters)
        self.by_order = keys == [LAST] and not any(self._under(name, LAST) for name in every)
        if self.by_order:  # The last to be defined, until `on` has seen which is the last to run.
            keys = self._last_of([path for path, _ in self._inner.named_modules()])
        unknown = [key for key in keys if not any(self._under(name, key) for name in every)]
        if unknown or not keys:
            raise InputError(
                f"The module has no parameter or submodule {listing(unknown) or 'to fit'}. Its "
                f"parameters are {listing(every, 20)}. Name some of those, or {LAST!r}."
            )
        self._names = [name for name in every if any(self._under(name, key) for key in keys)]
        self.priors = {name: self._prior_of(name, every[name].shape) for name in self._names}

    @property
    def weights(self) -> dict[str, Tensor]:
        """The present values of the chosen parameters."""
        return {name: self.module.get_parameter(name).detach() for name in self._names}

    @property
    def size(self) -> int:
        """The number of chosen weights."""
        return sum(value.numel() for value in self.weights.values())

    def on(self, batch: Batch) -> "NetworkLoss":
        """Return the loss whose last layer, if that was asked for, is the last to run."""
        if not self.by_order:
            return self
        order: list[str] = []
        with contextlib.ExitStack() as scope, torch.no_grad():
            for path, layer in self._inner.named_modules():
                if next(layer.parameters(recurse=False), None) is not None:
                    note = layer.register_forward_hook(lambda *_, path=path: order.append(path))
                    scope.enter_context(note)
            self.network().call(batch)
        found = NetworkLoss(self.module, self.loss, self._prior, self._last_of(order))
        return found.following() if self._follows else found

    def to(self, device: torch.device) -> "NetworkLoss":
        """Return the loss of a copy of the module, if that is on another device."""
        if all(value.device == device for value in self.module.parameters()):
            return self
        module, loss = copy.deepcopy(self.module).to(device), self.loss
        loss = copy.deepcopy(loss).to(device) if isinstance(loss, nn.Module) else loss
        return NetworkLoss(module, loss, self._prior, LAST if self.by_order else self._names)

    def inner(self, name: str) -> str:
        """Return a parameter's name without the prefix of a parallel or compiled wrapper."""
        return name.removeprefix(self._prefix)

    def network(self, weights: Mapping[str, Tensor] | None = None) -> Network:
        """Return the module at these values of some weights, by default at the chosen ones'."""
        own, values = dict(self._inner.named_parameters()), {}
        for given, value in (weights or self.weights).items():
            name = given if given in own else self.inner(given)
            if name not in own or own[name].shape != value.shape:
                raise InputError(
                    f"The fit has a parameter {name!r} of shape {tuple(value.shape)}, and the "
                    "module has not. Use the module that was fitted."
                )
            values[name] = value.detach().to(own[name])
        return Network(self._inner, values, self.loss)

    def batches(self, data: Sequence[Any], *args: Any, **options: Any) -> Batches:
        """Read data as the module's. `Batches` lists the options."""
        return Batches(data, self._inner, *args, **options)

    def following(self) -> "NetworkLoss":
        """Return the loss whose gradient reaches the weights that are not chosen."""
        loss = copy.copy(self)
        loss._follows = True
        return loss

    def output(self, params: Mapping[str, Tensor], *inputs: Tensor) -> Any:
        """Return the module's, at these values of the chosen weights."""
        others = () if self._follows else self.module.named_parameters()
        fixed = {name: weight.detach() for name, weight in others}
        with evaluating(self.module):
            return torch.func.functional_call(self.module, fixed | dict(params), inputs)

    def __call__(self, params: Mapping[str, Tensor], *data: Tensor) -> Tensor:
        *inputs, target = data
        losses = self._matched(self.output(params, *inputs), target)
        return losses[:, 0] if getattr(losses, "shape", ())[1:] == (1,) else losses

    def _prior_of(self, name: str, shape: torch.Size) -> Any:
        own = self._prior
        if isinstance(own, Mapping):
            own = own.get(
                max((key for key in own if self._under(name, key)), key=len, default=None)
            )
        if not isinstance(own, torch.distributions.Distribution):
            raise InputError(f"The parameter {name!r} has no prior. Give it a distribution.")
        return own.expand(shape[: len(shape) - len(own.event_shape)])

    def _last_of(self, paths: list[str]) -> list[str]:
        """Name the parameters of the last layer that has a matrix, or else of the last with any."""
        names = {value: name for name, value in self._inner.named_parameters()}
        layers = [[*self._inner.get_submodule(path).parameters(recurse=False)] for path in paths]
        layers = [own for own in layers if own]
        layers = [own for own in layers if any(value.ndim > 1 for value in own)] or layers
        return [names[value] for own in layers[-1:] for value in own]

    def _under(self, name: str, key: str) -> bool:
        return any(f"{own}.".startswith(f"{key}.") for own in (name, self.inner(name)))
