"""Which discrete sites flow into each factor of a model, whether or not they change its value."""

from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgb.core.tensors import tensors_in
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay

Sources = frozenset[str]

_NONE: Sources = frozenset()
_EXITS = {"item", "tolist", "numpy", "__array__", "__bool__", "__int__", "__index__", "__float__"}
_EXITS |= {"equal", "allclose", "is_nonzero", "__contains__"}
_WRITES = {f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "and", "or", "xor")}


def scopes(model: PreparedModel) -> tuple[dict[str, Sources], dict[str, Any]]:
    """Return the discrete sites that each factor depends on, and the trace's nodes.

    Once Python has read a value, as `if z:` does, the model may take any course. So each later
    factor then depends on all the discrete sites before it.
    """
    flow, values = _Flow(), model.values
    for name in model.discrete:
        values[name] = values[name].clone()
        flow.mark(values[name], frozenset([name]))
    course = _Course(flow, set(model.discrete))
    with torch.no_grad(), flow:
        nodes = replay(model, values, course)
        factors = log_factors(nodes)
    found = {name: flow.sources(f) | course.branched[name] for name, f in factors.items()}
    for name, factor in factors.items():
        nodes[name]["shape"] = factor.shape
    return found, nodes


class _Flow(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.escaped = False
        # By a tensor's id, the tensor, which keeps that id taken, and its sources.
        self._made: dict[int, tuple[Tensor, Sources]] = {}
        self._written: dict[int, tuple[Tensor, Sources]] = {}  # The same for bases of views.

    def mark(self, tensor: Tensor, sources: Sources) -> None:
        self._made[id(tensor)] = tensor, sources

    def sources(self, tensor: Tensor) -> Sources:
        own = self._made.get(id(tensor), (None, _NONE))[1]
        if self._written:
            return own | self._written.get(id(_base(tensor)), (None, _NONE))[1]
        return own

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given = list(tensors_in([*args, *(kwargs or {}).values()]))
        if not (sources := _NONE.union(*map(self.sources, given))):
            return result
        name = getattr(func, "__name__", "")
        if name in _EXITS:
            self.escaped = True
        elif name in _WRITES or name == "__setitem__" or (name[-1:] == "_" != name[-2:-1]):
            self._written[id(_base(given[0]))] = _base(given[0]), sources
        for tensor in tensors_in([result]):
            if all(tensor is not old for old in given):
                self.mark(tensor, sources)
        return result


class _Course(Messenger):
    """Notes for each site the discrete sites on which the model may have branched before it."""

    def __init__(self, flow: _Flow, discrete: set[str]) -> None:
        super().__init__()
        self._flow, self._discrete, self._seen = flow, discrete, list[str]()
        self.branched: dict[str, Sources] = {}

    def _pyro_sample(self, msg: Any) -> None:
        self.branched[msg["name"]] = frozenset(self._seen) if self._flow.escaped else _NONE
        if msg["name"] in self._discrete:
            self._seen.append(msg["name"])


def _base(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base
