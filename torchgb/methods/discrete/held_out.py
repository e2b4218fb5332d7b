"""The log probability of each task's votes, from what the other tasks say of their workers."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchgb.kernels.simd import compiled
from torchgb.methods.discrete.votes import Votes


class Ballots(NamedTuple):
    """The V distinct votes, in order of task and then of worker."""

    task: np.ndarray  # (V,), as are the rest
    worker: np.ndarray
    label: np.ndarray
    weight: np.ndarray  # A worker's repeated votes on a task share a weight of 1.


def ballots_of(votes: Votes) -> Ballots:
    """Merge the repeats."""
    size, workers = len(votes.classes), len(votes.workers)
    cells = (votes.task.astype(np.int64) * workers + votes.worker) * size + votes.label
    cells, repeats = np.unique(cells, return_counts=True)
    pair = np.cumsum(np.diff(cells // size, prepend=-1) > 0) - 1
    worker, label = divmod(cells % (workers * size), size)
    weight = repeats / np.bincount(pair, repeats)[pair]
    return Ballots(cells // (workers * size), worker, label, weight)


def votes_by_cell(votes: Votes, ballots: Ballots) -> sparse.csc_array:
    """Return (W K, T): the weight of each worker's vote for each label on each task.

    Stored by task, its products read the tasks in order, and jump only among the few workers.
    """
    size = len(votes.classes)
    places = ballots.worker * size + ballots.label, ballots.task
    return sparse.csc_array((ballots.weight, places), (len(votes.workers) * size, len(votes.tasks)))


@compiled
def add_held_out(
    found: np.ndarray,
    ballots: Ballots,
    q: np.ndarray,
    counts: np.ndarray,
    centre: np.ndarray,
    mass: np.ndarray,
    totals: np.ndarray,
    worth: np.ndarray,
    covariance: np.ndarray,
    kept: np.ndarray,
) -> None:
    """Add to `found` (T, K) the log chance of a task's votes under each class.

    A task has added q (T, K) to its workers' `counts` (W, true, vote), and has moved their skills
    and leanings by about one Newton step. Both are undone first. That step needs the terms' whole
    `covariance` (W, 1 + K, 1 + K): beside a rare class the votes settle only sums of them.

    The rows' Dirichlet prior has the mean `centre` and the strength `mass` (W, true). `totals` are
    the rows' sums of `counts`, and `worth` is that of `Workers`. Unless it is empty, `kept`
    (V, K, 2) gets each vote's chance under each class, and that of a right vote in its place.
    """
    size, first, count = q.shape[1], 0, len(ballots.task)
    slope, odds = np.empty(1 + size), np.empty(1 + size)
    while first < count:
        t, w, last = ballots.task[first], ballots.worker[first], first + 1
        while last < count and ballots.task[last] == t and ballots.worker[last] == w:
            last += 1
        slope[:], whole = 0.0, 0.0
        for c in range(size):
            own = q[t, c] * worth[w, c]
            whole += own
            slope[0] -= own * centre[w, c, c]
            for k in range(size):
                slope[1 + k] -= own * centre[w, c, k]
        for v in range(first, last):
            vote = ballots.label[v]
            slope[0] += ballots.weight[v] * q[t, vote] * worth[w, vote]
            slope[1 + vote] += ballots.weight[v] * whole
        for i in range(1 + size):
            step = 0.0
            for j in range(1 + size):
                step += covariance[w, i, j] * slope[j]
            odds[i] = np.exp(-min(max(step, -30.0), 30.0))
        for c in range(size):
            total = centre[w, c, c] * odds[1 + c] * (odds[0] - 1)
            for k in range(size):
                total += centre[w, c, k] * odds[1 + k]
            whole, hits = mass[w, c] + totals[w, c] - q[t, c], counts[w, c, c]
            for v in range(first, last):
                hits -= ballots.weight[v] * q[t, c] * (ballots.label[v] == c)
            for v in range(first, last):
                vote, weight = ballots.label[v], ballots.weight[v]
                mean = centre[w, c, vote] * odds[1 + vote] * (odds[0] if vote == c else 1.0) / total
                same = max(counts[w, c, vote] - weight * q[t, c], 0.0)
                chance = (mass[w, c] * mean + same) / whole
                found[t, c] += weight * np.log(chance)
                if len(kept):
                    right = centre[w, c, c] * odds[1 + c] * odds[0] / total
                    kept[v, c, 0] = chance
                    kept[v, c, 1] = (mass[w, c] * right + max(hits, 0.0)) / whole
        first = last
