"""Random draws from a counter-based stream, which torch and compiled code follow alike.

A draw's entry is a hash of the seed, the step, the draw's number within the step and the entry's
place. So it depends on no thread, and on no earlier draw. The hash is the output function of
SplitMix64 (Steele, Lea and Flood 2014, "Fast splittable pseudorandom number generators").
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchgb.compiler.graph import Array, apply, constant
from torchgb.compiler.rules.functions import log, polynomial
from torchgb.compiler.rules.implicit import SLOPES
from torchgb.core.random import split_mix

_TRIES = 7
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]  # For a quarter turn either way.


def hashed(key: Any, index: Any) -> Any:
    """Map a number and whole numbers to uniform ones in (0, 1), in a graph or in NumPy."""
    if isinstance(key, Array):
        return apply("uniform", key, constant(index) if isinstance(index, np.ndarray) else index)
    word = split_mix(np.float64(key).view(np.uint64), index)
    return ((word >> np.uint64(12)) + 0.5) * 2.0**-52


def standard(kind: str, seed: Any, step: Any, number: int, shape: torch.Size) -> Any:
    """Return a step's draw of some number, "uniform" or "normal", in a graph or in NumPy."""
    key, places = hashed(hashed(seed, 0), step), np.arange(shape.numel()).reshape(shape)
    first = hashed(hashed(key, 2 * number), places)
    if kind == "uniform":
        return first
    angle = math.pi * (hashed(hashed(key, 2 * number + 1), places) - 0.5)  # Box and Muller
    if isinstance(first, Array):
        return apply("sqrt", -2 * log(first)) * angle * polynomial(angle * angle, _SINE)
    return np.sqrt(-2 * np.log(first)) * np.sin(angle)


def _categories(draw: Callable[..., Tensor], given: dict[str, Any]) -> Any:
    if given["num_samples"] > 1 and not given["replacement"]:
        return None
    below = given["self"].double().cumsum(-1).unsqueeze(-2)
    return (below[..., :-1] <= draw("uniform").unsqueeze(-1) * below[..., -1:]).sum(-1)


def _between(draw: Callable[..., Tensor], low: float, high: float) -> Tensor:
    return low + (high - low) * draw("uniform")


def _log_gammas(draw: Callable[..., Tensor], shape: Tensor) -> Tensor:
    """Marsaglia and Tsang 2000, "A simple method for generating gamma variables".

    Every try is made, so nothing branches. All fail for fewer than one entry in a billion.
    """
    shape = shape.double()
    centre = shape.where(shape >= 1, shape + 1) - 1 / 3
    found, spread = torch.zeros_like(centre), (9 * centre).rsqrt()
    for _ in range(_TRIES):
        normal = draw("normal")
        root = 1 + spread * normal
        log_cube = 3 * root.log()
        bound = normal * normal / 2 + centre * (1 - root * root * root + log_cube)
        found = log_cube.where(draw("uniform").log() < bound, found)
    return centre.log() + found + (draw("uniform").log() / shape).where(shape < 1, 0)


def _gamma(draw: Callable[..., Tensor], given: dict[str, Any]) -> Tensor:
    return _log_gammas(draw, given["self"]).exp().clamp(min=torch.finfo(given["self"].dtype).tiny)


def _dirichlet(draw: Callable[..., Tensor], given: dict[str, Any]) -> Tensor:
    limits = torch.finfo(given["self"].dtype)
    return _log_gammas(draw, given["self"]).softmax(-1).clamp(limits.tiny, 1 - limits.eps / 2)


#: By an operation's name: a function of `draw(kind)` and of its arguments, by their names.
_DRAWS: dict[str, Callable[[Callable[..., Tensor], dict[str, Any]], Any]] = {
    "rand": lambda draw, _: draw("uniform"),
    "uniform": lambda draw, x: _between(draw, x["from"], x["to"]),
    "randint": lambda draw, x: _between(draw, x.get("low", 0), x["high"]).floor(),
    "bernoulli": lambda draw, x: draw("uniform") < x.get("p", x["self"]),
    "exponential": lambda draw, x: -draw("uniform").log() / x["lambd"],
    "cauchy": lambda draw, x: x["median"] + x["sigma"] * _between(draw, 0, math.pi).tan(),
    "multinomial": _categories,
    "_standard_gamma": _gamma,
    "_sample_dirichlet": _dirichlet,
    "randn": lambda draw, _: draw("normal"),
    "normal": lambda draw, x: x["mean"] + x["std"] * draw("normal"),
    "log_normal": lambda draw, x: (x["mean"] + x["std"] * draw("normal")).exp(),
}


class StreamDraws(TorchDispatchMode):
    """Takes torch's random operations from the stream, whatever generator they name.

    Args:
        source: Maps a kind of `standard` draw, its number and its shape to a tensor.
        frozen: Is told of the results of other random operations, with their names.
    """

    def __init__(
        self,
        source: Callable[[str, int, torch.Size], Tensor],
        frozen: Callable[[str, Any], None] = lambda *_: None,
    ) -> None:
        super().__init__()
        self._source, self._frozen, self._numbers = source, frozen, itertools.count()
        self._slopes: dict[str, Any] = {}

    @classmethod
    def of(cls, seed: float, step: float) -> "StreamDraws":
        """Follow the stream in plain torch."""
        mode = cls(
            lambda kind, *draw: torch.from_numpy(np.array(standard(kind, seed, step, *draw)))
        )
        mode._slopes = SLOPES
        return mode

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or else torch imports its own compiler, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if slope := self._slopes.get(func.overloadpacket.__name__):
            with torch._C.DisableTorchFunction(), np.errstate(all="ignore"):
                found = slope(*(x.detach().double().numpy() for x in args))
            return torch.from_numpy(np.array(found)).to(args[0].dtype)
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **kwargs)
        name, generator = func.__name__.partition(".")[0], kwargs.get("generator")
        if rule := _DRAWS.get(name.removesuffix("_").removesuffix("_like")):
            with torch._C._DisableTorchDispatch():  # For its shape and type, and for its errors.
                like = (
                    func(args[0].clone(), *args[1:], **kwargs)
                    if name[-1] == "_"
                    else func(*args, **kwargs)
                )
            arguments = func._schema.arguments
            given = {x.name: x.default_value for x in arguments}
            given |= dict(zip(given, args, strict=False)) | kwargs
            found = rule(lambda kind: self._source(kind, next(self._numbers), like.shape), given)
            if found is not None and like.is_cpu and not like.is_complex() and "out" not in given:
                return args[0].copy_(found) if name[-1] == "_" else found.to(like.dtype)
        # Some operations that may draw, such as attention, mostly do not.
        generator = generator or torch.default_generator
        before, result = generator.get_state().numpy(), func(*args, **kwargs)
        if not np.array_equal(before, generator.get_state().numpy()):
            self._frozen(name, result)
        return result
