"""Sum the generalised Gauss-Newton matrix: in full, in Kronecker factors or its diagonal.

For rows with Jacobians J and a loss with Hessians L in the outputs, that is the sum of J' L J. The
factors are those of Martens and Grosse 2015, "Optimizing neural networks with Kronecker-factored
approximate curvature", with the positions of a convolution or a sequence counted as further rows.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.memory import fits_in_memory
from torchgb.core.runtime.ranks import Ranks
from torchgb.infer.networks.derivatives.layers import FACTORED, Part, written
from torchgb.infer.networks.derivatives.pieces import Lookup, Outer, Piece
from torchgb.infer.networks.gaussian import Block, Gaussian

STRUCTURES = ("full", "kronecker", "diagonal")
MOST_FULL = 1000  # Weights, by default.
_WIDEST = 8192  # Of a factor.
_ROOM = 4.2  # By default, the factors may take this many times the network's memory,
_SMALL = 10**7  # or that of a network with so many weights.


def most_work(device: torch.device) -> float:
    """Return the floating-point operations that take about an hour there."""
    return 2e16 if device.type == "cuda" else 2e14


class Curvature:
    """The running sums.

    Args:
        parts: The weights, by layer.
        structure: One of `STRUCTURES`, or None to choose by size.
        like: A tensor of the sums' device and dtype.
        total: The number of weights in the whole network.
        columns: Roughly how many rows times outputs there will be.
    """

    def __init__(
        self, parts: list[Part], structure: str | None, like: Tensor, total: int, columns: float
    ) -> None:
        size = sum(part.size[0] * part.size[1] for part in parts)
        room = float("inf") if structure else _ROOM * max(total, _SMALL)
        work = (2 * columns + 10 * size) * size**2
        if structure is None:
            factored = any(part.kind in FACTORED for part in parts)
            quick = size <= MOST_FULL and work < 1e-2 * most_work(like.device)
            structure = "full" if quick else "kronecker" if factored else "diagonal"
        self.parts, self.structure, self.counts = parts, structure, like.new_zeros(len(parts))
        self.narrowed: list[str] = []  # The layers of which a factor is kept diagonal.
        shapes: list[list[tuple[int, ...]]] = [[part.size] for part in parts]
        if structure == "full":
            what = f"The entries of the full curvature of {size:,} weights"
            remedy = "Pass curvature='kronecker', or parameters='last_layer'."
            fits_in_memory(36 * size**2, what, remedy, like.device)
            if work > most_work(like.device):
                raise InputError(f"{what} would take hours ({work:.0e} operations). {remedy}")
            shapes = [[(size, size)]]
        elif structure == "kronecker":
            widest = self._widest(room)
            for at, part in enumerate(parts):
                if part.kind in FACTORED:
                    left, right = ((n, n) if n <= widest else (n,) for n in part.size)
                    shapes[at] = [left, right[:1] if part.kind == "embedding" else right]
                    if max(self._sides(part)) > widest:
                        self.narrowed.append(part.layer)
            entries = [torch.Size(shape).numel() for own in shapes for shape in own]
            fits_in_memory(
                like.element_size() * (sum(entries) + 3 * max(entries) + size),
                "The Kronecker factors",
                "Leave curvature out, or pass 'diagonal' or parameters='last_layer'.",
                like.device,
            )
        self.sums = [[like.new_zeros(shape) for shape in own] for own in shapes]

    @property
    def written(self) -> int:
        """How many weights have their Jacobian written out at once."""
        if self.structure == "full":
            return 0 if self._single else len(self.sums[0][0])
        return written(self.parts) if self.structure == "diagonal" else 0

    def add(self, pieces: Sequence[Piece]) -> None:
        """Add some rows, whose columns are those of the root of the loss's Hessian."""
        if self.structure == "full":
            return self._add_full(pieces)
        for at, (piece, sums) in enumerate(zip(pieces, self.sums, strict=True)):
            if len(sums) == 1 or not isinstance(piece, Outer | Lookup):
                sums[0] += piece.squares()
                continue
            _add_products(sums[0], piece.gradients.transpose(0, 1))
            self.counts[at] += piece.inputs.shape[0] * piece.inputs.shape[1]
            if isinstance(piece, Lookup):
                indices = piece.inputs.flatten()
                sums[1].index_add_(0, indices, sums[1].new_ones(len(indices)))
            else:
                _add_products(sums[1], piece.inputs)

    def gaussian(self, prior_sds: Mapping[str, Tensor], ranks: Ranks) -> Gaussian:
        """Sum over the ranks, and decompose. That uses the sums up."""
        [counts], blocks = ranks.sum(self.counts), []
        for at, sums in enumerate(self.sums):
            sums[:] = [ranks.sum(total)[0] for total in sums]
            if not all(total.sum().isfinite() for total in sums):
                raise InputError("The curvature is not finite. Check the data for NaN.")
            if self.structure == "full":
                unit = torch.cat([part.matrix(prior_sds).flatten() for part in self.parts])
                right, values, unit = _decomposed(sums.pop(), unit)
                blocks.append(Block(None, right, unit, values[None], unit))
            elif len(sums) == 1:
                unit = _compact(self.parts[at].matrix(prior_sds))
                blocks.append(
                    Block(None, None, unit.new_ones(1, 1), sums.pop().mul_(unit**2), unit)
                )
            else:
                unit = _compact(self.parts[at].matrix(prior_sds))
                if len(unit) > 1:
                    raise InputError(
                        f"The prior's sd differs between the outputs of {self.parts[at].layer!r}. "
                        "Kronecker factors need one sd: give that, or curvature='diagonal'."
                    )
                right, values, unit = _decomposed(sums.pop().div_(counts[at].clamp(min=1)), unit[0])
                left, left_values, _ = _decomposed(sums.pop(), unit.new_ones(1))
                blocks.append(Block(left, right, left_values[:, None], values[None], unit))
        return Gaussian(self.parts, blocks, self.structure == "full")

    @property
    def _single(self) -> bool:
        return len(self.parts) == 1 and self.parts[0].kind == "linear"

    def _add_full(self, pieces: Sequence[Piece]) -> None:
        total, first = self.sums[0][0], pieces[0]
        if not (self._single and isinstance(first, Outer) and first.inputs.shape[1] == 1):
            flat = [piece.dense().flatten(2) for piece in pieces]
            return _add_products(total, torch.cat(flat, 2))
        # Each row adds a Kronecker product, so the columns can be summed first.
        inputs, gradients = first.inputs[:, 0], first.gradients[:, :, 0]
        width = self.parts[0].size[1]
        for at, weights in enumerate((gradients.mT @ gradients).unbind(1)):
            scaled = (weights[:, : at + 1, None] * inputs[:, None]).flatten(1)
            total[at * width : (at + 1) * width, : (at + 1) * width].addmm_(inputs.T, scaled)

    def _sides(self, part: Part) -> Sequence[int]:
        return part.size[:1] if part.kind == "embedding" else part.size

    def _widest(self, room: float) -> int:
        """Return the widest factor such that all up to it fit, with room to decompose one."""
        sides = sorted(n for part in self.parts if part.kind in FACTORED for n in self._sides(part))
        fitting = [
            n
            for n in sides
            if n <= _WIDEST and sum(m * m for m in sides if m <= n) + 3 * n * n <= room
        ]
        return max(fitting, default=0)


def _add_products(total: Tensor, vectors: Tensor) -> None:
    """Add the vectors' outer products to the lower triangle, or their squares to a diagonal."""
    vectors = vectors.reshape(-1, len(total))
    if total.ndim == 1:
        total += vectors.square().sum(0)
        return
    step = max(256, -(-len(total) // 8))
    for start in range(0, len(total), step):
        end = start + step
        total[start:end, :end].addmm_(vectors[:, start:end].T, vectors[:, :end])


def _decomposed(matrix: Tensor, unit: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
    """Return the basis and eigenvalues in units of `unit`, and what of that the basis lacks.

    Only the lower triangle is read.
    """
    if matrix.ndim == 1:
        return None, matrix * unit**2, unit[None]
    matrix.mul_(unit).mul_(unit[:, None])
    # A constant on the diagonal keeps LAPACK from stalling on the zeros of dead units.
    floor = (
        matrix.diagonal().mean() * torch.finfo(matrix.dtype).eps + torch.finfo(matrix.dtype).tiny
    )
    matrix.diagonal().add_(floor)
    values, vectors = torch.linalg.eigh(matrix.double() if len(matrix) <= 256 else matrix)
    basis = matrix.copy_(vectors).mul_(unit[:, None])
    return basis, (values - floor).clamp(min=0).to(matrix), matrix.new_ones(1, 1)


def _compact(matrix: Tensor) -> Tensor:
    """Keep one row of a matrix whose rows are equal."""
    return matrix[:1].clone() if torch.equal(matrix, matrix[:1].expand_as(matrix)) else matrix
