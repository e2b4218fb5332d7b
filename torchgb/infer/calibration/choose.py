"""Choose eta by one of the methods, and say whether the draws are to be adjusted."""

from dataclasses import dataclass, field

from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import ModelStructure
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.states import recorded
from torchgb.infer.calibration.bootstrap import match_coverage, match_radius
from torchgb.infer.calibration.sandwich import Sandwich, match_sandwich, sandwich_at
from torchgb.infer.factor import with_eta
from torchgb.infer.laplace import NoMode
from torchgb.infer.tracing.log_joint import LogJoint

METHODS = ("calibrate", "sandwich", "bootstrap", "coverage")

_LEAST_PER_PARAMETER = 10


@recorded("Calibration", "eta method adjustment warnings")
@dataclass
class Calibration:
    eta: float
    method: str | None = None
    adjustment: Sandwich | None = None
    warnings: list[str] = field(default_factory=list)


def calibrate(
    model: ModelStructure,
    eta: float | str | None,
    adjust: bool | None,
    replicates: int,
    monitor: Monitor,
) -> Calibration:
    """Resolve `eta`. None keeps the model's own."""
    own = next(iter(model.etas.values()), 1.0)
    if eta is None and not adjust:
        return Calibration(own)
    if len(model.etas) != 1:
        raise InputError(
            "eta= and adjust= need a model with exactly one loss_factor site, but this has "
            f"{listing(model.etas) or 'none'}. Sum the losses of the same rows, or join those of "
            "different rows with torch.cat."
        )
    if not isinstance(eta, str) and not adjust:
        return Calibration(eta or own)

    target = LogJoint(with_eta(model, 1.0), "Calibration")
    if target.lacks_gradient():
        if eta not in ("calibrate", "coverage") or adjust:
            raise InputError(
                f"The loss at site {listing(model.etas)} has no gradient, which the sandwich and "
                "the bootstrap fits need. Use eta='coverage' without adjust."
            )
        matched = match_coverage(target, None, replicates, monitor)
        result = Calibration(matched.eta, "coverage", warnings=_listed(matched.convergence_warning))
    elif not isinstance(eta, str):
        result = Calibration(eta or own, adjustment=sandwich_at(target, eta or own))
    else:
        result = _search(target, eta, replicates, monitor)
        if not (eta == "calibrate" if adjust is None else adjust):
            result.adjustment = None
        elif result.adjustment is None:
            result.adjustment = sandwich_at(target, result.eta)
    if target.observations < _LEAST_PER_PARAMETER * target.space.size:
        result.warnings.append(
            f"Calibration rests on {target.observations} observations for {target.space.size} "
            f"parameters. With fewer than {_LEAST_PER_PARAMETER} each, intervals may not hold."
        )
    return result


def _search(target: LogJoint, method: str, replicates: int, monitor: Monitor) -> Calibration:
    if method in ("calibrate", "sandwich"):
        sandwich = match_sandwich(target, monitor)
        return Calibration(sandwich.eta, "sandwich", sandwich)
    # The sandwich gives these two their start. Its steps stay out of their log.
    unlogged = Monitor("", progress=False)
    if method == "bootstrap":
        matched = match_radius(target, match_sandwich(target, unlogged), replicates, monitor)
    else:
        try:
            start = match_sandwich(target, unlogged)
        except NoMode:
            start = None
        matched = match_coverage(target, start, replicates, monitor)
    return Calibration(matched.eta, method, warnings=_listed(matched.convergence_warning))


def _listed(message: str | None) -> list[str]:
    return [message] if message else []
