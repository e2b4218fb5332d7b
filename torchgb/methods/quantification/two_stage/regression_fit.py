"""Find a `Logits` model's mode, calibrate its eta, and sample it."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize

from torchgb.core.fit import Name
from torchgb.core.memory import fits_in_memory
from torchgb.core.placement import CPU
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.mcmc.base import Block
from torchgb.infer.mcmc.method_chains.native import compile_density
from torchgb.infer.mcmc.method_chains.start import warmed_up
from torchgb.infer.mcmc.run import Run, run_chains
from torchgb.methods.quantification.data.moments import Moments
from torchgb.methods.quantification.model import regression
from torchgb.methods.quantification.model.eta import compromise
from torchgb.methods.quantification.model.regression import Logits
from torchgb.methods.quantification.model.regression_density import RegressionDensity
from torchgb.methods.quantification.options import Settings

#: Maps parameters (S, size) to values of interest (S, Q).
Quantity = Callable[[np.ndarray], np.ndarray]

_NUDGE = 1e-5  # For central differences.
_LEAST_PRECISION = 0.01
_ROUNDS = 6


def at_mode(model: Logits, eta: float) -> Logits:
    """Set eta, and make the sampler's coordinates white under the Laplace approximation.

    The search starts at `model.centre`, in the coordinates that `model` has.
    """
    model = model._replace(eta=float(eta))
    origin = np.zeros(len(model.centre))
    density = compile_density(RegressionDensity(model, CPU), origin, origin[:0])

    def downhill(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient, *_ = density.each(np.atleast_2d(y), np.empty((y.size // len(origin), 0)))
        return -value.reshape(y.shape[:-1]), -gradient.reshape(y.shape)

    options = {"maxiter": 2000, "ftol": 1e-14, "gtol": 1e-4}
    found = minimize(downhill, origin, jac=True, method="L-BFGS-B", options=options).x
    mode, inverse = model.centre + model.factor @ found, np.linalg.inv(model.factor)
    ahead, behind = (downhill(found + sign * _NUDGE * inverse.T)[1] for sign in (1, -1))
    hessian = (ahead - behind) @ inverse / _NUDGE / 2
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # The symmetric root keeps each coordinate close to one parameter, whose scale is then tuned.
    factor = vectors * np.maximum(values, _LEAST_PRECISION) ** -0.5 @ vectors.T
    return model._replace(centre=mode, factor=np.ascontiguousarray(factor))


def calibrate(model: Logits, moments: Moments, quantity: Quantity, spare: int) -> Logits:
    """Return the model at the eta for which the posterior's variances match the sandwich's.

    Args:
        model: A model `at_mode`.
        moments: Those of its groups of rows.
        quantity: The values whose intervals should hold.
        spare: How many hard rows to add to both, so that a few lucky rows do not give a huge eta.
    """
    for _ in range(_ROUNDS if len(moments) else 0):
        eta = _matching_eta(model, moments, quantity, spare)
        settled, model = abs(eta / model.eta - 1) < 0.05, at_mode(model, eta)
        if settled:
            break
    return model


def _matching_eta(model: Logits, moments: Moments, quantity: Quantity, spare: int) -> float:
    def slopes(function: Quantity, along: np.ndarray) -> np.ndarray:
        ends = [function(model.centre + sign * _NUDGE * along) for sign in (1, -1)]
        return (ends[0] - ends[1]) / _NUDGE / 2

    # A row moves a quantity by its score along that quantity's column of the posterior covariance.
    whitened = slopes(quantity, model.factor.T).T
    lengths = np.linalg.norm(whitened, axis=1)
    moving = lengths > 1e-6 * lengths.max()
    directions = whitened[moving] / lengths[moving, None] @ model.factor.T

    # Fitting hides a share of the spread between rows, and none of that within them.
    terms, classifiers, classes, _ = model.slots.shape
    rows, fitted_rows = float(moments.rows.sum(0).mean()), classes * terms - spare
    lost, extra = fitted_rows / max(rows - fitted_rows, rows / 4), spare / rows
    mean = functools.partial(regression.fitted, model)
    centre = mean(model.centre[None])[0]
    spread, hard = moments.spread(centre), moments.hard_spread(centre)
    assumed = (1 + extra) * hard + lost * spread * np.eye(classifiers)[:, None, :, None]
    actual = (1 + lost) * spread + classifiers * extra * hard

    variances = np.zeros((2, max(len(directions), 1)))
    for at, direction in enumerate(directions):
        score = slopes(mean, direction[None])[0] / (centre + 1e-100)
        variances[:, at] = [np.einsum("gkj,gkjlm,glm", score, v, score) for v in (assumed, actual)]
    return float(compromise(variances[0], variances[1], classifiers))


def sample(
    model: Logits,
    quantity: Quantity,
    variable: str,
    names: Sequence[Name],
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Run:
    """Run chains until `quantity` has converged. The values are it, and then the parameters."""
    size, count = len(model.centre), settings.chains
    fits_in_memory(
        32 * count * max(settings.draws, settings.warmup) * (size + len(names)),
        f"{count} x {settings.draws:,} draws of {size:,} coefficients",
        "Keep fewer chains or draws.",
    )
    start, density = rng.standard_normal((count, size)), RegressionDensity(model, CPU)
    tuned = warmed_up(density, start, None, settings.warmup, rng, monitor)

    def next_block(draws: int, thin: int) -> Block:
        block = tuned.sample(draws, thin)
        watched = quantity(block.values.reshape(-1, size)).reshape(count, draws, -1)
        return block._replace(values=np.concatenate([watched, block.values], -1))

    return run_chains(
        next_block,
        tuned.chains,
        draws=settings.draws,
        max_thin=settings.max_thin,
        variable=variable,
        names=names,
        monitor=monitor,
        eta=model.eta,
        halve=tuned.halve,
    )
