"""A mixture of multivariate Gaussians, evaluated by the fused operator."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Categorical, constraints

from torchgb.core.errors import InputError
from torchgb.kernels import mixture_log_prob, mixture_responsibilities
from torchgb.kernels.layout import broadcast
from torchgb.kernels.operator import check_operands


class GaussianMixture(TorchDistribution):
    """K Gaussians in D dimensions, with the choice of component summed out.

    Args:
        logits: The log weights up to a constant, (..., K).
        loc: The means, (..., K, D).
        scale_tril: Cholesky factors of the covariances, (..., K, D, D).
        path: Forces the operator's implementation: "reference", "cpu" or "triton".
    """

    arg_constraints: ClassVar = {
        "logits": constraints.real_vector,
        "loc": constraints.independent(constraints.real, 2),
        "scale_tril": constraints.independent(constraints.lower_cholesky, 1),
    }
    support = constraints.real_vector

    def __init__(
        self,
        logits: Tensor,
        loc: Tensor,
        scale_tril: Tensor,
        validate_args: bool | None = None,
        *,
        path: str = "auto",
    ) -> None:
        check_operands(logits=(logits, "K"), loc=(loc, "K D"), scale_tril=(scale_tril, "K D D"))
        self.logits, self.loc, self.scale_tril, self._path = logits, loc, scale_tril, path
        # `expand` changes the batch shape and not the parameters, so that they stay shared.
        self._own_shape = torch.Size(
            broadcast(logits.shape[:-1], loc.shape[:-2], scale_tril.shape[:-3]) or ()
        )
        super().__init__(self._own_shape, loc.shape[-1:], validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "GaussianMixture":
        if broadcast(self.batch_shape, batch_shape) != tuple(batch_shape):
            raise InputError(
                f"A batch {tuple(self.batch_shape)} cannot expand to {tuple(batch_shape)}."
            )
        new = GaussianMixture(self.logits, self.loc, self.scale_tril, False, path=self._path)
        new._batch_shape, new._validate_args = torch.Size(batch_shape), self._validate_args
        return new

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        with torch.no_grad():
            components = Categorical(logits=self.logits, validate_args=False)
            if not self._own_shape:  # Expanding would copy the weights for every draw.
                choice = components.sample(shape[:-1])
                noise = self.loc.new_empty(*shape, 1).normal_()
                return self.loc[choice] + (self.scale_tril[choice] @ noise).squeeze(-1)
            index = components.expand(shape[:-1]).sample()[..., None, None, None]
            loc = self.loc.unsqueeze(-1).expand(*shape[:-1], -1, -1, -1).take_along_dim(index, -3)
            factor = self.scale_tril.expand(*shape[:-1], -1, -1, -1).take_along_dim(index, -3)
            return (loc + factor @ torch.randn_like(loc)).reshape(shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._evaluate(lambda *a, path: mixture_log_prob(*a, path=path)[..., None], value)[
            ..., 0
        ]

    def responsibilities(self, value: Tensor) -> Tensor:
        """Map points (..., D) to the probability that each came from each component, (..., K)."""
        return self._evaluate(mixture_responsibilities, value)

    @property
    def mean(self) -> Tensor:
        mean = (self.logits.softmax(-1).unsqueeze(-1) * self.loc).sum(-2)
        return mean.expand(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        second = self.scale_tril.square().sum(-1) + (self.loc - self.mean.unsqueeze(-2)).square()
        return (self.logits.softmax(-1).unsqueeze(-1) * second).sum(-2)

    def _evaluate(self, operator: Callable[..., Tensor], value: Tensor) -> Tensor:
        """Run `operator` with the longest axis along which the parameters are shared as rows."""
        if self._validate_args:
            self._validate_sample(value)
        rank = 1 + max(value.ndim - 1, len(self.batch_shape))  # A new axis, in case none is shared.

        def padded(tensor: Tensor, event: int) -> Tensor:
            return tensor[(None,) * (rank + event - tensor.ndim)]

        x = padded(value, 1)
        own = (1,) * (rank - len(self._own_shape)) + tuple(self._own_shape)
        rows = max((axis for axis in range(rank) if own[axis] == 1), key=lambda axis: x.shape[axis])
        parts = (self.logits, 1), (self.loc, 2), (self.scale_tril, 3)
        parameters = [padded(tensor, event).squeeze(rows) for tensor, event in parts]
        result = operator(x.movedim(rows, -2), *parameters, path=self._path).movedim(-2, rows)[0]
        return result.expand(*broadcast(result.shape[:-1], self.batch_shape) or (), -1)
