"""The bulk ESS and rank-normalised split R-hat of many quantities at once.

These are ArviZ's statistics (Vehtari et al., "Rank-normalization, folding, and localization: An
improved R-hat for assessing convergence of MCMC"). ArviZ loops over quantities in Python, which for
thousands of them takes longer than drawing them.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from torchgb.core.threads import thread_map

_CHUNK = 2**16  # Draws at a time, which stay in the cache.


def many_ess_and_r_hat(draws: np.ndarray) -> np.ndarray:
    """Map finite draws (chains, draws, Q) to the two statistics (2, Q)."""
    chains, length, count = draws.shape
    half = length // 2
    total = 2 * chains * half
    scores = ndtri((np.arange(2 * total - 1) / 2 + 5 / 8) / (total + 1 / 4))  # By twice the rank.
    size = max(1, _CHUNK // total)

    def some(part: int) -> np.ndarray:
        own = draws[..., part * size : (part + 1) * size]
        halves = np.concatenate([own[:, :half], own[:, -half:]]).reshape(total, -1).T.copy()
        folded = np.abs(halves - np.median(halves, 1, keepdims=True))
        bulk, tail = (scores[_twice_ranks(x)].reshape(len(x), -1, half) for x in (halves, folded))
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.stack([_ess(bulk), np.fmax(_r_hat(bulk), _r_hat(tail))])

    return np.concatenate(thread_map(some, -(-count // size)), 1)


def _twice_ranks(x: np.ndarray) -> np.ndarray:
    """Rank each row from 0. Ties get the sum of their first and last rank."""
    order, at = x.argsort(1), np.arange(x.shape[1])
    begins = np.diff(np.take_along_axis(x, order, 1), axis=1, prepend=-np.inf) > 0
    first = np.maximum.accumulate(begins * at, 1)
    last = at[-1] - np.maximum.accumulate(np.roll(begins, -1, 1)[:, ::-1] * at, 1)[:, ::-1]
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, first + last, 1)
    return ranks


def _r_hat(z: np.ndarray) -> np.ndarray:
    between, within = z.mean(2).var(1, ddof=1), z.var(2, ddof=1).mean(1)
    return np.sqrt(1 - 1 / z.shape[2] + between / within)


def _ess(z: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations of (Q, chains, draws) by Geyer's initial monotone sequence."""
    count, chains, length = z.shape
    means, padded = z.mean(2, keepdims=True), fft.next_fast_len(2 * length)
    power = np.square(np.abs(fft.rfft(z - means, padded))).mean(1)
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
