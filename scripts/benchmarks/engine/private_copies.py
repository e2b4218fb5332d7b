"""What the binned classifier gains by a loop of its own, over the shared operator.

Each pair is one loss with its gradient, on one thread.
"""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from torchgb.methods.binned.solver.fused import FusedProblem
from torchgb.methods.binned.solver.problem import Problem, TrainingRows

RNG = np.random.default_rng(0)


def report(name: str, own: Callable, shared: Callable) -> None:
    first, second = (min(timeit.repeat(call, number=1, repeat=9)) for call in (own, shared))
    print(f"{name:36}{1e3 * first:8.2f} ms own{1e3 * second:8.2f} ms shared{second / first:6.1f}x")


def binned(count: int = 4800, features: int = 500, types: int = 12) -> None:
    x, allowed = (
        RNG.normal(size=(count, features)),
        np.eye(types, dtype=bool)[np.arange(count) % 12],
    )
    moments, shares = np.stack([x.mean(0), x.std(0)]), np.full(count, 1 / count)
    rows = TrainingRows(x, moments, np.ones((count, 1)), allowed, shares, np.eye(types))
    like = torch.zeros(())
    for kept in (50, features):
        own, shared = (
            kind(rows, like).pick(torch.arange(kept)) for kind in (FusedProblem, Problem)
        )
        weights = 0.01 * torch.randn(1 + kept, types)
        report(
            f"binned loss, {kept} features", partial(own.at, weights), partial(shared.at, weights)
        )


if __name__ == "__main__":
    torch.set_num_threads(1)
    binned()
