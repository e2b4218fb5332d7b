"""Hold an approximation to its model, by short chains that start at its draws.

A mean or an sd that the chains move was off. They show a lower bound on the error (Wang, Kasprzak
and Huggins 2023, "A Targeted Accuracy Diagnostic for Variational Approximations").
"""

from typing import Any

import torch
from scipy.special import ndtri
from torch import Tensor

from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.mcmc.short_chains import ShortChains

_TOLERATED = 0.2  # In a mean, in sds; and in the log of an sd.
_LEVEL = 0.001  # The chance of a false alarm.
_FEWEST, _MOST = 128, 1024  # Chains.
_ENTRIES = 2**25  # That one gradient of all chains may make.
_CLOSE = 0.15  # An sd of the log weights, within which no mean is off by more than about as much.
_MOST_DENSE = 2000


def inaccuracy(target: LogJoint, draws: Tensor, density: Any = None) -> str | None:
    """Say what is clearly off in unconstrained draws (count, size), which may have a `density`."""
    centre, sds = draws.mean(0), draws.std(0)
    if len(draws) < _FEWEST or not (sds > 0).all():  # A point estimate claims no spread.
        return None
    few = draws[:_FEWEST]
    if density is not None and (target.value(few) - density.log_prob(few)).std() < _CLOSE:
        return None
    factor, count = _factor(draws, density), _ENTRIES // target.model.size

    def stretched(white: Tensor) -> Tensor:
        return centre + (white @ factor.T if factor.ndim == 2 else white * factor)

    def whitened(white: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = target.value_and_gradient(stretched(white))
        return value, gradient @ factor if factor.ndim == 2 else gradient * factor

    start = draws[: min(max(count, _FEWEST), _MOST)] - centre
    start = torch.linalg.solve(factor, start.T).T if factor.ndim == 2 else start / factor
    chains = ShortChains(start, has_gradient=True, longest=2 if count >= _FEWEST else 1)
    return _worst(target, draws, stretched(chains.settle(whitened)))


def _factor(draws: Tensor, density: Any) -> Tensor:
    """Return a factor of the draws' covariance, or their sds where that is not to be had."""
    count, size = draws.shape
    if size <= _MOST_DENSE and isinstance(density, torch.distributions.MultivariateNormal):
        return density.scale_tril
    if 1 < size <= count / 10:
        factor, failed = torch.linalg.cholesky_ex(draws.T.cov())
        return draws.std(0) if failed else factor
    return draws.std(0)


def _worst(target: LogJoint, before: Tensor, after: Tensor) -> str | None:
    def noise(draws: Tensor) -> Tensor:
        """Return the variances (2, size) of the mean, in sds, and of the log of the sd."""
        kurtosis = ((draws - draws.mean(0)) / draws.std(0)).pow(4).mean(0).clamp(min=3)
        return torch.stack([torch.ones_like(kurtosis), (kurtosis - 1) / 4]) / len(draws)

    sds = after.std(0)
    gaps = torch.stack([(before.mean(0) - after.mean(0)) / sds, (before.std(0) / sds).log()])
    clear = -ndtri(_LEVEL / 2 / gaps.numel()) * (noise(before) + noise(after)).sqrt()
    excess = (gaps.abs() / clear.clamp(min=_TOLERATED)).nan_to_num(0)
    if excess.max() <= 1:
        return None
    kind, at = divmod(int(excess.argmax()), len(sds))
    owners = [name for name, shape in target.space.shapes.items() for _ in range(shape.numel())]
    gap = gaps[kind, at]
    off = (
        f"an sd by a factor of {float(gap.abs().exp()):.2g}"
        if kind
        else f"a mean by {float(gap.abs()):.2g} sds"
    )
    return (
        f"This approximation is off: short chains on the model move {off}, in {owners[at]!r}. "
        "Those are in unconstrained coordinates. Use a richer guide, or method='nuts'."
    )
