"""The No-U-Turn transition of `mcmc.nuts`, one chain at a time and without recursion.

Momenta and the edges' gradients are in the mass matrix's whitened coordinates. A new half of a
trajectory is built leaf by leaf, and its subtrees are joined as the digits of a binary counter
carry.
"""

import math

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
from torchgb.infer.mcmc.base import DIVERGENCE
from torchgb.kernels.simd import compiled, inner, interrupted

#: The columns of a chain's record of each iteration.
ACCEPTANCE, DIVERGENT, LEAPFROG_STEPS, LOG_STEP, LOG_DENSITY = range(5)

# Rows of scratch space. A point is a position and its gradient. An edge is a position, a momentum
# and a gradient. A subtree is its first momentum, its last, and the sum of all.
_POINT, _PROPOSAL, _EDGES, _VELOCITY, _TREES = 0, 2, 4, 10, 11


@compiled
def run(
    handle: DensityHandle,
    seeds: np.ndarray,
    positions: np.ndarray,
    log_steps: np.ndarray,
    kept: np.ndarray,
    records: np.ndarray,
    factors: np.ndarray,
    depth: int,
    target: float,
    tuned: int,
) -> None:
    """Move the chains on.

    Args:
        handle: The density.
        seeds: (chains,).
        positions: (chains, size).
        log_steps: (chains,). Where one is NaN, a first step size is searched for.
        kept: (chains, draws, 1 or 2, size): filled with evenly thinned positions, and gradients.
        records: (chains, iterations, 5): filled.
        factors: (2, size, size): a factor of the covariance and its transpose; or (2, 1, size).
        depth: The most doublings of a trajectory.
        target: The acceptance to steer the step size to, or 0 to keep it.
        tuned: The iterations for which it has been steered already.
    """
    work = np.empty((_TREES + 3 * depth + 6, positions.shape[1]))
    thin = records.shape[1] // kept.shape[1]
    for chain in range(len(positions)):
        select_chain(handle, chain, seeds[chain])
        assign(handle.position, positions[chain])
        value = evaluate(handle)
        _keep(handle, work, _POINT)
        if math.isnan(log_steps[chain]):
            log_steps[chain] = math.log(_first_step(handle, factors, work, value))
        for at in range(records.shape[1]):
            if interrupted():
                return
            record = records[chain, at]
            step_size = math.exp(log_steps[chain]) * (0.8 + 0.4 * uniform(handle.stream))
            value = _transition(handle, factors, work, value, step_size, depth, record)
            if target:
                log_steps[chain] += 2 * (tuned + at + 2) ** -0.6 * (record[ACCEPTANCE] - target)
            record[LOG_STEP], record[LOG_DENSITY] = log_steps[chain], value
            for part in range(kept.shape[2]):
                assign(kept[chain, at // thin, part], work[_POINT + part])
        assign(positions[chain], work[_POINT])


@inner
def _keep(handle: DensityHandle, work: np.ndarray, row: int) -> None:
    assign(work[row], handle.position)
    assign(work[row + 1], handle.gradient)


@inner
def _times(factor: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to `vector @ factor`."""
    size = len(out)
    if len(factor) == 1:
        for at in range(size):
            out[at] = factor[0, at] * vector[at]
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
def _kick(handle: DensityHandle, factors: np.ndarray, work: np.ndarray, value: float) -> float:
    """Draw a momentum, put both edges at the present point, and return the energy."""
    assign(work[_EDGES], work[_POINT])
    fill_normal(handle.stream, work[_EDGES + 1])
    _times(factors[0], work[_POINT + 1], work[_EDGES + 2])
    for row in range(_EDGES, _EDGES + 3):
        assign(work[row + 3], work[row])
    return dot(work[_EDGES + 1], work[_EDGES + 1]) / 2 - value


@inner
def _leapfrog(
    handle: DensityHandle, factors: np.ndarray, work: np.ndarray, edge: int, step_size: float
) -> tuple[float, float]:
    """Move an edge by one leapfrog step. Return its log density and its energy."""
    position, momentum, gradient, velocity = (
        work[edge],
        work[edge + 1],
        work[edge + 2],
        work[_VELOCITY],
    )
    for at in range(len(position)):
        momentum[at] += step_size / 2 * gradient[at]
    _times(factors[1], momentum, velocity)
    for at in range(len(position)):
        position[at] = handle.position[at] = position[at] + step_size * velocity[at]
    value, square = evaluate(handle), 0.0
    _times(factors[0], handle.gradient, gradient)
    for at in range(len(position)):
        momentum[at] += step_size / 2 * gradient[at]
        square += momentum[at] * momentum[at]
    return value, square / 2 - value


@inner
def _first_step(
    handle: DensityHandle, factors: np.ndarray, work: np.ndarray, value: float
) -> float:
    """Halve the step until one leapfrog step keeps the energy."""
    step_size = 1.0
    for _ in range(50):
        energy = _kick(handle, factors, work, value)
        if -1 <= energy - _leapfrog(handle, factors, work, _EDGES, step_size)[1] < math.inf:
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
    factors: np.ndarray,
    work: np.ndarray,
    value: float,
    step_size: float,
    most: int,
    record: np.ndarray,
) -> float:
    """Replace the present point, and return its log density."""
    energy = _kick(handle, factors, work, value)
    assign(work[_TREES + 2], work[_EDGES + 1])
    weight, proposed, accepted, leapfrog_steps, divergent, stopped = (
        1.0,
        value,
        0.0,
        0,
        False,
        False,
    )
    for depth in range(most):
        side = int(uniform(handle.stream) < 0.5)
        edge, top, added = _EDGES + 3 * side, _TREES, 0.0
        assign(work[_TREES], work[_EDGES + 3 * (1 - side) + 1])
        assign(work[_TREES + 1], work[edge + 1])
        for leaf in range(1 << depth):
            log_density, reached = _leapfrog(
                handle, factors, work, edge, step_size if side else -step_size
            )
            leapfrog_steps += 1
            if not -DIVERGENCE <= energy - reached < math.inf:
                divergent = stopped = True
                break
            own = math.exp(min(energy - reached, 600.0))
            accepted, added = accepted + min(own, 1.0), added + own
            if uniform(handle.stream) * added < own:
                proposed = log_density
                _keep(handle, work, _PROPOSAL)
            top += 3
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
            value = proposed
            assign(work[_POINT], work[_PROPOSAL])
            assign(work[_POINT + 1], work[_PROPOSAL + 1])
        weight += added
        if _join(work, _TREES):
            break
    record[ACCEPTANCE], record[DIVERGENT], record[LEAPFROG_STEPS] = (
        accepted / leapfrog_steps,
        divergent,
        leapfrog_steps,
    )
    return value
