"""A network that predicts a variance beside each mean: find those outputs, and correct them.

It has fitted its variances to the training residuals, which are too small. So each becomes a
multiple of itself plus a constant, as rows that the network has not seen ask for.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchgb.infer.networks.batches import Batch
from torchgb.infer.networks.forward import Form, Network, close

# What a log variance may be linear in: a function of the output, its slope, and its inverse.
_LINKS: dict[str, tuple[Callable[[Tensor], Tensor], ...]] = {
    "identity": (torch.clone, torch.ones_like, torch.clone),
    "log": (lambda s: s.abs().clamp(min=1e-30).log(), torch.reciprocal, torch.exp),
    "softplus": (
        lambda s: F.softplus(s).clamp(min=1e-30).log(),
        lambda s: s.sigmoid() / F.softplus(s),
        lambda f: f.exp() + (-(-f.exp()).expm1()).log(),
    ),
}
_MISFIT = 0.1  # In a log variance. It leaves room for a floor under the variance.
_FURTHEST = 10.0  # The most that a draw moves a log variance.


class Variances(NamedTuple):
    """Where a Gaussian loss reads its means and variances, and how."""

    alternating: bool  # Whether the two kinds of output take turns, or each fill a half.
    mean_first: bool
    sides: list[int]  # Of a row's target. The first is -1, since it may be a sequence's length.
    link: str = "identity"
    slope: float = 1.0  # A log variance is slope * link(output) + intercept.
    intercept: float = 0.0
    eta: float = 1.0  # At which the loss is the negative log likelihood.

    def split(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return views of the means and of the other outputs, each (..., targets)."""
        pair = (outputs[..., ::2], outputs[..., 1::2]) if self.alternating else outputs.chunk(2, -1)
        return pair[not self.mean_first], pair[self.mean_first]

    def at(self, outputs: Tensor, deviations: Tensor | None = None) -> Tensor:
        """Return the variances. Deviations move their logs, so that they stay positive."""
        (link, slope, _), own = _LINKS[self.link], self.split(outputs)[1]
        logs = self.slope * link(own) + self.intercept
        if deviations is not None:
            moves = self.slope * slope(own) * self.split(deviations)[1]
            logs = logs + moves.nan_to_num().clamp(-_FURTHEST, _FURTHEST)
        return logs.exp()

    def residuals(self, outputs: Tensor, target: Tensor) -> Tensor:
        """Stack the squared residuals and the variances: (2, rows, targets)."""
        means = self.split(outputs)[0]
        return torch.stack([(target.reshape_as(means) - means).square(), self.at(outputs)])

    def outputs_for(self, variances: Tensor) -> Tensor:
        """Invert `at`."""
        return _LINKS[self.link][2]((variances.log() - self.intercept) / self.slope)


def find_variances(network: Network, batch: Batch) -> Variances | None:
    """Try the loss on one batch. None is for any but a Gaussian's with a variance for each mean."""
    with torch.no_grad():
        outputs, form = network.outputs(batch)
    if not isinstance(batch.target, Tensor) or 2 * batch.target.numel() != outputs.numel():
        return None
    sides = [side if at else -1 for at, side in enumerate(batch.target.shape[1:])]
    for layout in itertools.product((False, True), (True, False)):
        with contextlib.suppress(RuntimeError, ValueError):
            own = outputs.double().clone()
            if found := _tried(
                Variances(*layout, sides), network, own, form, batch.target.double()
            ):
                return found
    return None


def _tried(
    layout: Variances, network: Network, outputs: Tensor, form: Form, target: Tensor
) -> Variances | None:
    means, scales = layout.split(outputs)
    scales *= 1 + torch.rand_like(scales)  # They may be equal in all rows.
    unit = (target.reshape_as(means) - means).square().mean().sqrt()

    def slopes(residual: float) -> tuple[Tensor, Tensor]:
        leaf, targets = outputs.clone().requires_grad_(), means + residual * unit
        losses = network.losses(leaf, form, targets.reshape_as(target))
        return layout.split(torch.autograd.grad(losses.sum(), leaf)[0])

    (centred, rest), (pull, one), (twice, two) = map(slopes, (0, 1, 2))
    if not (close(centred + 2 * pull, twice) and close(two - rest, 4 * (one - rest))):
        return None
    # The variance is the squared residual at which the loss is flat in it.
    logs = (unit**2 * rest / (rest - one)).log()
    known, fits = logs.isfinite(), []
    for name, (link, _, _) in _LINKS.items():
        x, y = link(scales[known]), logs[known]
        slope = ((x - x.mean()) * y).mean() / x.var(correction=0)
        intercept = (y - slope * x).mean()
        misfit = (y - slope * x - intercept).abs().mean().nan_to_num(math.inf)
        fits.append((float(misfit), name, float(slope), float(intercept)))
    best = min(fits)
    eta = float((-unit / (pull * logs.exp()))[known].median())
    return Variances(*layout[:3], *best[1:], eta) if best[0] < _MISFIT and eta > 0 else None


def corrected(variances: Tensor, terms: Tensor) -> Tensor:
    """Apply a multiple and a constant, `terms` (2, targets or 1)."""
    return terms[0].to(variances) * variances + terms[1].to(variances)
