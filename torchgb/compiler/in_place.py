"""A traced step as native code, which reads and writes torch's tensors where they lie."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchgb.compiler.function import compile_function
from torchgb.compiler.graph import HELD, Unsupported
from torchgb.compiler.targets.native import driver
from torchgb.compiler.targets.torch_graph.module import Flat
from torchgb.compiler.targets.torch_graph.tracing import Trace
from torchgb.core.tensors import Tensors, span

_WRITTEN = {torch.float32: 4, torch.float64: 8, torch.int64: 0}
_PRODUCT, _OPERATION = 1.5e-10, 3e-10  # About the seconds that each takes.


class InPlace:
    """The step as machine code, whose outputs a loop in Numba stores over its inputs."""

    def __init__(self, flat: Flat, trace: Trace, fed: Sequence[Tensor]) -> None:
        outside = {_place(tensor) for tensor in trace.outside}
        live = [at for at, tensor in enumerate(flat.inputs) if _place(tensor) in outside]
        inputs = [_memory(flat.inputs[at]) for at in live]
        changed = {_place(tensor) for tensor in trace.written}
        written = [at for at, own in enumerate(live) if _place(flat.inputs[own]) in changed]
        if any(not x.is_cpu or str(x.dtype).removeprefix("torch.") not in HELD for x in inputs):
            raise Unsupported("it reads a tensor of another type or device")
        if any(inputs[at].dtype not in _WRITTEN for at in written):
            raise Unsupported("it writes to a tensor of another type")

        def function(*given: Tensor) -> Tensors:
            own = [x.clone() if at in written else x for at, x in enumerate(given)]
            arguments = list(flat.inputs)
            for at, tensor in zip(live, own, strict=True):
                like = flat.inputs[at]
                arguments[at] = (
                    tensor if like.is_contiguous() else tensor.as_strided(like.shape, like.stride())
                )
            return *flat.module.forward(*arguments), *(own[at].view(-1) for at in written)

        single = any(tensor.dtype == torch.float32 for tensor in flat.inputs)
        with torch.no_grad():
            compiled = compile_function(
                function, inputs, inputs, state=0, widened=single, blas=True
            )
            products, others = compiled.cost
            self.seconds = _PRODUCT * products + _OPERATION * others
            if self.seconds > flat.seconds:
                raise Unsupported("its time is in large products, which torch does quicker")
            self._program = compiled.program
        self._inputs, self._size = inputs, len(trace.results[0])
        self._new = [np.empty(max(inputs[at].numel(), 1)) for at in written]
        self._scratch, self._work = np.zeros(3), self._program.new_work()
        addresses = [tensor.data_ptr() for tensor in inputs]
        self._fed = [[at for at, x in enumerate(addresses) if x == own.data_ptr()] for own in fed]
        stream = self._scratch.ctypes.data
        outputs = [0, *(array.ctypes.data for array in self._new), stream + 16, stream]
        self._table = np.array(addresses + outputs, np.int64)
        self._moves = np.zeros_like(self._table)
        self._moves[len(inputs)] = 8 * self._size
        for slots, tensor in zip(self._fed, fed, strict=True):
            self._moves[slots] = tensor.nbytes
        rows = [
            (new.ctypes.data, addresses[at], inputs[at].numel(), _WRITTEN[inputs[at].dtype])
            for new, at in zip(self._new, written, strict=True)
        ]
        self._writes = np.array(rows, np.int64).reshape(-1, 4)
        self._addresses = self._program.addresses(self._work)

    def run(self, seeds: np.ndarray, tables: Sequence[np.ndarray]) -> np.ndarray:
        results, table = np.empty((len(seeds), self._size)), self._table.copy()
        table[len(self._inputs)] = results.ctypes.data
        for slots, rows in zip(self._fed, tables, strict=True):
            for slot in slots:
                table[slot] = rows.ctypes.data
        settings = self._moves, self._writes, seeds, self._scratch
        return results[: driver.run_in_place(self._addresses, table, *settings)]


def _place(tensor: Tensor) -> tuple:
    return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype


def _memory(tensor: Tensor) -> Tensor:
    """Return a dense tensor on the same memory."""
    if tensor.is_contiguous():
        return tensor
    return tensor.as_strided((span(tensor),), (1,))
