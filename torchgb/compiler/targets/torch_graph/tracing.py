"""Run a function, and write down each torch operation that it makes, its backward passes included.

A tensor is known by its memory. One that the function did not make is an input of the graph, which
reads it and writes to it where it lies. Where Python reads a value, or a shape depends on one, the
graph gets a guard that the value is still the same.
"""

import contextlib
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, fx
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

from torchgb.compiler.graph import Unsupported
from torchgb.compiler.record import Escapes, other_streams
from torchgb.core.tensors import Tensors, span, storage, tensors_in
from torchgb.kernels.paths import plain_torch

T = TypeVar("T")
aten = torch.ops.aten
_RECURRENT = ("rnn_tanh", "rnn_relu", "gru", "lstm")
_READING = ("_pack_padded_sequence", "_pad_packed_sequence", "tensor_split", "ctc_loss")
_MASKS = (torch.bool, torch.uint8)
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")


class Strayed(Unsupported):
    """A guard has failed, so the graph does not hold for these inputs."""


def guard(holds: Tensor) -> None:
    """Stands in a graph for a condition on its inputs."""
    if not holds:
        raise Strayed("it branches on a tensor, or reads a number or a shape out of one")


class Trace:
    """One run of a function of no arguments, whose writes to tensors are then undone.

    A node's `meta` has its `device`, the `owner` of its memory, the owners that it `writes`, and
    whether it `draws`. A placeholder's has its `tensor`, and whether that is `constant`.

    Args:
        function: If no graph can stand for it, `Unsupported` is raised.
        fused: Whether our fused operators stand in the graph, in place of their references.

    Attributes:
        results: What the function returned.
        outside: The tensors that it read, and did not make.
        written: Those of them that it wrote to.
        draws: Whether it drew random numbers.
    """

    def __init__(self, function: Callable[[], Sequence[Tensor]], fused: bool = True) -> None:
        tracer, streams = _Tracer(), other_streams()
        torch.clear_autocast_cache()  # A weight's cached cast would pass for an input.
        with (
            contextlib.closing(tracer),
            plain_torch(fused),
            torch.autograd.set_multithreading_enabled(False),
            _Unfused(lambda _: True, stacks=True) as escapes,
            tracer,
        ):
            self.results: Tensors = tuple(result.detach() for result in function())
        self.graph = tracer.graph
        self.graph.output(tuple(map(tracer.node, self.results)))
        inputs = [n for n in self.graph.nodes if n.op == "placeholder" and not n.meta["constant"]]
        self.outside: list[Tensor] = [node.meta["tensor"] for node in inputs]
        changed = {owner for node in self.graph.nodes for owner in node.meta.get("writes", ())}
        self.written: list[Tensor] = [node.meta["tensor"] for node in inputs if node in changed]
        self.draws = any(node.meta.get("draws") for node in self.graph.nodes)
        if escapes.reason:
            raise Unsupported(escapes.reason.replace("latent value", "value"))
        if streams != other_streams():
            raise Unsupported("it draws random numbers outside torch")
        if any(_overlap(a, b) for a in self.written for b in self.outside if a is not b):
            raise Unsupported("it writes to a tensor that shares its memory with another")


def undone(function: Callable[[], T]) -> T:
    """Return `function()`, and undo its writes to tensors that it did not make."""
    with (
        contextlib.closing(_Tracer()) as tracer,
        plain_torch(True),
        _Unfused(lambda _: False),
        tracer,
    ):
        return function()


class _Unfused(Escapes):
    """The libraries' recurrent networks keep memory of their own, and some calls read lengths."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        for tensor in tensors_in(args) if name in _RECURRENT + _READING else ():
            if tensor.is_cpu and tensor.ndim == 1 and not tensor.is_floating_point():
                list(map(int, tensor))  # That guards them.
        if name not in _RECURRENT:
            return super().__torch_function__(func, types, args, kwargs)
        before = torch._C._get_cudnn_enabled(), torch._C._get_mkldnn_enabled()
        try:
            torch._C._set_cudnn_enabled(False), torch._C._set_mkldnn_enabled(False)  # type: ignore[func-returns-value]
            return func(*args, **(kwargs or {}))
        finally:
            torch._C._set_cudnn_enabled(before[0]), torch._C._set_mkldnn_enabled(before[1])  # type: ignore[func-returns-value]


class _Tracer(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.graph = fx.Graph()
        self._nodes: dict[tuple, fx.Node] = {}
        self._made: dict[int, StorageWeakRef] = {}  # These keep an address from being used again.
        self._before: dict[fx.Node, Tensor] = {}  # Of the inputs that were written to.

    def close(self) -> None:
        """Undo the writes."""
        for node, old in self._before.items():
            node.meta["tensor"].detach().copy_(old)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or else torch imports its own compiler, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            if not all(map(_is_plain, tensors_in(args))):
                raise Unsupported("it uses a sparse, complex or subclassed tensor")
            if "c10d" in func.namespace:
                raise Unsupported("it talks to other processes")
            if func.namespace == "profiler":
                return func(*args, **(kwargs or {}))
            return self._dispatch(func, list(args), kwargs or {})

    def node(self, tensor: Tensor) -> fx.Node:
        """Return the node that stands for a tensor, which is a new input if there is none."""
        if (key := _key(tensor)) not in self._nodes:
            if storage(tensor) in self._made:
                raise Unsupported("it reads a tensor's memory by a way of its own")
            self._nodes[key] = self._input(tensor, constant=False)
        return self._nodes[key]

    def _input(self, tensor: Tensor, constant: bool) -> fx.Node:
        node = self.graph.placeholder(f"input{len(self.graph.nodes)}")
        node.meta = {"tensor": tensor, "constant": constant, "owner": node, "device": tensor.device}
        return node

    def _dispatch(self, func: Any, args: list, kwargs: dict) -> Any:
        name = func.overloadpacket.__name__
        if name == "lift_fresh":  # A tensor from Python's numbers, which may yet be written to.
            return self._constant(args[0], copied=True)
        if name in _INDEXING and any(x is not None and x.dtype in _MASKS for x in args[1]):
            if name != "index" and len(args[1]) == 1 and not args[2].ndim and not any(args[3:4]):
                mask = args[1][0]
                shape = [*mask.shape, *[1] * (args[0].ndim - mask.ndim)]
                fill = aten.masked_fill_.Tensor if name.endswith("_") else aten.masked_fill.Tensor
                return self._call(
                    fill, args[0], self._call(aten.view.default, mask, shape), args[2]
                )
            args[1] = [part for index in args[1] for part in self._numbers(index)]
        elif name == "masked_select":
            shape = list(torch.broadcast_shapes(args[0].shape, args[1].shape))
            source, mask = (self._call(aten.expand.default, x, shape) for x in args)
            return self._call(aten.index.Tensor, source, self._numbers(mask))
        elif name != "index" and torch.Tag.dynamic_output_shape in func.tags:
            args = [self._pinned(x) if isinstance(x, Tensor) else x for x in args]
        elif name in ("_local_scalar_dense", "_linalg_check_errors"):
            self._pinned(args[0])
            return func(*args, **kwargs)
        elif name in ("equal", "allclose") and args[0].shape == args[1].shape:
            same = aten.eq.Tensor if name == "equal" else aten.isclose.default
            return bool(
                self._pinned(self._call(aten.all.default, self._call(same, *args, **kwargs)))
            )
        elif name in ("set_", "resize_", "resize_as_") or kwargs.get("generator") is not None:
            raise Unsupported(f"it calls {name} on memory or a generator of its own")
        return self._call(func, *args, **kwargs)

    def _call(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        given = list(tensors_in([*args, *kwargs.values()]))
        owners = {storage(tensor): self.node(tensor).meta["owner"] for tensor in given}
        inputs = fx.node.map_aggregate(
            (args, kwargs), lambda x: self.node(x) if isinstance(x, Tensor) else x
        )
        twin = func
        if torch.Tag.inplace_view in func.tags:
            packet = getattr(aten, func.overloadpacket.__name__.removesuffix("_"))
            twin = getattr(packet, func._overloadname, None) or packet.int
        writes = [owners[storage(tensor)] for tensor in _written(twin, args, kwargs)]
        for owner in writes:
            if owner.op == "placeholder" and owner not in self._before:
                self._before[owner] = owner.meta["tensor"].detach().clone()
        result, func = func(*args, **kwargs), twin
        made = list(tensors_in([result]))
        if not all(map(_is_plain, made)):
            raise Unsupported("it makes a sparse or complex tensor")
        if not writes and all(_key(tensor) in self._nodes for tensor in made) and func.is_view:
            return result
        node = self.graph.call_function(func, *inputs)
        node.meta = {"writes": writes, "draws": torch.Tag.nondeterministic_seeded in func.tags}
        node.meta["device"] = (made or given or [torch.empty(0)])[0].device
        node.meta["bytes"] = 0 if func.is_view else sum(map(_bytes, given + made))
        several = isinstance(result, list | tuple)
        for at, tensor in enumerate(result if several else [result]):
            if isinstance(tensor, Tensor) and _key(tensor) not in self._nodes:
                own = self.graph.call_function(operator.getitem, (node, at)) if several else node
                self._keep(tensor, own, owners.get(storage(tensor)))
        return result

    def _keep(self, tensor: Tensor, node: fx.Node, owner: fx.Node | None) -> None:
        node.meta |= {"owner": owner or node, "device": tensor.device}
        self._nodes[_key(tensor)] = node
        if owner is None:
            self._made[storage(tensor)] = StorageWeakRef(tensor.untyped_storage())

    def _constant(self, tensor: Tensor, copied: bool = False) -> Tensor:
        """Let the graph hold what a new tensor has now."""
        node = self._input(tensor.clone(), constant=True)
        if copied:
            node = self.graph.call_function(aten.clone.default, (node,))
        self._keep(tensor, node, None)
        return tensor

    def _pinned(self, tensor: Tensor) -> Tensor:
        """Guard a tensor's values, and return them as a constant."""
        constant = self._constant(tensor.clone())
        same = self._call(aten.eq.Tensor, tensor, constant)
        same = self._call(aten.all.default, same) if same.ndim else same
        self.graph.call_function(guard, (self.node(same),)).meta["device"] = same.device
        return constant

    def _numbers(self, index: Tensor | None) -> list[Tensor | None]:
        """Turn a mask into the indices of its entries."""
        if index is None or index.dtype not in _MASKS:
            return [index]
        return [self._constant(part.clone()) for part in self._pinned(index).nonzero().unbind(1)]


def _written(func: Any, args: Sequence[Any], kwargs: dict) -> list[Tensor]:
    if func.__name__.startswith(("native_batch_norm.", "cudnn_batch_norm.")):  # Undeclared.
        return list(tensors_in(args[3:5] if args[5] else []))
    found = [
        args[at] if at < len(args) else kwargs.get(argument.name)
        for at, argument in enumerate(func._schema.arguments)
        if argument.alias_info and argument.alias_info.is_write
    ]
    return list(tensors_in(found))


def _is_plain(tensor: Tensor) -> bool:
    unusual = tensor.is_complex() or tensor.is_nested or tensor.is_quantized or tensor.is_neg()
    own = type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__
    return tensor.layout == torch.strided and own and not unusual


def _key(tensor: Tensor) -> tuple:
    return storage(tensor), tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


def _bytes(tensor: Tensor) -> int:
    return min(tensor.nbytes, tensor.untyped_storage().nbytes())


def _overlap(first: Tensor, second: Tensor) -> bool:
    def end(tensor: Tensor) -> int:
        return tensor.data_ptr() + span(tensor) * tensor.element_size()

    if storage(first) != storage(second):
        return False
    return first.data_ptr() < end(second) and second.data_ptr() < end(first)
