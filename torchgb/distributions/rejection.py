"""Exact draws on spheres, by rejection from the direction of a Gaussian.

Kent, Ganeiber and Mardia, "A new unified approach for the simulation of a wide class of directional
distributions". For exp(x'Ax) in q dimensions, propose x = y / |y| with y ~ N(0, W^-1), W = c - 2A.
The density over the proposal's is w^(q/2) exp(-w/2) at w = x'Wx, and is largest at w = q. So any c
that makes W positive is exact, and the best has tr W^-1 = 1.

A later axis of a frame is drawn at right angles to the earlier ones. Its Gaussian is conditioned on
that, which needs neither their null space nor a new eigendecomposition. All is in float64.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchgb.distributions.saddle import saddle

_ENTRIES = 2**20  # In one round of proposals.


def draw_frames(values: Tensor, eta: Tensor, count: int, null: int = 0) -> Tensor:
    """Draw orthonormal columns (count, r, J). Column j has density exp(eta_j x' diag(values) x).

    Args:
        values: Falling eigenvalues, (r,) or (count, r).
        eta: (J,) or (count, J).
        count: The number of draws.
        null: Further dimensions, of eigenvalue 0. J columns span at most J of them, so the draws
            get only min(J, null) more rows, along axes that `embed_frames` then draws.
    """
    rank, columns = values.shape[-1], eta.shape[-1]
    values = F.pad(values, (0, min(columns, null)))
    size = values.shape[-1]
    step = max(1, 4 * _ENTRIES // (size * columns))
    frames = values.new_zeros(count, size, columns)
    for start in range(0, count, step):
        part = frames[start : start + step]
        own, rates = (t if t.ndim == 1 else t[start : start + step] for t in (values, eta))
        for j in range(columns):
            counts = values.new_ones(size)
            if j < null:
                counts[rank + j], counts[rank + j + 1 :] = null - j, 0
            gaps = 2 * rates[..., j, None] * (own[..., j, None] - own)
            part[..., j] = _next_axis(gaps, counts, rank + null - j, part[..., :j])
    return frames


def embed_frames(frames: Tensor, basis: Tensor) -> Tensor:
    """Map `draw_frames`' rows to p dimensions, given the eigenvectors (p, r) of its `values`."""
    rank, extra = basis.shape[1], frames.shape[1] - basis.shape[1]
    inside = frames[:, :rank].mT @ basis.T
    if not extra:
        return inside.mT
    noise = _normal(basis, len(frames), extra, len(basis))
    axes, upper = torch.linalg.qr((noise - noise @ basis @ basis.T).mT)
    return inside.mT + axes * upper.diagonal(0, 1, 2).sign().unsqueeze(1) @ frames[:, rank:]


def draw_tilted(concentration: Tensor, pull: Tensor, owners: Tensor) -> Tensor:
    """Draw from exp(x'Ax + b'x), for A (batch, q, q) and b (batch, q) at each of `owners`.

    Up to its sign, x has density exp(x'Ax) cosh(t), t = b'x. As log cosh is concave in t^2, its
    tangent at a typical t gives a Bingham envelope.
    """
    values, basis = torch.linalg.eigh(concentration)
    gaps, turned = values[:, -1:] - values, (pull.unsqueeze(1) @ basis).squeeze(1)
    mean = (turned.square() / (2 * (saddle(gaps, turned) + gaps))).sum(1, keepdim=True)
    typical = (mean.square() + mean).sqrt().clamp(min=1e-8)
    slope = typical.tanh() / (2 * typical)
    tilt = (slope * pull).unsqueeze(2) * pull.unsqueeze(1)
    values, basis = torch.linalg.eigh(concentration + tilt)
    gaps, turned = values[:, -1:] - values, (pull.unsqueeze(1) @ basis).mT
    precision, size = 2 * (saddle(gaps) + gaps), pull.shape[1]

    def propose(pending: Tensor, attempts: int) -> tuple[Tensor, Tensor]:
        at = owners[pending]
        y = _normal(pull, len(at), attempts, size) * precision[at].rsqrt().unsqueeze(1)
        t, t0 = (y @ turned[at]).squeeze(2) / y.norm(dim=2), typical[at]
        excess = t.logaddexp(-t) - t0.logaddexp(-t0) - slope[at] * (t - t0) * (t + t0)
        signs = torch.where(torch.rand_like(t) < (2 * t).sigmoid(), 1, -1)
        return y * signs.unsqueeze(2), _log_chance(y, precision[at], size) + excess

    return rotated(basis, _first_accepted(propose, pull.new_empty(len(owners), size), size))


def rotated(basis: Tensor, draws: Tensor) -> Tensor:
    """Map draws (samples * batch, q, ...) out of their bases (batch, q, q)."""
    by_basis = draws.unflatten(0, (-1, len(basis)))
    return torch.einsum("bij,sbj...->sbi...", basis, by_basis).flatten(0, 1)


class _Gaussian(NamedTuple):
    """N(0, W^-1) at right angles to j axes: y = pad(sd * z) + loadings @ (span' z).

    z is noise in the coordinates after the first j. In those j, W may be negative.
    """

    sd: Tensor  # (draws, r - j)
    span: Tensor  # (draws, r - j, k): orthonormal; the part of z that the earlier axes constrain.
    loadings: Tensor  # (draws, r, k)
    trace: Tensor  # Of the covariance. NaN if W is not positive at right angles to the axes.
    square_trace: Tensor  # Of its square.


def _conditioned(precision: Tensor, counts: Tensor, earlier: Tensor) -> _Gaussian:
    j = earlier.shape[-1]
    sd = precision[:, j:].rsqrt()
    span, upper = torch.linalg.qr(sd.unsqueeze(2) * earlier[:, j:])
    allowed = torch.linalg.qr(torch.cat([earlier[:, :j], upper], 1), "complete").Q[..., j:].mT
    weights = F.pad(precision[:, :j], (0, span.shape[2]), value=1).unsqueeze(1)
    lower, failed = torch.linalg.cholesky_ex(allowed * weights @ allowed.mT)
    free = torch.linalg.solve_triangular(lower, allowed, upper=False).mT
    # The covariance is diag(sd^2) - removed removed' + added added'.
    removed = sd.unsqueeze(2) * span
    added = torch.cat([free[:, :j], removed @ free[:, j:]], 1)
    change = added[:, j:].square().sum(2) - removed.square().sum(2)
    variance = counts[j:] * sd.square()
    trace = (variance + change).sum(1) + free[:, :j].square().sum((1, 2))
    gram = removed.mT @ removed
    squares = (added.mT @ added).square() + gram.square() - 2 * (gram @ free[:, j:]).square()
    square_trace = (sd.square() * (variance + 2 * change)).sum(1) + squares.sum((1, 2))
    added[:, j:] -= removed
    return _Gaussian(sd, span, added, trace.masked_fill(failed > 0, math.nan), square_trace)


def _envelope(gaps: Tensor, counts: Tensor, earlier: Tensor) -> tuple[Tensor, _Gaussian]:
    """Find each draw's c by Newton's method on 1 / tr W^-1, within a bracket. Near is enough."""
    j = earlier.shape[-1]
    floor = 2 * saddle(gaps[..., j:] / 2, counts=counts[j:])[..., 0]  # Eigenvalues interlace.
    gaps = gaps.expand(earlier.shape[:2])
    inside = torch.linalg.qr(earlier[:, : j + 1], "complete").Q[..., -1]  # An allowed direction.
    low = torch.maximum(floor, 1 - (gaps[:, : j + 1] * inside.square()).sum(1))
    shift, high, reach = low.clone(), torch.full_like(low, math.inf), 2.0
    best = _conditioned(shift.unsqueeze(1) + gaps, counts, earlier)
    while True:
        trace, square_trace = best.trace, best.square_trace
        close = ((trace - 1).square() < square_trace / 4) | (high - low < 1e-3)
        pending = (~close | trace.isnan()).nonzero()[:, 0]
        if not len(pending):
            return shift.unsqueeze(1) + gaps, best
        low, high = torch.where(trace < 1, low, shift), torch.where(trace < 1, shift, high)
        newton = shift + trace * (trace - 1) / square_trace
        halved = torch.where(high - low < 1e-3, high, torch.minimum(low + reach, (low + high) / 2))
        moved = torch.where((low < newton) & (newton < high), newton, halved)
        shift[pending], reach = moved[pending], 3 * reach
        again = _conditioned(shift[pending, None] + gaps[pending], counts, earlier[pending])
        for whole, part in zip(best, again, strict=True):
            whole[pending] = part


def _next_axis(gaps: Tensor, counts: Tensor, dimensions: int, earlier: Tensor) -> Tensor:
    j = earlier.shape[-1]
    precision, gaussian = _envelope(gaps, counts, earlier)
    many = (counts[j:] > 1).nonzero()[:, 0]

    def propose(pending: Tensor, attempts: int) -> tuple[Tensor, Tensor]:
        noise = _normal(gaps, len(pending), attempts, len(counts) - j).mul_(counts[j:] > 0)
        shape = (counts[j:][many] / 2).expand(*noise.shape[:2], -1)
        noise[..., many] = (2 * torch._standard_gamma(shape)).sqrt()
        y = noise @ gaussian.span[pending] @ gaussian.loadings[pending].mT
        y[..., j:].addcmul_(noise, gaussian.sd[pending].unsqueeze(1))
        return y, _log_chance(y, precision[pending], dimensions)

    return _first_accepted(propose, torch.empty_like(precision), dimensions)


def _log_chance(y: Tensor, precision: Tensor, dimensions: int) -> Tensor:
    sums = y.square() @ torch.stack([precision, torch.ones_like(precision)], 2)
    ratio = sums[..., 0] / (dimensions * sums[..., 1])
    return dimensions / 2 * (ratio.log() + 1 - ratio)


def _first_accepted(
    propose: Callable[[Tensor, int], tuple[Tensor, Tensor]], out: Tensor, dimensions: int
) -> Tensor:
    """Fill `out` (draws, r) with directions. About one proposal in sqrt(dimensions) is taken."""
    pending, attempts = torch.arange(len(out), device=out.device), math.sqrt(dimensions) / 3
    while len(pending):
        at_once = math.ceil(min(attempts, _ENTRIES / out.shape[1]))
        left = []
        for part in pending.split(max(1, _ENTRIES // (at_once * out.shape[1]))):
            y, log_chance = propose(part, at_once)
            found, first = (torch.rand_like(log_chance).log() < log_chance).max(1)
            out[part] = y.take_along_dim(first.view(-1, 1, 1), 1)[:, 0]
            left.append(part[~found])
        pending, attempts = torch.cat(left), 1.3 * attempts
    return out / out.norm(dim=1, keepdim=True)


def _normal(like: Tensor, *shape: int) -> Tensor:
    """Draw noise. Torch's is several times as quick in float32, and 24 random bits are plenty."""
    return torch.randn(shape, dtype=torch.float32, device=like.device).to(like)
