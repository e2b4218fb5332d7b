"""Large products by BLAS. Its threads would contend with a sampler's, so these are optional."""

import functools

from torchgb.compiler.graph import Array, copy, dense, fresh
from torchgb.compiler.rules.table import RULES, Rule

_LEAST_WORK, _LEAST_SIDE = 2**16, 4


def blas_rules(single: bool) -> dict[str, Rule]:
    """Return rules that multiply in float32 if `single`, and else in float64."""
    product = functools.partial(_product, single)

    def add_product(bias: Array, x: Array, y: Array, beta: float = 1, alpha: float = 1) -> Array:
        return product(x, y) * alpha + (bias * beta if beta else 0)

    return {"mm": Rule(product), "addmm": Rule(add_product)}


def _product(single: bool, x: Array, y: Array) -> Array:
    (rows, inner), columns = x.shape, y.shape[1]
    if rows * inner * columns < _LEAST_WORK or min(rows, inner, columns) < _LEAST_SIDE:
        return RULES["mm"].function(x, y)
    (x, *first), (y, *second) = _operand(x, single), _operand(y, single)
    sizes = rows, inner, columns, +single, *first, *second
    return fresh("call", ("gemm", sizes), [x, y], (rows * columns,)).reshape(rows, columns)


def _operand(x: Array, single: bool) -> tuple[Array, int, int]:
    """Return a whole node, whether it is the transpose, and whether it is held in float32."""
    turned = not x.whole and x.swap().whole
    x = x.swap() if turned else x
    if x.whole and x.node.kind == "input":
        kind = x.node.detail[1]
        if kind == "float64" or (single and kind == "float32"):
            return x, +turned, +(kind == "float32")
        return copy(x), +turned, 0
    return dense(x), +turned, 0
