"""The bulk ESS and rank-normalised split R-hat, and the standard that a fit is held to.

They are those of Vehtari et al. 2021, "Rank-normalization, folding, and localization: An improved
R-hat for assessing convergence of MCMC", and are tested to equal ArviZ's. Its code takes seconds to
import, and loops over quantities in Python, which for thousands takes longer than drawing them.
"""

from typing import Any

import numpy as np
from scipy import fft
from scipy.special import ndtri

from torchgb.core.runtime.threads import thread_map

MAX_R_HAT = 1.01
MIN_ESS = 400
_CHANCE, _BY_CHANCE = 0.02, 1.02  # The share of R-hats that may lie between the limit and this.
_CHUNK = 2**16  # Draws at a time, which stay in the cache.


def ess_and_r_hat(draws: np.ndarray, tails: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Map draws (chains, draws, ...) to the bulk ESS and the rank-normalised split R-hat (...).

    A single chain is judged by its halves. What never moved has neither, and gets NaN. With
    `tails`, the ESS is the least of the bulk's and those of the 5% and 95% quantiles.
    """
    chains, length = draws.shape[:2]
    shape = draws.shape[2:]
    columns = draws.reshape(chains, length, -1).astype(np.float64)
    if chains == 1:
        columns = columns[0, : length // 2 * 2].reshape(2, length // 2, -1)
    ess, r_hat = np.full((2, columns.shape[-1]), np.nan)
    moving = (columns != columns[:1, :1]).any((0, 1))
    usable = moving & ~np.isnan(columns).any((0, 1)) & (columns.shape[1] >= 4)
    if usable.any():
        ess[usable], r_hat[usable] = _statistics(columns[..., usable], tails)
    return ess.reshape(shape), r_hat.reshape(shape)


def meets_standard(ess: np.ndarray, r_hat: np.ndarray) -> np.ndarray:
    """Say for each quantity whether its chains have converged. NaN has not.

    Among many, some R-hats pass the limit by chance. So one in fifty may, if it is still small.
    """
    by_chance = np.mean(r_hat > MAX_R_HAT) <= _CHANCE if np.size(r_hat) else False
    return (ess >= MIN_ESS) & (r_hat <= (_BY_CHANCE if by_chance else MAX_R_HAT))


def _statistics(draws: np.ndarray, tails: bool) -> np.ndarray:
    """Map draws (chains, draws, Q) to the two statistics (2, Q)."""
    chains, length, count = draws.shape
    half = length // 2
    total = 2 * chains * half
    scores = ndtri((np.arange(2 * total - 1) / 2 + 5 / 8) / (total + 1 / 4))  # By twice the rank.
    size = max(1, _CHUNK // total)

    def some(part: int) -> np.ndarray:
        own = draws[..., part * size : (part + 1) * size]
        halves = np.concatenate([own[:, :half], own[:, -half:]]).reshape(total, -1).T.copy()
        with np.errstate(invalid="ignore", divide="ignore"):
            order, ordered = _sorted(halves, "quicksort")
            median = ordered[:, total // 2 - 1 : total // 2 + 1].mean(1, keepdims=True)
            # Folded, each row is two ordered runs, which a stable sort merely merges.
            again, folded = _sorted(np.abs(ordered - median), "stable")
            bulk, tail = np.empty((2, len(halves), 2 * chains, half))
            bulk.ravel()[order] = scores[_twice_ranks(ordered)]
            tail.ravel()[order.take(again)] = scores[_twice_ranks(folded)]
            ess = _ess(bulk)
            for at in (total // 20, total - 1 - total // 20) if tails else ():
                below = (halves <= ordered[:, at, None]).reshape(bulk.shape)
                # A discrete value may have no draw beyond its quantile, and then has no say.
                ess = np.fmin(ess, _ess(below.astype(np.float32)))
            return np.stack([ess, np.fmax(_r_hat(bulk), _r_hat(tail))])

    return np.concatenate(thread_map(some, -(-count // size)), 1)


def _sorted(x: np.ndarray, kind: Any) -> tuple[np.ndarray, np.ndarray]:
    """Sort each row. Return the places in the flattened array, and the values."""
    order = x.argsort(1, kind) + np.arange(0, x.size, x.shape[1])[:, None]
    return order, x.take(order)


def _twice_ranks(ordered: np.ndarray) -> np.ndarray:
    """Rank each sorted row from 0. Ties get the sum of their first and last rank."""
    at, begins = np.arange(ordered.shape[1]), np.ones(ordered.shape, bool)
    begins[:, 1:] = ordered[:, 1:] > ordered[:, :-1]
    ranks, tied = np.tile(2 * at, (len(ordered), 1)), ~begins.all(1)
    first = np.maximum.accumulate(begins[tied] * at, 1)
    last = at[-1] - np.maximum.accumulate(np.roll(begins[tied], -1, 1)[:, ::-1] * at, 1)[:, ::-1]
    ranks[tied] = first + last
    return ranks


def _r_hat(z: np.ndarray) -> np.ndarray:
    between, within = z.mean(2).var(1, ddof=1), z.var(2, ddof=1).mean(1)
    return np.sqrt(1 - 1 / z.shape[2] + between / within)


def _ess(z: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations of (Q, chains, draws) by Geyer's initial monotone sequence."""
    count, chains, length = z.shape
    means, padded = z.mean(2, keepdims=True), fft.next_fast_len(2 * length)
    spectrum = fft.rfft(z - means, padded)
    power = (np.square(spectrum.real) + np.square(spectrum.imag)).mean(1)
    covariance = fft.irfft(power, padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    rho = 1 - (within - covariance) / (covariance[:, :1] + means.var(1, ddof=1))
    rho[:, 0] = 1

    lags = 2 * (max(length - 3, 0) // 2 + 1)
    pairs, rows = rho[:, 0:lags:2] + rho[:, 1:lags:2], np.arange(count)
    end = np.minimum(np.logical_and.accumulate(pairs > 0, 1).sum(1), lags // 2 - 1)
    inside = np.minimum.accumulate(pairs, 1).sum(1, where=np.arange(lags // 2) < end[:, None])
    last = np.where(pairs[rows, end] >= 0, rho[rows, 2 * end], np.maximum(rho[rows, 2 * end], 0))
    return chains * length / np.maximum(2 * inside + last - 1, 1 / np.log10(chains * length))
