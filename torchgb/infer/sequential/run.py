"""Calibrate and sample the stages in turn. No stage ever sees a later one."""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.fit import Name
from torchgb.core.latents.sites import Values
from torchgb.core.latents.sphere import directions
from torchgb.core.memory import fits_in_memory
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.states import recorded
from torchgb.infer.calibration.bootstrap import LEVEL, match_width, scout
from torchgb.infer.calibration.choose import coordinate_names, tolerated, too_narrow
from torchgb.infer.calibration.design import Design
from torchgb.infer.calibration.sandwich import match_sandwich, sandwich_at
from torchgb.infer.calibration.units import Units
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.replay import replay
from torchgb.infer.laplace import NoMode, Quadratic, laplace
from torchgb.infer.mcmc.base import Density
from torchgb.infer.mcmc.short_chains import ShortChains
from torchgb.infer.sequential.stage import AdjustedStage, Stage, StageTarget

PATH_LENGTH = 8  # Draws along one path.
_SHARPER = 100  # A calibrated stage's estimate minimises the loss. Its prior only keeps it finite.
_AS_WIDE = 0.9  # A bootstrap ball with this share of the prior's radius says nothing.


@recorded("Outcome", "eta info warnings complaint")
@dataclass
class Outcome:
    """What there is to say about one stage."""

    eta: float
    info: dict[str, Any]
    warnings: list[str]
    convergence_warning: str | None = None  # Why it has not converged.


class Stagewise:
    """Holds the finished stages' draws, estimates and bootstrap refits."""

    _saved: ClassVar = {
        "draws": "draws",
        "outcomes": "outcomes",
        "estimates": "_estimates",
        "refits": "_refits",
        "spheres": "_spheres",
        "weights": "_weights",
    }

    def __init__(
        self,
        data: Sequence[Any],
        method: str,
        count: int,
        replicates: int,
        init: Mapping[str, Any],
        monitor: Monitor,
        backend: Backend,
        design: Design,
        weights: Tensor | None,
        names: Mapping[str, Sequence[Name]],
    ) -> None:
        self._design, self._survey_weights, self._names = design, weights, names
        self._data, self._method, self._count, self._replicates = data, method, count, replicates
        self._init, self._monitor, self._backend = init, monitor, backend
        self.draws: Values = {}
        self.outcomes: list[Outcome] = []
        self._estimates: Values = {}
        self._refits: Values = {}
        self._spheres: list[str] = []
        self._weights: dict[int, Tensor] = {}  # Stages with equally many rows share resamples.

    def add(self, stage: Stage, eta: float | str, refit: bool) -> Outcome:
        """Run the next stage. `refit` says whether it or a later one needs the bootstrap."""
        self._aim(stage, self._init)
        size = self._target.space.size
        fits_in_memory(
            96 * self._count * size, f"{self._count:,} draws of {size:,} parameters", "Lower draws."
        )
        outcome = Outcome(1.0 if isinstance(eta, str) else eta, {}, [])
        outcome.info["parameters"] = list(self._target.model.sites)
        calibrated, centre = isinstance(eta, str), None
        if refit or stage.conditional is None:
            self._locate(outcome, calibrated, refit or self._method == "laplace")
            centre = self._target.space.constrain(self._mode)[0]
        if refit:
            centre, refits = self._refit(outcome, _SHARPER if calibrated else 1)
            if calibrated:
                self._calibrate(outcome, centre, self._widening * self._radius(refits, centre))
            self._refits |= refits
        values = self._draw(outcome, outcome.eta)
        if isinstance(stage, AdjustedStage):
            values = self._adjusted(outcome, values)
        elif calibrated and centre:
            self._check_each(outcome, values, self._refits, centre)
        centre = centre or self._medoid(values)
        outcome.info["radius"] = self._radius(values, centre)
        self.draws |= self._target.folded(values, centre)
        self._estimates |= centre
        self._spheres += self._target.spheres
        self.outcomes.append(outcome)
        self._backend.release()
        return outcome

    def _aim(self, stage: Stage, init: Mapping[str, Any]) -> None:
        given = self._estimates, self.draws, self._data, init, self._monitor.ranks
        self._target = StageTarget(stage, *given, self._backend, self._survey_weights)
        vars(self).pop("_units", None)

    @functools.cached_property
    def _units(self) -> Units:
        return Units(self._target.fixed, self._design)

    def _locate(self, outcome: Outcome, calibrated: bool, needs_gradient: bool) -> None:
        """Find the stage's centre and shape, with the earlier stages at their estimates."""
        self._has_gradient = not self._target.fixed.without_gradient()
        if needs_gradient and not self._has_gradient:
            raise InputError(
                "The loss has no gradient, which bootstrap fits and method='laplace' need. Smooth "
                "it, or give this and the later stages a number for eta and use method='chains'."
            )
        # A sphere's coordinates are best near their centre, so it is moved to the mode.
        for left in reversed(range(3 if self._target.spheres else 1)):
            self._near: Quadratic | None = None
            self._shaped_at = math.inf
            if calibrated:
                units = self._units
                with contextlib.suppress(InputError):  # The sandwich only gives the start.
                    start = match_sandwich(self._target.fixed, units, Monitor("", progress=False))
                    outcome.eta, self._near = start.eta, start.posterior
            self._shape(outcome.eta)
            if left:
                self._aim(self._target.stage, self._target.space.constrain(self._mode)[0])

    def _shape(self, eta: float) -> None:
        try:
            self._near = (
                laplace(self._target.fixed, eta, self._near) if self._has_gradient else None
            )
        except NoMode:
            if self._method != "laplace":
                self._near = None
            elif self._near and eta > self._shaped_at:  # The search has gone below the rounding.
                factor = self._near.factor * (self._shaped_at / eta) ** 0.5
                self._near = replace(self._near, factor=factor)
            else:
                raise
        near = self._near and (self._near.mode, self._near.factor)
        self._mode, self._factor = near or scout(self._target.fixed, eta)
        self._shaped_at = eta

    def _refit(self, outcome: Outcome, sharper: float) -> tuple[Values, Values]:
        """Fit the stage to the data, and to each replicate given that one's earlier fits."""
        self._monitor.phase("bootstrap", 1)
        rows = self._target.fixed.observations
        # A later stage's weights may be drawn just to see how far they fall short.
        self._widening = 1.0
        if rows not in self._weights or not self._units.plain:
            weights, self._widening = self._units.resamples(
                1 + self._replicates, self._mode, self._factor, by_entry=True
            )
            self._weights.setdefault(rows, weights)[0] = 1
        earlier = {n: torch.cat([v[None], self._refits[n]]) for n, v in self._estimates.items()}
        rates = outcome.eta * self._weights[rows]
        optimum = self._target.modes(self._mode, self._factor, rates, earlier, sharper)
        if (stuck := int((~optimum.reached).sum())) > (1 - LEVEL) * self._replicates / 2:
            outcome.warnings.append(
                f"{stuck} of {self._replicates} bootstrap fits did not converge, so eta may be "
                "off. Standardise the data, or use float64."
            )
        values = self._target.values(optimum.position, earlier)
        centre = {name: value[0] for name, value in values.items()}
        return centre, self._target.folded({n: v[1:] for n, v in values.items()}, centre)

    def _calibrate(self, outcome: Outcome, centre: Values, wanted: float) -> None:
        outcome.info["bootstrap_radius"] = wanted
        outcome.info["identified"] = 0 < wanted < _AS_WIDE * self._prior_radius(centre)
        if not outcome.info["identified"]:
            outcome.warnings.append(
                "The parameters are not identified: the bootstrap ball is a point, or as wide as "
                "the prior's, so no eta matches it. Add data, or simplify the stage."
            )
            if not wanted:
                return

        def excess(eta: float) -> float:
            return self._radius(self._draw(outcome, eta), centre) / wanted

        start, group = outcome.eta, f"calibration_{outcome.info['parameters'][0]}"
        outcome.eta, convergence_warning, _ = match_width(excess, start, self._monitor, group)
        if convergence_warning and outcome.eta > start:
            outcome.warnings.append(
                "The earlier stages' uncertainty alone makes the ball wider than the bootstrap's, "
                "so no eta matches it. Calibrate the earlier stages too."
            )
        elif convergence_warning and outcome.info["identified"]:
            outcome.info["identified"] = False
            outcome.warnings.append(convergence_warning)

    def _adjusted(self, outcome: Outcome, values: Values) -> Values:
        space, sandwich = (
            self._target.space,
            sandwich_at(self._target.fixed, self._units, outcome.eta, self._near),
        )
        doubts = self._units.doubts(coordinate_names(space, self._names))
        outcome.warnings += doubts
        outcome.info["holds"] = not doubts
        return space.constrain(sandwich.adjusted(space.unconstrain(values), exact=True))[0]

    def _check_each(self, outcome: Outcome, values: Values, refits: Values, centre: Values) -> None:
        """One eta has matched the ball. Hold each parameter's spread to the bootstrap's too."""
        ratios, names = [], list[Name]()
        for name in [name for name in values if name not in self._target.spheres]:
            wanted, given = (
                (own[name] - centre[name]).reshape(len(own[name]), -1).abs().quantile(LEVEL, 0)
                for own in (refits, values)
            )
            ratios.append((self._widening * wanted / given).nan_to_num(1))
            own = self._names.get(name, [])
            names += own if len(own) == len(wanted) else [name] * len(wanted)
        shortfalls, limit = (
            torch.cat([self._mode.new_ones(0), *ratios]),
            tolerated(self._units.count, True),
        )
        said = (
            too_narrow(shortfalls, limit, names, "Give those a stage of their own.")
            if names
            else []
        )
        outcome.warnings += said + self._units.doubts(
            coordinate_names(self._target.space, self._names)
        )
        outcome.info["holds"] = not outcome.warnings and bool((shortfalls > 1 / limit).all())

    def _draw(self, outcome: Outcome, eta: float) -> Values:
        target = self._target
        if target.stage.conditional is not None:
            outcome.info["method"] = "exact"
            return target.exact(self.draws, eta, self._count)
        if eta != self._shaped_at:
            self._shape(eta)
        outcome.info["method"] = self._method
        noise = self._mode.new_empty(self._count, len(self._mode)).normal_()
        if self._method == "laplace":
            rates = self._mode.new_full((self._count if self.draws else 1, 1), eta)
            optimum = target.modes(self._mode, self._factor, rates, self.draws)
            unconstrained = optimum.position + noise @ self._factor.T.to(noise)
            failed = "The optimiser did not converge to a mode for some draws. Use method='chains'."
            outcome.convergence_warning = None if optimum.reached.all() else failed
        else:
            unconstrained = self._mode + self._chains(outcome, eta, noise) @ self._factor.T.to(
                noise
            )
        return target.values(unconstrained, self.draws)

    def _chains(self, outcome: Outcome, eta: float, noise: Tensor) -> Tensor:
        """One chain per earlier draw, or one per run of them, led along a path (appendix C.2)."""
        length = PATH_LENGTH if self._method == "path" and self.draws else 1
        chains, found = ShortChains(noise[::length], self._has_gradient), []
        old = {
            name: v.expand(len(noise) // length, *v.shape) for name, v in self._estimates.items()
        }
        self._monitor.phase("sampling", length)
        for at in range(length):
            new = {name: value[at::length] for name, value in self.draws.items()}
            path = functools.partial(self._between, eta, old, new) if length > 1 else None
            found.append(chains.settle(self._density(eta, new), path))
            old = new
            self._monitor.advance()
            if lost := int((~chains.value.isfinite()).sum()):
                raise InputError(
                    f"The density is NaN or zero for {lost} draws of the earlier stages. Constrain "
                    "those by their priors, to where this stage's loss and prior are finite."
                )
        outcome.info |= {"steps": chains.length, "acceptance": chains.acceptance}
        failed = (
            f"The inner chains have not mixed in {chains.length} steps. Rescale or reparameterise "
            "the stage, or supply its conditional."
        )
        outcome.convergence_warning = None if chains.mixed else failed
        return torch.stack(found, 1).flatten(0, 1)

    def _density(self, eta: float, earlier: Values) -> Density:
        factor = self._factor.to(self._mode)

        def density(whitened: Tensor) -> tuple[Tensor, ...]:
            value, *slope = self._target(
                self._mode + whitened @ factor.T, eta, earlier, self._has_gradient
            )
            return value, *(gradient @ factor for gradient in slope)

        return density

    def _between(self, eta: float, old: Values, new: Values, share: float) -> Density:
        values = {name: old[name].lerp(new[name], share) for name in new}
        values |= {
            name: torch.nn.functional.normalize(values[name], dim=-1) for name in self._spheres
        }
        return self._density(eta, values)

    def _radius(self, values: Values, centre: Values) -> float:
        return float(self._target.distances(values, centre).quantile(LEVEL))

    def _prior_radius(self, centre: Values) -> float:
        nodes, draws = replay(self._target.model, centre), {}
        for name in centre:
            prior, sphere = nodes[name]["fn"], name in self._target.spheres
            try:
                draws[name] = directions(prior, (1000,), None) if sphere else prior.sample((1000,))
            except NotImplementedError:  # An improper prior.
                return math.inf
        return self._radius(draws, centre)

    def _medoid(self, values: Values) -> Values:
        """Return a central draw. A mean or median could lie outside the space."""
        values = self._target.folded(values, {name: value[0] for name, value in values.items()})
        middle = {name: value.median(0).values for name, value in values.items()}
        best = self._target.distances(values, middle).argmin()
        return {name: value[best] for name, value in values.items()}
