"""From the sampler's true values to usual values: the mean of a subject's measurements.

On a curved scale that is more than the true value transformed back. The mean is taken over the
errors and over the days' covariates, in the user's units.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchgb.methods.deconvolution.model.box_cox import BoxCox
from torchgb.methods.deconvolution.model.functionals import ENTRIES, Mixtures
from torchgb.methods.deconvolution.model.problem import Specification
from torchgb.methods.deconvolution.model.variance_function import scale
from torchgb.methods.deconvolution.usual_values.population import (
    Population,
    hermite_rule,
    usual_values,
)

Draws = Mapping[str, Tensor]  # The `REPORTED` fields with any leading axes, and "occurrence"

_KNOTS, _REACH, _ODDS_REACH = 25, 6.0, 12.0  # Tables span so many sds, or such log odds.
_NODES = 7


@dataclass(frozen=True)
class Averaging:
    """What the map needs beside a draw of the parameters.

    The working scale is `centre + spread * x`. Averaging adds a smooth function to each working
    value and to each log odds, which is tabulated for each draw.
    """

    box_cox: BoxCox
    centre: Tensor  # (p,)
    spread: Tensor
    fixed: Specification  # Of tensors
    episodic: Sequence[int] = ()
    #: The kinds of day to average over: their shares (days,), how far each shifts the working
    #: values (days, p), and their covariates (days, d). None if there are no covariates.
    days: tuple[Tensor, Tensor, Tensor] | None = None

    @property
    def plain(self) -> bool:
        """Whether the usual values are the true values."""
        return self.days is None and not self.box_cox.positive.any()

    @property
    def curved(self) -> bool:
        """Whether the errors' distribution matters to the usual values."""
        return bool(self.box_cox.curved.any() or self.episodic)

    def population(self, draws: Draws) -> Mixtures | Population:
        """Return the distribution of the usual values.

        The added function is all but straight across one component, so each stays a Gaussian. It
        takes the mean and the sd that the function gives it.
        """
        latent = Mixtures(*(draws[name] for name in Mixtures._fields))
        if self.episodic:
            latent = _with_odds(latent, draws["occurrence"])
        centre, spread = (
            torch.cat([own, own.new_full((len(self.episodic),), rest)])
            for own, rest in ((self.centre, 0), (self.spread, 1))
        )
        latent = latent.affine(centre, spread)
        if self.curved or self.days is not None:
            latent, (nodes, weights) = latent.occupied(), hermite_rule(_NODES)
            sd = latent.scale_tril.norm(dim=-1)
            points = latent.loc.unsqueeze(-2) + sd.unsqueeze(-2) * nodes.unsqueeze(-1)
            moved = self._moved(self._table(draws), points.flatten(-3, -2)).view(points.shape)
            mean = weights @ moved
            factor = (weights @ (moved - mean.unsqueeze(-2)).square()).sqrt() / sd
            factor = factor.clamp(min=1e-3).unsqueeze(-1)
            latent = Mixtures(latent.weights, mean, factor * latent.scale_tril)
        if not self.box_cox.positive.any():
            return latent
        return Population(latent, self.box_cox, self.episodic)

    def subjects(self, draws: Draws, x: Tensor, effects: Tensor | None = None) -> Tensor:
        """Map true values (..., n, p) and effects on the log odds to standardised usual values."""
        if self.plain:
            return x
        x, draws = x.cpu(), {name: field.cpu() for name, field in draws.items()}
        latent = self.centre + self.spread * x
        if effects is not None:
            own = draws["occurrence"]
            odds = torch.cat([x, effects], -1) @ own[..., -own.shape[-2] - x.shape[-1] :].mT
            latent = torch.cat([latent, odds + own[..., None, :, 0]], -1)
        if self.curved or self.days is not None:
            latent = self._moved(self._table(draws), latent)
        return (usual_values(latent, self.box_cox, self.episodic) - self.centre) / self.spread

    def error_scale(self, draws: Draws, working: Tensor) -> Tensor:
        """Map working values (..., n, p) to the scaled errors' factor on the working scale."""
        spline = draws["spline"].unsqueeze(-3)
        x = ((working - self.centre) / self.spread).expand(*spline.shape[:-3], -1, -1)
        return self.spread * scale(x, spline, self.fixed)[0]

    def working_values(self, draws: Draws, means: Tensor) -> Tensor:
        """Return the true values (..., n, p) at which measurements have the `means` (n, p)."""
        target = torch.where(self.box_cox.curved, self.box_cox.forward(means), means)
        knots = self._knots()[:, : means.shape[-1]]
        shifts = self._error_shifts(draws)
        ends = (knots + shifts).cummax(-2).values.mT.contiguous()
        wanted = target.mT.expand(*ends.shape[:-1], -1).contiguous()
        right = torch.searchsorted(ends, wanted).clamp(1, _KNOTS - 1)
        low, high = ends.gather(-1, right - 1), ends.gather(-1, right)
        place = ((wanted - low) / (high - low).clamp(min=1e-300)).clamp(0, 1)
        return (
            wanted - shifts.mT.gather(-1, right - 1).lerp(shifts.mT.gather(-1, right), place)
        ).mT

    def measurement_moments(self, draws: Draws, working: Tensor) -> tuple[Tensor, Tensor]:
        """Map working values (..., n, p) to the mean and variance of a measurement."""
        size = self.error_scale(draws, working)
        leading, working = size.shape[:-2], working.expand(size.shape)
        errors = Mixtures(*(draws["error_" + name] for name in Mixtures._fields)).occupied()
        nodes, weights = hermite_rule(_NODES)
        sd = errors.scale_tril.norm(dim=-1).unsqueeze(-2)
        points = (errors.loc.unsqueeze(-2) + sd * nodes.unsqueeze(-1)).flatten(-3, -2)
        weights = (errors.weights.unsqueeze(-1) * weights).flatten(-2)
        box_cox, found = self.box_cox.of_errors(), []
        step = 1 + ENTRIES // 8 // (points.shape[-2] * size.shape[-2:].numel())
        flat = (
            part.reshape(-1, *part.shape[len(leading) :]).split(step)
            for part in (working, size, points, weights)
        )
        for centre, factor, error, weight in zip(*flat, strict=True):
            values = box_cox.inverse(centre[:, None] + factor[:, None] * error[:, :, None])
            mean = weight[:, None] @ values.flatten(2)
            variance = weight[:, None] @ (values.flatten(2) - mean).square_()
            found.append(torch.stack([mean, variance]))
        mean, variance = torch.cat(found, 1).view(2, *size.shape)
        return mean, variance

    def _knots(self) -> Tensor:
        steps = torch.linspace(-1, 1, _KNOTS, dtype=torch.float64, device="cpu").unsqueeze(-1)
        odds = (_ODDS_REACH * steps).expand(-1, len(self.episodic))
        return torch.cat([self.centre + self.spread * _REACH * steps, odds], -1)

    def _moved(self, table: Tensor, values: Tensor) -> Tensor:
        """Add a table (..., knots, m) to values (..., n, m). Beyond the knots it is level."""
        knots = self._knots()[:, : values.shape[-1]]
        position = ((values - knots[0]) / (knots[1] - knots[0])).clamp_(0, _KNOTS - 1)
        left = position.long().clamp_(0, _KNOTS - 2)
        left = left.expand(*table.shape[:-2], -1, -1)
        return values + table.gather(-2, left).lerp_(table.gather(-2, left + 1), position - left)

    def _error_shifts(self, draws: Draws) -> Tensor:
        """Tabulate what averaging over the errors adds, (..., knots, p)."""
        knots = self._knots()[:, : len(self.centre)]
        if not self.box_cox.curved.any():
            return knots.new_zeros(*draws["spline"].shape[:-2], *knots.shape)
        mean = self.measurement_moments(draws, knots)[0].clamp(min=1e-300)
        return torch.where(self.box_cox.curved, self.box_cox.forward(mean) - knots, 0)

    def _table(self, draws: Draws) -> Tensor:
        """Tabulate all that averaging adds, (..., knots, p + q)."""
        table, size = self._error_shifts(draws), len(self.centre)
        knots, odds = self._knots().split([size, len(self.episodic)], -1)
        on_odds = table.new_zeros(*table.shape[:-1], odds.shape[-1])
        if self.days is not None:
            shares, offsets, covariates = self.days
            daily = self._moved(table, (knots.unsqueeze(1) + offsets).flatten(0, 1))
            values = self.box_cox.inverse(daily).unflatten(-2, (_KNOTS, -1))
            moved = self.box_cox.forward((shares @ values).clamp(min=1e-300)) - knots
            table = torch.where(self.box_cox.curved, moved, shares @ offsets)
            if self.episodic:  # A day's chance counts for as much as its typical amount.
                amounts = values[..., _KNOTS // 2, :, list(self.episodic)]
                logs = (shares.unsqueeze(-1) * amounts).log().unsqueeze(-3)
                slopes = draws["occurrence"][..., 1 : 1 + covariates.shape[1]]
                daily = odds.unsqueeze(1) + (covariates @ slopes.mT).unsqueeze(-3)
                yes, no = (logsigmoid(sign * daily) + logs for sign in (1, -1))
                on_odds = yes.logsumexp(-2) - no.logsumexp(-2) - odds
        knots = self._knots()
        return (knots + torch.cat([table, on_odds], -1)).cummax(-2).values - knots


def _with_odds(truth: Mixtures, coefficients: Tensor) -> Mixtures:
    """Append the log odds on an average day, which are linear in the true values and effects."""
    size, count = truth.loc.shape[-1], coefficients.shape[-2]
    own = coefficients.unsqueeze(-3)
    slopes, loadings = own[..., -size - count : -count], own[..., -count:]
    loadings = loadings * loadings.diagonal(dim1=-2, dim2=-1).sign().unsqueeze(-2)
    loc = own[..., 0] + (slopes @ truth.loc.unsqueeze(-1)).squeeze(-1)
    below = torch.cat([slopes @ truth.scale_tril, loadings.expand(*loc.shape, count)], -1)
    above = torch.nn.functional.pad(truth.scale_tril, (0, count))
    return Mixtures(truth.weights, torch.cat([truth.loc, loc], -1), torch.cat([above, below], -2))
