"""Score a linearised network's predictions of held-out rows, at any eta and prior precision."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from torchgb.core.errors import InputError
from torchgb.core.runtime.ranks import Ranks
from torchgb.infer.networks import linearised
from torchgb.infer.networks.batches import Batch, Batches
from torchgb.infer.networks.derivatives.jacobians import Jacobians
from torchgb.infer.networks.derivatives.outputs import LossShape
from torchgb.infer.networks.forward import Form, Network
from torchgb.infer.networks.gaussian import Gaussian
from torchgb.infer.networks.laplace.weighting import as_log_loss

DECADES = range(-2, 7)  # Of the prior's precision over eta, about the evidence's choice.
_PAIRS, _FEW_PAIRS = 32, 8
_KEPT = 2**25  # The values of the deviations that are kept.
_BINS = 15
_LEVEL = 0.01  # At which the plain loss's logits get offsets.


class OutputDraws(NamedTuple):
    """Rows of one form, with draws of their outputs' deviations at eta = 1 in each decade."""

    outputs: Tensor  # (rows, outputs)
    form: Form
    target: Any
    deviations: Tensor  # (decades, draws, rows, outputs)


class HeldOut:
    """A random part of some data that is small enough to keep, ready to be scored many times.

    Args:
        jacobians: The network.
        gaussian: Its curvature.
        batches: The data.
        centre: The prior's precision over eta, about which it may be varied.
        most: The most rows to use.
        ranks: The processes, if each has rows of its own.
    """

    def __init__(
        self,
        jacobians: Jacobians,
        gaussian: Gaussian,
        batches: Batches,
        centre: float,
        most: int,
        ranks: Ranks,
    ) -> None:
        self.network, self.ranks, self.centre = jacobians.network, ranks, centre
        few = jacobians.outputs <= linearised.FEW
        pairs, ratios = _PAIRS if few else _FEW_PAIRS, [centre * 10.0**k for k in DECADES]
        most = max(1, min(most // ranks.size, _KEPT // (len(DECADES) * pairs * jacobians.outputs)))
        chosen = batches.thinned(most)
        if few:
            spreads = linearised.by_row(jacobians, gaussian, chosen, pairs, ratios)
            found = [OutputDraws(s.outputs, s.form, s.batch.target, s.deviations) for s in spreads]
        else:
            found = _pushed_forward(self.network, gaussian, list(chosen), pairs, ratios)
        self.groups = _merged(found)
        self.count = sum(ranks.gather(sum(len(group.outputs) for group in self.groups)))
        self._zero = torch.zeros((), dtype=torch.float64, device=self.network.device)
        plain = self.total(self.network.losses(*group[:3]).sum() for group in self.groups)
        if not (self.count and plain.isfinite()):
            raise InputError(
                "The validation data are empty, or their loss is not finite. Check them."
            )

    def use_log_loss(self, shape: LossShape) -> Tensor | None:
        """Score labels by their probabilities, whatever the loss. Return the logits' offsets."""
        own = as_log_loss(self.network, shape, *self.groups[0][:3]) if self.groups else None
        found = [x for x in self.ranks.gather(own and (own[1].cpu(), own[2])) if x is not None]
        if not found:
            return None
        offsets, plain, given = found[0][0], all(x[1] for x in found), self.network
        self.network = own[0] if own else self.network
        groups = [g._replace(form=g.form._replace(holder=None)) for g in self.groups]
        if (
            any(self.ranks.gather(any(g.form.shapes != groups[0].form.shapes for g in groups)))
            and shape.hessian == "diagonal"
            and offsets.ndim == 1
        ):
            offsets = offsets[:1]  # That axis is a sequence's.
        # A sampler that balances the classes shifts the logits too, though the loss is plain.
        before = self._fitted(groups, offsets, shifts=False)[1] if plain else math.inf
        offsets, after = self._fitted(groups, offsets)
        if 2 * (before - after) < special.chdtri(offsets.numel(), _LEVEL):
            self.network = given
            return None
        self.groups = [g._replace(outputs=g.form.shifted(g.outputs, offsets)) for g in groups]
        return offsets

    def _fitted(
        self, groups: list[OutputDraws], start: Tensor, shifts: bool = True
    ) -> tuple[Tensor, float]:
        """Return the best offsets, and the loss with those and a temperature.

        A focal or smoothed loss bends the logits, so the weights give only a first guess.
        """

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            own = self._zero.new_tensor(point).requires_grad_()
            with torch.enable_grad():
                offsets, total = start.to(own) + shifts * own[1:].view_as(start), 0 * own.sum()
                for group in groups:
                    logits = group.form.shifted(group.outputs, offsets) * own[0].exp()
                    total = total + self.network.losses(logits, group.form, group.target).sum()
                value, slope = self.ranks.sum(total.detach(), *torch.autograd.grad(total, own))
            return float(value) + point @ point / 2, slope.cpu().numpy() + point

        found = optimize.minimize(loss, np.zeros(1 + start.numel()), jac=True, method="L-BFGS-B")
        return start + start.new_tensor(found.x[1:]).view_as(start), float(found.fun)

    def total(self, values: Iterable[Tensor]) -> Tensor:
        """Add up over groups and ranks."""
        return self.ranks.sum(sum((value.double() for value in values), self._zero))[0]

    def spread(self, eta: float, precision: float) -> Iterator[tuple[OutputDraws, Tensor]]:
        """Yield each group with its deviations (draws, rows, outputs), between two decades."""
        place = max(math.log10(precision / eta / self.centre) - DECADES[0], 0)
        below = int(min(place, len(DECADES) - 2))
        # Linear in the prior's sd, which is exact both where the prior rules and where the data do.
        weight = (1 - 10 ** ((below - place) / 2)) / (1 - 10**-0.5)
        scale = eta**-0.5 if math.isfinite(precision) else 0.0
        for group in self.groups:
            lower, upper = group.deviations[below : below + 2]
            yield group, lower.lerp(upper, weight).mul_(scale)

    def losses(self, eta: float, precision: float, sharpness: float) -> Iterator[Tensor]:
        """Yield by group the losses (draws, rows) of the drawn outputs times `sharpness`."""
        for group, deviations in self.spread(eta, precision):
            drawn = torch.cat([group.outputs + deviations, group.outputs - deviations])
            target = tree_map(functools.partial(_repeated, times=len(drawn)), group.target)
            try:
                losses = self.network.losses(
                    drawn.flatten(0, 1).mul_(sharpness), group.form, target
                )
            except ValueError as error:
                raise InputError(
                    "The outputs' Gaussian reaches values that the loss refuses "
                    f"({str(error).splitlines()[0][:100]}). Let the module return a scale's log, "
                    "or a probability's logit, and transform it in the loss."
                ) from error
            yield losses.view(len(drawn), -1).nan_to_num(math.inf)

    def mixture_loss(self, eta: float, precision: float, sharpness: float, rate: float) -> float:
        """Sum `-log E exp(-rate * loss)`. For a cross-entropy that is the predictive log loss."""
        losses = self.losses(eta, precision, sharpness)
        return float(
            self.total((math.log(len(v)) - (-rate * v).logsumexp(0)).sum() for v in losses)
        )

    def calibration_error(
        self, shape: LossShape, eta: float, precision: float, sharpness: float
    ) -> float | None:
        """Return the mean gap between confidence and accuracy, in 15 bins of the confidence."""
        gaps = self._zero.new_zeros(_BINS + 1)
        for group, deviations in self.spread(eta, precision):
            drawn = sharpness * torch.cat([group.outputs + deviations, group.outputs - deviations])
            target = group.target
            if not isinstance(target, Tensor) or shape.hessian == "dense":
                return None
            if shape.hessian == "softmax":
                shaped = drawn.unflatten(2, group.form.shapes[0])
                confidence, predicted = shaped.softmax(shape.axis + 1).mean(0).max(shape.axis)
                target = target.argmax(shape.axis) if target.numel() > predicted.numel() else target
            else:
                chance, target = drawn.sigmoid().mean(0), (target > 0.5).long()
                confidence, predicted = torch.maximum(chance, 1 - chance), (chance > 0.5).long()
            if target.numel() != predicted.numel():
                return None
            counted = target.flatten() >= 0  # Torch's losses ignore the label -100.
            gap = (predicted.flatten() == target.flatten()).double() - confidence.flatten()
            bins = (confidence.flatten() * _BINS).long().clamp(0, _BINS - 1)
            gaps.index_add_(0, bins, gap * counted)[-1] += counted.sum()
        [gaps] = self.ranks.sum(gaps)
        return float(gaps[:-1].abs().sum() / gaps[-1])


def _repeated(value: Any, times: int) -> Any:
    if not isinstance(value, Tensor) or not value.ndim:
        return value
    return value.expand(times, *value.shape).flatten(0, 1)


def _pushed_forward(
    network: Network, gaussian: Gaussian, batches: list[Batch], count: int, ratios: list[float]
) -> list[OutputDraws]:
    passes, noise = [], gaussian.noise(count)
    at_once = max(1, linearised.HELD // (count * gaussian.size))
    for start in range(0, len(ratios), at_once):
        by_ratio = [gaussian.shifts(noise, ratio) for ratio in ratios[start : start + at_once]]
        shifts = gaussian.named([torch.cat(own) for own in zip(*by_ratio, strict=True)])
        passes.append(list(linearised.along(network, batches, shifts)))
    found = []
    for spreads in zip(*passes, strict=True):
        deviations = torch.cat([spread.deviations for spread in spreads]).unflatten(0, (-1, count))
        found.append(
            OutputDraws(spreads[0].outputs, spreads[0].form, spreads[0].batch.target, deviations)
        )
    return found


def _merged(found: list[OutputDraws]) -> list[OutputDraws]:
    """Join the rows whose outputs and targets have one shape, so that the loss is called less."""
    alike: dict[str, list[OutputDraws]] = {}
    for at, rows in enumerate(found):
        leaves = tree_leaves(rows.target)
        by_row = all(isinstance(leaf, Tensor) and leaf.ndim for leaf in leaves)
        key = (rows.form.shapes, [leaf.shape[1:] for leaf in leaves]) if by_row else at
        alike.setdefault(str(key), []).append(rows)
    return [
        OutputDraws(
            torch.cat([rows.outputs for rows in same]),
            same[0].form,
            tree_map(lambda *v: torch.cat(v), *(r.target for r in same))
            if same[1:]
            else same[0].target,
            torch.cat([rows.deviations for rows in same], 2),
        )
        for same in alike.values()
    ]
