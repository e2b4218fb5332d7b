"""Estimates near a bound, such as a positive parameter's 0.

The loss keeps a slope there, and in unconstrained coordinates a slope turns into curvature. That
says nothing of the data, so calibration counts it as the prior's.
"""

import torch
from torch import Tensor
from torch.distributions.transforms import identity_transform

from torchgb.core.latents.space import Space
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.laplace import Quadratic


def curvature(target: LogJoint, posterior: Quadratic) -> Tensor | float:
    """Return the part of the whitened curvature that is the coordinates' own."""
    space, factor = target.space, posterior.factor
    transforms = [getattr(s.transform, "base_transform", s.transform) for s in space.sites]
    if all(own in (None, identity_transform) for own in transforms):
        return 0.0

    space = Space(site.converted(Tensor.double) for site in space.sites)

    def values(whitened: Tensor) -> Tensor:
        found = space.constrain(posterior.mode.double() + whitened @ factor.T)[0].values()
        return torch.cat([value.reshape(len(whitened), -1) for value in found], 1)

    axes = 0.01 * torch.ones_like(factor[0]).diag()
    jacobian = (values(axes) - values(-axes)) / 0.02
    scale = jacobian.norm(dim=0).clamp(min=1e-300)
    (slope,) = target.shards.sum(posterior.scores.sum(0))
    pull = torch.linalg.pinv(jacobian / scale) @ slope / scale  # The loss's slope in the values.
    with torch.enable_grad():
        points = torch.cat([axes, -axes]).requires_grad_()
        right, left = torch.autograd.grad((values(points) @ pull).sum(), points)[0].chunk(2)
    return (right - left + (right - left).T) / 0.04
