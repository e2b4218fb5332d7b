"""Let `Categorical(table[index])` cost what a look-up in the table does.

Written plainly, each row gets a copy of a whole line of the table, which is then normalised, and so
does its gradient. Here such work is done on the table, and one entry is read for each row.
"""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgb.core.latents.supports import bare
from torchgb.infer.density.prepared import PreparedModel

_LONG = 16  # The entries of a line from which that pays.
# The arguments with which these act on each line alone, and keep its axis.
_ALONG = {"sum": [-1, True], "logsumexp": [-1, True], "softmax": [-1], "log_softmax": [-1]}


class Lines(NamedTuple):
    """The tensor table[rows], expanded to some shape."""

    table: Tensor
    rows: tuple[Tensor, ...]  # For all axes but the last.

    def expanded(self, shape: tuple[int, ...]) -> Tensor:
        found = self.table[self.rows].expand(*shape[:-1], -1)
        found._lines = self  # type: ignore[attr-defined]
        return found


def has_lookups(model: PreparedModel) -> bool:
    """Whether it may gain. One that writes in place, or takes views, needs the copies."""
    laws = [law for law in map(bare, model.laws.values()) if _is_categorical(law)]
    writes = any(
        call in ("__setitem__", "view") or (call.endswith("_") and not call.endswith("__"))
        for call in model.calls
    )
    return not writes and any(law._num_events >= _LONG for law in laws)


def looked_up(law: Any, value: Tensor) -> tuple[Any, tuple[Tensor, ...] | None]:
    """Return the law of a table's lines and the places of the values in it, if it is of such."""
    name = "probs" if "probs" in vars(law) else "logits"
    if not _is_categorical(law) or (lines := getattr(vars(law)[name], "_lines", None)) is None:
        return law, None
    whole = copy.copy(law)
    vars(whole).pop("logits", None)
    setattr(whole, name, lines.table)
    return whole, (*lines.rows, value.long().clamp(0, law._num_events - 1))


class Lookups(TorchFunctionMode):
    """Follows lines of a table through what acts on each line alone."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name == "__getitem__" and (index := _index(*args)):
            shape = torch.broadcast_shapes(*(own.shape for own in index))
            return Lines(args[0], tuple(map(_unexpanded, index))).expanded((*shape, -1))
        if not args or (lines := getattr(args[0], "_lines", None)) is None:
            return func(*args, **kwargs)
        rest, other = list(args[1:]), getattr(args[-1], "_lines", None)
        if name == "expand":
            found = func(*args, **kwargs)
            return lines.expanded(found.shape) if found.shape[-1] == args[0].shape[-1] else found
        if name in ("div", "sub") and len(args) == 2 and other and other.rows is lines.rows:
            table = func(lines.table, other.table, **kwargs)
        elif name in _ALONG and [*rest, *kwargs.values()] == _ALONG[name]:
            table = func(lines.table, *rest, **kwargs)
        elif name in ("log", "exp") and not kwargs:
            table = func(lines.table)
        else:
            return func(*args, **kwargs)
        shapes = [own.shape for own in args if isinstance(own, Tensor)]
        return Lines(table, lines.rows).expanded(torch.broadcast_shapes(*shapes))


def _is_categorical(law: Any) -> bool:
    return isinstance(law, torch.distributions.Categorical)


def _index(table: Tensor, index: Any) -> tuple[Tensor, ...]:
    index = index if isinstance(index, tuple) else (index,)
    whole = all(isinstance(own, Tensor) and own.dtype == torch.int64 for own in index)
    if not (whole and table.is_floating_point() and table.ndim == len(index) + 1):
        return ()
    return index if table.shape[-1] >= _LONG or index[0].numel() > table.numel() else ()


def _unexpanded(index: Tensor) -> Tensor:
    return index[tuple(slice(None if stride else 1) for stride in index.stride())]
