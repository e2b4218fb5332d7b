"""The independent units behind a loss: their scores' covariance, their resamples, and doubts."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.fit import Name
from torchgb.core.linalg import matrix_power, transport
from torchgb.core.random import seeded
from torchgb.infer.calibration import events, leverage, meat
from torchgb.infer.calibration.coupling import ByRows, Probe, coupling
from torchgb.infer.calibration.design import Design
from torchgb.infer.calibration.hidden import hidden_doubts
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.factor import WEIGHTS
from torchgb.infer.laplace import Quadratic

# Where a sample of the rows' influences will do: the least, and the entries that more may cost.
_LEAST_ROWS, _BUDGET = 1000, 2**32
_MOST_DIFFERENCED = 16  # Parameters, for the clusters' curvatures by differences of gradients.


class Units:
    """Joins what the user says of the rows to what the loss does with them.

    Attributes:
        resampled: The density whose rates are the weights of `resamples`.
        count: How many independent units there are.
        events: As in `Design`.
    """

    def __init__(self, target: LogJoint, design: Design) -> None:
        if design and target.shards.size > 1:
            raise InputError(
                "clusters, strata and lags need all rows together. Give every rank all of them, "
                "with distributed=True."
            )
        self._target = self.resampled = target
        (self.kind, rows), entries = coupling(target.model), target.observations
        if self.kind == "shared" and design.rows == entries:  # The user has grouped the pairs.
            self.kind = "rows"
        self._rows = rows if self.kind in ("pooled", "shared") else entries
        if self.kind == "series" and design.rows == rows:
            design = design.at(slice(rows - entries, None))
        elif self.kind == "sums" and design.rows == rows:
            if design.strata is not None or design.info["clusters"] != entries:
                raise InputError(
                    f"The loss joins {rows} rows into {entries} entries. Give clusters and strata "
                    "one id per entry, or return one loss per row."
                )
            design = replace(design, clusters=torch.arange(entries, device="cpu"))
        design.check_rows(self._rows)
        if design.counts is not None and self.kind not in ("rows", "sums"):
            raise InputError(
                "The loss couples rows, so it takes no frequency_weights. Repeat them."
            )
        self.design = (
            replace(design, lags="auto") if self.kind == "series" and not design else design
        )
        self._repeated = self._rows if design.counts is None else int(design.counts.sum())
        self.count, self.events = self.design.info.get("clusters", self._repeated), design.events
        if self.kind == "pooled":
            self.resampled = ByRows(target, rows)
        self._influences: tuple[Tensor, Tensor] | None = None  # A mode, and the rows' there.
        self._finer = 1.0  # The sd for independent rows, over the one that was last found.
        self._freedom: Tensor | None = None
        self._series: Tensor | None = None  # Each row's effect on each parameter,
        self._excess: Tensor | None = None  # and its `serial_excess`, once that is asked for.
        self._near: tuple[Tensor, Tensor] | None = None  # The last mode, and its factor.

    @property
    def plain(self) -> bool:
        """Whether the entries are independent, and all there is to it."""
        return not self.design and self.kind in ("rows", "sums")

    @property
    def width(self) -> float:
        """The size, in posterior sds, of the cloud over which a loss with kinks is smoothed.

        For quantile regression it is a kernel of width n^(-1/3), the order that Hall and Sheather
        found best for intervals. It is no smaller than the posterior of independent rows.
        """
        return self._finer * max(
            1.5, 1.5 * self._repeated ** (1 / 6) / math.sqrt(self._target.space.size)
        )

    def meat(self, posterior: Quadratic, eta: float) -> tuple[Tensor, float]:
        """Return the covariance of the sum of the whitened scores.

        It is widened where it rests on few rows. Beside it comes its trace without that.
        """
        target, scores, shards = self._target, posterior.scores, self._target.shards
        self._near = posterior.mode, posterior.factor
        if self.kind == "pooled":
            scores = eta * self._row_gradients(posterior) @ posterior.factor
        elif self.kind == "shared":
            scores = self._by_shared_rows(scores)
        self._series, self._excess = scores @ posterior.factor.T, None
        if self.kind in ("pooled", "shared"):
            covariance, self._freedom = meat.meat(self.design, scores, posterior.factor)
            self._finer = math.sqrt(min(float(scores.square().sum() / covariance.trace()), 1.0))
            return covariance, float(covariance.trace())

        bends = events.bends(target, posterior, eta, shards.sum(scores.T @ scores)[0])
        rows = self._as_rows(posterior, eta, bends)
        found = leverage.variance(rows, eta / (self.events or math.inf), shards)
        floor = leverage.at_least(found.floor, bends.floor(found.pooled))
        if self.plain:
            narrow, covariance = (
                leverage.at_least(shards.sum(own.T @ own)[0], floor)
                for own in (found.adjusted, found.widened)
            )
            return covariance, float(narrow.trace())
        curvatures: meat.Curvatures = functools.partial(self._curvatures, posterior, eta)
        sizes = (
            rows.curves.square().sum(1)
            if posterior.smooth
            else _curvature_by_row(target, posterior, eta)
        )
        if posterior.smooth and len(posterior.mode) > _MOST_DIFFERENCED:
            curvatures = functools.partial(meat.summed_curvatures, rows.curves)
        covariance, self._freedom = meat.meat(
            self.design, scores, posterior.factor, sizes, curvatures, found.widened
        )
        self._finer = math.sqrt(min(float(scores.square().sum() / covariance.trace()), 1.0))
        covariance = leverage.at_least(covariance, floor)
        return covariance, float(covariance.trace())

    @functools.cached_property
    def counts(self) -> Tensor:
        """How many identical rows each of this rank's entries stands for."""
        target, counts = self._target, self.design.counts
        like = target.space.centre.double()
        return (
            like.new_ones(target.shard_sizes[target.shards.rank])
            if counts is None
            else counts.to(like)
        )

    def _as_rows(self, posterior: Quadratic, eta: float, bends: events.Bends) -> leverage.Rows:
        target, scores, counts = self._target, posterior.scores, self.counts
        given = [target.model.kwargs.get(name) for name in ("weights", WEIGHTS)]
        weights = math.prod(
            (own for own in given if isinstance(own, Tensor) and own.shape == counts.shape),
            start=torch.ones_like(counts),
        )
        weights = weights if self.design.counts is None else torch.ones_like(counts)
        if posterior.smooth:
            sizes = _curvature_by_row(target, posterior, eta)
        else:  # Few rows are near a kink, and the others count no less.
            sizes = scores.square().sum(1) / (counts * weights).clamp(min=1e-300)
        curvature = torch.eye(len(posterior.mode), device=scores.device) - posterior.prior
        curves, shares = leverage.rank_one(scores, sizes, curvature, target.shards)
        bent, kinked = bends.of_rows(scores), not posterior.smooth
        return leverage.Rows(scores, curves, shares, weights, counts, bent, 0 * bent, kinked)

    def resamples(
        self, replicates: int, mode: Tensor, factor: Tensor, by_entry: bool = False
    ) -> tuple[Tensor, float]:
        """Return bootstrap weights, and by how much the spread that they give is too narrow.

        Few clusters and short blocks make it so. `by_entry` asks for weights on the loss's entries,
        even where `resampled` would take them on its rows.
        """
        target, design = self._target, self.design
        self._near = self._near or (mode, factor)
        if self.plain or (self.kind == "pooled" and not design and not by_entry):
            return design.resamples(self._rows, replicates, mode), 1.0
        # Differences of the losses stand in for scores, since there may be no gradient.
        axes = factor.T.to(mode)
        scores = own = (target.losses(mode + axes) - target.losses(mode - axes)).T.double()
        if self.kind == "pooled":
            scores = torch.stack(
                [self._row_values(mode + a) - self._row_values(mode - a) for a in axes], 1
            )
            own = own if by_entry else scores
        elif self.kind == "shared":
            scores = self._by_shared_rows(own)
        lags = meat.block_length(scores.cpu().numpy()) if design.lags == "auto" else design.lags
        design = design if len(own) == len(scores) else Design()
        weights = design.resamples(len(own), replicates, mode, 1 + int(lags or 0) if design else 1)
        found = meat.meat(self.design, scores, factor.double())
        self._freedom = found.freedom if self._freedom is None else self._freedom
        shown = (weights.double() @ own).var(0).sum()
        return weights, float((found.covariance.trace() / shown).sqrt().nan_to_num(1, 1))

    def doubts(self, names: Sequence[Name]) -> list[str]:
        """Say why these parameters' intervals may not hold, going by the last scores."""
        if self._freedom is not None:
            return meat.freedom_doubts(self.design, self._freedom, names)
        if not self.plain or self._target.shards.size > 1:
            return []
        found = hidden_doubts(self._target, *self._near) if self._near else []
        if not found and self.design.ordered and self._series is not None:
            return meat.serial_doubts(self._serial_excess(self._series), names)
        return found

    @property
    def serial(self) -> bool:
        """Whether rows that were taken as independent go with their neighbours, and not by sorting.

        Data that never fall, or never rise, are sorted, unless they are a time index.
        """
        if (
            not (self.plain and self.design.ordered)
            or self._series is None
            or self._target.shards.size > 1
        ):
            return False
        model = self._target.model
        for part in (*model.args, *model.kwargs.values()):
            if isinstance(part, Tensor) and part.shape == self._series.shape[:1]:
                steps = part.double().diff()
                if steps.min() * steps.max() >= 0 and steps.std() > 0.1 * steps.mean().abs():
                    return False
        if not (self._serial_excess(self._series) > meat.SERIAL).any():
            return False
        return not (self._near and hidden_doubts(self._target, *self._near))

    def _serial_excess(self, series: Tensor) -> Tensor:
        if self._excess is None:
            self._excess = meat.serial_excess(series)
        return self._excess

    def _row_values(self, position: Tensor) -> Tensor:
        """Return what each row adds to the loss, but for a constant."""
        target: ByRows = self.resampled  # type: ignore[assignment]
        rows = torch.arange(self._rows, device=position.device)
        return target.without(rows, lambda w: target.value(position.expand(len(w), -1), w))

    def _row_gradients(self, posterior: Quadratic) -> Tensor:
        """Return what each row adds to the loss's gradient, by taking it out."""
        mode, target = posterior.mode, self.resampled
        if self._influences is not None:
            moved = torch.linalg.solve(posterior.factor, (mode - self._influences[0]).double())
            if moved.norm() < 0.3:
                return self._influences[1]
        assert isinstance(target, ByRows)
        count = self._rows if self.design else max(_LEAST_ROWS, _BUDGET // target.model.size)
        with seeded(0, mode.device):
            rows = torch.randperm(self._rows, device=mode.device)[:count].sort().values
        found = target.without(
            rows, lambda w: target.value_and_gradient(mode.expand(len(w), -1), w)[1]
        ).double()
        self._influences = mode, (found - found.mean(0)) * math.sqrt(self._rows / len(rows))
        return self._influences[1]

    @functools.cached_property
    def _incidence(self) -> Tensor:
        """The pairs (2, links) of a row and an entry that reads it."""
        probe, count, links = Probe(self._target.model), self._rows, []
        for row in range(count):
            gaps = sum(probe.changes(count, row, (row + step) % count) for step in (1, count // 2))
            entries = torch.as_tensor(gaps).nonzero()[:, 0]
            links.append(torch.stack([torch.full_like(entries, row), entries]))
        return torch.cat(links, 1)

    def _by_shared_rows(self, scores: Tensor) -> Tensor:
        """Sum each row's entries, and shrink the sums for having counted each entry twice.

        That is the dyadic estimate of Aronow, Samii and Assenova 2015, "Cluster-robust variance
        estimation for dyadic data".
        """
        rows, entries = self._incidence.to(scores.device)
        sums = scores.new_zeros(self._rows, scores.shape[1]).index_add_(0, rows, scores[entries])
        repeats = entries.bincount(minlength=len(scores)).unsqueeze(1) - 1
        counted, own = sums.T @ sums, scores.T @ scores
        wanted = own + matrix_power(counted - (repeats * scores).T @ scores - own, 1, least=0)
        return sums @ transport(counted, wanted).T

    def _curvatures(
        self, posterior: Quadratic, eta: float, chosen: Tensor, clusters: Tensor
    ) -> Tensor:
        """Return some clusters' shares of the whitened curvature, by differences of gradients."""
        step = 0.5 if posterior.smooth else self.width * math.sqrt(len(posterior.mode))
        axes = step * posterior.factor.T.to(posterior.mode)
        positions = posterior.mode + torch.cat([-axes, axes])

        def curvature(rates: Tensor) -> Tensor:
            rates = (eta * rates.to(positions)).expand(len(positions), -1)
            left, right = self._target.value_and_gradient(positions, rates)[1].double().chunk(2)
            found = (left - right) @ posterior.factor / (2 * step)
            return (found + found.T) / 2

        prior = curvature(torch.zeros_like(clusters))
        root = matrix_power(curvature(torch.ones_like(clusters)), -0.5, least=0.05)
        found = torch.stack([curvature(clusters == at) - prior for at in chosen])
        return (root @ found @ root).nan_to_num(0, 0, 0)


def _curvature_by_row(target: LogJoint, posterior: Quadratic, eta: float) -> Tensor:
    """Return each entry's curvature, summed over the whitened axes."""
    found, axes = 0 * posterior.scores[:, 0], posterior.factor.T.to(posterior.mode)
    for own in axes.split(1 + target.density.mapped.chunk(axes) // 2):
        losses = target.losses(posterior.mode + torch.cat([0 * own[:1], -own, own])).double()
        found += eta * (losses[1:] - losses[0]).sum(0)
    return found.nan_to_num(0)
