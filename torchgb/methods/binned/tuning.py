"""The paper's grids of rho and lambda (supplement, section 3.1), and the walk along them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchgb.core.monitor import Monitor
from torchgb.methods.binned.fused import problem_for
from torchgb.methods.binned.problem import Problem, Rows
from torchgb.methods.binned.solver import Solution, solve

COLUMNS = ("rho", "lam", "features", "objective", "validation", "iterations")

_PHI = 1e-3
_LOWEST = 1e-4  # The end of each grid, over its start.
_WORSE = 1.01
_ROUGH = 0.03  # The KKT tolerance along the path, over lambda. Only the choice is solved exactly.


@dataclass(frozen=True)
class Grids:
    """Values to try, or how many of the paper's."""

    lam: Sequence[float] | int
    rho: Sequence[float] | int
    iterations: int


@dataclass(frozen=True)
class Tuned:
    lam: float
    rho: float
    lam_max: float  # At that rho.
    rho_max: float
    best: Solution
    path: list[tuple[float, ...]]  # As in COLUMNS.


def tune(
    rows: Rows,
    problem: Problem,
    grids: Grids,
    validate: Callable[[Tensor], float] | None,
    monitor: Monitor,
) -> Tuned:
    """Fit each pair in turn, and keep the one with the least validation loss, or else the last."""
    terms, pooled = len(problem.gram), _pooled(rows)
    null = pooled.like.new_zeros(pooled.shape)
    null[:1] = _null(_pooled(rows._replace(terms=rows.terms[:, :1])), 0.0, null[:1])
    rho_max = float(pooled.at(null).gradient[1:].abs().max()) / _PHI if terms > 1 else 0.0
    rhos = _grid(grids.rho, max(rho_max, 1e-4)) if terms > 1 else [0.0]
    path: list[tuple[float, ...]] = []
    beside: list[Tensor] = []  # The previous rho's weights.
    chosen, least = None, math.inf
    for number, rho in enumerate(rhos):
        weights, null = problem.like.new_zeros(problem.shape), _null(pooled, rho, null)
        weights[:terms] = null
        lam_max = max(float(problem.at(weights).gradient[terms:].norm(dim=1).max()), 1e-12)
        lams, own, step, lowest = _grid(grids.lam, lam_max), [weights], 1.0, math.inf
        lead = _approach(lam_max, lams[0])
        monitor.phase(f"rho {number + 1} of {len(rhos)}", len(lams))
        for at, lam in enumerate([*lead, *lams], -len(lead)):
            start, tolerance = _guess(own, beside, terms), max(_ROUGH * lam, 3e-6)
            found = solve(problem, lam, rho, start, step, tolerance, grids.iterations)
            own, step = [*own, found.weights], found.step
            if at < 0:
                continue
            loss = validate(found.weights) if validate else math.nan
            features = int(found.weights[terms:].any(1).sum())
            path.append((rho, lam, features, found.objective, loss, found.iterations))
            monitor.scalars("path", dict(zip(COLUMNS, path[-1], strict=True)), len(path))
            monitor.advance()
            if not loss >= least:
                chosen, least = Tuned(lam, rho, lam_max, rho_max, found, path), loss
            lowest = min(lowest, loss)
            if at >= len(lams) / 4 and loss > _WORSE * lowest:
                break
        beside = own
    assert chosen is not None
    return chosen


def _grid(given: Sequence[float] | int, top: float) -> list[float]:
    if isinstance(given, int):
        return np.geomspace(top, _LOWEST * top, given).tolist()
    return sorted(given, reverse=True)


def _approach(top: float, first: float) -> list[float]:
    """Return values that lead to a user's first. The loss is not convex, so the way matters."""
    steps = math.ceil(math.log2(top / max(first, _LOWEST * top)))
    return [top / 2**k for k in range(1, steps)]


def _guess(own: list[Tensor], beside: list[Tensor], terms: int) -> Tensor:
    """Take the step that the previous rho's path took here, or else go on in a straight line."""
    at = len(own)
    if at < len(beside):
        guess = own[-1] + beside[at] - beside[at - 1]
        guess[terms:] *= beside[at][terms:].any(1, keepdim=True)
        return guess
    return own[-1].lerp(own[-2], -0.8) if at > 2 else own[-1]


def _pooled(rows: Rows) -> Problem:
    """Return the problem without features, in float64. Rows that are then alike become one."""
    key = np.ascontiguousarray(np.hstack([rows.terms, rows.allowed]))
    _, first, counts = np.unique(
        key.view(f"V{key[0].nbytes}"), return_index=True, return_counts=True
    )
    few = rows.terms[first], rows.allowed[first], counts / len(key), rows.symmetry
    return problem_for(
        Rows(np.empty((len(first), 0)), np.empty((2, 0)), *few), torch.from_numpy(key[:0])
    )


def _null(pooled: Problem, rho: float, start: Tensor) -> Tensor:
    return solve(pooled, 0, rho, start, 5.0, 1e-8, 300).weights
