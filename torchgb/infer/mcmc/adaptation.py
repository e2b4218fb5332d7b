"""Learn a posterior's shape during the warm-up, in windows that forget the earlier ones."""

from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor

from torchgb.core.linalg import matrix_power, transport
from torchgb.core.tensors import Tensors
from torchgb.infer.mcmc.base import times
from torchgb.infer.mcmc.low_rank import LowRank, low_rank_factor

MOST_DENSE = 200  # Coordinates. Beyond that, their scales and a few directions are learned.
#: A factor of a covariance: its diagonal, the matrix, or a `LowRank`.
Factor = Any

_UNEVEN = 1.7  # The variance of a whitened gradient, which is 1 for a Gaussian.
_RIDGE = 0.05
_ENDS = (0.05, 0.1, 0.2, 0.35, 0.55, 0.8)


class Learner(Protocol):
    def learn(self, positions: Tensor, gradients: Tensor) -> Tensors:
        """Map a window's positions and gradients to those in new coordinates, which then hold."""


def window_ends(warmup: int) -> list[int]:
    """Return the iterations at which a window ends. None is shorter than five."""
    ends = [0]
    for share in _ENDS:
        if int(share * warmup) >= ends[-1] + 5:
            ends.append(int(share * warmup))
    return ends[1:]


class Windows:
    """Counts the warm-up's iterations, and hands over each window's states when it ends."""

    _saved: ClassVar = {"done": "_done", "states": "_states"}

    def __init__(self, warmup: int, learner: Learner | None = None) -> None:
        self._warmup, self._done, self.learner = warmup, 0, learner
        self._ends = window_ends(warmup)
        self._states: list[tuple[Tensor, ...]] = []

    @property
    def progress(self) -> float:
        return self._done / self._warmup if self._warmup else 1

    @property
    def learned(self) -> bool:
        """Whether a window has ended."""
        return bool(self._ends) and self._done >= self._ends[0]

    @property
    def gain(self) -> float:
        """A Robbins-Monro gain, which starts afresh with each window."""
        return (len(self._states) + 2) ** -0.6

    def add(self, *state: Tensor) -> list[Tensor]:
        """Take a state. At a window's end, return its parts with iterations as a first axis."""
        self._done += 1
        self._states.append(state)
        if self._done not in self._ends:
            return []
        window = [torch.stack(part).double() for part in zip(*self._states, strict=True)]
        self._states = []
        return list(self.learner.learn(*window)) if self.learner else window


def matched_factor(
    positions: Tensor,
    gradients: Tensor,
    earlier: Factor,
    dense: bool | Tensor = True,
    most: int = MOST_DENSE,
) -> Factor:
    """Return a covariance factor under which positions and gradients are spread alike.

    For a Gaussian that is its covariance, even from draws that have not yet covered it. `dense`
    may be a mask (size, size) of the blocks that are learned.
    """
    x, g = (part.flatten(0, 1) - part.mean((0, 1)) for part in (positions, gradients))
    count, size = x.shape
    scale = (x.square().mean(0) / g.square().mean(0)) ** 0.25
    like = earlier.before if isinstance(earlier, LowRank) else earlier
    scale = torch.where(scale.isfinite() & (scale > 0), scale, row_norms(earlier).double())
    if dense is False or size > most or count < 2 * size + 10:
        found = low_rank_factor(x, g, scale) if dense is True else scale
        return (
            LowRank(*(x.to(like) for x in found)) if isinstance(found, LowRank) else found.to(like)
        )
    x, g = x / scale, g * scale
    ridge = 1e-7 * torch.eye(size, dtype=x.dtype, device=x.device)
    moments = torch.stack([g.T @ g, x.T @ x]) * dense / count + ridge
    if not moments.norm() < 1e8:  # A chain is still far out, where nothing is Gaussian.
        return earlier
    covariance = transport(moments[0], moments[1])
    return (scale.unsqueeze(-1) * matrix_power(covariance, 0.5)).to(like)


def refined(factor: Factor, positions: Tensor, gradients: Tensor) -> Factor:
    """Return a dense factor near a diagonal or low-rank one, if held-out draws much prefer that.

    Many coefficients of one regression differ a little in every direction. A ridge leaves alone
    the directions that the draws have not shown.
    """
    x, g = (part.flatten(0, 1) - part.mean((0, 1)) for part in (positions, gradients))
    identity = torch.eye(x.shape[1]).to(x)
    matrix, held = times(identity, factor), len(x) // 8
    u, v = torch.linalg.solve_ex(matrix, x.T).result.T, g @ matrix
    if not (held and (u + v).square().mean() < 1):
        return factor

    def correction(u: Tensor, v: Tensor) -> Tensor:
        moments = (part.T @ part / len(part) + _RIDGE * identity for part in (v, u))
        return matrix_power(transport(*moments), 0.5)

    trial = correction(u[held:], v[held:])
    misses = torch.linalg.solve(trial, u[:held].T).T + v[:held] @ trial
    better = misses.square().mean() < (u + v)[:held].square().mean() / 2
    return matrix @ correction(u, v) if better else factor


def row_norms(factor: Factor) -> Tensor:
    """Return the sds of a factor's covariance."""
    if isinstance(factor, LowRank):
        return factor.row_norms()
    return factor if factor.ndim == 1 else factor.norm(dim=1)


def widened(factor: Factor, gradients: Tensor) -> Factor:
    """Give a large model's least Gaussian coordinates their whole spread.

    A matched factor leaves such a coordinate both wide and stiff, as one of a horseshoe is, and the
    widest sets the chain's pace. A few stiff ones among many shorten the step but little.
    """
    if gradients.shape[-1] <= MOST_DENSE:
        return factor
    variances = times(gradients.flatten(0, 1), factor).var(0)
    sds = variances.where(variances > _UNEVEN, 1).sqrt().clamp(max=5)
    return factor._replace(after=sds) if isinstance(factor, LowRank) else factor * sds


def within_factor(positions: Tensor, earlier: Tensor) -> Tensor:
    """Update factors (members, size, size) from positions (iterations, chains, members, size).

    Each chain is centred on itself. With few draws, the earlier factor's directions are kept.
    """
    x = (positions - positions.mean(0)).flatten(0, 1).permute(1, 2, 0)
    size, count = x.shape[1:]
    whitened = torch.linalg.solve(earlier.double(), x)
    covariance = whitened @ whitened.mT / count
    variance = covariance.diagonal(dim1=1, dim2=2)
    weight = count / (count + 5 * size)
    kept = (1 - weight) * torch.where(variance > 0, variance, 0.01)
    return (earlier.double() @ torch.linalg.cholesky(weight * covariance + kept.diag_embed())).to(
        earlier
    )
