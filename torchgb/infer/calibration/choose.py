"""Choose eta by one of the methods, and say whether the draws are to be adjusted."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.latents.space import Space
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.states import recorded
from torchgb.infer.calibration import events
from torchgb.infer.calibration.bootstrap import Matched, match_coverage, match_radius
from torchgb.infer.calibration.design import Design
from torchgb.infer.calibration.sandwich import Sandwich, match_sandwich, sandwich_at
from torchgb.infer.calibration.units import Units
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.factor import with_eta
from torchgb.infer.laplace import NoMode, Quadratic, laplace

METHODS = ("calibrate", "sandwich", "bootstrap", "coverage")

LEAST_PER_PARAMETER = 10
_AS_A_SERIES = (
    "Neighbouring rows have correlated scores, so the intervals were widened as for one series. "
    "To confirm that, pass lags='auto'. For rows in groups pass clusters=, and for rows that were "
    "only sorted, lags=0."
)


@recorded("Calibration", "eta method adjustment warnings holds slope")
@dataclass
class Calibration:
    eta: float
    method: str | None = None
    adjustment: Sandwich | None = None
    warnings: list[str] = field(default_factory=list)
    holds: bool = True  # Whether every interval is calibrated, as far as the data show.
    slope: Tensor | None = None  # Of Jeffreys' prior, if the density is to have it.


def calibrate(
    model: PreparedModel,
    eta: float | str | None,
    adjust: bool | None,
    replicates: int,
    design: Design,
    monitor: Monitor,
    names: Mapping[str, Sequence[Name]],
) -> Calibration:
    """Resolve `eta`. None keeps the model's own. `names` are those of each site's entries."""
    own = next(iter(model.etas.values()), 1.0)
    if eta is None and not adjust:
        return Calibration(own)
    if len(model.etas) != 1:
        raise InputError(
            "eta=, adjust=, clusters=, strata= and lags= need a model with exactly one loss_factor "
            f"site, but this has {listing(model.etas) or 'none'}. Sum the losses of the same rows, "
            "or join those of different rows with torch.cat."
        )
    if not isinstance(eta, str) and not adjust:
        return Calibration(eta or own)

    shards = (
        model.ranks.gather(design.whole_weights) if model.ranks.sharded else [design.whole_weights]
    )
    replace(design, whole_weights=all(shards)).check_weights("pass them as frequency_weights")
    target = LogJoint(with_eta(model, 1.0), "Calibration")
    flat, units = target.without_gradient(unless_constant=False), Units(target, design)
    if flat and (eta not in ("calibrate", "coverage") or adjust):
        raise InputError(
            f"The loss at site {listing(model.etas)} has no gradient in {listing(flat)}, which the "
            "sandwich and the bootstrap fits need. Use eta='coverage' without adjust."
        )
    near, slope, rate = None, None, units.events or 1.0
    if eta == "calibrate" and not (flat or model.summed or model.ranks.sharded):
        target, units, near, slope = _with_jeffreys_slope(model, target, units, design)
    if not isinstance(eta, str):
        found = _Found(eta or own, None, sandwich_at(target, units, eta or own), None)
    elif slope is not None:  # So few events cannot show the loss's scale.
        found = _Found(rate, "sandwich", sandwich_at(target, units, rate, near), None)
    elif not flat and eta in ("calibrate", "sandwich"):
        sandwich = match_sandwich(target, units, monitor, near)
        found = _Found(sandwich.eta, "sandwich", sandwich, None)
    else:
        found = _search(target, units, "coverage" if flat else eta, not flat, replicates, monitor)
    if found.sandwich:
        mode = found.sandwich.posterior
        monitor.checkpoint.follow(lambda: target.space.constrain(mode.draws(8))[0])
    adjusted = not flat and (eta == "calibrate" if adjust is None else adjust)
    if not (adjusted and found.sandwich and not found.matched and units.serial):
        return replace(_concluded(found, target, units, design, adjusted, names), slope=slope)
    units = Units(target, replace(units.design, lags="auto"))
    found = found._replace(sandwich=sandwich_at(target, units, found.eta, found.sandwich.posterior))
    result = _concluded(found, target, units, design, adjusted, names)
    return replace(result, slope=slope, holds=False, warnings=[_AS_A_SERIES, *result.warnings])


def _with_jeffreys_slope(
    model: PreparedModel, target: LogJoint, units: Units, design: Design
) -> tuple[LogJoint, Units, Quadratic | None, Tensor | None]:
    """Tilt the density if events are few. Return it, its units, any mode and the tilt."""
    near, rate = None, units.events or 1.0
    with contextlib.suppress(NoMode):
        near = laplace(target, rate, None, units.width)
    slope = events.jeffreys_slope(target, near, rate, always=units.events is not None)
    if slope is not None:
        sloped = LogJoint(with_eta(events.with_slope(model, slope), 1.0), "Calibration")
        if (there := laplace(sloped, rate, None, units.width)).smooth or units.events:
            return sloped, Units(sloped, replace(design, events=rate)), there, slope
    return target, units, near, None


def _concluded(
    found: "_Found",
    target: LogJoint,
    units: Units,
    design: Design,
    adjusted: bool,
    names: Mapping[str, Sequence[Name]],
) -> Calibration:
    """Add any adjustment to an eta, and say whether the intervals hold."""
    unmatched = _listed(found.matched and found.matched.convergence_warning)
    result = Calibration(found.eta, found.method, None, unmatched)
    coordinates = coordinate_names(target.space, names)
    if adjusted:
        result.adjustment = found.sandwich
        if found.sandwich is None or found.matched:
            result.adjustment = sandwich_at(target, units, found.eta)
        even = True
    else:
        even = _check_each(result, found, units, coordinates)
    result.warnings += units.doubts(coordinates) + _likelihoods_beside(target.model)
    if units.count < LEAST_PER_PARAMETER * target.space.size and "clusters" not in design.info:
        result.warnings.append(
            f"Calibration rests on {units.count} observations for {target.space.size} "
            f"parameters. With fewer than {LEAST_PER_PARAMETER} each, intervals may not hold."
        )
    result.holds = even and not result.warnings
    result.warnings += design.notes()
    return result


def _likelihoods_beside(model: PreparedModel) -> list[str]:
    """Word a warning about observed sites that lie in the loss's plate."""
    if not model.beside_loss:
        return []
    return [
        f"The observed sites {listing(model.beside_loss)} share the loss's rows. Calibration takes "
        "them for independent data, and weights and clusters do not apply to them. To count them "
        "in, subtract their log_prob from the loss."
    ]


class _Found(NamedTuple):
    eta: float
    method: str | None
    sandwich: Sandwich | None  # At its own eta.
    matched: Matched | None


def _search(
    target: LogJoint, units: Units, method: str, smooth: bool, replicates: int, monitor: Monitor
) -> _Found:
    # The sandwich gives these two their start. Its steps stay out of their log.
    unlogged, start = Monitor("", progress=False), None
    if method == "bootstrap":
        start = match_sandwich(target, units, unlogged)
        matched = match_radius(units, start, replicates, monitor)
    else:
        with contextlib.suppress(NoMode):
            start = match_sandwich(target, units, unlogged) if smooth else None
        matched = match_coverage(units, start, replicates, monitor)
    return _Found(matched.eta, method, start, matched)


def _check_each(result: Calibration, found: _Found, units: Units, names: Sequence[Name]) -> bool:
    """Warn of intervals that the one eta leaves too narrow. Say whether all are about right."""
    if found.sandwich:
        wanted, given = found.sandwich.sds()
        # Where the loss sets an interval, its width goes as the root of 1 / eta.
        near = found.sandwich.posterior
        prior = (near.factor @ near.prior * near.factor).sum(1) / given**2
        shortfalls = (
            wanted / given * (found.eta / found.sandwich.eta) ** ((1 - prior.clamp(0, 1)) / 2)
        )
    else:
        assert found.matched and found.matched.shortfalls is not None
        shortfalls = found.matched.shortfalls
    noisy = found.matched or not (found.sandwich and found.sandwich.posterior.smooth)
    limit = tolerated(units.count, bool(noisy))
    remedy = (
        "Use eta='calibrate', or adjust=True." if found.sandwich else "Lower eta by its square."
    )
    result.warnings += too_narrow(shortfalls, limit, names, remedy)
    return bool((shortfalls > 1 / limit).all())


def tolerated(count: int, noisy: bool) -> float:
    """Return the ratio of two sds that chance would seldom give, on so many units."""
    return 1 + math.hypot(0.2 if noisy else 0.11, 2.6 / math.sqrt(count))


def too_narrow(shortfalls: Tensor, limit: float, names: Sequence[Name], remedy: str) -> list[str]:
    """Word a warning about the parameters whose sd should be more than `limit` times as large."""
    narrow = [name for name, own in zip(names, shortfalls.tolist(), strict=True) if own > limit]
    worst = float(shortfalls.nan_to_num(1).max())
    if not narrow:
        return []
    return [
        f"One eta does not suit all parameters. The intervals of {listing(narrow)} should be up to "
        f"{worst:.2g} times as wide, and cover as little as {math.erf(1.96 / worst / 2**0.5):.0%}. "
        + remedy
    ]


def coordinate_names(space: Space, names: Mapping[str, Sequence[Name]]) -> list[Name]:
    """Name the unconstrained coordinates by their entries, or else by their sites."""
    found: list[Name] = []
    for site, shape in space.shapes.items():
        own = names.get(site, [])
        found += own if len(own) == shape.numel() else [site] * shape.numel()
    return found


def _listed(message: str | None) -> list[str]:
    return [message] if message else []
