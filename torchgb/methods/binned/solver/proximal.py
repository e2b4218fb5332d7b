"""Minimise the binned loss, plus a group lasso on the features and a ridge on the batch effects.

The method is FISTA (Beck and Teboulle) with a step that also grows, restarted when its momentum
points uphill (O'Donoghue and Candes). It runs on a working set of features, which grows until no
feature outside it breaks the KKT conditions.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgb.core.runtime.states import recorded
from torchgb.methods.binned.solver.problem import Point, Problem

_CHECK_EVERY = 5  # Iterations between two looks at a GPU.
_GROWTH, _RETREAT = 1.08, 0.55
_BLUR = 10  # Roundings of the loss.


@recorded("Solution", "weights objective violation step iterations")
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

    def metric(move: Tensor) -> Tensor:
        return torch.cat([gram @ move[:terms], move[terms:]])

    y, step, pace = x, _number(x.new_tensor(first)), _number(x.new_ones(()))
    blur = _BLUR * torch.finfo(x.dtype).eps
    for count in range(1, most + 1):
        pull = point.gradient[:terms].addcmul(ridge, y[:terms])
        effects = y[:terms].addmm(axes, axes.T @ pull / (1 + share * (1 / step - 1)), alpha=-1)
        slopes = y[terms:] - step * point.gradient[terms:]
        shrink = (1 - step * lam / _sizes(slopes).clamp_(min=1e-30)).relu_()
        new = torch.cat([effects, shrink * slopes])
        move = new - y
        push = metric(move)
        looking = count > 1 and (x.is_cpu or count % _CHECK_EVERY == 0)
        if looking and _number(_sizes(push).max()) <= step * tolerance:
            return new, float(step), count
        restarted = _where(_dot(push, new - x) < 0, 1.0, pace)
        onward = (0.25 + restarted**2) ** 0.5 + 0.5
        momentum = (restarted - 1) / onward
        found, ahead = problem.at(new, point.logits, momentum), new.lerp(x, -momentum)

        before, curve = _number(point.ahead), _dot(push, move) / (2 * step)
        holds = _number(found.loss) <= before + _dot(point.gradient, move) + curve
        # Rounding blurs a small difference of losses. Judged by that, the step could shrink for
        # ever, so the gradients judge it then.
        clear = curve > blur * (1 + before)
        if clear is not True:
            stride = ahead - y
            bend = _dot(found.gradient - point.gradient, stride)
            holds = _where(clear, holds, bend * step <= _dot(metric(stride), stride))
        forth = new, ahead, onward, _where(step < 1e9, step * _GROWTH, step), *found
        back = x, y, pace, _where(step > 1e-12, step * _RETREAT, step), *point
        x, y, pace, step, *parts = (_where(holds, *pair) for pair in zip(forth, back, strict=True))
        point = Point(*parts)
    return x, float(step), count


def _sizes(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1, keepdim=True)


def _dot(first: Tensor, second: Tensor) -> Any:
    return _number(first.flatten() @ second.flatten())


def _number(value: Tensor) -> Any:
    """A float is far quicker on the CPU, but a GPU would have to wait for it."""
    return float(value) if value.is_cpu else value


def _where(condition: bool | Tensor, first: Any, second: Any) -> Any:
    if isinstance(condition, Tensor):
        return torch.where(condition, first, second)
    return first if condition else second
