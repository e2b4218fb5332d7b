"""The order of the Gibbs sampler's steps."""

from typing import Any

import numpy as np

from torchgb.kernels.simd import compiled, helper, interrupted
from torchgb.methods.deconvolution.model.problem import (
    AUTO,
    JUMP_EVERY,
    LOCAL,
    SETTLING,
    SPLINE,
)
from torchgb.methods.deconvolution.sampler import occurrences
from torchgb.methods.deconvolution.sampler.covariances import (
    draw_factor_analysers,
    draw_hierarchy,
    draw_inverse_wishart,
)
from torchgb.methods.deconvolution.sampler.jumps import jump_subjects
from torchgb.methods.deconvolution.sampler.matrices import assign, gram, inverse, summed
from torchgb.methods.deconvolution.sampler.mixtures import (
    draw_labels,
    draw_weights_and_means,
    summarise,
)
from torchgb.methods.deconvolution.sampler.relaxed import (
    relax_covariances,
    relax_subjects,
    relax_weights_and_means,
)
from torchgb.methods.deconvolution.sampler.splines import move_spline
from torchgb.methods.deconvolution.sampler.subjects import draw_missing, move_subjects

_RELAXED_JUMP_EVERY, _DEGREES_EVERY = 48, 3  # Sweeps
#: In sds of the subjects' means. Smaller errors matter little, so they move in every other sweep.
_SMALL_ERRORS = 0.5
#: A component that expects fewer points is passed over, but for one sweep in so many.
#: A jump needs fresh labels throughout, so it falls on such a sweep.
_NEXT_TO_EMPTY, _ALL_EVERY = 0.05, 8


@helper
def _gaussians(mixture: Any) -> Any:
    precision = np.empty(mixture.scale_tril.shape)
    for k in range(len(precision)):
        assign(precision[k], gram(inverse(mixture.scale_tril[k])))
    return mixture.loc, precision


@helper
def _update_mixture(
    rng: Any,
    mixture: Any,
    sums: Any,
    fixed: Any,
    centred: bool,
    sweep: int,
    tune: Any,
    memory: Any,
    spherical: Any,
) -> None:
    """Move a mixture's parameters, given `summarise`."""
    (count, total, scatter), nu = sums, mixture.degrees[0]
    correlation = fixed.error_correlation if centred else fixed.truth_correlation
    for k in range(len(count)):
        mixture.members[k] = count[k]
    if fixed.prior == AUTO:
        draw_hierarchy(rng, mixture, count, scatter, memory is None or sweep % _DEGREES_EVERY == 0)
    if spherical is not None:
        draw_factor_analysers(rng, mixture, count, scatter, spherical)
    if tune is not None:
        if spherical is None:
            draw_inverse_wishart(rng, mixture, count, scatter)
        draw_weights_and_means(rng, mixture, count, total, correlation, centred)
    if memory is not None:
        if spherical is None:
            kept = memory[0] if mixture.degrees[0] == nu else 0.0
            relax_covariances(rng, mixture, count, scatter, kept)
        relax_weights_and_means(rng, mixture, count, total, correlation, centred, memory[0])


@compiled
def run_sweeps(
    rng: Any,
    data: Any,
    latent: Any,
    days: Any,
    theta: Any,
    fixed: Any,
    known: Any,
    tune: Any,
    memory: Any,
    spherical: Any,
    mode: Any,
    sweeps: Any,
) -> float:
    """Run the sweeps numbered from `sweeps[0]` up to `sweeps[1]`, and sum the acceptances.

    Each of five arguments may be None, and Numba then does not compile the steps that need it.

    Args:
        days: The episodic variables' model.
        tune: For plain sweeps: whether the subjects' steps adapt.
        memory: For over-relaxed sweeps: how the parameters' and the true values' draws correlate
            with their last ones, from 0 to -1.
        spherical: For factor analysers: whether their noise is.
        mode: For chains whose parameters ever move: which of them do.
    """
    accepted, learned, relaxed = 0.0, len(known[0]) == 0, memory is not None
    kept = 0.0 if memory is None else memory[1]
    errors_every = 1 + relaxed
    for level in fixed.level:
        errors_every = errors_every if level < _SMALL_ERRORS else 1
    if days is not None:
        fit = occurrences.log_likelihood(data, days, latent.x, days.effects)
    for sweep in range(sweeps[0], sweeps[1]):
        if interrupted():
            break
        if learned and sweep % (_RELAXED_JUMP_EVERY if relaxed else JUMP_EVERY) == 0:
            if days is not None:
                x, errors = latent.x.copy(), latent.errors.copy()
            jump_subjects(rng, data, latent, fixed, theta)
            if days is not None:
                occurrences.screen(rng, data, days, latent, x, errors, fit)
        for centred in range(1 + (learned and sweep % errors_every == 0)):
            mixture = theta.error if centred else theta.truth
            points = latent.errors if centred else latent.x
            labels = latent.error_labels if centred else latent.labels
            least = _NEXT_TO_EMPTY / labels.size if relaxed and sweep % _ALL_EVERY else 0.0
            draw_labels(rng, points, mixture, labels, least)
            if mode is not None and mode != LOCAL:
                weight = data.row_weight if centred else data.weight
                sums = summarise(points, weight, labels, mixture.loc)
                _update_mixture(
                    rng, mixture, sums, fixed, centred == 1, sweep, tune, memory, spherical
                )
        if days is not None:
            precision = _gaussians(theta.truth)[1]
            occurrences.redraw_unmeasured(rng, data, days, latent, theta.truth, precision, fit)
            for _ in range(errors_every * (sweep % 2)):
                occurrences.move_effects(rng, data, days, latent.x, fit)
            if mode is not None and mode != LOCAL and sweep % 2:
                occurrences.move_coefficients(rng, data, days, latent.x, mode == SETTLING)
                fit = occurrences.log_likelihood(data, days, latent.x, days.effects)
        accepted += summed(data.weight) * relaxed
        if sweep % errors_every:
            continue
        truth, error = _gaussians(theta.truth), known
        if learned:
            error = _gaussians(theta.error)
            draw_missing(rng, data, latent, error[0], error[1], kept)
        if days is not None:
            x, errors = latent.x.copy(), latent.errors.copy()
        if memory is not None:
            relax_subjects(rng, data, latent, fixed.level, truth, error, kept)
        if tune is not None:
            accepted += move_subjects(rng, data, latent, fixed, theta.spline, truth, error, tune)
        if days is not None:
            occurrences.screen(rng, data, days, latent, x, errors, fit)
        if tune is not None and mode is not None and mode != LOCAL and fixed.form == SPLINE:
            i, force = sweep % len(theta.spline), mode == SETTLING
            move_spline(rng, i, data, latent, theta.spline, fixed.anchor, error, force)
    return accepted
