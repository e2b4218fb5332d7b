"""Each row's Jacobian in a network's weights, from one forward pass and a backward pass per column.

Hooks keep the input and output of each known layer, so no gradient of its weights is ever formed.
Any other parameter is differentiated row by row.
"""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._pytree import tree_flatten, tree_unflatten

from torchgb.core.errors import InputError
from torchgb.infer.networks.batches import Batch
from torchgb.infer.networks.derivatives.layers import Part, parts_of
from torchgb.infer.networks.derivatives.pieces import Dense, Piece
from torchgb.infer.networks.forward import Form, Network

_AT_ONCE = {"cpu": 2**22, "cuda": 2**27}  # Values that the Jacobians of some rows may take.


class Tape(NamedTuple):
    """One forward pass."""

    batch: Batch
    outputs: Tensor  # (rows, outputs)
    form: Form
    calls: list[list[tuple[Tensor, Tensor]]]  # By part, each call's input and output.
    direct: Tensor | None  # The layer's output that is also the network's.


@dataclass
class Jacobians:
    """How a network is differentiated.

    Attributes:
        network: The network, at the weights at which it is linearised.
        parts: Its weights, by layer.
        sizes: Per input value of a row, how many values the layers take in and give out.
        outputs: The number of outputs of a row of the first batch.
        vectorised: Whether `torch.vmap` may be tried on the module.
    """

    network: Network
    parts: list[Part]
    sizes: Sequence[float] = (1.0, 1.0)
    outputs: int = 1
    vectorised: bool = True

    @classmethod
    def checked(cls, network: Network, batch: Batch) -> Self:
        """Use each layer's structure only where it gives the gradient that autograd does.

        It does not for a weight that is tied to another layer's, or used without calling its layer.
        """
        batch = batch.take(torch.arange(3, device="cpu") % batch.rows)
        self = cls(network, parts_of(network.module, network.weights))
        leaves = {name: value.detach().requires_grad_() for name, value in network.weights.items()}
        tape = self.forward(batch, leaves)
        tolerance = network.tolerance
        if not tape.outputs.requires_grad:
            raise InputError("The outputs depend on none of the chosen parameters. Name others.")
        direction = torch.zeros_like(tape.outputs).unsqueeze(1)
        direction[1].normal_()
        options: Any = {"retain_graph": True, "materialize_grads": True}
        true = torch.autograd.grad(tape.outputs, [*leaves.values()], direction[:, 0], **options)
        gradients, parts = dict(zip(leaves, true, strict=True)), list[Part]()
        for part, calls in zip(self.parts, self._backward(tape, direction), strict=True):
            found = None
            if part.kind != "other":
                wanted = part.matrix(gradients).to(network.dtype)
                options = (part._replace(row_axis=axis) for axis in (0, 1))
                agree = functools.partial(self._agrees, calls, direction, wanted, tolerance)
                found = next(filter(agree, options), None)
                shared = sum(gradient.numel() for _, gradient in calls) != 3 * part.size[0]
                found = found and found._replace(shared=shared)
            parts += [found] if found else part.apart()
        taken = sum(
            c[0].numel() * _overlap(self._layer(p))
            for p, cs in zip(self.parts, tape.calls, strict=True)
            for c in cs
        )
        given = sum(call[1].numel() for calls in tape.calls for call in calls)
        sizes = [count / (3 * batch.width) for count in (taken, given + tape.outputs.numel())]
        return cls(network, parts, sizes, tape.outputs.shape[1])

    def chunks(self, batch: Batch, columns: int, written: int = 0) -> Iterator[Batch]:
        """Cut a batch to fit in memory, if `written` weights have their Jacobian written out."""
        written += sum(part.size[1] for part in self.parts if part.kind == "other")
        each = batch.width * (self.sizes[0] + columns * self.sizes[1]) + columns * written
        return batch.split(max(1, int(_AT_ONCE.get(self.network.device.type, 2**22) / each)))

    def forward(self, batch: Batch, weights: Mapping[str, Tensor] | None = None) -> Tape:
        """Run the network, keeping what `pieces` needs."""
        calls: list[list[tuple[Tensor, Tensor]]] = [[] for _ in self.parts]
        passed: dict[int, tuple[Tensor, Tensor]] = {}

        def keep(kept: list, _: Any, args: tuple, kwargs: dict, output: Tensor) -> Tensor:
            output = output if output.requires_grad else output.detach().requires_grad_()
            kept.append((next(iter((*args, *kwargs.values()))).detach(), output))
            copy = output.clone()  # The next operation may work in place.
            passed[id(copy)] = copy, output
            return copy

        with contextlib.ExitStack() as scope, torch.enable_grad():
            for part, kept in zip(self.parts, calls, strict=True):
                if part.kind != "other":
                    hook = functools.partial(keep, kept)
                    register = self._layer(part).register_forward_hook
                    scope.enter_context(register(hook, with_kwargs=True, prepend=True))
            result = self.network.call(batch, weights)
            outputs, form = self.network.flattened(result, batch.rows)
        last = getattr(result, "logits", result)
        plain = id(last) in passed and not last._version and self.network.link == "identity"
        return Tape(batch, outputs, form, calls, passed[id(last)][1] if plain else None)

    def pieces(self, tape: Tape, directions: Tensor) -> list[Piece]:
        """Return the Jacobian of the outputs along `directions` (rows, columns, outputs)."""
        others = self._by_row(tape.batch, directions)
        return [
            Dense(others[next(iter(part.shapes))].reshape(*directions.shape[:2], 1, -1))
            if part.kind == "other"
            else part.piece(self._layer(part), calls, directions)
            for part, calls in zip(self.parts, self._backward(tape, directions), strict=True)
        ]

    def _layer(self, part: Part) -> Any:
        return self.network.module.get_submodule(part.layer)

    def _backward(self, tape: Tape, directions: Tensor) -> list[list[tuple[Tensor, Tensor]]]:
        """Return by part each call's input, and the gradients (columns, ...) at its output."""
        outputs = [output for calls in tape.calls for _, output in calls]
        columns = directions.transpose(0, 1)
        if len(outputs) == 1 and outputs[0] is tape.direct:
            stacks = [columns.reshape(len(columns), *outputs[0].shape)]
        else:
            stacks = [output.new_zeros(len(columns), *output.shape) for output in outputs]
            for at, column in enumerate(columns if outputs and tape.outputs.requires_grad else []):
                found = torch.autograd.grad(tape.outputs, outputs, column, True, allow_unused=True)
                for stack, gradient in zip(stacks, found, strict=True):
                    if gradient is not None:
                        stack[at] = gradient
        rest = iter(stacks)
        return [[(given, next(rest)) for given, _ in calls] for calls in tape.calls]

    def _agrees(
        self, calls: list, direction: Tensor, wanted: Tensor, tolerance: float, part: Part
    ) -> bool:
        try:
            piece: Any = part.piece(self._layer(part), calls, direction)
            fields = (v[1:2] if isinstance(v, Tensor) else v for v in piece)
            row = piece._make(fields)
            return bool(row.dense()[0, 0].sub_(wanted).norm() <= tolerance * wanted.norm())
        except (RuntimeError, IndexError, ValueError):
            return False

    def _by_row(self, batch: Batch, directions: Tensor) -> dict[str, Tensor]:
        """Return the Jacobians (rows, columns, ...) of the parameters of no known layer."""
        names = [name for part in self.parts if part.kind == "other" for name in part.shapes]
        weights = {name: self.network.weights[name] for name in names}
        if not weights:
            return {}
        if self.vectorised:
            try:
                return self._mapped(batch, directions, weights)
            except (RuntimeError, ValueError, TypeError):  # vmap follows no recurrent layer.
                self.vectorised = False
        leaves = {name: value.detach().requires_grad_() for name, value in weights.items()}
        found = {
            n: directions.new_zeros(*directions.shape[:2], *v.shape) for n, v in leaves.items()
        }
        for at, row in enumerate(batch.split(1)):
            with torch.enable_grad():
                outputs = self.network.outputs(row, leaves)[0]
            for column, direction in enumerate(directions[at] if outputs.requires_grad else []):
                gradients = torch.autograd.grad(
                    outputs, [*leaves.values()], direction[None], True, materialize_grads=True
                )
                for name, gradient in zip(leaves, gradients, strict=True):
                    found[name][at, column] = gradient
        return found

    def _mapped(
        self, batch: Batch, directions: Tensor, weights: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        leaves, tree = tree_flatten(batch[:2])
        if any(isinstance(leaf, str) for leaf in leaves):
            raise TypeError("vmap takes no text")
        axes = [
            0 if isinstance(v, Tensor) and v.shape[:1] == (batch.rows,) else None for v in leaves
        ]

        def one(columns: Tensor, *values: Any) -> dict[str, Tensor]:
            own = [v if axis is None else v[None] for v, axis in zip(values, axes, strict=True)]
            row = Batch(*tree_unflatten(own, tree), None, 1)  # type: ignore[call-arg]
            pull = torch.func.vjp(lambda w: self.network.outputs(row, w)[0][0], weights)[1]
            return torch.vmap(pull)(columns)[0]

        with warnings.catch_warnings(), sdpa_kernel(SDPBackend.MATH), torch.enable_grad():
            warnings.simplefilter("ignore")  # Of operations that vmap runs in a loop.
            found = torch.vmap(one, (0, *axes))(directions, *leaves)
        return {name: value.to(directions.dtype) for name, value in found.items()}


def _overlap(layer: Any) -> int:
    return torch.Size(getattr(layer, "kernel_size", ())).numel()
