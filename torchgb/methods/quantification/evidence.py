"""What the posterior and its calibration need of the data. Unlabelled rows are read once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgb.core.fit import to_numpy

_CHUNK = 2**21  # Entries converted to float64 at a time.


@dataclass(frozen=True)
class Evidence:
    """K classifiers' predictions over C classes: moments of N unlabelled rows, n labelled rows."""

    rows: int  # N
    mean: np.ndarray  # (K, C)
    covariance: np.ndarray  # (K, C, K, C)
    predictions: np.ndarray  # (K, n, C)
    beliefs: np.ndarray  # (n, C)

    @classmethod
    def gather(
        cls,
        unlabeled: Sequence[Tensor],
        labeled: Sequence[Tensor],
        beliefs: Tensor,
        device: torch.device,
    ) -> "Evidence":
        """Reduce K tensors (N, C) on `device`, and take the labelled rows as they are.

        Every row is scaled to sum to exactly 1, in float64.
        """
        (rows, classes), members = unlabeled[0].shape, len(unlabeled)
        width = members * classes
        total = torch.zeros(width, dtype=torch.float64, device=device)
        products = total.new_zeros(width, width)
        for parts in zip(*(a.split(max(1, _CHUNK // width)) for a in unlabeled), strict=True):
            chunk = torch.cat([_normalised(part.to(device)) for part in parts], 1)
            total += chunk.sum(0)
            products.addmm_(chunk.T, chunk)
        mean = to_numpy(total) / rows
        covariance = to_numpy(products) / rows - np.outer(mean, mean)
        return cls(
            rows,
            mean.reshape(members, classes),
            covariance.reshape(members, classes, members, classes),
            np.stack([to_numpy(_normalised(a.cpu())) for a in labeled]),
            to_numpy(_normalised(beliefs.cpu())),
        )

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Merge labelled rows of equal belief, which the loss sees only through their sum.

        Returns:
            The u distinct beliefs (u, C) and the summed predictions (K, u, C).
        """
        beliefs, group = np.unique(self.beliefs, axis=0, return_inverse=True)
        sums = np.zeros((len(self.mean), *beliefs.shape))
        np.add.at(sums.swapaxes(0, 1), group.reshape(-1), self.predictions.swapaxes(0, 1))
        return beliefs, sums


def _normalised(rows: Tensor) -> Tensor:
    rows = rows.double().contiguous()  # So that the layout does not change a sum's rounding.
    return rows / rows.sum(-1, keepdim=True)
