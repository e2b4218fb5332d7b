"""The tensors that a function reads from a closure or a global, seen as they enter torch."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchgb.core.tensors import tensors_in


class Outside(TorchFunctionMode):
    """Notes the tensors and arrays that are neither `known` nor made while it is active.

    Given an `index`, each one of that length is read as those rows of it. The original is not
    changed. A module's parameters are noted, but never moved.
    """

    def __init__(self, known: Iterable[Any], index: Tensor | None = None) -> None:
        super().__init__()
        self.found: list[Tensor | np.ndarray] = []
        self._index = index
        # By id: an object, held so that its id stays its own, and what is read in its place.
        self._read = {id(value): (value, value) for value in known}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = {name: self._swapped(value) for name, value in (kwargs or {}).items()}
        result = func(*map(self._swapped, args), **named)
        for tensor in tensors_in([result]):
            self._read.setdefault(id(tensor), (tensor, tensor))
        return result

    def _swapped(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swapped, value))
        if not isinstance(value, Tensor | np.ndarray):
            return value
        if id(value) not in self._read:
            self.found.append(value)
            moved = value if isinstance(value, nn.Parameter) else self._moved(value)
            self._read |= {id(moved): (moved, moved), id(value): (value, moved)}
        return self._read[id(value)][1]

    def _moved(self, value: Tensor | np.ndarray) -> Tensor | np.ndarray:
        if self._index is None or value.shape[:1] != self._index.shape:
            return value
        if isinstance(value, Tensor):
            return value.index_select(0, self._index.to(value.device))
        return value[self._index.numpy()]
