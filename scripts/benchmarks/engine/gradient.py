"""The time of one compiled gradient, beside a loop written by hand in Numba, on one thread."""

import math
import timeit
from dataclasses import replace
from typing import Any

import numba
import numpy as np
import posteriors
import torch

from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import prepare_model

COUNT = 2000


@numba.njit(fastmath=True)
def eight_schools(at: Any, gradient: Any, y: Any, sigma: Any) -> float:
    mu, tau = at[0], math.exp(at[1])
    value = -mu * mu / 50 - math.log1p(tau * tau / 25) + at[1]
    gradient[0], gradient[1] = -mu / 25, 1 - 2 * tau * tau / (25 + tau * tau)
    for j in range(len(y)):
        z = at[2 + j]
        residual = (y[j] - mu - tau * z) / sigma[j]
        value -= (z * z + residual * residual) / 2
        pull = residual / sigma[j]
        gradient[0] += pull
        gradient[1] += pull * tau * z
        gradient[2 + j] = pull * tau - z
    return value


@numba.njit(fastmath=True)
def median_regression(at: Any, gradient: Any, columns: Any, y: Any) -> float:
    """By columns, so that every inner loop is long and vectorises."""
    residual, value = y.copy(), 0.0
    for k in range(len(at)):
        for i in range(len(y)):
            residual[i] -= columns[k, i] * at[k]
    for i in range(len(y)):
        value -= abs(residual[i])
        residual[i] = math.copysign(1.0, residual[i])
    for k in range(len(at)):
        total = 0.0
        for i in range(len(y)):
            total += columns[k, i] * residual[i]
        value, gradient[k] = value - at[k] ** 2 / 200, total - at[k] / 100
    return value


@numba.njit
def repeated(function: Any, positions: Any, first: Any, second: Any) -> Any:
    gradients, values = np.empty_like(positions), np.empty(len(positions))
    for row in range(len(positions)):
        values[row] = function(positions[row], gradients[row], first, second)
    return values, gradients


def measure(name: str, by_hand: Any) -> None:
    data = posteriors.data_of(name)
    model = prepare_model(posteriors.MODELS[name], tuple(map(torch.from_numpy, data)))
    target = LogJoint(replace(model, backend=Backend("compiled")), "")
    free = torch.randn(COUNT, target.space.size, dtype=torch.float64)
    given = by_hand, free.numpy(), np.ascontiguousarray(data[0].T), data[1]
    np.testing.assert_allclose(target.value_and_gradient(free)[1], repeated(*given)[1], atol=1e-8)
    calls = lambda: target.value_and_gradient(free), lambda: repeated(*given)
    own, hand = (1e6 * min(timeit.repeat(call, number=1, repeat=30)) / COUNT for call in calls)
    print(f"{name:20}{own:7.2f} µs compiled{hand:7.2f} µs by hand")


if __name__ == "__main__":
    torch.set_num_threads(1)
    measure("eight_schools", eight_schools)
    measure("median_regression", median_regression)
