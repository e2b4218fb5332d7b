"""Cross-entropy for a label that names a set of classes."""

import math

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.kernels.operator import Operator, check_operands, check_real, narrowed


def _plain(logits: Tensor, allowed: Tensor) -> Tensor:
    logits = logits - logits.detach().amax(-1, keepdim=True)  # Or a large offset costs digits.
    return logits.logsumexp(-1) - torch.where(allowed, logits, -math.inf).logsumexp(-1)


_BINNED = Operator("binned", _plain, __name__, operands=2)


def binned_cross_entropy(logits: Tensor, allowed: Tensor, *, path: str = "auto") -> Tensor:
    """Return minus the log of the softmax mass on each row's set of classes, as (..., n).

    Args:
        logits: (..., n, C).
        allowed: Booleans (..., n, C). A row that allows no class has infinite loss.
        path: "auto", "reference", "cpu" or "triton".
    """
    check_operands(logits=(logits, "n C"), allowed=(allowed, "n C"))
    check_real(logits=logits)
    if allowed.dtype != torch.bool:
        raise InputError(f"allowed has dtype {allowed.dtype}. Pass a mask of booleans.")
    return narrowed(_BINNED(path, logits, allowed), logits)
