"""Checks of scalar arguments, with one wording for every function."""

import inspect
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from torchgb.core.errors import InputError, listing


def positive(name: str, value: Any) -> float:
    """Return `value` as a float, if it is a finite number above zero."""
    try:
        value = value.reshape(()).tolist() if isinstance(value, torch.Tensor) else value
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be a finite number above 0, but is {value!r}.")
    return number


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, if it is a whole number no smaller than `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    """Return `value` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, but is {value!r}.")
    return float(value)


def one_of(name: str, value: Any, options: Sequence[str]) -> str:
    """Return `value`, if it is among `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {listing(options)}, but is {value!r}.")
    return value


def one_each(name: str, value: Any, count: int, things: str) -> list[Any]:
    """Return `count` values, given a list of them or one for all."""
    given = value.tolist() if hasattr(value, "tolist") else value
    values = list(given) if isinstance(given, list | tuple) else [given] * count
    if len(values) != count:
        raise InputError(f"{name} has {len(values)} values for {count} {things}. Give one each.")
    return values


def device(value: Any) -> torch.device:
    """Return `value` as a device, if this machine has it."""
    try:
        return torch.empty(0, device=value).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(
            f"The device {value!r} cannot be used ({str(error).splitlines()[0]}). Use 'cpu', or "
            "'cuda' with a GPU and a CUDA build of torch."
        ) from error


def model_keywords(
    model: Any,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    stray: Mapping[str, Any],
    options: Mapping[str, Any],
) -> None:
    """Refuse keywords that are no option, and `options` that may be meant for the model."""
    if stray:
        example = ", ".join(f"{name!r}: ..." for name in stray)
        raise InputError(
            f"{listing(stray)} is no option. Pass the model's own as kwargs={{{example}}}."
        )
    if not inspect.isfunction(model):
        return
    unfilled = set(list(inspect.signature(model).parameters)[len(args) :]) - kwargs.keys()
    for name in (name for name in unfilled if options.get(name) is not None):
        raise InputError(
            f"{name}= is an option of the fit, and an argument of the model too. For the model's, "
            f"pass kwargs={{{name!r}: ...}}. For the fit's, give the model its own there as well."
        )
