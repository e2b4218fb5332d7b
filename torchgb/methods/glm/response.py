"""A regression's response: how its rows count, and its loss on a standard scale."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgb import losses
from torchgb.core.errors import InputError, listing
from torchgb.core.memory import fits_in_memory
from torchgb.core.tables.names import plain
from torchgb.infer.calibration.design import chosen_weights
from torchgb.infer.factor import check_weights
from torchgb.methods.glm.formula import evaluated
from torchgb.methods.glm.table import Table

HUBER = 1.345  # In robust sds of the residuals. It loses 5% of efficiency if they are Gaussian.
_FARTHEST = 1e5  # Typical distances from the median. A robust loss's rows pull no more from beyond.


class Response(NamedTuple):
    """The loss's entries. A row of successes and failures gives two."""

    rows: np.ndarray  # Each one's row of the table.
    y: Tensor  # (entries, 1), or times and events (entries, 2).
    weights: Tensor | None  # Sampling weights, of mean 1.
    counts: Tensor | None
    trials: bool  # Whether a row held several.


def read_response(table: Table, loss: str) -> Response:
    y, rows = _outcomes(table, loss), np.arange(len(table.frame))
    weights = sampling_weights(table)
    counts, trials = table.numbers("frequency_weights"), table.numbers("trials")
    if loss == "logistic" and y.shape[1] == 2 and trials is None:
        y, trials = y[:, :1], y.sum(1)
    if y.shape[1] != 1 + (loss == "cox"):
        raise InputError(
            f"The response has {y.shape[1]} columns. loss='cox' needs 'Surv(time, event) ~ ...', "
            "without a time of entry. loss='logistic' takes 'cbind(successes, failures) ~ ...', "
            "and the other losses need one column."
        )
    if trials is not None and weights is not None:
        raise InputError("Sampling weights need a row for each trial. Write the trials out.")
    if trials is not None:
        both = _successes_and_failures(y[:, 0], trials) * (1 if counts is None else counts[:, None])
        rows, failed = both.nonzero()
        y, counts = 1.0 - failed[:, None], both[rows, failed]
    elif counts is not None and loss == "cox":  # Repeated rows are tied, which Efron's rule sees.
        fits_in_memory(2000 * counts.sum(), f"{counts.sum():,.0f} rows", "Take a sample of them.")
        rows = rows.repeat(counts.astype(int))
        y, counts = y[rows], None
    if loss == "cox" and not np.isin(y[:, 1], (0, 1)).all():
        codes = listing(map(plain, np.unique(y[:, 1])), 4)
        raise InputError(
            f"The events are coded {codes}, and Cox's loss needs 1, or 0 for a censored row. "
            "Name the event, as in Surv(time, status == 2)."
        )
    if not y[:, -1].any() or (loss != "cox" and (y == y[0]).all()):
        raise InputError(
            "The response is constant, or has no events, so there is nothing to explain. Check it. "
            "For a bound on the share of a class that no label has, use quantify with classes."
        )
    own = None if weights is None else weights[rows]
    repeats = None if counts is None else torch.from_numpy(counts)
    return Response(rows, torch.from_numpy(y), own, repeats, trials is not None)


def _outcomes(table: Table, loss: str) -> np.ndarray:
    frame = table.frame[table.parsed.outcomes].copy()
    compared = table.parsed.compared
    for name, text in compared:
        if text not in table.levels.get(name, []):
            raise InputError(
                f"The response compares {name!r} with {text!r}, which it never holds. It has "
                f"{listing(table.levels.get(name) or ['numbers'])}. Correct the formula."
            )
    for name in (set(table.parsed.outcomes) & set(table.levels)) - dict(compared).keys():
        binary = loss in ("logistic", "hinge") or (
            loss == "squared" and "predicted" in table.beside
        )
        if len(levels := table.levels[name]) != 2 or not binary:
            raise InputError(
                f"The response {name!r} is a factor, of {listing(levels, 4)}. Recode it as "
                f"numbers, write {name} == {levels[-1]!r}, or with two levels use loss='logistic'."
            )
        frame[name] = frame[name].cat.codes
        table.notes.append(f"{name} = {levels[1]!r} counts as 1, and {levels[0]!r} as 0.")
    found, event = evaluated(table.parsed.response, frame)[0], table.numbers("event")
    return np.column_stack([found.to_numpy(float), *([] if event is None else [event])])


def sampling_weights(table: Table) -> Tensor | None:
    kinds = ("weights", "sampling_weights", "frequency_weights")
    kind = chosen_weights(**{name: table.beside.get(name) for name in kinds})[0]
    if kind not in kinds[:2]:
        return None
    weights = check_weights(table.numbers(kind), torch.device("cpu"), torch.float64)
    return weights / float(weights.numpy().mean() or 1)


def _successes_and_failures(successes: np.ndarray, trials: np.ndarray) -> np.ndarray:
    both = np.column_stack([successes, trials - successes])
    if (both < 0).any() or (both % 1).any():
        raise InputError(
            "Successes must be whole numbers, from 0 to the number of trials. If the response is a "
            "share, multiply it by the trials and round it."
        )
    return both


class Scaled(NamedTuple):
    """A loss, its response, and the linear predictor's origin and unit."""

    function: Callable[..., Tensor]
    y: Tensor
    level: float = 0.0
    unit: float = 1.0
    events: float | None = None  # As in `Design`.
    offset: Tensor | None = None
    least_delta: float = 0.0  # Huber's.


def scaled(
    loss: str,
    quantile: float,
    x: Tensor,
    response: Response,
    offset: Tensor | None,
    intercept: bool,
) -> Scaled:
    """Under an identity link, the offset is taken off the response."""
    y = response.y.to(x.device)
    whole = not (y % 1).any()
    if loss in ("hinge", "logistic", "cox"):
        function = {"hinge": losses.Hinge, "logistic": losses.Logistic, "cox": losses.Cox}[loss]()
        level = 0.0 if offset is None else -float(offset.mean()) * intercept
        events = 1.0 if loss == "cox" or (loss == "logistic" and whole) else None
        return Scaled(function, y, level, 1.0, events, None if offset is None else offset + level)
    if loss in ("poisson", "gamma"):
        mean, exposure = float(y.abs().mean()) if intercept else 1.0, 0.0
        if offset is not None and intercept:
            exposure = float(offset.logsumexp(0)) - math.log(len(offset))
            offset = offset - exposure
        events, level = mean if whole and loss == "poisson" else None, math.log(mean) - exposure
        return Scaled(losses.QuasiLikelihood(loss), y / mean, level, 1.0, events, offset)
    y = y if offset is None else y - offset.unsqueeze(1)
    distances = (y - y.median()).abs()
    if not distances.any():
        raise InputError("The offset is the response, so there is nothing to explain. Check it.")
    typical, level = float(distances[distances > 0].median()), float(y.median()) * intercept
    if loss != "squared":
        y = y.clamp(y.median() - _FARTHEST * typical, y.median() + _FARTHEST * typical)
    unit = float((y - level).square().mean().sqrt())
    y = (y - level) / unit
    if loss == "huber":
        counts = torch.ones_like(y[:, 0]) if response.counts is None else response.counts.to(y)
        # If half of the responses are equal, no median shows a scale.
        tied = 2 * counts @ (distances[:, 0] == 0).double() >= counts.sum()
        delta = HUBER * (typical / unit if tied else _robust_sd(x, y[:, 0], counts, typical / unit))
        return Scaled(losses.Huber(delta), y, level, unit, least_delta=delta if tied else 0.0)
    return Scaled(
        losses.Squared() if loss == "squared" else losses.Quantile(quantile), y, level, unit
    )


def median_sd(residuals: Tensor, counts: Tensor, typical: float) -> float:
    """Return the residuals' median size over a Gaussian's, and more if over half of them are 0."""
    sizes, order = residuals.abs().sort()
    median = sizes[torch.searchsorted(counts[order].cumsum(0), counts.sum() / 2)]
    return max(float(median) / 0.6745, 1e-3 * float(sizes.clamp(max=typical).mean()), 1e-12)


def _robust_sd(x: Tensor, y: Tensor, counts: Tensor, typical: float) -> float:
    """Return `median_sd` of the residuals of reweighted least squares."""
    residuals, sd = y - y.median(), 0.0
    for _ in range(30):
        # Without the cap, an outlier could run away with it.
        sd = min(median_sd(residuals, counts, typical), 3 * typical)
        weights = counts * (HUBER * sd / residuals.abs()).clamp(max=1)
        residuals = y - x @ torch.linalg.solve(x.T * weights @ x, x.T @ (weights * y))
    return sd
