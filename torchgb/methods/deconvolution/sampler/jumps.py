"""Let a subject's true values jump between modes, with all its labels summed out.

Gibbs steps cannot leave a mode in which a subject's errors all lie in the wrong component, or in
which the wrong one of two replicates is the outlier. So half the proposals move the average error
from one component to another, and half mirror the true values in the subject's mean.
"""

import math
from typing import Any

import numpy as np

from torchgb.kernels.simd import helper
from torchgb.methods.deconvolution.model.problem import SAME_COMPONENT
from torchgb.methods.deconvolution.sampler.matrices import empty
from torchgb.methods.deconvolution.sampler.mixtures import draw_labels
from torchgb.methods.deconvolution.sampler.subjects import fill_scales


@helper
def _pair_odds(weights: Any) -> Any:
    """Cumulative odds of the pairs of components. Each order of a pair is as likely."""
    odds, total = empty(1, len(weights) ** 2)[0], 0.0
    for a in range(len(weights)):
        for b in range(len(weights)):
            total += weights[a] * weights[b] * (SAME_COMPONENT if a == b else 1.0)
            odds[a * len(weights) + b] = total
    return odds


@helper
def _propose(rng: Any, data: Any, latent: Any, fixed: Any, theta: Any) -> Any:
    """Return true values, scaled errors, and the log ratio of the Jacobians."""
    x, errors, (size, lanes) = latent.x.copy(), latent.errors.copy(), latent.x.shape[1:]
    gain, loc, odds = empty(len(x), lanes), theta.error.loc, _pair_odds(theta.error.weights)
    before, after = np.empty((3, size, lanes)), np.empty((3, size, lanes))
    for tile in range(len(x)):
        mean, count = empty(size, lanes), data.count[tile]
        for slab in range(data.first[tile], data.first[tile + 1]):
            for i in range(size):
                for t in range(lanes):
                    share = data.seen[slab, i, t] / max(count[i, t], 1.0)
                    mean[i, t] += share * data.measured[slab, i, t]
        fill_scales(mean, theta.spline, fixed, before)
        for t in range(lanes):
            mirror, level, pair = rng.random() < 0.5, rng.random() * odds[-1], 0
            while odds[pair] < level:
                pair += 1
            for i in range(size):
                if count[i, t]:
                    # Where s is linear, the average error and x are Mobius maps of each other.
                    offset, slope = x[tile, i, t] - mean[i, t], before[1, i, t]
                    shift = (loc[pair % len(loc), i] - loc[pair // len(loc), i]) / before[0, i, t]
                    error = shift - offset / (1 + slope * offset)
                    moved = -offset if mirror else -error / (1 + slope * error)
                    x[tile, i, t] = mean[i, t] + moved
                    if not mirror:
                        gain[tile, t] += 2 * math.log(
                            abs((1 + slope * moved) / (1 + slope * offset))
                        )
        fill_scales(latent.x[tile], theta.spline, fixed, before)
        fill_scales(x[tile], theta.spline, fixed, after)
        for i in range(size):
            for t in range(lanes):
                gain[tile, t] += count[i, t] * (before[2, i, t] - after[2, i, t])
                for slab in range(data.first[tile], data.first[tile + 1]):
                    if data.seen[slab, i, t]:
                        error = data.measured[slab, i, t] - x[tile, i, t]
                        errors[slab, i, t] = error * after[0, i, t]
    return x, errors, gain


@helper
def jump_subjects(rng: Any, data: Any, latent: Any, fixed: Any, theta: Any) -> None:
    """Take one Metropolis step per subject. The labels must be drawn next."""
    x, errors, gain = _propose(rng, data, latent, fixed, theta)
    own_before = draw_labels(rng, latent.x, theta.truth, latent.labels, 0.0)
    own_after = draw_labels(rng, x, theta.truth, latent.labels, 0.0)
    before = draw_labels(rng, latent.errors, theta.error, latent.error_labels, 0.0)
    after = draw_labels(rng, errors, theta.error, latent.error_labels, 0.0)
    for tile in range(len(x)):
        for t in range(x.shape[2]):
            total = gain[tile, t] + own_after[tile, t] - own_before[tile, t]
            for slab in range(data.first[tile], data.first[tile + 1]):
                total += after[slab, t] - before[slab, t]
            if math.log(rng.random()) < total:
                for i in range(x.shape[1]):
                    latent.x[tile, i, t] = x[tile, i, t]
                    for slab in range(data.first[tile], data.first[tile + 1]):
                        latent.errors[slab, i, t] = errors[slab, i, t]
