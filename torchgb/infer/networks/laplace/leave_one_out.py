"""A regression's noise without validation data: how well the linearised network predicts each row
from the others.

A network that has learned its rows by heart has no residuals to go by. But it is a Gaussian process
in its Jacobians (Khan et al. 2019, "Approximate Inference Turns Deep Networks into Gaussian
Processes"), whose leave-one-out residuals have a closed form.
"""

from typing import Any

import torch
from torch import Tensor

from torchgb.infer.networks import linearised
from torchgb.infer.networks.derivatives.jacobians import Jacobians
from torchgb.infer.networks.derivatives.pieces import Outer, Piece
from torchgb.infer.networks.job import Job

_MOST_WORK, _MOST_HELD = 2000**3, 2**27  # Outputs times rows cubed; and entries of Jacobians.


def left_out_variances(job: Job, jacobians: Jacobians, rows: int) -> Tensor | None:
    """Return each output's mean squared residual, or None if that costs too much."""
    size, parts = jacobians.outputs, jacobians.parts
    if job.monitor.ranks.sharded or not job.train.repeatable or size * rows**3 > _MOST_WORK:
        return None
    sds = [part.matrix(job.prior_sds) for part in parts]
    moved = {name: value - job.prior_means[name] for name, value in job.network.weights.items()}
    targets, factors, held = [], [], 0
    for outputs, form, pieces, batch in linearised.by_chunk(jacobians, job.train, 0):
        if len(form.shapes[0]) > 1 or not outputs.shape[1] == size <= linearised.FEW:
            return None
        pairs = zip(pieces, parts, strict=True)
        linear = sum(piece.times(part.matrix(moved)[None])[0] for piece, part in pairs)
        targets.append(batch.target.reshape_as(outputs) - outputs + linear)
        held += sum(
            0 if _factors(p, sd) else outputs.numel() * sd.numel()
            for p, sd in zip(pieces, sds, strict=True)
        )
        if held > _MOST_HELD:
            return None
        factors.append(list(map(_features, pieces, sds)))
    layers = [
        [torch.cat(own) for own in zip(*layer, strict=True)] for layer in zip(*factors, strict=True)
    ]
    target, found = torch.cat(targets).double(), []
    for at in range(size):
        kernel: Any = sum(_gram(left[:, at]) * _gram(right) for left, right in layers)
        found.append(_best_error(kernel, target[:, at]))
    return torch.stack(found)


def _factors(piece: Piece, sd: Tensor) -> bool:
    return isinstance(piece, Outer) and piece.inputs.shape[1] == 1 and bool((sd == sd[:1]).all())


def _features(piece: Piece, sd: Tensor) -> tuple[Tensor, Tensor]:
    """Return (rows, outputs, a) and (rows, b), whose outer products are the scaled Jacobians."""
    if isinstance(piece, Outer) and _factors(piece, sd):
        return piece.gradients[:, :, 0], piece.inputs[:, 0] * sd[0]
    flat = (piece.dense() * sd).flatten(2)
    return flat, flat.new_ones(len(flat), 1)


def _gram(features: Tensor) -> Tensor:
    return features.double() @ features.double().T


def _best_error(kernel: Tensor, target: Tensor) -> Tensor:
    """Return the least mean squared leave-one-out residual over the strengths of a ridge."""
    values, vectors = torch.linalg.eigh(kernel)
    ridges = values.mean() * torch.logspace(-7, 2, 28).to(values)
    inverse = 1 / (values.clamp(min=0)[:, None] + ridges)
    residuals = vectors @ ((target @ vectors)[:, None] * inverse) / (vectors.square() @ inverse)
    return residuals.square().mean(0).min()
