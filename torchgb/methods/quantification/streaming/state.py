"""What a `PrevalenceMonitor` holds, and its form in a `state_dict`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.placement import CPU
from torchgb.core.tables.names import key
from torchgb.methods.quantification.data.moments import Sums
from torchgb.methods.quantification.reservoir import PARTS, Reservoir, capacity

SETS = ("unlabeled", "labeled")
#: What every version has. The second added the samples.
NAMES = ["header", *(f"{which}_{name}" for which in SETS for name in (*Sums._fields, "rows"))]
_VERSION = 2


@dataclass
class Stream:
    """The unlabelled rows so far, or the labelled ones, by class."""

    sums: Sums
    rows: Tensor  # (2,): those that were used, and those set aside
    sample: Reservoir | None  # None if some rows came from a state of the first version.

    @classmethod
    def empty(cls, groups: int, shape: tuple[int, int], device: torch.device) -> Self:
        """`shape` counts the classifiers and the classes."""
        with torch.inference_mode(False):
            none = torch.zeros(shape[0], 0, shape[1], device=device).unbind()
            return cls(
                Sums.zeros(groups, *shape, device),
                torch.zeros(2, dtype=torch.long, device=device),
                Reservoir.of(none, None, (None, None), 0),
            )

    @property
    def capacity(self) -> int:
        return capacity(self.sums.first[0].numel())

    def add(self, a: Tensor, weight: Tensor, group: Tensor | None, valid: Tensor) -> None:
        """Add predictions (K, rows, C), on their device and without waiting for it."""
        self.sums = Sums(*(_moved(total, a.device) for total in self.sums))
        self.sums.add(a.unbind(), weight, group)
        self.rows = _moved(self.rows, a.device)
        self.rows += torch.stack([valid.sum(), (~valid).sum()])
        if self.sample is not None:
            new = Reservoir.of(a.unbind(), weight, (group, None), self.capacity, self.sample.seen)
            self.sample = Reservoir.joined([self.sample.to(new.scores.device), new], self.capacity)

    def merge(self, other: "Stream") -> None:
        for total, part in zip((*self.sums, self.rows), (*other.sums, other.rows), strict=True):
            total += part
        samples = [own.sample.to(self.rows.device) for own in (self, other) if own.sample]
        self.sample = Reservoir.joined(samples, self.capacity) if len(samples) == 2 else None

    def cleared(self) -> Self:
        groups, classifiers, classes = self.sums.first.shape
        return self.empty(groups, (classifiers, classes), self.rows.device)


def pack(streams: Mapping[str, Stream], header: dict[str, Any]) -> dict[str, Tensor]:
    """Return copies of all tensors, and `header` as one more."""
    sampled = [which for which, own in streams.items() if own.sample]
    text = json.dumps({"version": _VERSION, "sampled": sampled} | header).encode()
    state = {"header": torch.tensor(list(text), dtype=torch.uint8, device=CPU)}
    for which, own in streams.items():
        parts = {name: a.clone() for name, a in (own.sums._asdict() | {"rows": own.rows}).items()}
        sample = own.sample or own.cleared().sample
        assert sample is not None
        parts |= {f"sample_{name}": a for name, a in sample.padded(own.capacity).items()}
        state |= {f"{which}_{name}": part for name, part in parts.items()}
    return state


def unpack(
    state: Mapping[str, Tensor],
    like: Mapping[str, Stream],
    classifiers: Sequence[Name],
    classes: Sequence[Name],
) -> tuple[dict[str, Stream], dict[str, Any]]:
    """Return copies of the streams, in this order of names and on the devices of `like`."""
    _require(state, NAMES)
    header, orders = json.loads(bytes(state["header"].tolist())), []
    if header["version"] > _VERSION:
        raise InputError("That state was saved by a later version of torchgb. Upgrade torchgb.")
    for what, names in (("classifiers", classifiers), ("classes", classes)):
        theirs = list(map(key, header[what]))
        if sorted(theirs) != sorted(map(key, names)):
            raise InputError(
                f"That state has the {what} {listing(header[what])}, but this monitor has "
                f"{listing(names)}. Make the monitor with the same ones."
            )
        orders.append([theirs.index(key(name)) for name in names])

    def taken(name: str, model: Tensor, axes: Sequence[list[int] | None]) -> Tensor:
        value = state[name].to(model.device, model.dtype, copy=True)
        for axis, order in enumerate(axes[: value.ndim]):
            value = (
                value.index_select(axis, torch.tensor(order, device=value.device))
                if order
                else value
            )
        return value

    found = {}
    with torch.inference_mode(False):
        for which, own in like.items():
            axes = [orders[1] if which == "labeled" else None, *orders, *orders]
            sums = (taken(f"{which}_{name}", a, axes) for name, a in own.sums._asdict().items())
            stream = Stream(Sums(*sums), taken(f"{which}_rows", own.rows, []), own.cleared().sample)
            seen = int(stream.rows.sum())
            if seen and which not in header.get("sampled", []):
                stream.sample = None
            elif seen:
                parts = [f"{which}_sample_{name}" for name in PARTS]
                _require(state, parts)
                scores, *rest = (state[name][:seen].to(CPU, copy=True) for name in parts)
                sample = Reservoir(scores[:, orders[0]][..., orders[1]], *rest, seen)  # type: ignore[call-arg, arg-type]
                places = torch.tensor(axes[0] or [0], device=CPU).argsort().numpy()
                stream.sample = sample.regrouped(places).to(own.rows.device)
            found[which] = stream
    return found, header


def _require(state: Mapping[str, Tensor], names: Sequence[str]) -> None:
    if absent := [name for name in names if name not in state]:
        raise InputError(f"The state lacks {listing(absent)}. Pass a monitor's state_dict().")


def _moved(value: Tensor, device: torch.device) -> Tensor:
    """Return a tensor on `device` that can be added to both in and out of inference mode."""
    if value.device == device and not value.is_inference():
        return value
    with torch.inference_mode(False):
        return value.to(device, non_blocking=device.type == "cuda", copy=True)
