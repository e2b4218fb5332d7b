"""Newton's method for slopes beside an intercept for each level, whose columns are never built.

Each step takes each level's weighted mean out of the other columns.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import pad

from torchgb.methods.glm.problem import Problem
from torchgb.methods.glm.response import HUBER, median_sd

_ROUNDS = 200
_CONDITIONED = 32  # The most trials in a level whose total is conditioned on.
_SCALING = 15  # Rounds in which Huber's delta follows the residuals.


@dataclass
class Levels:
    """Standardised rows, each with its level's number."""

    loss: str
    x: Tensor  # (n, q)
    y: Tensor
    offset: Tensor
    weights: Tensor
    counts: Tensor
    level: Tensor
    events: float | None  # As in `Design`.
    delta: float = math.inf  # Huber's.
    least_delta: float = 0.0

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """Without a factor, all rows have one level."""
        response, scaled, factor = problem.response, problem.scaled, problem.factor
        x, y = problem.columns.x[:, problem.columns.first :], scaled.y[:, 0]
        weights, counts = (
            torch.ones_like(y) if part is None else part.to(y)
            for part in (response.weights, response.counts)
        )
        codes = 0 * response.rows if factor is None else factor.codes[response.rows]
        offset = 0 * y if scaled.offset is None else scaled.offset
        y = y.clamp(min=0) if problem.loss == "logistic" else y  # It may be coded -1 and 1.
        level = torch.tensor(codes, device=x.device)
        return cls(
            problem.loss,
            x,
            y,
            offset,
            weights,
            counts,
            level,
            scaled.events,
            least_delta=scaled.least_delta,
        )

    def sums(self, values: Tensor) -> Tensor:
        """Add rows (n, ...) up by level."""
        return sums_by(self.level, values)

    def centred(self, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """Return the columns less their levels' weighted means, and those means."""
        means = self.sums(curvature.unsqueeze(1) * self.x) / self.sums(curvature).unsqueeze(1)
        return self.x - means[self.level], means

    def linear(self, slopes: Tensor, effects: Tensor) -> Tensor:
        return self.x @ slopes + effects[self.level] + self.offset

    def inner(self, slopes: Tensor, effects: Tensor) -> Tensor:
        """1 for the rows that curve the loss. Beyond Huber's delta a row only pulls."""
        residuals = self.y - self.linear(slopes, effects)
        return (residuals.abs() <= self.delta).double().clamp(min=1e-6)

    def derivatives(self, slopes: Tensor, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each row's pull, its expected curvature, and the slope of the log of that."""
        linear, mass = self.linear(slopes, effects), self.weights * self.counts
        if self.loss == "logistic":
            mean = linear.sigmoid()
            return mass * (self.y - mean), mass * mean * (-linear).sigmoid(), 1 - 2 * mean
        if self.loss == "poisson":
            return mass * (self.y - linear.exp()), mass * linear.exp(), torch.ones_like(mass)
        if self.loss == "gamma":
            return mass * (self.y / linear.exp() - 1), mass, 0 * mass
        residuals = self.y - linear
        reweighted = (self.delta / residuals.abs()).clamp(max=1)
        return mass * reweighted * residuals, mass * reweighted, 0 * mass

    def for_slopes(self, slopes: Tensor, effects: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return `derivatives`, but of the conditional likelihood for small logistic levels.

        Their curvature is Hajek's approximation, which is exact for pairs.
        """
        pull, curvature, skew = self.derivatives(slopes, effects)
        sizes = self.sums(self.counts)[self.level]
        small = (sizes > 1) & (sizes <= _CONDITIONED)
        if self.loss != "logistic" or not self.events or not small.any():
            return pull, curvature, skew
        trials = small.nonzero()[:, 0].repeat_interleave(self.counts[small].long())
        given = self.linear(slopes, effects)[trials], self.y[trials], self.level[trials]
        mean = torch.zeros_like(pull).index_put_((trials,), _given_totals(*given))
        mass, spread = self.weights * self.counts, (mean * (1 - mean)).clamp(min=1e-12)
        return (
            pull.where(~small, mass * (self.y - mean)),
            curvature.where(~small, mass * spread * sizes / (sizes - 1)),
            skew.where(~small, 1 - 2 * mean),
        )


@torch.inference_mode(False)
@torch.enable_grad()
def _given_totals(linear: Tensor, y: Tensor, level: Tensor) -> Tensor:
    """Return each trial's chance of success, given its level's number of successes."""
    level, order = level.unique(return_inverse=True)[1].sort(stable=True)
    rank = torch.arange(len(level), device=level.device) - torch.searchsorted(level, level)
    linear, totals = linear[order].clamp(-20, 20).requires_grad_(), sums_by(level, y[order]).long()
    chances = linear.new_zeros(int(rank.max()) + 1, len(totals))
    counts = linear.new_ones(1, len(totals))  # The distribution of the successes so far.
    for chance in chances.index_put((rank, level), linear.sigmoid()):
        counts = pad(counts * (1 - chance), (0, 0, 0, 1)) + pad(counts * chance, (0, 0, 1, 0))
    (slope,) = torch.autograd.grad(counts.gather(0, totals[None]).log().sum(), linear)
    return (linear.detach().sigmoid() + slope)[order.argsort()]


def sums_by(codes: Tensor, values: Tensor) -> Tensor:
    return values.new_zeros(int(codes.max()) + 1, *values.shape[1:]).index_add_(0, codes, values)


class Estimate(NamedTuple):
    slopes: Tensor
    effects: Tensor
    used: Tensor  # 1 for the rows that bear on the slopes.
    settled: bool


def maximise(rows: Levels) -> Estimate:
    """A level without an event says nothing of the slopes.

    For the others, conditioning or else Firth's correction of the slopes alone undoes the bias that
    so many effects would give them.
    """
    mass, sizes = rows.weights * rows.counts, rows.sums(rows.counts)[rows.level]
    means = rows.sums(mass * rows.y) / rows.sums(mass)
    mixed = (means > 0) & ((means < 1) | (rows.loss != "logistic"))
    mixed |= rows.loss not in ("logistic", "poisson")
    used, slopes = mixed[rows.level].double(), rows.x.new_zeros(rows.x.shape[1])
    effects = -rows.sums(rows.offset) / rows.sums(torch.ones_like(rows.y))
    conditioned = (sizes <= _CONDITIONED) & (rows.loss == "logistic")
    for count in range(_ROUNDS):
        scaling = rows.loss == "huber" and count < _SCALING
        if scaling:
            residuals = (rows.y - rows.linear(slopes, effects)) * (sizes / (sizes - 1)).sqrt()
            seen = residuals[sizes > 1], rows.counts[sizes > 1], float(rows.y.abs().mean())
            rows.delta = max(min(rows.delta * 2, HUBER * median_sd(*seen)), rows.least_delta)
        pull, curvature, _ = rows.derivatives(slopes, effects)
        if rows.loss == "gamma":
            curvature = curvature + pull / 2  # Between the expected and the observed.
        (x, centres), totals = rows.centred(curvature), rows.sums(curvature)
        own, skew = rows.sums(pull) / totals, torch.ones_like(pull)
        if rows.loss == "logistic":
            pull, curvature, skew = rows.for_slopes(slopes, effects)
            x = rows.centred(curvature)[0]
        inverse = torch.linalg.pinv(x.T * (curvature * used) @ x, hermitian=True)
        hats = curvature * ((x @ inverse * x).sum(1) + ~conditioned / totals[rows.level])
        corrected = pull + (hats * skew / 2 / rows.events if rows.events else 0)
        step = inverse @ (x.T @ (corrected * used))
        moves = (x @ step * used).abs().max()
        if max(moves, (own * mixed).abs().max()) < 1e-6 * min(100 * rows.delta, 1) and not scaling:
            return Estimate(slopes, effects, used, True)
        if rows.loss not in ("squared", "huber"):
            step, own = step / moves.clamp(min=1), own.clamp(-1, 1)
        slopes, effects = slopes + step, effects + (own - centres @ step) * mixed
    # A level whose rows all lie beyond Huber's delta drifts for long, and moves nothing else.
    return Estimate(slopes, effects, used, bool(moves < 1e-4 * min(rows.delta, 1)))


def jeffreys_effects(rows: Levels, slopes: Tensor, effects: Tensor) -> Tensor:
    """Return each level's effect under Jeffreys' prior, which is finite without an event too."""
    assert rows.events
    for _ in range(_ROUNDS):
        pull, curvature, skew = rows.derivatives(slopes, effects)
        totals = rows.sums(curvature)
        prior = rows.sums(curvature * skew) / totals / 2 / rows.events
        step = ((rows.sums(pull) + prior) / (totals + 0.25 / rows.events)).clamp(-1, 1)
        effects = effects + step
        if step.abs().max() < 1e-4:
            break
    return effects


def overdispersed(problem: Problem) -> bool:
    """Test at 10%, by Pearson's statistic, whether the trials of a row are independent."""
    rows = Levels.of(problem)
    found = maximise(rows)
    effects = jeffreys_effects(rows, found.slopes, found.effects)
    record = torch.tensor(problem.response.rows, device=rows.x.device)
    record = record.unique(return_inverse=True)[1]
    pull, curvature = (
        sums_by(record, part) for part in rows.derivatives(found.slopes, effects)[:2]
    )
    freedom = len(pull) - len(found.slopes) - len(effects)
    return freedom > 0 and stats.chi2.sf(float((pull**2 / curvature).sum()), freedom) < 0.1
