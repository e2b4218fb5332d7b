"""Move each subject's true values, a tile of subjects at a time.

The proposal is a Gauss-Newton step with noise. Where s is constant, a full step is the exact
conditional. A missing cell is held as its scaled error, so it says nothing about the true value.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchgb.kernels import simd
from torchgb.kernels.simd import helper, inner
from torchgb.methods.deconvolution.model.problem import (
    ACCEPTANCE,
    BASES,
    GAIN,
    LONGEST_STEP,
    PROPORTIONAL,
    REACH,
    RIDGE,
    SPLINE,
)

_CELLS = BASES - 2


class Tiles(NamedTuple):
    """The data. A slab holds one replicate of each subject in a tile; padding has no weight."""

    measured: Any  # (slabs, p, lanes)
    seen: Any  # (slabs, p, lanes): 1 or 0
    row_weight: Any  # (slabs, lanes)
    first: Any  # (tiles + 1,): where each tile's slabs start
    count: Any  # (tiles, p, lanes): how often each variable was seen
    weight: Any  # (tiles, lanes)
    missing: Any  # (cells, 3): slab, variable and lane


class Latent(NamedTuple):
    """One chain's unknowns for every subject and row."""

    x: Any  # (tiles, p, lanes)
    errors: Any  # (slabs, p, lanes)
    labels: Any  # (tiles, lanes)
    error_labels: Any  # (slabs, lanes)
    step: Any  # (tiles, lanes)


@inner
def squash(x: float) -> tuple[float, float]:
    """Return x's position among the knots, and the position's derivative."""
    inverse = 1 / math.sqrt(REACH**2 + x * x)
    return (x * inverse + 1) * (_CELLS / 2), inverse * inverse * inverse * (REACH**2 * _CELLS / 2)


@inner
def locate(position: float) -> tuple[int, float]:
    """Return the knot interval, and the place within it."""
    cell = min(max(int(position), 0), _CELLS - 1)
    return cell, position - cell


@inner
def fill_scales(x: Any, spline: Any, specification: Any, out: Any) -> None:
    """Fill `out` (3, p, lanes) with 1 / s, s' / s and, up to a constant, log |s|."""
    size, lanes = x.shape
    for i in range(size):
        inverse, slope, log_scale = out[0, i], out[1, i], out[2, i]
        unit, origin = 1 / specification.level[i], specification.origin[i]
        if specification.form == PROPORTIONAL:
            for t in range(lanes):
                slope[t] = 1 / (x[i, t] - origin)
                inverse[t] = unit * slope[t]
                log_scale[t] = simd.log(abs(x[i, t] - origin))
        elif specification.form == SPLINE:
            for t in range(lanes):  # Apart from the look-ups, which do not vectorise.
                inverse[t], slope[t] = squash(x[i, t])
            for t in range(lanes):
                cell, place = locate(inverse[t])
                left, middle = spline[i, cell], spline[i, cell + 1]
                rise, bend = middle - left, left - 2 * middle + spline[i, cell + 2]
                log_scale[t] = (left + middle) / 2 + place * (rise + place * bend / 2)
                slope[t] *= rise + place * bend
            for t in range(lanes):
                inverse[t] = unit * simd.exp(-log_scale[t])
        else:
            for t in range(lanes):
                inverse[t], slope[t], log_scale[t] = unit, 0.0, 0.0


@inner
def _gather(labels: Any, loc: Any, precision: Any, out: Any) -> None:
    """Fill `out` (p + 1, p, lanes) with each lane's precision (its lower half) and mean."""
    size, lanes = out.shape[1:]
    for i in range(size):
        for t in range(lanes):
            out[size, i, t] = loc[np.uint64(labels[t]), i]
        for j in range(i + 1):
            for t in range(lanes):
                out[i, j, t] = precision[np.uint64(labels[t]), i, j]


@inner
def _add_gaussian(gaussian: Any, value: Any, derivative: Any, out: Any, spare: Any) -> None:
    """Add a Gaussian term in `value` to the curvature, gradient and log density in `out`."""
    size, lanes = value.shape
    offset, gradient, density = spare[0], out[size], out[size + 1, 0]
    for i in range(size):
        for t in range(lanes):
            offset[i, t] = value[i, t] - gaussian[size, i, t]
    for i in range(size):
        pull = spare[1, i]
        for t in range(lanes):
            pull[t] = 0.0
        for j in range(size):
            entry, other = gaussian[max(i, j), min(i, j)], offset[j]
            for t in range(lanes):
                pull[t] += entry[t] * other[t]
        for t in range(lanes):
            density[t] -= 0.5 * pull[t] * offset[i, t]
            gradient[i, t] -= pull[t] * derivative[i, t]
        for j in range(i + 1):
            entry, curvature = gaussian[i, j], out[i, j]
            for t in range(lanes):
                curvature[t] += entry[t] * derivative[i, t] * derivative[j, t]


@inner
def factorise(out: Any) -> None:
    """Replace curvature and gradient by L and L^-1 gradient. L's diagonal is stored inverted.

    The log density gains the proposal's normaliser, with the sign it has in the Metropolis ratio.
    """
    size, lanes = out.shape[1:]
    volume = out[size + 2, 0]
    for t in range(lanes):
        volume[t] = 1.0
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            entry = out[i, j]
            if i == j:
                for t in range(lanes):
                    entry[t] *= 1 + RIDGE
            for k in range(j):
                left, right = out[i, k], out[j, k]
                for t in range(lanes):
                    entry[t] -= left[t] * right[t]
            if i == j:
                for t in range(lanes):
                    entry[t] = 1 / math.sqrt(entry[t])
                    volume[t] *= entry[t]
            else:
                pivot = out[j, j]
                for t in range(lanes):
                    entry[t] *= pivot[t]
    for t in range(lanes):
        out[size + 1, 0, t] -= simd.log(volume[t])


@inner
def _evaluate(
    tile: int, data: Any, x: Any, errors: Any, gaussians: Any, work: Any, out: Any
) -> None:
    """Fill `errors` where seen, and `out` as `factorise` does. `work` starts with the scales."""
    (size, lanes), count = x.shape, data.count[tile]
    inverse, slope, log_scale, derivative, spare = work[0], work[1], work[2], work[3], work[4:]
    for t in range(lanes):
        out[size + 1, 0, t] = 0.0
    for i in range(size):
        for j in range(i):
            for t in range(lanes):
                out[i, j, t] = 0.0
        for t in range(lanes):
            out[i, i, t] = count[i, t] * slope[i, t] ** 2
        for t in range(lanes):
            out[size, i, t] = -count[i, t] * slope[i, t]
        for t in range(lanes):
            out[size + 1, 0, t] -= count[i, t] * log_scale[i, t]
            derivative[i, t] = 1.0
    _add_gaussian(gaussians[0], x, derivative, out, spare)
    for at in range(data.first[tile + 1] - data.first[tile]):
        slab, error = data.first[tile] + at, errors[at]
        measured, seen = data.measured[slab], data.seen[slab]
        for i in range(size):
            for t in range(lanes):
                fresh = (measured[i, t] - x[i, t]) * inverse[i, t]
                error[i, t] = seen[i, t] * fresh + (1 - seen[i, t]) * error[i, t]
            for t in range(lanes):
                derivative[i, t] = -seen[i, t] * (inverse[i, t] + error[i, t] * slope[i, t])
        _add_gaussian(gaussians[at + 1], error, derivative, out, spare)
    factorise(out)


@inner
def propose(x: Any, here: Any, step: Any, noise: Any, proposal: Any) -> None:
    """Fill `proposal` with x + L^-T (step L^-1 gradient + noise)."""
    size, lanes = x.shape
    for i in range(size - 1, -1, -1):
        for t in range(lanes):
            proposal[i, t] = step[t] * here[size, i, t] + noise[i, t]
        for j in range(i + 1, size):
            for t in range(lanes):
                proposal[i, t] -= here[j, i, t] * proposal[j, t]
        for t in range(lanes):
            proposal[i, t] *= here[i, i, t]
    for i in range(size):
        for t in range(lanes):
            proposal[i, t] += x[i, t]


@inner
def _chance(x: Any, proposal: Any, here: Any, there: Any, step: Any, noise: Any) -> None:
    """Replace the log density `there` by the probability of acceptance, or by 0 if it is NaN."""
    size, lanes = x.shape
    back, ratio = there[size + 2, 0], there[size + 1, 0]
    for i in range(size):
        for t in range(lanes):
            back[t] = (x[i, t] - proposal[i, t]) / there[i, i, t] - step[t] * there[size, i, t]
        for j in range(i + 1, size):
            for t in range(lanes):
                back[t] += there[j, i, t] * (x[j, t] - proposal[j, t])
        for t in range(lanes):
            ratio[t] += (noise[i, t] ** 2 - back[t] ** 2) / (2 * step[t] * (2 - step[t]))
    for t in range(lanes):
        gain = ratio[t] - here[size + 1, 0, t]
        ratio[t] = 1.0 if gain >= 0 else simd.exp(gain) if gain < 0 else 0.0


@helper
def move_subjects(
    rng: Any,
    data: Any,
    latent: Any,
    specification: Any,
    spline: Any,
    truth: Any,
    error: Any,
    tune: bool,
) -> float:
    """Take one step per subject, and return the weighted sum of the acceptance probabilities.

    `truth` and `error` are pairs of means and precisions, which the labels index.
    """
    size, lanes = latent.x.shape[1:]
    most = data.first[1]  # The first tile has the most replicates.
    gaussians, errors = np.empty((most + 1, size + 1, size, lanes)), np.empty((most, size, lanes))
    work, ends = np.empty((8, size, lanes)), np.empty((2, size + 3, size, lanes))
    here, there, noise, proposal, step = ends[0], ends[1], work[6], work[7], np.empty(lanes)
    chance, accepted = there[size + 1, 0], 0.0
    for tile in range(len(latent.x)):
        x, first, last = latent.x[tile], data.first[tile], data.first[tile + 1]
        _gather(latent.labels[tile], truth[0], truth[1], gaussians[0])
        for slab in range(first, last):
            _gather(latent.error_labels[slab], error[0], error[1], gaussians[slab - first + 1])
        for t in range(lanes):
            step[t] = min(1.0, 2 * (1 - rng.random()) * latent.step[tile, t])
            spread = math.sqrt(step[t] * (2 - step[t]))
            for i in range(size):
                noise[i, t] = spread * rng.standard_normal()
        fill_scales(x, spline, specification, work)
        _evaluate(tile, data, x, latent.errors[first:last], gaussians, work, here)
        propose(x, here, step, noise, proposal)
        for slab in range(first, last):
            for i in range(size):
                for t in range(lanes):
                    errors[slab - first, i, t] = latent.errors[slab, i, t]
        fill_scales(proposal, spline, specification, work)
        _evaluate(tile, data, proposal, errors, gaussians, work, there)
        _chance(x, proposal, here, there, step, noise)
        for t in range(lanes):
            accepted += chance[t] * data.weight[tile, t]
            if tune:
                longer = latent.step[tile, t] * (1 + GAIN * (chance[t] - ACCEPTANCE))
                latent.step[tile, t] = min(longer, LONGEST_STEP)
            if rng.random() < chance[t]:
                for i in range(size):
                    x[i, t] = proposal[i, t]
                    for slab in range(first, last):
                        latent.errors[slab, i, t] = errors[slab - first, i, t]
    return accepted


@helper
def draw_missing(rng: Any, data: Any, latent: Any, loc: Any, precision: Any, memory: float) -> None:
    """Draw each missing cell's scaled error, given the rest of its row. See `relaxed`."""
    step, spread = 1 - memory, math.sqrt(1 - memory * memory)
    for cell in range(len(data.missing)):
        slab, i, t = data.missing[cell, 0], data.missing[cell, 1], data.missing[cell, 2]
        k, pull = latent.error_labels[slab, t], 0.0
        for j in range(loc.shape[1]):
            pull += precision[k, i, j] * (latent.errors[slab, j, t] - loc[k, j])
        own = precision[k, i, i]
        latent.errors[slab, i, t] += (
            spread * rng.standard_normal() / math.sqrt(own) - step * pull / own
        )
