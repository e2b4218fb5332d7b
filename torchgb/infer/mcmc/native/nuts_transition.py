"""The No-U-Turn transition of `mcmc.nuts`, one chain at a time and without recursion.

Momenta and the edges' gradients are in the mass matrix's whitened coordinates. A new half of a
trajectory is built leaf by leaf, and its subtrees are joined as the digits of a binary counter
carry.

A leapfrog step that loses the energy is taken in 2, 4, ... smaller ones, so that a trajectory can
enter a funnel's neck. It ends if the way back would be taken in other steps (Bou-Rabee, Carpenter,
Kleppe and Liu 2025, "The Within-Orbit Adaptive Leapfrog No-U-Turn Sampler").
"""

import math
from typing import NamedTuple

import numpy as np

from torchgb.infer.density.evaluation.handle import (
    DensityHandle,
    assign,
    dot,
    evaluate,
    fill_normal,
    select_chain,
    uniform,
)
from torchgb.infer.mcmc.base import DIVERGENCE, LONGEST_STEP
from torchgb.kernels.simd import compiled, inner, interrupted

#: The columns of a chain's record of each iteration.
ACCEPTANCE, DIVERGENT, LEAPFROG_STEPS, LOG_STEP, LOG_DENSITY, ENERGY, TREE_DEPTH = range(7)
CUT_SHORT, COLUMNS = 7, 8  # Whether it ended for want of a way back.

# Rows of scratch space. A point is a position and its gradient. An edge is a position, a momentum
# and a gradient. A subtree is its first momentum, its last, and the sum of all.
# Two of three edges are the trajectory's ends, and a step goes from one of those to the third.
_POINT, _PROPOSAL, _EDGES, _BACK, _VELOCITY, _TREES = 0, 2, 4, 13, 16, 17
_TOLERANCE, _MOST_SPLITS = 1.0, 8  # The energy that a step may lose, and how often it is halved.


class _Mass(NamedTuple):
    factors: np.ndarray
    whitens: bool


@compiled
def run(
    handle: DensityHandle,
    seeds: np.ndarray,
    positions: np.ndarray,
    log_steps: np.ndarray,
    kept: np.ndarray,
    records: np.ndarray,
    factors: np.ndarray,
    whitens: bool,
    depth: int,
    target: float,
    tuned: int,
    jumps: np.ndarray,
) -> None:
    """Move the chains on.

    Args:
        handle: The density.
        seeds: (chains,).
        positions: (chains, size).
        log_steps: (chains,). Where one is NaN, a first step size is searched for.
        kept: (chains, draws, 1 or 2, size): filled with evenly thinned positions, and gradients.
        records: (chains, iterations, `COLUMNS`): filled.
        factors: A factor of the covariance and its transpose, (2, size, size); its diagonal,
            (1, 1, size); or a `LowRank`'s before, after, gains and vectors, (1, 3 + rank, size).
        whitens: Whether it has been learned, as in `base.leapfrog`.
        depth: The most doublings of a trajectory.
        target: The acceptance to steer the step size to, or 0 to keep it.
        tuned: The iterations for which it has been steered already.
        jumps: (count, 2): coordinates, and the sds of the jumps that are tried in them.
    """
    work = np.empty((_TREES + 3 * depth + 6, positions.shape[1]))
    mass = _Mass(factors, whitens)
    thin = records.shape[1] // kept.shape[1]
    for chain in range(len(positions)):
        select_chain(handle, chain, seeds[chain])
        assign(handle.position, positions[chain])
        value = evaluate(handle)
        _keep(handle, work, _POINT)
        if math.isnan(log_steps[chain]):
            log_steps[chain] = math.log(_first_step(handle, mass, work, value))
        for at in range(records.shape[1]):
            if interrupted():
                return
            record = records[chain, at]
            if len(jumps):
                value = _jump(handle, work, value, jumps)
            step_size = math.exp(log_steps[chain]) * (0.8 + 0.4 * uniform(handle.stream))
            value = _transition(handle, mass, work, value, step_size, depth, not target, record)
            if target:
                log_steps[chain] += 2 * (tuned + at + 2) ** -0.6 * (record[ACCEPTANCE] - target)
                if whitens:
                    log_steps[chain] = min(log_steps[chain], math.log(LONGEST_STEP))
            record[LOG_STEP], record[LOG_DENSITY] = log_steps[chain], value
            for part in range(kept.shape[2]):
                assign(kept[chain, at // thin, part], work[_POINT + part])
        assign(positions[chain], work[_POINT])


@inner
def _keep(handle: DensityHandle, work: np.ndarray, row: int) -> None:
    assign(work[row], handle.position)
    assign(work[row + 1], handle.gradient)


@inner
def _jump(handle: DensityHandle, work: np.ndarray, value: float, jumps: np.ndarray) -> float:
    """Try a Metropolis step in one coordinate, to cross a valley that trajectories do not."""
    jump = jumps[int(uniform(handle.stream) * len(jumps))]
    assign(handle.position, work[_POINT])
    fill_normal(handle.stream, work[_VELOCITY, :1])
    handle.position[int(jump[0])] += jump[1] * work[_VELOCITY, 0]
    proposed = evaluate(handle)
    if not value + math.log(uniform(handle.stream)) < proposed < math.inf:
        return value
    if not dot(handle.gradient, handle.gradient) < math.inf:
        return value
    _keep(handle, work, _POINT)
    return proposed


@inner
def _times(factors: np.ndarray, transposed: int, vector: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to `vector @ factor`, or to the same for its transpose."""
    size, factor = len(out), factors[transposed % len(factors)]
    if len(factors) == 1:
        first = factor[transposed % len(factor)]
        for at in range(size):
            out[at] = first[at] * vector[at]
        if len(factor) == 1:
            return
        for k in range(3, len(factor)):  # They are orthogonal, so one changes no other's product.
            a, p = factor[2, k - 3] * dot(factor[k], out), factor[k]
            for at in range(size):
                out[at] += a * p[at]
        for at in range(size):
            out[at] *= factor[1 - transposed, at]
        return
    for at in range(size):
        out[at] = 0.0
    for k in range(0, size - 3, 4):
        a, b, c, d = vector[k], vector[k + 1], vector[k + 2], vector[k + 3]
        p, q, r, s = factor[k], factor[k + 1], factor[k + 2], factor[k + 3]
        for at in range(size):
            out[at] += a * p[at] + b * q[at] + c * r[at] + d * s[at]
    for k in range(size - size % 4, size):
        a, p = vector[k], factor[k]
        for at in range(size):
            out[at] += a * p[at]


@inner
def _kick(handle: DensityHandle, mass: _Mass, work: np.ndarray, value: float) -> float:
    """Draw a momentum, put both edges at the present point, and return the energy."""
    assign(work[_EDGES], work[_POINT])
    fill_normal(handle.stream, work[_EDGES + 1])
    _times(mass.factors, 0, work[_POINT + 1], work[_EDGES + 2])
    for row in range(_EDGES, _EDGES + 3):
        assign(work[row + 3], work[row])
    return dot(work[_EDGES + 1], work[_EDGES + 1]) / 2 - value


@inner
def _leapfrog(
    handle: DensityHandle,
    mass: _Mass,
    work: np.ndarray,
    start: int,
    end: int,
    step_size: float,
) -> tuple[float, float]:
    """Take one leapfrog step from one edge into another. Return its log density and its energy."""
    position, momentum, gradient = work[end], work[end + 1], work[end + 2]
    old, velocity = work[start], work[_VELOCITY]
    for at in range(len(position)):
        momentum[at] = work[start + 1, at] + step_size / 2 * work[start + 2, at]
    _times(mass.factors, 1, momentum, velocity)
    drift = step_size / (1 + mass.whitens * step_size**2 / 4)
    for at in range(len(position)):
        position[at] = handle.position[at] = old[at] + drift * velocity[at]
    value, square = evaluate(handle), 0.0
    _times(mass.factors, 0, handle.gradient, gradient)
    for at in range(len(position)):
        momentum[at] += step_size / 2 * gradient[at]
        square += momentum[at] * momentum[at]
    return value, square / 2 - value


@inner
def _split_step(
    handle: DensityHandle,
    mass: _Mass,
    work: np.ndarray,
    start: int,
    end: int,
    step_size: float,
    energy: float,
    record: np.ndarray,
) -> tuple[float, float, int]:
    """Take a step in the fewest parts that keep the energy, or whole if none do.

    Returns the log density, the energy, and the number of parts.
    """
    error, parts, last = math.inf, 1, False
    while True:
        value = reached = energy
        for part in range(parts):
            smooth = part > 0 and abs(reached - energy) <= _TOLERANCE
            value, reached = _leapfrog(
                handle, mass, work, end if part else start, end, step_size / parts
            )
            record[LEAPFROG_STEPS] += 1
            if not abs(reached - energy) < DIVERGENCE:
                break
        before, error = error, abs(reached - energy)
        if error <= _TOLERANCE or last:
            return value, reached, parts
        # No step is small enough for a jump, or for the edge of the support.
        futile = abs(error - before) < 0.1 * error if error < DIVERGENCE else smooth and parts > 4
        last = futile or parts == 1 << _MOST_SPLITS
        parts = 1 if last else 2 * parts


@inner
def _first_step(handle: DensityHandle, mass: _Mass, work: np.ndarray, value: float) -> float:
    """Halve the step until one leapfrog step keeps the energy."""
    step_size = 1.0
    for _ in range(50):
        energy = _kick(handle, mass, work, value)
        if -1 <= energy - _leapfrog(handle, mass, work, _EDGES, _BACK, step_size)[1] < math.inf:
            break
        step_size /= 2
    return step_size


@inner
def _join(work: np.ndarray, near: int) -> bool:
    """Join a subtree to the next. Check the whole, and each with one step across the joint."""
    first, last, total = work[near], work[near + 1], work[near + 2]
    far_first, far_last, far_total = work[near + 3], work[near + 4], work[near + 5]
    a = b = c = d = e = f = 0.0
    for at in range(len(first)):
        whole, early, late = (
            total[at] + far_total[at],
            total[at] + far_first[at],
            last[at] + far_total[at],
        )
        a, b = a + whole * first[at], b + whole * far_last[at]
        c, d = c + early * first[at], d + early * far_first[at]
        e, f = e + late * last[at], f + late * far_last[at]
        last[at], total[at] = far_last[at], whole
    return not min(a, b, c, d, e, f) > 0


@inner
def _transition(
    handle: DensityHandle,
    mass: _Mass,
    work: np.ndarray,
    value: float,
    step_size: float,
    most: int,
    splits: bool,
    record: np.ndarray,
) -> float:
    """Replace the present point, and return its log density."""
    energy = _kick(handle, mass, work, value)
    assign(work[_TREES + 2], work[_EDGES + 1])
    record[DIVERGENT], record[CUT_SHORT], record[LEAPFROG_STEPS], record[ENERGY] = 0, 0, 0, energy
    weight, proposed, accepted, leaves, stopped = 1.0, (value, energy), 0.0, 0, False
    # The end that grows, the other, and their energies.
    edge, other, spare, own_energy, other_energy = _EDGES, _EDGES + 3, _EDGES + 6, energy, energy
    spent, budget = 0, 2 << most  # In steps and their parts, between the trajectory's points.
    for depth in range(most):
        if uniform(handle.stream) < 0.5:
            edge, other, own_energy, other_energy = other, edge, other_energy, own_energy
            step_size = -step_size
        top, added, within, record[TREE_DEPTH] = _TREES, 0.0, 0, depth + 1
        assign(work[_TREES], work[other + 1])
        assign(work[_TREES + 1], work[edge + 1])
        for leaf in range(1 << depth):
            leaves += 1
            if splits:
                log_density, reached, parts = _split_step(
                    handle, mass, work, edge, spare, step_size, own_energy, record
                )
            else:
                log_density, reached = _leapfrog(handle, mass, work, edge, spare, step_size)
                parts, record[LEAPFROG_STEPS] = 0, leaves
            if not -DIVERGENCE <= energy - reached < math.inf:
                record[DIVERGENT], stopped = 1, True
                break
            own = math.exp(min(energy - reached, 600.0))
            accepted, added = accepted + min(own, 1.0), added + own
            if uniform(handle.stream) * added < own:
                proposed = log_density, reached
                _keep(handle, work, _PROPOSAL)
            if parts > 1 or (splits and abs(reached - own_energy) > _TOLERANCE):
                back = _split_step(handle, mass, work, spare, _BACK, -step_size, reached, record)
                stopped = back[2] != parts
                record[CUT_SHORT] = stopped
            spent, within = spent + parts, within + parts * (leaf > 0)
            stopped |= within > budget
            edge, spare, own_energy, top = spare, edge, reached, top + 3
            for row in range(top, top + 3):
                assign(work[row], work[edge + 1])
            carries = leaf
            while carries & 1 and not stopped:
                top, carries = top - 3, carries >> 1
                stopped = _join(work, top)
            if stopped:
                break
        if stopped:
            break
        if uniform(handle.stream) * weight < added:
            value, record[ENERGY] = proposed
            assign(work[_POINT], work[_PROPOSAL])
            assign(work[_POINT + 1], work[_PROPOSAL + 1])
        weight += added
        if _join(work, _TREES) or spent > budget:
            break
    record[ACCEPTANCE] = accepted / leaves
    return value
