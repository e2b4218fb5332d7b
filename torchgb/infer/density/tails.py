"""Keep probabilities near 0 and 1, which torch clamps to its precision or loses in `1 - cdf`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgb.core.latents.supports import bare
from torchgb.infer.density.prepared import PreparedModel

# By function f: how to have 1 - f(x) with all of its digits.
_COMPLEMENTS: dict[str, Callable[[Tensor], Tensor]] = {
    "erf": torch.erfc,
    "exp": lambda x: -x.expm1(),
    "sigmoid": lambda x: (-x).sigmoid(),
}
# What an operation with a number c makes of a + b f(x).
_AFFINE = {
    "add": lambda a, b, c: (a + c, b),
    "sub": lambda a, b, c: (a - c, b),
    "__rsub__": lambda a, b, c: (c - a, -b),
    "mul": lambda a, b, c: (a * c, b * c),
    "div": lambda a, b, c: (a / c, b / c),
}


class _Form(NamedTuple):
    """The tensor a + b f(x)."""

    f: str
    x: Tensor
    a: float = 0
    b: float = 1

    def exact(self) -> Tensor | None:
        """Work it out without cancellation, if it tends to 0 in a tail."""
        if self.a == -self.b:
            return self.a * _COMPLEMENTS[self.f](self.x)
        if self.f == "erf":
            return self.a * (-self.x).erfc() if self.a == self.b else None
        return self.b * getattr(self.x, self.f)() if self.a == 0 else None


def _form(value: Any) -> _Form | None:
    form, versions = getattr(value, "_form", (None, None))
    return form if form and versions == (value._version, form.x._version) else None


def _marked(value: Tensor, form: _Form | None) -> Tensor:
    if form and not (value.is_inference() or form.x.is_inference()):
        value._form = form, (value._version, form.x._version)  # type: ignore[attr-defined]
    return value


def complement(probs: Tensor) -> Tensor | None:
    """Return 1 - probs with all of its digits, if `Tails` knows how they were made."""
    form = _form(probs)
    return form._replace(a=1 - form.a, b=-form.b).exact() if form else None


class Tails(TorchFunctionMode):
    """Follows erf, exp and sigmoid through arithmetic with numbers, and keeps their tails."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        if kwargs or not args:
            return result
        if name in _COMPLEMENTS:
            return _marked(result, _Form(name, args[0]))
        if name == "broadcast_tensors":
            return tuple(map(_marked, result, map(_form, args)))
        if not (form := _form(args[0])):
            return result
        other = args[1] if len(args) == 2 else None
        if name == "expand":
            return _marked(result, form)
        if name in _AFFINE and isinstance(other, int | float) and other:
            form = _Form(form.f, form.x, *_AFFINE[name](form.a, form.b, other))
            exact = form.exact() if name not in ("mul", "div") else None
            return _marked(result if exact is None else exact.expand_as(result).clone(), form)
        if name in ("reciprocal", "__rdiv__") and (form.f, form.a, form.b) == ("exp", 1, 1):
            plain = not isinstance(other, Tensor)
            return _marked(result, _Form("sigmoid", -form.x, 0, other or 1)) if plain else result
        if name == "sub" and isinstance(other, Tensor):  # The probability of an interval.
            above, below = complement(args[0]), complement(other)
            if above is not None and below is not None:
                return (below - above).where(other > 0.5, result)
        return result


def given_probs(distribution: Any) -> Any:
    """Return the part of a distribution that was given `probs`, if one was."""
    law = bare(distribution)
    law = getattr(law, "_categorical", law)
    given = vars(law).get("probs")
    return law if given is not None and "logits" not in vars(law) else None


def unclamp(distribution: Any, gates: bool) -> None:
    """Give a distribution exact logits, in place.

    With `gates`, exactly 0 keeps torch's clamp, which lets discrete sites cross a gate. So does a 1
    whose complement is not known.
    """
    if (law := given_probs(distribution)) is None:
        return
    probs, binary = law.probs, not isinstance(law, torch.distributions.Categorical)
    if (form := _form(probs)) and binary and (form.f, form.a, form.b) == ("sigmoid", 0, 1):
        law.logits = form.x.expand_as(probs)
        return
    kind = torch.finfo(probs.dtype)
    logits = probs.clamp(min=kind.tiny).log()
    if gates:
        logits = logits.where(probs > 0, math.log(kind.eps))
    if binary:
        if (rest := complement(probs)) is None:
            logits = logits - (-probs.clamp(max=1 - kind.eps)).log1p()
        else:
            logits = logits - rest.clamp(min=kind.tiny).log()
    law.logits = logits


def has_tails(model: PreparedModel) -> bool:
    """Whether a model takes a cdf, or gives a distribution `probs` that it may have made so."""
    if "erf" in model.calls or {"exp", "__rsub__", "log"} <= model.calls:
        return True
    return bool(model.calls & _COMPLEMENTS.keys()) and any(map(given_probs, model.laws.values()))
