"""Warn of a loss whose entries share rows that it reads from a closure or a global.

Such a tensor may be a constant as well as data, so it never changes how eta is chosen.
"""

import math

import torch
from torch import Tensor, nn

from torchgb.core.random import seeded
from torchgb.infer.calibration.coupling import (
    LEAST_SHARED,
    Probe,
    classify,
    given_lengths,
    outside_values,
)
from torchgb.infer.calibration.outside import Outside
from torchgb.infer.density.log_joint import LogJoint
from torchgb.kernels.paths import plain_torch

_TRIALS = 64, 256  # Rows whose influence is measured: for a first look, and to confirm it.
_TOLERATED = 1.36  # An interval that is too narrow by this factor covers 85%.


class _HiddenProbe(Probe):
    """Moves the rows of every tensor that the model reads, whether an argument or not."""

    def _moved(self, count: int, index: Tensor) -> Tensor:
        with Outside(self._values.values(), index):
            return self._run(self._model)


def hidden_doubts(target: LogJoint, mode: Tensor, factor: Tensor) -> list[str]:
    """Word a warning if shared rows make the loss's slope vary more than its entries' slopes say.

    The slope is taken at `mode`, along the sum of the columns of the covariance's `factor`.
    """
    model = target.model
    with seeded(0, model.device), plain_torch():
        shapes = [v.shape for v in outside_values(model) if not isinstance(v, nn.Parameter)]
        lengths = {shape[0] for shape in shapes if shape and shape[0] >= LEAST_SHARED}
        if not lengths:
            return []
        given = given_lengths(model)
        kind, rows = classify(_HiddenProbe(model), lengths | given)
        # Given rows were found to be apart. What tangles them is a weight as long, by chance.
        if kind not in ("pooled", "shared", "tangled") or (kind == "tangled" and rows in given):
            return []
        step = factor.sum(1).to(mode) / math.sqrt(len(mode))
        below, above = (
            _HiddenProbe(model, target.space.constrain(mode + side)[0]) for side in (-step, step)
        )
        measure = _dyadic_excess if kind == "shared" else _pooled_excess
        shared = all(measure(below, above, rows, count) > _TOLERATED**2 for count in _TRIALS)
    if not shared:
        return []
    return [
        f"The entries of the loss share {rows} rows that are not among its data, and calibration "
        "took the entries as independent. So the intervals may be much too narrow. Pass everything "
        "that belongs to a row as data, in place of reading it from a closure or a global."
    ]


def _pooled_excess(below: Probe, above: Probe, rows: int, count: int) -> float:
    """Return the variance of the summed slopes, over that for independent entries.

    It is the Efron-Stein estimate: how far the sum moves when a row gets the data of another.
    """
    slopes, whole, apart = above.entries - below.entries, [], []
    average = 2 * (slopes - slopes.mean()).square().sum() / rows
    for row, other in torch.randint(rows, (count, 2), device="cpu").tolist():
        index = torch.arange(rows, device="cpu")
        index[row] = other
        moved = above.on(rows, index) - below.on(rows, index)
        whole.append((moved.sum() - slopes.sum()).square())
        # Measured on the same rows where that is possible, so that an outlier is in both or none.
        paired = len(moved) == len(slopes) == rows
        apart.append((moved - slopes).square().sum() if paired else average)
    return float(torch.stack(whole).nanmean() / torch.stack(apart).nanmean())


def _dyadic_excess(below: Probe, above: Probe, rows: int, count: int) -> float:
    """The same for entries that read a few rows each, from the sums of each row's entries."""
    slopes, whole, apart, links = above.entries - below.entries, 0.0, 0.0, 0
    slopes, chosen = slopes - slopes.mean(), torch.randperm(rows, device="cpu")[:count].tolist()
    for row in chosen:
        own = slopes[above.changes(rows, row, (row + 1) % rows) > 0]
        whole, apart = whole + float(own.sum().square()), apart + float(own.square().sum())
        links += len(own)
    if whole <= apart * (1 + 3 * math.sqrt(2 / len(chosen))):  # Within three standard errors.
        return 1.0
    reads = links / len(chosen) * rows / len(slopes)
    return 1 + reads * (whole / apart - 1)
