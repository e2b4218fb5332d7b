"""The paper's grids of rho and lambda (supplement, section 3.1), and the walk along them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.states import recorded
from torchgb.methods.binned.result import COLUMNS
from torchgb.methods.binned.solver.problem import Problem, TrainingRows
from torchgb.methods.binned.solver.proximal import Solution, solve
from torchgb.methods.binned.solver.sharded import problem_for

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


@recorded("Tuned", "lam rho lam_max rho_max best path")
@dataclass(frozen=True)
class Tuned:
    lam: float
    rho: float
    lam_max: float  # At that rho.
    rho_max: float
    best: Solution
    path: list[tuple[float, ...]]  # As in COLUMNS.


def tune(
    rows: TrainingRows,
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
    # `own` holds this rho's weights so far, `beside` the previous one's, and `ahead` what is left.
    run = SimpleNamespace(number=-1, null=null, lam_max=0.0, own=[], beside=[], ahead=[], path=[])
    run.step, run.lowest, run.chosen, run.least = 1.0, math.inf, None, math.inf

    def next_rho() -> None:
        run.number += 1
        weights, run.null = (
            problem.like.new_zeros(problem.shape),
            _null(pooled, rhos[run.number], run.null),
        )
        weights[:terms] = run.null
        run.lam_max = max(float(problem.at(weights).gradient[terms:].norm(dim=1).max()), 1e-12)
        lams = _grid(grids.lam, run.lam_max)
        run.ahead = [*_approach(run.lam_max, lams[0]), *lams]
        run.beside, run.own, run.step, run.lowest = run.own, [weights], 1.0, math.inf

    count, shown = len(_grid(grids.lam, 1.0)), None
    for _ in monitor.checkpoint.loop("path", lambda: run.ahead or rhos[run.number + 1 :], run=run):
        if not run.ahead:
            next_rho()
        if shown != run.number:
            shown = run.number
            monitor.phase(f"rho {run.number + 1} of {len(rhos)}", count)
        at, lam, rho = count - len(run.ahead), run.ahead.pop(0), rhos[run.number]
        start, tolerance = _guess(run.own, run.beside, terms), max(_ROUGH * lam, 3e-6)
        found = solve(problem, lam, rho, start, run.step, tolerance, grids.iterations)
        run.own, run.step = [*run.own, found.weights], found.step
        if at < 0:
            continue
        loss = validate(found.weights) if validate else math.nan
        features = int(found.weights[terms:].any(1).sum())
        run.path.append((rho, lam, features, found.objective, loss, found.iterations))
        monitor.scalars("path", dict(zip(COLUMNS, run.path[-1], strict=True)), len(run.path))
        monitor.reach(at + 1)
        if not loss >= run.least:
            run.chosen, run.least = Tuned(lam, rho, run.lam_max, rho_max, found, []), loss
        run.lowest = min(run.lowest, loss)
        if at >= count / 4 and loss > _WORSE * run.lowest:
            run.ahead = []
    return replace(run.chosen, path=run.path)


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


def _pooled(rows: TrainingRows) -> Problem:
    """Return the problem without features, in float64. Rows that are then alike become one."""
    key = np.ascontiguousarray(np.hstack([rows.terms, rows.allowed]))
    _, first, counts = np.unique(
        key.view(f"V{key[0].nbytes}"), return_index=True, return_counts=True
    )
    few = rows.terms[first], rows.allowed[first], counts / len(key), rows.symmetry
    return problem_for(
        TrainingRows(np.empty((len(first), 0)), np.empty((2, 0)), *few), torch.from_numpy(key[:0])
    )


def _null(pooled: Problem, rho: float, start: Tensor) -> Tensor:
    return solve(pooled, 0, rho, start, 5.0, 1e-8, 300).weights
