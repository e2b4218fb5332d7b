"""What the recalibrated scores say about the class shares, in a few means and covariances.

Each row's prediction `a` becomes its chance of each class at a first estimate of the shares, which
is the most efficient choice. Whatever that map, the unlabelled rows' mean is `M'shares`, where row
i of `M` is the mean of `a` in class i. There are two estimates of that row: the one that the
chances imply if they are calibrated, and the mean over the labelled rows, each of which was held
out of its own recalibration. The first alone gives the EM estimate (Saerens et al. 2002, "Adjusting
the Outputs of a Classifier to New a Priori Probabilities"), and the second alone the paper's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from torchgb.methods.quantification.data.classes import own_columns
from torchgb.methods.quantification.data.moments import Moments, ratio
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.model.eta import compromise
from torchgb.methods.quantification.reservoir import Rows
from torchgb.methods.quantification.scores.recalibration import Basis, recalibrate

_FITTED_ROWS = 4096  # Of each set, for the recalibration and the first estimate.
_TRUSTED_MISTAKES = 6.0  # The implied row is worth as many rows as would show these.
_LEAST_IMPLIED = 3.0  # And its covariance at least so many.
_BLOCK = 2**17


class Evidence(NamedTuple):
    """For C classes."""

    mean: np.ndarray  # (C,): of the unlabelled rows
    rows: float  # Their effective number.
    unsampled: np.ndarray  # (C, C): the mean's covariance from the rows that were not kept
    matrix: np.ndarray  # (C, C)
    spread: np.ndarray  # (C, C, C): the covariance of one row of each class
    worth: np.ndarray  # (C,): each row of the matrix is known as well as from so many rows
    rough: np.ndarray  # (C,): the first estimate
    populations: Moments | None


def weigh(data: Data, statistics: SufficientStatistics, random: bool) -> Evidence:
    """Recalibrate and sum. `random` says whether the labelled rows are a random sample."""
    assert data.sample is not None and data.labeled_sample is not None
    unlabeled, labeled, classes = data.sample.rows(), data.labeled_sample.rows(), len(data.classes)
    counts, eye = statistics.class_rows[0] * labeled.fraction, np.eye(classes)
    weights = (
        labeled.weights
        * ratio(counts, np.bincount(labeled.group, labeled.weights, classes))[labeled.group]
    )

    used, pilot = labeled.spaced(_FITTED_ROWS), unlabeled.at(unlabeled.spaced(_FITTED_ROWS))
    basis, fitted, held_out = _recalibrated(data, pilot, labeled, used, weights)

    features, rows = basis.features(pilot.scores), float(statistics.rows[0])
    logits, share = features.logits(fitted.theta), pilot.weights / pilot.weights.sum()
    likelihood = _chances(logits, np.ones(classes))
    rough = _em(likelihood, share, 0.5 / rows)
    # A class that seems absent must keep a voice, as far as the labels leave that in doubt.
    target = _em(likelihood, share, 0.5 / rows + 1 / counts.sum())

    # Both sets of rows, shared out among the classes, stand for each class's scores.
    chances, pooled = _chances(logits, rough), np.concatenate([logits, held_out[used]])
    members = np.concatenate([chances, _chances(held_out[used], counts + 1e-9)])
    members *= np.append(share * min(rows, len(share)), weights[used])[:, None]
    members = (members + 1e-200) / (members + 1e-200).sum(0)
    mapped = _chances(pooled, target)
    implied = members.T @ mapped
    implied_spread = np.stack([_spread(mapped - implied[i], members[:, i]) for i in range(classes)])

    errors = _chances(held_out, target) - implied[labeled.group]
    parts = labeled.by_group(classes)
    gap = np.stack([ratio(weights[at] @ errors[at], weights[at].sum()) for at in parts])
    seen = np.stack([_spread(errors[at], weights[at] ** 2) for at in parts])

    confusion = members.T @ _chances(pooled, rough)
    trust = _trust(1 - np.diag(confusion), counts, gap, seen, implied_spread)
    weight = ratio(counts, counts + np.maximum(trust, _LEAST_IMPLIED))[:, None, None]
    spread = weight * seen + (1 - weight) * implied_spread
    matrix = implied + (counts / (counts + trust))[:, None] * gap

    # The implied rows owe something to the same labels. This is the share of the labels' own
    # variance that the recalibration's uncertainty already amounts to.
    moves = np.linalg.solve(confusion.T + 1e-3 * eye, features.response(chances, share))
    carried = (moves * cho_solve(cho_factor(fitted.precision), moves.T).T).sum(1)
    gain, at_least_one = np.linalg.inv(implied.T + 1e-3 * eye), np.maximum(counts, 1)
    alone = np.tensordot(rough**2 / at_least_one, implied_spread, 1)
    used_up = ratio(carried, ((gain @ alone) * gain).sum(1)).mean()
    used_up = np.clip(used_up, 1 / (classes - 1), 1)
    worth = 1 / (used_up / at_least_one + (1 - used_up) / (counts + trust))
    matrix, spread = _with_unseen_mistakes(matrix, spread, worth, used_up, random)

    mapped = _in_blocks(lambda a: _chances(basis.logits(a, fitted.theta), target), unlabeled.scores)
    whole, populations, unexplained = _summed(data, statistics, unlabeled, mapped)
    rows *= _weights_effect(mapped - whole, unlabeled.weights)
    return Evidence(whole, rows, unexplained / rows, matrix, spread, worth, target, populations)


def _trust(
    error: np.ndarray, counts: np.ndarray, gap: np.ndarray, seen: np.ndarray, implied: np.ndarray
) -> np.ndarray:
    """Return what each implied row is worth (C,), in labelled rows.

    It is a fixed number of mistakes, so a better classifier is trusted for longer. It is never more
    than the other classes' labels, which vouch for it, or than its own labels' `gap` from it bears
    out.
    """
    trust = _TRUSTED_MISTAKES / ((error + error.mean()) / 2 + 1e-9)
    noise, typical = np.einsum("ijj->i", seen), np.einsum("ijj->i", seen + implied) / 2
    excess = ratio(counts * np.square(gap).sum(1) - noise, counts - 1)  # Unbiased for |gap|^2.
    borne_out = 2 * typical / np.maximum(excess, 1e-300)
    borne_out = np.where(excess > 0, borne_out, np.inf)
    return np.maximum(np.minimum(np.minimum(trust, counts.sum() - counts), borne_out), 1)


def _with_unseen_mistakes(
    matrix: np.ndarray, spread: np.ndarray, worth: np.ndarray, used_up: float, random: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Let a row of each class look like another class, though no labelled one did.

    A Gaussian error then reaches as far as Jeffreys' interval for a rare mistake. In a random
    sample, the mistakes in both directions count together, and their sum is less skewed.
    """
    classes, (shift, rows) = len(matrix), (0.0, 1 / 3) if random else (0.5, 1.0)
    steps = matrix[None] - matrix[:, None]  # (i, other, C)
    moved = matrix + (shift * used_up / (worth + 1))[:, None] * steps.sum(1) / (classes - 1)
    jumps = steps.swapaxes(1, 2) @ steps / (classes - 1)
    return moved, spread + (rows / (worth + 1))[:, None, None] * jumps


def _recalibrated(
    data: Data, pilot: Rows, labeled: Rows, used: np.ndarray, weights: np.ndarray
) -> tuple[Basis, Any, np.ndarray]:
    """Fit the `used` labelled rows. Return the basis, the fit, and every row's held-out logits."""
    scores = np.concatenate([pilot.scores, labeled.scores[used]])
    basis = Basis.of(scores, len(data.classes), own_columns(data.classes, data.outputs), len(used))
    units = np.unique(labeled.cluster[used], return_inverse=True)[1]
    units = units if units.any() else np.arange(len(used))
    features = basis.features(labeled.scores[used])
    fitted = recalibrate(features, basis, labeled.group[used], weights[used], units)
    held_out = _in_blocks(lambda block: basis.logits(block, fitted.theta), labeled.scores)
    held_out[used] = fitted.held_out
    return basis, fitted, held_out


def _weights_effect(centred: np.ndarray, weights: np.ndarray) -> float:
    """Return a factor on Kish's size, which is wrong where the weights go with the class."""
    squares, own = (x[:: 1 + len(centred) // _BLOCK] for x in (centred**2, weights))
    if not np.ptp(own):
        return 1.0
    return float(compromise(own @ squares / own.sum(), own**2 @ squares / (own @ own), 1))


def _summed(
    data: Data, statistics: SufficientStatistics, sample: Rows, mapped: np.ndarray
) -> tuple[np.ndarray, Moments | None, np.ndarray]:
    """Return the mean of `mapped` (m, C) over all rows, and each population's moments.

    If only some rows were kept, a regression on the plain scores, whose means are known exactly,
    carries their mean over to all. The third result is the covariance per row that this adds.
    """
    weights, classes = sample.weights, mapped.shape[1]
    plain, slopes, added = (
        np.zeros((len(mapped), 0)),
        np.zeros((0, classes)),
        np.zeros((classes,) * 2),
    )
    if sample.fraction < 1:
        tops = sample.scores == sample.scores.max(-1, keepdims=True)
        tops = tops / tops.sum(-1, keepdims=True, dtype=np.float32)
        plain = np.concatenate([sample.scores, tops], 1).reshape(len(mapped), -1)
        some = sample.spaced(_BLOCK // 4)
        slopes = np.linalg.lstsq(plain[some].astype(float), mapped[some], rcond=1e-5)[0]
        added = _spread(mapped[some] - plain[some] @ slopes, weights[some] ** 2)
        added *= 1 / sample.fraction - 1

    def mean(at: slice, exact: Moments) -> np.ndarray:
        own = ratio(weights[at], weights[at].sum())
        known = np.concatenate([exact.mean, ratio(exact.top, exact.rows[..., None])], 1).ravel()
        return own @ mapped[at] + (known[: len(slopes)] - own @ plain[at]) @ slopes

    whole = mean(slice(None), statistics.unlabeled)
    if not data.populations:
        return whole, None, added
    exact = data.by_population()
    first, second = np.zeros((len(exact), classes)), np.zeros((len(exact), classes, classes))
    for g, at in enumerate(sample.by_group(len(exact))):
        centre = np.maximum(mean(at, exact[g : g + 1]), 0)
        centre, size = ratio(centre, centre.sum()), exact.rows[g, 0]
        first[g] = size * centre
        second[g] = size * (np.outer(centre, centre) + added)
        second[g] += size * _spread(mapped[at] - centre, weights[at] ** 2)
    return whole, Moments(first[:, None], second[:, None, :, None], first[:, None]), added


def _chances(logits: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return each class's chance in each row, where the classes have these shares."""
    scaled = np.exp(np.clip(logits - logits.max(1, keepdims=True), -300, 0)) * shares
    return scaled / (scaled @ np.ones(len(shares)))[:, None]


def _em(likelihood: np.ndarray, weights: np.ndarray, pseudo: float) -> np.ndarray:
    shares = np.full(likelihood.shape[1], 1 / likelihood.shape[1])
    for _ in range(100):
        shares = pseudo + shares * ((weights / (likelihood @ shares)) @ likelihood)
        shares /= shares.sum()
    return shares


def _spread(errors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return ratio((errors.T * weights) @ errors, weights.sum())


def _in_blocks(function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
    blocks = np.array_split(rows, 1 + rows.size // _BLOCK)
    return np.concatenate([function(block) for block in blocks if len(block)])
