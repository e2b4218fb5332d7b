"""A log density's derivatives, in its position and in the tensors that it reads: its sources."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgb import compiler
from torchgb.core.errors import InputError
from torchgb.core.placement import on_device
from torchgb.core.precision import full_precision
from torchgb.core.random import seeded
from torchgb.core.tensors import Tensors
from torchgb.infer.density.evaluation.vectorise import Vectorised, quiet_vmap
from torchgb.infer.density.prepared import PreparedModel

#: Maps positions (count, size) and stand-ins for the sources to log densities (count,).
Mapped = Callable[[Tensor, Tensors], Tensor]

_BLOCK = 32  # The positions or directions in one native call.
_ENTRIES = 2**22  # That torch's temporaries, or native code's results, have at a time.


class Run:
    """A function of a model that is evaluated now, and again in a later backward pass.

    Attributes:
        sources: The tensors that it reads, and that require a gradient.
    """

    def __init__(
        self, function: Callable[..., Tensors], model: PreparedModel, *inputs: Tensor
    ) -> None:
        self._function, self._model, self._inputs = function, model, inputs
        self.rehearsal = compiler.Rehearsal(function, *inputs)
        self.sources = self.rehearsal.sources

    def check_route(self) -> None:
        """Refuse a source whose stand-in would be passed by."""
        if not self.sources:
            return
        with torch.enable_grad():
            results = self.rehearsal(*self._inputs, sources=self.stand_ins())
            found = [own.sum() for own in results if own.requires_grad]
            passed = found and torch.autograd.grad(
                found, self.sources, retain_graph=True, allow_unused=True
            )
        if any(own is not None for own in passed):
            raise InputError(
                "A tensor that requires a gradient goes straight into an autograd.Function or a "
                "scripted function, where it cannot be followed. Hand that tensor.clone()."
            )

    def stand_ins(self) -> Tensors:
        return tuple(source.detach().requires_grad_() for source in self.sources)

    @contextlib.contextmanager
    def again(self) -> Iterator[None]:
        """Let the model be run, if it is still the one that was fitted."""
        device = self._model.device
        with full_precision(), seeded(0, device), on_device(device), torch.enable_grad():
            now = compiler.Rehearsal(self._function, *self._inputs)
            pairs = zip(now.results, self.rehearsal.results, strict=True)
            if [*map(id, now.sources)] != [*map(id, self.sources)] or not all(
                torch.allclose(*pair, equal_nan=True, rtol=1e-9) for pair in pairs
            ):
                raise InputError(
                    "The model or a tensor that it reads has changed since the fit. Call "
                    "backward() before you change them, or pass such tensors as arguments."
                )
            yield


class Slopes(Run):
    """`function` maps a position (size,) to a tuple of one log density. `centre` is a usual one."""

    def __init__(
        self, function: Callable[..., Tensors], model: PreparedModel, centre: Tensor
    ) -> None:
        super().__init__(function, model, centre)
        self._programs: dict[Callable, compiler.Function | None] = {}
        #: Whether programs of this signature have been held to their function before.
        self.trusted = False
        self.size = model.size

    def gradients(self, positions: Tensor) -> Tensor:
        """Map positions (count, size) to the gradients there."""
        return self._run(_gradients, positions[0], positions - positions[0])[0]

    def pull(self, positions: Tensor, weights: Tensor) -> Tensors:
        """Return the sources' gradients of a weighted sum of log densities."""
        return self._run(_pull, positions[0], positions - positions[0], weights)

    def curvature(self, position: Tensor) -> Tensors:
        """Return the log density, its gradient and minus its Hessian."""
        value, gradient, rows = self._run(_curvature, position, _eye(position))
        return value[0], gradient[0], (rows + rows.T) / -2

    def pull_curvature(self, position: Tensor, duals: Tensor, along: Tensor) -> Tensors:
        """Differentiate sum(duals * Hessian) + along @ gradient, in the position and sources."""
        firsts = torch.zeros_like(duals)
        firsts[0] = along
        return self._run(_pull_curvature, position, _eye(position), duals, firsts)

    def prepare(self, centre: Tensor, curved: bool = False) -> None:
        """Compile the backward pass now, so that it need not run the model."""
        square = _eye(centre)
        if curved:
            self._program(_pull_curvature, centre, [square] * 3)
        else:
            self._program(
                _pull, centre, [centre.new_zeros(_BLOCK, len(centre)), centre.new_ones(_BLOCK)]
            )

    def _run(self, function: Callable, centre: Tensor, *tables: Tensor) -> Tensors:
        """Take the tables through `function` by blocks of rows. A pull's results are added up."""
        summed, count = function in _PULLS, len(tables[0])
        if program := self._program(function, centre, tables):
            sources = self.sources if summed else []
            if (found := _natively(program, centre, tables, sources, summed)) is not None:
                return found if summed else tuple(own[:count] for own in found)
        with self.again():
            rows, found = max(1, _ENTRIES // self._model.size), ()
            parts = (
                function(self._in_torch, centre, *block, *(self.sources if summed else ()))
                for block in zip(*(table.split(rows) for table in tables), strict=True)
            )
            if summed:
                return functools.reduce(lambda a, b: tuple(map(torch.add, a, b)), parts)
            return tuple(map(torch.cat, zip(*parts, strict=True)))

    def _program(self, function: Callable, centre: Tensor, tables: Sequence[Tensor]) -> Any:
        if function not in self._programs:
            native = self._model.compiles and all(x.is_cpu for x in self.sources)
            size = _BLOCK if function in (_pull, _gradients) else _even_block(len(centre))
            found = None
            for rows in dict.fromkeys([size, 1] if native else []):  # vmap may fail.
                found = found or self._compile(function, centre, tables, rows)
            self._programs[function] = found
        return self._programs[function]

    def _compile(
        self, function: Callable, centre: Tensor, tables: Sequence[Tensor], rows: int
    ) -> Any:
        def mapped(positions: Tensor, stand_ins: Tensors) -> Tensor:
            one = functools.partial(self.rehearsal, sources=stand_ins)
            return one(positions[0])[0][None] if rows == 1 else quiet_vmap(one, positions)[0]

        sources = [own.detach() for own in self.sources if function in _PULLS]
        example = [centre, *(_blocks(table, rows)[0] for table in tables), *sources]
        unchanged = contextlib.nullcontext() if self.trusted else self.again()
        with contextlib.suppress(compiler.Unsupported), unchanged:
            program = compiler.compile_function(
                functools.partial(function, mapped),
                *[example] * 2,
                widened=self._model.widened,
                reuse=(function, self.rehearsal),
            )
            if not program.cost.suits_torch:
                return (program.unchecked() if self.trusted else program).ready()
        return None

    def _in_torch(self, positions: Tensor, stand_ins: Tensors) -> Tensor:
        mapped = Vectorised(functools.partial(self.rehearsal, sources=stand_ins), self._model.size)
        mapped.vectorised = self._vmap_agrees
        return mapped.differentiable(positions)[0]

    @functools.cached_property
    def _vmap_agrees(self) -> bool | None:
        mapped = Vectorised(self._function, self._model.size)
        mapped(self._inputs[0].expand(2, -1))
        return mapped.vectorised


def _gradients(mapped: Mapped, centre: Tensor, offsets: Tensor) -> Tensors:
    with torch.enable_grad():
        positions = (centre + offsets).requires_grad_()
        return _grad(mapped(positions, ()).sum(), [positions])


def _pull(
    mapped: Mapped, centre: Tensor, offsets: Tensor, weights: Tensor, *sources: Tensor
) -> Tensors:
    with torch.enable_grad():
        sources = tuple(own.detach().requires_grad_() for own in sources)
        return _grad((mapped(centre + offsets, sources) * weights).sum(), sources)


def _curvature(mapped: Mapped, centre: Tensor, directions: Tensor) -> Tensors:
    with torch.enable_grad():
        positions = centre.detach().expand_as(directions).requires_grad_()
        values = mapped(positions, ())
        (gradients,) = _grad(values.sum(), [positions], again=True)
        return (
            values.detach(),
            gradients.detach(),
            *_grad((gradients * directions).sum(), [positions]),
        )


def _pull_curvature(
    mapped: Mapped,
    centre: Tensor,
    directions: Tensor,
    duals: Tensor,
    firsts: Tensor,
    *sources: Tensor,
) -> Tensors:
    with torch.enable_grad():
        positions = centre.detach().expand_as(directions).requires_grad_()
        sources = tuple(own.detach().requires_grad_() for own in sources)
        (gradients,) = _grad(mapped(positions, sources).sum(), [positions], again=True)
        (rows,) = _grad((gradients * directions).sum(), [positions], again=True)
        own, *others = _grad((rows * duals + gradients * firsts).sum(), [positions, *sources])
        return own.sum(0), *others


_PULLS = (_pull, _pull_curvature)


def _grad(value: Tensor, inputs: Sequence[Tensor], again: bool = False) -> Tensors:
    if not value.requires_grad:
        return tuple(map(torch.zeros_like, inputs))
    return torch.autograd.grad(value, inputs, create_graph=again, materialize_grads=True)


def _natively(
    program: compiler.Function,
    centre: Tensor,
    tables: Sequence[Tensor],
    sources: Sequence[Tensor],
    summed: bool,
) -> Tensors | None:
    """Return None if the code does not hold at some row, as on another branch of the model."""
    blocks = [_blocks(table, program.shapes[1][0]).numpy() for table in tables]
    first, *shared = (own.detach().contiguous().numpy() for own in (centre, *sources))
    step = max(torch.get_num_threads(), _ENTRIES // 8 // sum(own.size for own in (first, *shared)))
    found: list[Any] = []
    for at in range(0, len(blocks[0]), step):
        own = [block[at : at + step] for block in blocks]
        spread = [np.broadcast_to(x, (len(own[0]), *x.shape)) for x in (first, *shared)]
        *parts, changed = program.each(spread[0], *own, *spread[1:])
        if changed.any():
            return None
        if summed:
            found = [x.sum(0) + (found[k] if at else 0) for k, x in enumerate(parts)]
        else:
            found.append([x.reshape(-1, *x.shape[2:]) for x in parts])
    found = found if summed else [*map(np.concatenate, zip(*found, strict=True))]
    return tuple(torch.from_numpy(np.asarray(own)) for own in found)


def _blocks(table: Tensor, rows: int) -> Tensor:
    """Fill the last block with zeros."""
    if spare := -len(table) % rows:
        table = torch.cat([table, table.new_zeros(spare, *table.shape[1:])])
    return table.unflatten(0, (-1, rows))


def _even_block(count: int) -> int:
    return math.ceil(count / math.ceil(count / _BLOCK))


def _eye(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)
