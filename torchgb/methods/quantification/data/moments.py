"""Sums of predictions over groups of rows. They are all that any model here needs of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchgb.core.fit import to_numpy
from torchgb.core.memory import fits_in_memory

_CHUNK = 2**21  # Entries converted to float64 at a time.
# A chain amplifies the last bit of its input, and that bit depends on the order of summation.
# Rounding to this many bits makes the draws the same however the rows were ordered or batched.
_BITS = 32


class Sums(NamedTuple):
    """Totals over the rows of G groups, for weights w and K classifiers' predictions a."""

    first: Tensor  # (G, K, C): of w a
    second: Tensor  # (G, K, C, K, C): of w^2 a a'
    top: Tensor  # (G, K, C): of w for each row's likeliest class. Ties share it.

    @classmethod
    def zeros(cls, groups: int, classifiers: int, classes: int, device: torch.device) -> Self:
        fits_in_memory(
            8 * 4 * groups * (classifiers * classes) ** 2,
            f"{groups:,} distinct groups of rows with {classes} classes",
            "Merge classes, or round the beliefs or covariates so that rows share them. If a "
            "column of ids was read as classes, leave it out.",
        )
        vector = (classifiers, classes)
        shapes = [(groups, *vector), (groups, *vector, *vector), (groups, *vector)]
        return cls(*(torch.zeros(shape, dtype=torch.float64, device=device) for shape in shapes))

    def add(
        self,
        predictions: Sequence[Tensor],
        weights: Tensor | None = None,
        group: Tensor | None = None,
        counted: bool = False,
    ) -> None:
        """Add rows in place, on the sums' device. Nothing here waits for that device.

        Args:
            predictions: K tensors (N, C). Each row is scaled to sum to exactly 1, in float64. A
                column after the first C holds what the classifier leaves undecided.
            weights: (N,).
            group: Each row's group (N,). By default the first.
            counted: Whether the entries count hard predictions, in place of being one prediction.
        """
        groups, classifiers, classes = self.first.shape
        width, device = classifiers * classes, self.first.device
        second = self.second.view(groups, width, width)
        size = max(1, _CHUNK // (width if group is None and not counted else width**2))
        for start in range(0, len(predictions[0]), size):
            at = slice(start, start + size)
            rows = top = torch.stack([a[at].to(device, torch.float64) for a in predictions], 1)
            if not counted:
                rows, top = normalised(rows), normalised(rows == rows.amax(-1, keepdim=True))
            rows, top = rows[..., :classes].flatten(1), top[..., :classes].flatten(1)
            weighted = rows
            if weights is not None:
                weight = weights[at].to(device, torch.float64).unsqueeze(-1)
                weighted, top = weight * rows, weight * top
            if group is None and not counted:
                second[0].addmm_(weighted.T, weighted)
                self.first[0] += weighted.sum(0).view(classifiers, classes)
                self.top[0] += top.sum(0).view(classifiers, classes)
                continue
            if counted:
                products = (weighted if weights is None else weight * weighted).diag_embed()
            else:
                products = weighted.unsqueeze(-1) * weighted.unsqueeze(-2)
            index = rows.new_zeros(len(rows), dtype=torch.long) if group is None else group[at]
            for total, part in ((second, products), (self.first, weighted), (self.top, top)):
                total.index_add_(0, index.to(device), part.view(-1, *total.shape[1:]))


def normalised(rows: Tensor) -> Tensor:
    """Scale each row to a sum of 1, in float64."""
    rows = rows.double().contiguous()  # So that the layout does not change a sum's rounding.
    return rows / rows.sum(-1, keepdim=True)


@dataclass(frozen=True)
class Moments:
    """`Sums` on the host."""

    first: np.ndarray
    second: np.ndarray
    top: np.ndarray

    @classmethod
    def of(cls, sums: Sums) -> Self:
        parts = (np.frexp(to_numpy(total)) for total in sums)
        return cls(*(np.ldexp(np.round(m * 2.0**_BITS), power - _BITS) for m, power in parts))

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, at: Any) -> Self:
        return type(self)(self.first[at], self.second[at], self.top[at])

    @property
    def rows(self) -> np.ndarray:
        """The weight (G, K) of the rows for which each classifier made a prediction."""
        return self.first.sum(-1)

    @property
    def mean(self) -> np.ndarray:
        """The mean prediction (G, K, C), or zeros where there is none."""
        return ratio(self.first, self.rows[..., None])

    def merged(self, group: np.ndarray, groups: int) -> Self:
        """Add up the groups that `group` (G,) gives the same number."""
        totals = [np.zeros((groups, *part.shape[1:])) for part in vars(self).values()]
        for total, part in zip(totals, vars(self).values(), strict=True):
            np.add.at(total, group, part)
        return type(self)(*totals)

    def scaled(self, factor: np.ndarray) -> Self:
        """Multiply the predictions by `factor`, which broadcasts against `first`."""
        factor = np.broadcast_to(factor, self.first.shape)
        second = self.second * factor[..., None, None] * factor[:, None, None]
        return type(self)(self.first * factor, second, self.top * factor)

    def inflated(self, effects: np.ndarray) -> Self:
        """Multiply each group's variance by its design effect (G,), for `effective` to act on."""
        return type(self)(self.first, self.second * effects.reshape(-1, 1, 1, 1, 1), self.top)

    def among(self, columns: np.ndarray) -> Self:
        """Keep the predictions in a mask."""
        second = self.second[:, :, columns][..., columns]
        return type(self)(self.first[..., columns], second, self.top[..., columns])

    def effective(self, cluster: np.ndarray) -> Self:
        """Rescale the weights so that each cluster's add up to its effective number of rows.

        That is Kish's (sum w)^2 / sum w^2. Rows without weights stay as they are.
        """
        totals = np.zeros((cluster.max(initial=0) + 1, 2, self.first.shape[1]))
        np.add.at(totals, cluster, np.stack([self.rows, np.einsum("gkjkl->gk", self.second)], 1))
        return self.scaled(ratio(totals[:, 0], totals[:, 1])[cluster, :, None])

    def coupled(self) -> Self:
        """Take the classifiers' counts of a class to be of the same items, as far as they can be.

        Counts do not say how the classifiers agree, and this is the cautious guess.
        """
        own = np.einsum("gkjkj->gkj", self.second)
        second = np.sqrt(np.einsum("gkj,glj,jm->gkjlm", own, own, np.eye(own.shape[-1])))
        return type(self)(self.first, second, self.top)

    def spread(self, centre: np.ndarray) -> np.ndarray:
        """Return the sum of w^2 (a - centre)(a - centre)', (G, K, C, K, C)."""
        half = self.second - centre[..., None, None] * self.second.sum(2, keepdims=True)
        return half - half.sum(4, keepdims=True) * centre[:, None, None]

    def hard_spread(self, centre: np.ndarray) -> np.ndarray:
        """Return the spread that the posterior assumes at eta = 1, (G, K, C, K, C).

        There each prediction stands for a hard one drawn from it, a weight for so many rows, and
        the classifiers are independent.
        """
        groups, classifiers, classes = self.first.shape
        second = self.first.reshape(groups, classifiers * classes, 1) * np.eye(
            classifiers * classes
        )
        return type(self)(self.first, second.reshape(self.second.shape), self.top).spread(centre)


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide, and give 0 where `bottom` is not above 0."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0.0)


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a matrix's distinct rows, sorted, and where each of its rows stands among them."""
    found, group = np.unique(rows, axis=0, return_inverse=True)
    return found, group.reshape(-1)


def worker(home: torch.device) -> torch.device:
    """Return the device to work on. Those other than CUDA and the CPU may lack float64."""
    return home if home.type == "cuda" else torch.device("cpu")
