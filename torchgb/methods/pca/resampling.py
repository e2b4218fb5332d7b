"""How the components and their variances move when the rows are resampled."""

import math
from types import SimpleNamespace

import torch
from torch import Tensor

from torchgb.core.fit import to_numpy
from torchgb.core.random import GlobalStreams, seeded
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.calibration.design import Design
from torchgb.infer.calibration.meat import (
    Meat,
    block_length,
    freedom_doubts,
    meat,
    serial_doubts,
    serial_excess,
)
from torchgb.methods.pca.inputs import Spectrum

_ENTRIES = 2**21  # In one batch of replicates.
_SPARE = 5  # Vectors that the iteration carries beyond those that are wanted.
_MOST_TURNS = 12  # Of one component towards another, from which the widening is taken.
_TIE = math.sqrt(-2 * math.log(0.05))


class Resampler:
    """Weighs the rows anew, as their design has it.

    Attributes:
        widening: By how much the replicates spread too little, as with few clusters.
        imputed: The part of that which is due to imputed values.
        doubts: Why the intervals may not hold.
    """

    def __init__(
        self, spectrum: Spectrum, design: Design, components: int, imputed: float = 1.0
    ) -> None:
        self.imputed = imputed
        self.design, self.rows, self.weights = design, spectrum.rows, spectrum.weights
        self.plain = not design and bool((self.weights == 1).all())
        leading = self.rows[:, : components + _SPARE]
        first, second = torch.triu_indices(components, leading.shape[1], 1, device=leading.device)
        gaps = (spectrum.values[first] - spectrum.values[second]).maximum(
            0.1 * spectrum.values[first]
        )
        turns = self.weights[:, None] * leading[:, first] * leading[:, second] / gaps
        names, nearest = [f"PC{j + 1}" for j in range(components)], second == first + 1
        self._block, self.widening = 1, imputed
        if not design:
            self.doubts = serial_doubts(serial_excess(turns[:, nearest]), names)
            return
        turns = turns[:, turns.square().sum(0).topk(min(_MOST_TURNS, len(gaps))).indices]
        lags = block_length(to_numpy(turns)) if design.lags == "auto" else design.lags
        self._block, found = 1 + int(lags or 0), self.meat(turns)
        with seeded(0, leading.device):
            shown = torch.cat([self(100) / self.weights @ turns for _ in range(10)]).var(0).sum()
        self.widening = imputed * float((found.covariance.trace() / shown).sqrt())
        self.doubts = freedom_doubts(design, found.freedom.min().expand(components), names)

    def __call__(self, count: int) -> Tensor:
        """Return the weights (count, n) of some replicates."""
        return self.design.resamples(len(self.rows), count, self.rows, self._block) * self.weights

    def meat(self, scores: Tensor) -> Meat:
        """Return the covariance of the sums of weighted scores (n, k)."""
        eye = torch.eye(scores.shape[1], dtype=scores.dtype, device=scores.device)
        return meat(self.design, scores, eye, self.weights * min(scores.shape[1], 2) / len(scores))


def bootstrap_frames(
    resampler: Resampler, components: int, replicates: int, monitor: Monitor
) -> Tensor:
    """Return the leading eigenvectors (replicates, r, J) of resampled, recentred rows (n, r)."""
    rows = resampler.rows
    count, rank = rows.shape
    direct = min(0.63 * count, rank) < 20 * (components + _SPARE)
    step = 1 + _ENTRIES // (count * rank if direct else (count + 4 * rank) * (components + _SPARE))
    run, ranks = SimpleNamespace(frames=[], done=0), monitor.ranks
    live = {"run": run, "streams": GlobalStreams(rows.device)}
    monitor.phase("bootstrap", replicates)
    for _ in monitor.checkpoint.loop("bootstrap", lambda: run.done < replicates, **live):
        found, own = [], None
        for rank, done in enumerate(range(run.done, replicates, step)[: ranks.size]):
            weights = resampler(min(step, replicates - done))  # On every rank.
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
    mean = weights @ rows / weights.sum(1, keepdim=True)
    weights, drawn = weights.topk(max(int((weights > 0).sum(1).max()), components), sorted=False)
    x = (rows[drawn] - mean.unsqueeze(1)) * weights.sqrt().unsqueeze(2)
    if x.shape[1] >= x.shape[2]:
        return torch.linalg.eigh(x.mT @ x)[1][..., -components:].flip(-1)
    return torch.linalg.qr(x.mT @ torch.linalg.eigh(x @ x.mT)[1][..., -components:].flip(-1)).Q


def _iterated(rows: Tensor, weights: Tensor, components: int) -> Tensor:
    """Restarted block Krylov iteration, from the sample's own eigenvectors."""

    def times_scatter(vectors: Tensor) -> Tensor:
        scores = vectors.mT @ rows.T
        scores = scores - scores @ (weights / weights.sum(1, keepdim=True)).unsqueeze(2)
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


def tied(resampler: Resampler, components: int) -> Tensor:
    """Say for each component (J,) whether its variance may equal the next one's, at the 5% level.

    If two variances are equal, their sample gap is the length of a noise vector in two dimensions,
    the sums of a^2 - b^2 and of 2ab over the rows' scores. That has Rayleigh's distribution, with
    a scale that the rows' fourth moments give.
    """
    rows = resampler.rows[:, : components + 1] * resampler.weights.sqrt().unsqueeze(1)
    a, b = rows[:, :-1], rows[:, 1:]
    difference = a.square() - b.square()
    scale = (len(rows) * (difference.var(0) + (2 * a * b).var(0)) / 2).sqrt()
    if resampler.design:
        pairs = torch.stack([difference, 2 * a * b], 2).unbind(1)
        scale = torch.stack([resampler.meat(pair).covariance.trace() / 2 for pair in pairs]).sqrt()
    return difference.sum(0) <= _TIE * resampler.imputed * scale


def explained_variance(resampler: Resampler, frames: Tensor) -> Tensor:
    """Draw the share (draws, J) of the variance along each frame's columns.

    Each draw weighs the rows afresh, as in Rubin's "The Bayesian bootstrap". The frames' scatter
    then takes off about as much as fitting them to the sample had added.
    """
    rows = resampler.rows
    squares, shares = rows.square().sum(1), []
    for part in frames[:, : rows.shape[1]].split(1 + _ENTRIES // (len(rows) * frames.shape[2])):
        weights = (
            resampler(len(part))
            if resampler.design
            else rows.new_empty(len(part), len(rows)).exponential_() * resampler.weights
        )
        weights = weights / weights.sum(1, keepdim=True)
        mean = weights @ rows
        scores = part.mT @ rows.T - part.mT @ mean.unsqueeze(2)
        total = weights @ squares - mean.square().sum(1)
        shares.append((scores.square() @ weights.unsqueeze(2))[..., 0] / total.unsqueeze(1))
    found = torch.cat(shares)
    if resampler.widening == 1:
        return found
    return found.mean(0).lerp(found, resampler.widening).clamp(0, 1)
