"""Dawid and Skene's model with a prior that is learned from the votes.

The classes are fitted by collapsed variational updates, in which a task sees every count but its
own (Asuncion et al. 2009, "On Smoothing and Inference for Topic Models"). `workers` has the prior.

Workers err together on hard tasks. So in the end each task adds a Gaussian term of its own to the
logit of a right vote, whose sd is learned too. Gold tasks then show how far to trust the result.
"""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import entr, expit, gammaln, log_softmax, logit, softmax

from torchgb.core.runtime.monitor import Monitor
from torchgb.methods.discrete.held_out import add_held_out, ballots_of, votes_by_cell
from torchgb.methods.discrete.shares import share_covariance
from torchgb.methods.discrete.votes import Votes
from torchgb.methods.discrete.workers import Workers

_SETTLED = 2e-4  # The mean change of a task's probabilities.
_TUNED_AT = (2, 6, 10, 20)  # The steps at which the prior's strength is chosen.
_HARDNESS = np.arange(13) / 4  # The sds of a task's own term that are tried,
_MOST_TRIED = 2**18  # on about so many votes times classes.
_USUAL_HARDNESS = 0.5  # The mean of that sd's exponential prior.
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(7)
_LOG_TRUST, _TRUST_SD = np.linspace(-3, 1.5, 46), 0.5  # A power of the probabilities, in logs.


class Aggregate(NamedTuple):
    """A fit, for T tasks, W workers and K classes."""

    probabilities: np.ndarray  # (T, K)
    counts: np.ndarray  # (W, true, vote): the prior plus the votes
    covariance: np.ndarray  # (K, K), of the classes' shares
    settled: bool
    info: dict[str, float]


def fit_learned(
    votes: Votes, given: np.ndarray | None, shares: np.ndarray | None, steps: int, monitor: Monitor
) -> Aggregate:
    """Fit in at most so many steps. `given` are particular workers' priors, and else zeros."""
    size, tasks, count = len(votes.classes), len(votes.tasks), len(votes.workers)
    ballots, known, eye = ballots_of(votes), votes.gold >= 0, np.eye(size)
    by_cell = votes_by_cell(votes, ballots)
    tallies = by_cell.T @ np.tile(eye, (count, 1))
    cast, workers = tallies.sum(1, keepdims=True), Workers(count, tallies.sum(0))
    telling = (cast > 1.5) | known[:, None]  # A lone vote would only confirm itself.
    learned = np.ones((count, 1, 1), bool) if given is None else given[:, :1, :1] == 0

    def counted(q: np.ndarray) -> np.ndarray:
        return (by_cell @ (q * telling)).reshape(count, size, size).swapaxes(1, 2).copy()

    def prior() -> np.ndarray:
        own = workers.strength * workers.centre
        return own if given is None else np.where(learned, own, given)

    def log_joint(q: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return each task's log probability (T, K) of a class and its votes, given all others."""
        typical = q * ~known[:, None]  # Gold tasks may have been chosen by their class.
        found = (
            np.log(typical.sum(0) + 1 - typical)
            if shares is None
            else np.tile(np.log(shares), (tasks, 1))
        )
        rows, totals = prior(), counts.sum(2)
        mass, covariance = rows.sum(2), workers.covariance * learned
        matrices = counts, rows / mass[..., None], mass, totals, workers.worth(totals), covariance
        add_held_out(found, ballots, q * telling, *matrices)
        return found

    def with_gold(q: np.ndarray) -> np.ndarray:
        q[known] = eye[votes.gold[known]]
        return q

    run = SimpleNamespace(q=with_gold((tallies + 1e-9) / (cast + 1e-9 * size)), change=1.0, done=0)
    run.last, run.streak = 0 * run.q, 0

    def unfinished() -> bool:
        return run.done < steps and (run.change > _SETTLED or run.done <= _TUNED_AT[-2])

    monitor.phase("fitting", steps)
    for step in monitor.checkpoint.loop("classes", unfinished, run=run, workers=workers):
        counts = counted(run.q)
        for _ in range(1 if step else 4):
            workers.update(counts * learned)
        if step in _TUNED_AT:
            workers.choose_strength(counts * learned)
        move = with_gold(softmax(log_joint(run.q, counts), 1)) - run.q
        # Momentum, which starts afresh when it overshoots. A rare class's share moves very slowly.
        run.streak = run.streak + 1 if np.vdot(move, run.last) > 0 and step > _TUNED_AT[0] else 0
        ahead = np.maximum(run.q + 0.9 * move + run.streak / (run.streak + 3) * run.last, 0)
        ahead /= np.einsum("tc->t", ahead)[:, None]
        run.q, run.last, run.done = ahead, ahead - run.q, step + 1
        run.change = float(max(np.abs(move).sum(), np.abs(run.last).sum()) / tasks)
        if monitor.logging:
            bound = _elbo(run.q, by_cell, prior(), shares)
            monitor.scalars("fit", {"elbo": bound, "change": run.change}, run.done)
        monitor.reach(run.done)

    counts = counted(run.q)
    logs, hardness = _with_hard_tasks(
        log_joint(run.q, counts), by_cell, prior() + counts, votes.gold
    )
    odds = np.log((run.q[known].sum(0) + 1) / (run.q[~known].sum(0) + 1))
    trust = _trust(logs[known], odds, votes.gold[known])
    terms = workers.loose_terms(learned) if learned.any() else []
    info = {"matrix_strength": workers.strength, "hardness": hardness, "trust": trust}
    return Aggregate(
        with_gold(softmax(trust * logs, 1)),
        prior() + counts,
        share_covariance(
            by_cell, run.q, prior() + counts, prior(), terms, ~known & (shares is None)
        ),
        run.change <= 10 * _SETTLED,
        info | {"elbo": _elbo(run.q, by_cell, prior(), shares)},
    )


def _with_hard_tasks(
    logs: np.ndarray, by_cell: sparse.csr_array, counts: np.ndarray, gold: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the log joints (T, K) with each task's own term summed out, and that term's sd."""
    size, by_task, masses = logs.shape[1], by_cell.T.tocsr(), _MASSES / _MASSES.sum()
    right = logit(np.clip(np.einsum("wkk->wk", counts) / counts.sum(2), 1e-6, 1 - 1e-6))

    def summed(sd: float, votes: sparse.csr_array) -> np.ndarray:
        # Stretched like this, the logits keep a worker's mean accuracy about as it is.
        chances = expit(right * (1 + 0.346 * sd**2) ** 0.5 + sd * _NODES[:, None, None])
        mean, total = np.tensordot(masses, chances, 1), np.zeros((votes.shape[0], size))
        for mass, chance in zip(masses, chances.clip(1e-12, 1 - 1e-12), strict=True):
            ratios = np.where(
                np.eye(size, dtype=bool),
                (chance / mean)[:, None],
                ((1 - chance) / (1 - mean))[:, None],
            )
            total += mass * np.exp(np.minimum(votes @ np.log(ratios).reshape(-1, size), 600))
        return np.log(total + 1e-300)

    some = np.flatnonzero(
        (gold >= 0) | (np.arange(len(gold)) % (1 + by_task.nnz * size // _MOST_TRIED) == 0)
    )
    own = np.where(
        (gold[some, None] < 0) | (gold[some, None] == np.arange(size)), logs[some], -np.inf
    )
    own, votes = softmax(own, 1), by_task[some]
    heights = [np.log((own * np.exp(summed(sd, votes))).sum(1) + 1e-300).sum() for sd in _HARDNESS]
    sd = float(softmax(heights - _HARDNESS / _USUAL_HARDNESS) @ _HARDNESS)
    return logs + summed(sd, by_task), sd


def _trust(logs: np.ndarray, odds: np.ndarray, gold: np.ndarray) -> float:
    """Return the power of the probabilities that best foresees the gold tasks' labels.

    `odds` are each class's log odds of being chosen for a gold task.
    """
    at = np.arange(len(gold)), gold
    heights = np.array([log_softmax(np.exp(own) * logs + odds, 1)[at].sum() for own in _LOG_TRUST])
    return (
        float(np.exp(softmax(heights - (_LOG_TRUST / _TRUST_SD) ** 2 / 2) @ _LOG_TRUST))
        if len(gold)
        else 1.0
    )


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
