"""What each of torch's storages holds, while a function is recorded.

A tensor is a strided view of a storage. So views need no rules, and a write through one is seen
through all the others.
"""

import numpy as np
import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from torchgb.compiler.graph import LEAST_NARROW, Array, constant, fresh, full, place
from torchgb.compiler.recipe import Recipe
from torchgb.compiler.strides import View, row_major
from torchgb.core.tensors import storage

_PRECISE = (torch.float64, torch.float32)


class Memory:
    """Storages are held weakly, so a recording needs no more memory than a plain run."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._held: list[StorageWeakRef] = []  # These keep an address from being used again.
        self._computed: dict[int, tuple[Array, torch.dtype]] = {}
        self._data: dict[int, dict[View, Array]] = {}
        # Those whose entries are equal by construction, and whether they come from no data.
        self._uniform: dict[int, bool] = {}

    def varies(self, tensor: Tensor) -> bool:
        """Whether it depends on the inputs."""
        return _is_plain(tensor) and storage(tensor) in self._computed

    def read(self, tensor: Tensor) -> Array:
        if not _is_plain(tensor) or not _is_exact(tensor):
            kind = f"{tensor.dtype}, {tensor.layout}, {tensor.device.type}".replace("torch.", "")
            return unknown(f"it uses a tensor of another kind ({kind})", tensor)
        key, view = storage(tensor), _view(tensor)
        if not tensor.numel() or tensor._is_zerotensor():
            return full(view.shape, 0)
        if key in self._computed:
            held, dtype = self._computed[key]
            if dtype != tensor.dtype:
                return unknown("it reads bits as another type", tensor)
            return held if view == row_major(held.shape) else held.strided(view)
        if key in self._uniform:
            view = View(view.shape, (0,) * tensor.ndim, view.offset)
        # A matrix and its transpose are one constant.
        axes = [a for a in _memory_order(view) if view.shape[a] > 1 and view.strides[a]]
        own, known = view.only(axes), self._data.setdefault(self._hold(tensor), {})
        if own not in known:
            values = tensor.detach().as_strided(*own).resolve_neg().numpy()
            known[own] = full((), values) if self._uniform.get(key) else constant(_short(values))
            self._recipe.read(tensor, own, known[own].node)
        strides = dict(zip(axes, known[own].view.strides, strict=True))
        steps = tuple(strides.get(a, 0) for a in range(tensor.ndim))
        return Array(known[own].node, View(view.shape, steps))

    def write(self, tensor: Tensor, value: Array, base: Array | None = None) -> None:
        """Let the tensor hold `value`. `base` is what all of its storage held before."""
        if not tensor.numel():
            return
        view, size = _view(tensor), _capacity(tensor)
        value = value.reshape(*view.shape) if value.size == tensor.numel() else value
        if not _is_exact(tensor):
            value = unknown(f"it computes in {tensor.dtype}", tensor)
        held = value.expand(view.shape)
        if tensor.numel() < size or not tensor.is_contiguous():
            order = _memory_order(view)
            ordered = view.only(order).squeezed()
            fills = tensor.numel() == size and ordered == row_major(ordered.shape)
            held = held.permute(order) if fills else place(base or full((size,), 0), view, held)
        self._computed[self._hold(tensor)] = held, tensor.dtype

    def before_write(self, tensor: Tensor, recorded: bool) -> Array | None:
        """Keep what was read from the tensor's storage. Return all of it, if `recorded`."""
        key, base = storage(tensor), None
        if key in self._computed:
            base = self._computed[key][0]
        elif recorded:
            base = self.read(tensor.detach().as_strided((_capacity(tensor),), (1,), 0))
        self._uniform.pop(key, None)
        for array in self._data.pop(key, {}).values():
            if array.node.kind == "constant":
                array.node.detail = np.array(array.node.detail)
        return base

    def derive(self, result: Tensor, sources: list[Tensor]) -> None:
        """Note that a new tensor is an elementwise function of these data, or of none."""
        keys = [storage(source) if _is_plain(source) else None for source in sources]
        pairs = zip(keys, sources, strict=True)
        if _is_plain(result) and all(key in self._uniform or _is_one(t) for key, t in pairs):
            self._uniform[self._hold(result)] = all(key and self._uniform.get(key) for key in keys)

    def _hold(self, tensor: Tensor) -> int:
        self._held.append(StorageWeakRef(tensor.untyped_storage()))
        return self._held[-1].cdata


def unknown(reason: str, like: Tensor) -> Array:
    return fresh("unknown", reason, (), ()).expand(tuple(like.shape))


def _short(values: np.ndarray) -> np.ndarray:
    """Data that were widened from float32 are read quicker as they were."""
    if values.dtype != np.float64 or values.size < LEAST_NARROW:
        return values
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if np.array_equal(single, values) else values


def _is_plain(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and tensor.is_cpu and not tensor.is_nested


def _is_exact(tensor: Tensor) -> bool:
    """Whether float64 stands for its type. The rounding of a shorter one is part of a model."""
    return tensor.dtype in _PRECISE or not (tensor.is_floating_point() or tensor.is_complex())


def _is_one(tensor: Tensor) -> bool:
    return _is_plain(tensor) and _view(tensor).last == tensor.storage_offset()


def _view(tensor: Tensor) -> View:
    return View(tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()))


def _capacity(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _memory_order(view: View) -> list[int]:
    return sorted(range(len(view.shape)), key=lambda a: -view.strides[a])
