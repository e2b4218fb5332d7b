"""The first stage for matrices whose rows are free, under Dirichlet priors."""

from collections.abc import Sequence

import numpy as np

from torchgb.core.fit import Name
from torchgb.core.random import dirichlet_draws
from torchgb.core.runtime.monitor import Monitor
from torchgb.methods.quantification.checks.planning import joint_budget
from torchgb.methods.quantification.data.statistics import SufficientStatistics
from torchgb.methods.quantification.joint.sampling import draw
from torchgb.methods.quantification.model.eta import (
    Estimate,
    average_eta,
    calibrated_eta,
    rough_estimate,
    rough_matrix,
    sandwich_sd,
)
from torchgb.methods.quantification.model.priors import Prior, with_labels
from torchgb.methods.quantification.options import Settings
from torchgb.methods.quantification.overall import FirstStage

_REFERENCE_DRAWS = 500


def fit_free(
    statistics: SufficientStatistics,
    prior: Prior,
    eta: float | None,
    labels: np.ndarray | None,
    classes: Sequence[Name],
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> FirstStage:
    """Sample the joint posterior. An `eta` of None is calibrated.

    `labels` (C,) are the counts of a random sample, if the labelled rows are one.
    """
    classifiers, size = prior.matrix.shape[:2]
    estimate = rough_estimate(statistics, prior)
    if settings.method == "average":
        calibrated = average_eta(statistics)
    else:
        calibrated = calibrated_eta(statistics, prior, estimate)
    whole, counted = prior, 0.0
    if labels is not None:
        whole, counted = with_labels(prior, (eta or 1) * labels), float((eta or 1) * labels.sum())
        estimate = rough_estimate(statistics, whole)
    eta = eta or calibrated
    run = draw(statistics, whole, estimate, eta, classes, settings, rng, monitor)

    leading = run.values.shape[:2]
    prevalence, matrices, strengths = np.split(run.values, [size, size + prior.matrix.size], -1)
    if not matrices.size:
        matrices = np.broadcast_to(prior.matrix, (*leading, *prior.matrix.shape))
        return FirstStage(
            prevalence, matrices, eta, calibrated, run.info, run.convergence_warning, fixed=True
        )

    matrices = matrices.reshape(*leading, *prior.matrix.shape)
    result = FirstStage(prevalence, matrices, eta, calibrated, run.info, run.convergence_warning)
    estimate = Estimate(prevalence.mean((0, 1)), matrices.mean((0, 1)))
    sd, p = sandwich_sd(statistics, prior, estimate, eta), estimate.prevalence
    result.arrays["sandwich_sd"] = sd / np.sqrt(1 + counted * sd**2 / (p * (1 - p) + 1e-300))
    result.arrays["prior_prevalence"] = whole.prevalence
    result.budget = joint_budget(statistics, prior, eta, *estimate, counted)
    result.reference = labeled_only(statistics, prior, calibrated, rng)
    if strengths.size:
        result.variables["strength"] = strengths.reshape(*leading, classifiers, size), ["true"]
    return result


def labeled_only(
    statistics: SufficientStatistics, prior: Prior, eta: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw matrices from about their posterior given the labelled rows alone."""
    beliefs, allowed = statistics.beliefs, prior.matrix > 0
    mean = rough_matrix(beliefs, eta * statistics.sums, prior.concentration)
    mass = prior.concentration.sum(-1) + eta * statistics.labeled.rows.T @ beliefs**2
    shape = np.broadcast_to(mean * mass[..., None], (_REFERENCE_DRAWS, *mean.shape))
    draws = dirichlet_draws(rng, shape)
    # A mistake that no labelled row shows may still happen once in so many rows.
    noise = allowed * rng.standard_normal(draws.shape) / (1 + mass[..., None])
    return draws + noise - mean * noise.sum(-1, keepdims=True)
