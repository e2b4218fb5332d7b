"""The smooth part of the objective: the mean binned loss of logits that are linear in the weights.

The weights are one matrix (terms + features, types). The terms are the intercept and the batch
effects. Every gradient sums to zero over the types, so the weights do too.
"""

import copy
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchgb.kernels import binned_cross_entropy
from torchgb.methods.binned.data.matrices import Matrix
from torchgb.methods.binned.solver.design import DesignMatrix


class TrainingRows(NamedTuple):
    """The data of one fit, on the host."""

    x: Matrix
    moments: np.ndarray  # (2, features): the means and sds that standardise x.
    terms: np.ndarray  # (rows, m): a column of ones, and then the batch covariates.
    allowed: np.ndarray  # (rows, types): each row's bin.
    shares: np.ndarray  # (rows,): they sum to 1.
    # (types, types): averages over types that no label separates. Rounding would else part them.
    symmetry: np.ndarray


class Point(NamedTuple):
    """The loss at some weights, and the loss and gradient where momentum carries them."""

    logits: Tensor
    loss: Tensor
    ahead: Tensor
    gradient: Tensor


class Problem:
    """The loss in torch, for any device."""

    def __init__(self, rows: TrainingRows, like: Tensor) -> None:
        self.like, self.symmetry = like, like.new_tensor(rows.symmetry)
        self.gram = torch.from_numpy((rows.terms.T * rows.shares) @ rows.terms).to(like.device)
        self.shape = rows.terms.shape[1] + rows.x.shape[1], rows.allowed.shape[1]
        self._store(rows)

    def _store(self, rows: TrainingRows) -> None:
        self._design = DesignMatrix(rows.x, rows.moments[0], rows.moments[1], self.like)
        self._terms, self._shares = map(self.like.new_tensor, (rows.terms, rows.shares))
        self._allowed = torch.from_numpy(rows.allowed).to(self.like.device)

    def pick(self, features: Tensor) -> Self:
        """Return the problem of these features alone, given in rising order."""
        part = copy.copy(self)
        part._design = self._design.pick(features)
        return part

    def loss(self, weights: Tensor) -> Tensor:
        """Return the loss alone."""
        return self._mean(self._logits(weights))

    def at(
        self, weights: Tensor, before: Tensor | None = None, momentum: Tensor | float | None = None
    ) -> Point:
        """Evaluate. Momentum is applied to the logits, away from those `before`, which is cheap."""
        logits = self._logits(weights)
        with torch.enable_grad():
            still = before is None or momentum is None
            moved = logits.detach() if still else logits.lerp(before, -momentum)  # type: ignore[arg-type, operator]
            ahead = self._mean(moved.requires_grad_())
            (residuals,) = torch.autograd.grad(ahead, moved)
        slopes = [self._design.gradient(residuals)] if len(self._design) else []
        gradient = torch.cat([self._terms.T @ residuals, *slopes]) @ self.symmetry
        return Point(
            logits, ahead.detach() if still else self._mean(logits), ahead.detach(), gradient
        )

    def _logits(self, weights: Tensor) -> Tensor:
        effects, slopes = weights.tensor_split([len(self.gram)])
        found = self._terms @ effects
        return found.add_(self._design.times(slopes)) if len(slopes) else found

    def _mean(self, logits: Tensor) -> Tensor:
        losses = binned_cross_entropy(
            logits, self._allowed, path="cpu" if logits.is_cpu else "auto"
        )
        return (losses * self._shares).sum(dtype=torch.float64)
