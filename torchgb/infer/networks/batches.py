"""Read what a DataLoader yields as a module's arguments and a target."""

import contextlib
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset

from torchgb.core.errors import InputError, listing
from torchgb.core.placement import as_tensor, placement
from torchgb.core.runtime import identity

_TARGETS = ("labels", "label", "targets", "target", "y")
_ROWS = 256  # In a batch that we cut ourselves.


class Batch(NamedTuple):
    """The arguments of one call of a module. Rows lie along the first axis."""

    args: tuple
    kwargs: dict[str, Any]
    target: Any
    rows: int

    def take(self, index: slice | Tensor) -> "Batch":
        """Return some rows. What is not by row is passed on whole."""
        places = torch.arange(self.rows, device="cpu")[index].tolist()

        def cut(value: Any) -> Any:
            if isinstance(value, Tensor):
                return value[index] if value.shape[:1] == (self.rows,) else value
            return [value[at] for at in places] if _is_text(value) else value

        args, kwargs, target = tree_map(cut, self[:3], is_leaf=_is_text)
        return Batch(args, kwargs, target, len(places))

    def split(self, rows: int) -> Iterator["Batch"]:
        """Yield even parts of at most so many rows."""
        size = -(-self.rows // -(-self.rows // rows))
        for start in range(0, self.rows, size):
            yield self if size == self.rows else self.take(slice(start, start + size))

    @property
    def digest(self) -> str:
        """A fingerprint of the values."""
        return str(identity.fingerprint(tree_leaves(self[:3])))

    @property
    def width(self) -> int:
        """The number of input values in a row."""
        tensors = [leaf for leaf in tree_leaves(self[:2]) if isinstance(leaf, Tensor)]
        return max(1, sum(tensor.numel() for tensor in tensors) // self.rows)


def is_stream(data: Sequence[Any]) -> bool:
    """Whether the arguments are one source of batches, and not the tensors of a single batch."""
    if len(data) != 1:
        return False
    if isinstance(data[0], list):
        return all(isinstance(item, tuple | list | Mapping) for item in data[0])
    return isinstance(data[0], Iterable | Dataset) and not (
        isinstance(data[0], tuple | Mapping | str) or hasattr(data[0], "__array__")
    )


class Batches:
    """A loader, a data set or some tensors, as batches on a module's device.

    Args:
        data: What the user passed: a source of batches, or the parts of one batch.
        module: The module that takes them.
        target: The target's key in a batch that is a dict.
        rows: The size of the batches that tensors or a data set are cut into.
        labelled: Whether batches must hold a target. If not, one that is there is left out.
        inputs: If not, how many items of a batch are inputs, where that is known.
        shuffled: Whether each pass cuts them in another order.
    """

    def __init__(
        self,
        data: Sequence[Any],
        module: nn.Module,
        target: str | None = None,
        rows: int | None = None,
        labelled: bool = True,
        inputs: int | None = None,
        shuffled: bool = False,
    ) -> None:
        self._target, self._labelled, self._cut = target, labelled, None
        self._streamed, self._inputs = is_stream(data), inputs
        if not self._streamed:
            single = len(data) == 1 and isinstance(data[0], tuple | list | Mapping)
            whole = data[0] if single and not _is_text(data[0]) else tuple(data)
            self.source: Any = [whole]
            self._cut = rows or _ROWS
        elif isinstance(data[0], Dataset) and not isinstance(data[0], IterableDataset):
            self.source = DataLoader(data[0], rows or _ROWS, shuffle=shuffled)
        else:
            self.source = data[0]
        self._parameters = list(inspect.signature(module.forward).parameters.values())
        self.device = placement(module.parameters())[0]
        self._dtype = next(p.dtype for p in module.parameters() if p.is_floating_point())
        self.ignored: list[str] = []  # The keys that the module does not take.
        self._shuffled = shuffled
        self._begun: Iterator[Batch] | None = None
        self._first: Batch | None = None

    @property
    def first(self) -> Batch:
        """The first batch. The next pass goes on from it, so a generator loses nothing."""
        if self._first is None:
            rest = self._read()
            self._first = next(rest, None)
            if self._first is None:
                raise InputError("The data hold no rows. Check the loader, or make it anew.")
            self._begun = itertools.chain([self._first], rest)
        return self._first

    @property
    def repeatable(self) -> bool:
        """Whether there can be a second pass."""
        return not isinstance(self.source, Iterator)

    @property
    def sharded(self) -> bool:
        """Whether a `DistributedSampler` gives this process a share of the rows."""
        return any(sampler.num_replicas > 1 for sampler in self._samplers())

    @property
    def about(self) -> int | None:
        """Roughly how many rows there are, if that is known without a pass."""
        if not self._streamed:
            return self._batch(self.source[0], move=False).rows
        try:
            return len(self.source) * self.first.rows
        except TypeError:
            return None

    def kept(self) -> Self:
        """Make data that can be read only once repeatable, by holding them."""
        self.source = self.source if self.repeatable else list(self.source)
        return self

    def thinned(self, most: int) -> Iterator[Batch]:
        """Yield about `most` rows, from all through the data since those may be sorted."""
        share, seen = most / (self.about or sum(batch.rows for batch in self)), 0
        for batch in self:
            if share < 1:
                # Steps of the golden ratio fall in with no period that the data may have.
                places = torch.arange(seen, seen + batch.rows, dtype=torch.float64, device="cpu")
                kept = ((places * (5**0.5 - 1) / 2) % 1 < share).nonzero()[:, 0]
                seen, batch = seen + batch.rows, batch.take(kept)
            if batch.rows:
                yield batch

    def endless(self) -> Iterator[Batch]:
        """Yield pass after pass."""
        samplers = self._samplers()
        for epoch in itertools.count():
            with contextlib.ExitStack() as scope:
                for sampler in samplers:
                    scope.callback(sampler.set_epoch, sampler.epoch)
                    sampler.set_epoch(epoch)
                yield from self

    def __iter__(self) -> Iterator[Batch]:
        begun, self._begun = self._begun, None
        return begun or self._read()

    def _samplers(self) -> list[DistributedSampler]:
        holders = self.source, getattr(self.source, "batch_sampler", None)
        found = [getattr(holder, "sampler", None) for holder in holders]
        return [sampler for sampler in found if isinstance(sampler, DistributedSampler)]

    def _read(self) -> Iterator[Batch]:
        for item in self.source:
            batch = self._batch(item, move=self._cut is None)
            if batch.rows and self._cut is None:
                yield batch
            elif batch.rows and self._cut:
                if self._shuffled:
                    batch = batch.take(torch.randperm(batch.rows, device="cpu"))
                for part in batch.split(self._cut):
                    args, kwargs, target = _mapped(self._moved, part[:3])
                    yield Batch(args, kwargs, target, part.rows)

    def _batch(self, item: Any, move: bool) -> Batch:
        item = _mapped(lambda v: self._moved(as_tensor(v)) if move else as_tensor(v), item)
        target = None
        if isinstance(item, dict):
            key = self._target or next((key for key in _TARGETS if key in item), None)
            if self._labelled and key not in item:
                raise InputError(
                    f"A batch has the keys {listing(item)}, and not "
                    f"{listing([key] if key else _TARGETS)}. Name the target's key with target=."
                )
            target, inputs = item.get(key), [{k: v for k, v in item.items() if k != key}]
        else:
            inputs = list(item) if isinstance(item, tuple | list) and not _is_text(item) else [item]
            if self._labelled and len(inputs) < 2:
                raise InputError("A batch has no target. Give (inputs, target), or a dict.")
            if self._labelled or self._has_target(inputs):
                target = inputs.pop()
        args, kwargs = self._arguments(inputs)
        by_row = tree_leaves((args, kwargs, target), _is_text)
        lengths = [len(v) for v in by_row if _is_text(v) or (isinstance(v, Tensor) and v.ndim)]
        if not lengths or (isinstance(target, Tensor) and target.shape[:1] != (lengths[0],)):
            raise InputError(
                f"The inputs and target of a batch have the lengths {lengths}. Give tensors with "
                "one row for each observation along the first axis."
            )
        return Batch(args, kwargs, target if self._labelled else None, lengths[0])

    def _has_target(self, items: list[Any]) -> bool:
        """For prediction from a loader: whether the last item is not an input."""
        if not self._streamed or len(items) == 1:
            return False
        if self._inputs:
            return len(items) > self._inputs
        places = [p for p in self._parameters if p.kind <= p.VAR_POSITIONAL]
        needed = [p for p in places if p.default is p.empty and p.kind < p.VAR_POSITIONAL]
        if len(needed) < len(items) <= len(places) and not isinstance(items[0], dict):
            raise InputError(
                "The last item of a batch may be a target or one more input. Pass the inputs "
                "themselves, or batches that are dicts."
            )
        return len(items) > len(needed)

    def _arguments(self, inputs: list[Any]) -> tuple[tuple, dict[str, Any]]:
        """Pass a dict by keyword where the module has such arguments."""
        if len(inputs) > 1 or not isinstance(inputs[0], dict):
            return tuple(inputs), {}
        given, names = inputs[0], [parameter.name for parameter in self._parameters]
        if any(key in names for key in given):
            self.ignored = [key for key in given if key not in names]
            if any(p.kind == p.VAR_KEYWORD for p in self._parameters):
                self.ignored = [key for key in self.ignored if not isinstance(given[key], Tensor)]
            return (), {key: value for key, value in given.items() if key not in self.ignored}
        if all(p.kind != p.POSITIONAL_OR_KEYWORD for p in self._parameters):
            return (), given
        takes_tensor = names[0] in ("input", "x") and len(given) == 1
        return tuple(given.values()) if takes_tensor else (given,), {}

    def _moved(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        dtype = self._dtype if value.is_floating_point() else None
        return value.detach().to(self.device, dtype, non_blocking=value.is_cpu)


def _is_text(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(type(v) is str for v in value)


def _mapped(function: Callable[[Any], Any], item: Any) -> Any:
    """Apply a function to the leaves. Any mapping, such as a tokeniser's, becomes a dict."""
    if isinstance(item, Mapping):
        return {key: _mapped(function, value) for key, value in item.items()}
    if type(item) in (tuple, list):
        return type(item)(_mapped(function, value) for value in item)
    if isinstance(item, tuple):
        return type(item)(*(_mapped(function, value) for value in item))
    return function(item)
