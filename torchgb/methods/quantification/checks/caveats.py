"""What the data cannot answer: refusals before a fit, and warnings after it."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtri, ndtri

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name, to_numpy
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics

_LEVEL = 0.01  # Of the tests that two rows of a matrix differ.
_TRADE_OFF = -0.15  # The correlation of two shares below which one's gain is the other's loss.

UNCORRECTED = (
    "There are no labelled rows, so this is the plain average of the predictions, uncorrected. "
    "The true shares could be anything. For intervals on them, add labelled rows, or give a matrix "
    "from elsewhere: the identity, if the predictions are known to be right."
)
TAKEN_AS_EXACT = (
    "The matrix is taken as exact. If it comes from a validation study, the intervals are too "
    "narrow: give that study's counts as matrix_prior (--matrix FILE --dirichlet)."
)
APPROXIMATE = {
    "svi": "SVI is approximate, and its intervals are too narrow, most of all for small shares.",
    "coarsened": "The coarsened sampler is approximate, and its intervals are a third too narrow.",
}


def check_zeros(data: Data, statistics: SufficientStatistics, allowed: np.ndarray) -> None:
    """Refuse data that fall outside the `allowed` cells (K, C, C), where the loss is infinite."""
    for k, group, j in np.argwhere((statistics.sums > 0) & (statistics.beliefs @ allowed == 0))[:1]:
        place, belief = f"A labelled row, class {data.outputs[j]!r}", statistics.beliefs[group]
        if data.inputs is not None and data.inputs.labeled_rows is not None:
            ruled_out = to_numpy(data.inputs.beliefs) @ allowed[k, :, j] == 0
            for row in np.flatnonzero(ruled_out & (to_numpy(data.inputs.labeled[k][:, j]) > 0))[:1]:
                place = data.inputs.labeled_rows.where(int(row), data.outputs[j])
                belief = to_numpy(data.inputs.beliefs[row])
        owner = f" for classifier {data.classifiers[k]!r}" if data.ensemble else ""
        raise InputError(
            f"{place}: the prediction{owner} is above 0, but zeros rules it out for the true class "
            f"{data.classes[belief.argmax()]!r}. Take that cell out of zeros, or set such "
            "predictions to exactly 0."
        )
    orphans = (statistics.mean * ~allowed.any(1)).sum(0) > 0
    if orphans.any():
        raise InputError(
            f"Unlabelled rows predict {listing(_pick(data.outputs, orphans))}, but the matrix's "
            "zeros rule that out for every true class. Allow it for at least one."
        )


def data_warnings(
    data: Data, statistics: SufficientStatistics, calibrated: np.ndarray
) -> Iterator[str]:
    """Name the `calibrated` classes that have no labelled row, or that are never predicted."""
    classes, unseen = data.classes, unlabeled_classes(statistics)
    if (unseen & calibrated).any():
        yield (
            f"No labelled row has the class {listing(_pick(classes, unseen & calibrated))}. How "
            "the classifier treats it, and so its share, rests on the prior. Label some rows of "
            "that class. If it is only a prediction and never true, leave it out of classes=."
        )
    strange = (statistics.mean.sum(0) > 0) & (statistics.sums.sum((0, 1)) == 0)
    if not data.square and strange.any():
        yield (
            f"No labelled row has the prediction {listing(_pick(data.outputs, strange))}, so what "
            "it stands for rests on the prior. If it is misspelt, correct it."
        )
    silent = statistics.mean.sum(0) + statistics.sums.sum((0, 1)) == 0
    if data.square and (silent & ~unseen).any():
        yield (
            f"The class {listing(_pick(classes, silent & ~unseen))} is never predicted. "
            "If that is another spelling of a predicted class, correct the labels."
        )


def misfit_warning(data: Data, where: str, p_value: float, gaps: np.ndarray) -> str:
    """Word a failed `misfit` test. `gaps` is (K, C)."""
    k, j = np.unravel_index(np.abs(gaps).argmax(), gaps.shape)
    who = f"classifier {data.classifiers[k]!r}" if data.ensemble else "the classifier"
    return (
        f"No prevalence explains the predictions{where} (p = {max(p_value, 1e-16):.1g}): {who} "
        f"predicts {data.outputs[j]!r} {100 * abs(gaps[k, j]):.1f} points "
        f"{'more' if gaps[k, j] > 0 else 'less'} than under the closest one. So it errs "
        "differently here than the matrix says, and the intervals may not hold. Label rows "
        "from this population, or check the matrix and the class names."
    )


def confounded_pairs(
    classes: Sequence[Name], seen: np.ndarray, prevalence: np.ndarray, matrices: np.ndarray
) -> list[list[Name]]:
    """Find pairs of `seen` classes whose rows differ in no classifier's matrix, worst first.

    Rows differ if one entry does (Bonferroni) or all together do (chi-squared), judged by the
    mean and variance of the draws `matrices` (chains, draws, K, C, C). A class with few labelled
    rows differs from almost none, so a pair counts only if its shares also trade off in the draws
    `prevalence` (chains, draws, C), or if no rows differ at all.
    """
    mean, variance = matrices.mean((0, 1)), matrices.var((0, 1))
    classifiers, _, size = mean.shape
    gaps = (mean[:, :, None] - mean[:, None]) ** 2 / (
        variance[:, :, None] + variance[:, None] + 1e-30
    )
    level = _LEVEL / classifiers
    evidence_of_gap = np.maximum(
        gaps.max(-1) / ndtri(level / size / 2) ** 2, gaps.sum(-1) / chdtri(size, level)
    ).max(0)
    labeled = np.triu(np.outer(seen, seen), 1)
    alike = labeled & (evidence_of_gap < 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.corrcoef(prevalence.reshape(-1, len(classes)).T)
    if (alike != labeled).any():
        alike &= correlation < _TRADE_OFF
    pairs = sorted(np.argwhere(alike).tolist(), key=lambda pair: correlation[pair[0], pair[1]])
    return [[classes[i], classes[j]] for i, j in pairs]


def confounding_warning(pairs: list[list[Name]], most: int = 5) -> str:
    """Word the warning about `confounded_pairs`."""
    named = "; ".join(f"{first!r} from {second!r}" for first, second in pairs[:most])
    rest = f"; and {len(pairs) - most} more pairs" if len(pairs) > most else ""
    return (
        f"As far as the matrix is known, the predictions do not tell {named}{rest}. Their "
        "intervals are wide. Read each pair's combined share, or label more rows of these classes."
    )


def unlabeled_classes(statistics: SufficientStatistics) -> np.ndarray:
    """Mark the classes whose beliefs add up to less than half a row."""
    return statistics.class_rows.max(0) < 0.5


def _pick(classes: Sequence[Name], chosen: np.ndarray) -> list[Name]:
    return [classes[i] for i in np.flatnonzero(chosen).tolist()]
