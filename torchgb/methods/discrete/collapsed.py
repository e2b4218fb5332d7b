"""Collapsed variational updates of the tasks' classes, in which a task sees all counts but its own.

They follow Asuncion et al. 2009, "On Smoothing and Inference for Topic Models".
"""

from types import SimpleNamespace

import numpy as np
from scipy.special import logsumexp, softmax

from torchgb.methods.discrete.hard_tasks import add_hardness
from torchgb.methods.discrete.held_out import add_held_out, ballots_of, votes_by_cell
from torchgb.methods.discrete.shares import share_covariance
from torchgb.methods.discrete.votes import Votes
from torchgb.methods.discrete.workers import Workers

SETTLED = 2e-4  # The mean change of a task's probabilities.
TUNED_AT = (2, 6, 10, 20)  # The steps at which the prior's strength is chosen.


class Collapsed:
    """A fit in progress, for T tasks, W workers and K classes. Its state is `run` and `workers`.

    Args:
        given: (W, true, vote): particular workers' priors, and else zeros.
        shares: The classes' prior shares, if they are fixed.
    """

    def __init__(self, votes: Votes, given: np.ndarray | None, shares: np.ndarray | None) -> None:
        size, count = len(votes.classes), len(votes.workers)
        self._gold, self._given, self._shares = votes.gold, given, shares
        self._ballots, self._known = ballots_of(votes), votes.gold >= 0
        self.by_cell = votes_by_cell(votes, self._ballots)
        tallies = self.by_cell.T @ np.tile(np.eye(size), (count, 1))
        cast = tallies.sum(1, keepdims=True)
        self._telling = (cast > 1.5) | self._known[:, None]  # A lone vote would confirm itself.
        self._learned = np.ones((count, 1, 1), bool) if given is None else given[:, :1, :1] == 0
        #: The tasks from which the classes' prior shares are learned.
        self.typical = ~self._known & (shares is None)
        self.hardness, self.rivalry = 0.0, 0.5
        self.workers = Workers(count, tallies.sum(0))
        q = self.with_gold((tallies + 1e-9) / (cast + 1e-9 * size))
        self.run = SimpleNamespace(q=q, last=0 * q, streak=0, change=1.0, done=0)

    def counted(self) -> np.ndarray:
        """Return the votes' expected counts (W, true, vote)."""
        size = self.run.q.shape[1]
        cells = self.by_cell @ (self.run.q * self._telling)
        return cells.reshape(-1, size, size).swapaxes(1, 2).copy()

    def prior(self) -> np.ndarray:
        """Return the Dirichlet prior (W, true, vote)."""
        own = self.workers.strength * self.workers.centre
        return own if self._given is None else np.where(self._learned, own, self._given)

    def with_gold(self, q: np.ndarray) -> np.ndarray:
        """Put the known classes into probabilities (T, K)."""
        q[self._known] = np.eye(q.shape[1])[self._gold[self._known]]
        return q

    def log_joint(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return each task's log probability (T, K) of a class and its votes, given all others.

        With hard tasks, their slopes in `rivalry` come too.
        """
        found, workers, rows, totals = self._log_prior(), self.workers, self.prior(), counts.sum(2)
        mass, covariance = rows.sum(2), workers.covariance * self._learned
        matrices = counts, rows / mass[..., None], mass, totals, workers.worth(totals), covariance
        kept = np.empty((len(self._ballots.task) if self.hardness else 0, found.shape[1], 2))
        add_held_out(found, self._ballots, self.run.q * self._telling, *matrices, kept)
        if not self.hardness:
            return found, None
        hard = self.hardness, self.rivalry
        return found, add_hardness(found, self._ballots, kept, rows + counts, *hard)

    def height(self) -> float:
        """Return, up to a constant, the log chance of each task's votes given all other tasks."""
        logs, at = self.log_joint(self.counted())[0], (self._known, self._gold[self._known])
        return float(logsumexp(logs[~self._known], 1).sum() + (logs - self._log_prior())[at].sum())

    def covariance(self) -> np.ndarray:
        """Return the covariance (K, K) of the classes' shares."""
        terms = self.workers.loose_terms(self._learned) if self._learned.any() else []
        prior = self.prior()
        counts = prior + self.counted()
        return share_covariance(self.by_cell, self.run.q, counts, prior, terms, self.typical)

    def step(self) -> None:
        """Update the workers' prior, and then the classes."""
        run, counts = self.run, self.counted()
        for _ in range(1 if run.done or self.hardness else 4):
            self.workers.update(counts * self._learned)
        # Fits of several hardnesses are compared, so they keep one strength.
        if run.done in TUNED_AT and not self.hardness:
            self.workers.choose_strength(counts * self._learned)
        logs, slopes = self.log_joint(counts)
        q = self.with_gold(softmax(logs, 1))
        if slopes is not None:
            self._update_rivalry(np.einsum("tc,tc->t", q, slopes))
        move = q - run.q
        # Momentum, which starts afresh when it overshoots. A rare class's share moves very slowly.
        onward = np.vdot(move, run.last) > 0 and run.done > TUNED_AT[0]
        run.streak = run.streak + 1 if onward else 0
        ahead = np.maximum(run.q + 0.9 * move + run.streak / (run.streak + 3) * run.last, 0)
        ahead /= np.einsum("tc->t", ahead)[:, None]
        run.q, run.last, run.done = ahead, ahead - run.q, run.done + 1
        run.change = float(max(np.abs(move).sum(), np.abs(run.last).sum()) / len(q))

    def _log_prior(self) -> np.ndarray:
        if self._shares is not None:
            return np.tile(np.log(self._shares), (len(self._gold), 1))
        typical = self.run.q * ~self._known[:, None]  # Gold tasks may be chosen by their class.
        return np.log(typical.sum(0) + 1 - typical)

    def _update_rivalry(self, slopes: np.ndarray) -> None:
        """Take a Newton step, as if one more task had a rival and one had none."""
        now = self.rivalry
        slopes = np.append(slopes, [1 / now, -1 / (1 - now)])
        self.rivalry = float(
            np.clip(now + slopes.sum() / (slopes @ slopes), now / 2, (1 + now) / 2)
        )
