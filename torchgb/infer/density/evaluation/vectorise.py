"""Evaluate a function of one state at a batch of states, as quickly as the function allows.

Users' models index without batch axes, so a leading plate would break them silently. The batch goes
through `vmap` instead, checked once against plain calls, and through a loop if that fails. What
`vmap` accepts has no branch on a tensor, so a function that is called often is then recorded as a
flat graph of torch operations, which spares Pyro's, vmap's and autograd's overhead.
"""

import collections
import contextlib
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchgb.compiler import Unsupported, torch_graph
from torchgb.core.errors import InputError
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.core.tensors import Tensors
from torchgb.infer.density.evaluation.older_torch import scalar_indices

_ENTRIES, _GPU_ENTRIES = 2**25, 2**28  # In one chunk of the batch.
_RECORD_AFTER = 100  # Calls. Recording costs about as much as they did.
# These calls are checked for noise. Dropout does not show while the weights are still zero.
_REPEATED = (2, 3, 10, 30, 90)


class Vectorised:
    """Map `function`, from tensors to a tuple of tensors, over a leading axis of all its inputs.

    Args:
        function: The function of one state.
        size: The number of entries in its temporaries, roughly.
        gradient: Whether to append the gradient of the first output in the first input.
        fixed: Whether all else that the function reads stays as it is, so that it may be recorded.
        ranks: Processes that make the same calls. With the same data, they split each batch.
    """

    def __init__(
        self,
        function: Callable[..., Tensors],
        size: int,
        gradient: bool = False,
        fixed: bool = True,
        ranks: Ranks = ALONE,
    ) -> None:
        self._ranks = ALONE if ranks.sharded else ranks
        self._function, self._gradient, self._fixed = function, gradient, fixed
        self._size = max(size, 1)
        self._expected: collections.Counter = collections.Counter()  # Calls, by their batch size.
        self.vectorised: bool | None = None
        self._calls: collections.Counter = collections.Counter()
        self._graphs: dict[Any, Callable[..., Tensors]] = {}
        self._earlier: dict[Any, list[Tensors]] = collections.defaultdict(list)
        self._failed: Tensors = ()

    def __call__(self, *inputs: Tensor) -> Tensors:
        return self._ranks.split(self._here, *inputs)

    def plainly(self, *inputs: Tensor) -> Tensors:
        """Evaluate without counting, checking or recording, as a part of another recording."""
        parts = zip(*(tensor.split(self.chunk(tensor)) for tensor in inputs), strict=True)
        return tuple(map(torch.cat, zip(*(self._evaluate(*part) for part in parts), strict=True)))

    def chunk(self, like: Tensor) -> int:
        """Return how many states are evaluated at once on a tensor's device."""
        return max(1, (_GPU_ENTRIES if like.is_cuda else _ENTRIES) // self._size)

    def expect(self, like: Tensor, calls: int) -> None:
        """Say that about so many calls with such a batch follow, so that the first is recorded."""
        for part in like.split(self._part(like)):
            self._expected[len(part)] += calls

    def _part(self, batch: Tensor) -> int:
        return math.ceil(len(batch) / math.ceil(len(batch) / self.chunk(batch)))

    def _here(self, *inputs: Tensor) -> Tensors:
        if len(inputs[0]) > self.chunk(inputs[0]):
            return self._in_parts(inputs, self._part(inputs[0]))
        key = tuple((tensor.shape, tensor.stride(), tensor.dtype) for tensor in inputs)
        self._calls[key] += 1
        count, expected = self._calls[key], self._expected[len(inputs[0])]
        try:
            if count in (_RECORD_AFTER // 4, _RECORD_AFTER // 2):
                self._earlier[key].append(tuple(tensor.detach().clone() for tensor in inputs))
            due = key not in self._graphs and (count == _RECORD_AFTER or expected)
            if due and self.vectorised and self._fixed:
                others = self._earlier.pop(key, None) or [tuple(x.roll(1, 0) for x in inputs)]
                self._graphs[key] = _recorded(self._evaluate, inputs, others, expected)
            outputs = self._graphs.get(key, self._evaluate)(*inputs)
            if self._calls.total() in _REPEATED and key not in self._graphs:
                self._refuse_noise([tensor[-1:] for tensor in inputs])
        except torch.linalg.LinAlgError:  # One state's matrix is singular. It alone gets NaN.
            for row in range(len(inputs[0])) if len(inputs[0]) > 1 else ():
                if not self._failed:  # Any state that works shows the outputs' shapes.
                    with contextlib.suppress(torch.linalg.LinAlgError):
                        self._here(*(tensor[row : row + 1] for tensor in inputs))
            if not self._failed:
                raise
            return self._in_parts(inputs, 1) if len(inputs[0]) > 1 else self._failed
        self._failed = self._failed or tuple(
            torch.full_like(t[:1].double(), math.nan).to(t) for t in outputs
        )
        return outputs

    def differentiable(self, *inputs: Tensor) -> Tensors:
        """Return the function's own outputs, in one chunk and with their autograd graph."""
        if self.vectorised is None:
            self.vectorised = self._vmap_agrees([tensor[[0, -1]].detach() for tensor in inputs])
        if self.vectorised and self.chunk(inputs[0]) > 1:
            return quiet_vmap(self._function, *inputs)
        return self._looped(*inputs)

    def _evaluate(self, first: Tensor, *others: Tensor) -> Tensors:
        with torch.set_grad_enabled(self._gradient):
            first = first.detach().requires_grad_(self._gradient)
            outputs = self.differentiable(first, *others)
            if self._gradient:
                log_density = (
                    outputs[0] if outputs[0].requires_grad else 0 * first.flatten(1).sum(1)
                )
                ones = torch.ones(log_density.shape, dtype=log_density.dtype, device=first.device)
                outputs += torch.autograd.grad(log_density, first, ones, materialize_grads=True)
        return tuple(output.detach() for output in outputs)

    def _looped(self, *inputs: Tensor) -> Tensors:
        results = [self._function(*state) for state in zip(*inputs, strict=True)]
        return tuple(map(torch.stack, zip(*results, strict=True)))

    def _in_parts(self, inputs: Tensors, size: int) -> Tensors:
        results = [self._here(*part) for part in zip(*(t.split(size) for t in inputs), strict=True)]
        return tuple(map(torch.cat, zip(*results, strict=True)))

    @torch.no_grad()
    def _vmap_agrees(self, inputs: list[Tensor]) -> bool:
        expected = self._looped(*inputs)
        try:
            if _close(quiet_vmap(self._function, *inputs), expected):
                return True
        except Exception:
            pass
        self._refuse_noise(inputs)
        return False

    @torch.no_grad()
    def _refuse_noise(self, inputs: list[Tensor]) -> None:
        with torch.random.fork_rng([inputs[0].device] if inputs[0].is_cuda else []):
            repeats = _close(self._looped(*inputs), self._looped(*inputs), 1e-6)
        if not repeats:
            raise InputError(
                "The model gives different densities for the same values. Turn dropout off "
                "with .eval(), and draw any other randomness with pyro.sample."
            )


def quiet_vmap(function: Callable[..., Any], *inputs: Tensor) -> Any:
    """Map over a leading axis. Torch warns if it loops over an operation, which is harmless."""
    with warnings.catch_warnings(), scalar_indices():
        warnings.filterwarnings("ignore", "There is a performance drop")
        return torch.vmap(function)(*inputs)


def mapped_once(
    function: Callable[[dict[str, Tensor]], Tensors], batch: dict[str, Tensor], size: int
) -> Tensors:
    """Map over the leading axis of named tensors, for a function that is not called again.

    Nothing is checked, except that a single state is run without vmap.
    """

    def call(*state: Tensor) -> Tensors:
        return function(dict(zip(batch, state, strict=True)))

    def some(*parts: Tensor) -> Tensors:
        if len(parts[0]) > 1:
            with contextlib.suppress(Exception):  # If the model is at fault, the loop will say so.
                return quiet_vmap(call, *parts)
        runs = [call(*(part.clone() for part in state)) for state in zip(*parts, strict=True)]
        return tuple(map(torch.stack, zip(*runs, strict=True)))

    chunks = zip(*(value.split(max(1, _ENTRIES // size)) for value in batch.values()), strict=True)
    found = [some(*chunk) for chunk in chunks]
    return tuple(map(torch.cat, zip(*found, strict=True))) if found[1:] else found[0]


def _close(found: Tensors, expected: Tensors, tolerance: float = 1e-4) -> bool:
    return all(
        a.shape == b.shape and torch.allclose(a, b, tolerance, tolerance, equal_nan=True)
        for a, b in zip(found, expected, strict=True)
    )


def _recorded(
    function: Callable[..., Tensors], inputs: Tensors, others: list[Tensors], calls: int
) -> Callable[..., Tensors]:
    """Return `function` as a graph if that gives the same answers at other inputs too."""
    try:
        return torch_graph(function, inputs, *others, calls=calls)
    except Unsupported:  # Such as a model that takes its data to NumPy.
        return function
