"""The first stage for matrices whose rows are free, under Dirichlet priors."""

from collections.abc import Sequence

import numpy as np

from torchgb.core.fit import Name
from torchgb.core.random import dirichlet_draws
from torchgb.core.runtime.monitor import Monitor
from torchgb.methods.quantification.data.statistics import Evidence
from torchgb.methods.quantification.joint.sampling import draw
from torchgb.methods.quantification.model import eta as calibration
from torchgb.methods.quantification.model.eta import Estimate
from torchgb.methods.quantification.model.priors import Prior
from torchgb.methods.quantification.options import Settings
from torchgb.methods.quantification.overall import Overall

_REFERENCE_DRAWS = 500


def fit_free(
    evidence: Evidence,
    prior: Prior,
    eta: float | None,
    classes: Sequence[Name],
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Overall:
    """Sample the joint posterior. An `eta` of None is calibrated."""
    members, size = evidence.mean.shape
    estimate = calibration.rough_estimate(evidence, prior)
    if settings.method == "average":
        calibrated = calibration.average_eta(evidence)
    else:
        calibrated = calibration.calibrated_eta(evidence, prior, estimate)
    eta = eta or calibrated
    run = draw(evidence, prior, estimate, eta, classes, settings, rng, monitor)

    leading = run.values.shape[:2]
    prevalence, matrices, strengths = np.split(run.values, [size, size + members * size**2], -1)
    if not matrices.size:
        matrices = np.broadcast_to(prior.matrix, (*leading, *prior.matrix.shape))
        result = Overall(prevalence, matrices, eta, calibrated, run.info, run.complaint, fixed=True)
        result.arrays["sandwich_sd"] = calibration.average_sd(evidence)
        return result

    matrices = matrices.reshape(*leading, members, size, size)
    result = Overall(prevalence, matrices, eta, calibrated, run.info, run.complaint)
    estimate = Estimate(prevalence.mean((0, 1)), matrices.mean((0, 1)))
    result.arrays["sandwich_sd"] = calibration.sandwich_sd(evidence, prior, estimate, eta)
    result.reference = _labeled_only(evidence, prior, calibrated, rng)
    if strengths.size:
        result.variables["strength"] = strengths.reshape(*leading, members, size), ["true"]
    return result


def _labeled_only(
    evidence: Evidence, prior: Prior, eta: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw matrices from about their posterior given the labelled rows alone."""
    beliefs, allowed = evidence.beliefs, prior.matrix > 0
    mean = calibration.rough_matrix(beliefs, eta * evidence.sums, prior.concentration)
    mass = prior.concentration.sum(-1) + eta * evidence.labeled.rows.T @ beliefs**2
    shape = np.broadcast_to(mean * mass[..., None], (_REFERENCE_DRAWS, *mean.shape))
    draws = dirichlet_draws(rng, shape)
    # A mistake that no labelled row shows may still happen once in so many rows.
    noise = allowed * rng.standard_normal(draws.shape) / (1 + mass[..., None])
    return draws + noise - mean * noise.sum(-1, keepdims=True)
