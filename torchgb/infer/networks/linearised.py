"""Deviations of a network's outputs, to first order in the deviations of its weights."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchgb.infer.networks.batches import Batch
from torchgb.infer.networks.derivatives.jacobians import Jacobians
from torchgb.infer.networks.derivatives.layers import written
from torchgb.infer.networks.derivatives.pieces import Piece
from torchgb.infer.networks.forward import Form, Network
from torchgb.infer.networks.gaussian import Gaussian

#: Up to so many outputs, a backward pass for each is quicker than a forward pass for each draw.
FEW = 32
HELD = 2**26  # The values of weight draws that are held at once.


class Spread(NamedTuple):
    """Some rows' outputs, and draws of their deviations."""

    outputs: Tensor  # (rows, outputs)
    form: Form
    deviations: Tensor  # (..., draws, rows, outputs)
    batch: Batch


def by_row(
    jacobians: Jacobians,
    gaussian: Gaussian,
    batches: Iterable[Batch],
    count: int,
    precisions: Sequence[float],
) -> Iterator[Spread]:
    """Draw from each row's own Gaussian, with one noise for all of the prior's `precisions`."""
    whole = gaussian.size if gaussian.joined else written(gaussian.parts)
    for outputs, form, pieces, batch in by_chunk(jacobians, batches, whole):
        covariances = outputs.new_zeros(len(precisions), *outputs.shape, outputs.shape[1])
        for piece, block in zip(gaussian.rotated(pieces), gaussian.blocks, strict=True):
            piece = piece.squarable()
            for covariance, precision in zip(covariances, precisions, strict=True):
                covariance += piece.covariance(block.sd(gaussian.eta, precision).square_())
        noise = outputs.new_empty(*outputs.shape, count).normal_()
        yield Spread(outputs, form, (_root(covariances) @ noise).permute(0, 3, 1, 2), batch)


def jointly(
    jacobians: Jacobians, gaussian: Gaussian, batches: Iterable[Batch], count: int
) -> Iterator[Spread]:
    """Apply the same draws of the weights to all rows."""
    noise, blocks = gaussian.noise(count), gaussian.blocks
    shifts = [
        z.mul_(b.sd(gaussian.eta, gaussian.precision)) for z, b in zip(noise, blocks, strict=True)
    ]
    # Rotating the draws once is cheaper than rotating the rows' Jacobians, unless those factor.
    early = [gaussian.joined or part.shared for part in gaussian.parts][: len(blocks)]
    shifts = [
        b.rotate(z) if first else z for b, z, first in zip(blocks, shifts, early, strict=True)
    ]
    shifts = gaussian.by_part(shifts)
    for outputs, form, pieces, batch in by_chunk(jacobians, batches, written(gaussian.parts)):
        deviations = outputs.new_zeros(count, *outputs.shape)
        for at, (piece, shift) in enumerate(zip(pieces, shifts, strict=True)):
            if not gaussian.joined and not early[at]:
                piece = piece.rotated(blocks[at].left, blocks[at].right)
            deviations += piece.times(shift)
        yield Spread(outputs, form, deviations, batch)


def along(
    network: Network, batches: Iterable[Batch], shifts: Mapping[str, Tensor]
) -> Iterator[Spread]:
    """Push each of the weights' `shifts` (draws, ...) forward, however many outputs there are.

    The gradient is linear in the direction that it is taken in, and its transpose is the Jacobian.
    """
    for batch in batches:
        leaves = {name: network.weights[name].detach().requires_grad_() for name in shifts}
        with _twice_differentiable():
            outputs, form = network.outputs(batch, leaves)
            direction = torch.zeros_like(outputs, requires_grad=True)
            found = torch.autograd.grad(
                outputs, [*leaves.values()], direction, create_graph=True, allow_unused=True
            )
        used = {
            n: g for n, g in zip(leaves, found, strict=True) if g is not None and g.requires_grad
        }
        deviations = [
            torch.autograd.grad([*used.values()], direction, shift, retain_graph=True)[0]
            for shift in zip(*(shifts[name].to(used[name].dtype) for name in used), strict=True)
        ]
        yield Spread(outputs.detach(), form, torch.stack(deviations), batch)


@contextlib.contextmanager
def _twice_differentiable() -> Iterator[None]:
    with torch.enable_grad(), sdpa_kernel(SDPBackend.MATH), contextlib.ExitStack() as scope:
        scope.callback(setattr, torch.backends.mkldnn, "enabled", torch.backends.mkldnn.enabled)
        torch.backends.mkldnn.enabled = False  # type: ignore[assignment]
        yield


def by_chunk(
    jacobians: Jacobians, batches: Iterable[Batch], whole: int
) -> Iterator[tuple[Tensor, Form, list[Piece], Batch]]:
    for batch in batches:
        for chunk in jacobians.chunks(batch, jacobians.outputs, whole):
            tape = jacobians.forward(chunk)
            outputs = tape.outputs.detach()
            units = torch.eye(outputs.shape[1], dtype=outputs.dtype, device=outputs.device)
            yield (
                outputs,
                tape.form,
                jacobians.pieces(tape, units.expand(chunk.rows, -1, -1)),
                chunk,
            )


def _root(covariances: Tensor) -> Tensor:
    """Return Cholesky factors, with enough on the diagonal to outweigh the entries' rounding."""
    limits, diagonal = torch.finfo(covariances.dtype), covariances.diagonal(0, -2, -1)
    diagonal.mul_(1 + 8 * diagonal.shape[-1] * limits.eps).add_(limits.tiny)
    return torch.linalg.cholesky_ex(covariances.double())[0].to(covariances.dtype)
