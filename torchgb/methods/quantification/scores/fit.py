"""The first stage from recalibrated scores."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.linalg import null_space
from scipy.special import gammaln

from torchgb.core.fit import Name, to_numpy
from torchgb.core.placement import CPU
from torchgb.core.random import dirichlet_draws
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.mcmc.base import Block
from torchgb.infer.mcmc.method_chains.start import warmed_up
from torchgb.infer.mcmc.run import Run, run_chains
from torchgb.methods.quantification.checks.planning import Budget
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.joint.fit import labeled_only
from torchgb.methods.quantification.model.eta import calibrated_eta, rough_estimate
from torchgb.methods.quantification.model.priors import Prior, log_norms
from torchgb.methods.quantification.model.quadratic import (
    Quadratic,
    QuadraticDensity,
    quadratic_model,
)
from torchgb.methods.quantification.options import Options, Settings
from torchgb.methods.quantification.overall import FirstStage
from torchgb.methods.quantification.scores.evidence import Evidence, weigh
from torchgb.methods.quantification.scores.matrices import matrices_given

_SPIKE = 0.1  # Its width, in sds of the share.


def fit_scores(
    data: Data,
    statistics: SufficientStatistics,
    prior: Prior,
    options: Options,
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> FirstStage:
    """Sample the shares, and then the classifiers' own matrices given them."""
    random, classes = options.labeled_by == "random", len(data.classes)
    evidence = weigh(data, statistics, random)
    labels = data.label_counts() if random else np.zeros(classes)
    model = _quadratic(evidence, prior.prevalence, labels)
    run = _draw(model, evidence.rough, data.classes, settings, rng, monitor)
    leading, (prevalence, shares) = run.values.shape[:2], np.split(run.values, 2, -1)
    shares = shares.reshape(-1, classes)

    eta = calibrated_eta(statistics, prior, rough_estimate(statistics, prior))
    concentration = prior.concentration + eta * statistics.beliefs.T @ statistics.sums
    each = zip(concentration, statistics.mean, eta * statistics.rows, strict=True)
    matrices = np.stack([matrices_given(shares, *own, rng) for own in each], 1)
    result = FirstStage(
        prevalence,
        matrices.reshape(*leading, *matrices.shape[1:]),
        eta,
        eta,
        run.info,
        run.convergence_warning,
        reference=labeled_only(statistics, prior, eta, rng),
        budget=_budget(evidence, prevalence.mean((0, 1)), labels.sum()),
    )
    assert result.budget is not None
    result.arrays = {f"quadratic_{name}": value for name, value in model._asdict().items()}
    result.arrays["matrix_concentration"] = concentration
    result.arrays["sandwich_sd"] = np.sqrt(result.budget.variance())
    if evidence.populations is not None:
        result.recalibrated = evidence.populations, _mapped_matrices(evidence, shares, rng)
    return result


def _quadratic(evidence: Evidence, prior: np.ndarray, labels: np.ndarray) -> Quadratic:
    """`prior` is a mixture (components, C), and `labels` (C,) are those that count towards it."""
    rough, rows, classes = evidence.rough, evidence.rows, len(labels)
    tangent = null_space(np.ones((1, classes)))
    floor = evidence.unsampled + 1e-3 / (rows + evidence.worth.sum()) ** 2 * np.eye(classes)
    covariance = np.tensordot(rough / rows + rough**2 / evidence.worth, evidence.spread, 1) + floor
    whiten = tangent @ np.linalg.inv(np.linalg.cholesky(tangent.T @ covariance @ tangent)).T
    inverse = whiten @ whiten.T / (classes - 1)
    each = (evidence.spread * inverse).sum((1, 2))
    growth = [each / rows, each / evidence.worth, np.full(classes, (floor * inverse).sum())]
    # The default prior is there to temper the classifier's noise, and does not pull at the counts.
    # So it can offer more: its shrunk component at twice the strength, and absent classes.
    if not (given := len(prior) == 1):
        prior = np.vstack([prior, 2 * prior[-1]])
    gain = _gain(evidence)
    sds = np.minimum(np.sqrt(((gain @ covariance) * gain).sum(1)), 1 / classes)
    return Quadratic(
        (evidence.matrix - evidence.mean) @ whiten,
        np.stack(growth) / np.array([[1], [1], [classes]]),
        np.array(rows),
        prior + labels,
        log_norms(prior) - gammaln(rows + (prior + labels).sum(1)),
        _SPIKE * sds[: 0 if given else None],
        labels + given * prior[0],
        np.array(0.0 if given else 0.5),
    )


def _draw(
    model: Quadratic,
    rough: np.ndarray,
    classes: Sequence[Name],
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Run:
    """Return draws of the prevalence and of the shares, side by side."""
    if settings.method != "exact":
        from torchgb.methods.quantification.joint.via_pyro import draw_generically

        values, drawn = draw_generically(
            lambda: quadratic_model(model, None, settings.device),
            {"shares": rough, "prevalence": rough},
            1.0,
            classes,
            settings,
            rng,
            monitor,
        )
        both = to_numpy(torch.cat([values["prevalence"], values["shares"]], -1))
        return Run(both, drawn.info, drawn.convergence_warning)

    start, device = rng.standard_normal((settings.chains, len(rough))), settings.torch_device
    density = QuadraticDensity(model, rough, device or CPU)
    tuned = warmed_up(density, start, device, settings.warmup, rng, monitor)

    def next_block(draws: int, thin: int) -> Block:
        block = tuned.sample(draws, thin)
        prevalence = dirichlet_draws(rng, model.concentration(block.values))
        return block._replace(values=np.concatenate([prevalence, block.values], -1))

    return run_chains(
        next_block,
        [tuned.chains, rng],
        draws=settings.draws,
        max_thin=settings.max_thin,
        variable="prevalence",
        names=classes,
        monitor=monitor,
        eta=1.0,
        halve=tuned.halve,
    )


def _gain(evidence: Evidence) -> np.ndarray:
    """Return the shares' derivative (C, C) in the mean prediction."""
    return np.linalg.inv(evidence.matrix.T + 1e-6 * np.eye(len(evidence.matrix)))


def _budget(evidence: Evidence, p: np.ndarray, labels: float) -> Budget:
    gain = _gain(evidence)
    each = ((gain @ evidence.spread) * gain).sum(-1)
    fixed = (p @ each + p * (1 - p)) / evidence.rows + ((gain @ evidence.unsampled) * gain).sum(-1)
    return Budget(p[:, None] ** 2 * each, evidence.worth, fixed, p, np.array(labels))


def _mapped_matrices(
    evidence: Evidence, shares: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the recalibrated scores' matrix (S, 1, C, C), from Dirichlets with its variances."""
    matrix = np.maximum(evidence.matrix, 1e-9)
    hard, actual = (matrix * (1 - matrix)).sum(1), np.einsum("ijj->i", evidence.spread)
    mass = np.maximum(evidence.worth * hard / actual - 1, 1)
    rows = evidence.rows * (evidence.rough @ hard) / (evidence.rough @ actual)
    return matrices_given(shares, mass[:, None] * matrix, evidence.mean, rows, rng)[:, None]
