"""Tell predictions that are only verdicts, such as "unsure", from classes that have no label."""

from dataclasses import replace

import numpy as np

from torchgb.core.errors import InputError, listing
from torchgb.core.tables.names import loose_key
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics

_ABSTENTIONS = {"unsure", "not sure", "uncertain", "unclear", "undecided", "abstain", "maybe"}
_COMMON, _LEAST_ROWS = 0.1, 5  # Among the labelled rows' predictions.
_MOST_RATINGS = 40


def as_read(data: Data, trim: bool) -> Data:
    """Say which predictions are no classes. If `trim`, first drop those that no row has."""
    if trim:
        totals = (part.first.sum((0, 1)) for part in (data.cells, data.labeled.moments))
        used = sum(totals) > 0
        data = data.among_outputs(used) if np.sum(used) > 1 else data
    note = (
        f"The true classes were taken as {listing(data.classes)}, and the predictions as "
        f"{listing(data.outputs)}."
    )
    return replace(data, notes=[*data.notes, note])


def without_verdicts(data: Data) -> Data:
    """Take the names that are predicted and never true out of the classes, where that is clear.

    That is so if the labels use other names than most predictions do, if the name is a word for
    abstaining, or if many labelled rows get it and the unlabelled ones no more than they explain.
    """
    statistics = SufficientStatistics.of(data)
    unseen, predicted = statistics.class_rows.max(0) == 0, statistics.sums.sum(1).mean(0)
    if (~unseen).sum() < 2 or not unseen.any():
        return data
    used = predicted + statistics.mean.sum(0) > 0
    worded = np.array([loose_key(name) in _ABSTENTIONS for name in data.classes])
    foreign = (~used & ~unseen).any() and predicted[unseen].sum() >= predicted.sum() / 2
    rows = np.maximum(statistics.class_rows.mean(0), 1)[:, None]
    rates = (statistics.beliefs.T @ statistics.sums).mean(0) / rows
    errors = np.sqrt(np.maximum(rates * (1 - rates), 0) * (1 / rows + 1 / statistics.rows.mean()))
    explained = statistics.mean.mean(0) <= (rates + errors).max(0)
    common = predicted >= max(_COMMON * predicted.sum(), _LEAST_ROWS)
    verdicts = unseen & used & (foreign | worded | (statistics.hard & explained & common))
    if not verdicts.any():
        return data

    classes = [name for name, verdict in zip(data.classes, verdicts, strict=True) if not verdict]
    names = [name for name, verdict in zip(data.classes, verdicts, strict=True) if verdict]
    remark = (
        f"The true classes were taken as {listing(classes)}, and {listing(names)} as predicted "
        "only, since no row has such a label. If one could, list all the classes with classes=."
    )
    labeled = replace(data.labeled, beliefs=data.labeled.beliefs[:, ~verdicts])
    sample = data.labeled_sample and data.labeled_sample.regrouped(np.cumsum(~verdicts) - 1)
    own = data.own_sample and data.own_sample.regrouped(_renumbered(data, verdicts))
    guessed = not (foreign or worded[verdicts].all())
    return replace(
        data,
        classes=classes,
        labeled=labeled,
        labeled_sample=sample,
        own_sample=own,
        notes=data.notes + ([remark] if not guessed else []),
        warnings=data.warnings + ([remark] if guessed else []),
    ).among_outputs(used if foreign else np.ones_like(used))


def refuse_scores(data: Data) -> None:
    """Refuse a score of many whole numbers, each of which would be a verdict of its own."""
    numbered = all(str(name).replace(".", "", 1).isdigit() for name in data.outputs)
    if (
        not data.square
        and numbered
        and len(data.outputs) > max(_MOST_RATINGS, 2 * len(data.classes))
    ):
        raise InputError(
            f"The predictions are {len(data.outputs)} distinct numbers, which are too many for "
            "verdicts. If they are scores, divide them by the highest possible, or round them to "
            "about ten levels."
        )


def _renumbered(data: Data, verdicts: np.ndarray) -> np.ndarray:
    """Return the new groups of `own_sample`. Those of no population are negative, so come last."""
    populations = np.array([*range(len(data.populations or [])), -1])
    return (populations[:, None] * (~verdicts).sum() + np.cumsum(~verdicts) - 1).ravel()
