"""A differentiable Laplace fit that starts from the last one, for use inside a training loop.

One run of the model shows whether it does as before on other values. If so, all that the last fit
found out about it holds, and Newton's method goes on from that fit's mode.
"""

import contextlib
import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchgb.core.latents.space import Space
from torchgb.core.latents.supports import elementwise
from torchgb.core.latents.wrapper import Wrapper
from torchgb.core.placement import on_device
from torchgb.infer.calibration.choose import Calibration
from torchgb.infer.density.coordinates import Coordinates
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.derivatives import mode, origins
from torchgb.infer.derivatives.linked import Linked, Origin, slopes_of
from torchgb.infer.derivatives.slopes import Slopes
from torchgb.infer.engines import Outcome, finish
from torchgb.infer.factor import unscaled, with_eta
from torchgb.infer.laplace import standard_noise
from torchgb.infer.mcmc.model_chains import Draws
from torchgb.infer.plan import Plan


class Repeat(NamedTuple):
    """What a fit keeps for the next."""

    function: Callable[..., Any]  # The user's model.
    coordinates: Coordinates
    model: PreparedModel  # With its own eta.
    structure: tuple
    position: torch.Tensor

    @classmethod
    def of(
        cls, function: Any, coordinates: Coordinates, plan: Plan, outcome: Outcome
    ) -> "Repeat | None":
        """Return None unless the fit has settled at a smooth mode, under a given eta."""
        drawn, model = outcome.drawn, unscaled(outcome.model)[0]
        if not (_suits(plan) and isinstance(drawn.approximation, tuple)):
            return None
        if (
            drawn.convergence_warning
            or model.summed
            or _around(model.function, function, function) is None
        ):
            return None
        first, found = drawn.approximation
        slopes, structure, _ = _rehearsed(model, plan, found.position)
        same = slopes.rehearsal.signature == first.rehearsal.signature
        return cls(function, coordinates, model, structure, found.position) if same else None

    def __call__(
        self, function: Any, args: tuple, kwargs: Mapping[str, Any], plan: Plan, seed: int
    ) -> "tuple[Outcome, Repeat] | None":
        """Fit a model on its arguments. Return None if that needs a fit from the start."""
        if not _suits(plan):
            return None
        own = _around(self.model.function, self.function, function)
        model, found = replace(self.model, function=own, args=args, kwargs=kwargs), None
        with on_device(model.device):
            with contextlib.suppress(Exception):  # A whole fit says what is wrong.
                slopes, structure, eta = _rehearsed(model, plan, self.position)
                slopes.trusted = True
                if structure == self.structure and slopes.rehearsal.results[0].isfinite():
                    found = mode.newton(slopes, self.position, origins.tolerance(self.coordinates))
            if found is None:
                return None
            outcome = _drawn(self.coordinates, model, slopes, found, plan, seed)
        kept = self._replace(function=function, model=model, position=found.position)
        return outcome._replace(chosen=Calibration(eta)), kept


def _suits(plan: Plan) -> bool:
    given = not (isinstance(plan.eta, str) or plan.adjust or plan.design)
    return plan.differentiable and plan.method == "laplace" and given


def _drawn(
    coordinates: Coordinates,
    model: PreparedModel,
    slopes: Slopes,
    found: mode.Mode,
    plan: Plan,
    seed: int,
) -> Outcome:
    noise = standard_noise(seed, *plan.shape, len(found.position)).to(found.factor).flatten(0, 1)
    mean, factor = mode.moving(slopes, found)
    moving = torch.addmm(mean, noise, factor.T)
    positions = moving.detach()
    state = Space(model.sites.values()).constrain(positions)[0]
    info = {"log_density": found.log_density, "smoothed": False}
    drawn = Draws({name: own.unflatten(0, plan.shape) for name, own in state.items()}, info)
    finish(coordinates, model, drawn)
    origin = Origin(positions, (mean, factor, moving))
    final = {name: own.flatten(0, 1) for name, own in drawn.values.items()}
    return Outcome(
        "laplace",
        Calibration(1.0),
        drawn,
        model,
        Linked(coordinates, model, model, origin, state, final),
    )


def _rehearsed(
    model: PreparedModel, plan: Plan, position: torch.Tensor
) -> tuple[Slopes, tuple, float]:
    """Return the density's slopes, all about the model that must stay as it is, and its eta."""
    noting = _Noting(model.function)
    model = replace(model, function=noting)
    given = isinstance(plan.eta, float)
    slopes = slopes_of(
        with_eta(model, plan.eta) if isinstance(plan.eta, float) else model, position
    )
    own = next(iter(noting.etas.values()), (1.0, True))[0]
    etas = noting.etas if given else [was_given for _, was_given in noting.etas.values()]
    structure = slopes.rehearsal.signature, dict(noting.supports), given, copy.copy(etas)
    return slopes, structure, plan.eta if isinstance(plan.eta, float) else own


def _around(outer: Any, old: Any, new: Any) -> Any:
    """Return `new` in the wrappers that `outer` puts around `old`, if it is made so."""
    if outer is old:
        return new
    if not isinstance(outer, Wrapper) or (inner := _around(outer.plain, old, new)) is None:
        return None
    outer = copy.copy(outer)
    outer.plain = inner
    return outer


class _Noting(Wrapper):
    """Notes what a run's operations do not show: each site's support, and each loss's eta."""

    def __init__(self, plain: Callable[..., Any]) -> None:
        super().__init__(plain)
        self.supports: dict[str, Any] = {}
        self.etas: dict[str, tuple[float, bool]] = {}

    def _pyro_sample(self, msg: Any) -> None:
        if "eta" in msg["infer"]:
            self.etas.setdefault(msg["name"], (msg["infer"]["eta"], msg["infer"]["eta_given"]))
        elif not msg["is_observed"] and msg["name"] not in self.supports:
            support = elementwise(getattr(msg["fn"], "support", None))
            bounds = (getattr(support, side, None) for side in ("lower_bound", "upper_bound"))
            own = (x.tolist() if isinstance(x, torch.Tensor) else x for x in bounds)
            self.supports[msg["name"]] = type(support), *own
