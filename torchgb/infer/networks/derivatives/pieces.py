"""The Jacobian of some outputs in one layer's weights, kept in the layer's own factors.

A layer's weights are a matrix (height, width). Every piece stands for a Jacobian (rows, columns,
height, width), in which each column is one output, or one combination of outputs.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor


class Dense(NamedTuple):
    """Any Jacobian, written out."""

    jacobian: Tensor

    def dense(self) -> Tensor:
        return self.jacobian

    def squarable(self) -> Self:
        """Return it in a form that has a `covariance`."""
        return self

    def squares(self) -> Tensor:
        """Sum the squares over rows and columns."""
        return self.jacobian.square().sum((0, 1))

    def rotated(self, left: Tensor | None, right: Tensor | None) -> Self:
        """Return the Jacobian in Z, where the weights are `left @ Z @ right.T`."""
        jacobian = self.jacobian if right is None else self.jacobian @ right
        return type(self)(jacobian if left is None else left.T @ jacobian)

    def times(self, shifts: Tensor) -> Tensor:
        """Map shifts of the weights (draws, height, width) to (draws, rows, columns)."""
        return torch.tensordot(shifts, self.jacobian, ([1, 2], [2, 3]))

    def covariance(self, variances: Tensor) -> Tensor:
        """Map the variances of independent weights to the covariance (rows, columns, columns)."""
        return (self.jacobian * variances).flatten(2) @ self.jacobian.flatten(2).mT


class Outer(NamedTuple):
    """That of a linear or convolutional layer: a sum of outer products over its positions."""

    inputs: Tensor  # (rows, positions, width)
    gradients: Tensor  # (rows, columns, positions, height)

    def dense(self) -> Tensor:
        if self.inputs.shape[1] == 1:
            return self.gradients.mT * self.inputs.unsqueeze(1)
        flat = self.gradients.mT.flatten(1, 2) @ self.inputs
        return flat.unflatten(1, (self.gradients.shape[1], -1))

    def squarable(self) -> "Piece":
        return self if self.inputs.shape[1] == 1 else Dense(self.dense())

    def squares(self) -> Tensor:
        if self.inputs.shape[1] != 1:
            return Dense(self.dense()).squares()
        return self.gradients[:, :, 0].square().sum(1).T @ self.inputs[:, 0].square()

    def rotated(self, left: Tensor | None, right: Tensor | None) -> "Piece":
        (_, columns, positions, height), width = self.gradients.shape, self.inputs.shape[2]
        if columns * height * width * (height + width) < positions * (
            width**2 + columns * height**2
        ):
            return Dense(self.dense()).rotated(left, right)
        return Outer(
            self.inputs if right is None else self.inputs @ right,
            self.gradients if left is None else self.gradients @ left,
        )

    def times(self, shifts: Tensor) -> Tensor:
        rows, columns, positions, height = self.gradients.shape
        if positions >= columns:
            return Dense(self.dense()).times(shifts)
        parts = []
        for some in shifts.split(max(1, 2**22 // (rows * height * max(positions, 1)))):
            moved = (self.inputs @ some.flatten(0, 1).T).unflatten(2, (len(some), height))
            parts.append(moved.transpose(1, 2).flatten(2) @ self.gradients.flatten(2).mT)
        return torch.cat(parts, 1).transpose(0, 1)

    def covariance(self, variances: Tensor) -> Tensor:
        gradients = self.gradients[:, :, 0]
        return (gradients * (self.inputs.square() @ variances.T)) @ gradients.mT


class Lookup(NamedTuple):
    """That of an embedding, whose inputs are rows of the identity matrix."""

    inputs: Tensor  # (rows, positions), of indices.
    gradients: Tensor  # (rows, columns, positions, height)
    width: int

    def dense(self) -> Tensor:
        places = self.inputs[:, None, None].expand_as(self.gradients.mT)
        empty = self.gradients.new_zeros(*places.shape[:3], self.width)
        return empty.scatter_add_(3, places, self.gradients.mT)

    def squarable(self) -> Self:
        """Move the gradients of an index that a row repeats to its first position."""
        first = (self.inputs[:, :, None] == self.inputs[:, None]).byte().argmax(2)
        places = first[:, None, :, None].expand_as(self.gradients)
        merged = torch.zeros_like(self.gradients).scatter_add_(2, places, self.gradients)
        return self._replace(gradients=merged)

    def squares(self) -> Tensor:
        squares = self.squarable().gradients.square().sum(1).flatten(0, 1)
        empty = squares.new_zeros(self.width, squares.shape[1])
        return empty.index_add_(0, self.inputs.flatten(), squares).T

    def rotated(self, left: Tensor | None, right: Tensor | None) -> Self:
        return self._replace(gradients=self.gradients if left is None else self.gradients @ left)

    def times(self, shifts: Tensor) -> Tensor:
        gradients = self.gradients.flatten(2)
        moved = (shift.T[self.inputs].flatten(1).unsqueeze(2) for shift in shifts)
        return torch.stack([(gradients @ shift).squeeze(2) for shift in moved])

    def covariance(self, variances: Tensor) -> Tensor:
        scaled = self.gradients * variances.T[self.inputs].unsqueeze(1)
        return scaled.flatten(2) @ self.gradients.flatten(2).mT


Piece = Dense | Outer | Lookup
