"""Rules for what moves entries: indexing, scattering and joining.

Indices become places in the flattened source, and so all come down to `take` and `put`.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgb.compiler import graph
from torchgb.compiler.graph import Array, full, place, positions, where
from torchgb.compiler.rules.table import rewrite, rule
from torchgb.compiler.strides import View, compose, places_of, row_major

_SHORT = 6  # Along an axis this short, choosing by position fuses and so beats copying.
aten = torch.ops.aten

_ALONG = {"gather", "scatter", "scatter_add", "index_select", "index_add", "index_copy"}
#: The operations that take tensors of indices.
INDEXING = {*_ALONG, "index", "index_put", "take", "put", "embedding"}


def index_ranges(name: str, args: Sequence[Any]) -> Iterator[tuple[Tensor, int, int]]:
    """Yield each of an operation's indices, with the least value and the end of its range."""
    if name in _ALONG:
        yield args[2], 0, args[0].shape[args[1]] if args[0].ndim else 1
    elif name in ("take", "put"):
        yield args[1], -args[0].numel(), args[0].numel()
    elif name == "embedding":
        yield args[1], 0, len(args[0])
    elif name in INDEXING:
        axis = 0
        for index in args[1]:
            masks = index is not None and index.dtype in (torch.bool, torch.uint8)
            if index is not None and not masks:
                yield index, -args[0].shape[axis], args[0].shape[axis]
            axis += index.ndim if masks else 1


@rule("take")
def _take(x: Array, places: Array) -> Array:
    if view := _evenly_spaced(places, x.size):
        return x.strided(view)
    if not _never_negative(places):
        places = where(places < 0, places + x.size, places)
    return graph.gather(x, places)


@rule("put")
def _put(x: Array, places: Array, values: Array, accumulate: bool = False) -> Array:
    if accumulate and (view := _evenly_spaced(places, x.size)):
        repeats = [a for a, stride in enumerate(view.strides) if not stride]
        once = view._replace(
            shape=tuple(1 if a in repeats else n for a, n in enumerate(view.shape))
        )
        if _is_one_to_one(once):
            return place(x, once, graph.reduce("add", repeats, values.reshape(*view.shape)), True)
    if not _never_negative(places):
        places = where(places < 0, places + x.size, places)

    def spread(values: Array) -> Array:
        return graph.call("scatter", [places, values], (places.size, x.size, +accumulate), *x.shape)

    if not places.size:
        return x
    if accumulate and x.size <= _SHORT < places.size // 64:
        own = where(
            positions((x.size, 1), 0).eq(places.reshape(1, places.size)),
            values.reshape(1, places.size),
            0,
        )
        return x + graph.reduce("add", [1], own).reshape(*x.shape)
    if accumulate or x.number == 0:
        return x + spread(values)
    return where(spread(full(places.shape, 1)), spread(values), x)


def _evenly_spaced(places: Array, size: int) -> View | None:
    """Return known places as a view, if they are one. Those of enumerated values are."""
    if places.node.kind != "constant" or not places.size:
        return None
    held = np.ascontiguousarray(places.node.detail).reshape(-1)[places.view.offset :]
    steps = [held.itemsize * stride for stride in places.view.strides]
    found = np.lib.stride_tricks.as_strided(held, places.shape, steps)
    first, axes = int(held[0]), zip(places.shape, places.view.strides, strict=True)
    view = View(places.shape, tuple(int(held[s]) - first if n > 1 else 0 for n, s in axes), first)
    if min(first, *view.strides, 0) < 0 or not found.flat[-1] == view.last < size:
        return None
    if not np.array_equal(found, places_of(view)):
        return None
    places.node.baked = True
    return view


def _is_one_to_one(view: View) -> bool:
    reach = 0
    for stride, length in sorted(zip(*view.squeezed()[1::-1], strict=True)):
        if stride <= reach:
            return False
        reach += stride * (length - 1)
    return True


def _never_negative(places: Array) -> bool:
    return places.node.kind == "constant" and bool(np.all(places.node.detail >= 0))


def _numbered(x: Tensor) -> Tensor:
    """Return each entry's place. Whatever moves these tells where it would take entries from."""
    return torch.arange(x.numel(), device=x.device).view(x.shape)


def _moved(operation: Any, x: Tensor, *args: Any) -> Tensor:
    return x.take(operation(_numbered(x), *args))


def _moved_back(operation: Any, grad: Tensor, shape: Sequence[int], *args: Any) -> Tensor:
    zeros = grad.new_zeros(shape)
    return zeros.put(operation(_numbered(zeros), *args), grad, True)


for _name in ("flip", "roll", "repeat"):
    rewrite(_name)(functools.partial(_moved, getattr(aten, _name)))
rewrite("unfold_backward")(functools.partial(_moved_back, aten.unfold))


def _along(x: Tensor, dim: int, index: Tensor) -> Tensor:
    """Return the places that `gather` reads."""
    if not x.ndim or not index.numel():
        return index.long()
    index = index if index.ndim else index.view(1)
    corner = [slice(1 if a == dim % x.ndim else n) for a, n in enumerate(index.shape)]
    return _numbered(x)[tuple(corner)] + index.long() * math.prod(x.shape[dim:][1:])


def _selected(x: Tensor, dim: int, index: Tensor) -> Tensor:
    """Return the places that `index_select` reads."""
    return _indexed(x, [None] * (dim % x.ndim) + [index.flatten()]) if x.ndim else index.long()


def _indexed(x: Tensor, indices: Sequence[Tensor | None]) -> Tensor:
    """Return the places that `x[indices]` reads."""
    whole: list[Tensor | None] = []
    for index in indices:
        masks = index is not None and index.dtype in (torch.bool, torch.uint8)
        whole += index.nonzero().unbind(1) if index is not None and masks else [index]
    given = {a: index.long() for a, index in enumerate(whole) if index is not None}
    strides = row_major(tuple(x.shape)).strides
    offset: Any = sum(index.remainder(x.shape[a] or 1) * strides[a] for a, index in given.items())
    others = [a for a in range(x.ndim) if a not in given]
    # The indices' axes stand where they were if they are neighbours, and else in front.
    before = min(given) if max(given) - min(given) < len(given) else 0
    places = offset.view(*offset.shape, *[1] * (len(others) - before))
    for at, a in enumerate(others):
        later = len(others) - 1 - at + offset.ndim * (at < before)
        steps = torch.arange(x.shape[a], device=x.device) * strides[a]
        places = places + steps.view(x.shape[a], *[1] * later)
    return places


rewrite("gather")(lambda x, dim, index, **_: x.take(_along(x, dim, index)))
rewrite("index_select")(lambda x, dim, index: x.take(_selected(x, dim, index)))
rewrite("index")(lambda x, indices: x.take(_indexed(x, indices)))
rewrite("embedding")(lambda table, index, *_: table.take(_indexed(table, [index])))


@rewrite("index_put")
def _index_put(
    x: Tensor, indices: Sequence[Any], values: Tensor, accumulate: bool = False
) -> Tensor:
    *skipped, mask = indices
    if all(index is None for index in skipped) and mask.dtype == torch.bool and values.numel() == 1:
        mask = mask.view(*mask.shape, *[1] * (x.ndim - len(skipped) - mask.ndim))
        return torch.where(mask, values.view(()) + x if accumulate else values.view(()), x)
    places = _indexed(x, indices)
    values = values.view(values.shape[max(0, values.ndim - places.ndim) :])
    return x.put(places, values.expand(places.shape), accumulate)


@rewrite("scatter.src", "scatter.value")
def _scatter(x: Tensor, dim: int, index: Tensor, source: Any, add: bool = False) -> Tensor:
    if not isinstance(source, Tensor):
        source = x.new_full(index.shape, source)
    if not index.numel():
        return x
    return x.put(_along(x, dim, index), source[tuple(map(slice, index.shape))], add)


rewrite("scatter_add")(functools.partial(_scatter, add=True))
rewrite("index_copy")(lambda x, dim, index, source: x.put(_selected(x, dim, index), source))


@rewrite("index_add")
def _index_add(x: Tensor, dim: int, index: Tensor, source: Tensor, alpha: float = 1) -> Tensor:
    return x.put(_selected(x, dim, index), source * alpha, True)


def _window(shape: Sequence[int], dim: int, start: int, length: int, step: int = 1) -> View:
    sizes, strides = list(shape), list(row_major(tuple(shape)).strides)
    offset, sizes[dim], strides[dim] = start * strides[dim], length, step * strides[dim]
    return View(tuple(sizes), tuple(strides), offset)


def _is_short(shape: Sequence[int], dim: int) -> bool:
    return shape[dim] <= _SHORT and shape[dim] < max(shape)


@rule("cat")
def _cat(parts: Sequence[Array], dim: int = 0) -> Array:
    parts = [part for part in parts if part.size] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    shape = list(parts[0].shape)
    shape[dim] = sum(part.shape[dim] for part in parts)
    chosen = _is_short(shape, dim) and len(parts) == shape[dim]
    joined, start = parts[0] if chosen else full(shape, 0), 0
    for part in parts:
        if not chosen:
            joined = place(joined, _window(shape, dim, start, part.shape[dim]), part)
        elif start:
            joined = where(positions(tuple(shape), dim).eq(start), part, joined)
        start += part.shape[dim]
    return joined


rule("stack")(lambda parts, dim=0: _cat([part.unsqueeze(dim) for part in parts], dim))


@rule("slice_backward")
def _unslice(grad: Array, shape: Sequence[int], dim: int, start: int, end: int, step: int) -> Array:
    taken = range(shape[dim])[start:end:step]
    if len(taken) == shape[dim]:
        return grad
    window, node = _window(shape, dim, taken.start, len(taken), step), grad.node
    sparse = node.writes and len(node.args) == 1 and grad.whole  # As that of x[i][t] is.
    if sparse and (at := compose(node.detail[0][0], window)):
        return place(full(shape, 0), at, node.args[0])
    if len(taken) == 1 and _is_short(shape, dim):
        return where(positions(tuple(shape), dim).eq(taken.start), grad, 0)
    return place(full(shape, 0), window, grad)


@rule("select_backward")
def _unselect(grad: Array, shape: Sequence[int], dim: int, index: int) -> Array:
    index %= shape[dim]
    return _unslice(grad.unsqueeze(dim), shape, dim, index, index + 1, 1)


@rule("constant_pad_nd")
def _pad(x: Array, pads: Sequence[int], value: float = 0) -> Array:
    for dim, (low, high) in enumerate(zip(pads[::2], pads[1::2], strict=True), 1):
        shape = list(x.shape)
        x = x.strided(_window(shape, -dim, max(-low, 0), shape[-dim] + min(low, 0) + min(high, 0)))
        shape[-dim] += low + high
        x = place(full(shape, value), _window(shape, -dim, max(low, 0), x.shape[-dim]), x)
    return x


def above(x: Array) -> Array:
    """Return how far each entry of a matrix lies above the diagonal."""
    rows, columns = x.shape[-2:]
    return graph.constant(np.arange(columns) - np.arange(rows)[:, None])


rule("tril")(lambda x, diagonal=0: where(above(x) <= diagonal, x, 0))
rule("triu")(lambda x, diagonal=0: where(above(x) >= diagonal, x, 0))
rewrite("trace")(lambda x: x.diagonal().sum())


def _written(view: Any, x: Tensor, source: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    result = x.clone()
    view(result, *args, **kwargs).copy_(source)
    return result


for _name in ("diagonal", "select", "slice"):
    rewrite(f"{_name}_scatter")(functools.partial(_written, getattr(aten, _name)))


@rewrite("diagonal_backward")
def _undiagonal(grad: Tensor, shape: Sequence[int], *which: int) -> Tensor:
    return _written(aten.diagonal, grad.new_zeros(shape), grad, *which)


@rewrite("diag_embed")
def _diag_embed(x: Tensor, offset: int = 0, dim1: int = -2, dim2: int = -1) -> Tensor:
    shape = list(x.shape[:-1])
    for dim in sorted(dim % (x.ndim + 1) for dim in (dim1, dim2)):
        shape.insert(dim, x.shape[-1] + abs(offset))
    return _undiagonal(x, shape, offset, dim1, dim2)
