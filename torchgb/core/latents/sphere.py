"""Unconstrained coordinates for the unit sphere, for which Pyro has no bijection."""

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform


class Stereographic(Transform):
    """Map q - 1 coordinates onto the sphere in q dimensions, with 0 at `centre` (..., q).

    Near the centre they are angles. The opposite point lies at infinity.
    """

    domain = constraints.real_vector
    codomain = constraints.sphere
    bijective = True

    def __init__(self, centre: Tensor) -> None:
        super().__init__()
        self._sign = torch.where(centre[..., :1] < 0, -1, 1)
        mirror = torch.cat([centre[..., :1] + self._sign, centre[..., 1:]], -1)
        self._mirror = mirror / mirror.norm(dim=-1, keepdim=True)

    def _reflect(self, x: Tensor) -> Tensor:
        """Swap the first axis and the centre."""
        return self._sign * (2 * self._mirror * (self._mirror * x).sum(-1, keepdim=True) - x)

    def _call(self, x: Tensor) -> Tensor:
        square = x.square().sum(-1, keepdim=True) / 4
        return self._reflect(torch.cat([1 - square, x], -1) / (1 + square))

    def _inverse(self, y: Tensor) -> Tensor:
        y = self._reflect(y)
        return 2 * y[..., 1:] / (1 + y[..., :1])

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -x.shape[-1] * (x.square().sum(-1) / 4).log1p()

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] + 1)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - 1)


def directions(
    prior: torch.distributions.Distribution, shape: tuple, dtype: torch.dtype | None
) -> Tensor:
    """Draw from a prior on the sphere. A flat one that cannot be sampled is uniform."""
    try:
        return prior.sample(shape)
    except NotImplementedError:
        noise = torch.randn(*shape, *prior.batch_shape, *prior.event_shape, dtype=dtype)
        return noise / noise.norm(dim=-1, keepdim=True)
