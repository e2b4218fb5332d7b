"""A uniform sample of rows, of bounded size, for what their sums cannot tell.

Each row gets a key that looks random and follows from its position, and the smallest keys are
kept. So the sample is the same however the rows were cut into chunks, two samples merge into one,
and the host knows which rows to keep without waiting for a device.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchgb.core.random import split_mix

_ENTRIES = 2**19
_LEAST_ROWS, _MOST_ROWS = 4096, 2**15
_FOR_POPULATIONS = 16  # Times as many.
_BLOCK = 2**20
PARTS = ("scores", "weights", "tags", "keys")


def capacity(width: int, populations: bool = False) -> int:
    """Return how many rows of `width` scores to keep."""
    rows = max(_LEAST_ROWS, min(_MOST_ROWS, _ENTRIES // max(width, 1)))
    return rows * (_FOR_POPULATIONS if populations else 1)


class Rows(NamedTuple):
    """A sample on the host, sorted by group and then by its scores."""

    scores: np.ndarray  # (m, K, J)
    weights: np.ndarray  # (m,), above 0
    group: np.ndarray  # (m,)
    cluster: np.ndarray  # (m,)
    fraction: float  # Of all the rows.

    def at(self, chosen: np.ndarray | slice) -> "Rows":
        return self._replace(**{name: getattr(self, name)[chosen] for name in self._fields[:4]})

    def by_group(self, groups: int) -> list[slice]:
        """Return where each group's rows are."""
        ends = np.searchsorted(self.group, np.arange(groups + 1))
        return list(map(slice, ends[:-1], ends[1:]))

    def spaced(self, most: int) -> np.ndarray:
        """Return the places of at most so many rows, evenly spread."""
        size = len(self.weights)
        return np.arange(min(size, most)) * size // min(size, most)


@dataclass(frozen=True)
class Reservoir:
    """The m rows that are kept, of K classifiers with J scores each."""

    scores: Tensor  # (m, K, J), in float32
    weights: Tensor  # (m,), in float64
    tags: Tensor  # (m, 2): each row's group and cluster
    keys: Tensor  # (m,), always on the CPU
    seen: int

    @classmethod
    def of(
        cls,
        predictions: Sequence[Tensor],
        weights: Tensor | None,
        tags: Sequence[Tensor | None],
        most: int,
        start: int = 0,
    ) -> Self:
        """Sample rows that follow `start` others. They stay on the first classifier's device."""
        size, device = len(predictions[0]), predictions[0].device
        places, keys = _smallest_keys(start, size, most)

        def kept(values: Tensor | None, dtype: torch.dtype, default: int) -> Tensor:
            if values is None:
                return torch.full((len(places),), default, dtype=dtype, device=home)
            return _take(values, places).to(home).to(dtype)

        home = torch.device("cpu") if device.type == "mps" else device  # That has no float64.
        return cls(
            torch.stack([kept(a, torch.float32, 0) for a in predictions], 1),
            kept(weights, torch.float64, 1),
            torch.stack([kept(tag, torch.long, 0) for tag in tags], 1),
            torch.from_numpy(keys),
            size,
        )

    @classmethod
    def joined(cls, parts: Sequence[Self], most: int) -> Self:
        """Merge samples that are on one device and have the same columns."""
        keys = torch.cat([part.keys for part in parts])
        places = _lowest(keys.numpy(), most)
        scores, weights, tags = (
            _take(torch.cat([getattr(part, name) for part in parts]), places)
            for name in ("scores", "weights", "tags")
        )
        return cls(scores, weights, tags, _take(keys, places), sum(part.seen for part in parts))

    def to(self, device: torch.device) -> Self:
        moved = (
            part.to(device, non_blocking=device.type == "cuda")
            for part in (self.scores, self.weights, self.tags)
        )
        return type(self)(*moved, self.keys, self.seen)  # type: ignore[call-arg, arg-type]

    def padded(self, most: int) -> dict[str, Tensor]:
        """Return copies of the `PARTS`, filled up with zeros so that their shapes never change."""
        parts, device = {name: getattr(self, name) for name in PARTS}, self.scores.device
        return {
            name: torch.cat([part, part.new_zeros(most - len(part), *part.shape[1:])]).to(device)
            for name, part in parts.items()
        }

    def normalised(self) -> Self:
        """Scale each row's scores to a sum of 1."""
        scores = self.scores.double().contiguous()
        return replace(self, scores=(scores / scores.sum(-1, keepdim=True)).float())

    def regrouped(self, group: np.ndarray) -> Self:
        """Give the rows of group g the number `group[g]`. The sample must be on the CPU."""
        tags = self.tags.clone()
        tags[:, 0] = torch.from_numpy(group)[tags[:, 0]]
        return replace(self, tags=tags)

    def rows(self) -> Rows:
        """Return the rows that count, in an order that does not depend on how they came."""
        scores, weights, tags = (a.cpu().numpy() for a in (self.scores, self.weights, self.tags))
        flat = scores.reshape(len(scores), -1)
        signature = np.zeros(len(flat))
        for column, factor in zip(flat.T, np.sqrt(np.arange(flat.shape[1]) + np.pi), strict=True):
            signature += factor * np.sqrt(column, dtype=float)
        if np.ptp(weights) or tags.any():
            order = np.lexsort((tags[:, 1], weights, signature, tags[:, 0]))
        else:
            order = np.argsort(signature)
        order = order[weights[order] > 0]
        return Rows(scores, weights, tags[:, 0], tags[:, 1], len(scores) / self.seen).at(order)


def _smallest_keys(start: int, size: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the places among `size` rows that have the smallest keys, and those keys."""
    bound = (most + 10 * most**0.5) / max(size, 1)  # Ten sds more than are needed fall below it.
    places, keys = [np.zeros(0, int)], [np.zeros(0)]
    for first in range(0, size, _BLOCK):
        block = _keys(start + first, min(_BLOCK, size - first))
        below = np.flatnonzero(block < bound)
        places.append(first + below)
        keys.append(block[below])
    chosen = _lowest(np.concatenate(keys), most)
    return np.concatenate(places)[chosen], np.concatenate(keys)[chosen]


def _keys(start: int, size: int) -> np.ndarray:
    """Hash positions to [0, 1). A third round would change only low bits, and stored keys."""
    words = split_mix(np.uint64(0), np.arange(start + 1, start + size + 1, dtype=np.uint64), 2)
    return (words >> np.uint64(11)).view(np.int64) * 2.0**-53


def _lowest(keys: np.ndarray, most: int) -> np.ndarray:
    if len(keys) <= most:
        return np.arange(len(keys))
    return np.flatnonzero(keys <= np.partition(keys, most - 1)[most - 1])[:most]


def _take(values: Tensor, places: np.ndarray) -> Tensor:
    if len(places) == len(values):
        return values
    return values.index_select(0, torch.from_numpy(places).to(values.device, non_blocking=True))
