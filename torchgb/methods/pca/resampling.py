"""How the components and their variances move when the rows are resampled."""

import math
from types import SimpleNamespace

import torch
from torch import Tensor

from torchgb.core.random import GlobalStreams
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.calibration.bootstrap import resamples

_ENTRIES = 2**21  # In one batch of replicates.
_SPARE = 5  # Vectors that the iteration carries beyond those that are wanted.
_TIE = math.sqrt(-2 * math.log(0.05))


def bootstrap_frames(rows: Tensor, components: int, replicates: int, monitor: Monitor) -> Tensor:
    """Return the leading eigenvectors (replicates, r, J) of resampled, recentred rows (n, r)."""
    count, rank = rows.shape
    direct = min(0.63 * count, rank) < 20 * (components + _SPARE)
    step = 1 + _ENTRIES // (count * rank if direct else (count + 4 * rank) * (components + _SPARE))
    run, ranks = SimpleNamespace(frames=[], done=0), monitor.ranks
    live = {"run": run, "streams": GlobalStreams(rows.device)}
    monitor.phase("bootstrap", replicates)
    for _ in monitor.checkpoint.loop("bootstrap", lambda: run.done < replicates, **live):
        found, own = [], None
        for rank, done in enumerate(range(run.done, replicates, step)[: ranks.size]):
            weights = resamples(count, min(step, replicates - done), rows)  # On every rank.
            own = weights if rank == ranks.rank else own
        if own is not None:
            found.append((_decomposed if direct else _iterated)(rows, own, components))
        if ranks.size > 1:
            gathered = ranks.gather([part.contiguous().cpu() for part in found])
            found = [part.to(rows.device) for parts in gathered for part in parts]
        run.frames += [part.contiguous() for part in found]
        run.done += sum(map(len, found))
        monitor.reach(run.done)
    return torch.cat(run.frames)


def _decomposed(rows: Tensor, weights: Tensor, components: int) -> Tensor:
    """Decompose the smaller of the two Gram matrices, of the rows that were drawn."""
    mean = weights @ rows / len(rows)
    weights, drawn = weights.topk(max(int((weights > 0).sum(1).max()), components), sorted=False)
    x = (rows[drawn] - mean.unsqueeze(1)) * weights.sqrt().unsqueeze(2)
    if x.shape[1] >= x.shape[2]:
        return torch.linalg.eigh(x.mT @ x)[1][..., -components:].flip(-1)
    return torch.linalg.qr(x.mT @ torch.linalg.eigh(x @ x.mT)[1][..., -components:].flip(-1)).Q


def _iterated(rows: Tensor, weights: Tensor, components: int) -> Tensor:
    """Restarted block Krylov iteration, from the sample's own eigenvectors."""

    def times_scatter(vectors: Tensor) -> Tensor:
        scores = vectors.mT @ rows.T
        scores = scores - scores @ weights.unsqueeze(2) / len(rows)
        return ((scores * weights.unsqueeze(1)) @ rows).mT

    width = components + _SPARE
    vectors = torch.eye(rows.shape[1], width, dtype=rows.dtype, device=rows.device)
    vectors = vectors.repeat(len(weights), 1, 1)
    image = times_scatter(vectors)
    for _ in range(50):
        space, images = vectors, [image]
        for _ in range(3):
            fresh = torch.linalg.qr(torch.cat([space, images[-1]], 2)).Q[..., -width:]
            space, images = torch.cat([space, fresh], 2), [*images, times_scatter(fresh)]
        image = torch.cat(images, 2)
        values, mixes = torch.linalg.eigh(space.mT @ image)
        values, mixes = values[:, None, -width:].flip(-1), mixes[..., -width:].flip(-1)
        vectors, image = space @ mixes, image @ mixes
        # Residual over gap bounds the error. It must be small beside the distance travelled.
        residual = (image - values * vectors)[..., :components].norm(dim=1)
        gap = values[:, 0, :components] - values[:, 0, -1:]
        travelled = vectors[:, components:, :components].norm(dim=1)
        if (residual <= 0.01 * gap * travelled + 1e-12 * values[:, 0, :1]).all():
            break
    return vectors[..., :components]


def tied(rows: Tensor, components: int) -> Tensor:
    """Say for each component (J,) whether its variance may equal the next one's, at the 5% level.

    If two variances are equal, their sample gap is the length of a noise vector in two dimensions,
    the sums of a^2 - b^2 and of 2ab over the rows' scores. That has Rayleigh's distribution, with
    a scale that the rows' fourth moments give.
    """
    a, b = rows[:, :components], rows[:, 1 : components + 1]
    difference = a.square() - b.square()
    scale = (len(rows) * (difference.var(0) + (2 * a * b).var(0)) / 2).sqrt()
    return difference.sum(0) <= _TIE * scale


def explained_variance(rows: Tensor, frames: Tensor) -> Tensor:
    """Draw the share (draws, J) of the variance along each frame's columns.

    Each draw weighs the rows afresh, as in Rubin's "The Bayesian bootstrap". The frames' scatter
    then takes off about as much as fitting them to the sample had added.
    """
    squares, shares = rows.square().sum(1), []
    for part in frames[:, : rows.shape[1]].split(1 + _ENTRIES // (len(rows) * frames.shape[2])):
        weights = rows.new_empty(len(part), len(rows)).exponential_()
        weights = weights / weights.sum(1, keepdim=True)
        mean = weights @ rows
        scores = part.mT @ rows.T - part.mT @ mean.unsqueeze(2)
        total = weights @ squares - mean.square().sum(1)
        shares.append((scores.square() @ weights.unsqueeze(2))[..., 0] / total.unsqueeze(1))
    return torch.cat(shares)
