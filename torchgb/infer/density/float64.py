"""Run a float32 model in float64, and give its draws back in float32 where that loses nothing.

Only what meets a latent value is widened. What the model computes from its data alone keeps its
rounding, on which a test such as `dose == 0.1` relies.
"""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgb.core.errors import listing
from torchgb.core.latents.wrapper import Wrapper
from torchgb.core.placement import converted
from torchgb.core.random import seeded
from torchgb.core.tensors import tensors_in
from torchgb.infer.density.prepared import PreparedModel, prepare_model
from torchgb.infer.density.replay import log_factors, replay

_ROUNDING = 0.01  # The most that rounding may move a draw, in posterior sds.


def in_float64(model: PreparedModel) -> PreparedModel:
    """Return the model with its sites in float64, unless it has them so or does not run so."""
    kinds = {value.dtype for value in model.values.values() if value.is_floating_point()}
    if kinds == {torch.float64} or not kinds <= {torch.float32, torch.float64}:
        return model
    sites = {name: site.converted(double) for name, site in model.sites.items()}
    wide = replace(model, function=_InFloat64(model.function), sites=sites, widened=True)
    with contextlib.suppress(Exception), seeded(0, model.device), torch.no_grad():
        impossible = _impossible(wide)
        if impossible == 0 or impossible <= _impossible(model):
            return wide
    return model


def traced(model: Callable[..., Any], *given: Any) -> PreparedModel:
    """As `prepare_model`, also where a product mixes NumPy's float64 with float32 priors."""
    try:
        return prepare_model(model, *given)
    except RuntimeError:
        with contextlib.suppress(RuntimeError):
            return prepare_model(_InFloat64(model), *given)
        raise


def _impossible(model: PreparedModel) -> int:
    factors = log_factors(replay(model, model.values)).values()
    return sum(int((~factor.isfinite()).sum()) for factor in factors)


def double(value: Any) -> Any:
    """Widen a float32 tensor, and keep it broadcast where it is. Leave all else as it is."""
    if not isinstance(value, Tensor) or value.dtype != torch.float32:
        return value
    if value.layout != torch.strided or all(value.stride()):
        return value.double()
    once = tuple(slice(None if stride else 1) for stride in value.stride())
    return value[once].double().expand(value.shape)


class Float64(TorchFunctionMode):
    """Makes float64 contagious: an operation with one such tensor takes all in float64."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        kinds = {tensor.dtype for tensor in tensors_in([*args, *kwargs.values()])}
        if torch.float64 not in kinds:
            return func(*args, **kwargs)
        if func is Tensor.float:
            return args[0]
        name = getattr(func, "__name__", "")
        in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        target = args[0] if in_place else kwargs.get("out")
        # A tensor that is written to must stay the one that it is.
        convert = _single if getattr(target, "dtype", None) == torch.float32 else _widened
        return func(*map(convert, args), **{key: convert(own) for key, own in kwargs.items()})


def _widened(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_widened, value))
    return torch.float64 if value is torch.float32 else double(value)


def _single(value: Any) -> Any:
    return value.float() if getattr(value, "dtype", None) is torch.float64 else value


class _InFloat64(Wrapper):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with Float64():
            return super().__call__(*args, **kwargs)

    def _pyro_sample(self, msg: Any) -> None:
        if not msg["infer"].get("_deterministic"):
            msg["fn"], msg["value"] = converted(msg["fn"], double), double(msg["value"])


def narrowed(draws: Tensor, dtype: torch.dtype) -> Tensor:
    """Round draws (chains, draws, ...) to `dtype`, unless that would blur their spread."""
    if draws.dtype != torch.float64 or dtype != torch.float32 or not draws.numel():
        return draws
    single = draws.float()
    low, high = draws.amin((0, 1)), draws.amax((0, 1))
    # What is constant but for float64's own rounding has no spread to keep.
    varies = high - low > 1e-14 * high.abs()
    tiny, eps = torch.finfo(dtype).tiny, torch.finfo(dtype).eps
    least_sd = (high - low) / (2 * draws.shape[0] * draws.shape[1]) ** 0.5
    if not (eps * high.maximum(-low).float() + tiny <= _ROUNDING * least_sd).all():
        error = (single - draws).abs_().amax((0, 1))
        if (varies & (error > _ROUNDING * draws.flatten(0, 1).std(0, correction=0))).any():
            return draws
    # A scale or a share must not be rounded on to the end of its support.
    if ((low > 0) & (low < tiny)).any() or ((high < 1) & (high > 1 - eps)).any():
        single.masked_fill_((single < tiny) & (low > 0), tiny)
        single.masked_fill_((single == 1) & (high < 1) & varies, 1 - eps / 2)
    return single


def too_coarse(draws: Mapping[str, Tensor]) -> str | None:
    """Word a warning if float32 draws of continuous sites have too few digits for their spread."""
    eps, coarse = torch.finfo(torch.float32).eps, []
    for name, value in draws.items():
        if value.dtype == torch.float32:
            flat = value.flatten(0, 1)
            size = flat.abs().amax(0)
            coarse += [name] if ((flat.std(0) < 3 * eps * size) & (size > 1)).any() else []
    if not coarse:
        return None
    return (
        f"The posterior of {listing(coarse)} is too narrow for float32 at that distance from zero. "
        "Centre the data, or write the model and its priors in float64."
    )
