"""The compositional Kullback-Leibler divergence of each row."""

import torch
from torch import Tensor

from torchgb.kernels.layout import working_dtype
from torchgb.kernels.operator import Operator, check_operands, check_real, narrowed

# With more rows than this in M, a BLAS product beats the fused loops.
_MOST_FUSED = 32
#: On a GPU a larger M goes to the tensor cores, and in float64 to torch.
FEW_CLASSES = 16


def _plain_kl(observed: Tensor, expected: Tensor) -> Tensor:
    present = observed != 0
    ratio = torch.where(present, observed, 1).log() - torch.where(present, expected, 1).log()
    return (observed * ratio).sum(-1)


def _plain_mixed_kl(observed: Tensor, shares: Tensor, matrix: Tensor) -> Tensor:
    return _plain_kl(observed, shares @ matrix)


_KL = Operator("kl", _plain_kl, __name__, operands=2)
_MIXED_KL = Operator("mixed_kl", _plain_mixed_kl, __name__, operands=3, has_table=True)


def compositional_kl(
    observed: Tensor, expected: Tensor, matrix: Tensor | None = None, *, path: str = "auto"
) -> Tensor:
    """Return `sum_c a_c log(a_c / q_c)` for each row, as (..., n).

    A term with `a_c = 0` is zero, and so are its gradients, whatever `q_c` is.

    Args:
        observed: The shares `a`, (..., n, C).
        expected: The shares `q`, (..., n, C). With a matrix, the shares `b`, (..., n, B).
        matrix: `M`, (..., B, C). Then `q = b @ M`, and the fused paths do not store it.
        path: "auto", "reference", "cpu" or "triton".
    """
    if matrix is None:
        check_operands(observed=(observed, "n C"), expected=(expected, "n C"))
        check_real(observed=observed, expected=expected)
        return narrowed(_KL(path, observed, expected), observed, expected)
    check_operands(observed=(observed, "n C"), expected=(expected, "n B"), matrix=(matrix, "B C"))
    check_real(observed=observed, expected=expected, matrix=matrix)
    wide = matrix.is_cuda and working_dtype([observed, expected, matrix]) == torch.float64
    if path in ("auto", "triton") and matrix.shape[-2] > _MOST_FUSED:
        path = "reference"
    if path == "auto" and wide and max(matrix.shape[-2:]) > FEW_CLASSES:
        path = "reference"
    return narrowed(_MIXED_KL(path, observed, expected, matrix), observed, expected, matrix)
