"""Intervals that reach zero where a class may be absent. No quantile of the draws does."""

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtr, ndtri
from torch import Tensor

from torchgb.core.fit import to_numpy


def to_the_ends(table: pd.DataFrame, draws: Tensor, level: float) -> pd.DataFrame:
    """Move `lower` to 0 where the posterior is cut off there, and likewise `upper` to 1.

    A posterior that zero cuts off has much mass just above it, so its lower quantile is small
    beside the next one. The limit is their ratio in a Gaussian that just fails to reject zero.
    A share can be 1 only if all the others can be 0.

    Args:
        table: The summary of `draws` (chains, draws, ...), at `level`.
        draws: Of shares, with the classes last.
        level: The intervals' coverage.
    """
    tail, flat = (1 - level) / 2, draws.reshape(draws.shape[:2].numel(), -1)
    further, peak = min(4 * tail, (1 + tail) / 2), ndtri(1 - 0.4 * tail)
    near, far = peak + ndtri(ndtr(-peak) + ndtr(peak) * np.array([tail, further]))
    for column, end in (("lower", 0.0), ("upper", 1.0)):
        gap, mean = (np.abs(table[name].to_numpy() - end) for name in (column, "mean"))
        possible = gap * far * (1 - further) <= near * mean  # Markov rules out the rest.
        if column == "upper":  # A small class's long tail would otherwise pass for a cut.
            present = table["lower"].to_numpy().reshape(-1, draws.shape[-1]) > 0
            possible &= (present.sum(1, keepdims=True) == present).ravel()
        at = np.flatnonzero(possible)
        for part in np.array_split(at, 1 + len(at) * len(flat) // 2**22) if len(at) else []:
            beyond = np.quantile(np.abs(to_numpy(flat[:, part.tolist()]) - end), further, axis=0)
            table.iloc[part[gap[part] * far <= near * beyond], list(table).index(column)] = end
    return table


def ends_of_labels(rest: Tensor, parts: np.ndarray) -> np.ndarray:
    """Return the shares' laws if the `rest` of a table had none of a class, or nothing else.

    Args:
        rest: Draws (chains, draws, C) of the unlabelled rows' shares.
        parts: Effective numbers (C + 1,) of the labelled rows by class, and of the rest.

    Returns:
        Beta parameters (C, 2, 2) for the lower and upper end, or zeros where `rest` rules that out.
    """
    flat = to_numpy(rest).reshape(-1, rest.shape[-1])
    lower, upper = np.quantile(flat, [0.025, 0.975], axis=0)
    table = pd.DataFrame({"mean": flat.mean(0), "lower": lower, "upper": upper})
    reached = to_the_ends(table, rest, 0.95)[["lower", "upper"]].to_numpy() == [0, 1]
    own = parts[:-1, None] + [0, parts[-1]]
    return np.stack([own, parts.sum() - own], -1).clip(1e-9) * reached[..., None]


def to_the_labels(table: pd.DataFrame, ends: Tensor, level: float) -> pd.DataFrame:
    """Widen a table's intervals to those under its `ends_of_labels`."""
    a, b = to_numpy(ends).reshape(-1, 2, 2).T
    lower, upper = betaincinv(a, b, [[(1 - level) / 2], [(1 + level) / 2]])  # NaN at the zeros.
    return table.assign(lower=np.fmin(table["lower"], lower), upper=np.fmax(table["upper"], upper))
