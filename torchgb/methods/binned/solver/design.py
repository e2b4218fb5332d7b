"""Standardised features, as the two products that a solver needs. Sparse ones stay sparse."""

import copy
import warnings
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchgb.methods.binned.data.matrices import Matrix, row_blocks, summed


def moments(x: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and sd, with divisor N. A constant column's sd is exactly 0."""
    count, width = x.shape
    mean = summed(lambda part: np.asarray(part.astype(float).sum(0)).ravel(), x) / count

    def spread(part: Matrix) -> np.ndarray:
        """Return the squared deviations of the stored entries, and their number."""
        if not sparse.issparse(part):
            return np.stack([((part - mean) ** 2).sum(0), np.full(width, len(part))])
        squares = np.bincount(part.indices, (part.data - mean[part.indices]) ** 2, width)
        return np.stack([squares, np.bincount(part.indices, minlength=width)])

    squares, stored = summed(spread, x)
    sd = np.sqrt((squares + (count - stored) * mean**2) / count)
    return mean, np.where(sd > 1e-13 * abs(mean), sd, 0)


def reciprocal(sd: np.ndarray) -> np.ndarray:
    """Return 1 / sd, or 0 for a constant column, which then takes no part."""
    return np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)


def as_torch(x: Matrix, like: Tensor) -> Tensor:
    """Return a dense or CSR tensor, on the device and dtype of `like`."""
    if not sparse.issparse(x):
        return torch.from_numpy(np.require(x, requirements=["C", "W"])).to(like)
    starts, columns, values = [
        torch.from_numpy(np.require(a, requirements="W")) for a in (x.indptr, x.indices, x.data)
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        found = torch.sparse_csr_tensor(
            starts, columns, values, x.shape, device="cpu", check_invariants=False
        )
        return found.to(like.device, like.dtype)


class DesignMatrix:
    """The matrix `(x - mean) / sd`, held feature by feature so that a few are quick to pick.

    For sparse x the means are not subtracted. They are folded into each product.
    """

    def __init__(self, x: Matrix, mean: np.ndarray, sd: np.ndarray, like: Tensor) -> None:
        kind = np.float64 if like.dtype == torch.float64 else np.float32
        self._like, self._host, self._shift = like, None, None
        self._rows: Tensor | None = None
        if sparse.issparse(x):
            host = sparse.csr_matrix(x.T.astype(kind, copy=False).tocsr(copy=True))
            for feature, factor in enumerate(reciprocal(sd)):
                host.data[host.indptr[feature] : host.indptr[feature + 1]] *= factor
            self._host, self._shift = host, like.new_tensor(mean * reciprocal(sd))
        else:
            host = np.empty(x.shape[::-1], kind)
            for at in row_blocks(x):
                host[:, at] = ((x[at] - mean) * reciprocal(sd)).T
        self._features = as_torch(host, like)

    def __len__(self) -> int:
        return self._features.shape[0]

    def pick(self, features: Tensor) -> Self:
        """Return the design of these features, given in rising order."""
        if len(features) == len(self):
            return self
        part = copy.copy(self)
        if self._host is None or self._shift is None:
            part._features = self._features[features]
        else:
            part._host, part._shift = self._host[features.cpu().numpy()], self._shift[features]
            part._features, part._rows = as_torch(part._host, self._like), None
        return part

    def times(self, weights: Tensor) -> Tensor:
        """Map weights (features, types) to logits (rows, types)."""
        if self._host is None or self._shift is None:
            return (weights.T.contiguous() @ self._features).T  # The quickest order for BLAS.
        if self._rows is None:
            self._rows = as_torch(self._host.T.tocsr(), self._like)
        return (self._rows @ weights).sub_(self._shift @ weights)

    def gradient(self, residuals: Tensor) -> Tensor:
        """Map a gradient in the logits (rows, types) to the one in the weights."""
        if self._shift is None:
            return (residuals.T.contiguous() @ self._features.T).T
        return (self._features @ residuals).sub_(self._shift.outer(residuals.sum(0)))
