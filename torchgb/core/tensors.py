"""Several tensors at once."""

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
