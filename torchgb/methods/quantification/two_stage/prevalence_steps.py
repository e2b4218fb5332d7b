"""Steps of chains for the prevalence given the matrices. Each chain has its own matrices.

The chains move `g = total * p`, where the total has a Gamma density as tight as the data's. Then

    log density = sum_i alpha_i log g_i + sum_j sums_j log (M'g)_j - sum_i g_i,

in the coordinates `log g`. For `y >= 1` we set `g = y^2 / 4`. In those coordinates no direction
has an sd below about 1, whatever the number of rows, so one step size serves all data. Below 1,
`log g` goes on as a parabola, which gives a share near zero a smooth tail under any prior.

A compiled step takes a block of chains. They are the last axis of its inputs, so that it vectorises
however few the classes are.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgb.compiler import Function, compile_function, loop
from torchgb.core.linalg import FLOOR
from torchgb.core.placement import CPU, on_device
from torchgb.infer.mcmc.base import evaluate
from torchgb.infer.mcmc.hmc import JITTER, Hamiltonian

_MOST_SETTLING = 5000


class Target(NamedTuple):
    """The constants of a block of chains, for C classes and J = K * C columns."""

    matrices: Any  # (C, J, chains)
    sums: Any  # (J,), times eta
    prior: Any  # (components, C, chains or 1): an equal mixture of Dirichlets
    norms: Any  # (components,): their log normalising constants
    excess: Any  # (components,): the mean total concentration less each one's own
    scale: Any  # (C, C), symmetric: a momentum moves y by scale @ momentum


class Steps(NamedTuple):
    """`_settle` and `_advance`, compiled."""

    settle: Function
    advance: Function


def to_positions(g: np.ndarray) -> np.ndarray:
    """Return y, having raised g to at least 1/4."""
    return 2 * np.sqrt(np.maximum(g, 0.25))


def to_log_amounts(y: np.ndarray) -> np.ndarray:
    """Return log g, up to a constant."""
    below = np.minimum(y - 1, 0)
    return 2 * np.log(np.maximum(y, 1)) + below * (2 - below)


@functools.lru_cache(16)
def compiled_steps(matrices: tuple[int, ...], prior: tuple[int, ...]) -> Steps:
    """Compile the steps for a `Target` whose matrices and prior have these shapes."""
    (classes, columns, chains), rng = matrices, np.random.default_rng(0)
    shapes = matrices, (columns,), prior, prior[:1], prior[:1]
    target = *(rng.uniform(0.5, 1, shape) for shape in shapes), np.eye(classes)
    y = rng.uniform(0.5, 3, (classes, chains))
    with torch.inference_mode(False), on_device(CPU):
        settle, advance = (
            [torch.tensor(x, dtype=torch.float64) for x in (y, *own, *target)]
            for own in ([1.0], [0.0, 0.1, 2.0])
        )
        return Steps(
            compile_function(_settle, settle).ready(),
            compile_function(_advance, advance, state=2).ready(),
        )


def log_density(target: Target, alpha: Tensor, excess: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return it and its gradient at y (chains, C), under one component of the prior."""
    g, log_g, bend, log_slope = _amounts(y)
    matrices, total = target.matrices.permute(2, 0, 1), g.sum(-1) + FLOOR
    fitted = (g.unsqueeze(-1) * matrices).sum(1) + FLOOR
    value = (alpha * log_g + log_slope).sum(-1) + (target.sums * fitted.log()).sum(-1)
    pull = (matrices * (target.sums / fitted).unsqueeze(1)).sum(-1)
    in_log = alpha + g * (pull + (excess / total - 1).unsqueeze(-1))
    return value + excess * total.log() - total, in_log * 2 * bend.where(y >= 1, 2 - y) - bend


def _amounts(y: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return g and log g. With slope = d log g / dy, add -d log slope / dy and log (slope / 2)."""
    bend, tail, above = 1 / (1 + (y - 1).abs()), (y - 1) * (3 - y), y >= 1
    g, log_bend = (y * y).where(above, tail.exp()) / 4, bend.log()
    return (
        g,
        (-2 * log_bend).where(above, tail) - math.log(4),
        bend,
        log_bend.where(above, -log_bend),
    )


def _settle(start: Tensor, tolerance: Tensor, *constants: Tensor) -> tuple[Tensor]:
    """Move each chain near its mode under the first component, by momentum with restarts."""
    target = Target(*constants)

    def move(y: Tensor, momentum: Tensor, _: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gradient = log_density(target, target.prior[0].T, target.excess[0], y)[1]
        kept = momentum.where((gradient * momentum).sum(-1, keepdim=True) > 0, 0)
        limit = 1 + y.abs() / 2
        momentum = (kept + 0.6 * gradient).clamp(-limit, limit)
        return y + momentum, momentum, gradient.abs().amax()

    state = start.T, torch.zeros_like(start.T), tolerance
    return (loop(move, _MOST_SETTLING, *state, until=lambda *new: new[2] <= tolerance)[0].T,)


def _advance(
    y: Tensor, accepted: Tensor, step_size: Tensor, leapfrog_steps: Tensor, *constants: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw each chain's component of the prior, and take a Hamiltonian step under it."""
    target, chains = Target(*constants), y.shape[1]
    density = functools.partial(log_density, target, *_component(target, y.T))
    count = 1 + (leapfrog_steps * step_size.new_empty(()).uniform_(1 - JITTER, 1 + JITTER)).floor()
    transition = Hamiltonian(step_size.expand(chains), count, target.scale)
    state, info = transition.step(density, evaluate(density, y.T))
    return state.position.T, accepted + info.acceptance.mean(), state.position.T


def _component(target: Target, y: Tensor) -> tuple[Tensor, Tensor]:
    """Draw by the Gumbel-max trick, and return the concentrations (chains, C) and the excess."""
    prior = target.prior.permute(2, 0, 1)
    if prior.shape[1] == 1:
        return prior[:, 0], target.excess
    g, log_g, _, _ = _amounts(y)
    scores = target.norms + target.excess * (g.sum(-1, keepdim=True) + FLOOR).log()
    scores = scores + (prior * log_g.unsqueeze(1)).sum(-1)
    scores = scores - torch.empty_like(scores).exponential_().log()
    chosen = (scores == scores.amax(-1, keepdim=True)).to(y)
    return (chosen.unsqueeze(-1) * prior).sum(1), (chosen * target.excess).sum(-1)
