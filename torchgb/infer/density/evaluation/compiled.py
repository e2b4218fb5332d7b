"""A log density and its gradient in native code, for batches of positions and for Numba's samplers.

It is compared with its function at several points before use, at ever longer intervals during it,
and once more at its end.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgb.compiler import Function, Mismatch, Rehearsal, Unsupported, compile_function
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.core.runtime.threads import thread_count, thread_map
from torchgb.core.tensors import Tensors
from torchgb.infer.density.evaluation import bfgs_native
from torchgb.infer.density.evaluation.bfgs import Optimum, check_memory
from torchgb.infer.density.evaluation.handle import DensityHandle

#: Operations between two returns to Python. They take some tenths of a second.
WORK_PER_CALL = 8e9
#: A call that is expected to take fewer is short, even if its trajectories are 30 times as long.
LONG_WORK = 1e7
_PATIENCE = 1.0  # Seconds.


class Compiled:
    """Maps a batch of positions, and of other inputs, to log densities and their gradients.

    Args:
        function: Maps one position and its other inputs to a tuple of one log density.
        probes: Distinct positions (count, size), in the type that the function takes.
        ranks: Processes that make the same calls. With the same data, they split each batch.
        forced: Whether to compile even what torch would run quicker.
        widened: As in `compile_function`.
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
        self._functions: dict[Any, Function] = {}
        self._calls, self._due, self._begun = 0, 4, time.monotonic()
        self._latest: list[Tensors] = []  # Inputs from the last call.
        self._strays: list[Tensors] = []  # Inputs at which the function takes another branch.

    def __call__(self, *inputs: Tensor) -> Tensors:
        """Return log densities (batch,) in float64, and their gradients."""
        function = self._compiled(inputs, True)

        def evaluate(*own: Tensor) -> Tensors:
            *found, changed = map(torch.from_numpy, function.each(*(x.detach() for x in own)))
            if changed.any():
                self._strays += [_row(own, int(changed.argmax()))]
                found[0][changed > 0] = math.nan
            return tuple(found)

        value, gradient = self._sharers.split(evaluate, *inputs)
        self._used(inputs, [int(value.nan_to_num(-math.inf).argmax())])
        return value, gradient.to(inputs[0].dtype)

    def cost(self, *inputs: Tensor) -> int:
        """Return about how many operations a gradient takes."""
        return sum(self._compiled(inputs, True).cost)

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
            kernel: Takes a `DensityHandle`, the states, its outputs and the settings.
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
        function = self._compiled((states[at], *others), gradient)

        def run(*own: Tensor) -> Tensors:
            count, given = len(own[0]), own[len(states) :]
            arrays = [np.array(x.numpy(), np.float64, order="C") for x in own[: len(states)]]
            arrays += [np.empty((count, *shape)) for shape in shapes]
            strays = np.full_like(arrays[at], math.nan)
            inputs = function.arrays([arrays[at], *(x.detach() for x in given)])[1:]
            threads = min(count, thread_count())

            def share(thread: int) -> None:
                rows = slice(count * thread // threads, count * (thread + 1) // threads)
                handle = _handle(function, [x[rows] for x in inputs], strays[rows])
                kernel(handle, *(array[rows] for array in arrays), *settings)

            thread_map(share, threads, long=count * evaluations * sum(function.cost) > LONG_WORK)
            for member in np.flatnonzero(~np.isnan(strays[:, 0]))[:8]:
                self._strays.append(_row((torch.from_numpy(strays), *given), member))
            return tuple(map(torch.from_numpy, arrays))

        found = self._sharers.split(run, *states, *others)
        self._used((found[at], *others), sorted({0, len(found[at]) // 2, len(found[at]) - 1}))
        return found

    def maximise(
        self, start: Tensor, others: Tensors, scale: Tensor, tolerance: float, rounds: int
    ) -> Optimum:
        """Do as `bfgs.maximise` does."""
        check_memory(min(len(start), thread_count()), start.shape[1])
        factor = scale.double() if scale.ndim == 2 else scale.double().diag()
        settings = (factor @ factor.T).numpy(), float(tolerance), rounds
        position, value, reached = self.drive(
            bfgs_native.run, others, [start], [(), ()], settings, 20 + 2 * start.shape[1]
        )
        return Optimum(position.to(start.dtype), value, reached > 0)

    def verify(self, closely: bool = True, most: int | None = None) -> None:
        """Raise `Mismatch` unless the function agrees where this was last used."""
        strays, self._strays = self._strays, []
        with self._together():
            for inputs in strays + self._latest[:most]:
                self._functions[_key(inputs[1:]), True].check(inputs, closely)

    def _used(self, inputs: Tensors, rows: Sequence[int]) -> None:
        self._latest, self._calls = [_row(inputs, row) for row in rows], self._calls + 1
        alone = self._ranks.size == 1  # Ranks must check at the same calls.
        if due := self._calls == self._due:
            self._due *= 4
        # These checks only save a long fit from going on in vain. The last one decides.
        if due and (not alone or time.monotonic() > self._begun + _PATIENCE):
            self.verify(closely=False, most=1)
        elif self._strays and alone:
            self.verify(most=0)

    def _compiled(self, inputs: Tensors, gradient: bool) -> Function:
        key = _key(tuple(part[0] for part in inputs[1:]))
        if (key, True) not in self._functions:
            with self._together():
                self._functions[key, True] = self._compile(inputs)
        if (key, gradient) not in self._functions:
            self._functions[key, False] = self._functions[key, True].only(0, checked=False).ready()
        return self._functions[key, gradient]

    def _compile(self, inputs: Tensors) -> Function:
        count = len(inputs[0])
        examples = [
            (probe, *_row(inputs[1:], at * count // len(self._probes)))
            for at, probe in enumerate(self._probes)
        ]
        density, reuse = self._function, None
        with contextlib.suppress(Exception), torch.random.fork_rng([]):  # Recording says why.
            density = Rehearsal(density, *examples[0])
            reuse = "gradient", density
        with_gradient = functools.partial(_with_gradient, density)
        function = compile_function(with_gradient, *examples, widened=self._widened, reuse=reuse)
        if function.random:
            raise Unsupported("it draws random numbers outside its sites")
        if function.cost.suits_torch and not self._forced:
            raise Unsupported("its time is in large products, which torch does quicker")
        return function.ready()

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


def _with_gradient(density: Callable[..., Tensors], position: Tensor, *others: Tensor) -> Tensors:
    with torch.enable_grad():
        position = position.detach().requires_grad_()
        (value,) = density(position, *others)
        if not value.requires_grad:
            return value, torch.zeros_like(position)
        return value.detach(), *torch.autograd.grad(value, position, materialize_grads=True)


def seeds(count: int) -> Tensor:
    """Draw a seed for each member of a batch, from torch's stream."""
    return torch.randint(2**53, (count,), device="cpu").double()


def _key(others: Tensors) -> tuple:
    return tuple((part.shape, part.dtype) for part in others)


def _row(inputs: Tensors, row: int) -> Tensors:
    return tuple(part[row].detach().clone() for part in inputs)


def _handle(function: Function, others: list[np.ndarray], strays: np.ndarray) -> DensityHandle:
    size, program = strays.shape[1], function.program
    room = np.zeros(2 * size + 36)[16:-16]  # Threads keep off each other's cache lines.
    position, gradient, result = room[:size], room[size : 2 * size], room[2 * size : -2]
    outputs = [result, gradient, result[1:]] if len(program.shapes) > 2 else [result, result[1:]]
    starts = np.array([array.ctypes.data for array in (position, *others, *outputs)])
    steps = np.array([0, *(array.strides[0] for array in others), *[0] * len(outputs)])
    counters = room[-2:-1].view(np.int64), room[-1:].view(np.uint64)
    return DensityHandle(
        *program.addresses(),
        starts.copy(),
        starts,
        steps,
        position,
        gradient,
        result,
        strays,
        *counters,
    )
