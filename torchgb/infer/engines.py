"""Take a traced model through calibration, an engine and the adjustment."""

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchgb.compiler import Mismatch, Unsupported
from torchgb.core.diagnostics import MIN_ESS, ess_and_r_hat
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name, to_numpy
from torchgb.core.latents.observations import completed
from torchgb.core.latents.space import Space, probes
from torchgb.core.placement import on_device
from torchgb.core.random import GlobalStreams, seeded
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.visits import outermost
from torchgb.infer.calibration.choose import Calibration, calibrate
from torchgb.infer.calibration.events import with_slope
from torchgb.infer.density.coordinates import Coordinates
from torchgb.infer.density.float64 import in_float64, narrowed, too_coarse
from torchgb.infer.density.gradients import Fault, fault_between, nan_fault
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.density.prepared import PreparedModel, prepare_model
from torchgb.infer.density.replay import deterministic, refuse_subsampling
from torchgb.infer.density.sparse_priors import in_logs
from torchgb.infer.density.validity import out_of_range
from torchgb.infer.derivatives import origins
from torchgb.infer.derivatives.linked import Linked
from torchgb.infer.enumeration import labels, modes
from torchgb.infer.factor import unscaled, with_eta
from torchgb.infer.laplace import first_starts, laplace, standard_noise
from torchgb.infer.mcmc import model_chains
from torchgb.infer.mcmc.base import TARGET_ACCEPTANCE
from torchgb.infer.mcmc.convergence import ConvergenceCheck
from torchgb.infer.mcmc.gibbs import chains as gibbs
from torchgb.infer.mcmc.hamiltonian_chains import chains_for, nesting
from torchgb.infer.mcmc.model_chains import Draws
from torchgb.infer.mcmc.nuts import DEPTH, Tuning
from torchgb.infer.mcmc.run import convergence_warning
from torchgb.infer.plan import EXACT, HAMILTONIAN, Plan, summed_out
from torchgb.infer.vi.svi import fit_guide
from torchgb.infer.vi.training import Training

# The largest models on which Gibbs sampling is tried if NUTS fails, and tempering if that fails.
_MODERATE, _SMALL = 100_000, 5000
_TEMPERATURES = 8
_MOST_SLICED = 50  # Coordinates. With more, NUTS is tried even on a faulty gradient.
_MOST_WIDENED = 2**20  # The size of a model beyond which float64 would slow torch's steps down.
_CHECKED = 2**24  # The entries that may be spent on checking an approximation's draws.
_MOST_JUDGED = 100  # Elements of the sites that are summed out.


class Outcome(NamedTuple):
    method: str
    chosen: Calibration
    drawn: Draws
    model: PreparedModel  # As the engine saw it.
    linked: Linked | None  # The draws with their gradients, if those were asked for.


def infer(
    coordinates: Coordinates,
    model: PreparedModel,
    plan: Plan,
    names: Mapping[str, Sequence[Name]],
    seed: int,
    monitor: Monitor,
) -> Outcome:
    """Fit the model as planned.

    `model` is that of `coordinates`, with its ranks and backend. `names` are each site's entries'.
    """
    named = {  # An angle has two coordinates.
        name: [row for row in names[name] for _ in range(value.numel() // len(names[name]))]
        for name, value in model.values.items()
    }
    stepwise = plan.method == "svi" or not model.compiles
    if plan.re_expressed and not (stepwise and model.size > _MOST_WIDENED):
        model = in_float64(model)
    whole = model
    if plan.method in (None, *HAMILTONIAN, "laplace"):
        model = in_logs(model)
    with seeded(seed, model.device), on_device(model.device):
        if model.discrete:
            model = summed_out(model, plan) or whole
        symmetry, fault = _symmetry(model, whole, plan), None
        if model.summed and model.sites and not any(site.given for site in model.sites.values()):
            model.summed.modes = modes.search(LogJoint(model, "Summing out"), symmetry)
        if not model.sites and (isinstance(plan.eta, str) or plan.adjust):
            raise InputError("Calibration needs a continuous site. Give a number for eta.")
        in_parts = model.subsampled or plan.minibatch
        if not (model.discrete or model.summed or in_parts or plan.method == "gibbs"):
            model, fault = _with_sound_gradient(model)
        if plan.differentiable:
            origins.check(model, plan.method, plan.guide, fault)
        choose = functools.partial(
            calibrate, model, plan.eta, plan.adjust, plan.replicates, plan.design, monitor, named
        )
        chosen = monitor.checkpoint.once("calibration", choose, streams=GlobalStreams(model.device))
        if chosen.slope is not None:
            model, whole = with_slope(model, chosen.slope), with_slope(whole, chosen.slope)
        if chosen.adjustment and chosen.adjustment.tied:  # Its draws do not use a sampler's.
            plan = plan._replace(method=plan.method or "laplace")
        if plan.eta is not None:
            model, whole = with_eta(model, chosen.eta), with_eta(whole, chosen.eta)
        run = _Run(plan, chosen, named, symmetry, fault, monitor, coordinates, seed)
        method, drawn = run.first(model)
        if drawn.convergence_warning and whole.discrete and method in EXACT:
            method, drawn = run.again(whole, method, drawn)
        # With learned parameters, the density is not the one that a run starts with.
        if "learned" not in drawn.info:
            monitor.checkpoint.follow(functools.partial(outermost, dict(drawn.values)))
        state, linked, model = copy.copy(drawn), None, whole if method == "gibbs" else model
        finish(coordinates, whole, drawn)
        if plan.differentiable:
            linked = origins.linked(coordinates, model, whole, state, drawn.values)
    return Outcome(method, chosen, drawn, model, linked)


def _symmetry(model: PreparedModel, whole: PreparedModel, plan: Plan) -> labels.Labelling | None:
    """Return how a mixture's labels may be swapped, if the engine will meet that."""
    sampled = model.discrete and plan.method != "svi" and not model.subsampled
    found = labels.symmetry(whole) if sampled or (model.summed and model.sites) else None
    summed_whole = model.summed and found and not found.parts[1:]
    return None if summed_whole else found


def finish(coordinates: Coordinates, model: PreparedModel, drawn: Draws) -> None:
    """Turn the engine's draws into those of the user's own sites, in their own types."""
    plain, values, stretched = coordinates.plain, drawn.values, drawn.values.items()
    continuous = {n: v for n, v in values.items() if n in model.sites and n not in model.discrete}
    doubts = [drawn.convergence_warning, out_of_range(model, values), too_coarse(continuous)]
    drawn.convergence_warning = " ".join(filter(None, doubts)) or None
    values = coordinates.values(model, values) | deterministic(model, values)
    values |= completed(values, model.imputed)
    if model.widened:
        dtypes = {name: plain.laws[name].sample().dtype for name in plain.deterministic}
        dtypes |= {name: value.dtype for name, value in plain.values.items()}
        values = {name: narrowed(value, dtypes[name]) for name, value in values.items()}
    drawn.values = values
    if drawn.unadjusted:
        earlier = coordinates.values(model, {n: drawn.unadjusted.get(n, x) for n, x in stretched})
        drawn.unadjusted = {name: earlier[name].to(values[name]) for name in drawn.unadjusted}


def _with_sound_gradient(model: PreparedModel) -> tuple[PreparedModel, Fault | None]:
    """Guard the model if that rids its gradient of NaN. Return what fault is left."""
    target = LogJoint(model, "A gradient")
    far = fault = target.gradient_fault()
    if not fault and "where" in model.calls:  # Its branches may change only far from the centre.
        wide = 4 * modes.wide_spread(target.space)
        points = torch.cat([probes(target.space.centre, side * wide) for side in (-1, 1, -2, 2)])
        far = nan_fault(target.value_and_gradient, target.space, points)
    if far and far.kind == "NaN":
        guarded = replace(model, sites=dict(model.sites), guarded=True)
        if not LogJoint(guarded, "A gradient").gradient_fault():
            return guarded, None
    return model, fault


class _Run(NamedTuple):
    plan: Plan
    chosen: Calibration
    names: dict[str, list[Name]]  # Of each site's entries.
    symmetry: labels.Labelling | None
    fault: Fault | None  # Of the gradient.
    monitor: Monitor
    coordinates: Coordinates
    seed: int

    def first(self, model: PreparedModel) -> tuple[str, Draws]:
        """Run the method that was asked for, or else the one that suits."""
        plan, chosen, method = self.plan, self.chosen, self.plan.method
        if not model.sites:
            if model.backend:
                model.backend.compiles, model.backend.reason = (
                    False,
                    "exact draws need no compiling",
                )
            method, drawn = "enumeration", Draws({}, {"independent": True})
        elif method == "svi":
            stepped = model
            if plan.minibatch:
                kwargs = {**model.kwargs, **plan.minibatch}
                stepped = prepare_model(model.function, model.args, kwargs)
            learns = any(leaf.requires_grad for leaf in model.parameters.values()) and not (
                chosen.method or chosen.adjustment or model.ranks.sharded or plan.differentiable
            )
            learns = learns and self.monitor.checkpoint.begun_with("learning", True)
            training = Training(
                plan.steps, plan.starts, plan.optim, plan.particles, learns, chosen.eta
            )
            options = plan.guide, training, plan.shape, self.monitor
            drawn = fit_guide(model, stepped, *options, checked=not chosen.adjustment)
        elif method == "laplace":
            drawn = self._laplace(model)
        else:
            method = method or self._sampler(model)
            drawn = self._sample(model, method, plan.temperatures or 1)
            if self.fault and method == "gibbs" and not model.etas:
                drawn.warnings.append(f"{self.fault} So it was sampled without, which is slower.")
        in_parts = model.subsampled or plan.minibatch or model.ranks.sharded
        if method not in EXACT and not (model.discrete or in_parts):
            drawn.convergence_warning = self._unfitted(model, drawn) or drawn.convergence_warning
        if chosen.adjustment:
            space = Space(model.sites.values())
            adjusted = chosen.adjustment.adjusted(space.unconstrain(drawn.values), method in EXACT)
            drawn.unadjusted, drawn.values = drawn.values, space.constrain(adjusted)[0]
        if model.summed:
            self._add_discrete(model, method, drawn)
        return method, drawn

    def _sampler(self, model: PreparedModel) -> str:
        if model.discrete:
            return "gibbs"
        target = LogJoint(model, "NUTS")
        batched = model.device is not None and model.device.type == "cuda"
        usual = "hmc" if batched and self.monitor.checkpoint.begun_with("hmc", True) else "nuts"
        if self.chosen.adjustment or (
            self.fault and target.space.size > _MOST_SLICED and not model.etas
        ):
            return usual
        return "gibbs" if self.fault or target.without_gradient() else usual

    def _unfitted(self, model: PreparedModel, drawn: Draws) -> str | None:
        """Say so if an approximation has followed a gradient that leaves something out."""
        with seeded(0, model.device):
            target = LogJoint(model, "An approximation")
            if flat := target.without_gradient():
                return (
                    f"The loss has no gradient in {listing(flat)}, so this method has not fitted "
                    "those. Use method='gibbs'."
                )
            if not (fault := self.fault) and drawn.values.keys() >= model.sites.keys():
                some = target.space.unconstrain({n: v[0, :64] for n, v in drawn.values.items()})
                some = some[: max(8, _CHECKED // model.size) // 2 * 2]
                if (share := float((~target.value(some).isfinite()).double().mean())) > 0.04:
                    return (
                        f"The model has no density at {share:.0%} of this approximation's draws, "
                        "which reach beyond an edge. Bound the priors, or use method='gibbs'."
                    )
                fault = fault_between(target.value_and_gradient, target.space, some[:16])
        return f"{fault} This method follows the gradient, so it is off." if fault else None

    def again(self, model: PreparedModel, method: str, drawn: Draws) -> tuple[str, Draws]:
        """Try joint moves and tempering on a small model, or else say that they may help."""
        plan, chains, draws = self.plan, *self.plan.shape
        free = not (plan.temperatures or plan.updates or plan.insists_on_sum)
        tries = [1] if method != "gibbs" and model.size <= _MODERATE else []
        if model.size <= _SMALL:
            tries.append(_TEMPERATURES)
        may_retry = free and model.compiles and chains * draws > 2 * MIN_ESS
        try:
            for count in tries if may_retry else []:
                if not (other := self._sample(model, "gibbs", count)).convergence_warning:
                    return "gibbs", other
        except Mismatch:
            raise
        except Unsupported:
            pass
        if (plan.temperatures or 1) == 1:
            drawn.convergence_warning = (
                f"{drawn.convergence_warning} If chains are stuck in separate modes, try "
                f"method='gibbs' with temperatures={_TEMPERATURES} or more."
            )
        return method, drawn

    def _sample(self, model: PreparedModel, method: str, temperatures: int) -> Draws:
        plan, adjustment = self.plan, self.chosen.adjustment
        refuse_subsampling(model, f"method={method!r}")
        names = [row for name in model.sites for row in self.names[name]]
        judge = ConvergenceCheck(model, len(names), self.symmetry)
        sampler: Any
        near, nested, statistics = adjustment.posterior if adjustment else None, 1, ()
        if method in HAMILTONIAN:
            new = self.monitor.checkpoint.begun_with("centring", True)
            nested = nesting(model, *plan.shape) if method == "hmc" else 1
            tuning = Tuning(plan.target_accept or TARGET_ACCEPTANCE, plan.max_tree_depth or DEPTH)
            how = tuning, near, nested, new, self.symmetry
            sampler = chains_for(method, model, plan.chains, plan.warmup, *how)
            statistics = sampler.statistics if new else ()
        else:
            settings = plan.warmup, plan.updates, temperatures
            sampler = gibbs.gibbs_chains(model, plan.shape[0], *settings, self.symmetry)
            judge = judge._replace(certain=functools.partial(gibbs.certain, model, sampler))
        options: Any = {"draws": plan.shape[1], "max_thin": plan.max_thin, "eta": self.chosen.eta}
        options |= {"judge": judge, "nested": nested, "statistics": statistics}
        drawn = model_chains.sample(sampler, model, names, monitor=self.monitor, **options)
        if temperatures > 1:
            drawn.info["temperatures"] = temperatures
            drawn.info["least_swap_acceptance"] = sampler.sweep.ladder.least_acceptance
        return drawn

    def _add_discrete(self, model: PreparedModel, method: str, drawn: Draws) -> None:
        """Draw the sites that were summed out.

        Their conditionals are exact, so one that never moved is all but certain, unless it sets the
        prior of a continuous site. NUTS may then have missed a spike or a whole mode.
        """
        summed = model.summed
        assert summed is not None
        discrete = summed.draw(drawn.values, self.plan.shape, unscaled(model)[1])
        both = drawn.values | discrete
        drawn.values = {name: both[name] for name in summed.model.sites}
        drawn.info["summed_out"] = list(discrete)
        if method not in EXACT:
            drawn.convergence_warning = drawn.convergence_warning or modes.rivals_warning(
                summed.modes
            )
        if method not in HAMILTONIAN or drawn.convergence_warning:
            return
        few = [name for name in discrete if discrete[name][0, 0].numel() == 1][:_MOST_JUDGED]
        if judged := list(dict.fromkeys(summed.parents + few)):
            values = torch.cat(
                [discrete[name].reshape(*self.plan.shape, -1).double() for name in judged], 2
            )
            names = [row for name in judged for row in self.names[name]]
            ess, r_hat = ess_and_r_hat(to_numpy(values))
            parents = np.arange(len(names)) < sum(len(self.names[name]) for name in summed.parents)
            certain = np.isnan(ess) & ~parents
            ess[certain], r_hat[certain] = np.inf, 1.0
            drawn.convergence_warning = convergence_warning(names, ess, r_hat)

    def _laplace(self, model: PreparedModel) -> Draws:
        target, chosen = LogJoint(model, "The Laplace approximation"), self.chosen
        if target.without_gradient(partly=False):
            raise InputError(
                f"The loss at {listing(model.etas)} has no gradient. Use method='gibbs'."
            )
        if self.fault:
            raise InputError(f"{self.fault} Or use method='gibbs', which needs no gradient.")
        self.monitor.phase("finding the mode", 1)
        found = exact = None
        if chosen.adjustment:
            near = chosen.adjustment.posterior
        else:
            found = modes.explore(target, start := first_starts(target))
            near = laplace(target, start=found.positions[:1] if found else start)
        if self.plan.differentiable:
            near, exact = origins.at_mode(self.coordinates, model, near)
        log_density = float(target.value(near.mode.unsqueeze(0)))
        self.monitor.scalars("laplace", {"log_density": log_density, "eta": chosen.eta}, 0)
        noise = standard_noise(self.seed, *self.plan.shape, len(near.mode)).to(near.factor)
        return Draws(
            target.space.constrain(near.mode + (noise @ near.factor.T).to(near.mode))[0],
            {"log_density": log_density, "smoothed": not near.smooth},
            modes.rivals_warning(found),
            approximation=exact or near,
        )
