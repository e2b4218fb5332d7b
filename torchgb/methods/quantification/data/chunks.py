"""Sum the unlabelled rows, whether they come whole, in chunks, or in shards on several ranks."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from pandas.api.types import union_categoricals
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.placement import CPU
from torchgb.core.runtime import identity
from torchgb.core.runtime.ranks import Ranks, warn_of_copies
from torchgb.core.tables.names import positions
from torchgb.methods.quantification.data.matching import Inputs, Reading, has_rows, match_inputs
from torchgb.methods.quantification.data.moments import Sums, worker
from torchgb.methods.quantification.data.row_attributes import (
    RowAttributes,
    cluster_codes,
    survey_weights,
)
from torchgb.methods.quantification.data.tables import Table, outlines
from torchgb.methods.quantification.reservoir import Reservoir, capacity

_SHARD_STRIDE = 2**40  # Between the ranks' first positions, so that their rows get other keys.


@dataclass(frozen=True)
class Tally:
    """Unlabelled rows, summed in cells of equal population and covariates."""

    outputs: list[Name]
    classifiers: list[Name]
    attributes: RowAttributes  # A row per cell.
    sums: Sums  # On the CPU.
    sizes: np.ndarray  # (cells,): their numbers of rows
    totals: np.ndarray  # (K,): the rows of each classifier, or the sum of its counts
    entropy: np.ndarray  # (K,): summed over the rows
    dtype: torch.dtype
    sample: Reservoir  # On the CPU, grouped by cell.
    clustered: bool

    @classmethod
    def of(cls, inputs: Inputs, home: torch.device) -> Self:
        """Sum the rows, on `home` if that is a CUDA device."""
        attributes = {
            role: f for role, f in inputs.attributes.items() if role in ("by", "covariates")
        }
        rows, shape = len(inputs.unlabeled[0]), (len(inputs.classifiers), len(inputs.outputs))
        attributes, cell = _distinct(attributes) if attributes else (attributes, None)
        sizes = np.array([rows]) if cell is None else np.bincount(cell)
        sums = Sums.zeros(len(sizes), *shape, worker(home))
        group = None if cell is None else torch.from_numpy(cell)
        if inputs.outputs:  # A class map may leave out all of a chunk.
            sums.add(inputs.unlabeled, survey_weights(inputs.attributes), group, inputs.counted)
        totals = [float(a.sum()) if inputs.counted else rows for a in inputs.unlabeled]
        entropy = [0.0 if inputs.counted else _entropy(a[:, : shape[1]]) for a in inputs.unlabeled]
        sums = Sums(*(total.cpu() for total in sums))
        most = capacity(shape[0] * shape[1], "by" in attributes)
        return cls(
            inputs.outputs,
            inputs.classifiers,
            attributes,
            sums,
            sizes,
            np.array(totals),
            np.array(entropy),
            inputs.dtype,
            sample_rows(
                inputs.unlabeled,
                inputs.attributes,
                group,
                shape[1],
                most,
                inputs.start,
                inputs.counted,
            ),
            "clusters" in inputs.attributes,
        )

    @classmethod
    def joined(cls, parts: Sequence[Self], classes: list[Name]) -> Self:
        """Add tallies up by name. Each may lack some of the classes and of the cells."""
        classifiers, attributes = parts[0].classifiers, parts[0].attributes
        cell = np.zeros(len(parts), int)
        if attributes:
            attributes, cell = _distinct(
                {r: _stacked([p.attributes[r] for p in parts]) for r in attributes}
            )
        sums = Sums.zeros(int(cell.max()) + 1, len(classifiers), len(classes), CPU)
        ends, samples = np.cumsum([len(part.sizes) for part in parts]), []
        for part, own in zip(parts, np.split(cell, ends[:-1]), strict=True):
            at = positions("A part of the unlabelled rows", part.outputs, classes)
            scores = part.sample.scores
            if at != list(range(len(classes))):
                scores = scores.new_zeros(*scores.shape[:2], len(classes))
                scores[..., at] = part.sample.scores
            sample = replace(part.sample, scores=scores)
            samples.append(sample.regrouped(own) if attributes else sample)
            for total, added in zip(sums, part.sums, strict=True):
                axes = [own, *[range(len(classifiers)), at] * (total.ndim // 2)]
                np.add.at(total.numpy(), np.ix_(*axes), added.numpy())
        return cls(
            classes,
            classifiers,
            attributes,
            sums,
            np.bincount(cell, np.concatenate([part.sizes for part in parts])).astype(int),
            np.sum([part.totals for part in parts], 0),
            np.sum([part.entropy for part in parts], 0),
            max((part.dtype for part in parts), key=lambda dtype: dtype.itemsize),
            Reservoir.joined(
                samples, capacity(len(classifiers) * len(classes), "by" in attributes)
            ),
            parts[0].clustered,
        )


def sample_rows(
    predictions: Sequence[Tensor],
    attributes: RowAttributes,
    group: Tensor | None,
    outputs: int,
    most: int,
    start: int = 0,
    counted: bool = False,
) -> Reservoir:
    """Keep at most so many rows, on the CPU. Their first `outputs` columns are predictions."""
    tags = group, cluster_codes(attributes)
    sample = Reservoir.of(predictions, survey_weights(attributes), tags, most, start).to(CPU)
    return replace(
        sample, scores=(sample if counted else sample.normalised()).scores[..., :outputs]
    )


def read_and_sum(
    unlabeled: Any, labeled: Any, labels: Any, reading: Reading, device: Any, ranks: Ranks
) -> tuple[Inputs, Tally, torch.device]:
    """Return the inputs with their labelled rows, the sums of all others, and the draws' device."""
    chunks = _chunks(unlabeled, reading)
    if chunks is None and not ranks.sharded:
        with ranks.together():
            inputs = match_inputs(unlabeled, labeled, labels, reading)
        home = checks.device(device or _device_of(unlabeled))
        return inputs, Tally.of(inputs, home), home

    seen: list[Table] = []
    tally, last, home = None, None, checks.device(device or _device_of(unlabeled))
    with ranks.together():
        for chunk in [unlabeled] if chunks is None else chunks:
            if has_rows(chunk, reading):
                inputs = match_inputs(chunk, labeled, labels, reading, seen, partial=True)
                home = checks.device(device or _device_of(chunk))
                start = ranks.sharded * ranks.rank * _SHARD_STRIDE
                start += tally.sample.seen if tally else 0
                own, seen, last = (
                    Tally.of(replace(inputs, start=start), home),
                    inputs.outlines,
                    chunk,
                )
                _check_alike([tally or own, own])
                tally = Tally.joined([tally, own], own.outputs) if tally else own
    shards = ranks.gather((tally, seen)) if ranks.sharded else [(tally, seen)]
    tallies = [part for part, _ in shards if part]
    if not tallies:
        raise InputError("unlabeled has no rows. Give at least one prediction.")
    _check_alike(tallies)
    if len(tallies) > 1 and len({str(identity.fingerprint(part.sums)) for part in tallies}) == 1:
        warn_of_copies("The unlabelled rows are the same")

    # Only now are all the classes known. The labelled rows are matched with them once more.
    seen, final = outlines(*(own for _, own in shards)), None
    with ranks.together():
        if tally:
            final = _without_rows(match_inputs(last, labeled, labels, reading, seen))
    if ranks.sharded:
        alike = replace(reading, by=None, weights=reading.weights is not None, covariates=None)
        held = [labeled, labels, replace(alike, clusters=reading.clusters is not None)]
        if len({str(own) for own in ranks.gather(identity.fingerprint(held))}) > 1:
            raise InputError(
                "The ranks differ in their labelled rows, or in how tables are to be read. Only "
                "the unlabelled rows are sharded: give every rank all the labelled ones."
            )
        final = ranks.first(final, [bool(part) for part, _ in shards].index(True))
    assert final is not None
    return final, Tally.joined(tallies, final.outputs), home


def _chunks(unlabeled: Any, reading: Reading) -> Iterator[Any] | None:
    """Return the chunks, if `unlabeled` is an iterator of them or a dict of such iterators."""
    each = list(unlabeled.values()) if isinstance(unlabeled, Mapping) else [unlabeled]
    if not each or not all(isinstance(part, Iterator) for part in each):
        return None
    for role in reading.given_by_value("by", "weights", "covariates", "clusters"):
        raise InputError(f"With chunks, {role} must name their columns. Put it into each chunk.")

    def in_step() -> Iterator[dict[Name, Any]]:
        for parts in itertools.zip_longest(*each):
            if ended := [name for name, part in zip(unlabeled, parts, strict=True) if part is None]:
                raise InputError(
                    f"{listing(ended)} ran out of chunks first. Give all the same rows."
                )
            yield dict(zip(unlabeled, parts, strict=True))

    return in_step() if isinstance(unlabeled, Mapping) else unlabeled


def _device_of(unlabeled: Any) -> torch.device:
    """Return where the predictions are, also if they are labels or have no rows."""
    each = list(unlabeled.values()) if isinstance(unlabeled, Mapping) else unlabeled
    first = each[0] if isinstance(each, list | tuple) and each else each
    return first.device if isinstance(first, Tensor) else CPU


def _check_alike(tallies: Sequence[Tally]) -> None:
    forms = [
        (t.classifiers, {role: list(f.columns) for role, f in t.attributes.items()})
        for t in tallies
    ]
    for form in forms[1:]:
        if form != forms[0]:
            raise InputError(
                f"One chunk or shard has the classifiers and columns {forms[0]}, and another "
                f"{form}. Give all the same, in the same order."
            )


def _without_rows(inputs: Inputs) -> Inputs:
    """Keep what other ranks need, on the CPU."""
    rows = inputs.labeled_rows and replace(inputs.labeled_rows, probabilities=None)
    labeled, beliefs = [a.cpu().clone() for a in inputs.labeled], inputs.beliefs.cpu().clone()
    return replace(
        inputs, unlabeled=[], attributes={}, labeled=labeled, beliefs=beliefs, labeled_rows=rows
    )


def _entropy(shares: Tensor) -> float:
    if not shares.is_floating_point():
        return 0.0
    wide, blocks = torch.promote_types(shares.dtype, torch.float32), shares.split(2**16)
    return float(torch.stack([torch.special.entr(b.to(wide)).sum() for b in blocks]).cpu().sum())


def _distinct(attributes: RowAttributes) -> tuple[RowAttributes, np.ndarray]:
    """Return the distinct rows of tables that stand side by side, and each row's place there."""
    cell = np.zeros(len(next(iter(attributes.values()))), int)
    for frame in attributes.values():
        for _, column in frame.items():
            codes, found = pd.factorize(column)
            cell = pd.factorize(cell * len(found) + codes)[0]
    first = pd.Series(cell).drop_duplicates().index
    return {
        role: frame.iloc[first].reset_index(drop=True) for role, frame in attributes.items()
    }, cell


def _stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables. Columns of categories stay so, also where the tables know different ones."""
    whole = pd.concat(frames, ignore_index=True)
    for at, kind in enumerate(whole.dtypes):
        columns = [frame.iloc[:, at] for frame in frames]
        if kind != "category" and all(column.dtype == "category" for column in columns):
            whole.isetitem(at, union_categoricals(columns, ignore_order=True))
    return whole
