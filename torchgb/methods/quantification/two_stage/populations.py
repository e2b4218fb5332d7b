"""The second stage: each population's prevalence, given draws of the shared matrices.

The populations do not each revise the matrices. If they did, every one's prior would pull the rows
of the matrices together, by a factor of 1 / |det M|, and enough of them would outweigh the labelled
rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from torchgb.core.random import dirichlet_draws
from torchgb.core.runtime.monitor import Monitor
from torchgb.methods.quantification.checks.waic import thinned, waic
from torchgb.methods.quantification.data.moments import Moments, ratio
from torchgb.methods.quantification.data.statistics import Data
from torchgb.methods.quantification.model.dispersion import conditional_eta, side_by_side
from torchgb.methods.quantification.model.priors import prevalence_prior
from torchgb.methods.quantification.options import Options
from torchgb.methods.quantification.overall import FirstStage
from torchgb.methods.quantification.two_stage import pooling
from torchgb.methods.quantification.two_stage.prevalence import Matrices, draw_populations


@dataclass(frozen=True)
class Groups:
    """The prevalences of G groups of rows."""

    moments: Moments
    prevalence: np.ndarray  # (draws, G, C)
    eta: np.ndarray  # (G,)
    calibrated_eta: np.ndarray  # (G,)
    waic: float  # Of these rows.
    mixed: np.ndarray  # (G,)
    spread: np.ndarray | None = None  # (draws,), if it was estimated


def fit_populations(
    data: Data,
    overall: FirstStage,
    options: Options,
    plain_prior: np.ndarray | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Groups:
    """Draw the prevalences. `plain_prior` (1, C) is given where there is nothing to correct."""
    plain = data.by_population(), overall.matrices.reshape(-1, *overall.matrices.shape[2:])
    moments, shared = overall.recalibrated or plain
    matrices = Matrices(shared, overall.own_matrices, identity=plain_prior is not None)
    centre, spread = overall.prevalence.reshape(len(shared), -1), None
    if options.pooling is True:
        means = side_by_side(matrices.means(len(moments)))
        deviations = pooling.deviations(moments, means, centre.mean(0))
        spread = pooling.draw_spread(*deviations, len(centre), rng)
    if options.pooling:
        strength = np.array(options.pooling) if spread is None else spread[:, None] ** -2 - 1
        pooled = pooling.draw_prior(centre, strength, moments.rows.mean(1), rng)
        priors = [pooled[:, None]] * len(moments)
    elif plain_prior is not None:
        priors = [plain_prior] * len(moments)
    else:
        raw = ratio(plain[0].mean.sum(1), plain[0].mean.sum((1, 2))[:, None])
        priors = [prevalence_prior(options.prior, data.plain_shares(a), data.classes) for a in raw]
    groups = replace(
        draw_groups(moments, matrices, priors, options.rate, rng, monitor), spread=spread
    )
    if overall.recalibrated is None:
        return groups
    # The checks are of the predictions as they came.
    moments, matrices = plain[0], Matrices(plain[1])
    eta = conditional_eta(moments, side_by_side(matrices.means(len(moments))))
    found = _waic(moments, matrices, groups.prevalence, eta)
    return replace(groups, moments=moments, calibrated_eta=eta, waic=found)


def draw_groups(
    moments: Moments,
    matrices: Matrices,
    priors: list[np.ndarray],
    rate: float | None,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Groups:
    """Draw each group's prevalence for each draw of the matrices. No `rate` means calibrated."""
    count, (draws, _, classes, _) = len(moments), matrices.shared.shape
    means = side_by_side(matrices.means(count))
    calibrated = conditional_eta(moments, means)
    eta = calibrated if rate is None else np.full(count, rate)
    if matrices.identity:
        shapes = priors[0] + eta[:, None] * moments.first.sum(1)
        drawn = dirichlet_draws(rng, np.broadcast_to(shapes, (draws, count, classes)))
        mixed = np.ones(count, dtype=bool)
    else:
        drawn, mixed = draw_populations(moments, matrices, means, priors, eta, rng, monitor)
    return Groups(moments, drawn, eta, calibrated, _waic(moments, matrices, drawn, eta), mixed)


def _waic(moments: Moments, matrices: Matrices, drawn: np.ndarray, eta: np.ndarray) -> float:
    few, count = thinned(np.arange(len(drawn))[None]), len(moments)

    def fitted(at: slice) -> np.ndarray:
        if matrices.own is None:
            return (drawn[few, None, at] @ matrices.shared[few]).swapaxes(1, 2)
        own = np.stack([matrices.own(g)[few] for g in range(count)[at]], 1)
        return np.einsum("sgi,sgkij->sgkj", drawn[few, at], own)

    return waic(moments, fitted, eta)
