"""Statistics of a subject's rows, in the data and in data that the posterior draws have made.

Between them they hold nearly all that a subject says of the distribution: its level, weighted by
its precision, some curves of that level, its spread, its days above zero, and products of these.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchgb.core.placement import CPU
from torchgb.core.random import seeded
from torchgb.methods.deconvolution.data.survey import SHARED, SamplingUnits, Survey
from torchgb.methods.deconvolution.model.functionals import ENTRIES, Mixtures
from torchgb.methods.deconvolution.model.problem import Problem, subject_moments
from torchgb.methods.deconvolution.model.variance_function import scale
from torchgb.methods.deconvolution.usual_values.averaging import Averaging, Draws

_SURVEYS = 2000  # So many are simulated in all, which leaves an error of about 2% in an sd.
_STEPS = (-1.0, 0.0, 1.0)  # Where the curves of a subject's level rise, in sds

Term = tuple[tuple[int, int], Tensor, Tensor]  # Its variables, its values and their weights


def survey_of(
    problem: Problem,
    averaging: Averaging,
    draws: Draws,
    units: SamplingUnits,
    places: np.ndarray,
    rng: np.random.Generator,
) -> Survey:
    """Relate the draws (chains, draws, ...) to the design. `places` are the variables' columns."""
    shape, share = draws["weights"].shape[:2], problem.weight / problem.weight.sum()
    flat = {name: field.flatten(0, 1) for name, field in draws.items()}
    statistics, whole = _Statistics(problem, averaging, flat), _Rows(problem)
    owners, centres, columns = [], [], []
    for owner, value, weight in statistics.terms(whole, whole.measured, whole.above):
        own, mass = value.numpy(), weight.numpy()
        centre = share @ (own * mass) / max(share @ mass, 1e-300)
        owners.append([SHARED if at == SHARED else places[at] for at in owner])
        centres.append(float(centre))
        columns.append(mass * (own - centre) * (np.ptp(own[mass > 0]) > 0 if mass.any() else 0))
    observed, effective = np.column_stack(columns), problem.weight.sum()

    count = math.ceil(effective * max(1, _SURVEYS / shape.numel()))
    part = _Rows(problem.select(np.searchsorted(share.cumsum(), (np.arange(count) + 0.5) / count)))
    step, simulated = 1 + ENTRIES // 16 // part.measured.numel(), []
    with seeded(int(rng.integers(2**31)), CPU):
        for first in range(0, shape.numel(), step):
            some = {name: field[first : first + step] for name, field in flat.items()}
            terms = zip(
                statistics.terms(part, *part.simulate(some, averaging)), centres, strict=True
            )
            means = [(weight * (value - centre)).mean(-1) for (_, value, weight), centre in terms]
            simulated.append(torch.stack(means, -1))
    scores = share[:, None] * observed
    return Survey(
        torch.cat(simulated).unflatten(0, shape),
        torch.from_numpy(scores.T @ observed / effective),
        torch.from_numpy(units.jackknife(scores, share)),
        torch.tensor(owners),
        torch.tensor(units.freedom(share), dtype=torch.float64),
    )


class _Rows:
    """A problem's rows as tensors, with the variables first."""

    def __init__(self, problem: Problem) -> None:
        self.subject, self.count = torch.from_numpy(problem.subject), len(problem.weight)
        self.measured, self.root = torch.from_numpy(problem.measured.T.copy()), None
        if problem.known is not None:
            unseen = np.diagonal(problem.known, axis1=1, axis2=2) == 0
            precision = problem.known + unseen[:, None] * np.eye(len(self.measured))
            self.root = torch.from_numpy(np.linalg.inv(np.linalg.cholesky(precision)).mT.copy())
            self.measured[torch.from_numpy(unseen.T)] = math.nan
        none = np.empty((len(self.subject), 0))
        sign, design, _ = problem.occurrences or (none, none, ())
        self.asked, self.above = torch.from_numpy(sign.T != 0), torch.from_numpy(sign.T > 0)
        self.design = torch.from_numpy(design)

    def total(self, values: Tensor) -> Tensor:
        """Sum (..., rows) by subject."""
        return values.new_zeros(*values.shape[:-1], self.count).index_add_(-1, self.subject, values)

    def moments(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Map (..., rows) to counts, means, and the rows' deviations. What is missing gives 0."""
        seen, values = (~values.isnan()).double(), values.nan_to_num()
        count = self.total(seen)
        mean = self.total(values) / count.clamp(min=1)
        return count, mean, (values - mean.index_select(-1, self.subject)) * seen

    def simulate(self, draws: Draws, averaging: Averaging) -> tuple[Tensor, Tensor]:
        """Return new `measured` (p, draws, rows) and `above` (q, draws, rows), with the gaps."""
        x = _sample(Mixtures(*(draws[name] for name in Mixtures._fields)), self.count)
        x = x.index_select(1, self.subject)
        if self.root is None:
            errors = Mixtures(*(draws["error_" + name] for name in Mixtures._fields))
            size = scale(x, draws["spline"].unsqueeze(1), averaging.fixed)[0]
            values = x + size * _sample(errors, len(self.subject))
        else:
            values = x + torch.einsum("rij,drj->dri", self.root, torch.randn_like(x))
        missing = self.measured.isnan().unsqueeze(1).repeat(1, len(x), 1)
        above = self.above.unsqueeze(1)
        if averaging.episodic:
            effects = torch.randn(len(x), self.count, len(above)).to(x)[:, self.subject]
            terms = torch.cat([self.design.expand(len(x), -1, -1), x, effects], -1)
            chance = (draws["occurrence"] @ terms.mT).sigmoid().transpose(0, 1)
            above = (torch.rand_like(chance) < chance) & self.asked.unsqueeze(1)
            missing[list(averaging.episodic)] = ~above
        return values.movedim(-1, 0).contiguous().masked_fill_(missing, math.nan), above


class _Statistics:
    """The statistics, at scales that the real data and the fit have set."""

    def __init__(self, problem: Problem, averaging: Averaging, draws: Draws) -> None:
        mean, covariance = Mixtures(*(draws[name] for name in Mixtures._fields)).moments()
        self.averaging, self.centre = averaging, mean.median(0).values
        self.between = covariance.diagonal(dim1=-2, dim2=-1).median(0).values
        count, _, variance = subject_moments(problem.measured, problem.subject)
        self.within = np.nansum(variance, 0) / (count > 1).sum(0).clip(1)
        # Simulated values stay within the real ones, or the prior's tails would rule the means.
        self.ends = np.nanmin(problem.measured, 0), np.nanmax(problem.measured, 0)

    def terms(self, rows: _Rows, measured: Tensor, above: Tensor) -> Iterator[Term]:
        """Yield the statistics (..., subjects) of `measured` (p, ..., rows) and `above`."""
        levels, usuals = [], []
        for at, values in enumerate(measured):
            own, values = (at, at), values.clamp(self.ends[0][at], self.ends[1][at])
            count, mean, deviations = rows.moments(values)
            noise = self.within[at] / count.clamp(min=1)
            noise = noise if rows.root is None else rows.root[:, at].square().sum(-1)
            precision = (count > 0) / (self.between[at] + noise)
            root, repeats = precision.sqrt(), (count - 1).clamp(min=0)
            level = (mean - self.centre[at]) * root
            yield (SHARED, SHARED), level, root
            yield own, level.square(), precision
            yield from ((own, (2 * (level - step)).tanh(), root) for step in _STEPS)
            variance = rows.total(deviations.square()) / repeats.clamp(min=1)
            spread = variance.sqrt()
            yield from ((own, each, repeats) for each in (variance, spread, spread * level.tanh()))
            levels.append((level, root, deviations, repeats))
            if self.averaging.curved:
                values = self._in_units(values, at)
                if at in self.averaging.episodic:
                    place = self.averaging.episodic.index(at)
                    asked = rows.asked[place]
                    values = values.nan_to_num().masked_fill(~asked, math.nan)
                    yield from self._frequencies(rows, own, above[place].double(), asked)
                count, mean, deviations = rows.moments(values)
                seen, repeats = count.clamp(max=1), (count - 1).clamp(min=0)
                yield from ((own, each, seen) for each in (mean, mean.square()))
                yield own, rows.total(deviations.square()) / repeats.clamp(min=1), repeats
                usuals.append((mean, seen, deviations, repeats))
        for kind in (levels, usuals):
            for pair in itertools.combinations(range(len(kind)), 2):
                both = zip(kind[pair[0]], kind[pair[1]], strict=True)
                between, weight, within, repeats = (first * second for first, second in both)
                yield pair, between, weight
                yield pair, rows.total(within) / repeats.sqrt().clamp(min=1), repeats.sqrt()

    def _in_units(self, values: Tensor, at: int) -> Tensor:
        """Map a variable's standardised values to the user's units, over its spread."""
        centre, spread = self.averaging.centre[at], self.averaging.spread[at]
        box_cox = self.averaging.box_cox.of_errors().select([at])
        return box_cox.inverse((centre + spread * values).unsqueeze(-1)).squeeze(-1) / spread

    @staticmethod
    def _frequencies(
        rows: _Rows, own: tuple[int, int], above: Tensor, asked: Tensor
    ) -> Iterator[Term]:
        count, share, deviations = rows.moments(above.masked_fill(~asked, math.nan))
        yield from ((own, each, count) for each in (share, share.square()))
        for covariate in rows.design.T[1:]:
            yield own, rows.total(deviations * covariate), count.clamp(max=1)
            yield own, share * rows.total(asked * covariate), count.clamp(max=1)


def _sample(mixtures: Mixtures, count: int) -> Tensor:
    """Draw (draws, count, p) from mixtures (draws, ...)."""
    weights, loc, factor = mixtures
    points = torch.randn(len(weights), count, loc.shape[-1]).to(loc)
    for own, shares, means, factors in zip(points, weights, loc, factor, strict=True):
        labels = torch.searchsorted(shares.cumsum(0)[:-1], torch.rand(count).to(shares))
        spread = factors.index_select(0, labels) * own.unsqueeze(-2)
        own.copy_(means.index_select(0, labels) + spread.sum(-1))
    return points
