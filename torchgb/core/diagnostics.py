"""Convergence statistics, from ArviZ, and the standard that a fit is held to."""

import numpy as np

MAX_R_HAT = 1.01
MIN_ESS = 400
_FEW = 100  # Quantities. More are computed together.


def ess_and_r_hat(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Map draws (chains, draws, ...) to the bulk ESS and the rank-normalised split R-hat (...).

    A single chain is judged by its halves. A constant has full ESS and an R-hat of 1.
    """
    chains, length = draws.shape[:2]
    shape = draws.shape[2:]
    columns = draws.reshape(chains, length, -1).astype(np.float64)
    if chains == 1:
        columns = columns[0, : length // 2 * 2].reshape(2, length // 2, -1)
    ess = np.full(columns.shape[-1], float(chains * length))
    r_hat = np.ones_like(ess)
    moving = (columns != columns[:1, :1]).any((0, 1))
    if moving.sum() > _FEW and columns.shape[1] >= 4 and np.isfinite(columns).all():
        from torchgb.core.rank_diagnostics import many_ess_and_r_hat

        ess[moving], r_hat[moving] = many_ess_and_r_hat(columns[..., moving])
    elif moving.any():
        from arviz_stats.base import array_stats

        with np.errstate(invalid="ignore", divide="ignore"):
            ess[moving] = array_stats.ess(columns[..., moving], chain_axis=0, draw_axis=1)
            r_hat[moving] = array_stats.rhat(columns[..., moving], chain_axis=0, draw_axis=1)
    return ess.reshape(shape), r_hat.reshape(shape)


def meets_standard(ess: np.ndarray, r_hat: np.ndarray) -> np.ndarray:
    """Say for each quantity whether its chains have converged. NaN has not."""
    return (ess >= MIN_ESS) & (r_hat <= MAX_R_HAT)
