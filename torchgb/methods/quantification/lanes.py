"""Hamiltonian chains for the prevalence given the matrices, many side by side, compiled.

Each chain has its own matrices. Chains are the last axis of every array, in blocks of `LANES`,
so every inner loop vectorises however few the classes are.

The chains move `g = total * p`, where the total has a Gamma density as tight as the data's. Then

    log density = sum_i alpha_i log g_i + sum_j sums_j log (M'g)_j - sum_i g_i,

in the coordinates `log g`. For `y >= 1` we set `g = y^2 / 4`. In those coordinates no direction
has an sd below about 1, whatever the number of rows, so one step size serves all data. Below 1,
`log g` goes on as a parabola, which gives a share near zero a smooth tail under any prior.
"""

import math
from typing import NamedTuple

import numpy as np

from torchgb.infer.hamiltonian import JITTER
from torchgb.kernels.simd import compiled, exp, inner, log
from torchgb.methods.quantification.target import FLOOR

LANES = 64
_MOST_SETTLING = 5000


class Lanes(NamedTuple):
    """Constants for B blocks of chains, C classes and J = K * C columns."""

    matrices: np.ndarray  # (B, C, J, LANES)
    sums: np.ndarray  # (J,), times eta
    prior: np.ndarray  # (B, components, C, LANES): an equal mixture of Dirichlets
    norms: np.ndarray  # (components,): their log normalising constants
    excess: np.ndarray  # (components,): the mean total concentration less each one's own
    scale: np.ndarray  # (C, C), symmetric: a momentum moves y by scale @ momentum


class Work(NamedTuple):
    """One block's scratch space."""

    y: np.ndarray  # (C, LANES), as are the next seven
    g: np.ndarray
    log_g: np.ndarray
    slope: np.ndarray  # d log g / dy
    bend: np.ndarray  # -d log slope / dy
    force: np.ndarray
    momentum: np.ndarray
    alpha: np.ndarray  # Of the chosen component.
    fitted: np.ndarray  # (J, LANES), as is the next
    ratio: np.ndarray
    excess: np.ndarray  # (LANES,), as are the rest
    total: np.ndarray
    log_total: np.ndarray
    stride: np.ndarray
    gain: np.ndarray
    score: np.ndarray
    best: np.ndarray

    @classmethod
    def allocate(cls, classes: int, columns: int) -> "Work":
        shapes = [(classes, LANES)] * 8 + [(columns, LANES)] * 2 + [(LANES,)] * 7
        return cls(*map(np.zeros, shapes))


def to_positions(g: np.ndarray) -> np.ndarray:
    """Return y, having raised g to at least 1/4."""
    return 2 * np.sqrt(np.maximum(g, 0.25))


def to_log_amounts(y: np.ndarray) -> np.ndarray:
    """Return log g, up to a constant."""
    below = np.minimum(y - 1, 0)
    return 2 * np.log(np.maximum(y, 1)) + below * (2 - below)


@compiled
def settle(lanes: Lanes, positions: np.ndarray, work: Work, tolerance: float) -> None:
    """Move each chain near its mode under the first component, by momentum with restarts."""
    y, force, momentum, power = work.y, work.force, work.momentum, work.gain
    for b in range(len(positions)):
        for i in range(len(y)):
            for c in range(LANES):
                y[i, c], momentum[i, c] = positions[b, i, c], 0.0
                work.alpha[i, c], work.excess[c] = lanes.prior[b, 0, i, c], lanes.excess[0]
        for _ in range(_MOST_SETTLING):
            _place(lanes.matrices[b], work)
            _pull(lanes.matrices[b], lanes.sums, work)
            unsettled = 0
            for c in range(LANES):
                power[c] = 0.0
            for i in range(len(y)):
                for c in range(LANES):
                    power[c] += force[i, c] * momentum[i, c]
                    unsettled += abs(force[i, c]) > tolerance
            if not unsettled:
                break
            for i in range(len(y)):
                for c in range(LANES):
                    speed = (momentum[i, c] if power[c] > 0 else 0.0) + 0.6 * force[i, c]
                    limit = 1 + abs(y[i, c]) / 2
                    momentum[i, c] = min(max(speed, -limit), limit)
                    y[i, c] += momentum[i, c]
        for i in range(len(y)):
            for c in range(LANES):
                positions[b, i, c] = y[i, c]


@compiled
def advance(
    lanes: Lanes,
    states: np.ndarray,
    work: Work,
    rng: np.random.Generator,
    step: float,
    leaps: float,
    thin: int,
) -> float:
    """Go on from the last of `states` (kept, B, C, LANES), and refill them all.

    Returns:
        The share of trajectories that were accepted.
    """
    y, force, momentum, stride, gain = work.y, work.force, work.momentum, work.stride, work.gain
    accepted, iterations = 0, len(states) * thin
    for b in range(states.shape[1]):
        matrices = lanes.matrices[b]
        for iteration in range(iterations):
            before, after = states[(iteration - 1) // thin, b], states[iteration // thin, b]
            for i in range(len(y)):
                for c in range(LANES):
                    y[i, c], momentum[i, c] = before[i, c], rng.standard_normal()
            for c in range(LANES):
                stride[c] = step * (1 + JITTER * (2 * rng.random() - 1))
                gain[c] = rng.standard_exponential()
            _place(matrices, work)
            _add_height(lanes.sums, work, -1.0)
            _choose_component(lanes, b, rng, work)
            _add_prior(work, -1.0)
            _pull(matrices, lanes.sums, work)
            for leap in range(1 + int(leaps * (1 + JITTER * (2 * rng.random() - 1)))):
                _push(lanes.scale, force, stride, 1.0 if leap else 0.5, momentum, work.score)
                _push(lanes.scale, momentum, stride, 1.0, y, work.score)
                _place(matrices, work)
                _pull(matrices, lanes.sums, work)
            _push(lanes.scale, force, stride, 0.5, momentum, work.score)
            _add_height(lanes.sums, work, 1.0)
            _add_prior(work, 1.0)
            for i in range(len(y)):
                for c in range(LANES):
                    after[i, c] = y[i, c] if gain[c] > 0 else before[i, c]
            for c in range(LANES):
                accepted += gain[c] > 0
    return accepted / (states.shape[1] * LANES * iterations)


@inner
def _push(
    scale: np.ndarray,
    rate: np.ndarray,
    stride: np.ndarray,
    part: float,
    state: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add `part * stride * scale @ rate` to `state`."""
    for i in range(len(state)):
        for c in range(LANES):
            scratch[c] = 0.0
        for m in range(len(state)):
            entry = part * scale[i, m]
            for c in range(LANES):
                scratch[c] += entry * rate[m, c]
        for c in range(LANES):
            state[i, c] += stride[c] * scratch[c]


@inner
def _place(matrices: np.ndarray, work: Work) -> None:
    """Compute g, its slope, its total and M'g."""
    y, g, slope, total, fitted = work.y, work.g, work.slope, work.total, work.fitted
    for c in range(LANES):
        total[c] = FLOOR
    for i in range(len(y)):
        small = 0
        for c in range(LANES):
            g[i, c] = y[i, c] * y[i, c] / 4
            work.bend[i, c] = 1 / (1 + abs(y[i, c] - 1))
            slope[i, c] = 2 * (work.bend[i, c] if y[i, c] >= 1 else 2 - y[i, c])
            small += y[i, c] < 1
        for c in range(LANES if small else 0):
            tail = exp((y[i, c] - 1) * (3 - y[i, c])) / 4
            g[i, c] = g[i, c] if y[i, c] >= 1 else tail
        for c in range(LANES):
            total[c] += g[i, c]
    for j in range(len(fitted)):
        for c in range(LANES):
            fitted[j, c] = FLOOR
        for i in range(len(y)):
            for c in range(LANES):
                fitted[j, c] += matrices[i, j, c] * g[i, c]


@inner
def _pull(matrices: np.ndarray, sums: np.ndarray, work: Work) -> None:
    """Compute the gradient in y, with that of the Jacobian."""
    y, g, force, ratio, shared = work.y, work.g, work.force, work.ratio, work.score
    for j in range(len(sums)):
        for c in range(LANES):
            ratio[j, c] = sums[j] / work.fitted[j, c]
    for c in range(LANES):
        shared[c] = work.excess[c] / work.total[c] - 1
    for i in range(len(y)):
        for c in range(LANES):
            force[i, c] = shared[c]
        for j in range(len(sums)):
            for c in range(LANES):
                force[i, c] += matrices[i, j, c] * ratio[j, c]
        for c in range(LANES):
            in_log = work.alpha[i, c] + g[i, c] * force[i, c]
            force[i, c] = work.slope[i, c] * in_log - work.bend[i, c]


@inner
def _choose_component(lanes: Lanes, b: int, rng: np.random.Generator, work: Work) -> None:
    """Draw each chain's component of the prior, by the Gumbel-max trick."""
    prior, score, best = lanes.prior[b], work.score, work.best
    for m in range(len(prior)):
        for c in range(LANES):
            score[c] = rng.standard_exponential() if len(prior) > 1 else 1.0
        for c in range(LANES):
            score[c] = lanes.norms[m] + lanes.excess[m] * work.log_total[c] - log(score[c])
        for i in range(len(work.y)):
            for c in range(LANES):
                score[c] += prior[m, i, c] * work.log_g[i, c]
        for c in range(LANES):
            best[c] = score[c] if m == 0 else max(best[c], score[c])
            work.excess[c] = lanes.excess[m] if score[c] == best[c] else work.excess[c]
        for i in range(len(work.y)):
            for c in range(LANES):
                work.alpha[i, c] = prior[m, i, c] if score[c] == best[c] else work.alpha[i, c]


@inner
def _add_height(sums: np.ndarray, work: Work, sign: float) -> None:
    """Take the logs. Add `sign` times the log density, without the prior, to `work.gain`."""
    y, gain = work.y, work.gain
    for c in range(LANES):
        work.log_total[c] = log(work.total[c])
        gain[c] -= sign * work.total[c]
    for i in range(len(y)):
        for c in range(LANES):
            log_bend = log(work.bend[i, c])
            tail = (y[i, c] - 1) * (3 - y[i, c])
            work.log_g[i, c] = (-2 * log_bend if y[i, c] >= 1 else tail) - math.log(4)
            log_slope = log_bend if y[i, c] >= 1 else -log_bend
            gain[c] += sign * (log_slope - work.momentum[i, c] ** 2 / 2)
    for j in range(len(sums)):
        for c in range(LANES):
            gain[c] += sign * sums[j] * log(work.fitted[j, c])


@inner
def _add_prior(work: Work, sign: float) -> None:
    """Add `sign` times the chosen component's log density to `work.gain`."""
    for c in range(LANES):
        work.gain[c] += sign * work.excess[c] * work.log_total[c]
    for i in range(len(work.y)):
        for c in range(LANES):
            work.gain[c] += sign * work.alpha[i, c] * work.log_g[i, c]
