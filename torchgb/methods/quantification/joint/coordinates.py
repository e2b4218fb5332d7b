"""The posterior as the samplers see it, and the coordinates that they move in.

A position holds three blocks, each unconstrained.

1. Prevalence. `p = g / sum(g)` with `g = knee * softplus(squeeze(y))`: logarithmic near zero and
   linear above the knee, where the data constrain linear combinations of `p`.
2. Matrices. A row is `G / sum(G)` with `log G = squeeze(y) + tilt`.
3. The log of each row's shrinkage strength, if any is sampled.

`squeeze(y) = y - exp(-y)` folds the left tail of a log-gamma, which is 1,000 long at a
concentration of 0.001, to unit scale. The sums of `g` and `G` do not enter the model. They get
Gamma densities about as tight as the directions that do, so that no direction is much softer
than the rest.

The tilt removes the ridge. With N >> n the data pin `q = M'p`, and `M` and `p` can only move
together. So `tilt[i, j] = lever[i] * pull[j]`, where `pull` solves

    M'p + slack * pull = the unlabelled mean.

With `lever = p / row_mass`, that is the smallest change to `M`, measured by its labelled
precision, that takes `q` most of the way to the data. (`least_share` is added to `p`, or a rare
class's lever would swing over orders of magnitude.) The pull minimises a strictly convex function,
so the map is a bijection, and its Jacobian is `1 / det(I + H / slack)` with `H = dq / dpull`. `H`
is also about the variance of `q` under the labelled rows alone. A `slack` near the geometric mean
of `H` and of the unlabelled mean's variance makes the posterior look as if N were n, whatever N is.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, polygamma

from torchgb.core.linalg import FLOOR
from torchgb.core.random import log_gamma_draws
from torchgb.methods.quantification.data.statistics import SufficientStatistics
from torchgb.methods.quantification.model.eta import Estimate
from torchgb.methods.quantification.model.priors import Prior, log_norms


class JointTarget(NamedTuple):
    """Constants of the log density, for K classifiers, C classes and u uncertain beliefs.

    All that comes from the data is already multiplied by eta.
    """

    sums: np.ndarray  # (K, C): unlabelled predictions
    counts: np.ndarray  # (K, C, C): predictions by certain label
    beliefs: np.ndarray  # (C, u)
    weights: np.ndarray  # (K, C, u): predictions by uncertain belief
    prevalence_prior: np.ndarray  # (components, C)
    prevalence_norms: np.ndarray  # (components,): log normalising constants
    matrix_prior: np.ndarray  # (K, C, C): zero marks a structural zero
    strength_prior: np.ndarray  # (K, 2): Gamma shape and rate, or zeros for a fixed strength
    row_mass: np.ndarray  # (K, C): the Gamma shape of sum(G)
    total_mass: float  # the Gamma shape of sum(g)
    knee: float
    least_share: float
    slack: np.ndarray  # (K, C)
    tilted: bool


def make_target(
    statistics: SufficientStatistics,
    prior: Prior,
    estimate: Estimate,
    eta: float,
    tilted: bool | None = None,
) -> JointTarget:
    """Fix the constants. `estimate` and `tilted` shape the coordinates, never the posterior."""
    classes = len(estimate.prevalence)
    beliefs, sums = statistics.beliefs, statistics.sums
    certain = beliefs.max(-1, initial=0) == 1
    mass = eta * statistics.rows[:, None]

    # An uncertain row says less about M_i than its belief b_i; b_i^2 is about right.
    row_mass = 1 + prior.concentration.sum(-1) + eta * statistics.labeled.rows.T @ beliefs**2
    p, matrix = estimate
    fitted = p @ matrix + FLOOR
    least_share = 0.5 / classes
    reach = (p * (p + least_share) / row_mass)[..., None] * matrix
    give = (reach * (1 - matrix)).sum(1) / fitted  # H_jj per unit of q_j
    share = statistics.mean + 1 / mass
    # The second term keeps tilts near 1 in a column that is almost never predicted.
    labeled_variance = give * share + (reach.sum(1) / fitted) ** 2
    stiffness = math.sqrt((labeled_variance * mass / share).max())
    total_mass = float(classes + (1 / (1 / mass[:, 0] + give.mean(-1))).sum())

    return JointTarget(
        sums=mass * statistics.mean,
        counts=eta * beliefs[certain].T @ sums[:, certain],
        beliefs=np.ascontiguousarray(beliefs[~certain].T),
        weights=np.ascontiguousarray(eta * sums[:, ~certain].swapaxes(1, 2)),
        prevalence_prior=prior.prevalence,
        prevalence_norms=log_norms(prior.prevalence),
        matrix_prior=prior.matrix,
        strength_prior=prior.strength,
        row_mass=row_mass,
        total_mass=total_mass,
        knee=math.sqrt(total_mass / classes),
        least_share=least_share,
        slack=1.5 * np.sqrt(labeled_variance * share / mass) + 1e-3 / mass,
        # Without the tilt a trajectory takes `stiffness` times the steps, but cheaper ones.
        tilted=bool(stiffness > 1.5 * classes) if tilted is None else tilted,
    )


def starting_points(
    target: JointTarget, prior: Prior, estimate: Estimate, chains: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return scattered positions (chains, dimensions), and a guess at each coordinate's sd."""
    p, matrix = estimate
    allowed = target.matrix_prior > 0

    def scatter(shape: np.ndarray) -> np.ndarray:
        """Draw the log of a Dirichlet for each chain."""
        draws = log_gamma_draws(rng, np.broadcast_to(shape, (chains, *shape.shape)))
        return draws - logsumexp(draws, -1, keepdims=True)

    g = target.total_mass / target.knee * np.exp(scatter(1 + p * min(target.total_mass, 1e4) / 4))
    shapes = matrix * target.row_mass[..., None]
    log_g = scatter(np.where(allowed, shapes + 0.05, 0)) + np.log(target.row_mass)[..., None]
    blocks = [
        _unsqueeze(g + np.log(-np.expm1(-g))),
        np.where(allowed, _unsqueeze(np.where(allowed, log_g, 0)), 0).reshape(chains, -1),
    ]
    scales = [np.ones(len(p)), np.where(allowed, np.sqrt(polygamma(1, shapes + 1)), 0).ravel()]
    if target.strength_prior.any():
        shape = np.repeat(target.strength_prior[:, 0], len(p))
        blocks.append(np.tile(np.repeat(np.log(prior.mean_strength), len(p)), (chains, 1)))
        scales.append(np.where(shape > 0, 1 / np.sqrt(1 + shape), 0))
    return np.concatenate(blocks, 1), np.concatenate(scales)


def _unsqueeze(x: np.ndarray) -> np.ndarray:
    """Solve `y - exp(-y) = x` by Newton's method."""
    y = np.where(x > -1, x, -np.log(np.maximum(-x, 1)))
    for _ in range(6):
        y -= (y - np.exp(-y) - x) / (1 + np.exp(-y))
    return y
