"""The Dirichlet distribution in log space."""

from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Gamma, Transform, biject_to, constraints, transform_to


class _LogSimplex(constraints.Constraint):
    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return value.logsumexp(-1).abs() < 1e-4


class _LogStickBreaking(Transform):
    """Break a stick in log space. It keeps the volume of log-ratio coordinates."""

    domain = constraints.real_vector
    codomain = _LogSimplex()
    bijective = True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _LogStickBreaking)

    def _call(self, x: Tensor) -> Tensor:
        return F.pad(F.logsigmoid(x), (0, 1)) + F.pad(F.logsigmoid(-x).cumsum(-1), (1, 0))

    def _inverse(self, y: Tensor) -> Tensor:
        return y[..., :-1] - y[..., 1:].flip(-1).logcumsumexp(-1).flip(-1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])

    def forward_shape(self, shape: Any) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] + 1)

    def inverse_shape(self, shape: Any) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - 1)


@biject_to.register(_LogSimplex)
@transform_to.register(_LogSimplex)
def _to_log_simplex(constraint: constraints.Constraint) -> Transform:
    return _LogStickBreaking()


class LogDirichlet(TorchDistribution):
    """The distribution of `log x` for `x ~ Dirichlet(concentration)`.

    It stays right at concentrations such as 0.001, where `x` underflows and torch's own sampler
    returns uniform vectors. The density is that of the log ratios `log(x_i / x_last)`.
    """

    arg_constraints: ClassVar = {"concentration": constraints.independent(constraints.positive, 1)}
    support = _LogSimplex()
    has_rsample = True

    def __init__(self, concentration: Tensor, validate_args: bool | None = None) -> None:
        self.concentration = concentration
        super().__init__(concentration.shape[:-1], concentration.shape[-1:], validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "LogDirichlet":
        concentration = self.concentration.expand(*batch_shape, -1)
        return LogDirichlet(concentration, self._validate_args)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self.concentration.expand(self._extended_shape(sample_shape))
        boosted = Gamma(shape + 1, torch.ones_like(shape), validate_args=False).rsample()
        return (boosted.log() - torch.empty_like(shape).exponential_() / shape).log_softmax(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        alpha = self.concentration
        return (alpha * value - alpha.lgamma()).sum(-1) + alpha.sum(-1).lgamma()

    @property
    def mean(self) -> Tensor:
        return self.concentration.digamma() - self.concentration.sum(-1, keepdim=True).digamma()

    @property
    def variance(self) -> Tensor:
        total = self.concentration.sum(-1, keepdim=True)
        return self.concentration.polygamma(1) - total.polygamma(1)
