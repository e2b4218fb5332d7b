"""The Gaussian at the posterior's mode, also for a loss with kinks.

The Hessian of a piecewise-linear loss is zero almost everywhere, though its sum curves on the
posterior's scale. So wherever the Hessian fails to predict nearby gradients, the curvature is taken
from the slope of the gradient over a Gaussian cloud the size of the posterior.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.linalg import matrix_power
from torchgb.core.runtime.states import recorded
from torchgb.infer.density.log_joint import LogJoint

TOLERANCE = 1e-4  # On the log density.


class NoMode(InputError):
    """The posterior has no mode at which it curves in every direction."""


@recorded("Quadratic", "mode factor prior scores smooth")
@dataclass(frozen=True)
class Quadratic:
    """A Gaussian in unconstrained coordinates. Whitened, it is the standard normal."""

    mode: Tensor
    factor: Tensor  # Of the covariance, in float64.
    prior: Tensor  # The part of the whitened precision that is not the loss's.
    scores: Tensor  # (observations, size): whitened gradients of eta times this rank's losses.
    smooth: bool

    def draws(self, *shape: int) -> Tensor:
        noise = self.factor.new_empty(*shape, len(self.mode)).normal_()
        return self.mode + (noise @ self.factor.T).to(self.mode)


def standard_noise(seed: int, *shape: int) -> Tensor:
    """Return the whitened draws of a Laplace fit, which no search before them moves."""
    generator = torch.Generator().manual_seed(seed % 2**63)
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")


def laplace(
    target: LogJoint,
    rate: float = 1.0,
    near: Quadratic | None = None,
    width: float = 1.0,
    start: Tensor | None = None,
) -> Quadratic:
    """Find the mode with the loss multiplied by `rate`, and the curvature there.

    Args:
        target: The density.
        rate: The multiplier.
        near: An earlier answer to start from. Without one, the best of several starts is taken.
        width: The size of the cloud, in posterior sds, if the loss has kinks.
        start: Those starts (count, size), if the caller has them.
    """
    if near is None:
        start, factor = first_starts(target) if start is None else start, target.space.spread
    else:
        start, factor = near.mode.unsqueeze(0), near.factor
    rounds = 500 + 50 * target.space.size
    for _ in range(6):
        top = target.maximise(start, rate, factor, TOLERANCE, rounds)
        best = int(top.value.argmax())
        near = _expand(target, top.position[best], rate, width)
        # The optimiser can stall in a narrow valley. Knowing the curvature, it goes on.
        gradient = target.value_and_gradient(near.mode.unsqueeze(0), rate)[1].double() @ near.factor
        rounding = torch.finfo(near.mode.dtype).eps * near.mode.abs()
        if (
            near.smooth
            and gradient.norm() < 1
            and ((gradient @ near.factor.T).abs() < rounding).all()
        ):
            return near  # No number lies nearer to the mode.
        if not near.smooth or gradient.norm() < 0.02:
            moved = torch.linalg.solve(near.factor, (near.mode - start[best]).double()).norm()
            if top.reached[best] and (near.smooth or moved < 0.3):
                return near
        stalled = near.smooth and near.mode.equal(start[best]) and gradient.norm() < 1
        start, factor = near.mode.unsqueeze(0), near.factor
        if stalled:  # The gain is below the log density's rounding, which Newton's step ignores.
            start = start + (gradient @ factor.T).to(start)
    raise _no_mode(target)


def first_starts(target: LogJoint) -> Tensor:
    """Return the positions from which a mode is sought."""
    return target.starts(4 if target.space.size <= 100 else 1)


def _expand(target: LogJoint, mode: Tensor, rate: float, width: float) -> Quadratic:
    precision, scores = target.derivatives(mode, rate)
    pairs = max(128, 2 * len(mode))
    noise = torch.linalg.qr(precision.new_empty(pairs, len(mode)).normal_()).Q * pairs**0.5

    def slope(factor: Tensor, width: float, rate: float) -> Tensor:
        """Regress the gradient on the position, in the whitened coordinates of `factor`."""
        shift = (width * noise @ factor.T).to(mode)
        left, right = (target.value_and_gradient(mode + sign * shift, rate)[1] for sign in (-1, 1))
        found = noise.T @ (left - right).double() @ factor / (2 * width * pairs)
        return (found + found.T) / 2

    factor = covariance_factor(precision)
    # A softmax of well separated classes is smooth, and yet far from quadratic a tenth of an sd
    # away in each of many directions. A kink shows the more, the smaller the cloud.
    widths = [0.1] + ([0.03 / len(mode) ** 0.5] if len(mode) > 1 else [])
    if factor is not None and any(_near_identity(slope(factor, w, rate), 0.1) for w in widths):
        prior = target.derivatives(mode, 0.0)[0] if target.model.etas else precision
        return Quadratic(mode, factor, factor.T @ prior @ factor, scores @ factor, True)

    factor = covariance_factor(precision + target.shards.sum(scores.T @ scores)[0])
    factor = target.space.spread.double().diag() if factor is None else factor
    for count in range(40):
        curvature = slope(factor, width, rate)
        if not curvature.isfinite().all():
            factor = factor / 4
            continue
        # The curvature depends on the cloud, so full steps can swing between two answers.
        factor = factor @ matrix_power(curvature, -0.5 / (1 + count // 4) ** 0.5, least=0.1)
        # A direction that rests on a few rows stays noisy, so the tolerance grows in the end.
        if _near_identity(curvature, 0.1 + 0.01 * max(count - 20, 0)):
            return Quadratic(mode, factor, slope(factor, width, 0.0), scores @ factor, False)
    raise _no_mode(target)


def covariance_factor(precision: Tensor) -> Tensor | None:
    """Return a triangular factor of the inverse, or None unless it is positive definite."""
    lower, failed = torch.linalg.cholesky_ex(precision)
    return None if failed or not lower.isfinite().all() else torch.linalg.inv(lower).T


def _near_identity(matrix: Tensor, tolerance: float) -> bool:
    return bool(
        matrix.isfinite().all() and (torch.linalg.eigvalsh(matrix) - 1).abs().max() < tolerance
    )


def _no_mode(target: LogJoint) -> NoMode:
    return NoMode(
        f"No mode with curvature in every direction was found for {listing(target.model.sites)}. "
        "Standardise the data or use float64, give every parameter a proper prior, and write a "
        "hierarchy in non-centred form. Or use method='nuts' with a number for eta."
    )
