"""Mathematical functions as compositions of instructions, so that they vectorise and fuse."""

import math
from collections.abc import Sequence
from typing import Any

from torchgb.compiler.graph import Array, apply, full, lift, operands_of, reduce, where

_SHIFT = 8  # From here on, the asymptotic series of the gamma functions reach full precision.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def exp(x: Array) -> Array:
    """The gradient of `logsumexp` has exp(x - logsumexp(x)), and can use its terms again."""
    if (terms := operands_of(x, "sub")) and (parts := operands_of(terms[1], "add")):
        totals = operands_of(parts[0], "log")
        if totals and _of_exponentials(totals[0]) and operands_of(parts[1], "where"):
            return apply("exp", terms[0] - parts[1]) / totals[0]
    return apply("exp", x)


def _of_exponentials(total: Array) -> bool:
    return total.node.kind == "reduce" and bool(operands_of(total.node.args[0], "exp"))


def log(x: Array) -> Array:
    return apply("log", x)


def floor(x: Array) -> Array:
    return apply("floor", x)


def trunc(x: Array) -> Array:
    return where(x < 0, -floor(-x), floor(x))


def sign(x: Array) -> Array:
    return where(x > 0, 1, where(x < 0, -1, 0))


def clamp(x: Array, min: Any = None, max: Any = None) -> Array:
    x = x if min is None else apply("max", x, min)
    return x if max is None else apply("min", x, max)


def polynomial(x: Array, terms: Sequence[float]) -> Array:
    """Evaluate by Horner's rule. The constant term comes first."""
    value = lift(terms[-1])
    for term in terms[-2::-1]:
        value = apply("fma", value, x, term)
    return value


def log1p(x: Array) -> Array:
    rounded = 1 + x  # The second term undoes this rounding.
    inside = (rounded > 0) & (rounded < 2)
    return log(rounded) + where(inside, (x - (rounded - 1)) / rounded, 0)


def expm1(x: Array) -> Array:
    series = x * polynomial(x, [1 / math.factorial(k) for k in range(1, 10)])
    return where(abs(x) < 0.06, series, exp(x) - 1)


def tanh(x: Array) -> Array:
    grown = expm1(2 * clamp(x, max=20))
    return grown / (grown + 2)


def sigmoid(x: Array) -> Array:
    small = exp(-abs(x))  # Shared with `softplus`, of which this is the derivative.
    return where(x < 0, small, 1) / (1 + small)


def softplus(x: Array) -> Array:
    return clamp(x, 0) + log1p(exp(-abs(x)))


def log_sigmoid(x: Array) -> Array:
    return clamp(x, max=0) - log1p(exp(-abs(x)))


def logaddexp(x: Array, y: Array) -> Array:
    return apply("max", x, y) + log1p(exp(-abs(where(x.eq(y), 0, x - y))))


def xlogy(x: Any, logarithm: Array, y: Any) -> Array:
    """Return `x * logarithm`, or 0 where x is 0 and `y`, the logarithm's argument, is no NaN."""
    return where(lift(x).eq(0) & lift(y).eq(y), 0, x * logarithm)


def power(x: Any, y: Any) -> Array:
    x, number = lift(x), lift(y).number
    if number == 0:
        return full((x + y).shape, 1)
    if number is not None and abs(number) in (0.5, 1, 2, 3, 4):
        x = x.expand((x + y).shape)
        raised = apply("sqrt", x) if abs(number) == 0.5 else math.prod([x] * int(abs(number)))
        return lift(raised) if number > 0 else 1 / lift(raised)
    y = lift(y)
    size = where(y.eq(0) | abs(x).eq(1), 1, exp(y * log(abs(x))))
    odd = (y - 2 * floor(y / 2)).eq(1)
    negative = where(floor(y).eq(y) | x.eq(-math.inf), where(odd, -size, size), math.nan)
    return where(x < 0, negative, size)


def remainder(x: Any, y: Any) -> Array:
    rest = apply("fmod", x, y)
    return where(rest.ne(0) & (rest < 0).ne(lift(y) < 0), rest + y, rest)


def floor_divide(x: Any, y: Any) -> Array:
    rest, y = apply("fmod", x, y), lift(y)
    whole = apply("round", apply("div", x - rest, y)) - (rest.ne(0) & (rest < 0).ne(y < 0))
    return where(y.eq(0), apply("div", x, y), whole)


def _reflected(x: Array) -> tuple[Array, Array, Array]:
    """Return where x is negative, 1 - x there and x elsewhere, and sin(pi x) there, up to sign.

    The sine is of 0 elsewhere, and the instruction is skipped where all of a vector is 0.
    """
    negative = x < 0
    angle = where(negative, math.pi * (x - apply("round", x)), 0)
    return negative, where(negative, 1 - x, x), apply("sin", angle)


def _shifted(x: Array) -> tuple[Array, Array, list[Array]]:
    """Return where x is small, x moved up to where the series hold, and the steps on the way."""
    small = x < _SHIFT
    return small, where(small, x + _SHIFT, x), [x + k for k in range(_SHIFT)]


def lgamma(x: Array) -> Array:
    negative, positive, sine = _reflected(x)
    small, z, steps = _shifted(positive)
    terms = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    inverse = 1 / z
    series = inverse * polynomial(inverse * inverse, terms)
    stirling = (z - 0.5) * (log(z) - 1) + (math.log(2 * math.pi) - 1) / 2 + series
    product = where(small, math.prod(steps), 1)
    value = stirling - log(product * where(negative, math.pi / abs(sine), 1))
    return where(x.eq(-math.inf) | sine.eq(0) & negative, math.inf, where(negative, -value, value))


def digamma(x: Array) -> Array:
    negative, positive, sine = _reflected(x)
    small, z, steps = _shifted(positive)
    inverse = 1 / z
    square = inverse * inverse
    series = square * polynomial(square, [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)])
    top, bottom = lift(1), steps[0]  # The sum of 1 / step, over one denominator.
    for step in steps[1:]:
        top, bottom = apply("fma", top, step, bottom), bottom * step
    value = log(z) - inverse / 2 - series - where(small, top / bottom, 0)
    cotangent = where(sine.eq(0), math.nan, apply("sqrt", 1 - sine * sine) / sine)
    return value - where(negative, math.pi * cotangent, 0)


def trigamma(x: Array) -> Array:
    negative, positive, sine = _reflected(x)
    small, z, steps = _shifted(positive)
    inverse = 1 / z
    square = inverse * inverse
    series = inverse + square / 2 + inverse * square * polynomial(square, _BERNOULLI)
    value = series + where(small, sum(1 / (step * step) for step in steps), 0)
    return where(negative, math.pi**2 / (sine * sine) - value, value)


def logsumexp(x: Array, axes: Sequence[int]) -> Array:
    top = reduce("max", axes, x)
    top = where(abs(top).eq(math.inf), 0, top)
    return log(reduce("add", axes, exp(x - top))) + top


def softmax(x: Array, axes: Sequence[int]) -> Array:
    raised = exp(x - reduce("max", axes, x))
    return raised / reduce("add", axes, raised)


def log_softmax(x: Array, axes: Sequence[int]) -> Array:
    lowered = x - reduce("max", axes, x)
    return lowered - log(reduce("add", axes, exp(lowered)))
