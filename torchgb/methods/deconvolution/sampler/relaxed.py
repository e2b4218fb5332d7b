"""Over-relaxed Gibbs steps, for errors of one size.

Each step lands on the far side of its conditional distribution. Where the true values, the labels
and the parameters hold each other in place, that turns a slow random walk into steady drift. Adler
1981, "Over-relaxation Method for the Monte Carlo Evaluation of the Partition Function for
Multiquadratic Actions".
"""

import math
from typing import Any

import numpy as np

from torchgb.kernels.simd import helper, inner
from torchgb.methods.deconvolution.model.problem import MEAN_VARIANCE
from torchgb.methods.deconvolution.sampler.matrices import (
    add,
    assign,
    cholesky,
    empty,
    gamma,
    gram,
    inverse,
    normal,
    product,
    scaled,
    summed,
    transposed,
)
from torchgb.methods.deconvolution.sampler.mixtures import log_constraint, project, whiten_average
from torchgb.methods.deconvolution.sampler.subjects import factorise, propose

_LEAST_SHAPE = 3.0  # Below it, a gamma variable is too skewed to mirror.


@helper
def relaxed_normal(rng: Any, current: float, memory: float) -> float:
    """Move a standard normal variable. `memory` is its correlation with the current value."""
    return memory * current + math.sqrt(1 - memory * memory) * rng.standard_normal()


@helper
def relaxed_gamma(rng: Any, current: float, shape: float, memory: float) -> float:
    """Move a gamma variable of rate 1. Its cube root is all but normal, so few steps fail."""
    if shape < _LEAST_SHAPE or memory == 0:
        return gamma(rng, shape, 1.0)
    centre, sd = 1 - 1 / (9 * shape), 1 / math.sqrt(9 * shape)
    before = ((current / shape) ** (1 / 3) - centre) / sd
    after = relaxed_normal(rng, before, memory)
    proposal = shape * (centre + sd * after) ** 3
    if proposal <= 0:
        return current
    gain = (shape - 1 / 3) * math.log(proposal / current) - proposal + current
    return proposal if math.log(rng.random()) < gain + (after**2 - before**2) / 2 else current


@helper
def relax_covariances(rng: Any, mixture: Any, count: Any, scatter: Any, memory: float) -> None:
    """Move each inverse Wishart covariance, through the entries of its Bartlett factor."""
    nu, size = mixture.degrees[0], len(mixture.shared)
    for k in range(len(count)):
        own = memory if count[k] > 0 else 0.0  # The hierarchy was drawn without the empty ones.
        root = cholesky(add(scaled(nu, mixture.shared), 1.0, scatter[k]))
        factor = product(inverse(mixture.scale_tril[k]), root)
        for i in range(size):
            shape = (nu + count[k] - size + 1 + i) / 2
            factor[i, i] = math.sqrt(2 * relaxed_gamma(rng, factor[i, i] ** 2 / 2, shape, own))
            for j in range(i):
                factor[i, j] = relaxed_normal(rng, factor[i, j], own)
        assign(mixture.scale_tril[k], product(root, inverse(factor)))


@helper
def _relaxed_dirichlet(rng: Any, weights: Any, count: Any, memory: float) -> Any:
    moved, mass = empty(1, len(count)), 0.0
    whole = gamma(rng, 1 + summed(count), 1.0)  # It makes the weights independent gamma variables.
    for k in range(len(count)):
        moved[0, k] = relaxed_gamma(rng, whole * weights[0, k], count[k] + 1 / len(count), memory)
        mass += moved[0, k]
    return scaled(1 / mass, moved)


@helper
def relax_weights_and_means(
    rng: Any, mixture: Any, count: Any, total: Any, correlation: Any, centred: bool, memory: float
) -> None:
    """Move both. See `mixtures.draw_weights_and_means`.

    Means under the constraint are first freed, by drawing what their weighted sum would have been.
    """
    (components, size), loc = mixture.loc.shape, mixture.loc
    weights = mixture.weights.reshape(1, components)
    prior = scaled(1 / MEAN_VARIANCE, gram(inverse(cholesky(correlation))))
    mean, (variance, roots) = empty(components, size), np.empty((2, components, size, size))
    for k in range(components):
        own = gram(inverse(mixture.scale_tril[k]))
        linear = product(add(scaled(count[k], loc[k : k + 1]), 1.0, total[k : k + 1]), own)
        assign(roots[k], inverse(cholesky(add(scaled(count[k], own), 1.0, prior))))
        assign(variance[k], gram(roots[k]))
        assign(mean[k : k + 1], product(linear, variance[k]))
    if centred:
        spread = transposed(inverse(whiten_average(weights, variance)))
        freed = add(product(weights, mean), 1.0, product(normal(rng, 1, size), spread))
        project(loc, weights, variance, freed)
    for k in range(components):
        own = memory if count[k] > 0 else 0.0
        moved = add(scaled(own, loc[k : k + 1]), 1 - own, mean[k : k + 1])
        noise = product(normal(rng, 1, size), roots[k])
        assign(loc[k : k + 1], add(moved, math.sqrt(1 - own * own), noise))
    proposal = _relaxed_dirichlet(rng, weights, count, memory)
    if centred:
        gain = log_constraint(proposal, mean, variance) - log_constraint(weights, mean, variance)
        assign(weights, proposal if math.log(rng.random()) < gain else weights)
        project(loc, weights, variance, empty(1, size))
    else:
        assign(weights, proposal)


@inner
def _add_gaussian(
    labels: Any, gaussian: Any, value: Any, derivative: Any, out: Any, spare: Any
) -> None:
    """Add each lane's component, as a term in `value`, to the curvature and gradient in `out`."""
    (size, lanes), (loc, precision) = value.shape, gaussian
    offset, entry, gradient = spare[:size], spare[size], out[size]
    for i in range(size):
        for t in range(lanes):
            offset[i, t] = value[i, t] - loc[np.uint64(labels[t]), i]
        for j in range(i + 1):
            for t in range(lanes):
                entry[t] = precision[np.uint64(labels[t]), i, j]
            curvature, own, other = out[i, j], gradient[i], gradient[j]
            for t in range(lanes):
                curvature[t] += entry[t] * derivative[i, t] * derivative[j, t]
            for t in range(lanes):
                own[t] -= entry[t] * derivative[i, t] * offset[j, t]
            for t in range(lanes if j < i else 0):
                other[t] -= entry[t] * derivative[j, t] * offset[i, t]


@inner
def _refresh_errors(data: Any, latent: Any, level: Any, tile: int) -> None:
    for slab in range(data.first[tile], data.first[tile + 1]):
        for i in range(len(level)):
            errors, seen, unit = latent.errors[slab, i], data.seen[slab, i], 1 / level[i]
            measured, x = data.measured[slab, i], latent.x[tile, i]
            for t in range(len(x)):
                errors[t] = seen[t] * (measured[t] - x[t]) * unit + (1 - seen[t]) * errors[t]


@helper
def relax_subjects(
    rng: Any, data: Any, latent: Any, level: Any, truth: Any, error: Any, memory: float
) -> None:
    """Move the true values, whose conditionals are Gaussian. See `subjects.move_subjects`."""
    size, lanes = latent.x.shape[1:]
    out, spare = np.empty((size + 3, size, lanes)), empty(size + 1, lanes)
    derivative, noise, moved = empty(size, lanes), empty(size, lanes), empty(size, lanes)
    step, spread = np.full(lanes, 1 - memory), math.sqrt(1 - memory * memory)
    for tile in range(len(latent.x)):
        x = latent.x[tile]
        out.fill(0.0)
        derivative.fill(1.0)
        _refresh_errors(data, latent, level, tile)
        _add_gaussian(latent.labels[tile], truth, x, derivative, out, spare)
        for slab in range(data.first[tile], data.first[tile + 1]):
            for i in range(size):
                unit = -1 / level[i]
                for t in range(lanes):
                    derivative[i, t] = unit * data.seen[slab, i, t]
            labels = latent.error_labels[slab]
            _add_gaussian(labels, error, latent.errors[slab], derivative, out, spare)
        factorise(out)
        for i in range(size):
            for t in range(lanes):
                noise[i, t] = spread * rng.standard_normal()
        propose(x, out, step, noise, moved)
        assign(x, moved)
        _refresh_errors(data, latent, level, tile)
