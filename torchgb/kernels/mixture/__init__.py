"""The log density and responsibilities of a Gaussian mixture.

The kernels read a table with one row per component: a constant c, the mean m, and the inverse W of
the Cholesky factor, row by row. A point's term is `c - |W (x - m)|^2 / 2`.
"""

import math

import torch
from torch import Tensor

from torchgb.kernels.layout import broadcast, working_dtype
from torchgb.kernels.operator import Operator, check_operands, check_real, narrowed

#: On a GPU, a mixture in more dimensions is whitened by products of matrices.
FEW_DIMENSIONS = 8
_MOST_DIMENSIONS = 64  # Beyond that, or in float64, those are torch's.


def _terms(x: Tensor, table: Tensor) -> Tensor:
    size = x.shape[-1]
    constant, loc, whitening = table.split([1, size, size * size], -1)
    offset = x.unsqueeze(-3) - loc.unsqueeze(-2)  # (..., K, n, D)
    whitened = offset @ whitening.unflatten(-1, (size, size)).tril().mT
    return (constant - whitened.square().sum(-1) / 2).mT


def _plain_log_prob(x: Tensor, table: Tensor) -> Tensor:
    terms = _terms(x, table)
    # The gradient of logsumexp is exp(term - result), which is off by rounding in far tails.
    top = terms.detach().amax(-1, keepdim=True).clamp(min=torch.finfo(terms.dtype).min)
    return (terms - top).exp().sum(-1).log() + top.squeeze(-1)


def _plain_responsibilities(x: Tensor, table: Tensor) -> Tensor:
    return _terms(x, table).softmax(-1)


_LOG_PROB = Operator("mixture", _plain_log_prob, __name__, operands=2, has_table=True)
_RESPONSIBILITIES = Operator(
    "responsibilities", _plain_responsibilities, __name__, 2, has_table=True, per_table_row=True
)


def mixture_log_prob(
    x: Tensor, logits: Tensor, loc: Tensor, scale_tril: Tensor, *, path: str = "auto"
) -> Tensor:
    """Return each point's log density under a mixture of K Gaussians, as (..., n).

    Args:
        x: The points, (..., n, D).
        logits: The log weights up to a constant, (..., K). Minus infinity is a weight of zero.
        loc: The means, (..., K, D).
        scale_tril: Cholesky factors of the covariances, (..., K, D, D). Entries above the
            diagonal are not read.
        path: "auto", "reference", "cpu" or "triton".
    """
    table = _table(x, logits, loc, scale_tril)
    return narrowed(_LOG_PROB(_path(path, x, table), x, table), x, logits, loc, scale_tril)


def mixture_responsibilities(
    x: Tensor, logits: Tensor, loc: Tensor, scale_tril: Tensor, *, path: str = "auto"
) -> Tensor:
    """Return the probability that each point came from each component, as (..., n, K).

    The arguments are those of `mixture_log_prob`.
    """
    table = _table(x, logits, loc, scale_tril)
    return narrowed(_RESPONSIBILITIES(_path(path, x, table), x, table), x, logits, loc, scale_tril)


def _path(path: str, x: Tensor, table: Tensor) -> str:
    wide = path == "auto" and table.dtype == torch.float64
    by_triton = path == "triton" or (path == "auto" and x.is_cuda)
    most = FEW_DIMENSIONS if wide else _MOST_DIMENSIONS
    return "reference" if by_triton and x.shape[-1] > most else path


def _table(x: Tensor, logits: Tensor, loc: Tensor, scale_tril: Tensor) -> Tensor:
    check_operands(
        x=(x, "n D"), logits=(logits, "K"), loc=(loc, "K D"), scale_tril=(scale_tril, "K D D")
    )
    check_real(x=x, logits=logits, loc=loc, scale_tril=scale_tril)
    size, dtype = x.shape[-1], working_dtype([x, logits, loc, scale_tril])
    factor = scale_tril.to(dtype)
    identity = torch.eye(size, dtype=dtype, device=x.device)
    whitening = torch.linalg.solve_triangular(factor, identity, upper=False)
    log_volume = factor.diagonal(dim1=-2, dim2=-1).log().sum(-1) + size / 2 * math.log(2 * math.pi)
    constant = logits.to(dtype).log_softmax(-1) - log_volume
    parts = [constant.unsqueeze(-1), loc.to(dtype), whitening.flatten(-2)]
    shape = broadcast(*(part.shape[:-1] for part in parts))
    assert shape is not None
    return torch.cat([part.expand(*shape, -1) for part in parts], -1)
