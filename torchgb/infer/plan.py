"""The options of `fit`, and whether a model's discrete sites are summed out under them."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from torchgb.core.errors import InputError
from torchgb.core.latents.sites import ModelStructure
from torchgb.guides.gaussian import Continuous
from torchgb.infer.calibration.design import Design
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.enumeration.summed import Summed
from torchgb.infer.enumeration.tables import Intractable
from torchgb.infer.factor import with_eta
from torchgb.infer.mcmc.gibbs.sweep import Updates

#: The methods that have no error but Monte Carlo's.
EXACT = ("nuts", "gibbs", "enumeration")


class Plan(NamedTuple):
    """The checked options of `fit`."""

    method: str | None
    eta: float | str | None
    adjust: bool | None
    replicates: int
    shape: tuple[int, int]  # Chains and draws.
    warmup: int
    max_thin: int
    updates: Updates | None
    sum_out: bool | None
    temperatures: int | None
    guide: Any
    steps: int
    starts: int | None
    minibatch: Mapping[str, Any] | None
    design: Design
    re_expressed: bool  # Whether the model may run in float64, and in coordinates of our own.

    @property
    def insists_on_sum(self) -> bool:
        """Whether it cannot be carried out with discrete sites as they are."""
        calibrates = isinstance(self.eta, str) or self.adjust
        return bool(self.sum_out or calibrates or self.method in ("nuts", "laplace"))


def summed_out(model: ModelStructure, plan: Plan) -> ModelStructure | None:
    """Return the model of the continuous sites alone, if the plan is to fit that."""
    if not model.discrete or plan.sum_out is False or plan.method == "gibbs" or plan.starts:
        return None
    if isinstance(plan.eta, float) and len(model.etas) == 1:
        # A given eta belongs inside the sum. `LogJoint` would take it out, as it does a chosen one.
        function = functools.partial(with_eta(model, plan.eta).function)
        model = replace(model, function=function, etas=dict.fromkeys(model.etas, plan.eta))
    marked = plan.method == "svi" and all(model.sites[n].enumerated for n in model.discrete)
    try:
        _check(model, plan)
        summed = Summed(model, patient=plan.insists_on_sum)
        # Such a sum leaves a prior with a spike or with separate modes, which NUTS cannot cross.
        if summed.parents and not (plan.insists_on_sum or marked):
            return None
        reduced = summed.reduced()
    except Intractable as error:
        if plan.insists_on_sum:
            raise InputError(
                f"The discrete sites cannot be summed out, since {error}. Use method='gibbs' "
                "with a number for eta."
            ) from error
        return None
    if reduced.sites:
        target = LogJoint(reduced, "Summing out")
        value, gradient = target.value_and_gradient(target.starts(4, optimise=False))
        if not gradient[value.isfinite()].isfinite().all():
            summed.model = replace(summed.model, guarded=True)
            return replace(reduced, sites=dict(reduced.sites), guarded=True)
    return reduced


def _check(model: ModelStructure, plan: Plan) -> None:
    if model.subsampled or plan.minibatch or model.ranks.sharded:
        raise Intractable("each run of the model sees only part of the data")
    continuous = [name for name in model.sites if name not in model.discrete]
    if plan.method == "svi":
        own = isinstance(plan.guide, Continuous) and list(plan.guide.sites) == continuous
        if not continuous or not (own or isinstance(plan.guide, str | None)):
            raise Intractable("SVI would need a named or Gaussian guide, for continuous sites")
