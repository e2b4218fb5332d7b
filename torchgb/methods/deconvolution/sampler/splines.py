"""Update one variable's variance function, jointly with the rest of the model.

If a subject's log scale rises by d, its log likelihood is -count d - a exp(-2 d) / 2 - b exp(-d).
The proposal is a Fisher-scoring step with noise, so it needs no tuning.
"""

import math
from typing import Any

import numpy as np

from torchgb.kernels.simd import helper
from torchgb.methods.deconvolution.model.problem import BASES, SMOOTH_RATE, SMOOTH_SHAPE, roughness
from torchgb.methods.deconvolution.sampler.matrices import (
    add,
    cholesky,
    empty,
    gamma,
    inverse,
    log_diagonal,
    product,
    scaled,
    transposed,
)
from torchgb.methods.deconvolution.sampler.scoring import asymmetry, propose_change
from torchgb.methods.deconvolution.sampler.subjects import locate, squash

_ROUGHNESS = roughness()


@helper
def _terms(i: int, data: Any, latent: Any, loc: Any, precision: Any) -> Any:
    """Return each subject's a and b, and room for exp(-d), as (3, tiles, lanes)."""
    lanes = latent.x.shape[2]
    terms = np.zeros((3, len(latent.x), lanes))
    for tile in range(len(latent.x)):
        for slab in range(data.first[tile], data.first[tile + 1]):
            for t in range(lanes):
                k, pull = latent.error_labels[slab, t], 0.0
                for j in range(loc.shape[1]):
                    pull += precision[k, i, j] * (latent.errors[slab, j, t] - loc[k, j])
                error = latent.errors[slab, i, t] * data.seen[slab, i, t]
                square = precision[k, i, i] * error * error
                terms[0, tile, t] += square
                terms[1, tile, t] += pull * error - square
    return terms


@helper
def _score(i: int, data: Any, latent: Any, terms: Any, prior: Any, start: Any, change: Any) -> Any:
    """At `start + change`, return the log density, L and L^-1 gradient. L L' is the information."""
    value = add(scaled(1.0, start), 1.0, change)
    gradient, information = scaled(-1.0, product(prior, value)), scaled(1.0, prior)
    density, heights = product(transposed(value), gradient)[0, 0] / 2, np.empty(3)
    for tile in range(len(latent.x)):
        for t in range(latent.x.shape[2]):
            cell, place = locate(squash(latent.x[tile, i, t])[0])
            heights[0], heights[2] = (1 - place) ** 2 / 2, place**2 / 2
            heights[1] = 1 - heights[0] - heights[2]
            rise = 0.0
            for j in range(3):
                rise += heights[j] * change[cell + j, 0]
            terms[2, tile, t] = shrink = math.exp(-rise) if rise else 1.0
            weight, count = data.weight[tile, t], data.count[tile, i, t]
            square, cross = terms[0, tile, t] * shrink**2, terms[1, tile, t] * shrink
            density -= weight * (count * rise + square / 2 + cross)
            for j in range(3):
                gradient[cell + j, 0] += weight * (square + cross - count) * heights[j]
                for k in range(j + 1):
                    information[cell + j, cell + k] += (
                        weight * (square + count) * heights[j] * heights[k]
                    )
    factor = cholesky(information)
    return density + log_diagonal(factor), factor, product(inverse(factor), gradient)


@helper
def move_spline(
    rng: Any, i: int, data: Any, latent: Any, spline: Any, anchor: Any, error: Any, force: bool
) -> None:
    """Draw the smoothness, and take one Metropolis step in variable i's coefficients."""
    start, prior = spline[i].reshape(BASES, 1), empty(BASES, BASES)
    for j in range(BASES):
        for k in range(BASES):
            prior[j, k] = _ROUGHNESS[j, k]
    rough = product(transposed(start), product(prior, start))[0, 0]
    smoothness = gamma(rng, SMOOTH_SHAPE + (BASES - 2) / 2, SMOOTH_RATE + rough / 2)
    prior = add(scaled(smoothness, prior), 1.0, anchor[i])
    terms = _terms(i, data, latent, error[0], error[1])

    step = min(1.0, 2 * (1 - rng.random()))
    here, factor, drift = _score(i, data, latent, terms, prior, start, empty(BASES, 1))
    change, noise = propose_change(rng, step, factor, drift)
    there, factor, drift = _score(i, data, latent, terms, prior, start, change)
    gain = there - here + asymmetry(step, change, noise, factor, drift)
    if math.log(rng.random()) < gain or (force and there > here):
        add(start, 1.0, change)
        for tile in range(len(latent.x)):
            for slab in range(data.first[tile], data.first[tile + 1]):
                for t in range(latent.x.shape[2]):
                    if data.seen[slab, i, t]:
                        latent.errors[slab, i, t] *= terms[2, tile, t]
