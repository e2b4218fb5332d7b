"""A covariance that is diagonal but for a few directions, learned from draws and gradients.

It aims at the least Fisher divergence from a Gaussian (Seyboldt, Carlson and Carpenter 2026,
"Preconditioning Hamiltonian Monte Carlo by minimizing Fisher Divergence"). Under a standard normal
a draw and its gradient add up to zero. So their sums lie wholly in the directions that differ from
that, and show those even from far fewer draws than coordinates.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchgb.core.linalg import transport
from torchgb.core.runtime.states import recorded

_MOST, _DRAWS_FOR_EACH = 100, 3  # Directions.
_LEAST_RATIO = 1.4  # By which a direction's sd must differ from the rest, to be kept.
_ROUNDS = 4


@recorded("LowRank", "before vectors gains after")
class LowRank(NamedTuple):
    """The matrix diag(before) (I + vectors' diag(gains) vectors) diag(after).

    The rows of `vectors` (rank, size) are orthonormal.
    """

    before: Tensor
    vectors: Tensor
    gains: Tensor
    after: Tensor

    @property
    def ndim(self) -> int:
        return 2

    @property
    def T(self) -> "LowRank":
        return self._replace(before=self.after, after=self.before)

    def row_norms(self) -> Tensor:
        left, right = self.gains[:, None] * self.vectors, self.vectors * self.after
        mixed = 2 * self.after * right + right @ right.T @ left
        return self.before * (self.after**2 + (mixed * left).sum(0)).sqrt()

    def __rmatmul__(self, rows: Tensor) -> Tensor:
        rows = rows * self.before
        return (rows + rows @ self.vectors.T * self.gains @ self.vectors) * self.after


def low_rank_factor(x: Tensor, g: Tensor, scale: Tensor) -> LowRank | Tensor:
    """Improve on a diagonal `scale`, from centred draws and gradients (count, size).

    The last quarter of them judge the directions that the others have found.
    """
    held = len(x) // 4
    rank = min(_MOST, (len(x) - held) // _DRAWS_FOR_EACH, x.shape[1] // 2 - 1)
    if held < 8 or rank < 1:
        return scale
    own, vectors = scale, (x[:rank] / scale + g[:rank] * scale)
    for _ in range(_ROUNDS):
        u, v = x / own, g * own
        sums = (u + v)[:-held]
        vectors = torch.linalg.qr(sums.T @ (sums @ vectors.T)).Q.T
        moments = torch.stack([part[:-held] @ vectors.T for part in (v, u)])
        moments = moments.mT @ moments / len(sums) + 1e-7 * torch.eye(rank).to(x)
        if not moments.norm() < 1e10:  # A chain is still far out, where nothing is Gaussian.
            return scale
        vectors = torch.linalg.eigh(transport(*moments)).eigenvectors.T @ vectors
        along = u @ vectors.T, v @ vectors.T
        sds = _matched(along[0][-held:], along[1][-held:])
        sds = sds.where(sds.log().abs() > torch.tensor(_LEAST_RATIO).log(), 1.0)
        u, v = u + along[0] * (1 / sds - 1) @ vectors, v + along[1] * (sds - 1) @ vectors
        found, own = own, own * _matched(u, v)
    if not (kept := sds != 1).any():
        return scale
    return LowRank(found, vectors[kept], sds[kept] - 1, torch.ones_like(found))


def _matched(x: Tensor, g: Tensor) -> Tensor:
    return (x.square().sum(0) / g.square().sum(0)).pow(0.25).nan_to_num(1, 1).clamp(1e-8, 1e8)
