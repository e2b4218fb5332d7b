"""Rows that share a cluster count as fewer independent ones, by their design effect."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from torchgb.core.errors import InputError
from torchgb.methods.quantification.data.moments import Moments, ratio
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.model.eta import compromise
from torchgb.methods.quantification.reservoir import Rows

_FEW = 10


def with_design_effects(data: Data, labeled_by: str) -> Data:
    """Shrink each set of rows that has clusters to its effective size."""
    effects, warnings = {}, list(data.warnings)

    def check(rows: Rows, what: str) -> None:
        count = len(np.unique(rows.cluster))
        if count < 2:
            raise InputError(
                f"All {what} rows are in one cluster, so nothing shows how clusters differ. Give "
                "finer clusters, or leave them out."
            )
        if count < _FEW:
            warnings.append(
                f"The {what} rows have only {count} clusters, so the intervals' widths are "
                "themselves uncertain. Rows from more clusters help more than more rows do."
            )

    if "unlabeled" in data.clustered and data.sample is not None:
        rows, count = data.sample.rows(), len(data.populations or [0])
        check(rows, "unlabelled")
        whole = effects["unlabeled"] = _of_mean(rows, data.cells)
        parts = map(rows.at, rows.by_group(count))
        cells = data.cells.merged(data.population, count)
        each = np.array([_of_mean(own, cells[g : g + 1]) or whole for g, own in enumerate(parts)])
        data = replace(data, cells=data.cells.inflated(each[data.population]))
        # Clusters may also reach across the populations.
        left = (
            SufficientStatistics.of(data).rows.mean()
            / SufficientStatistics.of(replace(data, cells=cells)).rows.mean()
        )
        data = replace(data, overall_effect=whole * float(left))
    if "labeled" in data.clustered and data.labeled_sample is not None:
        rows = data.labeled_sample.rows()
        check(rows, "labelled")
        truth, scores = (
            np.eye(len(data.classes))[rows.group],
            rows.scores.reshape(len(rows.group), -1),
        )
        if labeled_by == "prediction":
            effect = _within(rows, rows.scores[:, 0].argmax(1), truth, np.ones(scores.shape[1]))
        else:
            shares = data.plain_shares(SufficientStatistics.of(data).mean.mean(0))
            effect = _within(rows, rows.group, scores, shares + 1 / len(shares))
        of_labels = _within(rows, 0 * rows.group, truth, np.ones(1))
        labeled = data.labeled.inflated(effect)
        data, effects["labeled"] = replace(data, labeled=labeled, label_effect=of_labels), effect
    return replace(data, warnings=warnings, design_effects=effects)


def with_shared_clusters(data: Data, labeled_by: str) -> Data:
    """Shrink both sets further, by the error that a cluster's rows in the two have in common.

    With labels chosen by class, that error partly cancels.
    """
    if len(data.clustered) < 2 or labeled_by == "class":
        return data
    effect = _across_sets(data, labeled_by == "random")
    return replace(
        data,
        cells=data.cells.inflated(np.full(len(data.cells), effect)),
        labeled=data.labeled.inflated(effect),
        label_effect=effect * data.label_effect,
        design_effects={name: effect * own for name, own in data.design_effects.items()},
    )


def _across_sets(data: Data, apart: bool) -> float:
    """Return the post-stratified shares' variance over that for unrelated sets, and at least 1.

    If the labelled rows are `apart`, they add to the strata's sizes, each set at its effective one.
    """
    if data.sample is None or data.labeled_sample is None:
        return 1.0
    new, old = data.sample.rows(), data.labeled_sample.rows()
    weights = new.weights * SufficientStatistics.of(data).rows.mean() / new.weights.sum()
    old_weights = old.weights * data.label_counts().sum() / old.weights.sum()
    said, old_said = (rows.scores.mean(1).argmax(1) for rows in (new, old))
    truth = np.eye(len(data.classes))[old.group]
    labels = np.zeros((len(data.outputs), len(data.classes)))
    np.add.at(labels, old_said, old_weights[:, None] * truth)
    known = labels.sum(1)
    sizes = np.bincount(said, weights, len(known)) + apart * known
    means = ratio(labels, known[:, None])
    gaps = (means - sizes @ means / (sizes @ (known > 0) + 1e-300)) * (known > 0)[:, None]
    misses = ratio(sizes, known)[old_said, None] * (truth - means[old_said])
    errors = (
        weights[:, None] * gaps[said],
        old_weights[:, None] * (misses + apart * gaps[old_said]),
    )
    names, cluster = np.unique(np.append(new.cluster, old.cluster), return_inverse=True)
    totals = np.zeros((2, len(names), len(data.classes)))
    for total, at, own in zip(totals, np.split(cluster, [len(said)]), errors, strict=True):
        np.add.at(total, at, own)
    # A sample of the rows has noise of its own, which all of them do not.
    thinning = sum(
        (1 - rows.fraction) * np.square(own).sum(0)
        for rows, own in zip((new, old), errors, strict=True)
    )
    separate, joint = (
        np.maximum(squares - thinning, 0)
        for squares in (np.square(totals).sum((0, 1)), np.square(totals.sum(0)).sum(0))
    )
    return max(1.0, float(1 / compromise(separate, joint, 1)))


def _of_mean(rows: Rows, moments: Moments) -> float:
    """Return the design effect of the mean prediction, or 0 if under two clusters show it."""
    if len(np.unique(rows.cluster)) < 2:
        return 0.0
    whole = moments.merged(np.zeros(len(moments), int), 1)
    weighted = rows.weights[:, None, None] * rows.scores
    total = weighted.sum(0)
    errors = weighted - weighted.sum(-1, keepdims=True) * ratio(total, total.sum(-1, keepdims=True))
    independent = np.einsum("kjkj->kj", whole.spread(whole.mean)[0]).ravel()
    return _design_effect(errors.reshape(len(errors), -1), rows, independent)


def _within(rows: Rows, group: np.ndarray, values: np.ndarray, shares: np.ndarray) -> float:
    """Return the design effect of the groups' means of `values`, added up with these shares."""
    totals, sums = np.bincount(group, rows.weights), np.zeros((group.max() + 1, values.shape[1]))
    np.add.at(sums, group, rows.weights[:, None] * values)
    weights = rows.weights * shares[group] / totals[group]
    errors = weights[:, None] * (values - ratio(sums, totals[:, None])[group])
    return _design_effect(errors, rows, np.square(errors).sum(0))


def _design_effect(errors: np.ndarray, rows: Rows, independent: np.ndarray) -> float:
    """Compare the variance of the sum of all rows' `errors` with the one for independent rows.

    It is at least 1. It is raised as Student's t would raise it, for the clusters that count.
    """
    names, cluster = np.unique(rows.cluster, return_inverse=True)
    totals = np.stack([np.bincount(cluster, column) for column in errors.T], 1)
    own = np.square(errors).sum(0)
    pairs = (np.square(totals).sum(0) - own) / rows.fraction**2
    actual = np.maximum(own / rows.fraction + pairs, 1e-12 * independent)
    sizes = np.square(np.bincount(cluster, rows.weights * rows.scores.sum((1, 2))))
    count = max(2.0, min(len(names), sizes.sum() ** 2 / np.square(sizes).sum()))
    wider = count / (count - 1) * (stdtrit(count - 1, 0.975) / ndtri(0.975)) ** 2
    return max(1.0, float(wider / compromise(independent, actual, 1)))
