"""Fill scattered gaps with one draw from a Bayesian factor model, and say what that costs.

A gap's expected value would make the columns look more alike than they are, so the components come
from a draw. Its variance, and that of what is missing, then widen the intervals by Rubin's rule for
a single imputation: within + 2 between.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchgb.core.random import seeded

_SPARE = 8  # Factors beyond the components.
_WARMUP, _KEPT, _THIN = 100, 25, 8


class Imputed(NamedTuple):
    """Two completions (n, p) of a table."""

    drawn: Tensor
    expected: Tensor
    widening: float


def impute(values: Tensor, components: int, counted: int, scale: bool) -> Imputed:
    """Fill in the NaNs by Gibbs sampling, from a stream of its own.

    Args:
        values: The table (n, p).
        components: How many are wanted,
        counted: of the first so many columns. Any others only help to fill those.
        scale: Whether they are of the standardised columns.
    """
    gaps, centre = values.isnan(), values.nanmean(0)
    spread = (values - centre).square().nanmean(0).sqrt()
    x = ((values - centre) / spread.clamp(min=1e-300)).nan_to_num(0)
    (rows, width), units = x.shape, (spread > 0).to(x) if scale else spread
    factors = max(1, min(width - 1, rows // 4, components + _SPARE))
    _, singular, right = torch.linalg.svd(x, full_matrices=False)
    loadings, level = singular[:factors, None] * right[:factors] / math.sqrt(rows), 0 * centre
    noise, eye = (1 - loadings.square().sum(0)).clamp(min=0.1), torch.eye(factors + 1).to(x)
    axes, expected, products = right[:0].T, torch.zeros_like(x), list[Tensor]()

    with seeded(0, x.device):
        for sweep in range(_WARMUP + _KEPT * _THIN):
            precision = (loadings / noise) @ loadings.T + eye[1:, 1:]
            scores = _gaussian(precision, (loadings / noise) @ (x - level).T, 1.0).T
            design = torch.cat([torch.ones_like(x[:, :1]), scores], 1)
            precision, moments = design.T @ design + eye, design.T @ x
            left = x.square().sum(0) - (moments * torch.linalg.solve(precision, moments)).sum(0)
            noise = (left + 0.1) / torch.distributions.Chi2(torch.full_like(left, rows)).sample()
            coefficients = _gaussian(precision, moments, noise.sqrt())
            level, loadings, fitted = coefficients[0], coefficients[1:], design @ coefficients
            x = torch.where(gaps, fitted + noise.sqrt() * torch.randn_like(x), x)
            if sweep < _WARMUP:
                continue
            expected += torch.where(gaps, fitted, x) / (_KEPT * _THIN)
            if (sweep - _WARMUP + 1) % _THIN == 0:
                table = ((x - x.mean(0)) * units)[:, :counted]
                if not products:
                    axes = torch.linalg.svd(table, full_matrices=False)[2][:components].T
                products.append(table.T @ (table @ axes))

    # Both variances are of how far each component is pulled out of the space that they span.
    pulls = torch.stack(products)
    between = (pulls - axes @ (axes.T @ pulls)).var(0).sum(0)
    within = (table - table @ axes @ axes.T).square().sum(1) @ (table @ axes).square()
    widening = float((1 + 2 * between / within.clamp(min=1e-300)).max().sqrt())
    drawn, mean = (torch.where(gaps, centre + spread * part, values) for part in (x, expected))
    return Imputed(drawn, mean, widening)


def _gaussian(precision: Tensor, moments: Tensor, sd: Tensor | float) -> Tensor:
    """Draw columns from N(precision^-1 moments, sd^2 precision^-1)."""
    lower = torch.linalg.cholesky(precision)
    whitened = torch.linalg.solve_triangular(lower, moments, upper=False)
    noisy = whitened + sd * torch.randn_like(whitened)
    return torch.linalg.solve_triangular(lower.T, noisy, upper=True)
