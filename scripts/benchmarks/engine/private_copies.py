"""What two methods gain by loops of their own, over the shared engine and operators.

Each pair is one log density or loss with its gradient, on one thread.
"""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchgb.infer.mcmc.native.hmc import compile_density
from torchgb.methods.binned.solver.fused import FusedProblem
from torchgb.methods.binned.solver.problem import Problem, TrainingRows
from torchgb.methods.quantification.two_stage import prevalence, prevalence_hmc

RNG = np.random.default_rng(0)


def report(name: str, own: Callable, shared: Callable) -> None:
    first, second = (min(timeit.repeat(call, number=1, repeat=9)) for call in (own, shared))
    print(f"{name:36}{1e3 * first:8.2f} ms own{1e3 * second:8.2f} ms shared{second / first:6.1f}x")


def populations(classes: int, draws: int = 2048, steps: int = 50) -> None:
    """Whole leapfrog steps in vector lanes, beside the compiled gradients alone of as many."""
    matrices = RNG.dirichlet(np.ones(classes), (draws, classes))
    sums, alpha = 200 * RNG.dirichlet(np.ones(classes)), np.ones((1, classes))
    lanes = prevalence._bind(prevalence._in_lanes(matrices), sums, alpha, np.eye(classes))
    work = prevalence_hmc.Work.allocate(classes, classes)
    states = np.full((1, len(lanes.matrices), classes, prevalence_hmc.LANES), 9.0)
    counts = torch.from_numpy(sums)

    def density(log_g: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        g = log_g.exp()
        return (counts * (g @ matrix[0]).log() + log_g - g).sum(-1), g[:, :0], g[:, :0]

    positions = RNG.normal(size=(draws, classes))
    program = compile_density(density, positions[0], matrices[0])
    report(
        f"prevalence given {classes} x {classes} matrices",
        lambda: prevalence_hmc.advance(lanes, states, work, RNG, 0.1, float(steps), 1),
        lambda: [program(positions, matrices) for _ in range(steps)],
    )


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
    populations(5)
    populations(20)
    binned()
