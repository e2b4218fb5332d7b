"""What the data cannot answer: refusals before a fit, and warnings after it."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import chdtri, ndtri

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.methods.quantification.evidence import Evidence
from torchgb.methods.quantification.inputs import Inputs
from torchgb.methods.quantification.priors import Prior

_LEVEL = 0.01  # Of the tests that two rows of a matrix differ.
_TRADE_OFF = -0.15  # The correlation of two shares below which one's gain is the other's loss.


def check_zeros(inputs: Inputs, evidence: Evidence, prior: Prior) -> None:
    """Refuse structural zeros that the data contradict, since the loss would be infinite."""
    allowed = prior.matrix > 0
    impossible = (evidence.predictions > 0) & (evidence.beliefs @ allowed == 0)
    if impossible.any() and inputs.labeled_rows is not None:
        k, row, j = np.argwhere(impossible)[0]
        owner = f" for classifier {inputs.members[k]!r}" if inputs.ensemble else ""
        raise InputError(
            f"{inputs.labeled_rows.where(row, inputs.classes[j])}: the prediction{owner} is "
            f"{evidence.predictions[k, row, j]:.3g}, but zeros rules it out for the true class "
            f"{inputs.classes[evidence.beliefs[row].argmax()]!r}. Take that cell out of zeros, "
            "or set such predictions to exactly 0."
        )
    orphans = (evidence.mean * ~allowed.any(1)).sum(0) > 0
    if orphans.any():
        raise InputError(
            f"Unlabelled rows predict {listing(_pick(inputs.classes, orphans))}, but zeros rules "
            "that out for every true class. Allow it for at least one."
        )


def data_warnings(classes: Sequence[Name], evidence: Evidence) -> Iterator[str]:
    """Name the classes that have no labelled row, and those that are never predicted."""
    unseen = _unlabeled_classes(evidence)
    if unseen.any():
        yield (
            f"No labelled row has the class {listing(_pick(classes, unseen))}. How the classifier "
            "treats it, and so its share, rests on the prior. Label some rows of that class."
        )
    silent = evidence.mean.sum(0) + evidence.predictions.sum((0, 1)) == 0
    if (silent & ~unseen).any():
        yield (
            f"The class {listing(_pick(classes, silent & ~unseen))} is never predicted. "
            "If that is another spelling of a predicted class, correct the labels."
        )


def confounded_pairs(
    classes: Sequence[Name], evidence: Evidence, prevalence: np.ndarray, matrices: np.ndarray
) -> list[list[Name]]:
    """Find pairs of labelled classes whose rows differ in no classifier's matrix, worst first.

    Rows differ if one entry does (Bonferroni) or all together do (chi-squared), judged by the
    mean and variance of the draws `matrices` (chains, draws, K, C, C). A class with few labelled
    rows differs from almost none, so a pair counts only if its shares also trade off in the draws
    `prevalence` (chains, draws, C), or if no rows differ at all.
    """
    mean, variance = matrices.mean((0, 1)), matrices.var((0, 1))
    members, size = mean.shape[:2]
    gaps = (mean[:, :, None] - mean[:, None]) ** 2 / (
        variance[:, :, None] + variance[:, None] + 1e-30
    )
    level = _LEVEL / members
    evidence_of_gap = np.maximum(
        gaps.max(-1) / ndtri(level / size / 2) ** 2, gaps.sum(-1) / chdtri(size, level)
    ).max(0)
    seen = ~_unlabeled_classes(evidence)
    labeled = np.triu(np.outer(seen, seen), 1)
    alike = labeled & (evidence_of_gap < 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.corrcoef(prevalence.reshape(-1, size).T)
    if (alike != labeled).any():
        alike &= correlation < _TRADE_OFF
    pairs = sorted(np.argwhere(alike).tolist(), key=lambda pair: correlation[pair[0], pair[1]])
    return [[classes[i], classes[j]] for i, j in pairs]


def confounding_warning(pairs: list[list[Name]], most: int = 5) -> str:
    """Word the warning about `confounded_pairs`."""
    named = "; ".join(f"{first!r} from {second!r}" for first, second in pairs[:most])
    rest = f"; and {len(pairs) - most} more pairs" if len(pairs) > most else ""
    return (
        f"On the labelled rows the predictions do not tell {named}{rest}. Their intervals are "
        "wide. Read each pair's combined share, or label more rows of these classes."
    )


def _unlabeled_classes(evidence: Evidence) -> np.ndarray:
    """Mark the classes whose beliefs add up to less than half a row."""
    return evidence.beliefs.sum(0) < 0.5


def _pick(classes: Sequence[Name], chosen: np.ndarray) -> list[Name]:
    return [classes[i] for i in np.flatnonzero(chosen).tolist()]
