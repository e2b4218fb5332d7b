"""Register a reference and its fused kernels as one `torch.library` operator."""

import functools
import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch._C import DispatchKey

from torchgb.core.errors import InputError
from torchgb.kernels import paths
from torchgb.kernels.layout import Job, broadcast, describe, stored_shape, working_dtype

_LIBRARY = torch.library.Library("torchgb", "FRAGMENT")


@dataclass(frozen=True)
class Operator:
    """A function of each row of some operands, and perhaps of a table that all rows share.

    Attributes:
        name: Its name in `torch.ops.torchgb`. Its gradient's name ends in `_backward`.
        reference: The function in plain torch.
        package: Where the modules `cpu` and `cuda` hold kernels with those two names.
        operands: How many tensors it takes.
        has_table: Whether the last of them is a table.
        per_table_row: Whether a row gives one value per row of the table, and not just one.
    """

    name: str
    reference: Callable[..., Tensor]
    package: str
    operands: int
    has_table: bool = False
    per_table_row: bool = False
    _failed: set[str] = field(default_factory=set, compare=False)  # Kernels that do not compile.

    def __post_init__(self) -> None:
        tensors = ", ".join(f"Tensor operand{i}" for i in range(self.operands))
        returns = ", ".join(["Tensor"] * self.operands)
        backward = f"{self.name}_backward"
        _LIBRARY.define(f"{self.name}(str path, {tensors}) -> Tensor")
        _LIBRARY.define(
            f"{backward}(str path, bool[] wanted, Tensor upstream, {tensors}) -> ({returns})"
        )
        _LIBRARY.impl(self.name, self._forward, "CompositeExplicitAutograd")
        _LIBRARY.impl(backward, self._backward, "CompositeExplicitAutograd")
        name = f"torchgb::{self.name}"
        torch.library.register_fake(name, self._empty_result, lib=_LIBRARY)
        torch.library.register_fake(f"torchgb::{backward}", _empty_gradients, lib=_LIBRARY)
        torch.library.register_autograd(
            name, self._differentiate, setup_context=_save, lib=_LIBRARY
        )
        torch.library.register_vmap(name, self._map, lib=_LIBRARY)

    def __call__(self, path: str, *operands: Tensor) -> Tensor:
        """Run on operands whose shapes have been checked. The result is float32 or float64."""
        batch, rows = self._extent(operands)
        width = max(operands[0].shape[-1], operands[-1].shape[-1])
        work = math.prod(batch) * rows * width * (operands[-1].shape[-2] if self.has_table else 1)
        path = paths.choose(path, operands[0].device, rows, work)
        if path == "reference":
            paths.record(path)
            return self._plain(*operands)
        return getattr(torch.ops.torchgb, self.name).default(path, *operands)

    def _plain(self, *operands: Tensor) -> Tensor:
        widened = _widened(operands)
        if not _autocasting(operands[0]):
            return self.reference(*widened)
        with torch.autocast(operands[0].device.type, enabled=False):
            return self.reference(*widened)

    def _extent(self, operands: Sequence[Tensor]) -> tuple[tuple[int, ...], int]:
        """Return the batch shape and the number of rows."""
        shapes = [tuple(operand.shape[:-1]) for operand in operands]
        if self.has_table:
            shapes[-1] = (*shapes[-1][:-1], 1)
        shape = broadcast(*shapes)
        assert shape is not None  # See `check_operands`.
        return shape[:-1], shape[-1]

    def _empty_result(self, path: str, *operands: Tensor) -> Tensor:
        batch, rows = self._extent(operands)
        width = (operands[-1].shape[-2],) if self.per_table_row else ()
        return operands[0].new_empty((*batch, rows, *width), dtype=working_dtype(operands))

    def _forward(self, path: str, *operands: Tensor) -> Tensor:
        paths.record(path)
        batch, _ = self._extent(operands)
        result = self._empty_result(path, *operands)
        if result.numel():
            output = describe(result if self.per_table_row else result.unsqueeze(-1), batch)
            if not self._launch(path, self.name, operands, [], [output]):
                paths.record("reference")
                result.copy_(self._plain(*operands))
        return result

    def _backward(
        self, path: str, wanted: list[bool], upstream: Tensor, *operands: Tensor
    ) -> tuple[Tensor, ...]:
        if not upstream.numel():
            return tuple(g.zero_() for g in _empty_gradients(path, wanted, upstream, *operands))
        batch, rows = self._extent(operands)
        gradients, outputs = [], []
        for at, operand in enumerate(operands):
            # On a GPU each batch gets a gradient of its own, and torch sums those in a fixed order.
            own = (*batch, *operand.shape[-2:]) if path == "triton" else operand.shape
            shape = stored_shape(own, batch)
            summed = shape[:-1] != (*batch, rows) or (self.has_table and at == self.operands - 1)
            narrow = path == "triton" and not summed and shape == operand.shape
            dtype = operand.dtype if narrow else working_dtype(operands)
            make = operand.new_zeros if summed and path == "cpu" else operand.new_empty
            gradients.append(make(shape if wanted[at] else 0, dtype=dtype))
            outputs.append(describe(gradients[-1], batch, summed) if wanted[at] else None)
        upstream = upstream if self.per_table_row else upstream.unsqueeze(-1)
        if not self._launch(path, f"{self.name}_backward", operands, [upstream], outputs):
            leaves = [x.detach().requires_grad_(w) for x, w in zip(operands, wanted, strict=True)]
            # An operator's body runs below autograd, which the reference's gradient needs.
            above = torch._C._SetExcludeDispatchKeyGuard(DispatchKey.AutogradFunctionality, False)
            with above, torch.enable_grad():
                result = self._plain(*leaves)
                chosen = [leaf for leaf in leaves if leaf.requires_grad]
                found = iter(torch.autograd.grad(result, chosen, upstream.view(result.shape)))
            gradients = [
                next(found).contiguous() if w else g for g, w in zip(gradients, wanted, strict=True)
            ]
        return tuple(
            (gradient.sum_to_size(operand.shape) if want else gradient).to(operand.dtype)
            for gradient, operand, want in zip(gradients, operands, wanted, strict=True)
        )

    def _launch(
        self, path: str, kernel: str, operands: Sequence[Tensor], before: list, outputs: list
    ) -> bool:
        """Run a kernel, and return whether that was possible."""
        batch, rows = self._extent(operands)
        inputs = [*before, *operands]
        if path == "cpu":  # Numba has no half types.
            inputs = _widened(inputs)
        if self.has_table:
            inputs[-1] = inputs[-1].contiguous()
        described = [describe(tensor, batch) for tensor in inputs]
        width, dtype = operands[0].shape[-1], working_dtype(operands)
        job = Job(math.prod(batch), rows, width, described, outputs, dtype, self.has_table)
        if path == "cpu":
            getattr(importlib.import_module(f"{self.package}.cpu"), kernel)(job)
        elif kernel not in self._failed:
            try:
                getattr(importlib.import_module(f"{self.package}.cuda"), kernel)(job)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # Triton's errors have no common class.
                self._failed.add(kernel)
                paths.warn_of_failure(kernel, error)
        return path == "cpu" or kernel not in self._failed

    def _plain_gradients(
        self, wanted: list[bool], upstream: Tensor, operands: Sequence[Tensor]
    ) -> Iterator[Tensor]:
        """Yield the reference's gradients in the wanted operands."""

        def partly(*chosen: Tensor) -> Tensor:
            rest, pairs = iter(chosen), zip(operands, wanted, strict=True)
            return self._plain(*(next(rest) if want else fixed for fixed, want in pairs))

        chosen = [operand for operand, want in zip(operands, wanted, strict=True) if want]
        return iter(torch.func.vjp(partly, *chosen)[1](upstream))

    def _differentiate(self, context: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        operands, wanted = context.saved_tensors, list(context.needs_input_grad[1:])
        gradients: Any
        if torch.is_grad_enabled() or paths.transformed():
            # This gradient will itself be differentiated or mapped.
            gradients = self._plain_gradients(wanted, upstream, operands)
        else:
            backward = getattr(torch.ops.torchgb, f"{self.name}_backward").default
            every = backward(context.path, wanted, upstream, *operands)
            gradients = (gradient for gradient, want in zip(every, wanted, strict=True) if want)
        return None, *(next(gradients) if want else None for want in wanted)

    def _map(self, info: Any, axes: Sequence[Any], path: str, *operands: Tensor) -> tuple[Any, int]:
        """Under vmap, the mapped axis becomes the first batch axis."""
        pairs = zip(operands, axes[1:], strict=True)
        led = [t.unsqueeze(0) if axis is None else t.movedim(axis, 0) for t, axis in pairs]
        rank = max(tensor.ndim for tensor in led)
        padded = [t[(slice(None), *[None] * (rank - t.ndim))] for t in led]
        return getattr(torch.ops.torchgb, self.name).default(path, *padded), 0


def _save(ctx: Any, inputs: tuple, output: Tensor) -> None:
    ctx.path = inputs[0]
    ctx.save_for_backward(*inputs[1:])


def _empty_gradients(
    path: str, wanted: list[bool], upstream: Tensor, *operands: Tensor
) -> tuple[Tensor, ...]:
    pairs = zip(operands, wanted, strict=True)
    return tuple(operand.new_empty(operand.shape if want else 0) for operand, want in pairs)


def _widened(tensors: Sequence[Tensor]) -> list[Tensor]:
    dtype = working_dtype(tensors)
    return [tensor.to(dtype) if tensor.is_floating_point() else tensor for tensor in tensors]


def _autocasting(tensor: Tensor) -> bool:
    kind = tensor.device.type
    return kind in ("cpu", "cuda", "mps", "xpu") and torch.is_autocast_enabled(kind)


def narrowed(result: Tensor, *operands: Tensor) -> Tensor:
    """Give a result its operands' dtype, except under autocast, where losses stay wide."""
    if _autocasting(result):
        return result
    return result.to(functools.reduce(torch.promote_types, [t.dtype for t in operands]))


def check_operands(**operands: tuple[Any, str]) -> None:
    """Refuse operands that do not fit together. Each comes with its last axes, as in "n C".

    Axes of one name must be equal, and not empty. The rows `n` and the leading axes broadcast.
    """
    sizes: dict[str, int] = {}
    leading = []
    fits = True
    for name, (tensor, pattern) in operands.items():
        if not isinstance(tensor, Tensor):
            raise InputError(f"{name} must be a tensor, but is a {type(tensor).__name__}.")
        axes = pattern.split()
        if tensor.ndim < len(axes):
            fits = False
            continue
        for axis, size in zip(axes, tensor.shape[-len(axes) :], strict=True):
            if axis != "n":
                fits = fits and size > 0 and sizes.setdefault(axis, size) == size
        leading.append((*tensor.shape[: -len(axes)], tensor.shape[-2] if axes[0] == "n" else 1))
    if not fits or broadcast(*leading) is None:
        found = ", ".join(f"{name} {tuple(t.shape)}" for name, (t, _) in operands.items())
        wanted = ", ".join(f"(..., {', '.join(axes.split())})" for _, axes in operands.values())
        raise InputError(
            f"The shapes do not fit: {found}. They must be {wanted}, with leading axes that "
            "broadcast."
        )
    devices = [tensor.device for tensor, _ in operands.values()]
    if any(device != devices[0] for device in devices):
        found = ", ".join(f"{name} on {t.device}" for name, (t, _) in operands.items())
        raise InputError(f"The tensors are on different devices: {found}. Move them to one.")


def check_real(**tensors: Tensor) -> None:
    """Refuse tensors that do not hold floating-point numbers."""
    for name, tensor in tensors.items():
        if not tensor.is_floating_point():
            raise InputError(f"{name} has dtype {tensor.dtype}. Convert it, as with .float().")
