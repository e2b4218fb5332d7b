"""Compare draws with a reference, to a tolerance set by their Monte Carlo error."""

import numpy as np
import torch
from arviz_stats.base import array_stats

SIGMAS = 4.5


def moments(draws):
    """Return the mean and sd of (chains, draws, ...), and the standard error of each."""
    draws = np.asarray(draws, dtype=float)
    mean, sd = draws.mean((0, 1)), draws.std((0, 1))
    # ArviZ's error of an sd rests on the ESS of the mean, which in antithetic chains is far higher.
    of_mean, of_variance = (
        array_stats.mcse(own, chain_axis=0, draw_axis=1, method="mean")
        for own in (draws, (draws - mean) ** 2)
    )
    return np.stack([mean, sd]), np.stack([of_mean, of_variance / 2 / np.maximum(sd, 1e-300)])


def on_grid(grid, log_density):
    """Return a mean and an sd by quadrature."""
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


def assert_moments(draws, mean, sd):
    found, error = moments(draws)
    _assert_within(found, np.stack([mean, sd]), error)


def assert_same_distribution(draws, other):
    (found, error), (expected, other_error) = moments(draws), moments(other)
    _assert_within(found, expected, np.hypot(error, other_error))


def assert_chances(draws, chances):
    """Allow for the error of independent draws, since a rare value may never have been drawn."""
    draws, chances = draws.double().flatten(2), chances.double().flatten().clamp(0, 1)
    count = draws[..., 0].numel()
    with np.errstate(invalid="ignore"):
        error = torch.from_numpy(moments(draws)[1][0])
    error = error.fmax((chances * (1 - chances) / count).sqrt()) + 0.5 / count
    assert ((draws.mean((0, 1)) - chances).abs() < SIGMAS * error).all()


def _assert_within(found, expected, error):
    assert (error < 0.15 * expected[1]).all(), "too few effective draws for a meaningful test"
    assert (np.abs(found - expected) < SIGMAS * error).all(), f"{found}\n{expected}\n{error}"
