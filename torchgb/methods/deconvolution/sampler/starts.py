"""Where the chains begin: at the subjects' means, and at mixtures fitted to those by EM."""

import random
import warnings
from typing import Any, NamedTuple

import numpy as np

from torchgb.methods.deconvolution.data.standardise import tamed
from torchgb.methods.deconvolution.model.problem import (
    BASES,
    MIW,
    PROPORTIONAL,
    Mixture,
    Parameters,
    Problem,
    factors,
    numbered,
    subject_moments,
)

_MOST_POINTS = 3000
_POINTS_PER_COMPONENT = 10
_FAR = 5  # How far beyond the others an outlier lies, in sds


class Start(NamedTuple):
    """A state of the sampler, with chains as the first axis."""

    parameters: Parameters
    x: np.ndarray  # (chains, subjects, p)
    errors: np.ndarray  # (chains, rows, p); only the missing cells are read
    #: For episodic variables: the coefficients, and the subjects' effects (chains, subjects, q).
    occurrence: tuple[np.ndarray, np.ndarray] | None = None


def first_start(problem: Problem, components: int, chains: int, rng: np.random.Generator) -> Start:
    """Start at the subjects' means, with Gaussian errors.

    Unmeasured values start spread out. A component would shrink onto a heap of them, and stay.
    """
    x, errors = (np.stack([guess] * chains) for guess in first_guess(problem))
    unseen = subject_moments(problem.measured, problem.subject)[0] == 0
    if problem.known is not None:
        unseen = np.diagonal(problem.known, axis1=1, axis2=2) == 0
    unseen = unseen if problem.vague is None else unseen | problem.vague
    x[:, unseen] = np.random.default_rng(0).normal(size=(chains, unseen.sum()))
    return refitted(problem, x, errors, np.zeros((chains, x.shape[2], BASES)), (components, 1), rng)


def first_guess(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return the subjects' means, and the scaled errors that these imply."""
    fixed, x = problem.specification, subject_moments(problem.measured, problem.subject)[1]
    x = np.nan_to_num(x if problem.vague is None else np.where(problem.vague, 0, x))
    size = (x - fixed.origin)[problem.subject] if fixed.form == PROPORTIONAL else 1
    return x, np.nan_to_num(problem.measured - x[problem.subject]) / (fixed.level * size)


def first_occurrence(problem: Problem, chains: int) -> tuple[np.ndarray, np.ndarray]:
    """Start `Start.occurrence` at the overall odds, with effects that follow a subject's days."""
    assert problem.occurrences is not None
    (sign, design, _), size = problem.occurrences, problem.measured.shape[1]
    odds = np.log(((sign > 0).sum(0) + 1) / ((sign < 0).sum(0) + 1))
    slopes = np.zeros((len(odds), design.shape[1] - 1 + size))
    effects = subject_moments(sign - sign.mean(0), problem.subject)[1]
    coefficients = np.column_stack([odds, slopes, np.eye(len(odds))])
    return np.stack([coefficients] * chains), np.stack([effects] * chains)


def with_outliers(problem: Problem, x: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, ...]:
    """Extend a state for tamed data to the real ones. What all replicates share goes to x."""
    excess = problem.measured - tamed(problem.measured)
    starts = np.flatnonzero(numbered(problem.subject) == 0)
    shared = np.nan_to_num(
        np.clip(0, np.fmin.reduceat(excess, starts), np.fmax.reduceat(excess, starts))
    )
    own = np.nan_to_num(excess - shared[problem.subject])
    return x + shared, errors + own / problem.specification.level


def refitted(
    problem: Problem,
    x: np.ndarray,
    errors: np.ndarray,
    spline: np.ndarray,
    components: tuple[int, int],
    rng: np.random.Generator,
) -> Start:
    """Fit mixtures to each chain's points, with one more component than BIC picks, or as many."""
    fixed, parts = problem.specification, []
    for points, weight, most, correlation in (
        (x, problem.weight, components[0], fixed.truth_correlation),
        (errors, problem.weight[problem.subject], components[1], fixed.error_correlation),
    ):
        chosen = rng.permutation(np.flatnonzero(weight))[:_MOST_POINTS]
        own = [tamed(chain[chosen]) for chain in points]
        limit = max(1, min(most, len(chosen) // _POINTS_PER_COMPONENT))
        best = _choose_count(own[0], limit, rng)
        fits = [_fit(chain, min(best + 1 - at % 2, limit), rng) for at, chain in enumerate(own)]
        parts.append(
            [
                _mixture(fit, chain, most, correlation, fixed.prior)
                for fit, chain in zip(fits, points, strict=True)
            ]
        )
    each = [Parameters(*fields) for fields in zip(*parts, spline, strict=True)]
    return Start(Parameters.stack(each), x, errors)


def _fit(points: np.ndarray, count: int, rng: np.random.Generator) -> Any:
    state = random.getstate()  # The import draws from Python's own stream.
    from sklearn.mixture import GaussianMixture

    random.setstate(state)
    seed = int(rng.integers(2**31))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A rough fit will do.
        return GaussianMixture(count, reg_covar=1e-3, max_iter=30, random_state=seed).fit(points)


def _choose_count(points: np.ndarray, limit: int, rng: np.random.Generator) -> int:
    scores: list[float] = []
    while len(scores) < limit and (not scores or np.argmin(scores) >= len(scores) - 2):
        scores.append(_fit(points, len(scores) + 1, rng).bic(points))
    return 1 + int(np.argmin(scores))


def _mixture(
    fit: Any, points: np.ndarray, components: int, correlation: np.ndarray, prior: int
) -> Mixture:
    size, width, used = len(correlation), factors(len(correlation)), len(fit.weights_)
    weights, loc = np.full(components, 1e-8), np.zeros((components, size))
    covariance = np.stack([correlation] * components)
    weights[:used], loc[:used], covariance[:used] = fit.weights_, fit.means_, fit.covariances_
    typical = np.einsum("k,kij->ij", weights, covariance)
    far = points[(np.abs(points - tamed(points)) > _FAR).any(1)]
    if len(far) and used < components:  # Or they would blow up a component that fits the rest.
        weights[used], covariance[used] = (
            len(far) / len(points),
            typical + np.diag((far**2).mean(0)),
        )
    return Mixture(
        weights / weights.sum(),
        loc,
        np.linalg.cholesky(covariance),
        np.full(2, size + (2.0 if prior == MIW else 4.0)),
        correlation / (size + 2) if prior == MIW else typical,
        np.zeros((components, size, width)),
        np.ones((components, width)),
        np.stack([np.diag(typical)] * components),
        weights * len(points),
    )
