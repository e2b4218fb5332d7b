"""Minimise the binned loss, plus a group lasso on the features and a ridge on the batch effects.

The method is FISTA (Beck and Teboulle) with a step that also grows, restarted when its momentum
points uphill (O'Donoghue and Candes). It runs on a working set of features, which grows until no
feature outside it breaks the KKT conditions.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgb.core.states import recorded
from torchgb.methods.binned.problem import Point, Problem

_CHECK_EVERY = 5  # Iterations between two looks at a GPU.
_GROWTH, _RETREAT = 1.08, 0.55


@recorded
class Solution(NamedTuple):
    weights: Tensor
    objective: float
    violation: float  # Of the KKT conditions.
    step: float
    iterations: int


def penalty(weights: Tensor, terms: int, lam: float, rho: float) -> Tensor:
    """Return the group lasso plus the ridge."""
    weights = weights.double()
    return lam * weights[terms:].norm(dim=1).sum() + rho / 2 * weights[1:terms].square().sum()


def violations(weights: Tensor, gradient: Tensor, terms: int, lam: float, rho: float) -> Tensor:
    """Return each row's distance from the KKT conditions: the norm of its least subgradient."""
    slopes, sizes = weights[terms:], weights[terms:].norm(dim=1, keepdim=True)
    pulled = (gradient[terms:] + lam * (slopes / sizes).nan_to_num(0)).norm(dim=1)
    features = torch.where(sizes[:, 0] > 0, pulled, (pulled - lam).clamp(min=0))
    effects = (gradient[1:terms] + rho * weights[1:terms]).norm(dim=1)
    return torch.cat([gradient[:1].norm(dim=1), effects, features])


def solve(
    problem: Problem,
    lam: float,
    rho: float,
    start: Tensor,
    step: float,
    tolerance: float,
    most: int,
) -> Solution:
    """Descend from `start` until no KKT condition is off by more than `tolerance`."""
    terms, weights, spent, inner = len(problem.gram), start.clone(), 0, 0.7 * tolerance
    working = weights.any(1)
    working[:terms] = True
    while True:
        point = problem.at(weights)
        off = violations(weights, point.gradient, terms, lam, rho)
        if not off.max() > tolerance or spent >= most:
            objective = float(point.loss + penalty(weights, terms, lam, rho))
            return Solution(weights, objective, float(off.max()), step, spent)
        # The descent judges its extrapolated point, which can be the nearer of the two.
        inner = inner / 2 if spent and off[working].max() > tolerance else inner
        working |= off > 0
        working[terms:] |= point.gradient[terms:].norm(dim=1) > 0.9 * lam  # Soon to be needed.
        rows = working.nonzero()[:, 0]
        part, point = (
            problem.pick(rows[terms:] - terms),
            point._replace(gradient=point.gradient[rows]),
        )
        weights[rows], step, used = _descend(
            part, lam, rho, weights[rows], point, step, inner, most - spent
        )
        spent += used


def _descend(
    problem: Problem,
    lam: float,
    rho: float,
    x: Tensor,
    point: Point,
    first: float,
    tolerance: float,
    most: int,
) -> tuple[Tensor, float, int]:
    """Return the weights, the step and the number of iterations.

    The terms move in the metric of their Gram matrix, with the ridge taken exactly, since an
    intercept and batch effects are nearly the same thing.
    """
    terms, gram = len(problem.gram), problem.gram
    ridge = torch.full_like(gram[0], rho)
    ridge[0] = 0
    inverse_root = torch.linalg.inv(torch.linalg.cholesky(gram + ridge.diag()))
    share, axes = torch.linalg.eigh(inverse_root @ gram @ inverse_root.T)
    axes, share = (inverse_root.T @ axes).to(x), share.clamp(0, 1).unsqueeze(1).to(x)
    ridge, gram = ridge.unsqueeze(1).to(x), gram.to(x)

    y, step, pace, slack = x, x.new_tensor(first), x.new_ones(()), torch.finfo(x.dtype).eps
    for count in range(1, most + 1):
        pull = point.gradient[:terms] + ridge * y[:terms]
        effects = y[:terms] - axes @ (axes.T @ pull / (share / step + 1 - share))
        slopes = y[terms:] - step * point.gradient[terms:]
        shrink = (1 - step * lam / slopes.norm(dim=1, keepdim=True).clamp(min=1e-30)).relu()
        new = torch.cat([effects, shrink * slopes])
        move = new - y
        force = torch.cat([gram @ move[:terms], move[terms:]]) / step
        if (
            (x.is_cpu or count % _CHECK_EVERY == 0)
            and count > 1
            and force.norm(dim=1).max() <= tolerance
        ):
            return new, float(step), count
        restarted = pace.masked_fill((force * (new - x)).sum() < 0, 1)
        onward = (0.25 + restarted**2).sqrt() + 0.5
        momentum = (restarted - 1) / onward
        found = problem.at(new, point.logits, momentum)
        bound = ((point.gradient + force / 2) * move).sum()
        # A margin within rounding says nothing of the step, which then neither grows nor shrinks.
        margin = (point.ahead + bound - found.loss) / (1 + point.ahead)
        grown = torch.where(margin > slack, step * _GROWTH, step).clamp(max=1e9)
        forth = new, new.lerp(x, -momentum), onward, grown, *found
        back = x, y, pace, (step * _RETREAT).clamp(min=1e-12), *point
        x, y, pace, step, *parts = _either(margin >= -slack, forth, back)
        point = Point(*parts)
    return x, float(step), count


def _either(condition: Tensor, first: tuple, second: tuple) -> Any:
    """Choose without making a GPU wait."""
    if condition.is_cpu:
        return first if condition else second
    return [torch.where(condition, a, b) for a, b in zip(first, second, strict=True)]
