"""The loss over rows that lie on several ranks. Each evaluation sends one gradient."""

import copy
from typing import Self

from torch import Tensor

from torchgb.methods.binned.data.matrices import Shard
from torchgb.methods.binned.solver.fused import FusedProblem
from torchgb.methods.binned.solver.problem import Point, Problem, TrainingRows


def problem_for(rows: TrainingRows, like: Tensor) -> Problem:
    """Return the quickest form of the problem on the device of `like`."""
    if isinstance(rows.x, Shard):
        return ShardedProblem(rows, like)
    return (FusedProblem if like.is_cpu else Problem)(rows, like)


class ShardedProblem(Problem):
    """Its logits are those of this rank's rows, in the local problem's own layout."""

    def _store(self, rows: TrainingRows) -> None:
        own, self._ranks = rows.x.own, rows.x.ranks
        parts = {name: getattr(rows, name)[own] for name in ("terms", "allowed", "shares")}
        local = rows._replace(x=rows.x.local, **parts)
        self._local = problem_for(local, self.like) if own.any() else None

    def pick(self, features: Tensor) -> Self:
        part = copy.copy(self)
        part._local = self._local and self._local.pick(features)
        return part

    def loss(self, weights: Tensor) -> Tensor:
        own = self._local.loss(weights) if self._local else weights.new_zeros(()).double()
        return self._ranks.sum(own)[0]

    def at(
        self, weights: Tensor, before: Tensor | None = None, momentum: Tensor | float | None = None
    ) -> Point:
        zero = weights.new_zeros(()).double()
        own = Point(weights[:0], zero, zero, weights.new_zeros(weights.shape))
        own = self._local.at(weights, before, momentum) if self._local else own
        return Point(own.logits, *self._ranks.sum(*own[1:]))
