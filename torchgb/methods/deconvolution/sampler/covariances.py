"""Draw a mixture's covariances, and their prior's parameters, from counts and scatter matrices."""

import math
from typing import Any

from torchgb.kernels.simd import helper
from torchgb.methods.deconvolution.model.problem import (
    DIAGONAL_RATE,
    DIAGONAL_SHAPE,
    FIRST_SHAPE,
    LATER_SHAPE,
    LONGEST_DEGREES,
    NOISE_RATE,
    NOISE_SHAPE,
)
from torchgb.methods.deconvolution.sampler.matrices import (
    add,
    assign,
    cholesky,
    empty,
    gamma,
    gaussian,
    gram,
    inverse,
    log_diagonal,
    product,
    scaled,
    transposed,
    wishart_root,
)


@helper
def _log_evidence(degrees: float, centre: Any, count: float, scatter: Any) -> float:
    """log E[|P|^(count / 2) exp(-tr(P scatter) / 2)] for P ~ W(degrees, (degrees centre)^-1)."""
    scale = scaled(degrees, centre)
    total = degrees * log_diagonal(cholesky(scale))
    total -= (degrees + count) * log_diagonal(cholesky(add(scale, 1.0, scatter)))
    for i in range(len(centre)):
        total += math.lgamma((degrees + count - i) / 2) - math.lgamma((degrees - i) / 2)
    return total


@helper
def _propose_degrees(rng: Any, degrees: float, size: int) -> float:
    """Take a step, of a random length, in the coordinate whose prior is uniform."""
    place = math.log(degrees - size - 1) + 2 * rng.random() * rng.standard_normal()
    return size + 1 + math.exp(place) if 0 < place < LONGEST_DEGREES else degrees


@helper
def draw_hierarchy(rng: Any, mixture: Any, count: Any, scatter: Any, with_nu: bool) -> None:
    """Update Psi, g and perhaps nu. After a new nu, the covariances must be drawn afresh.

    Each degree of freedom is judged with the matrices below it integrated out, and so are the
    empty components. Otherwise these would hold their prior where it is.
    """
    shared, size = mixture.shared, len(mixture.shared)
    nu, g = mixture.degrees[0], mixture.degrees[1]
    centre, pooled, total = empty(size, size), empty(size, size), 0.0
    for i in range(size):
        centre[i, i] = gamma(rng, DIAGONAL_SHAPE + g / 2, DIAGONAL_RATE + g * shared[i, i] / 2)
    for k in range(len(count)):
        if count[k] > 0:
            add(pooled, nu, gram(inverse(mixture.scale_tril[k])))
            total += nu
    proposal = _propose_degrees(rng, g, size)
    gain = _log_evidence(proposal, centre, total, pooled) - _log_evidence(g, centre, total, pooled)
    g = proposal if math.log(rng.random()) < gain else g
    whitening = inverse(cholesky(add(pooled, g, centre)))
    assign(shared, gram(product(wishart_root(rng, g + total, size), whitening)))
    mixture.degrees[1] = g
    if not with_nu:
        return

    proposal, gain = _propose_degrees(rng, nu, size), 0.0
    for k in range(len(count)):
        if count[k] > 0:
            gain += _log_evidence(proposal, shared, count[k], scatter[k])
            gain -= _log_evidence(nu, shared, count[k], scatter[k])
    mixture.degrees[0] = proposal if math.log(rng.random()) < gain else nu


@helper
def draw_inverse_wishart(rng: Any, mixture: Any, count: Any, scatter: Any) -> None:
    """Draw each covariance from its conjugate posterior."""
    nu, size = mixture.degrees[0], len(mixture.shared)
    for k in range(len(count)):
        root = cholesky(add(scaled(nu, mixture.shared), 1.0, scatter[k]))
        assign(
            mixture.scale_tril[k], product(root, inverse(wishart_root(rng, nu + count[k], size)))
        )


@helper
def _pseudo_points(rng: Any, loadings: Any, noise: Any, count: float, scatter: Any) -> Any:
    """Return p + q points, as columns, and their factors, with the sums of squares of all points.

    A rotation of the points leaves p that are not zero. The factors of the others are pure noise,
    whose scatter is Wishart. So no factor is drawn per point.
    """
    size, width = loadings.shape
    points, whitened = empty(size, size + width), empty(width, size + width)
    assign(points, cholesky(scatter))
    for h in range(width):
        for j in range(size + h):
            whitened[h, j] = rng.standard_normal() * math.sqrt(min(max(count - j, 0.0), 1.0))
        if count > size + h:
            whitened[h, size + h] = math.sqrt(gamma(rng, (count - size - h) / 2, 0.5))
    weighted = transposed(loadings)
    for h in range(width):
        for i in range(size):
            weighted[h, i] /= noise[i]
    precision = product(weighted, loadings)
    for h in range(width):
        precision[h, h] += 1
    whitening = inverse(cholesky(precision))
    add(whitened, 1.0, product(whitening, product(weighted, points)))
    return points, product(transposed(whitening), whitened)


@helper
def _draw_shrinkage(rng: Any, loadings: Any, shrinkage: Any) -> Any:
    """Update the multiplicative gamma process, and return each loading's prior precision."""
    size, width = loadings.shape
    local, column = empty(size, width), 1.0
    for h in range(width):
        column *= shrinkage[h]
        for i in range(size):
            local[i, h] = gamma(rng, 1.0, (1 + column * loadings[i, h] ** 2) / 2)
    for h in range(width):
        rate, column = 1.0, 1.0
        for later in range(width):
            column *= 1.0 if later == h else shrinkage[later]
            for i in range(size if later >= h else 0):
                rate += column * local[i, later] * loadings[i, later] ** 2 / 2
        shape = (LATER_SHAPE if h else FIRST_SHAPE) + size * (width - h) / 2
        shrinkage[h] = gamma(rng, shape, rate)
    column = 1.0
    for h in range(width):
        column *= shrinkage[h]
        for i in range(size):
            local[i, h] *= column
    return local


@helper
def draw_factor_analysers(
    rng: Any, mixture: Any, count: Any, scatter: Any, spherical: bool
) -> None:
    """Update loadings and noise. The noise is per variable or, if `spherical`, per component."""
    components, size, width = mixture.loadings.shape
    noise, squares = mixture.noise, empty(components, size)
    for k in range(components):
        loadings = mixture.loadings[k]
        points, scores = _pseudo_points(rng, loadings, noise[k], count[k], scatter[k])
        prior = _draw_shrinkage(rng, loadings, mixture.shrinkage[k])
        second, cross = gram(transposed(scores)), product(points, transposed(scores))
        for i in range(size):
            precision = scaled(1 / noise[k, i], second)
            for h in range(width):
                precision[h, h] += prior[i, h]
            linear = scaled(1 / noise[k, i], cross[i : i + 1])
            assign(loadings[i : i + 1], gaussian(rng, precision, linear))
        left = gram(transposed(add(points, -1.0, product(loadings, scores))))
        for i in range(size):
            squares[k, i] = left[i, i]

    groups, members = (components, size) if spherical else (size, components)
    for group in range(groups):
        shape, rate = NOISE_SHAPE, NOISE_RATE
        for member in range(members):
            k, i = (group, member) if spherical else (member, group)
            shape, rate = shape + count[k] / 2, rate + squares[k, i] / 2
        variance = 1 / gamma(rng, shape, rate)
        for member in range(members):
            k, i = (group, member) if spherical else (member, group)
            noise[k, i] = variance
    for k in range(components):
        covariance = gram(transposed(mixture.loadings[k]))
        for i in range(size):
            covariance[i, i] += noise[k, i]
        assign(mixture.scale_tril[k], cholesky(covariance))
