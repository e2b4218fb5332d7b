"""What a loss is like as a function of a network's outputs: its kind, and its Hessian's root."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.infer.networks.batches import Batch
from torchgb.infer.networks.forward import Form, Network, close

_MOST_DENSE = 256  # Outputs, if their Hessian has no known structure.
_PROBES = 16


class LossShape(NamedTuple):
    """What was found by trying the loss on one batch.

    Attributes:
        kind: "labels" if the outputs are logits, "residuals" if the loss depends only on target
            minus output, and else "other".
        hessian: "diagonal", "softmax" or "dense".
        axis: The classes' axis in the module's output, for "softmax".
    """

    kind: str
    hessian: str
    axis: int = 1

    def root(
        self, network: Network, outputs: Tensor, form: Form, target: Any, most: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the losses, their gradients, and R (rows, columns, outputs) with R'R the Hessian.

        If R would have over `most` columns, it has a few random ones, and R'R is right on average.
        """
        losses, gradient, product = _expand(network, outputs, form, target)
        rows, size = outputs.shape
        if self.hessian == "softmax":
            shaped = outputs.reshape(rows, *form.shapes[0])
            scale = _softmax_weights(network, shaped, form, target, self.axis).sqrt()
            kept = torch.ones_like(shaped[0], dtype=torch.bool, device="cpu")
            kept.select(self.axis - 1, 0).fill_(False)  # One class is redundant.
            basis = _basis(outputs, kept.flatten().nonzero()[:, 0], most)
            basis = basis.unflatten(2, form.shapes[0])
            root = _softmax_root(shaped.unsqueeze(1), basis, self.axis + 1) * scale.unsqueeze(1)
            return losses, gradient, root.flatten(2)
        basis = _basis(outputs, torch.arange(size, device="cpu"), most)
        if self.hessian == "diagonal":
            return (
                losses,
                gradient,
                product(torch.ones_like(outputs)).clamp(min=0).sqrt()[:, None] * basis,
            )
        units = torch.eye(size, dtype=outputs.dtype, device=outputs.device)
        hessian = torch.stack([product(unit.expand(rows, -1)) for unit in units], 1)
        values, vectors = torch.linalg.eigh(hessian.nan_to_num(0.0, 0.0, 0.0))
        return losses, gradient, basis @ (vectors * values.clamp(min=0).sqrt()[:, None]).mT


def inspect_loss(network: Network, batch: Batch) -> LossShape:
    """Return the loss's shape. Refuse one with no curvature."""
    with torch.no_grad():
        outputs, form = network.outputs(batch)
    trial = torch.randn_like(outputs)  # Moderate values, at which nothing saturates.
    if not network.defined(trial, form, batch.target):
        trial = outputs
    kind, places = _kind(network, outputs, form, batch.target), [trial, outputs]
    if kind == "residuals":  # Huber's loss curves only near the target.
        places.append(batch.target.reshape(outputs.shape).to(outputs))
    for place in places:
        direction = torch.randn_like(outputs)
        product = _expand(network, place, form, batch.target)[2]
        if (found := product(direction)).any():
            break
    else:
        if not _expand(network, trial, form, batch.target)[1].any():
            raise InputError(
                "The loss is constant on the first batch, from which its form is read. Shuffle the "
                "data, or leave out the rows whose labels it ignores."
            )
        raise InputError(
            "The loss has no curvature in the outputs, as absolute, quantile and hinge losses have "
            "none. Use a smooth one such as losses.Huber, or method='svi'. For a small layer, pass "
            "tensors and curvature='hessian'."
        )
    if close(found, product(torch.ones_like(outputs)) * direction):
        return LossShape(kind, "diagonal")
    if len(form.shapes) == 1 and network.defined(torch.zeros_like(outputs), form, batch.target):
        shaped, along = (v.reshape(len(v), *form.shapes[0]) for v in (place, direction))
        for axis in (axis for axis in range(1, shaped.ndim) if shaped.shape[axis] > 1):
            p, scale = (
                shaped.softmax(axis),
                _softmax_weights(network, shaped, form, batch.target, axis),
            )
            if close(found, (scale * p * (along - (p * along).sum(axis, True))).flatten(1)):
                return LossShape("labels", "softmax", axis)
    if outputs.shape[1] > _MOST_DENSE:
        raise InputError(
            f"The loss ties {outputs.shape[1]:,} outputs together, and at most {_MOST_DENSE} are "
            "taken unless it is a cross-entropy or a sum over them. Use method='svi'."
        )
    return LossShape(kind, "dense")


def of_residuals(network: Network, batch: Batch) -> bool:
    """Whether the loss depends on the targets less the outputs alone."""
    with torch.no_grad():
        outputs, form = network.outputs(batch)
    return _kind(network, outputs, form, batch.target) == "residuals"


def _kind(network: Network, outputs: Tensor, form: Form, target: Any) -> str:
    if network.link != "identity":
        return "labels"
    if len(form.shapes) > 1 or not isinstance(target, Tensor):
        return "other"
    if target.numel() != outputs.numel():
        classes = not target.is_floating_point() and outputs.numel() % target.numel() == 0
        return "labels" if classes else "other"
    shift = outputs.abs().mean() + 2
    with contextlib.suppress(RuntimeError, ValueError):
        off = outputs + shift / 8  # On rows that it knows by heart, the loss is mere rounding.
        moved = network.losses(off + shift, form, target + shift)
        if close(moved, network.losses(off, form, target), 0.02):
            return "residuals"
    # The slope of a loss of logits stays bounded, where that of a count's or a variance's does not.
    slopes = [
        _expand(network, torch.full_like(outputs, v), form, target)[1] for v in (-40, -20, 20, 40)
    ]
    bounded = close(torch.cat([slopes[0], slopes[3]]), torch.cat(slopes[1:3]))
    return "labels" if bounded and target.abs().max() <= 1 else "other"


def _expand(
    network: Network, outputs: Tensor, form: Form, target: Any
) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
    """Return the losses, their gradients, and a function that multiplies by their Hessians."""
    outputs = outputs.detach().requires_grad_()
    losses = network.losses(outputs, form, target)
    gradient = torch.zeros_like(outputs)
    if losses.requires_grad:
        [gradient] = torch.autograd.grad(losses.sum(), outputs, create_graph=True)

    def product(direction: Tensor) -> Tensor:
        if not gradient.requires_grad:
            return torch.zeros_like(direction)
        return torch.autograd.grad(gradient, outputs, direction, True, materialize_grads=True)[
            0
        ].detach()

    return losses.detach(), gradient.detach(), product


def _softmax_weights(
    network: Network, shaped: Tensor, form: Form, target: Any, axis: int
) -> Tensor:
    """Return w in the Hessian w (diag p - p p'). Class weights and ignored labels set it."""
    first, classes = torch.zeros_like(shaped), shaped.shape[axis]
    product = _expand(network, first.flatten(1).clone(), form, target)[2]
    first.select(axis, 0).fill_(1)
    entry = product(first.flatten(1)).view_as(shaped).narrow(axis, 0, 1)
    return entry.clamp(min=0) * (classes**2 / (classes - 1))


def _softmax_root(logits: Tensor, basis: Tensor, axis: int) -> Tensor:
    """Reflect vectors with a first entry of 0 to be normal to sqrt(p), and scale them by that."""
    root = (logits.log_softmax(axis) / 2).exp()
    normal = root.clone()
    normal.narrow(axis, 0, 1).add_(1)
    return root * (basis - normal * (normal * basis).sum(axis, True) / normal.narrow(axis, 0, 1))


def _basis(outputs: Tensor, entries: Tensor, most: int) -> Tensor:
    """Return the unit vectors at `entries`, or random signs there if they are too many."""
    rows, size = outputs.shape
    if len(entries) <= most:
        units = torch.nn.functional.one_hot(entries, size)
        return units.to(outputs, non_blocking=True).unsqueeze(0)
    inside = torch.zeros(size, device="cpu").index_fill_(0, entries, _PROBES**-0.5)
    signs = outputs.new_empty(rows, _PROBES, size).bernoulli_().mul_(2).sub_(1)
    return signs * inside.to(outputs, non_blocking=True)


def columns(size: int, most: int) -> int:
    """Bound the number of columns that `LossShape.root` returns for so many outputs."""
    return size if size <= most + 1 else max(_PROBES, min(size, most))
