"""Take the state out of running objects, put it back, and lay it out for a file.

An object is live if it lists the attributes that change in `_saved`, has a `state_dict`, or is a
namespace or a random stream. Live objects are restored in place, and all else is replaced.

The names in a file are part of the checkpoint format, and Python's are not. `_saved` maps each
stored name to its attribute, and `recorded` is given the stored names of a class and its fields. A
namespace's fields are stored under their own names. `tests/stored/checkpoints.json` pins them all.
"""

import dataclasses
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.tensors import span

T = TypeVar("T", bound=type)

# By stored name: a class, and its fields by their stored names.
_RECORDS: dict[str, tuple[type, dict[str, str]]] = {}
_STORED_NAMES: dict[type, str] = {}


def recorded(name: str, fields: str) -> Callable[[T], T]:
    """Let a dataclass or named tuple be part of a state. A file can name no other class.

    Args:
        name: What files call the class.
        fields: What they call its fields, in the order of those, with spaces between.
    """

    def register(kind: T) -> T:
        own = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
        _RECORDS[name] = kind, dict(zip(fields.split(), own, strict=True))
        _STORED_NAMES[kind] = name
        return kind

    return register


class InPlace:
    """Tensors or arrays that others hold too, so that they must keep their memory."""

    def __init__(self, values: Sequence[Any]) -> None:
        self._values = values

    def state_dict(self) -> list[Any]:
        return [value.detach() if isinstance(value, Tensor) else value for value in self._values]

    def load_state_dict(self, state: Sequence[Any]) -> None:
        own, saved = ([tuple(value.shape) for value in part] for part in (self._values, state))
        if own != saved:
            raise InputError(
                f"The saved parameters have the shapes {saved}, and the present ones {own}. Build "
                "the model and the guide as they were."
            )
        for value, new in zip(self.state_dict(), state, strict=True):
            value[...] = new


def state_of(value: Any) -> Any:
    """Return plain containers, numbers, tensors and arrays. Nothing is copied."""
    if isinstance(value, np.random.Generator):
        return value.bit_generator.state
    if isinstance(value, torch.Generator):
        return value.get_state()
    if hasattr(value, "state_dict"):
        return value.state_dict()
    if _is_live(value) and not isinstance(value, list):
        return {key: state_of(getattr(value, name)) for key, name in _names(value).items()}
    return list(map(state_of, value)) if isinstance(value, list) else value


def restore(live: Any, state: Any) -> None:
    """Invert `state_of`, for a live object or a list of those. None leaves it as it is."""
    if state is None:
        return
    if isinstance(live, np.random.Generator):
        live.bit_generator.state = state
    elif isinstance(live, torch.Generator):
        live.set_state(state)
    elif hasattr(live, "state_dict"):
        live.load_state_dict(state)
    elif isinstance(live, list):
        for part, own in zip(live, state, strict=True):
            restore(part, own)
    else:
        for key, name in _names(live).items():
            if _is_live(part := getattr(live, name)):
                restore(part, state[key])
            else:
                setattr(live, name, state[key])


def _is_live(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and _is_live(value[0])
    streams = np.random.Generator | torch.Generator | SimpleNamespace
    return isinstance(value, streams) or hasattr(value, "_saved") or hasattr(value, "state_dict")


def _names(live: Any) -> dict[str, str]:
    return {name: name for name in vars(live)} if isinstance(live, SimpleNamespace) else live._saved


def pack(state: Any, tensors: list[Tensor]) -> Any:
    """Return what JSON can hold, and append copies of the tensors, on the CPU, to `tensors`."""
    if isinstance(state, np.ndarray):
        return {"array": pack(torch.from_numpy(np.array(state, order="K")), tensors)}
    if isinstance(state, Tensor):
        # The strides are kept, since the rounding of a product depends on them.
        memory = state.detach().as_strided((span(state),), (1,))
        tensors.append(memory.to("cpu", copy=True))
        return {"tensor": [len(tensors) - 1, state.shape, state.stride(), state.is_cpu]}
    if stored := _STORED_NAMES.get(type(state)):
        names = _RECORDS[stored][1].items()
        return {"record": [stored, {key: pack(getattr(state, x), tensors) for key, x in names}]}
    if isinstance(state, dict):
        return {"dict": [[key, pack(value, tensors)] for key, value in state.items()]}
    if isinstance(state, list | tuple):
        items = [pack(item, tensors) for item in state]
        return items if isinstance(state, list) else {"tuple": items}
    return state.item() if isinstance(state, np.generic) else state


def unpack(packed: Any, tensors: Sequence[Tensor], device: torch.device) -> Any:
    """Invert `pack`. Tensors that were not on the CPU go to `device`."""

    def again(part: Any) -> Any:
        return unpack(part, tensors, device)

    if not isinstance(packed, dict):
        return list(map(again, packed)) if isinstance(packed, list) else packed
    ((kind, content),) = packed.items()
    if kind == "tensor":
        at, shape, stride, on_cpu = content
        return tensors[at].to("cpu" if on_cpu else device, copy=True).as_strided(shape, stride)
    if kind == "record":
        made, names = _RECORDS[content[0]]
        return made(**{names[key]: again(part) for key, part in content[1].items()})
    if kind == "dict":
        return {key: again(value) for key, value in content}
    return again(content).numpy() if kind == "array" else tuple(again(content))
