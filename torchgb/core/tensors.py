"""Several tensors at once, and a tensor's memory."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

Tensors = tuple[Tensor, ...]


def tensors_in(values: Any) -> Iterator[Tensor]:
    """Yield the tensors among some arguments, and in their lists."""
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


def span(tensor: Tensor) -> int:
    """Return how many entries of memory lie between a tensor's first and last, with those."""
    reach = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return reach + 1 if tensor.numel() else 0


def storage(tensor: Tensor) -> int:
    """Return the address that identifies a tensor's storage."""
    return tensor.untyped_storage()._cdata
