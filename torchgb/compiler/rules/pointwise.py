"""Rules for elementwise operations, and for the derivatives that autograd calls."""

import functools
import math
from collections.abc import Callable
from typing import Any

from torchgb.compiler.graph import SCIPY, Array, apply, lift, reduce, where
from torchgb.compiler.rules import functions as f
from torchgb.compiler.rules.table import RULES, Rule, rule

_LIBM = ["sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh"]
_LIBM += ["atanh", "erf", "erfc", "fmod"]
_SAME = ["mul", "abs", "sqrt", "log", "floor", "lt", "le", "eq", "ne", "where"]
_SCIPY = {"igamma": "gammainc", "igammac": "gammaincc", "erfinv": "erfinv", "i0": "i0"}
_SCIPY |= {f"special_{name}": name for name in SCIPY if name not in [*_SCIPY.values(), "betainc"]}
_INSTRUCTIONS = {name: name for name in _SAME + _LIBM} | _SCIPY
_INSTRUCTIONS |= {"maximum": "max", "minimum": "min", "logical_and": "and", "logical_or": "or"}

_FORMULAS: dict[str, Callable[..., Any]] = {
    "neg": lambda x: -x,
    "add": lambda x, y, alpha=1: x + lift(y) * alpha,
    "sub": lambda x, y, alpha=1: x - lift(y) * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "addcmul": lambda x, y, z, value=1: x + y * z * value,
    "addcdiv": lambda x, y, z, value=1: x + y / z * value,
    "lerp": lambda x, y, w: where(lift(w) < 0.5, x + w * (y - x), y - (1 - w) * (y - x)),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "pow": f.power,
    "remainder": f.remainder,
    "floor_divide": f.floor_divide,
    "exp": f.exp,
    "exp2": lambda x: f.exp(x * math.log(2)),
    "expm1": f.expm1,
    "log2": lambda x: f.log(x) / math.log(2),
    "log10": lambda x: f.log(x) / math.log(10),
    "log1p": f.log1p,
    "logaddexp": f.logaddexp,
    "xlogy": lambda x, y: f.xlogy(x, f.log(lift(y)), y),
    "special_xlog1py": lambda x, y: f.xlogy(x, f.log1p(lift(y)), y),
    "lgamma": f.lgamma,
    "digamma": f.digamma,
    "polygamma": lambda n, x: (f.digamma, f.trigamma)[n](x) if n < 2 else NotImplemented,
    "ceil": lambda x: -f.floor(-x),
    "trunc": f.trunc,
    "round.default": lambda x: apply("round", x),
    "sign": f.sign,
    "sgn": f.sign,
    "clamp": f.clamp,
    "clamp_min": f.clamp,
    "clamp_max": lambda x, max: f.clamp(x, max=max),
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "isnan": lambda x: x.ne(x),
    "isinf": lambda x: abs(x).eq(math.inf),
    "isposinf": lambda x: x.eq(math.inf),  # Torch's decompositions of these load its compiler.
    "isneginf": lambda x: x.eq(-math.inf),
    "logical_not": lambda x: x.eq(0),
    "logical_xor": lambda x, y: x.ne(0).ne(lift(y).ne(0)),
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "fill": lambda x, value: lift(value),
    "zero": lambda x: lift(0),
    "clone": lambda x, **_: x,
    "_to_copy": lambda x, **_: x,
    "copy": lambda x, source, *_, **__: lift(source),
    "relu": lambda x: f.clamp(x, 0),
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "tanh": f.tanh,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "sigmoid": f.sigmoid,
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "log_sigmoid_forward": lambda x: (f.log_sigmoid(x), lift(0)),
    "log_sigmoid_backward": lambda grad, x, _: grad * f.sigmoid(-x),
}

RULES.update({name: Rule(formula) for name, formula in _FORMULAS.items()})
RULES.update({name: Rule(functools.partial(apply, own)) for name, own in _INSTRUCTIONS.items()})


@rule("div")
def _div(x: Any, y: Any, rounding_mode: str | None = None) -> Array:
    if rounding_mode is None:
        return lift(x) / y
    return f.floor_divide(x, y) if rounding_mode == "floor" else f.trunc(apply("div", x, y))


@rule("softplus")
def _softplus(x: Array, beta: float = 1, threshold: float = 20) -> Array:
    return where(x * beta > threshold, x, f.softplus(x * beta) / beta)


@rule("softplus_backward")
def _softplus_backward(grad: Array, x: Array, beta: float, threshold: float) -> Array:
    return where(x * beta > threshold, grad, grad * f.sigmoid(x * beta))


@rule("binary_cross_entropy_with_logits")
def _logistic_loss(
    x: Array, y: Array, weight: Any = None, pos_weight: Any = None, reduction: int = 1
) -> Array:
    scale = 1 if pos_weight is None else (pos_weight - 1) * y + 1
    losses = ((1 - y) * x - f.log_sigmoid(x) * scale) * (1 if weight is None else weight)
    if reduction == 0:
        return losses
    return reduce("add", range(losses.ndim), losses) / (losses.size if reduction == 1 else 1)
