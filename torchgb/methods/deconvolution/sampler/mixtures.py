"""Draw a mixture's labels, weights and means.

Points come in tiles (tiles, p, lanes), so that the innermost loops vectorise.
"""

import math
from typing import Any

import numpy as np

from torchgb.kernels import simd
from torchgb.kernels.simd import helper, inner
from torchgb.methods.deconvolution.model.problem import MEAN_VARIANCE, WEIGHT_TRIES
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
)


@inner
def _running_odds(points: Any, table: Any, components: int, size: int, odds: Any) -> None:
    """Fill `odds` with the components' cumulative odds, and end it with their total and log unit.

    `points` has rows of zeros up to a multiple of four, since four are taken at a time.
    """
    width, lanes = points.shape
    whitened, top = odds[-2], odds[-1]
    for t in range(lanes):
        top[t] = -np.inf
    for k in range(components):
        term, constant = odds[k], table[k, size, width]
        for t in range(lanes):
            term[t] = constant
        for i in range(size):
            row, shift = table[k, i], table[k, i, width]
            for j in range(0, i + 1, 4):
                a, b, c, d = row[j], row[j + 1], row[j + 2], row[j + 3]
                w, x, y, z = points[j], points[j + 1], points[j + 2], points[j + 3]
                earlier = whitened if j else odds[-3]  # That row stays zero.
                if j + 4 <= i:
                    for t in range(lanes):
                        whitened[t] = earlier[t] + a * w[t] + b * x[t] + c * y[t] + d * z[t]
                    continue
                for t in range(lanes):
                    whole = shift + earlier[t] + a * w[t] + b * x[t] + c * y[t] + d * z[t]
                    term[t] -= np.float32(0.5) * whole * whole
        for t in range(lanes):
            top[t] = term[t] if term[t] > top[t] else top[t]
    for t in range(lanes):
        whitened[t] = 0.0
    for k in range(components):
        term = odds[k]
        for t in range(lanes):
            whitened[t] += simd.exp(max(term[t] - top[t], np.float32(-80)))  # No slow subnormals.
            term[t] = whitened[t]


@helper
def draw_labels(rng: Any, points: Any, mixture: Any, labels: Any, least: float) -> Any:
    """Draw each point's component, and return its log density up to a constant.

    Components of a weight under `least` are passed over: they keep their points, and get none.
    Single precision is ample for odds, and twice as fast.
    """
    (components, size), lanes = mixture.loc.shape, points.shape[2]
    width, count, chosen = (size + 3) // 4 * 4, 0, np.zeros(components, np.int64)
    # Each component's whitening matrix, with its shift beside it and its constant in the corner.
    table = np.zeros((components, size + 1, width + 1), np.float32)
    for k in range(components):
        if mixture.weights[k] < least:
            continue
        whitening = inverse(mixture.scale_tril[k])
        shift = product(whitening, transposed(mixture.loc[k : k + 1]))
        table[count, size, width] = math.log(mixture.weights[k]) + log_diagonal(whitening)
        for i in range(size):
            table[count, i, width] = -shift[i, 0]
            for j in range(i + 1):
                table[count, i, j] = whitening[i, j]
        chosen[count], count = k, count + 1
    work = np.zeros((width + components + 3, lanes), np.float32)
    single, odds, density = work[:width], work[width:], empty(len(points), lanes)
    level, place = odds[-2], odds[-1]
    for tile in range(len(points)):
        for i in range(size):
            for t in range(lanes):
                single[i, t] = points[tile, i, t]
        _running_odds(single, table, np.int64(count), size, odds)
        for t in range(lanes):
            density[tile, t] = odds[-1, t] + simd.log(level[t])
        for t in range(lanes):
            level[t] *= 1 - rng.random()
            place[t] = 0
        for k in range(count - 1):
            running = odds[k]
            for t in range(lanes):
                place[t] += np.float32(running[t] < level[t])
        for t in range(lanes):
            if least == 0 or mixture.weights[np.uint64(labels[tile, t])] >= least:
                labels[tile, t] = chosen[np.uint64(place[t])]
    return density


@inner
def _sort_lanes(labels: Any, lane: Any, ends: Any) -> None:
    """List the lanes by label. Those of component k are `lane[ends[k]:ends[k + 1]]`."""
    for k in range(len(ends)):
        ends[k] = 0
    for t in range(len(labels)):
        ends[np.uint64(labels[t])] += 1
    for k in range(1, len(ends)):
        ends[k] += ends[k - 1]
    for t in range(len(labels)):
        label = np.uint64(labels[t])
        ends[label] -= 1
        lane[ends[label]] = t


@helper
def summarise(points: Any, weight: Any, labels: Any, loc: Any) -> Any:
    """Return each component's weighted count, and its sum and scatter about its own mean."""
    (components, size), lanes = loc.shape, points.shape[2]
    count, total = np.zeros(components), empty(components, size)
    scatter, offset = np.zeros((components, size, size)), empty(size + 1, lanes)
    lane, ends = np.zeros(lanes, np.uint32), np.zeros(components + 1, np.uint32)
    for tile in range(len(points)):
        _sort_lanes(labels[tile], lane, ends)
        for k in range(components):
            first, last = ends[k], ends[k + 1]
            for t in range(first, last):
                offset[size, t] = weight[tile, lane[t]]
                count[k] += offset[size, t]
            for i in range(size if last > first else 0):
                centre, running = loc[k, i], 0.0
                for t in range(first, last):
                    offset[i, t] = points[tile, i, lane[t]] - centre
                    running += offset[size, t] * offset[i, t]
                total[k, i] += running
                for j in range(i + 1):
                    running = 0.0
                    for t in range(first, last):
                        running += offset[size, t] * offset[i, t] * offset[j, t]
                    scatter[k, i, j] += running
    return count, total, scatter  # The upper triangles stay zero, and nothing reads them.


@helper
def _dirichlet(rng: Any, count: Any) -> Any:
    weights, total = empty(1, len(count)), 0.0
    for k in range(len(count)):
        weights[0, k] = gamma(rng, count[k] + 1 / len(count), 1.0)
        total += weights[0, k]
    return scaled(1 / total, weights)


@helper
def whiten_average(weights: Any, variance: Any) -> Any:
    """Return the inverse Cholesky factor of the covariance of the weighted sum of the means."""
    total = empty(variance.shape[1], variance.shape[2])
    for k in range(len(variance)):
        add(total, weights[0, k] ** 2, variance[k])
    return inverse(cholesky(total))


@helper
def log_constraint(weights: Any, mean: Any, variance: Any) -> float:
    """The density at zero of the mixture's mean, in the posterior over that in the prior."""
    whitening = whiten_average(weights, variance)
    whitened = product(whitening, transposed(product(weights, mean)))
    squares = gram(transposed(weights))[0, 0]
    return (
        log_diagonal(whitening) - gram(whitened)[0, 0] / 2 + len(whitened) / 2 * math.log(squares)
    )


@helper
def project(loc: Any, weights: Any, variance: Any, target: Any) -> None:
    """Condition independent Gaussian means, of these variances, on their weighted sum."""
    pooled = gram(whiten_average(weights, variance))
    for _ in range(2):  # The second pass removes the first one's rounding error.
        excess = product(add(product(weights, loc), -1.0, target), pooled)
        for k in range(len(loc)):
            add(loc[k : k + 1], -weights[0, k], product(excess, variance[k]))


@helper
def draw_weights_and_means(
    rng: Any, mixture: Any, count: Any, total: Any, correlation: Any, centred: bool
) -> None:
    """Draw both given the labels and covariances. If `centred`, the mixture's mean is zero.

    The constraint ties the weights to the means. So the weights take Metropolis steps with the
    means integrated out, and then free means are projected onto the constraint.
    """
    components, size = mixture.loc.shape
    loc, prior = mixture.loc, scaled(1 / MEAN_VARIANCE, gram(inverse(cholesky(correlation))))
    mean, variance = empty(components, size), np.empty((components, size, size))
    for k in range(components):
        own = gram(inverse(mixture.scale_tril[k]))
        linear = product(add(scaled(count[k], loc[k : k + 1]), 1.0, total[k : k + 1]), own)
        precision = add(scaled(count[k], own), 1.0, prior)
        assign(loc[k : k + 1], gaussian(rng, precision, linear))
        if centred:
            assign(variance[k], gram(inverse(cholesky(precision))))
            assign(mean[k : k + 1], product(linear, variance[k]))
    weights = mixture.weights.reshape(1, components)
    if not centred:
        assign(weights, _dirichlet(rng, count))
        return
    current = log_constraint(weights, mean, variance)
    for _ in range(WEIGHT_TRIES):
        proposal = _dirichlet(rng, count)
        proposed = log_constraint(proposal, mean, variance)
        if math.log(rng.random()) < proposed - current:
            assign(weights, proposal)
            current = proposed
    project(loc, weights, variance, empty(1, size))
