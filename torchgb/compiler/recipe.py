"""How a recording's constants follow from the data, so that other data need no new recording."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from torchgb.compiler.graph import Node
from torchgb.compiler.strides import View
from torchgb.core.tensors import storage, tensors_in

#: The values of constants, by the id of the stand-in that their node holds.
Constants = dict[int, np.ndarray]


class _Place(NamedTuple):
    """A view of a storage that depends on the data. Its offset counts from the first tensor's."""

    slot: int
    view: View


class _Operation(NamedTuple):
    function: Any
    args: Any
    kwargs: dict[str, Any]
    results: Any  # For each tensor its slot and layout. Anything else must come out as it did.


class _Reading(NamedTuple):
    place: _Place
    node: Node
    signed: bool  # Whether it may have entries below zero.


class _Fresh(NamedTuple):
    """A storage that data are written to."""

    slot: int
    start: Tensor


class Recipe:
    """The operations on data alone that a recording has met, and where it has read their results.

    Attributes:
        holds: Whether following them is all that other data need.
    """

    def __init__(self) -> None:
        self.holds, self._writes = True, False
        self._slots: dict[int, tuple[int, int, torch.dtype]] = {}  # With an offset and a type.
        self._held: list[Any] = []
        self._roots: dict[int, int] = {}  # By slot: the number of a tensor from outside.
        self._steps: list[_Operation | _Reading | _Fresh] = []

    def root(self, number: int, tensor: Tensor) -> None:
        """Note a tensor that the function has read and not made."""
        if storage(tensor) not in self._slots:
            self._roots[self._add(tensor)] = number

    def writing(self, targets: Sequence[Tensor], given: Sequence[Tensor]) -> None:
        """Note that `given` are about to be written to `targets`."""
        for target in targets:
            if storage(target) in self._slots:
                self.holds &= self._slots[storage(target)][0] not in self._roots
            elif self._depend(given):
                size = target.untyped_storage().nbytes() // target.element_size()
                whole = target.detach().as_strided((size,), (1,), 0)
                self._steps.append(_Fresh(self._add(whole), whole.clone()))

    def note(self, function: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        """Note an operation that no input reaches."""
        if self.holds and self._depend([*args, *kwargs.values()]):
            given = self._described(args), {k: self._described(x) for k, x in kwargs.items()}
            self._writes |= function._schema.is_mutable
            made = [(self._add(x), _layout(x)) for x in _made(result)]
            self._steps.append(_Operation(function, *given, made or result))

    def read(self, tensor: Tensor, view: View, node: Node) -> None:
        """Note that a constant is a view of a tensor's storage."""
        if self.holds and node.kind == "constant" and self._depend([tensor]):
            signed = node.detail.dtype.kind != "i" or bool((node.detail < 0).any())
            self._steps.append(_Reading(self._place(tensor, view), node, signed))

    def close(self) -> Constants:
        """Take the data out of the nodes, so that keeping those keeps no data."""
        self._slots, self._held, found = {}, [], Constants()
        for step in self._steps:
            if isinstance(step, _Reading) and (node := step.node).baked:
                node.detail = np.array(node.detail)
            elif isinstance(step, _Reading):
                values = node.detail
                node.detail = np.broadcast_to(np.zeros((), values.dtype), values.shape)
                found[id(node.detail)] = values
        return found

    @torch.no_grad()
    def follow(self, outside: Sequence[Tensor]) -> Constants | None:
        """Return the constants for other data, unless the graph would be another."""
        slots, found = {slot: outside[at].detach() for slot, at in self._roots.items()}, Constants()

        def filled(value: Any) -> Any:
            if isinstance(value, _Place):
                base, (shape, strides, offset) = slots[value.slot], value.view
                return base.as_strided(shape, strides, base.storage_offset() + offset)
            return list(map(filled, value)) if isinstance(value, list) else value

        with contextlib.suppress(IndexError, RuntimeError):
            for step in self._steps:
                if isinstance(step, _Fresh):
                    slots[step.slot] = step.start.clone()
                elif isinstance(step, _Reading):
                    values = filled(step.place).numpy().reshape(step.node.detail.shape)
                    if not _suits(values, step):
                        return None
                    found[id(step.node.detail)] = values.copy() if self._writes else values
                else:
                    kwargs = {key: filled(value) for key, value in step.kwargs.items()}
                    result = step.function(*filled(step.args), **kwargs)
                    if not (made := _made(result)) and result != step.results:
                        return None
                    for tensor, (slot, layout) in zip(
                        made, step.results if made else [], strict=True
                    ):
                        if _layout(tensor) != layout:
                            return None
                        slots.setdefault(slot, tensor)
            return found
        return None

    def _depend(self, values: Any) -> bool:
        tensors = list(tensors_in(values))
        self.holds &= all(x.layout == torch.strided and not x.is_neg() for x in tensors)
        return self.holds and any(storage(tensor) in self._slots for tensor in tensors)

    def _add(self, tensor: Tensor) -> int:
        if storage(tensor) not in self._slots:
            self._held.append(StorageWeakRef(tensor.untyped_storage()))
            self._slots[storage(tensor)] = (
                len(self._held),
                int(tensor.storage_offset()),
                tensor.dtype,
            )
        return self._slots[storage(tensor)][0]

    def _place(self, tensor: Tensor, view: View) -> _Place:
        slot, offset, dtype = self._slots[storage(tensor)]
        self.holds &= dtype == tensor.dtype
        return _Place(slot, view._replace(offset=view.offset - offset))

    def _described(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(self._described, value))
        if not isinstance(value, Tensor):
            return value
        if storage(value) in self._slots:
            return self._place(
                value, View(tuple(value.shape), value.stride(), int(value.storage_offset()))
            )
        return value.detach().clone()


def _made(result: Any) -> list[Tensor]:
    return list(tensors_in([result]))


def _layout(tensor: Tensor) -> tuple:
    return tensor.shape, tensor.stride() if tensor.layout == torch.strided else None


def _suits(values: np.ndarray, step: _Reading) -> bool:
    """Whether the rules would have made the same of these values."""
    old = step.node.detail
    if step.node.baked:
        return np.array_equal(values, old)
    if values.dtype != old.dtype:  # They were held in float32, which lost nothing.
        with np.errstate(over="ignore"):
            return np.array_equal(values.astype(old.dtype), values)
    return step.signed or not (values < 0).any()
