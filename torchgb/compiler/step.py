"""A function that changes tensors in place, such as a step of training, on the target that suits.

It reads every tensor where it lies, at each step. So whatever is written to one in between counts.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgb.compiler.agreement import close
from torchgb.compiler.draws import StreamDraws
from torchgb.compiler.graph import Mismatch, Unsupported, unsupported_if_failing
from torchgb.compiler.in_place import InPlace
from torchgb.compiler.targets.torch_graph.replay import Replay
from torchgb.compiler.targets.torch_graph.tracing import Trace
from torchgb.core.random import GlobalStreams
from torchgb.core.tensors import Tensors

_QUICK_TO_COMPILE, _PATIENCE = 2000, 300  # Kernels; and the steps that a longer graph waits for.
_BLOCK = 0.05  # Seconds between two returns to Python.


class Step:
    """A recorded function of no arguments, which returns one vector of float64.

    Args:
        function: Recording runs it once, and undoes its writes to tensors.
        device: Where it works.
        fed: Tensors that it reads, and that `run` fills anew for each step.

    Attributes:
        reason: Why a quicker form has failed, if one has.
    """

    def __init__(
        self, function: Callable[[], Tensor], device: torch.device, fed: Sequence[Tensor] = ()
    ) -> None:
        with unsupported_if_failing():
            self._trace = Trace(lambda: [function()], fused=device.type != "cpu")
            self._replay, self._fed = Replay(self._trace, device), fed
        self._device, self._steps = device, 0
        self._native: InPlace | None = None
        self.reason: str | None = None

    @property
    def outside(self) -> list[Tensor]:
        """The tensors that it reads, and does not make."""
        return self._trace.outside

    @property
    def written(self) -> list[Tensor]:
        """Those of them that it writes to."""
        return self._trace.written

    @property
    def form(self) -> str:
        """How it runs: "native", or as in `Replay`."""
        return "native" if self._native else self._replay.form

    @property
    def block(self) -> int:
        """How many steps to ask for at a time."""
        return min(1 + int(_BLOCK / self.seconds), 5000) if self._device.type == "cpu" else 200

    @property
    def seconds(self) -> float:
        """About how long a step takes, by its count of operations."""
        return (self._native or self._replay.flat).seconds

    def rehearse(self) -> Callable[[Tensor, Callable[[Tensor], bool]], bool | None]:
        """Take a step and undo it. Return a test of whether the function then does the same.

        That takes the result's first entries, and says of a tensor whether the function writes it.
        It gives None if a guard has failed.
        """
        with unsupported_if_failing():
            result, *written, holds = self._replay.tried()

        def agrees(expected: Tensor, shared: Callable[[Tensor], bool]) -> bool | None:
            pairs = [pair for pair in zip(written, self.written, strict=True) if shared(pair[1])]
            found, own = zip((result[: len(expected)].cpu(), expected), *pairs, strict=True)
            return close(found, own, self.outside) if holds else None

        return agrees

    def expect(self, steps: int) -> None:
        """Compile further, if the steps so far and so many more repay that."""
        steps += self._steps
        if self._device.type != "cpu":
            self._replay.expect(steps)
            self.reason = self._replay.reason
        elif not (self._native or self.reason):
            try:
                if self._replay.flat.kernels <= _QUICK_TO_COMPILE or steps >= _PATIENCE:
                    self._native = InPlace(self._replay.flat, self._trace, self._fed)
            except Unsupported as error:
                self.reason = str(error)

    def run(self, seeds: np.ndarray, tables: Sequence[np.ndarray]) -> np.ndarray:
        """Take a step for each seed, with a row of each table in the tensor that is fed.

        Returns the results (steps, size). If a guard fails, there are fewer, and that step has had
        no effect. It can be taken in torch, under `noise`. The host waits once, at the end.
        """
        self._steps += len(seeds)
        if self._native:
            return self._native.run(seeds, tables)
        replay, device = self._replay, self._device
        if replay.plain:
            return self._one_by_one(len(seeds), tables)
        stream = _stream(device) if replay.guarded else None
        first = stream.get_offset() if stream else 0
        sent = [_uploaded(table, device) for table in tables]
        results = self._trace.results[0].new_empty(len(seeds), len(self._trace.results[0]))
        held = replay.holds.new_empty(len(seeds)) if replay.guarded else None
        for step in range(len(seeds)):
            for target, table in zip(self._fed, sent, strict=True):
                target.copy_(table[step])
            results[step] = replay()[0]
            if held is not None:
                held[step] = replay.holds
        done = len(seeds) if held is None else int(held.sum())
        if done < len(seeds):
            replay.holds.fill_(True)
            if stream:  # Each step has drawn as many numbers.
                stream.set_offset(first + (stream.get_offset() - first) // len(seeds) * done)
        return results[:done].cpu().numpy()

    def _one_by_one(self, count: int, tables: Sequence[np.ndarray]) -> np.ndarray:
        replay, results = self._replay, np.empty((count, len(self._trace.results[0])))
        streams = GlobalStreams(self._device)
        for step in range(count):
            for target, table in zip(self._fed, tables, strict=True):
                target.copy_(torch.from_numpy(table[step]))
            before = streams.state_dict() if replay.guarded else None
            (result,) = replay()
            if before and not replay.holds:
                replay.holds.fill_(True)
                streams.load_state_dict(before)
                return results[:step]
            results[step] = result.cpu().numpy()
        return results

    @contextlib.contextmanager
    def noise(self, seed: float) -> Iterator[None]:
        """Let torch draw what the step of that seed would, if it is the next one."""
        with StreamDraws.of(seed, 0) if self._native else contextlib.nullcontext():
            yield


def live_graph(function: Callable[..., Tensors], inputs: Tensors) -> Callable[..., Tensors]:
    """Return a pure function as a `Step`, so that it sees what is written to the tensors it reads.

    Where a guard fails, or one of those has moved, the function itself is called.
    """
    held, expected = [tensor.detach().clone() for tensor in inputs], function(*inputs)
    outputs = [x.new_empty(x.shape) for x in expected]

    def fill() -> Tensor:
        for target, result in zip(outputs, function(*held), strict=True):
            target.copy_(result.detach())
        return torch.zeros(1, dtype=torch.float64, device=held[0].device)

    def call(*tensors: Tensor) -> Tensors:
        for target, tensor in zip(held, tensors, strict=True):
            target.copy_(tensor.detach())
        if list(map(Tensor.data_ptr, step.outside)) != places or not len(step.run(np.zeros(1), [])):
            return function(*tensors)
        return tuple(output.clone() for output in outputs)

    step = Step(fill, held[0].device)
    places = list(map(Tensor.data_ptr, step.outside))
    if step._trace.draws or len(step.written) > len(outputs):
        raise Unsupported("it draws, or changes a tensor that is not its own")
    step.expect(_PATIENCE)
    if not close(call(*inputs), expected, step.outside):
        raise Mismatch("its graph differs from it, as it does if it has hidden state")
    return call


def _stream(device: torch.device) -> Any:
    return torch.cuda.default_generators[device.index] if torch.version.cuda else None


def _uploaded(table: np.ndarray, device: torch.device) -> Tensor:
    host = torch.from_numpy(table)
    return (host.pin_memory() if torch.version.cuda else host).to(device, non_blocking=True)
