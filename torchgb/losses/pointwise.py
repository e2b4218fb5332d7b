"""The everyday losses of one prediction against one target."""

import abc
import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.kernels.layout import broadcast
from torchgb.kernels.paths import transformed


class _Pointwise(nn.Module, abc.ABC):
    def forward(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Map predictions (..., n) and targets (n,) to losses (..., n)."""
        if not (isinstance(prediction, Tensor) and isinstance(target, Tensor)):
            raise InputError("prediction and target must be tensors. Use torch.as_tensor.")
        shapes = tuple(prediction.shape), tuple(target.shape)
        shape = broadcast(*shapes)
        # (n, 1) against (n,) broadcasts, to a loss for every pair of rows. So does (draws, 1),
        # on purpose, which is why only equal lengths are refused.
        crossed = any(
            len(a) > len(b) > 0 and a[-1] == 1 and a[-2] == b[-1] > 1
            for a, b in (shapes, shapes[::-1])
        )
        if shape is None or crossed:
            raise InputError(
                f"prediction has shape {shapes[0]} and target {shapes[1]}. Both need the "
                "observations along the last axis: squeeze an axis of length 1, or expand it."
            )
        # Half precision overflows in a square or an exponential.
        dtype = torch.promote_types(torch.result_type(prediction, target), torch.float32)
        return self._loss(prediction.to(dtype), target.to(dtype))

    @abc.abstractmethod
    def _loss(self, prediction: Tensor, target: Tensor) -> Tensor: ...

    def _checked(self, target: Tensor, valid: Tensor, expected: str) -> Tensor:
        """Refuse invalid targets. Where looking would stall a GPU or a compiler, give them NaN."""
        if target.is_cpu and not (torch.compiler.is_compiling() or transformed()):
            if not valid.all():
                raise InputError(
                    f"{type(self).__name__} needs targets {expected}, but got "
                    f"{target[~valid][0].item():g}. Recode them."
                )
            return target
        return torch.where(valid, target, math.nan)


class Squared(_Pointwise):
    """`(target - prediction)^2`, for the mean."""

    def _loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (target - prediction).square()


class Absolute(_Pointwise):
    """`|target - prediction|`, for the median."""

    def _loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        return (target - prediction).abs()


class Quantile(_Pointwise):
    """The check loss `r (level - [r < 0])` of `r = target - prediction`, for a quantile."""

    def __init__(self, level: float = 0.5) -> None:
        super().__init__()
        self.level = checks.fraction("level", level)

    def _loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        residual = target - prediction
        return self.level * residual + F.relu(-residual)


class Huber(_Pointwise):
    """`r^2 / 2` for residuals up to `delta`, and `delta (|r| - delta / 2)` beyond."""

    def __init__(self, delta: float = 1.0) -> None:
        super().__init__()
        self.delta = checks.positive("delta", delta)

    def _loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        residual = target - prediction
        inner = residual.clamp(-self.delta, self.delta)
        return inner * (residual - inner / 2)


class Hinge(_Pointwise):
    """`max(0, 1 - y * prediction)`. The target is 1 for y = 1, and 0 or -1 for y = -1."""

    def _loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        target = self._checked(
            target, (target == 0) | (target.abs() == 1), "of 0 and 1, or -1 and 1"
        )
        return F.relu(1 - (2 * target.clamp(min=0) - 1) * prediction)


class Logistic(_Pointwise):
    """The cross-entropy of a logit against a label or a probability. A label of -1 means 0."""

    def _loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        valid = (target == -1) | ((target >= 0) & (target <= 1))
        return _cross_entropy(
            prediction, self._checked(target, valid, "in [0, 1], or -1").clamp(min=0)
        )


class QuasiLikelihood(_Pointwise):
    """The integral of `(y - t) / V(t)` from the mean to y: half the deviance.

    It needs only the mean to be right. The dispersion's place is taken by 1 / eta.

    Args:
        family: "gaussian" (V = 1; the prediction is the mean), "poisson" (V = t; the log mean),
            "gamma" (V = t^2; the log mean) or "binomial" (V = t (1 - t); the logit). A binomial
            target is a proportion, and its number of trials is its weight.
    """

    def __init__(self, family: str) -> None:
        super().__init__()
        self.family = checks.one_of("family", family, ["gaussian", "poisson", "gamma", "binomial"])

    def _loss(self, prediction: Tensor, target: Tensor) -> Tensor:
        if self.family == "gaussian":
            return (target - prediction).square() / 2
        if self.family == "poisson":
            y = self._checked(target, target >= 0, "of 0 or more")
            return prediction.exp() - y * prediction + (torch.xlogy(y, y) - y)
        if self.family == "gamma":
            log_ratio = self._checked(target, target > 0, "above 0").log() - prediction
            return log_ratio.expm1() - log_ratio
        y = self._checked(target, (target >= 0) & (target <= 1), "in [0, 1]")
        return _cross_entropy(prediction, y) + (torch.xlogy(y, y) + torch.xlogy(1 - y, 1 - y))


def _cross_entropy(logit: Tensor, probability: Tensor) -> Tensor:
    return -probability * F.logsigmoid(logit) - (1 - probability) * F.logsigmoid(-logit)
