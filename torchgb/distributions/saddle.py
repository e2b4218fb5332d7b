"""The integral of exp(x'Ax + b'x) over the unit sphere, at any concentration.

It is an inverse Laplace transform of a Gaussian integral (Kume and Wood, "Saddlepoint
approximations for the Bingham and Fisher-Bingham normalising constants"). Here the inversion is
done by the trapezoid rule, on a hyperbola through the saddle point, and is right to about 1e-9.
The hyperbola stays within 45 degrees of the vertical, where the integrand is nowhere above its
value at the saddle, so nothing cancels.

A's eigenvalues come as `gaps` (..., q) below the largest, and b as `pull` in the same basis.
"""

import math

import torch
from torch import Tensor

_NODES, _SPACING = 64, 0.1
_BEND = math.tan(math.pi / 8)


@torch.no_grad()
def saddle(gaps: Tensor, pull: Tensor | None = None, counts: Tensor | float = 1.0) -> Tensor:
    """Return the t (..., 1) at which y ~ exp(-y'(t + gaps)y + pull'y) has E|y|^2 = 1.

    `counts` says how many dimensions each entry stands for.
    """
    squares = torch.zeros_like(gaps) if pull is None else pull.square() / 4
    halves = counts * torch.ones_like(gaps) / 2
    high = (halves.sum(-1, keepdim=True) + squares.sum(-1, keepdim=True).sqrt()).log()
    low = torch.full_like(high, math.log(0.5))
    for _ in range(30):
        middle = (low + high) / 2
        depth = middle.exp() + gaps
        beyond = ((halves + squares / depth) / depth).sum(-1, keepdim=True) > 1
        low, high = torch.where(beyond, middle, low), torch.where(beyond, high, middle)
    return high.exp()


def log_integral(concentration: Tensor, pull: Tensor | None = None) -> Tensor:
    """Map symmetric A (..., q, q) and b (..., q), in float64, to the integral's log (...)."""
    values = torch.linalg.eigvalsh(concentration)
    if pull is None:
        return log_bingham_integral(values)
    # Eigenvectors have no derivative where eigenvalues tie. So the basis is held fixed, and A's
    # change enters through `moved`, which is zero but has the right first and second derivatives.
    fixed, basis = torch.linalg.eigh(concentration.detach())
    top = fixed[..., -1:]
    pull = (pull.unsqueeze(-2) @ basis).squeeze(-2)
    offset = saddle(top - fixed, pull)
    depth = offset + top - fixed
    nodes, weights = _contour(depth, pull.detach())
    shifted = depth.unsqueeze(-2) + nodes.unsqueeze(-1)
    mean = pull.unsqueeze(-2) / (2 * shifted)
    exponent = (mean * pull.unsqueeze(-2)).sum(-1) / 2
    if concentration.requires_grad:
        moved = mean @ (basis.mT @ (concentration - concentration.detach()) @ basis).to(mean)
        exponent = exponent + (moved * (mean + moved / shifted)).sum(-1)
    return _invert(top + offset, values, nodes, weights, exponent)


def log_bingham_integral(values: Tensor) -> Tensor:
    """Map A's eigenvalues (..., q), in rising order, to the integral's log at b = 0."""
    gaps = (values[..., -1:] - values).detach()
    offset = saddle(gaps)
    nodes, weights = _contour(offset + gaps, torch.zeros_like(gaps))
    return _invert(values[..., -1:].detach() + offset, values, nodes, weights, 0.0)


def _contour(depth: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
    """Return the upper half of the hyperbola, as offsets from the saddle, and their weights."""
    width = ((1 + pull.square() / depth) / (2 * depth.square())).sum(-1, keepdim=True).rsqrt()
    u = _SPACING * (torch.arange(_NODES, dtype=depth.dtype, device=depth.device) + 0.5)
    nodes = torch.complex(_BEND * (1 - u.cosh()), u.sinh())
    slopes = torch.complex(-_BEND * u.sinh(), u.cosh())
    return width * nodes, width * slopes * (2 * _SPACING / math.pi)


def _invert(
    centre: Tensor, values: Tensor, nodes: Tensor, weights: Tensor, exponent: Tensor | float
) -> Tensor:
    shifted = (centre - values).unsqueeze(-2) + nodes.unsqueeze(-1)
    heights = nodes + exponent - (shifted / math.pi).log().sum(-1) / 2
    peak = heights[..., :1].real.detach()
    return (centre + peak).squeeze(-1) + ((heights - peak).exp() * weights).imag.sum(-1).log()
