"""A loss as a site of a Pyro model."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import pyro
import torch
from pyro.distributions import Unit
from pyro.poutine.enum_messenger import EnumMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _PYRO_STACK, get_plates
from pyro.poutine.util import is_validation_enabled
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import ModelStructure, Start
from torchgb.core.latents.wrapper import Wrapper
from torchgb.core.placement import as_tensor, on_device
from torchgb.kernels.paths import transformed

WEIGHTS = "_torchgb_weights"

Model = TypeVar("Model", bound=ModelStructure)


def loss_factor(name: str, losses: Tensor, eta: float | Tensor | None = None) -> None:
    """Put `exp(-eta * losses)` in place of a likelihood, inside a Pyro model.

    Plates, subsampling, masks and scale act on it as on an observed site.

    Args:
        name: The site's name.
        losses: One loss per observation, along the last axis. If no enclosing plate has that
            axis, it gets a plate of its own. Other axes need plates.
        eta: The learning rate. Without one, `infer.fit` calibrates it, and Pyro's own algorithms
            take it as 1.
    """
    given, tensor = eta is not None, eta if isinstance(eta, Tensor) else None
    eta = 1.0 if eta is None else checks.positive("eta", eta if tensor is None else tensor.tolist())
    check_losses(name, losses)
    # The first trace is let through: the engines try other points before they give up.
    if is_validation_enabled() and not (_under(Start) or transformed()) and losses.isnan().any():
        rows = losses.flatten().isnan().nonzero()[:, 0].tolist()
        raise InputError(
            f"Site {name!r} is NaN in {len(rows)} of its entries ({listing(rows, 5)}). Check the "
            "data there for missing values, or constrain the parameters by their prior."
        )
    sizes = {frame.dim: frame.size for frame in get_plates() if frame.vectorized}
    stray = any(losses.shape[axis] > 1 and axis not in sizes for axis in range(-losses.ndim, -1))
    if (stray and not _under(EnumMessenger)) or sizes.get(-1, -1) not in (-1, losses.shape[-1]):
        plates = f", under plates of sizes {sizes} by axis" if sizes else ""
        raise InputError(
            f"Site {name!r} needs one loss per observation, but got shape {tuple(losses.shape)}"
            f"{plates}. Look for an (n, 1) that met an (n,), or sum over each observation's parts."
        )
    with contextlib.ExitStack() as scope:
        scope.enter_context(on_device(losses.device))  # Pyro would use the default device.
        if -1 not in sizes:
            scope.enter_context(pyro.plate(f"{name}_rows", losses.shape[-1], dim=-1))
        # A 0-1 loss may come as booleans. As a tensor, eta is data to the compiler.
        losses = losses.to(torch.promote_types(losses.dtype, torch.float32))
        rate = torch.tensor(-eta, dtype=losses.dtype, device="cpu")
        rate = rate if tensor is None else -tensor.reshape(()).to(losses)
        unit = Unit(rate * losses, validate_args=False)
        marks: Any = {"is_auxiliary": True, "eta": eta, "eta_given": given}
        pyro.sample(name, unit, obs=unit.sample(), infer=marks)


def _under(kind: type) -> bool:
    return any(isinstance(handler, kind) for handler in _PYRO_STACK)


def check_losses(name: str, losses: Any) -> None:
    """Refuse what is not a tensor with an axis of observations."""
    if not isinstance(losses, Tensor) or losses.ndim == 0:
        found = "a scalar" if isinstance(losses, Tensor | float) else type(losses).__name__
        raise InputError(
            f"Site {name!r} needs a tensor with one loss per observation, but got {found}. "
            "Do not sum or average the losses; with torch's own, pass reduction='none'."
        )
    if losses.shape[-1] == 0:
        raise InputError(f"Site {name!r} got no observations. Pass at least one row.")


def check_weights(weights: Any, device: torch.device | None, dtype: torch.dtype | None) -> Tensor:
    """Return weights as a tensor."""
    weights = torch.as_tensor(as_tensor(weights), dtype=dtype, device=device)
    bad = (~(weights >= 0) | weights.isinf()).flatten().nonzero()[:, 0].tolist()
    if bad:
        raise InputError(
            f"weights must be finite and at least 0, but rows {listing(bad)} are not. Correct them."
        )
    return weights


def weighted(model: Callable[..., Any]) -> Callable[..., Any]:
    """Return a model that takes weights for its loss's entries, as the keyword `WEIGHTS`."""

    def run(*args: Any, **kwargs: Any) -> Any:
        with _Weighted(kwargs.pop(WEIGHTS)) as handler:
            result = model(*args, **kwargs)
        if not handler.used:
            raise InputError("weights needs a loss_factor site. For others, use poutine.scale.")
        return result

    return run


class _Weighted(Messenger):
    def __init__(self, weights: Tensor) -> None:
        super().__init__()
        self._weights, self.used = weights, False

    def _pyro_sample(self, msg: Any) -> None:
        if "eta" in msg["infer"]:
            if msg["fn"].batch_shape[-1:] != self._weights.shape:
                raise InputError(
                    f"Site {msg['name']!r} has shape {tuple(msg['fn'].batch_shape)}, but weights "
                    f"has {tuple(self._weights.shape)}. Give one weight per entry."
                )
            msg["scale"], self.used = msg["scale"] * self._weights, True


class WithRate(Wrapper):
    """A model whose loss takes the gradient of a tensor, which gives it its eta elsewhere."""

    def __init__(self, plain: Callable[..., Any], eta: Tensor) -> None:
        super().__init__(plain)
        self._one = (eta / eta.detach()).reshape(())

    def _pyro_sample(self, msg: Any) -> None:
        if "eta" in msg["infer"]:
            msg["scale"] = msg["scale"] * self._one.to(msg["fn"].log_factor)


def with_eta(model: Model, eta: float) -> Model:
    """Return the model with another learning rate at its one loss site."""
    return replace(model, function=_Rescaled(model, eta))


def unscaled(model: Model) -> tuple[Model, float]:
    """Undo `with_eta`. Return the model as it was, and the factor by which its loss has grown."""
    if not isinstance(function := model.function, _Rescaled):
        return model, 1.0
    (own,) = model.etas.values()
    return replace(model, function=function.plain), function.eta / own


class _Rescaled(Wrapper):
    def __init__(self, model: Model, eta: float) -> None:
        super().__init__(model.function)
        self.eta = eta

    def _pyro_sample(self, msg: Any) -> None:
        if "eta" in msg["infer"]:
            msg["scale"] = msg["scale"] * (self.eta / msg["infer"]["eta"])
