"""A Gaussian over a network's weights, as independent blocks in the curvature's eigenbasis."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchgb.infer.networks.derivatives.layers import Part
from torchgb.infer.networks.derivatives.pieces import Dense, Piece


class Block(NamedTuple):
    """The matrix `left @ (sd * Z) @ right.T`, for a standard normal Z. None is the identity.

    The curvature's eigenvalues, in units of the prior's sd, are `left_values * right_values`.
    """

    left: Tensor | None
    right: Tensor | None
    left_values: Tensor
    right_values: Tensor
    unit: Tensor  # The part of the prior's sd that is not in `right`.

    def sd(self, eta: float, precision: float) -> Tensor:
        """Return the sds (height, width), with the prior's precision multiplied by `precision`."""
        return (eta * self.left_values * self.right_values).add_(precision).rsqrt_().mul_(self.unit)

    def rotate(self, matrix: Tensor, power: int = 1) -> Tensor:
        """Map from the eigenbasis to the weights. With a power of 2, that maps variances."""
        matrix = matrix if self.right is None else matrix @ (self.right**power).T
        return matrix if self.left is None else self.left**power @ matrix


@dataclass
class Gaussian:
    """The weights' deviations from their mean, with precision `eta * H + precision * prior's`.

    There is a block for each part, or if `joined`, one for all of them laid end to end.
    """

    parts: list[Part]
    blocks: list[Block]
    joined: bool
    eta: float = 1.0
    precision: float = 1.0

    @property
    def size(self) -> int:
        """The number of weights."""
        return sum(part.size[0] * part.size[1] for part in self.parts)

    def rotated(self, pieces: Sequence[Piece]) -> Iterator[Piece]:
        """Turn the parts' Jacobians into the blocks'."""
        if self.joined:
            pieces = [Dense(torch.cat([p.dense().flatten(2) for p in pieces], 2).unsqueeze(2))]
        return (p.rotated(b.left, b.right) for p, b in zip(pieces, self.blocks, strict=True))

    def shifts(self, noise: Sequence[Tensor], precision: float | None = None) -> list[Tensor]:
        """Map standard normal draws of each block to deviations (draws, height, width) by part."""
        precision = precision or self.precision
        moved = [
            b.rotate(z * b.sd(self.eta, precision)) for b, z in zip(self.blocks, noise, strict=True)
        ]
        return self.by_part(moved)

    def noise(self, count: int) -> list[Tensor]:
        """Draw what `shifts` takes."""
        sizes = [(1, self.size)] if self.joined else [part.size for part in self.parts]
        return [self.blocks[0].unit.new_empty(count, *size).normal_() for size in sizes]

    def named(self, matrices: Sequence[Tensor]) -> dict[str, Tensor]:
        """Turn a matrix for each part into tensors by parameter."""
        pairs = zip(self.parts, matrices, strict=True)
        return {name: value for part, matrix in pairs for name, value in part.split(matrix).items()}

    def sds(self) -> dict[str, Tensor]:
        """Return each weight's own sd."""
        variances = [b.rotate(b.sd(self.eta, self.precision).square_(), 2) for b in self.blocks]
        return self.named(self.by_part([variance.sqrt_() for variance in variances]))

    def state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Return the tensors and the plain values that `restore` takes."""
        tensors = {
            f"block/{at}/{name}": value
            for at, block in enumerate(self.blocks)
            for name, value in block._asdict().items()
            if value is not None
        }
        parts = [part._asdict() for part in self.parts]
        return tensors, {"parts": parts, "joined": self.joined, "rates": [self.eta, self.precision]}

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], values: Mapping[str, Any]) -> Self:
        """Invert `state`."""
        parts, blocks = [Part(**part) for part in values["parts"]], []
        for at in range(1 if values["joined"] else len(parts)):
            left, right = (tensors.get(f"block/{at}/{name}") for name in Block._fields[:2])
            blocks.append(
                Block(left, right, *(tensors[f"block/{at}/{n}"] for n in Block._fields[2:]))
            )
        return cls(parts, blocks, values["joined"], *values["rates"])

    @classmethod
    def independent(cls, sds: Mapping[str, Tensor]) -> Self:
        """Return the Gaussian with these sds and no correlation."""
        parts = [Part("other", n.rpartition(".")[0], {n: list(sd.shape)}) for n, sd in sds.items()]
        rows = [sd.reshape(1, -1) for sd in sds.values()]
        one = rows[0].new_ones(1, 1)
        return cls(parts, [Block(None, None, one, row**-2, one) for row in rows], False, 1.0, 0.0)

    def by_part(self, matrices: list[Tensor]) -> list[Tensor]:
        """Cut the blocks' matrices into the parts'."""
        if not self.joined:
            return matrices
        flat = matrices[0].squeeze(-2).split([p.size[0] * p.size[1] for p in self.parts], -1)
        return [row.unflatten(-1, part.size) for row, part in zip(flat, self.parts, strict=True)]
