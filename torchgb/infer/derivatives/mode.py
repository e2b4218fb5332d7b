"""A smooth density's mode and curvature, differentiated by the implicit function theorem."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgb.core.tensors import Tensors
from torchgb.infer.derivatives import cloud
from torchgb.infer.derivatives.slopes import Slopes

_ROUNDS = 40


class Mode(NamedTuple):
    position: Tensor
    factor: Tensor  # Of the covariance, as `laplace.covariance_factor` gives it.
    log_density: float


def newton(slopes: Slopes, position: Tensor, tolerance: float) -> Mode | None:
    """Go up until a step is below so many sds. Give None where the density is not concave."""
    last, height, step, size = position, -torch.inf, torch.zeros_like(position), torch.inf
    for _ in range(_ROUNDS):
        try:
            value, gradient, precision = slopes.curvature(position)
        except NotImplementedError:  # Torch has no second derivative of some operations.
            return None
        lower, failed = torch.linalg.cholesky_ex(precision.double())
        if failed or not (float(value) > height or (size < 0.1 and value.isfinite())):
            if not size < torch.inf:
                return None
            step = step / 4
            position = last + step
            continue
        gradient = gradient.double()
        step = torch.cholesky_solve(gradient[:, None], lower)[:, 0]
        earlier, size = size, float(step @ gradient) ** 0.5
        last, height, position = position, float(value), position + step
        if size < tolerance or earlier / 2 < size < 1e-2:  # Or rounding has the last word.
            return Mode(position, torch.linalg.inv(lower).T, height)
    return None


def moving(slopes: Slopes, mode: Mode) -> Tensors:
    """Return the mode and the factor, as functions of the sources."""
    if not slopes.sources:
        return mode.position, mode.factor
    slopes.prepare(mode.position, curved=True)
    return _Implicit.apply(slopes, mode, *slopes.sources)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, slopes: Slopes, mode: Mode, *sources: Tensor) -> Tensors:
        ctx.slopes, ctx.mode = slopes, mode
        ctx.save_for_backward(*sources)
        return mode.position.clone(), mode.factor.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, of_mode: Tensor, of_factor: Tensor) -> tuple:
        _ = ctx.saved_tensors  # Torch refuses those that were changed in place.
        slopes, (position, factor, _) = ctx.slopes, ctx.mode
        # The factor moves by factor @ U, where U + U' is the whitened change in the Hessian.
        white = (factor.T @ of_factor).triu()
        duals = factor @ (white + white.triu(1).T) @ factor.T / 2
        try:
            through = slopes.pull_curvature(position, duals, torch.zeros_like(position))[0]
            along = factor @ (factor.T @ (of_mode + through))
            found = slopes.pull_curvature(position, duals, along)[1:]
        except NotImplementedError:
            found = None
        if found is None or not along.isfinite().all():  # Torch has no third derivative.
            found = cloud.pull(slopes, position, factor, False, of_mode, of_factor)
        return None, None, *found
