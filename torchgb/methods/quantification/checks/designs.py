"""Check how the labelled rows were chosen against what they look like."""

import numpy as np
from scipy.special import chdtrc

from torchgb.core.errors import InputError, listing
from torchgb.methods.quantification.checks.planning import Budget
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics

_LEVEL = 0.01
_ALIKE = 0.05  # A p-value above this does not speak against a random sample.
_LEAST_ROWS = 20
_ROUND = 50  # Counts with a common divisor look planned if chance gives that once in so many.
_WORTH_SAYING = 0.8  # The most that the widths would then be, as a share.


def refuse_planned(data: Data) -> None:
    """Refuse labelled rows that have each prediction equally often, and are unlike the others."""
    statistics = SufficientStatistics.of(data)
    # Counts that are merely round come about by chance too often, and only get a warning.
    if (np.ptp(statistics.labeled.top.sum(0), 1) < 1e-6).any():
        for doubt in design_remarks(data, statistics, "class", None)[1]:
            raise InputError(f"{doubt} If they were not, pass labeled_by='class'.")


def design_remarks(
    data: Data, statistics: SufficientStatistics, labeled_by: str, budget: Budget | None
) -> tuple[list[str], list[str]]:
    """Return notes and warnings."""
    labels = statistics.class_rows[0]
    if labeled_by == "prediction" or labels.sum() < _LEAST_ROWS:
        return [], []
    value, tops = same_predictions(data, statistics), statistics.labeled.top.sum(0)
    if value < _LEVEL and (planned := [k for k, own in enumerate(tops) if _planned(own, labels)]):
        counts = listing([round(count) for count in tops[planned[0]] if count])
        return [], [
            f"The labelled rows look chosen by their predictions, which number {counts}. If they "
            "were, the shares are wrong without labeled_by='prediction' (--labeled-by prediction)."
        ]
    if labeled_by == "random":
        if value >= _LEVEL:
            return [], []
        return [], [
            "The labelled rows do not look like a random sample: their predictions differ from the "
            f"others' (p = {max(value, 1e-16):.1g}), so the intervals may not hold. If they were "
            "chosen by class, or come from another time or place, pass labeled_by='class'. If they "
            "were chosen by their predictions, pass labeled_by='prediction'."
        ]
    if budget is None or value < _ALIKE or np.ptp(labels) < 1:
        return [], []
    kept = np.sqrt(budget._replace(counted=labels.sum()).variance() / budget.variance()).mean()
    if not kept < _WORTH_SAYING:
        return [], []
    return [
        "The labelled rows look like a random sample of the same population. If they are, "
        "labeled_by='random' (--labeled-by random) also counts their labels, and narrows the "
        "intervals."
    ], []


def same_predictions(data: Data, statistics: SufficientStatistics) -> float:
    """Return the p-value for one mean prediction in both sets of rows, by Hotelling's statistic."""
    counts = data.label_counts()
    # Weights were rescaled within each class, and here they count across the classes too.
    rescale = statistics.beliefs @ (counts / np.maximum(statistics.class_rows[0], 1e-300))
    old = statistics.labeled.scaled(rescale[:, None, None])
    old, new = old.merged(np.zeros(len(old), int), 1), statistics.unlabeled
    values = []
    for k, (size, rows) in enumerate(zip(old.rows[0], new.rows[0], strict=True)):
        spread = sum(part.spread(part.mean)[0, k, :, k] for part in (old, new)) / (size + rows)
        variances, axes = np.linalg.eigh(spread * (1 / max(size, 1e-300) + 1 / rows))
        # In a direction in which hardly a labelled row varies, the mean is far from Gaussian.
        used = variances * size**2 > min(2, variances[-1] * size**2 / 2) + 1e-12
        distance = (((old.mean - new.mean)[0, k] @ axes[:, used]) ** 2 / variances[used]).sum()
        values.append(chdtrc(used.sum(), distance) if used.any() else 1.0)
    return float(min(1, len(values) * min(values)))


def _planned(predicted: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the counts of predictions look fixed in advance, and those of the labels do not."""

    def rarity(counts: np.ndarray, unit: int) -> float:
        whole = np.round(counts[counts > 0.5]).astype(int)
        if len(whole) == 1 or not (np.ptp(whole) or whole[0] % unit):
            return np.inf
        return float(np.gcd.reduce(whole) if np.ptp(whole) else 1) ** min(len(whole) - 1, 20)

    hard = bool((np.abs(predicted - np.round(predicted)) < 1e-6).all())
    return hard and rarity(predicted, 5) >= _ROUND > rarity(labels, 1)
