"""Each operator's front, a random input for it, and the same function written independently."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.distributions as td

from torchgb import kernels


class Case(NamedTuple):
    front: Callable
    make: Callable  # (rows, width, one batch shape per operand...) -> float64 operands
    truth: Callable


def shares(*shape, zeros=0.0):
    weights = torch.rand(shape, dtype=torch.float64, device="cpu") + 0.02
    weights[..., 1:] *= torch.rand_like(weights[..., 1:]) >= zeros
    return weights / weights.sum(-1, keepdim=True)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64, device="cpu")


def make_kl(rows, width, first=(), second=(), zeros=0.3):
    return [shares(*first, rows, width, zeros=zeros), shares(*second, rows, width)]


def make_mixed_kl(rows, width, first=(), second=(), zeros=0.3):
    a, b = shares(*first, rows, width, zeros=zeros), shares(*first, rows, 3, zeros=zeros)
    return [a, b, shares(*second, 3, width)]


def make_binned(rows, width, first=(), second=(), zeros=0.6):
    return [3 * normal(*second, rows, width), shares(*first, rows, width, zeros=0.6) > 0]


def make_mixture(rows, width, first=(), second=(), zeros=0.0):
    parts = 2 if first or second else 3  # Batches are slow in Triton's interpreter.
    factor = (0.5 / width**0.5 * normal(*second, parts, width, width)).tril(-1)
    factor = factor + torch.diag_embed((0.2 * normal(*second, parts, width)).exp())
    loc = normal(*second, parts, width) / width**0.5
    return [normal(*first, rows, width), normal(*second, parts), loc, factor]


def true_kl(a, q):
    a, q = torch.broadcast_tensors(a, q)
    present = a > 0
    terms = a[present] * (a[present] / q[present]).log()
    return torch.zeros_like(a).masked_scatter(present, terms).sum(-1)


def true_binned(logits, allowed):
    logits, allowed = torch.broadcast_tensors(logits, allowed)
    return -logits.log_softmax(-1).masked_fill(~allowed, -math.inf).logsumexp(-1)


def true_terms(x, logits, loc, factor):
    parts = td.MultivariateNormal(
        loc.unsqueeze(-3), scale_tril=factor.tril().unsqueeze(-4), validate_args=False
    )
    if not x.numel():  # Torch's own cannot reshape an empty batch.
        return (x.unsqueeze(-2) + parts.loc + parts.scale_tril[..., 0]).sum(-1) + logits.unsqueeze(
            -2
        )
    return parts.log_prob(x.unsqueeze(-2)) + logits.log_softmax(-1).unsqueeze(-2)


CASES = {
    "kl": Case(kernels.compositional_kl, make_kl, true_kl),
    "mixed_kl": Case(kernels.compositional_kl, make_mixed_kl, lambda a, b, m: true_kl(a, b @ m)),
    "binned": Case(kernels.binned_cross_entropy, make_binned, true_binned),
    "mixture": Case(
        kernels.mixture_log_prob, make_mixture, lambda *a: true_terms(*a).logsumexp(-1)
    ),
    "responsibilities": Case(
        kernels.mixture_responsibilities, make_mixture, lambda *a: true_terms(*a).softmax(-1)
    ),
}


def leaves(operands, dtype=torch.float64, device="cpu"):
    """Return the operands as fresh leaves, with their strides kept."""
    return [
        t.detach().to(device, dtype).requires_grad_() if t.is_floating_point() else t.to(device)
        for t in operands
    ]


def value_and_gradients(function, operands, upstream=None):
    value = function(*operands)
    upstream = torch.ones_like(value) if upstream is None else upstream.to(value)
    wanted = [t for t in operands if t.requires_grad]
    return [value.detach(), *torch.autograd.grad(value, wanted, upstream)]
