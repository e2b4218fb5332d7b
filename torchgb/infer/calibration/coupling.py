"""How a loss's entries depend on the data's rows, found by changing some rows and looking."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.latents.sites import Values
from torchgb.core.random import seeded
from torchgb.infer.calibration.outside import Outside
from torchgb.infer.density.batched import Density
from torchgb.infer.density.fingerprint import scattered
from torchgb.infer.density.log_joint import LogJoint, log_density
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay
from torchgb.infer.factor import unscaled
from torchgb.kernels.paths import plain_torch, probed

_PROBES = 12  # Rows that are changed one at a time.
LEAST_SHARED = 20  # A shorter table beside the rows holds constants, such as knots.


class Coupling(NamedTuple):
    """One of these kinds, and the number of rows that it is about.

    - "rows": each entry has a row of its own.
    - "sums": each row is in one entry.
    - "series": entries are in time order, and read the rows before them.
    - "shared": each entry reads a few rows, as in a list of pairs.
    - "pooled": entries read many rows, whose order hardly matters, as in a ranking or Cox's loss.
    - "tangled": entries read many rows, whose order matters, but not as in a series.
    """

    kind: str
    rows: int


def with_rows(model: PreparedModel, count: int, index: Tensor) -> PreparedModel:
    """Return the model on the rows `index` of all its data that have `count` rows."""

    def taken(value: Any) -> Any:
        return value.index_select(0, index.to(value.device)) if _length(value) == count else value

    kwargs = {name: taken(value) for name, value in model.kwargs.items()}
    return replace(model, args=tuple(map(taken, model.args)), kwargs=kwargs)


class Probe:
    """A model's entries at fixed parameters, on other choices of its rows."""

    def __init__(self, model: PreparedModel, values: Values | None = None) -> None:
        self._model, self._values = model, scattered(model) if values is None else values
        self.entries = self._run(model)

    def on(self, count: int, index: Tensor) -> Tensor:
        """Return the entries, or NaN if the model will not have its rows moved."""
        try:
            return self._moved(count, index)
        except (AssertionError, IndexError, RuntimeError, ValueError):
            return self.entries.new_full((1,), torch.nan)

    def changes(self, count: int, row: int, other: int) -> Tensor:
        """Return by how much each entry moves if a row gets the data of another."""
        index = torch.arange(count, device="cpu")
        index[row] = other
        return self.gaps(self.on(count, index))

    def gaps(self, entries: Tensor) -> Tensor:
        if entries.shape != self.entries.shape:
            return torch.full_like(self.entries, torch.nan)
        gaps = (entries - self.entries).abs().nan_to_num(0, 0, 0)
        return gaps * (gaps > 1e-5 * self.entries.abs())

    def _moved(self, count: int, index: Tensor) -> Tensor:
        return self._run(with_rows(self._model, count, index))

    @torch.no_grad()
    def _run(self, model: PreparedModel) -> Tensor:
        with probed():
            factors = log_factors(replay(model, self._values))
        return torch.cat([factors[name].flatten() for name in model.etas]).double().cpu()


def coupling(model: PreparedModel) -> Coupling:
    """Classify the loss by the model's arguments, and refuse one that cannot be calibrated."""
    with seeded(0, model.device):
        found = classify(Probe(model), set() if model.ranks.sharded else given_lengths(model))
        if found.kind not in ("pooled", "tangled"):
            return found
        # A square may be a mask of pairs, which goes with places and not with rows.
        if any(value.shape.count(found.rows) == 1 for value in outside_values(model)):
            raise InputError(
                f"The loss couples the {found.rows} rows, and also reads a tensor of that length "
                "that is not among its data. Pass it as data, so that each row's influence can be "
                "found."
            )
    if found.kind == "tangled":
        raise InputError(
            "Each entry of the loss reads many rows, and their order matters, but not as in a "
            "series. So no row's influence can be told, and calibration would be wrong. Pass "
            "everything that belongs to a row as data, such as its time or its group; or give a "
            "number for eta."
        )
    return found


def classify(probe: Probe, lengths: set[int]) -> Coupling:
    """Find the kind, given the numbers of rows that the data have."""
    entries = len(probe.entries)
    if not lengths or entries < 4:
        return Coupling("rows", entries)
    rows = entries if entries in lengths else max(lengths)
    if rows == entries and _is_by_row(probe, rows):
        for count in (count for count in lengths - {rows} if count >= LEAST_SHARED):
            touched = sum(gaps.count_nonzero() for gaps in _trials(probe, count)[1])
            if 1.4 < touched / _PROBES * count / entries < 4:  # The rows that an entry reads.
                return Coupling("shared", count)
        return Coupling("rows", rows)
    return Coupling(_kind(probe, rows), rows)


def given_lengths(model: PreparedModel) -> set[int]:
    """Return the numbers of rows of the model's arguments."""
    return {*map(_length, [*model.args, *model.kwargs.values()])} - {0, 1}


def outside_values(model: PreparedModel) -> list[Tensor | np.ndarray]:
    """Return the tensors and arrays that the model reads and does not get as arguments."""
    values = model.values
    known = [*model.args, *model.kwargs.values(), *values.values()]
    with torch.no_grad(), plain_torch(), Outside(known) as outside:
        replay(model, values)
    return outside.found


def _is_by_row(probe: Probe, rows: int) -> bool:
    changed, index = torch.rand(rows, device="cpu") < 0.5, torch.arange(rows, device="cpu")
    gaps = probe.gaps(probe.on(rows, torch.randperm(rows, device="cpu").where(changed, index)))
    return bool(gaps.isnan().any() or not gaps[~changed].any())


def _trials(probe: Probe, count: int) -> tuple[list[int], list[Tensor]]:
    rows, others = torch.randint(count, (2, _PROBES), device="cpu").tolist()
    return rows, [probe.changes(count, *pair) for pair in zip(rows, others, strict=True)]


def _kind(probe: Probe, rows: int) -> str:
    entries, (places, trials) = len(probe.entries), _trials(probe, rows)
    gaps = torch.stack(trials)
    if gaps.isnan().any():
        # Their number changes with the data, as under a mask of rows or of pairs.
        return "sums" if entries <= rows else "pooled"
    # A row that moves to another cluster changes two sums.
    if gaps.count_nonzero(1).max() <= 1 + (2 * entries <= rows):
        return "rows" if entries == rows else "sums"
    moves = []
    for row in places:
        index, row = torch.arange(rows, device="cpu"), min(row, rows - 2)
        index[row], index[row + 1] = row + 1, row
        swapped = probe.on(rows, index).nansum()
        index[row], index[row + 1] = (row + rows // 2) % rows, row + 1
        moves.append([swapped, probe.on(rows, index).nansum()])
    swaps, changes = (torch.tensor(moves, device="cpu") - probe.entries.nansum()).abs().sum(0)
    if swaps < 0.1 * changes:
        return "pooled"
    # An entry of a series reads no row that comes much later, counting from the end.
    firsts = (gaps > 0).int().argmax(1) + rows - entries - torch.tensor(places, device="cpu")
    if entries <= rows and (firsts[gaps.any(1)] >= min(entries - rows, -rows // 16)).all():
        return "series"
    return "shared" if gaps.count_nonzero() / _PROBES * rows / entries < 4 else "tangled"


class ByRows(LogJoint):
    """The density on other choices of the data's rows. `rates` say how often each row is in it.

    The rows keep their order and their number, so a loss may rely on either.
    """

    def __init__(self, target: LogJoint, rows: int) -> None:
        super().__init__(target.model, "Calibration")
        plain, self.rows = unscaled(target.model)[0], rows

        def density(unconstrained: Tensor, choice: Tensor) -> tuple[Tensor]:
            model = with_rows(plain, rows, choice[1:].long())
            return log_density(model, self.space, unconstrained, choice[:1].to(unconstrained))

        self.density = Density(density, plain, key=self)

    def own_rates(self, rates: Tensor | float, unconstrained: Tensor) -> Tensor:
        """Return the rate and the rows, side by side. Fractions of a row are rounded evenly."""
        if not isinstance(rates, Tensor):
            rates = unconstrained.new_full((len(unconstrained), 1), rates)
        rates = rates.double().expand(-1, self.rows)
        rate = rates.mean(1, keepdim=True)
        ends = (rates / rate).nan_to_num(1).cumsum(1)
        middles = torch.arange(self.rows, device=rates.device).to(ends).expand_as(ends) + 0.5
        index = torch.searchsorted(ends, middles.contiguous()).clamp(max=self.rows - 1)
        return torch.cat([rate * self._eta, index], 1)

    def without(self, rows: Tensor, evaluate: Callable[[Tensor], Tensor]) -> Tensor:
        """Apply `evaluate` to weights that leave each of `rows` out, with the middle row twice."""
        found = []
        for part in rows.split(1 + 2**21 // self.rows):
            weights = 1 - torch.nn.functional.one_hot(part, self.rows).double()
            weights[:, self.rows // 2] += 1
            found.append(evaluate(weights))
        return torch.cat(found)


def _length(value: Any) -> int:
    return len(value) if isinstance(value, Tensor) and value.ndim else 0
