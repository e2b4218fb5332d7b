"""One chain of Hamiltonian Monte Carlo with a step size that adapts locally.

In a funnel no one step size suits. So a trajectory that does not keep its energy is taken again in
smaller steps. That is reversible if the way back needs the same steps, and it is rejected otherwise
(Bou-Rabee et al. 2024, "Incorporating Local Step-Size Adaptivity into the No-U-Turn Sampler using
Gibbs Self Tuning").
"""

import math

import numpy as np

from torchgb.compiler import call
from torchgb.infer.mcmc.base import DIVERGENCE, TARGET_ACCEPTANCE
from torchgb.infer.mcmc.hmc import JITTER
from torchgb.infer.mcmc.method_chains.tuning import ADAPTATION_GAIN
from torchgb.kernels.simd import interrupted, strict, strict_inner

_ROUGH = 12.0  # A trajectory whose energy ranges over more is tried again, at half the step size.
_MOST_REPEATS = 100  # Of an evaluation whose solver has not converged.

# The rows of `slots`, which the compiled density reads and writes.
_POSITION, _SOLVER_STATE, _LOG_DENSITY, _GRADIENT, _VALUES, _NEW_SOLVER_STATE = range(6)


@strict
def run(
    table: np.ndarray,
    slots: np.ndarray,
    position: np.ndarray,
    solver_state: np.ndarray,
    rng: np.random.Generator,
    step_size: float,
    leapfrog_steps: int,
    scale: np.ndarray,
    thin: int,
    adapting: bool,
    retries: int,
    kept: np.ndarray,
) -> tuple[float, int, float]:
    """Move `position` on, and fill `kept` with positions if adapting and with values if not.

    `table` has the addresses of the density's function, data and scratch space, and of the slots.

    Returns:
        The mean acceptance probability, the number of divergences, and the geometric mean step size
        over the second half of the run.
    """
    size, width, iterations = len(position), slots.shape[1], len(kept) * thin
    # The chain, its proposal and the way back each have a position, momentum, gradient and values.
    points = np.empty((3, 4, width))
    # Given plain numbers, Numba would compile `_trajectory` once for each.
    here, there, back = np.int64(0), np.int64(1), np.int64(2)
    for d in range(size):
        points[here, 0, d], points[here, 1, d], points[here, 2, d] = position[d], 0.0, 0.0
    for d in range(len(solver_state)):
        slots[_SOLVER_STATE, d] = solver_state[d]
    current = _trajectory(
        table, slots, len(solver_state), points, here, here, 0.0, scale, 0.0, np.int64(1), 0.0
    )[0]
    accepted, divergences, log_steps = 0.0, 0, 0.0

    for iteration in range(iterations):
        if interrupted():
            break
        for d in range(size):
            points[here, 1, d] = rng.standard_normal()
        jittered = step_size * (1 + JITTER * (2 * rng.random() - 1))
        count = math.ceil(leapfrog_steps * (1 + JITTER * (2 * rng.random() - 1)))
        for level in range(retries + 1):
            finer, most = 1 << level, _ROUGH if level < retries else DIVERGENCE
            h, n = jittered / finer, count * finer
            proposed, error = _trajectory(
                table, slots, len(solver_state), points, here, there, current, scale, h, n, most
            )
            if error < math.inf:
                break
        divergent, acceptance = error == math.inf, math.exp(min(0.0, -error))
        for coarser in range(0 if divergent else level):
            h, n = -jittered / (1 << coarser), count << coarser
            _, error = _trajectory(
                table, slots, len(solver_state), points, there, back, proposed, scale, h, n, _ROUGH
            )
            if error < math.inf:
                acceptance = 0.0
                break
        if rng.random() < acceptance:
            current, here, there = proposed, there, here
        accepted += acceptance
        divergences += divergent
        if adapting:
            step_size *= math.exp(ADAPTATION_GAIN * (acceptance - TARGET_ACCEPTANCE))
        if iteration >= iterations // 2:
            log_steps += math.log(step_size)
        for d in range(kept.shape[1]):
            kept[iteration // thin, d] = points[here, 0 if adapting else 3, d]
    for d in range(size):
        position[d] = points[here, 0, d]
    for d in range(len(solver_state)):
        solver_state[d] = slots[_SOLVER_STATE, d]
    return accepted / iterations, divergences, math.exp(log_steps / (iterations - iterations // 2))


@strict_inner
def _trajectory(
    table: np.ndarray,
    slots: np.ndarray,
    solver_state: int,
    points: np.ndarray,
    start: int,
    end: int,
    value: float,
    scale: np.ndarray,
    step_size: float,
    leapfrog_steps: int,
    most: float,
) -> tuple[float, float]:
    """Go from one of the points to another. Return its log density and the error in the energy.

    The error is infinite if the energy ranges over more than `most` on the way.
    """
    size, first = len(scale), -value
    for d in range(size):
        slots[_POSITION, d], slots[_GRADIENT, d] = points[start, 0, d], points[start, 2, d]
        points[end, 1, d] = points[start, 1, d]
        first += points[end, 1, d] ** 2 / 2
    momentum, position, gradient = points[end, 1], slots[_POSITION], slots[_GRADIENT]
    low = high = energy = first
    for _ in range(leapfrog_steps):
        for d in range(size):
            momentum[d] += step_size / 2 * scale[d] * gradient[d]
            position[d] += step_size * scale[d] * momentum[d]
        for repeat in range(_MOST_REPEATS):
            call(table[0], table.ctypes.data + 24, table[1], table[2])
            value, moved = slots[_LOG_DENSITY, 0], 0.0
            for d in range(solver_state):
                moved += abs(slots[_NEW_SOLVER_STATE, d] - slots[_SOLVER_STATE, d])
            lost = not moved < math.inf or repeat == _MOST_REPEATS - 1
            for d in range(solver_state):
                slots[_SOLVER_STATE, d] = 0.0 if lost else slots[_NEW_SOLVER_STATE, d]
            if lost or not (moved and math.isnan(value)):
                break
        energy = -value
        for d in range(size):
            momentum[d] += step_size / 2 * scale[d] * gradient[d]
            energy += momentum[d] ** 2 / 2
        low, high = min(low, energy), max(high, energy)
        if interrupted() or not (math.isfinite(energy) and high - low <= most):
            energy = math.inf
            break
    for d in range(slots.shape[1]):
        points[end, 0, d], points[end, 2, d] = position[d], gradient[d]
        points[end, 3, d] = slots[_VALUES, d]
    return value, energy - first if energy < math.inf else math.inf
