"""Rules for products, factorisations and solves. A matrix that has no factor gives NaN."""

import math
from typing import Any

import torch
from torch import Tensor

from torchgb.compiler.graph import (
    Array,
    apply,
    call,
    gather,
    lift,
    positions,
    reduce,
    where,
)
from torchgb.compiler.rules import functions as f
from torchgb.compiler.rules.indexing import above
from torchgb.compiler.rules.table import RULES, rewrite, rule
from torchgb.compiler.strides import View, broadcast, row_major


@rule("mm", "bmm")
def _product(x: Array, y: Array) -> Array:
    # The summed axis comes before the others, so that in a tie the rows are one of those.
    found = reduce("add", [x.ndim - 2], x.swap().unsqueeze(-1), y.unsqueeze(-2))
    return found.reshape(*found.shape[:-3], *found.shape[-2:])


@rule("mv")
def _mv(x: Array, y: Array) -> Array:
    return _product(x, y.unsqueeze(-1)).reshape(x.shape[0])


rule("dot", "vdot")(lambda x, y: reduce("add", [0], x, y))


@rule("addmm", "baddbmm", "addmv")
def _add_product(bias: Array, x: Array, y: Array, beta: float = 1, alpha: float = 1) -> Array:
    return (_mv if y.ndim == 1 else _product)(x, y) * alpha + (bias * beta if beta else 0)


def _rows(x: Array, start: int, count: int) -> Array:
    strides = row_major(x.shape).strides
    return x.strided(View((*x.shape[:-2], count, x.shape[-1]), strides, start * x.shape[-1]))


def _diagonal(x: Array) -> Array:
    return x.strided(View(x.shape[:-1], (*row_major(x.shape).strides[:-2], x.shape[-1] + 1)))


def _square(routine: str, x: Array, more: int = 0) -> Array:
    *batch, size, _ = x.shape
    return call(routine, [x], (math.prod(batch), size, 0), *batch, size + more, size)


def _failed(factor: Array) -> Array:
    """Stand for LAPACK's `info`, of which models use only whether it is zero."""
    return reduce("add", [factor.ndim - 2], (abs(_diagonal(factor)) > 0).eq(0)) > 0


@rule("linalg_cholesky_ex")
def _cholesky(x: Array, upper: bool = False, **_: Any) -> tuple[Array, Array]:
    lower = _square("cholesky", x.swap() if upper else x)
    return lower.swap() if upper else lower, _failed(lower)


@rule("linalg_solve_triangular")
def _substitute(
    a: Array, b: Array, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    if not left:
        return _substitute(a.swap(), b.swap(), not upper, True, unitriangular).swap()
    batch = broadcast(a.shape[:-2], b.shape[:-2])
    a = where(above(a).eq(0), 1, a) if unitriangular else a
    a, b = (x.expand(batch + x.shape[-2:]) for x in (a, b))
    sizes = math.prod(batch), *b.shape[-2:]
    return call("solve_upper" if upper else "solve_lower", [a, b], sizes, *b.shape)


@rule("cholesky_solve")
def _cholesky_solve(b: Array, factor: Array, upper: bool = False) -> Array:
    lower = factor.swap() if upper else factor
    return _substitute(lower.swap(), _substitute(lower, b, False), True)


rule("cholesky_inverse")(lambda x, upper=False: _cholesky_solve(above(x).eq(0), x, upper))


@rule("linalg_lu_factor_ex")
def _lu(x: Array, pivot: bool = True, **_: Any) -> Any:
    size = x.shape[-1]
    if x.shape[-2] != size or not pivot:
        return NotImplemented
    both = _square("lu", x, 1)
    factors = _rows(both, 0, size)
    return factors, _rows(both, size, 1).reshape(*x.shape[:-1]), _failed(factors)


@rule("linalg_lu_solve")
def _lu_solve(
    factors: Array, pivots: Array, b: Array, left: bool = True, adjoint: bool = False
) -> Array:
    if not left:
        return _lu_solve(factors, pivots, b.swap(), True, not adjoint).swap()
    sizes = math.prod(pivots.shape[:-1]), pivots.shape[-1], 0
    order = call("permutation", [pivots], sizes, *pivots.shape)
    if not adjoint:
        lowered = _substitute(factors, _reordered(b, order), False, unitriangular=True)
        return _substitute(factors, lowered, True)
    lowered = _substitute(factors.swap(), b, False)
    solved = _substitute(factors.swap(), lowered, True, unitriangular=True)
    return _reordered(solved, call("argsort", [order], sizes, *order.shape))


def _reordered(x: Array, order: Array) -> Array:
    """Take a matrix's rows in another order."""
    moved = (order - positions(order.shape, -1)).unsqueeze(-1) * x.shape[-1]
    return gather(x, positions((x.size,), 0).reshape(*x.shape) + moved)


def _solve_transposes() -> bool:
    """Whether the gradient of `solve` expects the factors of a contiguous matrix's transpose."""
    upper = torch.ones(2, 2, dtype=torch.float32, device="cpu").triu()
    return not torch.ops.aten._linalg_solve_ex(upper, upper)[1][0, 1]


_TRANSPOSES = _solve_transposes()  # Older releases do.


@rewrite("_linalg_solve_ex")
def _solve(a: Tensor, b: Tensor, left: bool = True, **_: Any) -> tuple[Tensor, ...]:
    turned = _TRANSPOSES and a.is_contiguous()
    factors, pivots, info = torch.linalg.lu_factor_ex(a.mT if turned else a)
    columns = b.unsqueeze(-1) if b.ndim == 1 or b.shape == a.shape[:-1] else b
    solved = torch.linalg.lu_solve(factors, pivots, columns, left=left, adjoint=turned)
    return solved, factors, pivots, info


@rule("linalg_inv_ex")
def _inverse(x: Array, **_: Any) -> tuple[Array, Array]:
    factors, pivots, info = _lu(x)
    return _lu_solve(factors, pivots, above(x).eq(0)), info


def _determinant(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return numbers whose product is the determinant, and the factors that autograd expects."""
    factors, pivots, _ = torch.linalg.lu_factor_ex(x.mT if x.is_contiguous() else x)
    diagonal, unmoved = factors.diagonal(0, -2, -1), torch.arange(x.shape[-1], device=x.device) + 1
    return torch.where(pivots == unmoved, diagonal, -diagonal), factors, pivots


@rewrite("_linalg_det")
def _det(x: Tensor) -> tuple[Tensor, ...]:
    terms, *rest = _determinant(x)
    return terms.prod(-1), *rest


@rewrite("_linalg_slogdet")
def _slogdet(x: Tensor) -> tuple[Tensor, ...]:
    terms, *rest = _determinant(x)
    return terms.sign().prod(-1), terms.abs().log().sum(-1), *rest


@rule("_linalg_eigh")
def _eigh(x: Array, triangle: str = "L", vectors: bool = True) -> tuple[Array, Array]:
    """The vectors' signs need not be LAPACK's."""
    size, both = x.shape[-1], _square("eigh", x if triangle == "L" else x.swap(), 1)
    values, order = RULES["sort"].function(_rows(both, size, 1).reshape(*x.shape[:-1]))
    return values, _reordered(_rows(both, 0, size), order).swap() if vectors else lift(0)


@rewrite("linalg_qr")
def _qr(x: Tensor, mode: str = "reduced") -> Any:
    """Householder's reflections, with LAPACK's signs."""
    rows, columns = x.shape[-2:]
    if min(rows, columns) > 32 or (mode == "complete" and rows > columns):
        return NotImplemented
    axes, kept, mirrors = torch.eye(rows, dtype=x.dtype, device=x.device), min(rows, columns), []
    for at in range(min(rows - 1, columns)):
        column, head = x[..., at] * axes[at:].sum(0), x[..., at, at].unsqueeze(-1)
        length = column.norm(dim=-1, keepdim=True)
        normal = column + torch.where(head < 0, -length, length) * axes[at]
        normal = normal * (2 / normal.square().sum(-1, keepdim=True)).sqrt()
        mirrors.append(torch.where(length > head.abs(), normal, 0).unsqueeze(-1))
        x = x - mirrors[-1] @ (mirrors[-1].mT @ x)
    basis = axes[:, :kept]
    for mirror in mirrors[::-1]:
        basis = basis - mirror @ (mirror.mT @ basis)
    return basis, x[..., :kept, :].triu()


def _offsets(x: Array, y: Array) -> Array:
    return x.unsqueeze(-2) - y.unsqueeze(-3)


@rule("_cdist_forward")
def _distances(x: Array, y: Array, p: float, *_: Any) -> Array:
    return RULES["linalg_vector_norm"].function(_offsets(x, y), p, -1)


@rule("_cdist_backward")
def _distances_backward(grad: Array, x: Array, y: Array, p: float, found: Array) -> Any:
    if not 1 <= p < math.inf:
        return NotImplemented
    offsets, weights = _offsets(x, y), where(found.eq(0), 0, grad / f.power(found, p - 1))
    slopes = offsets if p == 2 else f.sign(offsets) * f.power(abs(offsets), p - 1)
    return reduce("add", [slopes.ndim - 2], slopes, weights.unsqueeze(-1))


@rule("_euclidean_dist")
def _euclidean(x: Array, y: Array) -> Array:
    offsets = _offsets(x, y)
    return apply("sqrt", reduce("add", [offsets.ndim - 1], offsets, offsets))
