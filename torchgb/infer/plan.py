"""The options of `fit`, and whether a model's discrete sites are summed out under them."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
from pyro.optim import PyroOptim

from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.guides.gaussian import Continuous
from torchgb.infer.calibration import choose
from torchgb.infer.calibration.design import Design, read_design
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.enumeration.summed import Summed
from torchgb.infer.enumeration.tables import Intractable
from torchgb.infer.factor import with_eta
from torchgb.infer.mcmc.gibbs.sweep import Updates

HAMILTONIAN = ("nuts", "hmc")
METHODS = (*HAMILTONIAN, "gibbs", "svi", "laplace")
#: The methods that have no error but Monte Carlo's.
EXACT = (*HAMILTONIAN, "gibbs", "enumeration")
_OWNERS = {"updates": "gibbs", "temperatures": "gibbs"}  # The options of one method alone.
_OWNERS |= {"guide": "svi", "minibatch": "svi", "starts": "svi", "optim": "svi", "particles": "svi"}
_LEAST = {"chains": 1, "draws": 10, "warmup": 30, "max_thin": 1, "replicates": 40, "steps": 1}
_LEAST |= {"temperatures": 1, "starts": 1, "particles": 1, "max_tree_depth": 1}
_DEEPEST = 20


class Plan(NamedTuple):
    """The checked options of `fit`."""

    method: str | None
    eta: float | str | None
    adjust: bool | None
    replicates: int
    chains: int
    draws: int
    warmup: int
    max_thin: int | None
    target_accept: float | None
    max_tree_depth: int | None
    updates: Updates | None
    sum_out: bool | None
    temperatures: int | None
    guide: Any
    steps: int | None
    starts: int | None
    optim: Any
    particles: int | None
    minibatch: Mapping[str, Any] | None
    design: Design
    differentiable: bool
    re_expressed: bool = True  # Whether the model may run in float64, and in our own coordinates.

    @property
    def shape(self) -> tuple[int, int]:
        return self.chains, self.draws

    @property
    def options(self) -> dict[str, Any]:
        """Those that are arguments of `fit`."""
        return {name: getattr(self, name) for name in self._fields[:-3]}

    @property
    def insists_on_sum(self) -> bool:
        """Whether it cannot be carried out with discrete sites as they are."""
        calibrates = isinstance(self.eta, str) or self.adjust
        return bool(self.sum_out or calibrates or self.method in (*HAMILTONIAN, "laplace"))


def read_plan(given: Mapping[str, Any], index: pd.Index | None) -> Plan:
    """Check the arguments of `fit`. `index` is that of the data, if they are a table."""
    own = {name: given[name] for name in Plan._fields[:-3]}
    if own["temperatures"] is not None:
        own["method"] = own["method"] or "gibbs"
    if own["method"] is not None:
        checks.one_of("method", own["method"], METHODS)
    for name, owner in _OWNERS.items():
        if own[name] is not None and own["method"] != owner:
            raise InputError(f"{name} is for method={owner!r}. Pass that too, or leave {name} out.")
    if own["sum_out"] and own["method"] == "gibbs":
        raise InputError("Gibbs sampling sums nothing out. Leave sum_out or method out.")
    if own["optim"] is not None and type(own["optim"]) is not PyroOptim:
        raise InputError(
            "optim must be one of Pyro's optimisers, such as pyro.optim.Adam({'lr': 0.01}), and no "
            "scheduler: the fit lowers its rates."
        )
    for name, least in _LEAST.items():
        if own[name] is not None or name not in (*_OWNERS, "steps", "max_tree_depth", "max_thin"):
            own[name] = checks.whole(name, own[name], least=least)
    _check_tuning(own)
    eta, adjust = None if own["eta"] is None else check_eta(own["eta"]), own["adjust"]
    design = read_design(given["clusters"], given["strata"], given["lags"], index)
    if design and not isinstance(eta, str):
        if adjust is False:
            raise InputError(
                "With a number for eta, clusters, strata and lags act through the adjustment. "
                "Leave adjust out."
            )
        eta, adjust = (eta, True) if eta or adjust else ("calibrate", None)
    return Plan(
        **own | {"eta": eta, "adjust": adjust},
        design=design,
        differentiable=bool(given["differentiable"]),
    )


def _check_tuning(own: dict[str, Any]) -> None:
    given = [name for name in ("target_accept", "max_tree_depth") if own[name] is not None]
    if given and own["method"] not in (None, *HAMILTONIAN):
        raise InputError(f"{given[0]} is for 'nuts' and 'hmc'. Leave it out, or else method.")
    if own["target_accept"] is not None:
        own["target_accept"] = checks.fraction("target_accept", own["target_accept"])
    if (own["max_tree_depth"] or 0) > _DEEPEST:
        raise InputError(f"max_tree_depth counts doublings, and must be at most {_DEEPEST}.")


def check_eta(eta: Any, methods: Sequence[str] = choose.METHODS) -> float | str:
    """Return a learning rate, or the name of a way to choose it."""
    if isinstance(eta, str):
        return checks.one_of("eta, if not a number,", eta, methods)
    return checks.positive("eta", eta)


def summed_out(model: PreparedModel, plan: Plan) -> PreparedModel | None:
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


def _check(model: PreparedModel, plan: Plan) -> None:
    if model.subsampled or plan.minibatch or model.ranks.sharded:
        raise Intractable("each run of the model sees only part of the data")
    continuous = [name for name in model.sites if name not in model.discrete]
    if plan.method == "svi":
        own = isinstance(plan.guide, Continuous) and list(plan.guide.sites) == continuous
        if not continuous or not (own or isinstance(plan.guide, str | None)):
            raise Intractable("SVI would need a named or Gaussian guide, for continuous sites")
