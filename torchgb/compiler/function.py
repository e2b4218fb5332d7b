"""The one way in: record a function, compile it, and hold the result to the function itself.

A recording is a guess that the function has no hidden state. So the two are compared before the
first use, and a caller may have them compared again wherever its work has led.
"""

import collections
import contextlib
import copy
import functools
import gc
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgb.compiler.agreement import agrees, largest
from torchgb.compiler.draws import StreamDraws
from torchgb.compiler.graph import Mismatch, Unsupported, unsupported_if_failing
from torchgb.compiler.recipe import Constants
from torchgb.compiler.record import held_as, record
from torchgb.compiler.rehearsal import Rehearsal
from torchgb.compiler.rules import Rule
from torchgb.compiler.rules.blas import blas_rules
from torchgb.compiler.simplify import Cost, Graph
from torchgb.compiler.targets.incremental import circuit
from torchgb.compiler.targets.native.program import Program
from torchgb.core.errors import InputError
from torchgb.core.placement import CPU, on_device
from torchgb.core.tensors import Tensors

BRANCHES = "it branches on a latent value"
_KEPT, _LONGEST = 32, 50_000  # Recordings, and the operations of all their rehearsals.

_recorded: collections.OrderedDict[tuple, "Function"] = collections.OrderedDict()


def compile_function(
    function: Callable[..., Sequence[Tensor]],
    *examples: Sequence[Tensor],
    state: int = 1,
    widened: bool = False,
    incremental: bool = False,
    blas: bool = False,
    reuse: tuple[Hashable, Rehearsal] | None = None,
) -> "Function":
    """Return a pure function of tensors as native code, for inputs of the examples' shapes.

    It may draw random numbers, and use `loop`. Whatever else it reads must stay as it is. What
    cannot be compiled raises `Unsupported`, here or at its first use.

    Args:
        function: Maps tensors on the CPU to a sequence of them.
        *examples: Sets of inputs. It is recorded at the first that it takes, and checked at the
            others. If there is but one, it is checked near that.
        state: How many leading inputs a run changes. They are held in float64, and `repeat` feeds
            as many outputs back.
        widened: Whether the function computes in float32, though its inputs and outputs are not.
        incremental: Whether it is meant for `Function.circuit`.
        blas: Whether large products go to BLAS, in float32 if `widened`.
        reuse: A rehearsal that the function calls, and a name for all else that it does, which must
            read no other data. The last recording of that name and signature is then used again.
    """
    rules = circuit.RULES if incremental else blas_rules(widened) if blas else {}
    if reuse:
        name, rehearsal = reuse
        inputs = tuple((part.shape, part.dtype) for part in examples[0])
        key = name, rehearsal.signature, inputs, state, widened, blas
        if (earlier := _recorded.pop(key, None)) is not None:
            _recorded[key] = earlier
            if (constants := earlier._recipe.follow(rehearsal.outside)) is not None:
                return earlier._on(function, examples[1:][-1:], constants)
    with _compiling():
        found = Function(function, examples, state, widened, rules)
    if reuse and found._recipe.holds and len(rehearsal.signature) <= _LONGEST:
        _recorded[key] = found._on(None, [], {})
        while len(_recorded) > _KEPT or sum(len(own[1]) for own in _recorded) > _LONGEST:
            _recorded.popitem(last=False)
    return found


class Function:
    """A recorded function. Threads may share it, once it is `ready`.

    Batches are NumPy arrays whose first axis counts the members. Their results are in float64.

    Attributes:
        shapes: Those of its inputs.
        branches: Whether it read a value to choose a branch. The code holds only for that branch.
        guarded: Whether it did, or has an index that may leave its table.
    """

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        examples: Sequence[Sequence[Tensor]],
        state: int,
        widened: bool,
        rules: Mapping[str, Rule],
    ) -> None:
        self._function, self._state = function, state
        self._probes = examples[1:] or [tuple(map(_nearby, examples[0]))]
        for example in examples:
            try:
                recording = record(function, example, state, rules)
                break
            except (IndexError, RuntimeError):
                if example is examples[-1]:
                    raise
        self._inputs, self._outputs = [x.dtype for x in example], recording.outputs
        self.shapes = [tuple(x.shape) for x in example]
        self._types = [result.dtype for result in recording.results]
        self._usual = list(map(largest, recording.results))
        self._places = tuple(range(len(self._types)))
        self._single = widened or torch.float32 in self._inputs[:state] + self._types
        self._guard = [recording.branch_changed | recording.outside]
        self.branches = recording.branch_changed.number != 0
        self.guarded = self.branches or recording.outside.number != 0
        self._recipe, self._constants = recording.recipe, recording.recipe.close()
        self._graphs: dict[tuple, Graph] = {}
        self._shortened = rules is not circuit.RULES

    def _on(
        self, function: Any, probes: Sequence[Sequence[Tensor]], constants: Constants
    ) -> "Function":
        """Return the same recording, as that of a function with other data."""
        other = copy.copy(self)
        other._function, other._probes, other._constants = function, probes, constants
        return other

    def unchecked(self) -> "Function":
        """Return it for a caller that holds the results to the function by itself."""
        return self.only(*self._places, checked=False)

    def only(self, *places: int, guard: bool = True, checked: bool = True) -> "Function":
        """Keep some outputs, and the work for them. Without `guard` no flag follows them."""
        part = copy.copy(self)
        part._places, part._guard = places, self._guard if guard else []
        part._probes = self._probes if checked else []
        vars(part).pop("program", None)
        return part

    @property
    def cost(self) -> Cost:
        """The operations in one evaluation. A loop's are counted once."""
        return self._graph.cost

    @property
    def random(self) -> bool:
        """Whether an output depends on a random draw."""
        return self._graph.random

    @functools.cached_property
    def program(self) -> Program:
        """The native code. Its `addresses` let other compiled code `call` it."""
        with _compiling():
            program = Program(self._graph, self._constants)
        for probe in self._probes:
            self._check(program, probe, closely=False)
        return program

    def ready(self) -> "Function":
        """Compile and check it now, before threads share it."""
        _ = self.program
        return self

    def __call__(self, *inputs: Tensor, seed: int | None = None, step: int = 0) -> Tensors:
        """Return what the function does, with the draws of that step of a seed's stream."""
        *found, changed = self.each(
            *(x.detach()[None] for x in inputs), seeds=None if seed is None else [seed], step=step
        )
        if changed[0]:
            raise Unsupported(f"{BRANCHES}, or an index leaves its table")
        types = (self._types[at] for at in self._places)
        return tuple(torch.from_numpy(x)[0].to(own) for x, own in zip(found, types, strict=True))

    def each(self, *inputs: Any, seeds: Any = None, step: int = 0) -> list[np.ndarray]:
        """Evaluate a batch. Last comes a flag for the members at which the code does not hold."""
        return self.program.each(self.arrays(inputs), self._seeds(seeds), step)

    def repeat(
        self, *inputs: Any, count: int, thin: int = 1, seeds: Any = None, step: int = 0
    ) -> list[np.ndarray]:
        """Take a batch through `count * thin` steps natively, with its state fed back.

        Returns the last state, and every `thin`-th of the other outputs, (members, count, ...). To
        go on, pass that state and the number of steps so far. The blocks' sizes change no result.
        """
        run = self._state, count, thin, self._seeds(seeds), step
        *found, changed = self.program.repeat(self.arrays(inputs), *run)
        if changed.any():
            raise Unsupported(f"{BRANCHES}, or an index leaves its table")
        return found

    def circuit(self, choices: np.ndarray) -> circuit.Builder:
        """Take the graph apart into single numbers, for changing one variable at a time."""
        with _compiling():
            return circuit.Builder(self._graph, choices)

    def arrays(self, batch: Sequence[Any]) -> list[np.ndarray]:
        """Return inputs in the types in which the code reads them, each member contiguous."""
        found = []
        for at, (part, own) in enumerate(zip(batch, self._inputs, strict=True)):
            part = np.asarray(part, held_as(own) if at >= self._state else np.float64)
            if part.shape != (expected := (len(batch[0]), *self.shapes[at])):
                raise ValueError(
                    f"Input {at} has shape {part.shape} as a batch, and not {expected}."
                )
            found.append(part if part[:1].flags.c_contiguous else np.ascontiguousarray(part))
        return found

    def check(self, inputs: Sequence[Tensor], closely: bool = True) -> None:
        """Raise `Mismatch` unless the function agrees here. See `agrees`."""
        self._check(self.program, inputs, closely)

    def _check(self, program: Program, inputs: Sequence[Tensor], closely: bool) -> None:
        def both(first: Tensor) -> tuple[Tensors, Tensors]:
            given = first, *inputs[1:]
            arrays = self.arrays([part.detach()[None] for part in given])
            found, expected = program.each(arrays, np.ones(1), 1), self._reference(given)
            if self._guard and found.pop()[0]:
                if expected[0].isfinite().all():
                    _recorded.clear()
                    raise Unsupported(BRANCHES)
                return expected, expected
            return tuple(torch.from_numpy(part)[0] for part in found), expected

        usual = [self._usual[at] for at in self._places]
        if not agrees(both, inputs[0].to(self._inputs[0]), closely, usual, self._single):
            _recorded.clear()  # It must not serve a function that only looks the same.
            raise Mismatch(
                "its compiled density differs from the model's own, as it does if the model has "
                "hidden state or computes outside torch"
            )

    def _reference(self, inputs: Sequence[Tensor]) -> Tensors:
        """Evaluate the function itself. Where it refuses the inputs, all is NaN."""
        draws = StreamDraws.of(1.0, 1) if self.random else contextlib.nullcontext()
        try:
            # A check must not move the caller's random stream.
            with torch.random.fork_rng([]), on_device(CPU), draws:
                found = self._function(*inputs)
            return tuple(found[at].detach() for at in self._places)
        except InputError:
            raise
        except (ArithmeticError, AssertionError, IndexError, RuntimeError, ValueError):
            return tuple(
                torch.full(self._outputs[at].shape, math.nan, device=CPU) for at in self._places
            )

    @property
    def _graph(self) -> Graph:
        if (key := (self._places, len(self._guard))) not in self._graphs:
            with _compiling():
                outputs = [self._outputs[at] for at in self._places] + self._guard
                self._graphs[key] = Graph.of(len(self._inputs), outputs, self._shortened)
        return self._graphs[key]

    def _seeds(self, seeds: Any) -> np.ndarray:
        found = np.asarray([] if seeds is None else seeds, np.float64)
        if self.random and not (found.size and np.abs(found).max() <= 2**53):
            raise ValueError("The function draws. Give each member a seed, of at most 2^53.")
        return found


def _nearby(example: Tensor) -> Tensor:
    if not example.is_floating_point():
        return example
    turns = torch.arange(example.numel(), device=CPU).view(example.shape).to(example)
    return example + 0.05 * turns.cos() * example.abs().where(example != 0, 1).clamp(max=1)


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """A graph is many objects without a cycle. Searching them for one would double the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        with torch.random.fork_rng([]), unsupported_if_failing():
            yield
    finally:
        if enabled:
            gc.enable()
