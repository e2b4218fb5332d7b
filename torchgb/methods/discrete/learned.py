"""Dawid and Skene's model with a prior that is learned from the votes.

`collapsed` fits the classes, and `workers` has the prior. `hardness` then finds how far workers
err together, which makes the labels less sure. Gold tasks show how far to trust the result.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import entr, gammaln, log_softmax, softmax

from torchgb.core.runtime.monitor import Monitor
from torchgb.methods.discrete.collapsed import SETTLED, TUNED_AT, Collapsed
from torchgb.methods.discrete.hardness import hardened, refitted
from torchgb.methods.discrete.shares import Shares
from torchgb.methods.discrete.votes import Votes

_LOG_TRUST, _TRUST_SD = np.linspace(-3, 1.5, 46), 0.5  # A power of the probabilities, in logs.


class Aggregate(NamedTuple):
    """A fit, for T tasks, W workers and K classes."""

    probabilities: np.ndarray  # (T, K)
    counts: np.ndarray  # (W, true, vote): the prior plus the votes
    shares: Shares
    settled: bool
    info: dict[str, float]


def fit_learned(
    votes: Votes, given: np.ndarray | None, shares: np.ndarray | None, steps: int, monitor: Monitor
) -> Aggregate:
    """Fit in at most so many steps. `given` are particular workers' priors, and else zeros."""
    fit, known = _independent(votes, given, shares, steps, monitor), votes.gold >= 0
    run, workers = fit.run, fit.workers
    hardness = refitted(fit, steps)
    # The labels keep the first fit's workers, which label real crowds better than the others.
    counts, fit.rivalry = fit.counted(), 0.0
    logs = hardened(fit).log_joint(counts)[0]
    odds = np.log((run.q[known].sum(0) + 1) / (run.q[~known].sum(0) + 1))
    trust = _trust(logs[known], odds, votes.gold[known])
    info = {"matrix_strength": workers.strength, "trust": trust} | hardness.info
    return Aggregate(
        fit.with_gold(softmax(trust * logs, 1)),
        fit.prior() + counts,
        hardness.shares(),
        run.change <= 10 * SETTLED,
        info | {"elbo": _elbo(run.q, fit.by_cell, fit.prior(), shares)},
    )


def hardness_of(votes: Votes, shares: np.ndarray | None, steps: int) -> dict[str, float]:
    """Return only how far the workers err together, as `fit_learned` has it in `info`."""
    fit = _independent(votes, None, shares, steps, Monitor("crowd", progress=False))
    return refitted(fit, steps).info


def _independent(
    votes: Votes, given: np.ndarray | None, shares: np.ndarray | None, steps: int, monitor: Monitor
) -> Collapsed:
    """Fit the classes as if the workers erred independently."""
    fit = Collapsed(votes, given, shares)
    run, workers = fit.run, fit.workers

    def unfinished() -> bool:
        return run.done < steps and (run.change > SETTLED or run.done <= TUNED_AT[-2])

    monitor.phase("fitting", steps)
    for _ in monitor.checkpoint.loop("classes", unfinished, run=run, workers=workers):
        fit.step()
        if monitor.logging:
            bound = _elbo(run.q, fit.by_cell, fit.prior(), shares)
            monitor.scalars("fit", {"elbo": bound, "change": run.change}, run.done)
        monitor.reach(run.done)
    return fit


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
    q: np.ndarray, by_cell: sparse.csc_array, prior: np.ndarray, shares: np.ndarray | None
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
