"""The BFGS of `infer.bfgs`, one problem at a time."""

import math

import numpy as np

from torchgb.infer.density.evaluation.bfgs import MOST_TRIALS
from torchgb.infer.density.evaluation.handle import (
    DensityHandle,
    assign,
    dot,
    evaluate,
    select_chain,
)
from torchgb.kernels.simd import compiled, inner


@compiled
def run(
    handle: DensityHandle,
    positions: np.ndarray,
    values: np.ndarray,
    reached: np.ndarray,
    covariance: np.ndarray,
    tolerance: float,
    rounds: int,
) -> None:
    """Maximise from `positions`. Fill `values`, and `reached` with whether each converged."""
    size = positions.shape[1]
    inverse, work = np.empty((size, size)), np.empty((4, size))
    for member in range(len(positions)):
        select_chain(handle, member, 0.0)
        for row in range(size):
            assign(inverse[row], covariance[row])
        found = _maximise(handle, positions[member], inverse, work, tolerance, rounds)
        values[member], reached[member] = found


@inner
def _maximise(
    handle: DensityHandle,
    position: np.ndarray,
    inverse: np.ndarray,
    work: np.ndarray,
    tolerance: float,
    rounds: int,
) -> tuple[float, bool]:
    gradient, direction = work[0], work[1]
    assign(handle.position, position)
    value, idle, first = evaluate(handle), 0, True
    if not math.isfinite(value + dot(handle.gradient, handle.gradient)):
        return value, False
    while idle < 3:
        assign(gradient, handle.gradient)
        for at in range(len(position)):
            direction[at] = dot(inverse[at], gradient)
        slope, low, high = dot(direction, gradient), 0.0, math.inf
        step, first = min(1 / math.sqrt(slope), 1.0) if first else 1.0, False  # One sd at most.
        for trial in range(MOST_TRIALS):
            if not rounds:
                return value, False
            for at in range(len(position)):
                handle.position[at] = position[at] + step * direction[at]
            new, rounds = evaluate(handle), rounds - 1
            new_slope = dot(direction, handle.gradient)
            rose = new >= value + 1e-4 * step * slope and math.isfinite(new + new_slope)
            flattened, last = new_slope <= 0.9 * slope, trial == MOST_TRIALS - 1
            if rose and (flattened or last):
                break
            if last or (not rose and math.isfinite(new) and step * slope < 1e-3 * tolerance):
                return value, True
            low, high = (step, high) if rose else (low, step)
            step = 4 * step if high == math.inf else (low + high) / 2 if low else high / 4
        if flattened and slope > new_slope:
            _update(inverse, work, handle.gradient, step, step * (slope - new_slope))
        idle, value = idle + 1 if new - value < tolerance else 0, new
        assign(position, handle.position)
    return value, True


@inner
def _update(
    inverse: np.ndarray, work: np.ndarray, gradient: np.ndarray, step: float, curvature: float
) -> None:
    direction, change, half = work[1], work[2], work[3]
    for at in range(len(change)):
        change[at] = work[0, at] - gradient[at]
    for at in range(len(change)):
        half[at] = dot(inverse[at], change)
    along, unit = step * (1 + dot(change, half) / curvature) / 2, step / curvature
    for at in range(len(change)):
        half[at] = unit * (along * direction[at] - half[at])
    for i in range(len(change)):
        row, a, b = inverse[i], direction[i], half[i]
        for j in range(len(change)):
            row[j] += a * half[j] + b * direction[j]
