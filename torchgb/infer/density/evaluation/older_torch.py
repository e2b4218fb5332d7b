"""Let vmap index by a mapped scalar, as in `table[state]`, in releases of torch that cannot."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def scalar_indices() -> Any:
    """Return a context in which that works."""
    return contextlib.nullcontext() if _NATIVE else ScalarIndices()


class ScalarIndices(TorchFunctionMode):
    """Takes each scalar index as a vector of one, which torch does not read as a Python number."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.__getitem__:
            return func(*args, **(kwargs or {}))
        table, index = args[0], list(args[1]) if isinstance(args[1], tuple) else [args[1]]
        masks = any(isinstance(part, Tensor) and part.dtype == torch.bool for part in index)
        scalars = [
            at for at, part in enumerate(index) if isinstance(part, Tensor) and not part.ndim
        ]
        if masks or not scalars:
            return func(*args)
        for at in reversed(scalars):
            axis = sum(part is not None for part in index[:at])
            if any(part is Ellipsis for part in index[:at]):
                axis = -sum(part is not None for part in index[at:])
            table = table.movedim(axis, 0)[index.pop(at)[None]][0]
        return table[tuple(index)]


def _native() -> bool:
    index = torch.zeros(1, dtype=torch.long, device="cpu")
    try:
        torch.vmap(index.__getitem__)(index)
    except RuntimeError:
        return False
    return True


_NATIVE = _native()
