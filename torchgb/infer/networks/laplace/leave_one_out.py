"""A regression's noise without validation data: how well the linearised network predicts each row
from the others.

A network that has learned its rows by heart has no residuals to go by. But it is a Gaussian process
in its Jacobians (Khan et al. 2019, "Approximate Inference Turns Deep Networks into Gaussian
Processes"), whose leave-one-out residuals have a closed form.
"""

import contextlib
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.infer.networks import linearised
from torchgb.infer.networks.derivatives.jacobians import Jacobians
from torchgb.infer.networks.derivatives.pieces import Outer, Piece
from torchgb.infer.networks.job import Job
from torchgb.infer.networks.variances import Variances

_MOST_WORK, _MOST_HELD = 2000**3, 2**27  # Outputs times rows cubed; and entries of Jacobians.
_BY_HEART = 4  # The ratio of left-out to training error from which the rows count as memorised.


def left_out_terms(
    job: Job, jacobians: Jacobians, noise: Variances, rows: int, freedom: float
) -> Tensor | None:
    """Return the correction that adds to predicted variances what the left-out errors lack."""
    if job.monitor.ranks.sharded or not job.train.repeatable or jacobians.outputs > linearised.FEW:
        return None
    with torch.no_grad():
        parts = [
            noise.residuals(job.network.outputs(b)[0], b.target) for b in job.train.thinned(2000)
        ]
    if len({part.shape[2] for part in parts}) > 1:
        return None
    training, predicted = torch.cat(parts, 1).mean(1)
    means = noise.split(torch.arange(jacobians.outputs, device="cpu"))[0].tolist()
    if (found := left_out_variances(job, jacobians, rows, training, freedom, means)) is None:
        return None
    return torch.stack([torch.ones_like(found), found - predicted.minimum(training)])


def left_out_variances(
    job: Job,
    jacobians: Jacobians,
    rows: int,
    training: Tensor,
    freedom: float,
    means: list[int] | None = None,
) -> Tensor | None:
    """Return each output's mean squared residual, or None if it cannot be had.

    `training` are the variances from the training residuals, of which the weights have used up the
    share `freedom`. With too many rows some stand in for all, and the errors come out larger.
    `means` are the outputs that predict the targets, if not all do.
    """
    means = means or list(range(jacobians.outputs))
    most = int((_MOST_WORK / len(means)) ** (1 / 3) + 0.5)
    every = job.network.module.named_parameters()
    others = {n: v.detach() for n, v in every if v.requires_grad and n not in job.network.weights}
    if rows > most and freedom + sum(map(Tensor.numel, others.values())) / rows < 0.1:
        return training
    if job.monitor.ranks.sharded or not job.train.repeatable:
        return None
    if others:  # The layers that were not chosen have learned from these rows too.
        with contextlib.suppress(InputError, RuntimeError):
            if (found := _left_out(*_with(job, others), most, means, training)) is not None:
                return found
    return _left_out(job, jacobians, most, means, training)


def _with(job: Job, others: dict[str, Tensor]) -> tuple[Job, Jacobians]:
    """Add more weights to a job, with a prior of about the same width."""
    network = replace(job.network, weights=job.network.weights | others)
    sd = torch.stack([own.mean() for own in job.prior_sds.values()]).mean()
    means = {name: (0 * sd).expand(own.shape) for name, own in others.items()}
    sds = {name: sd.expand(own.shape) for name, own in others.items()}
    means, sds = {**means, **job.prior_means}, {**sds, **job.prior_sds}
    job = job._replace(network=network, prior_means=means, prior_sds=sds)
    return job, Jacobians.checked(network, job.train.first)


def _left_out(
    job: Job, jacobians: Jacobians, most: int, means: list[int], training: Tensor
) -> Tensor | None:
    moved = {name: value - job.prior_means[name] for name, value in job.network.weights.items()}
    if (found := _errors(job, jacobians, most, means, moved)) is None:
        return None
    if (memorised := found > _BY_HEART * training).any():
        # The Jacobians have then learned each row too. Those at shuffled weights have not.
        shuffled = {
            name: value.flatten()[torch.randperm(value.numel(), device=value.device)].view_as(value)
            for name, value in job.network.weights.items()
        }
        blind = replace(jacobians, network=replace(job.network, weights=shuffled))
        if (other := _errors(job, blind, most, means, None)) is not None:
            found = found.fmax(other).where(memorised, found)
    return found.maximum(training)


def _errors(
    job: Job, jacobians: Jacobians, most: int, means: list[int], moved: dict[str, Tensor] | None
) -> Tensor | None:
    """Regress on the Jacobians from the weights less `moved`, or else from the targets' mean."""
    size, parts = jacobians.outputs, jacobians.parts
    sds = [part.matrix(job.prior_sds) for part in parts]
    targets, factors, held = [], [], 0
    for outputs, form, pieces, batch in linearised.by_chunk(jacobians, job.train.thinned(most), 0):
        if len(form.shapes[0]) > 1 or not outputs.shape[1] == size <= linearised.FEW:
            return None
        targets.append(batch.target.reshape(len(outputs), -1))
        if moved:
            pairs = zip(pieces, parts, strict=True)
            linear = sum(piece.times(part.matrix(moved)[None])[0] for piece, part in pairs)
            targets[-1] = targets[-1] + (linear - outputs)[:, means]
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
    target = target if moved else target - target.mean(0)
    for at, own in zip(means, target.T, strict=True):
        kernel: Any = sum(_gram(left[:, at]) * _gram(right) for left, right in layers)
        if not (kernel.isfinite().all() and kernel.any()):
            return None
        found.append(_best_error(kernel, own))
    return torch.stack(found).to(job.network.dtype)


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
