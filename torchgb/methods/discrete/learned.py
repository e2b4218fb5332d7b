"""Dawid and Skene's model with a prior that is learned from the votes.

A row of a worker's confusion matrix is Dirichlet around a centre: the worker's one accuracy on the
diagonal, and the crowd's pattern of mistakes beside it. The accuracies are Beta around the crowd's.
The two strengths are those that best predict each vote from all others. The classes are fitted by
collapsed variational updates, in which a task sees every count but its own (Asuncion et al. 2009,
"On Smoothing and Inference for Topic Models").

Workers err together on hard tasks, and that is allowed for twice. With few votes on a task, two
workers who share their mistakes could pass for the truth, so a vote's evidence is a weighted mean
of what the matrix says and what its centre says. And the n votes on a task count as
n / (1 + (n - 1) correlation).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaln, entr, gammaln, logsumexp, softmax

from torchgb.core.runtime.monitor import Monitor
from torchgb.methods.discrete.votes import Votes

_EVEN_AT = 8.0  # With so many votes on a typical task, the matrix and its centre weigh the same.
_SHARES_WEIGHT = 0.8  # Learned shares feed on themselves, and at 1 can swallow a rare class.
_MATRIX_STRENGTHS = np.array([2, 4, 8, 16, 32, 64, 128, 512.0])
_ACCURACY_STRENGTHS = np.array([1, 2, 4, 8, 16.0])
_CORRELATIONS = np.array([0.001, 0.01, 0.02, 0.04, 0.06, 0.09, 0.12, 0.16, 0.2, 0.25])
# Hard tasks that fool every worker look easy, so the votes show only part of the correlation.
_UNSEEN, _TIMES_SEEN = 0.05, 2.0
_TUNED_AT = (1, 5, 9)
_BLOCK = 2**16  # Votes times classes.
_TUNING_BLOCKS = 2
_SETTLED = 2e-4  # The mean change of a task's probabilities.


class Aggregate(NamedTuple):
    """A fit, for T tasks, W workers and K classes."""

    probabilities: np.ndarray  # (T, K)
    counts: np.ndarray  # (W, true, vote): the prior plus the votes
    settled: bool
    info: dict[str, float]


class _Block(NamedTuple):
    """The V distinct votes on some of the tasks that have any."""

    tasks: np.ndarray
    task: np.ndarray  # (V,), as are the rest
    worker: np.ndarray
    label: np.ndarray
    weight: np.ndarray  # A worker's repeated votes on a task share a weight of 1.
    pair: np.ndarray  # Numbers the distinct (task, worker).
    place: np.ndarray  # The task's place in `tasks`.
    total: sparse.csr_array  # (tasks, V): adds the votes up by task, with their weights.


@dataclass(frozen=True)
class _Counts:
    """What the tasks' probabilities `q` say of the workers."""

    q: np.ndarray  # (T, K), zero for a task that says nothing of them
    table: np.ndarray  # (W, vote, true)
    totals: np.ndarray  # (W, true)
    right: np.ndarray  # (W,)
    votes: np.ndarray  # (W,)
    accuracy: float  # The crowd's,
    mistakes: np.ndarray  # and its wrong votes' shares (vote, true).
    given: np.ndarray | None  # (W, true, vote): particular workers' priors, and else zeros

    def centre(self, strength: float) -> np.ndarray:
        """Return each worker's (W, true, vote)."""
        own = ((strength * self.accuracy + self.right) / (strength + self.votes))[:, None, None]
        return own * np.eye(len(self.mistakes)) + (1 - own) * self.mistakes.T

    def chances(
        self, block: _Block, matrix: float, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each vote's chance under each class (V, K), by the matrix and by its centre."""
        worker, label, own = block.worker, block.label, self.q[block.task]
        at = np.arange(len(label)), label
        right = self.right[worker] - np.bincount(block.pair, block.weight * own[at])[block.pair]
        votes = self.votes[worker] - own @ np.ones(own.shape[1])
        sure = (accuracy * self.accuracy + right) / (accuracy + votes)
        centre = self.mistakes[label] * (1 - sure)[:, None]
        centre[at] = sure
        same = np.maximum(self.table[worker, label] - block.weight[:, None] * own, 0)
        every = self.totals[worker] - own
        full = (matrix * centre + same) / (matrix + every)
        if self.given is not None:
            prior, mass = self.given[worker, :, label], self.given.sum(2)[worker]
            fixed = mass[:, 0] > 0
            centre[fixed] = full[fixed] = (prior + same)[fixed] / (mass + every)[fixed]
        return full, centre


def fit_learned(
    votes: Votes, given: np.ndarray | None, shares: np.ndarray | None, steps: int, monitor: Monitor
) -> Aggregate:
    """Fit in at most so many steps. `given` are particular workers' priors, and else zeros."""
    size, tasks, workers = len(votes.classes), len(votes.tasks), len(votes.workers)
    blocks, known, eye = list(_blocks(votes)), votes.gold >= 0, np.eye(size)
    task, worker, label, weight = (np.concatenate([b[at] for b in blocks]) for at in range(1, 5))
    by_cell = sparse.csr_array((weight, (worker * size + label, task)), (workers * size, tasks))
    tallies = np.bincount(task * size + label, weight, tasks * size).reshape(tasks, size)
    cast = tallies.sum(1, keepdims=True)
    telling = (cast > 1.5) | known[:, None]  # A lone vote would only confirm itself.
    lean = _EVEN_AT / (_EVEN_AT + cast[cast > 0].mean())

    def counted(q: np.ndarray) -> _Counts:
        table = (by_cell @ (q := q * telling)).reshape(workers, size, size)
        right, totals, wrong = np.einsum("wkk->w", table), table.sum(1), table.sum(0) + 1
        wrong *= 1 - eye
        accuracy = (right.sum() + 5) / (totals.sum() + 6)
        return _Counts(
            q, table, totals, right, totals.sum(1), accuracy, wrong / wrong.sum(0), given
        )

    def log_shares(q: np.ndarray) -> np.ndarray:
        return _SHARES_WEIGHT * np.log(q.sum(0) + 1) if shares is None else np.log(shares)

    def evidence(counts: _Counts) -> np.ndarray:
        total = np.zeros((tasks, size))
        for block in blocks:
            full, centre = counts.chances(block, *run.strengths)
            total[block.tasks] = block.total @ ((1 - lean) * np.log(full) + lean * np.log(centre))
        return total

    def with_gold(q: np.ndarray) -> np.ndarray:
        q[known] = eye[votes.gold[known]]
        return q

    start = with_gold((tallies + 0.01) / (cast + 0.01 * size))
    run = SimpleNamespace(q=start, strengths=[16.0, 4.0], change=1.0, done=0)
    some = blocks[:: -(-len(blocks) // _TUNING_BLOCKS)]

    def unfinished() -> bool:
        return run.done < steps and (run.change > _SETTLED or run.done <= _TUNED_AT[-1])

    monitor.phase("fitting", steps)
    for step in monitor.checkpoint.loop("collapsed", unfinished, run=run):
        counts, prior = counted(run.q), log_shares(run.q)
        if step in _TUNED_AT:
            run.strengths = _tuned(counts, some, prior, run.strengths)
        move = with_gold(softmax(evidence(counts) + prior, 1)) - run.q
        run.q, run.change, run.done = (
            run.q + 0.8 * move,
            float(np.abs(move).sum() / tasks),
            step + 1,
        )
        if monitor.logging:
            bound = _elbo(run.q, by_cell, _prior(counts, run.strengths), shares)
            monitor.scalars("fit", {"elbo": bound, "change": run.change}, run.done)
        monitor.reach(run.done)

    counts, prior = counted(run.q), log_shares(run.q)
    seen = _correlation(counts, some, prior, run.strengths, tallies)
    correlation = _UNSEEN + _TIMES_SEEN * seen
    worth = 1 / (1 + correlation * np.maximum(cast - 1, 0))
    concentrations = _prior(counts, run.strengths)
    info = dict(zip(["matrix_strength", "accuracy_strength"], run.strengths, strict=True))
    info |= {"correlation": correlation, "elbo": _elbo(run.q, by_cell, concentrations, shares)}
    return Aggregate(
        with_gold(softmax(worth * (evidence(counts) + prior), 1)),
        concentrations + counts.table.swapaxes(1, 2),
        run.change <= 10 * _SETTLED,
        info,
    )


def _blocks(votes: Votes) -> Iterator[_Block]:
    size, workers = len(votes.classes), len(votes.workers)
    cells = (votes.task.astype(np.int64) * workers + votes.worker) * size + votes.label
    cells, repeats = np.unique(cells, return_counts=True)
    task = cells // (workers * size)
    for part in np.split(np.arange(len(task)), np.searchsorted(task, task[:: 1 + _BLOCK // size])):
        if len(part):
            tasks, place = np.unique(task[part], return_inverse=True)
            pair = np.unique(cells[part] // size, return_inverse=True)[1]
            weight = repeats[part] / np.bincount(pair, repeats[part])[pair]
            total = sparse.csr_array((weight, (place, np.arange(len(part)))))
            worker, label = divmod(cells[part] % (workers * size), size)
            yield _Block(tasks, task[part], worker, label, weight, pair, place, total)


def _prior(counts: _Counts, strengths: list[float]) -> np.ndarray:
    learned = strengths[0] * counts.centre(strengths[1])
    return learned if counts.given is None else np.where(counts.given > 0, counts.given, learned)


def _tuned(
    counts: _Counts, blocks: list[_Block], prior: np.ndarray, strengths: list[float]
) -> list[float]:
    """Choose each strength in turn, by how well a task's other votes then predict each vote."""
    others = []
    for block in blocks:
        logs = np.log(counts.chances(block, *strengths)[0])
        others.append(
            softmax((block.total @ logs)[block.place] - block.weight[:, None] * logs + prior, 1)
        )

    def score(matrix: float, accuracy: float) -> float:
        # Where the votes are too few to tell, a weak prior keeps both moderate.
        total = -(np.log(matrix / 16) ** 2 + np.log(accuracy / 4) ** 2) / 2
        for block, q in zip(blocks, others, strict=True):
            chances = np.einsum("vk,vk->v", q, counts.chances(block, matrix, accuracy)[0])
            total += block.weight @ np.log(chances)
        return total

    matrix = max(_MATRIX_STRENGTHS, key=lambda value: score(value, strengths[1]))
    return [float(matrix), float(max(_ACCURACY_STRENGTHS, key=lambda value: score(matrix, value)))]


def _correlation(
    counts: _Counts,
    blocks: list[_Block],
    prior: np.ndarray,
    strengths: list[float],
    tallies: np.ndarray,
) -> float:
    """Return the likeliest one, if a task's number of right votes is beta-binomial."""
    concentrations = _prior(counts, strengths)
    right = np.einsum("wkk->wk", concentrations + counts.table.swapaxes(1, 2))
    right /= concentrations.sum(2) + counts.totals
    scores = -20 * _CORRELATIONS
    for block in blocks:
        hits = tallies[block.tasks]
        misses = hits.sum(1, keepdims=True) - hits
        mean = np.clip(block.total @ right[block.worker] / (hits + misses), 0.01, 0.99)
        independent = block.total @ np.log(counts.chances(block, *strengths)[0]) + prior
        for at, mass in enumerate(1 / _CORRELATIONS - 1):
            logs = independent + betaln(mass * mean + hits, mass * (1 - mean) + misses)
            logs -= betaln(mass * mean, mass * (1 - mean)) + hits * np.log(mean)
            scores[at] += logsumexp(logs - misses * np.log1p(-mean), 1).sum()
    return float(_CORRELATIONS[scores.argmax()])


def _elbo(
    q: np.ndarray, by_cell: sparse.csr_array, prior: np.ndarray, shares: np.ndarray | None
) -> float:
    """Return the mean-field bound on the votes' log probability, under this prior."""

    def log_beta(concentrations: np.ndarray) -> float:
        return float(gammaln(concentrations).sum() - gammaln(concentrations.sum(-1)).sum())

    classes, table = q.sum(0), (by_cell @ q).reshape(prior.shape).swapaxes(1, 2)
    own = (
        log_beta(classes + 1) + gammaln(len(classes))
        if shares is None
        else classes @ np.log(shares)
    )
    return float(log_beta(prior + table) - log_beta(prior) + own + entr(q).sum())
