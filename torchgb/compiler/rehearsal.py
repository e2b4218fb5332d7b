"""One plain run of a function, which shows the tensors that it reads, and what it does with them.

Two runs with one signature differ in those tensors' values alone. So they can share a recording,
whichever objects hold the tensors, and whatever else has changed in Python.
"""

import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgb.compiler import loops
from torchgb.core.tensors import Tensors, storage, tensors_in
from torchgb.kernels.paths import plain_torch

_FROM_NUMBERS = {"tensor", "as_tensor", "asarray", "new_tensor"}
# These are answered by a tensor itself, and not by its stand-in.
_OWN = {"stride", "is_contiguous", "item", "tolist", "numpy", "__float__", "__int__", "__bool__"}
_OWN |= {"dim", "size", "numel", "__len__", "is_floating_point", "lift_fresh.default"}
_ATOMS = (int, float, bool, str, type(None), type(...), torch.dtype, torch.device, np.generic)
_ATOMS += (torch.layout, torch.memory_format)  # type: ignore[assignment]


class Rehearsal:
    """A function of tensors that has been run once, without gradients. Call it as that function.

    Attributes:
        results: Those of that run.
        outside: The tensors that it has read and not made, in the order of their first use.
        sources: Those of them that require a gradient.
        signature: Its operations, with their other arguments and the layouts of `outside`.
    """

    def __init__(self, function: Callable[..., Tensors], *inputs: Tensor) -> None:
        self._function = function
        with torch.no_grad(), plain_torch(), _Watcher(inputs) as watcher:
            self.results = function(*inputs)
        self.outside, self.signature = watcher.outside, watcher.signature(self.results)
        self.sources = [tensor for tensor in self.outside if tensor.requires_grad]
        self.signature += (tuple(tensor.requires_grad for tensor in self.outside),)

    def __call__(self, *inputs: Tensor, sources: Sequence[Tensor] = ()) -> Tensors:
        """Run it again, with any stand-ins for its `sources`."""
        recorder = loops.RECORDER.get(None)
        if recorder is None and not sources:
            return self._function(*inputs)
        stand_ins = dict(zip(map(id, self.sources), sources, strict=False))
        with _Watcher(inputs, stand_ins, recorder and recorder.root) as watcher:
            results = self._function(*inputs)
        if recorder:
            recorder.recipe.holds &= watcher.signature(results) == self.signature[:-1]
        return results


class _Watcher(TorchFunctionMode):
    def __init__(
        self,
        inputs: Sequence[Tensor],
        stand_ins: Mapping[int, Tensor] = {},
        met: Callable[[int, Tensor], None] | None = None,
    ) -> None:
        super().__init__()
        self._stand_ins, self._met, self.outside = stand_ins, met, list[Tensor]()
        self._steps: list[Any] = [(x.shape, x.dtype) for x in inputs]
        self._numbers: dict[int, tuple[Any, int]] = {}
        self._storages: dict[int, tuple[int, int]] = {}
        self._count = 0
        for tensor in inputs:
            self._add(tensor)

    def signature(self, results: Tensors) -> tuple:
        return *self._steps, self._plain(results)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _OWN:
            return func(*args, **kwargs)
        if name == "__get__" and not isinstance(result := func(*args), Tensor):
            return result
        if name in _FROM_NUMBERS and not any(
            True for _ in tensors_in(args[name == "new_tensor" :])
        ):
            return func(*args, **kwargs)  # What it makes counts as data.
        described = func, self._plain(args), self._plain(tuple(kwargs.items())) if kwargs else ()
        if self._stand_ins:
            args, kwargs = self._replaced(args), {k: self._replaced(x) for k, x in kwargs.items()}
        result = func(*args, **kwargs)
        made = list(tensors_in([result]))
        if made or result is None:  # What else Python has learnt shows in what it does next.
            self._steps.append(described)
            if name not in _FROM_NUMBERS or isinstance(args[name == "new_tensor"], Tensor):
                for tensor in made:
                    self._known(tensor) or self._add(tensor)
        return result

    def _add(self, tensor: Tensor) -> int:
        self._count += 1
        for own in (tensor, self._replaced(tensor)):
            self._numbers[id(own)] = weakref.ref(own), self._count
        return self._count

    def _known(self, tensor: Tensor) -> int:
        reference, number = self._numbers.get(id(tensor), (None, 0))
        return number if reference and reference() is tensor else 0

    def _number(self, tensor: Tensor) -> int:
        if number := self._known(tensor):
            return number
        layout: Any = object()  # It equals no other.
        if tensor.layout == torch.strided and torch._C._has_storage(tensor):
            start = int(tensor.storage_offset())
            first, offset = self._storages.setdefault(storage(tensor), (len(self.outside), start))
            layout = (
                first,
                start - offset,
                tensor.shape,
                tensor.stride(),
                tensor.dtype,
                tensor.device,
            )
            if self._met:
                self._met(len(self.outside), tensor)
        self._steps.append(layout)
        self.outside.append(tensor)
        return self._add(tensor)

    def _plain(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._number(value)
        if isinstance(value, list | tuple):
            return type(value), *map(self._plain, value)
        if isinstance(value, _ATOMS):
            return type(value), value
        if isinstance(value, slice | range):
            return type(value), *map(self._plain, (value.start, value.stop, value.step))
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        return object()

    def _replaced(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._replaced, value))
        return self._stand_ins.get(id(value), value)
