"""Apple's `mps` has no float64. So a call that meets it runs on the CPU, and its result goes back.

A model may hold tensors where no argument shows them: in a closure, a module or a loader. So each
one is replaced by a copy on the CPU when torch is first asked to use it.
"""

import functools
import threading
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints
from torch.overrides import TorchFunctionMode

from torchgb.core.errors import InputError
from torchgb.core.placement import CPU, placed

P = ParamSpec("P")
T = TypeVar("T")

MPS = torch.device("mps")

_inside = threading.local()


def with_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a loss, a density or a result's method that needs float64. It keeps gradients."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if in_use():
            return on_cpu(function, args, kwargs, linked=True)
        return function(*args, **kwargs)

    return call


def met() -> bool:
    """Whether the present call has taken anything off `mps`."""
    return getattr(getattr(_inside, "copies", None), "met", False)


class ToCpu(Transform):
    """For a kernel's `transforms`, whose inverses `pyro.infer.MCMC` applies to the draws."""

    bijective, domain, codomain = True, constraints.real, constraints.real

    def _call(self, x: Tensor) -> Tensor:
        return x.cpu()

    def _inverse(self, y: Tensor) -> Tensor:
        return placed(y, MPS, None)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(y)


def in_use() -> bool:
    """Whether a call could meet `mps`, and has not been taken off it already."""
    return torch.backends.mps.is_available() and getattr(_inside, "copies", None) is None


def on_cpu(
    function: Callable[..., T], args: tuple, kwargs: Mapping[str, Any], linked: bool = False
) -> T:
    """Return `function(*args, **kwargs)`, with what is on `mps` read from copies on the CPU.

    Gradients flow from `linked` copies to the originals. Others are leaves, which can be trained.
    """
    asked = kwargs.get("device") or getattr(next(iter(args), None), "device", None)
    if not (_names_mps(asked) or torch.empty(0).is_mps or torch.mps.current_allocated_memory()):
        return function(*args, **kwargs)
    copies = _inside.copies = _Copies(linked)
    try:
        with CPU, copies:
            result = function(*copies.swapped(args), **copies.swapped(dict(kwargs)))
    finally:
        _inside.copies = None
        copies.write_back()
    if copies.met and kwargs.get("differentiable"):
        raise InputError(
            "A differentiable fit needs float64, which mps lacks. Pass it tensors after .cpu(), "
            "which gradients go through."
        )
    goes_back = _names_mps(kwargs["device"]) if kwargs.get("device") else copies.met
    return _sent_back(result) if goes_back else result


class _Copies(TorchFunctionMode):
    def __init__(self, linked: bool) -> None:
        super().__init__()
        self.met, self._linked = False, linked
        self._copies: dict[int, tuple[Tensor, Tensor, int]] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*self._swapped(args, func is Tensor.to), **self._swapped(kwargs or {}))

    def swapped(self, values: Any) -> Any:
        """Replace the tensors and devices among a call's arguments, from inside the mode."""
        with torch._C.DisableTorchFunction():
            return self._swapped(values)

    def _swapped(self, value: Any, device: bool = False) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self._swapped(part, device) for part in value)
        if type(value) is dict:
            return {key: self._swapped(part, key == "device") for key, part in value.items()}
        if (device or isinstance(value, torch.device)) and _names_mps(value):
            self.met = True
            return CPU
        if not (isinstance(value, Tensor) and value.is_mps):
            return value
        if id(value) not in self._copies:
            with torch.inference_mode(False), torch.enable_grad():
                copy = value.cpu() if self._linked else value.detach().cpu()
                if value.requires_grad and not self._linked:
                    copy = torch.nn.Parameter(copy)  # `requires_grad_` would fail under vmap.
            self.met, self._copies[id(value)] = True, (value, copy, copy._version)
        return self._copies[id(value)][1]

    @torch.no_grad()
    def write_back(self) -> None:
        """Pass on what was changed in place, such as the weights of a guide that was trained."""
        for original, copy, version in self._copies.values():
            if copy._version != version:
                original.copy_(copy)


def _names_mps(device: Any) -> bool:
    return isinstance(device, str | torch.device) and str(device).partition(":")[0] == "mps"


def _sent_back(result: Any) -> Any:
    if hasattr(result, "_move_to"):
        result._move_to(MPS)
    elif type(result) in (list, tuple):
        return type(result)(map(_sent_back, result))
    elif type(result) is dict:
        return {name: _sent_back(part) for name, part in result.items()}
    return placed(result, MPS, None) if isinstance(result, Tensor | Distribution) else result
