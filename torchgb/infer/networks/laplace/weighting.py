"""Losses whose weights differ from a likelihood's: between classes, or between noisy outputs."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchgb.infer.networks import linearised
from torchgb.infer.networks.batches import Batch
from torchgb.infer.networks.derivatives.outputs import LossShape
from torchgb.infer.networks.forward import Form, Network, close

#: The outputs of a regression that get a noise each. More are pooled, as a sequence's are.
MOST_APART = 256
_MOST_TRIED = 2**24  # Outputs, in trying each class as the label.
_UNEQUAL = 4.0  # Standard errors by which the outputs' noises must differ.


def as_log_loss(
    network: Network, shape: LossShape, outputs: Tensor, form: Form, target: Any
) -> tuple[Network, Tensor, bool] | None:
    """Return a classifier under the log loss, what to add to its logits, and if its loss was that.

    A weight on a class adds its log to the best logit. None is for a loss whose labels are not
    understood.
    """
    if shape.kind != "labels" or not isinstance(target, Tensor) or len(form.shapes) > 1:
        return None
    with contextlib.suppress(IndexError, RuntimeError, ValueError), torch.enable_grad():
        if target.numel() == outputs.numel() and shape.hessian == "diagonal":
            found = _binary(network, outputs, form, target) if target.min() >= 0 else None
        else:
            axis = shape.axis if shape.hessian == "softmax" else 1
            found = _by_class(network, outputs, form, target, axis)
        if found is None:
            return None
        plain = replace(network, loss=found[0], link="identity", wants_holder=False)
        own = plain.losses(outputs, form._replace(holder=None), target)
        return plain, found[1], close(own, network.losses(outputs, form, target))
    return None


def _binary(network: Network, outputs: Tensor, form: Form, target: Tensor) -> tuple[Any, Tensor]:
    def loss(logits: Tensor, labels: Tensor) -> Tensor:
        return F.binary_cross_entropy_with_logits(
            logits, labels.view_as(logits).to(logits), reduction="none"
        )

    level, slopes = torch.zeros_like(outputs[:2]).requires_grad_(), []
    for label in (0, 1):
        losses = network.losses(level, form, torch.full_like(target[:2], label))
        slopes.append(torch.autograd.grad(losses.sum(), level)[0][0].abs().view(form.shapes[0]))
    offsets = (slopes[0] / slopes[1]).log().nan_to_num(0, 0, 0)
    for axis in range(offsets.ndim - 1):  # So that they serve sequences of any length.
        first = offsets.narrow(axis, 0, 1)
        offsets = first if (offsets == first).all() else offsets
    return loss, offsets


def _by_class(
    network: Network, outputs: Tensor, form: Form, target: Tensor, axis: int
) -> tuple[Any, Tensor] | None:
    def loss(logits: Tensor, labels: Tensor) -> Tensor:
        logits, labels = logits.movedim(axis, 1), labels.movedim(axis, 1) if soft else labels
        labels = labels if soft else labels.long().view(logits[:, 0].shape)
        ignored = labels if soft else labels.masked_fill(torch.isin(labels, left_out), -100)
        return F.cross_entropy(logits, ignored, reduction="none")

    count, soft = form.shapes[0][axis - 1], target.numel() == outputs.numel()
    if not soft and (target.numel() * count != outputs.numel() or target.is_floating_point()):
        return None
    sides = [count if at == axis - 1 else 1 for at in range(len(form.shapes[0]))]
    classes, weights = (
        torch.arange(count, device=target.device),
        getattr(network.loss, "weight", None),
    )
    if count * outputs.shape[1] <= _MOST_TRIED:
        rows = classes.view(-1, *[1] * (target.ndim - 1))
        labels = (rows == classes.view(sides)) if soft else rows
        labels = labels.expand(count, *target.shape[1:]).to(target).contiguous()
        weights = network.losses(outputs.new_zeros(count, outputs.shape[1]), form, labels)
    elif not isinstance(weights, Tensor):
        return None
    left_out = classes[weights == 0]  # Such as padding.
    return loss, -(weights / weights.max()).log().nan_to_num(0, 0, 0).view(sides).to(outputs)


def output_weights(network: Network, shape: LossShape, batches: Iterable[Batch]) -> Tensor | None:
    """Return a multiple of eta for each output of a regression, if their noises clearly differ."""
    if shape.kind != "residuals" or shape.hessian != "diagonal":
        return None
    sums: list[Tensor] = []
    for batch in batches:
        with torch.no_grad():
            outputs, form = network.outputs(batch)
        if len(form.shapes[0]) != 1 or not 1 < outputs.shape[1] <= MOST_APART:
            return None
        if sums and sums[0].shape[2] != outputs.shape[1]:
            return None
        _, gradient, root = shape.root(network, outputs, form, batch.target, linearised.FEW)
        sums.append(torch.stack([root.square().sum(1), gradient.square()]))
    curvature, squares = torch.cat(sums, 1).double()
    weights = curvature.sum(0) / squares.sum(0) / (curvature.sum() / squares.sum())
    errors = squares.std(0) / squares.mean(0) / len(squares) ** 0.5
    if not ((weights > 0) & weights.isfinite()).all():
        return None
    return weights.to(outputs) if (weights.log().abs() > _UNEQUAL * errors).any() else None
