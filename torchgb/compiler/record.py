"""Run a function, and turn the torch operations that depend on its inputs into a graph.

What depends on data alone is computed by torch, and enters the graph as a constant. The backward
pass is recorded like any other, so gradients are autograd's, custom functions included.
"""

import functools
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchgb.compiler import loops
from torchgb.compiler.draws import StreamDraws, standard
from torchgb.compiler.graph import (
    HELD,
    STREAM,
    Array,
    Unsupported,
    carried,
    fresh,
    lift,
    looped,
    reduce,
    where,
)
from torchgb.compiler.memory import Memory, unknown
from torchgb.compiler.recipe import Recipe
from torchgb.compiler.rules import RULES, Rule, functions
from torchgb.compiler.rules.indexing import INDEXING, index_ranges
from torchgb.core.tensors import Tensors, storage, tensors_in
from torchgb.kernels.paths import plain_torch

# These read no entry of the tensors that they are given, and fill their result evenly.
_FILLS = {"zeros", "ones", "full", "scalar_tensor", "new_zeros", "new_ones", "new_full"}
_FILLS |= {"zeros_like", "ones_like", "full_like"}
_EMPTY = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_CASTS = {"_to_copy", "copy", "clone"}
_ON_BOOLEANS = {f"bitwise_{name}": f"logical_{name}" for name in ("and", "or", "xor", "not")}
_EXITS = ("numpy", "tolist", "__array__", "__dlpack__", "data_ptr")
_FROM_LISTS = ("tensor", "as_tensor", "asarray", "new_tensor")
_TRUTHS = {"lt", "le", "eq", "ne", "and", "or"}


class Recording(NamedTuple):
    outputs: list[Array]
    branch_changed: Array  # 1 where the function would branch otherwise than it did, and else 0.
    outside: Array  # 1 where an index has left its table, and else 0.
    results: Tensors  # What the function returned.
    recipe: Recipe  # It is empty unless the function has called a `Rehearsal`.


def record(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    state: int = 1,
    rules: Mapping[str, Rule] = {},
) -> Recording:
    """Record `function(*inputs)`. The first `state` inputs are read as float64 in any case.

    `rules` take the place of the usual ones of those names.
    """
    recorder = _Recorder({**RULES, **rules})
    memory = recorder.memory
    inputs = [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in inputs]
    for number, tensor in enumerate(inputs):
        kind = held_as(tensor.dtype) if number >= state else "float64"
        memory.write(tensor, fresh("input", (number, kind), (), tuple(tensor.shape)))
    outer, draws = loops.RECORDER.set(recorder), StreamDraws(recorder.draw, recorder.freeze)
    streams = other_streams()
    try:
        with plain_torch(), Escapes(memory.varies, stacks=True) as escapes, recorder, draws:
            results = tuple(function(*inputs))
    finally:
        loops.RECORDER.reset(outer)
    if reason := escapes.reason or recorder.refusal:
        raise Unsupported(reason)
    if streams != other_streams():
        raise Unsupported("it draws random numbers outside torch")
    outputs = [memory.read(result) for result in results]
    return Recording(outputs, recorder.branch_changed, recorder.outside, results, recorder.recipe)


def held_as(dtype: torch.dtype) -> str:
    """Return the type in which native code takes an input."""
    name = str(dtype).removeprefix("torch.")
    return name if name in HELD else "float64"


def other_streams() -> tuple:
    """Return the states of Python's and NumPy's global random streams."""
    _, words, *rest = np.random.get_state()
    return random.getstate(), np.asarray(words).tobytes(), rest


class Escapes(TorchFunctionMode):
    """Notes when a watched tensor's values leave torch. A recording would freeze what follows.

    They do so in `torch.tensor([a, b])` too, unless that may be replaced by a stack.
    """

    def __init__(self, watched: Callable[[Tensor], bool], stacks: bool = False) -> None:
        super().__init__()
        self._watched, self._stacks = watched, stacks
        self.reason: str | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _EXITS and self._watched(args[0]):
            self.reason = f"it takes a latent value out of torch, by {name.strip('_')}()"
        result = func(*args, **kwargs)
        for given in (*args, *kwargs.values()) if name in _FROM_LISTS else ():
            if isinstance(given, list | tuple) and any(map(self._watched, tensors_in(given))):
                if self._stacks and not result.requires_grad:
                    return _stacked(given, result).view_as(result)
                self.reason = f"it copies a list of latent values, by {name}()"
        return result


def _stacked(entries: Any, like: Tensor) -> Tensor:
    """Return nested lists as a vector. As in `torch.tensor`, no gradient passes."""
    if isinstance(entries, list | tuple):
        return torch.cat([_stacked(entry, like) for entry in entries])
    return torch.as_tensor(entries, dtype=like.dtype, device=like.device).detach().reshape(-1)


class _Operation(NamedTuple):
    name: str  # Without the mark of a write in place.
    functional: Any  # The variant that writes to none of its arguments, if there is one.
    written: list[tuple[int, str]]  # The arguments that it writes to, by position and name.
    composite: bool


@functools.cache
def _describe(func: Any) -> _Operation:
    name, _, overload = func.__name__.partition(".")
    arguments = list(enumerate(func._schema.arguments))
    written = [(at, x.name) for at, x in arguments if x.alias_info and x.alias_info.is_write]
    functional = None if written else func
    if torch.Tag.inplace_view in func.tags:
        written = []
    elif written and name.endswith("_"):
        name = name[:-1]
        functional = getattr(getattr(torch.ops.aten, name, None), overload, None)
    return _Operation(name, functional, written, func._can_decompose())


class _Recorder(TorchDispatchMode):
    def __init__(self, rules: Mapping[str, Rule]) -> None:
        super().__init__()
        self._rules, self.recipe = rules, Recipe()
        self.memory, self.branch_changed, self.outside = Memory(self.recipe), lift(0), lift(0)
        self.refusal: str | None = None
        self._rewriting: list[Any] = []
        self._loops, self._looping = 0, False

    def root(self, number: int, tensor: Tensor) -> None:
        """Note a tensor that a rehearsed function has read and not made."""
        with torch._C.DisableTorchFunction():
            if not self.memory.varies(tensor):
                self.recipe.root(number, tensor)

    def draw(self, kind: str, number: int, shape: torch.Size) -> Tensor:
        """Return a draw from the stream. See `StreamDraws`."""
        if self._looping:
            self.refusal = "it draws random numbers inside a loop"
        tensor = torch.from_numpy(np.array(standard(kind, 0.0, 0, number, shape)))
        self.memory.write(tensor, standard(kind, STREAM[0], STREAM[1], number, shape))
        return tensor

    def freeze(self, name: str, result: Any) -> None:
        """A draw that the stream does not give must not be taken for a constant."""
        for tensor in tensors_in([result]):
            self.memory.write(tensor, unknown(f"it draws with {name}, which has no rule", tensor))

    def loop(self, body: Any, count: Any, state: Tensors, until: Any) -> Tensors:
        """Record one pass of the body, from a state that its results are fed back to."""
        memory, self._loops, self._looping = self.memory, self._loops + 1, True

        def holding(values: Sequence[Array]) -> Tensors:
            made = tuple(x.detach().clone(memory_format=torch.contiguous_format) for x in state)
            for tensor, value in zip(made, values, strict=True):
                memory.write(tensor, value)
            return made

        if any(part.requires_grad for part in state):
            self.refusal = "a gradient passes through a loop"
        first = [
            functions.trunc(lift(self._arrays(count)).reshape()),
            self.branch_changed,
            self.outside,
        ]
        old = carried(self._loops, [*first, *map(memory.read, state)])
        self.branch_changed = self.outside = lift(0)
        state = tuple(body(*holding(old[3:])))
        left = where(memory.read(until(*state)).reshape(), 0, old[0] - 1) if until else old[0] - 1
        flags = self.branch_changed, self.outside
        new = [left, old[1] | flags[0], old[2] | flags[1], *map(memory.read, state)]
        last, self._looping = looped(old, new), False
        self.branch_changed, self.outside = (
            (first if flags[at - 1].number == 0 else last)[at] for at in (1, 2)
        )
        return holding(last[3:])

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or else torch imports its own compiler, which takes seconds.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with torch._C.DisableTorchFunction():
            return self._dispatch(func, args, kwargs or {})

    def _dispatch(self, func: Any, args: Any, kwargs: Any) -> Any:
        operation, memory = _describe(func), self.memory
        if operation.composite:
            with self:
                return func.decompose(*args, **kwargs)
        if operation.name == "_native_batch_norm_legit":  # It both writes and returns.
            with self:
                return decomposition_table[func](*args, **kwargs)
        if func.is_view:
            return func(*args, **kwargs)
        name, given = operation.name, list(tensors_in([*args, *kwargs.values()]))
        if name in _FILLS | _EMPTY and not operation.written:
            result = func(*args, **kwargs)
            memory.derive(result.zero_() if name in _EMPTY else result, [])
            return result
        varies = any(map(memory.varies, given))
        if operation.written:
            found = [
                args[at] if at < len(args) else kwargs.get(key) for at, key in operation.written
            ]
            targets = list(tensors_in(found))
            plain = {key: x for key, x in kwargs.items() if all(x is not t for t in targets)}
            values = self._lower(func, args, plain, targets) if varies else []
            bases = [memory.before_write(target, varies) for target in targets]
            self.recipe.writing(targets, [] if varies else given)
            result = func(*args, **kwargs)
            if not varies:
                self.recipe.note(func, args, kwargs, result)
            for target, value, base in zip(targets, values, bases, strict=varies):
                memory.write(target, value, base)
            return result
        result = func(*args, **kwargs)
        if not varies:
            self.recipe.note(func, args, kwargs, result)
            if isinstance(result, Tensor) and (name in _CASTS or torch.Tag.pointwise in func.tags):
                memory.derive(result, given)
        elif isinstance(result, bool | int | float):
            self._guard(func, args, result)
        elif made := list(tensors_in([result])):
            if not memory.varies(made[0]) or storage(made[0]) != storage(given[0]):
                for tensor, value in zip(made, self._lower(func, args, kwargs, made), strict=True):
                    if tensor.is_cpu and tensor.layout == torch.strided:
                        memory.write(tensor, value)
                    elif not tensor.is_meta:  # Torch finds shapes there.
                        self.refusal = (
                            "it moves a latent value to a sparse tensor or another device"
                        )
            if torch.Tag.dynamic_output_shape in func.tags and name.startswith(("nonz", "_uniq")):
                self.refusal = f"the shape of {name} depends on a latent value"
        return result

    def _guard(self, func: Any, args: Any, result: float) -> None:
        """Python has read a value. The graph holds only while that stays what it was."""
        if isinstance(result, float):
            self.refusal = "it reads a latent value as a Python number, as with .item()"
        elif func is torch.ops.aten._local_scalar_dense.default:
            self.branch_changed |= self.memory.read(args[0]).reshape().ne(result)
        elif func.__name__.startswith(("equal", "allclose")):
            (value,) = self._lower(func, args, {}, [torch.tensor(result, device="cpu")])
            self.branch_changed |= value.reshape().ne(result)

    def _check_indices(self, name: str, args: Any) -> None:
        """The rules wrap or clamp an index that is out of range, where torch raises an error."""
        for index, low, end in index_ranges(name, args):
            if self.memory.varies(index) and index.numel():
                own = self.memory.read(index)
                outside = ((own >= low) & (own < end)).eq(0)
                self.outside |= reduce("max", range(own.ndim), outside).reshape()

    def _lower(self, func: Any, args: Any, kwargs: Any, results: list[Tensor]) -> list[Array]:
        """Return the arrays that stand for an operation's results."""
        operation = _describe(func)
        name = operation.name
        if not any(_describe(outer).name in INDEXING for outer in self._rewriting):
            self._check_indices(name, args)
        if results[0].dtype == torch.bool:
            name = _ON_BOOLEANS.get(name, name)
        rule = self._rules.get(f"{name}.{func._overloadname}") or self._rules.get(name)
        rule = rule if rule and func.namespace == "aten" else _decomposition(operation.functional)
        found: Any = NotImplemented
        if rule and not rule.rewrites:
            arrays = {key: self._arrays(value) for key, value in kwargs.items()}
            found = rule.function(*self._arrays(args), **arrays)
        elif rule and func not in self._rewriting:
            self._rewriting.append(func)
            try:
                with self:
                    found = rule.function(*args, **kwargs)
                found = self._arrays(found)
            finally:
                self._rewriting.pop()
        values = list(found) if isinstance(found, list | tuple) else [found]
        values = [value for value in values if isinstance(value, Array)]
        if len(values) != len(results):
            return [unknown(f"{func.name()} has no rule", result) for result in results]
        source = args[-1 if name == "_to_copy" else 1] if name in ("_to_copy", "copy") else None
        pairs = zip(values, results, strict=True)
        return [_cast(value, source, result.dtype) for value, result in pairs]

    def _arrays(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.memory.read(value)
        return list(map(self._arrays, value)) if isinstance(value, list | tuple) else value


def _decomposition(func: Any) -> Rule | None:
    if func is None or torch.Tag.nondeterministic_seeded in func.tags:
        return None
    found = getattr(func, "impl_aten", None) or decomposition_table.get(func)
    return found and Rule(found, rewrites=True)


def _cast(value: Array, source: Any, dtype: torch.dtype) -> Array:
    if dtype == torch.bool:
        return value if value.node.kind == "map" and value.node.detail in _TRUTHS else value.ne(0)
    if isinstance(source, Tensor) and source.is_floating_point() and not dtype.is_floating_point:
        return functions.trunc(value)
    return value
