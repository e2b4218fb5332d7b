"""Whether a variable is above zero on a day: a logistic regression with random effects.

The log odds are linear in the day's covariates, the subject's true values, and standard normal
effects of the subject's own. The effects are not centred, so their sd can reach zero. This is the
two-part model of Tooze and others 2006, "A New Statistical Method for Estimating the Usual Intake
of Episodically Consumed Foods with Application to Their Distribution".
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchgb.kernels import simd
from torchgb.kernels.simd import helper, inner
from torchgb.methods.deconvolution.sampler.matrices import (
    add,
    cholesky,
    empty,
    inverse,
    log_diagonal,
    product,
    scaled,
)
from torchgb.methods.deconvolution.sampler.scoring import asymmetry, propose_change

_LONGEST_STEP = 1.9  # Steps above 1 are over-relaxed.


class Days(NamedTuple):
    """One chain's model of q episodic variables. A row of coefficients has d + p + q entries."""

    sign: Any  # (slabs, q, lanes): 1 above zero, -1 at zero, 0 if unknown; single precision
    design: Any  # (slabs, d, lanes): an intercept, and the covariates
    precision: Any  # (d + p + q,): of the coefficients' prior
    variables: Any  # (q,): their places among the p
    coefficients: Any  # (q, d + p + q); those of the effects form a lower triangle
    effects: Any  # (tiles, q, lanes)


@inner
def _copy(rows: Any, terms: Any) -> None:
    for i in range(len(rows)):
        for t in range(terms.shape[1]):
            terms[i, t] = rows[i, t]


@inner
def _put(x: Any, effects: Any, terms: Any) -> None:
    """Fill in the last terms, which a subject's days share."""
    _copy(x, terms[len(terms) - len(effects) - len(x) :])
    _copy(effects, terms[len(terms) - len(effects) :])


@inner
def _score_days(terms: Any, coefficients: Any, sign: Any, out: Any) -> None:
    """Fill `out` (3, lanes) with each day's log likelihood, its slope and its curvature."""
    density, slope, curvature = out[0], out[1], out[2]
    zero, one = np.float32(0), np.float32(1)
    for t in range(len(sign)):
        slope[t] = zero
    for i in range(len(coefficients)):
        factor, term = np.float32(coefficients[i]), terms[i]
        for t in range(len(sign)):
            slope[t] += factor * term[t]
    for t in range(len(sign)):
        odds = sign[t] * slope[t]
        small = simd.exp(max(-abs(odds), np.float32(-40)))
        large = one / (one + small)
        density[t] = abs(sign[t]) * (min(odds, zero) + simd.log(large))
        slope[t] = sign[t] * (small * large if odds > zero else large)
        curvature[t] = abs(sign[t]) * small * large * large


@helper
def _room(days: Any) -> Any:
    """Return room for a slab's terms, for `_score_days` and for weights, in single precision."""
    work = np.zeros((len(days.precision) + 4, days.sign.shape[2]), np.float32)
    return work[4:], work[:3], work[3]


@helper
def log_likelihood(data: Any, days: Any, x: Any, effects: Any) -> Any:
    """Return each subject's, (tiles, lanes)."""
    total, (terms, out, _) = empty(len(x), x.shape[2]), _room(days)
    for tile in range(len(x)):
        _put(x[tile], effects[tile], terms)
        for slab in range(data.first[tile], data.first[tile + 1]):
            _copy(days.design[slab], terms)
            for m in range(len(days.coefficients)):
                _score_days(terms, days.coefficients[m], days.sign[slab, m], out)
                for t in range(x.shape[2]):
                    total[tile, t] += out[0, t]
    return total


@helper
def screen(rng: Any, data: Any, days: Any, latent: Any, x: Any, errors: Any, before: Any) -> None:
    """Judge a move of the true values that ignored the zeros, as a Metropolis proposal.

    `x` and `errors` are from before it. So is the log likelihood `before`, which is kept current.
    """
    after = log_likelihood(data, days, latent.x, days.effects)
    for tile in range(len(x)):
        for t in range(x.shape[2]):
            if after[tile, t] - before[tile, t] > -rng.standard_exponential():
                before[tile, t] = after[tile, t]
                continue
            for i in range(x.shape[1]):
                latent.x[tile, i, t] = x[tile, i, t]
                for slab in range(data.first[tile], data.first[tile + 1]):
                    latent.errors[slab, i, t] = errors[slab, i, t]


@helper
def move_effects(rng: Any, data: Any, days: Any, x: Any, before: Any) -> None:
    """Take a Metropolis step in each of the subjects' effects. The proposal keeps their prior.

    Its size suits the subject's days: mixed ones pin the effect down, and so do unusual ones.
    """
    (count, width), lanes = days.coefficients.shape, x.shape[2]
    for m in range(count):
        proposal, seen = days.effects.copy(), empty(2, lanes)
        loading, usual = days.coefficients[m, width - count + m], days.coefficients[m, 0]
        for tile in range(len(x)):
            seen.fill(0.0)
            for slab in range(data.first[tile], data.first[tile + 1]):
                for t in range(lanes):
                    seen[0, t] += days.sign[slab, m, t] * usual > 0
                    seen[1, t] += days.sign[slab, m, t] * usual < 0
            for t in range(lanes):
                information = loading**2 * min(seen[0, t] + 0.3, seen[1, t]) / 2
                variance = min(1.0, 5 / (1 + 4 * information))
                noise = math.sqrt(variance) * rng.standard_normal()
                proposal[tile, m, t] = math.sqrt(1 - variance) * proposal[tile, m, t] + noise
        after = log_likelihood(data, days, x, proposal)
        for tile in range(len(x)):
            for t in range(x.shape[2]):
                if after[tile, t] - before[tile, t] > -rng.standard_exponential():
                    before[tile, t], days.effects[tile, m, t] = after[tile, t], proposal[tile, m, t]


@inner
def _given_others(x: Any, t: int, i: int, loc: Any, precision: Any) -> tuple[float, float]:
    """Under a Gaussian, return the mean of x[i, t] given the rest, and minus twice their energy."""
    pull, squares = 0.0, 0.0
    for a in range(len(loc)):
        if a != i:
            pull += precision[i, a] * (x[a, t] - loc[a])
            for b in range(len(loc)):
                squares += (b != i) * precision[a, b] * (x[a, t] - loc[a]) * (x[b, t] - loc[b])
    return loc[i] - pull / precision[i, i], squares - pull * pull / precision[i, i]


@helper
def redraw_unmeasured(
    rng: Any, data: Any, days: Any, latent: Any, mixture: Any, precision: Any, before: Any
) -> None:
    """Propose a label, an amount and an effect afresh for each subject who has no amount.

    Local steps cannot take such a subject to a distant component, such as one of abstainers.
    """
    (size, lanes), components = latent.x.shape[1:], len(mixture.weights)
    table = empty(3, components)
    running, sd, constant = table[0], table[1], table[2]
    for m in range(len(days.variables)):
        i, total = days.variables[m], 0.0
        for k in range(components):
            total += mixture.weights[k]
            running[k], sd[k] = total, 1 / math.sqrt(precision[k, i, i])
            constant[k] = math.log(sd[k]) - log_diagonal(mixture.scale_tril[k])
        x, effects, labels = latent.x.copy(), days.effects.copy(), latent.labels.copy()
        gain = empty(len(x), lanes)
        for tile in range(len(x)):
            for t in range(lanes):
                if data.count[tile, i, t]:
                    continue
                old, new, level = labels[tile, t], 0, total * rng.random()
                for k in range(components - 1):
                    new += running[k] < level
                mean = mixture.loc[new, i]
                if size > 1:
                    here = _given_others(x[tile], t, i, mixture.loc[old], precision[old])[1]
                    mean, there = _given_others(x[tile], t, i, mixture.loc[new], precision[new])
                    gain[tile, t] = constant[new] - constant[old] + (here - there) / 2
                x[tile, i, t], labels[tile, t] = mean + sd[new] * rng.standard_normal(), new
                effects[tile, m, t] = rng.standard_normal()
        after = log_likelihood(data, days, x, effects)
        for tile in range(len(x)):
            for t in range(lanes):
                change = gain[tile, t] + after[tile, t] - before[tile, t]
                if not data.count[tile, i, t] and change > -rng.standard_exponential():
                    latent.x[tile, i, t], latent.labels[tile, t] = x[tile, i, t], labels[tile, t]
                    before[tile, t], days.effects[tile, m, t] = after[tile, t], effects[tile, m, t]


@inner
def _dot(a: Any, b: Any, c: Any) -> Any:
    total = np.float32(0)
    for t in range(len(a)):
        total += a[t] * b[t] * c[t]
    return total


@helper
def _score(data: Any, days: Any, x: Any, m: int, value: Any) -> Any:
    """At coefficients (n, 1), return the log density, L and L^-1 gradient, as `splines` does."""
    size, lanes, density = len(value), x.shape[2], 0.0
    gradient, information = empty(size, 1), empty(size, size)
    terms, out, weight = _room(days)
    for i in range(size):
        information[i, i], gradient[i, 0] = days.precision[i], -days.precision[i] * value[i, 0]
        density += gradient[i, 0] * value[i, 0] / 2
    for tile in range(len(x)):
        _put(x[tile], days.effects[tile], terms)
        for t in range(lanes):
            weight[t] = data.weight[tile, t]
        for slab in range(data.first[tile], data.first[tile + 1]):
            _copy(days.design[slab], terms)
            _score_days(terms, value.reshape(size), days.sign[slab, m], out)
            density += _dot(weight, out[0], terms[0])  # The first term is 1.
            for t in range(lanes):
                out[2, t] *= weight[t]
            for i in range(size):
                gradient[i, 0] += _dot(weight, out[1], terms[i])
                for j in range(i + 1):
                    information[i, j] += _dot(out[2], terms[i], terms[j])
    factor = cholesky(information)
    return density + log_diagonal(factor), factor, product(inverse(factor), gradient)


@helper
def move_coefficients(rng: Any, data: Any, days: Any, x: Any, force: bool) -> None:
    """Take a noisy Fisher-scoring step for each variable. `force` takes any that fits better."""
    count, width = days.coefficients.shape
    for m in range(count):
        size = width - count + m + 1
        start = days.coefficients[m, :size].reshape(size, 1)
        step = _LONGEST_STEP * (1 - rng.random() ** 2) * (0.5 if force else 1.0)
        here, factor, drift = _score(data, days, x, m, start)
        change, noise = propose_change(rng, step, factor, drift)
        there, factor, drift = _score(data, days, x, m, add(scaled(1.0, start), 1.0, change))
        gain = there - here + asymmetry(step, change, noise, factor, drift)
        if np.log(rng.random()) < gain or (force and there > here):
            add(start, 1.0, change)
