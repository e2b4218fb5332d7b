"""The chance of a task's votes if workers err together.

Each task has a Gaussian ease, whose sd is the crowd's hardness. It is added to every worker's logit
of a right vote, in a way that keeps their mean accuracy. Some tasks also have a rival class. If
their ease is negative, it draws a share 1 - exp(ease) of the mistakes.
"""

from functools import lru_cache

import numpy as np
from scipy.special import expit, softmax

from torchgb.kernels.simd import compiled
from torchgb.methods.discrete.held_out import Ballots

_NODES = np.linspace(-3.75, 3.75, 16)  # Of an ease, in sds.
_MASSES = softmax(-(_NODES**2) / 2)
_ACCURACIES = 512  # The intervals of a table by mean accuracy.


def add_hardness(
    found: np.ndarray,
    ballots: Ballots,
    chances: np.ndarray,
    counts: np.ndarray,
    hardness: float,
    rivalry: float,
) -> np.ndarray:
    """Turn log joints `found` (T, K) of independent votes into those of a crowd of this hardness.

    Args:
        chances: (V, K, 2), as `add_held_out` keeps them.
        counts: (W, true, vote). A class's rivals are spread as the crowd's mistakes are.
        rivalry: The share of the tasks that have a rival.

    Returns:
        The slopes (T, K) of the log joints in `rivalry`.
    """
    wrong, slopes = counts.sum(0) * (1 - np.eye(counts.shape[1])), np.zeros_like(found)
    drawn, rivals = -np.expm1(np.minimum(hardness * _NODES, 0)), wrong / wrong.sum(1)[:, None]
    _sum_out(found, slopes, ballots, chances, _by_ease(hardness), drawn, rivals, rivalry)
    return slopes


def correlation(accuracy: float, hardness: float) -> float:
    """Return that between the mistakes of two workers of this accuracy."""
    right = _by_ease(hardness)[np.clip(round(accuracy * _ACCURACIES), 1, _ACCURACIES - 1)]
    mean = right @ _MASSES
    return float((right - mean) ** 2 @ _MASSES / (mean * (1 - mean)))


@lru_cache(16)
def _by_ease(hardness: float) -> np.ndarray:
    """Tabulate the chance of a right vote at each node, for evenly spaced means of it."""
    logits, means = np.linspace(-30, 30, 3001), np.linspace(0, 1, _ACCURACIES + 1)
    own = np.interp(means, expit(logits[:, None] + hardness * _NODES) @ _MASSES, logits)
    return expit(own[:, None] + hardness * _NODES)


@compiled
def _sum_out(
    found: np.ndarray,
    slopes: np.ndarray,
    ballots: Ballots,
    chances: np.ndarray,
    table: np.ndarray,
    drawn: np.ndarray,
    rivals: np.ndarray,
    rivalry: float,
) -> None:
    """Sum over each task's ease and rival, relative to the chance of independent votes.

    The rows of `cases` are for no rival, for one that got no vote, and for each that got some.
    """
    size, nodes, first, count = found.shape[1], len(_MASSES), 0, len(ballots.task)
    cases, labels, ratio = np.empty((size + 2, nodes)), np.full(size + 2, -1), np.empty(nodes)
    while first < count:
        t, last = ballots.task[first], first + 1
        while last < count and ballots.task[last] == t:
            last += 1
        for c in range(size):
            used, scale = 1 + (size > 2), 0.0
            for j in range(nodes):
                cases[0, j] = cases[1, j] = _MASSES[j]
            for v in range(first, last):
                vote, weight = ballots.label[v], ballots.weight[v]
                right = min(max(chances[v, c, 1], 1e-9), 1 - 1e-9)
                row = int(right * _ACCURACIES)
                part = right * _ACCURACIES - row
                missed = 1.0 * (vote != c)
                for j in range(nodes):
                    own = table[row, j] + part * (table[row + 1, j] - table[row, j])
                    ratio[j] = 1 - weight + weight * (own - missed) / (right - missed)
                new = size > 2 and vote != c
                for i in range(2, used):
                    new = new and labels[i] != vote
                if new:
                    for j in range(nodes):
                        cases[used, j] = cases[1, j]
                    labels[used], used = vote, used + 1
                for i in range(used):
                    pull = -missed * (i > 0)
                    if labels[i] == vote:
                        pull += (1 - right) / max(chances[v, c, 0], 1e-12)
                    for j in range(nodes):
                        cases[i, j] *= ratio[j] * (1 + weight * pull * drawn[j])
                if (v - first) % 8 == 7:  # Many votes would overflow.
                    top = cases[:used].max()
                    cases[:used] /= top
                    scale += np.log(top)
            alone, rivalled, rest = 0.0, 0.0, 1.0
            for i in range(used - 1, -1, -1):
                alone = 0.0
                for j in range(nodes):
                    alone += cases[i, j]
                share = rivals[c, labels[i]] if i > 1 else max(rest, 0.0)
                rivalled, rest = rivalled + share * alone, rest - share
            total = (1 - rivalry) * alone + rivalry * rivalled
            found[t, c] += scale + np.log(total)
            slopes[t, c] = (rivalled - alone) / total
        first = last
