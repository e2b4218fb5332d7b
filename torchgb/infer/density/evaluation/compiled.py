"""A log density in native code, which is held to the function that it was recorded from.

A recording is a guess that the function has no hidden state. So the two are compared at several
points before use, at ever longer intervals during it, and once more at its end.
"""

import contextlib
import gc
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgb.compiler.agreement import agrees
from torchgb.compiler.graph import Unsupported
from torchgb.compiler.record import record
from torchgb.compiler.targets.native.program import Graph, Program, by_member
from torchgb.compiler.targets.torch_graph import Tensors
from torchgb.core.errors import InputError
from torchgb.core.placement import on_device
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.core.runtime.threads import thread_count, thread_map
from torchgb.infer.density.evaluation.backend import Mismatch
from torchgb.infer.density.evaluation.handle import Pointer

#: Operations between two returns to Python. They take some tenths of a second.
WORK_PER_CALL = 8e9
#: A call that is expected to take fewer is short, even if its trajectories are 30 times as long.
LONG_WORK = 1e7
_BRANCHES = "it branches on a latent value"
# Torch multiplies matrices several times quicker. That pays once they outweigh all else, and the
# cost of its calls.
_FEW_PRODUCTS, _PRODUCTS_PER_OTHER = 8_000_000, 8


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """A graph is many objects without a cycle. Searching them for one would double the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class Compiled:
    """Maps a batch of positions, and of other inputs, to log densities and their gradients.

    Args:
        function: Maps one position and its other inputs to a tuple of one log density.
        probes: Distinct positions (count, size), in the type that the function takes.
        ranks: Processes that make the same calls. With the same data, they split each batch.
        forced: Whether to compile even what torch would run quicker.
        widened: As in `agrees`.
    """

    def __init__(
        self,
        function: Callable[..., Tensors],
        probes: Tensor,
        ranks: Ranks = ALONE,
        forced: bool = False,
        widened: bool = False,
    ) -> None:
        self._function, self._probes, self._forced = function, probes, forced
        self._ranks, self._sharers = ranks, ALONE if ranks.sharded else ranks
        self._widened = widened
        self._recordings: dict[Any, Any] = {}
        self._programs: dict[Any, Program] = {}
        self._calls, self._due, self._seeds = 0, 4, itertools.count()
        self._steep = 0.0  # The largest entry of the gradient where it was recorded.
        self._latest: list[Tensors] = []  # Inputs from the last call.
        self._strays: list[Tensors] = []  # Inputs at which the function takes another branch.

    def __call__(self, *inputs: Tensor) -> Tensors:
        """Return log densities (batch,) in float64, and their gradients."""
        program = self._program(inputs, True)

        def evaluate(*own: Tensor) -> Tensors:
            *found, strayed = map(torch.from_numpy, program(*_arrays(own)))
            if strayed.any():
                self._strays += [_row(own, int(strayed.argmax()))]
                found[0][strayed > 0] = math.nan
            return tuple(found)

        value, gradient = self._sharers.split(evaluate, *inputs)
        self._used(inputs, [int(value.nan_to_num(-math.inf).argmax())])
        return value, gradient.to(inputs[0].dtype)

    def cost(self, *inputs: Tensor) -> int:
        """Return about how many operations a gradient takes."""
        return self._program(inputs, True).cost

    def drive(
        self,
        kernel: Callable[..., None],
        others: Tensors,
        states: Sequence[Tensor],
        shapes: Sequence[tuple[int, ...]],
        settings: tuple,
        evaluations: int,
        gradient: bool = True,
    ) -> Tensors:
        """Run a Numba driver, with the members of a batch shared among threads and ranks.

        Args:
            kernel: Takes a `Pointer`, the states, its outputs and the settings.
            others: Each member's inputs beside the position.
            states: What the kernel changes, by member. The one matrix among them has positions.
            shapes: Those of each member's outputs.
            settings: What all members share.
            evaluations: About how many each member takes.
            gradient: Whether the kernel needs that.

        Returns:
            The new states and the outputs, in float64.
        """
        at = [state.ndim for state in states].index(2)
        program = self._program((states[at], *others), gradient)

        def run(*own: Tensor) -> Tensors:
            count, given = len(own[0]), own[len(states) :]
            arrays = [np.array(x.numpy(), np.float64, order="C") for x in own[: len(states)]]
            arrays += [np.empty((count, *shape)) for shape in shapes]
            strays, inputs = np.full_like(arrays[at], math.nan), _arrays((own[at], *given))[1:]
            threads = min(count, thread_count())

            def share(thread: int) -> None:
                rows = slice(count * thread // threads, count * (thread + 1) // threads)
                pointer = _pointer(program, [x[rows] for x in inputs], strays[rows])
                kernel(pointer, *(array[rows] for array in arrays), *settings)

            thread_map(share, threads, long=count * evaluations * program.cost > LONG_WORK)
            for member in np.flatnonzero(~np.isnan(strays[:, 0]))[:8]:
                self._strays.append(_row((torch.from_numpy(strays), *given), member))
            return tuple(map(torch.from_numpy, arrays))

        found = self._sharers.split(run, *states, *others)
        self._used((found[at], *others), sorted({0, len(found[at]) // 2, len(found[at]) - 1}))
        return found

    def verify(self, closely: bool = True, most: int | None = None) -> None:
        """Raise `Mismatch` unless the function agrees where this was last used."""
        strays, self._strays = self._strays, []
        with self._together():
            for inputs in strays:
                if self._reference(inputs)[0].isfinite():
                    raise Unsupported(_BRANCHES)
            for inputs in self._latest[:most]:
                self._check(inputs, closely)

    def _used(self, inputs: Tensors, rows: Sequence[int]) -> None:
        self._latest, self._calls = [_row(inputs, row) for row in rows], self._calls + 1
        if self._calls == self._due:
            self._due *= 4
            self.verify(closely=False, most=1)
        elif self._strays and self._ranks.size == 1:  # Ranks must check at the same calls.
            self.verify(most=0)

    def _program(self, inputs: Tensors, gradient: bool) -> Program:
        key = _key(tuple(part[0] for part in inputs[1:]))
        if (key, True) not in self._programs:
            with self._together():
                self._compile(key, inputs)
        if (key, gradient) not in self._programs:
            value, _, strayed = self._recordings[key]
            self._programs[key, gradient] = Program(Graph(len(inputs), [value, strayed]))
        return self._programs[key, gradient]

    @uncollected()
    def _compile(self, key: Any, inputs: Tensors) -> None:
        count = len(inputs[0])
        points = [
            (probe, *_row(inputs[1:], at * count // len(self._probes)))
            for at, probe in enumerate(self._probes)
        ]
        try:
            with torch.random.fork_rng([]):
                recording = self._record(points)
            self._steep = float(recording.results[1].nan_to_num(0, 0, 0).abs().max())
            self._recordings[key] = [*recording.outputs, recording.strayed | recording.outside]
            graph = Graph(len(inputs), self._recordings[key])
            products, others = graph.cost
            if products > _FEW_PRODUCTS + _PRODUCTS_PER_OTHER * others and not self._forced:
                raise Unsupported("its time is in large products, which torch does quicker")
            self._programs[key, True] = Program(graph)
        except (InputError, Unsupported):
            raise
        except Exception as error:  # If the model is at fault, torch will say so.
            raise Unsupported(f"compiling it failed ({type(error).__name__}: {error})") from error
        for point in points[1:]:
            self._check(point, closely=False)

    def _record(self, points: Sequence[Tensors]) -> Any:
        for point in points[:-1]:
            with contextlib.suppress(IndexError, RuntimeError):
                return record(self._with_gradient, point)
        return record(self._with_gradient, points[-1])

    def _with_gradient(self, position: Tensor, *others: Tensor) -> Tensors:
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            (value,) = self._function(position, *others)
            if not value.requires_grad:
                return value, torch.zeros_like(position)
            return value.detach(), *torch.autograd.grad(value, position, materialize_grads=True)

    def _reference(self, inputs: Tensors) -> Tensors:
        """Evaluate the function itself. Where it refuses a position, the density is NaN."""
        position = inputs[0].to(self._probes.dtype)
        try:
            # A check must not move the fit's random stream.
            with torch.random.fork_rng([]), on_device(position.device):
                torch.default_generator.manual_seed(next(self._seeds))
                return self._with_gradient(position, *inputs[1:])
        except InputError:
            raise
        except (ArithmeticError, AssertionError, IndexError, RuntimeError, ValueError):
            return position.new_tensor(math.nan), torch.full_like(position, math.nan)

    def _check(self, inputs: Tensors, closely: bool) -> None:
        program = self._programs[_key(inputs[1:]), True]

        def both(position: Tensor) -> tuple[Tensors, Tensors]:
            given = position, *inputs[1:]
            *found, strayed = program(*_arrays(tuple(part[None] for part in given)))
            expected = self._reference(given)
            if strayed[0] and expected[0].isfinite():
                raise Unsupported(_BRANCHES)
            return expected if strayed[0] else tuple(map(torch.from_numpy, found)), expected

        if not agrees(both, inputs[0].to(self._probes.dtype), closely, self._steep, self._widened):
            raise Mismatch(
                "its compiled density differs from the model's own, as it does if the model has "
                "hidden state or computes outside torch"
            )

    @contextlib.contextmanager
    def _together(self) -> Iterator[None]:
        """If any rank gives up compiled code, all do."""
        fault = None
        try:
            yield
        except Unsupported as error:
            fault = error
        for found in self._ranks.gather(fault and (isinstance(fault, Mismatch), str(fault))):
            if found:
                raise (Mismatch if found[0] else Unsupported)(found[1]) from fault


def seeds(count: int) -> Tensor:
    """Draw a seed for each member of a batch, from torch's stream."""
    return torch.randint(2**53, (count,), device="cpu").double()


def _key(others: Tensors) -> tuple:
    return tuple((part.shape, part.dtype) for part in others)


def _row(inputs: Tensors, row: int) -> Tensors:
    return tuple(part[row].detach().clone() for part in inputs)


def _arrays(inputs: Tensors) -> list[np.ndarray]:
    """Return the inputs in the types in which a program reads them, each member contiguous."""
    found = []
    for at, part in enumerate(inputs):
        part = part.detach() if at and part.dtype == torch.float32 else part.detach().double()
        found.append(by_member(part.numpy()))
    return found


def _pointer(program: Program, others: list[np.ndarray], strays: np.ndarray) -> Pointer:
    size = strays.shape[1]
    room = np.zeros(2 * size + 36)[16:-16]  # Threads keep off each other's cache lines.
    position, gradient, result = room[:size], room[size : 2 * size], room[2 * size : -2]
    outputs = [result, gradient, result[1:]] if len(program.shapes) > 2 else [result, result[1:]]
    starts = np.array([array.ctypes.data for array in (position, *others, *outputs)])
    steps = np.array([0, *(array.strides[0] for array in others), *[0] * len(outputs)])
    addresses = program.machine.once, program.data.ctypes.data, program.work().ctypes.data
    counters = room[-2:-1].view(np.int64), room[-1:].view(np.uint64)
    return Pointer(
        *addresses, starts.copy(), starts, steps, position, gradient, result, strays, *counters
    )
