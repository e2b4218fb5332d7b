"""IVON's two passes over a parameter, fused on the CPU. The optimiser `IVON` has the equations."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgb.core.runtime.threads import thread_count, thread_map
from torchgb.kernels import simd

_PER_THREAD = 2**19


class Rates(NamedTuple):
    beta1: float
    beta2: float
    unbiased: float  # The weight that the gradient's average has gathered.
    scale: float  # A weight's sd, where its h is 1.
    decay: float
    lr: float
    clip: float


def perturb(weight: Tensor, mean: Tensor, hessian: Tensor, noise: Tensor, scale: float) -> None:
    """Copy the weights to `mean`, and add noise to them."""
    if not _fused(_perturb, [weight, mean, hessian, noise], [scale]):
        mean.copy_(weight)
        weight.addcdiv_(noise, hessian.sqrt(), value=scale)


def update(
    weight: Tensor, hessian: Tensor, average: Tensor, gradient: Tensor, noise: Tensor, rates: Rates
) -> None:
    """Move the first three tensors on by one step."""
    if _fused(_update, [weight, hessian, average, gradient, noise], list(rates)):
        return
    beta1, beta2, unbiased, scale, decay, lr, clip = rates
    spare = hessian.sqrt().mul_(noise).mul_(gradient).add_(decay * scale).div_(hessian)
    # 1 + u + u^2 / 2 is (1 + (1 + u)^2) / 2.
    hessian.mul_(spare.mul_((1 - beta2) / scale).add_(beta2).square_().add_(1)).mul_(0.5)
    torch.add(average.lerp_(gradient, 1 - beta1), weight, alpha=decay * unbiased, out=spare)
    weight.add_(spare.div_(hessian).clamp_(-clip * unbiased, clip * unbiased), alpha=-lr / unbiased)


def _fused(kernel: Any, tensors: list[Tensor], numbers: list[float]) -> bool:
    if not all(tensor.is_cpu and tensor.is_contiguous() for tensor in tensors):
        return False
    arrays = [tensor.numpy(force=True).ravel() for tensor in tensors]
    size, given = len(arrays[0]), np.array(numbers, arrays[0].dtype)
    if size < 2 * _PER_THREAD:
        kernel(*arrays, given)
    else:
        count = min(size // _PER_THREAD, thread_count())
        ends = [size * at // count for at in range(count + 1)]
        thread_map(lambda at: kernel(*(a[ends[at] : ends[at + 1]] for a in arrays), given), count)
    torch.autograd.graph.increment_version(tensors[0])
    return True


@simd.compiled
def _perturb(
    weight: np.ndarray, mean: np.ndarray, hessian: np.ndarray, noise: np.ndarray, scale: np.ndarray
) -> None:
    size = scale[0]
    for at in range(len(weight)):
        mean[at] = weight[at]
        weight[at] += size * noise[at] / np.sqrt(hessian[at])


@simd.compiled
def _update(
    weight: np.ndarray,
    hessian: np.ndarray,
    average: np.ndarray,
    gradient: np.ndarray,
    noise: np.ndarray,
    rates: np.ndarray,
) -> None:
    beta1, beta2, unbiased, scale, decay, lr, clip = rates
    one, half = rates.dtype.type(1), rates.dtype.type(0.5)
    gain, debias = one / scale, one / unbiased
    for at in range(len(weight)):
        g, h = gradient[at], hessian[at]
        u = (one - beta2) * ((gain * g * noise[at] * np.sqrt(h) + decay) / h - one)
        h += h * u * (one + half * u)
        mean = average[at] + (one - beta1) * (g - average[at])
        step = (debias * mean + decay * weight[at]) / h
        step = clip if step > clip else -clip if step < -clip else step  # NaN stays NaN.
        hessian[at], average[at], weight[at] = h, mean, weight[at] - lr * step
