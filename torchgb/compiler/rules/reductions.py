"""Rules for what works along axes: reductions, scans and sorting."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgb.compiler.graph import Array, apply, call, gather, positions, reduce, where
from torchgb.compiler.rules import functions as f
from torchgb.compiler.rules.table import rewrite, rule

Axes = int | Sequence[int] | None


def _axes(x: Array, dim: Axes) -> list[int]:
    if isinstance(dim, int):
        dim = [dim]
    return [a % x.ndim for a in dim] if dim and x.ndim else list(range(x.ndim))


def _count(x: Array, dim: Axes) -> int:
    return math.prod(x.shape[a] for a in _axes(x, dim))


@rule("sum")
def _sum(x: Array, dim: Axes = None, keepdim: bool = False, **_: Any) -> Array:
    return reduce("add", _axes(x, dim), x)


@rule("mean")
def _mean(x: Array, dim: Axes = None, keepdim: bool = False, **_: Any) -> Array:
    return _sum(x, dim) / _count(x, dim)


@rule("prod")
def _prod(x: Array, dim: Axes = None, keepdim: bool = False, **_: Any) -> Array:
    return reduce("mul", _axes(x, dim), x)


@rule("amax", "max.default")
def _amax(x: Array, dim: Axes = None, keepdim: bool = False) -> Array:
    return reduce("max", _axes(x, dim), x)


@rule("amin", "min.default")
def _amin(x: Array, dim: Axes = None, keepdim: bool = False) -> Array:
    return reduce("min", _axes(x, dim), x)


@rule("any", "_is_any_true")
def _any(x: Array, dim: Axes = None, keepdim: bool = False) -> Array:
    return _sum(x.ne(0), dim) > 0


@rule("all", "_is_all_true")
def _all(x: Array, dim: Axes = None, keepdim: bool = False) -> Array:
    return _sum(x.eq(0), dim).eq(0)


@rule("equal")
def _equal(x: Array, y: Array) -> Any:
    return _all(x.eq(y)) if x.shape == y.shape else NotImplemented


@rule("var")
def _var(x: Array, dim: Axes = None, correction: float | None = None, **_: Any) -> Array:
    centred = x - _mean(x, dim)
    freedom = max(_count(x, dim) - (1 if correction is None else correction), 0)
    return reduce("add", _axes(x, dim), centred, centred) / freedom


@rule("std")
def _std(*args: Any, **kwargs: Any) -> Array:
    return apply("sqrt", _var(*args, **kwargs))


@rule("linalg_vector_norm")
def _norm(x: Array, ord: float = 2, dim: Axes = None, keepdim: bool = False, **_: Any) -> Array:
    if math.isinf(ord):
        return f.clamp((_amax if ord > 0 else _amin)(abs(x), dim), 0)
    return f.power(_sum(f.power(abs(x), ord), dim), 1 / ord) if ord else _sum(x.ne(0), dim)


@rule("logsumexp")
def _logsumexp(x: Array, dim: Axes, keepdim: bool = False) -> Array:
    return f.logsumexp(x, _axes(x, dim))


@rule("_softmax")
def _softmax(x: Array, dim: int, _: bool) -> Array:
    return f.softmax(x, _axes(x, dim))


@rule("_softmax_backward_data")
def _softmax_backward(grad: Array, y: Array, dim: int, _: Any) -> Array:
    return y * (grad - _sum(grad * y, dim))


@rule("_log_softmax")
def _log_softmax(x: Array, dim: int, _: bool) -> Array:
    return f.log_softmax(x, _axes(x, dim))


@rule("_log_softmax_backward_data")
def _log_softmax_backward(grad: Array, y: Array, dim: int, _: Any) -> Array:
    return grad - f.exp(y) * _sum(grad, dim)


@rule("max.dim")
def _max(x: Array, dim: int | None = None, keepdim: bool = False) -> tuple[Array, Array]:
    """The index is that of the first maximum, or of the first NaN."""
    if dim is None or not x.ndim:
        x, dim = x.reshape(x.size), 0
    top = _amax(x, dim)
    return top, _amin(where(x.eq(top) | x.ne(x), positions(x.shape, dim), math.inf), dim)


@rule("min.dim")
def _min(x: Array, dim: int | None = None, keepdim: bool = False) -> tuple[Array, Array]:
    top, index = _max(-x, dim)
    return -top, index


rule("argmax")(lambda *args, **kwargs: _max(*args, **kwargs)[1])
rule("argmin")(lambda *args, **kwargs: _min(*args, **kwargs)[1])


def _along(routine: str, x: Array, dim: int, option: int) -> Array:
    rows = (x if x.ndim else x.reshape(1)).swap(dim, -1)
    sizes = math.prod(rows.shape[:-1]), rows.shape[-1], option
    return call(routine, [rows], sizes, *rows.shape).swap(dim, -1)


rule("cumsum")(lambda x, dim, **_: _along("scan", x, dim, 0))
rule("cumprod")(lambda x, dim, **_: _along("scan", x, dim, 1))
rule("logcumsumexp")(lambda x, dim: _along("scan", x, dim, 2))


@rule("sort")
def _sort(x: Array, dim: int = -1, descending: bool = False, **_: Any) -> tuple[Array, Array]:
    order = _along("argsort", x, dim, int(descending))
    moved = (order - positions(order.shape, dim)) * math.prod(order.shape[dim:][1:])
    return gather(x, positions((x.size,), 0).reshape(*order.shape) + moved), order


@rewrite("topk")
def _topk(x: Tensor, k: int, dim: int = -1, largest: bool = True, ordered: bool = True) -> Any:
    found = x.sort(dim, largest)
    return tuple(part.narrow(dim, 0, k) for part in found) if ordered else NotImplemented


@rewrite("median")
def _median(x: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    if not x.numel():
        return NotImplemented
    rows = x.flatten() if dim is None or not x.ndim else x.movedim(dim, -1)
    size = rows.shape[-1]
    at = torch.where(rows.isnan().any(-1, keepdim=True), size - 1, (size - 1) // 2)
    values, index = (part.gather(-1, at) for part in rows.sort(-1))
    return values if dim is None else (values, index)


@rewrite("searchsorted.Tensor")
def _searchsorted(edges: Tensor, x: Tensor, right: bool = False, **options: Any) -> Any:
    if options.get("sorter") is not None:
        return NotImplemented
    edges, x = edges.unsqueeze(-2), x.unsqueeze(-1)
    return (~(edges > x if right or options.get("side") == "right" else edges >= x)).sum(-1)


rewrite("bucketize.Tensor")(lambda x, edges, **options: _searchsorted(edges, x, **options))
