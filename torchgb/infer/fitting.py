"""`fit`: trace a Pyro model, choose eta, run an engine, and name the result."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchgb.core import checks
from torchgb.core.errors import InputError, listing, warn_caller
from torchgb.core.fit import Fit, Name
from torchgb.core.latents.sites import Values
from torchgb.core.memory import fits_in_memory
from torchgb.core.placement import as_tensor, placed, placement
from torchgb.core.precision import widened
from torchgb.core.random import resolve_seed
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import Ranks, join
from torchgb.core.tables.columns import check_orders
from torchgb.infer.calibration.design import chosen_weights
from torchgb.infer.density import fingerprint, shards
from torchgb.infer.density.coordinates import Coordinates
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.density.float64 import traced
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import naming_indices
from torchgb.infer.engines import Outcome, infer
from torchgb.infer.factor import WEIGHTS, WithRate, check_weights, weighted
from torchgb.infer.hosting import small_model_on_cpu
from torchgb.infer.mcmc.gibbs.sweep import Updates
from torchgb.infer.mcmc.model_chains import Draws
from torchgb.infer.plan import EXACT, Plan, read_plan
from torchgb.infer.repeat import Repeat
from torchgb.infer.rows import checksums, norms, outline
from torchgb.infer.tables import index_of, named_fit

_DETACHED = (
    "The data require a gradient, and none passes through this fit. Pass differentiable=True, or "
    "else detach them."
)


@entry_point
def fit(
    model: Callable[..., Any],
    *args: Any,
    kwargs: Mapping[str, Any] | None = None,
    method: str | None = None,
    eta: float | str | torch.Tensor | None = None,
    adjust: bool | None = None,
    weights: Any = None,
    sampling_weights: Any = None,
    frequency_weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    lags: int | str | None = None,
    replicates: int = 400,
    chains: int = 8,
    draws: int = 500,
    warmup: int = 200,
    max_thin: int | None = None,
    target_accept: float | None = None,
    max_tree_depth: int | None = None,
    updates: Updates | None = None,
    sum_out: bool | None = None,
    temperatures: int | None = None,
    guide: Any = None,
    steps: int | None = None,
    starts: int | None = None,
    optim: Any = None,
    particles: int | None = None,
    minibatch: Mapping[str, Any] | None = None,
    init: Mapping[str, Any] | Fit | None = None,
    differentiable: bool = False,
    names: Mapping[str, Sequence[Name]] | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool | str = False,
    log_dir: str | os.PathLike[str] | None = None,
    writer: Any = None,
    progress: bool | None = None,
    backend: str | None = None,
    **stray: Any,
) -> Fit:
    """Draw from the posterior of a Pyro model, with or without a `loss_factor` site.

    Args:
        model: The model. Its `pyro.param` values are learned by "svi", and else held fixed.
            Either way there is a warning.
        *args: Its arguments. Arrays, Series and DataFrames become tensors.
        kwargs: Its keyword arguments.
        method: "nuts", "hmc", "gibbs", "svi" or "laplace". By default "nuts", and on a GPU "hmc";
            or "gibbs" if discrete sites are not summed out or the loss has no gradient. If all
            sites are summed out, the draws are exact and independent.
        eta: Replaces the loss site's learning rate. "calibrate" picks it and adjusts the draws, so
            that each parameter's interval holds. That is the default if the site was given none.
            "sandwich", "bootstrap" and "coverage" only pick it.
        adjust: Whether to stretch the draws to the sandwich covariance. By default, only for
            eta="calibrate".
        weights: A weight for each entry of the loss. Calibration takes them for a survey's, and
            refuses whole numbers, which could be either of the next two.
        sampling_weights: The same, for a survey's weights.
        frequency_weights: The same, for how many identical rows each stands for.
        clusters: An id for each row. Rows with one id may be correlated in any way. This and the
            next two imply eta="calibrate", or with a number for eta, `adjust`.
        strata: An id for each row, if the clusters or rows were sampled within strata.
        lags: For rows in time order: how far apart they may be correlated, or "auto".
        replicates: The number of bootstrap data sets.
        chains: The number of chains.
        draws: Draws kept per chain.
        warmup: Iterations that tune a sampler and are dropped.
        max_thin: A sampler that has not converged doubles its run, and thins it to `draws`, until
            it is this many times as long. By default 8, or 32 if it is close by then.
        target_accept: For "nuts" and "hmc": the mean acceptance to which the step size is tuned.
            By default 0.85. A higher one gives smaller steps.
        max_tree_depth: For those: the most doublings of a trajectory. By default 10.
        updates: For "gibbs": as in `Gibbs`.
        sum_out: Whether to sum the discrete sites out, and draw them afterwards. By default that is
            done where it is cheap, and no continuous site's prior depends on them.
        temperatures: For "gibbs": with more than one, parallel tempering lets chains cross between
            modes. By default a small model gets them if it does not converge without.
        guide: For "svi": "full", "low-rank", "mean-field", or any guide. That is trained in place.
        steps: For "svi": the most steps to take. By default 20,000, or more if they are quick.
        optim: For "svi": a Pyro optimiser in place of Adam. Its rates fall as the fit settles.
        particles: For "svi": the draws in each step.
        starts: For "svi" on discrete sites that are not summed out: from how many starts the best
            ELBO is kept. By default 4 if there are continuous sites too, and else 1.
        minibatch: For "svi": keyword arguments that make the model subsample. Only the steps get
            them, so that calibration sees all the data.
        init: Values at which the chains or the optimiser start, by site. Or an earlier fit.
        differentiable: Whether the draws carry gradients, to every tensor that the density reads.
        names: By site, a name for each entry of a vector. By default a DataFrame's columns, if just
            one site is a vector of that length.
        seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
        device: Where to put the data and the draws. By default, where the data are. A small model
            is taken from a GPU to the CPU while it is fitted, unless backend="torch".
        checkpoint: A file in which the run is saved as it goes, and from which it resumes.
        distributed: Under `torchrun`: True if all ranks have the same data, to split the chains
            and replicates; "shards" if each has rows of its own.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
        backend: "compiled" runs the density as native code, and "torch" as it is. By default it is
            compiled where that is possible and quicker. `info["backend"]` says which ran.
        **stray: Refused. The model's own keyword arguments go in `kwargs`.
    """
    arguments = dict(locals())
    shared = {"weights": weights, "clusters": clusters, "strata": strata, "lags": lags}
    checks.model_keywords(model, args, kwargs or {}, stray, shared)
    data = [*args, *(kwargs or {}).values()]
    plan, engine = read_plan(arguments, index_of(data)), Backend(backend)
    kind, weights = chosen_weights(
        weights=weights, sampling_weights=sampling_weights, frequency_weights=frequency_weights
    )
    check_orders([*data, weights])
    ranks = join(distributed, shards=True)
    monitor = Monitor("fit", log_dir, writer, progress, checkpoint, ranks)
    tracked, last = torch.is_grad_enabled(), init if isinstance(init, Fit) else None
    with torch.inference_mode(False), torch.enable_grad():
        call = _Call.of(model, args, kwargs or {}, weights, device, ranks)
        if differentiable and isinstance(eta, torch.Tensor):
            call = call._replace(model=WithRate(call.model, eta))
        if weights is not None:
            plan = plan._replace(design=plan.design.weighted(kind, call.data[-1]))
        found = last and _repeated(last, call, plan, engine, seed, monitor)
        if not found:
            start = _last_draw(last) if last else init
            found = _afresh(call, plan, (names, args), start, engine, seed, monitor)
        result, outcome = found
        if outcome.linked and tracked:
            result._linked = linked = outcome.linked
            result.draws = {name: x.unflatten(0, plan.shape) for name, x in linked.draws.items()}
        if device is not None or (call.home is not None and call.home != outcome.model.device):
            home = call.home or checks.device(device)
            result.draws = {name: value.to(home) for name, value in result.draws.items()}

    result._extras |= {"weighted": True} if weights is not None else {}
    engine.report(result)
    held = [] if differentiable else _point_estimates(outcome.model, "learned" in result.info)
    _warn(result, held + outcome.chosen.warnings, outcome.drawn)
    if (
        tracked
        and not differentiable
        and any(getattr(x, "requires_grad", False) for x in (*data, weights, eta))
    ):
        result.notes.append(_DETACHED)
        warn_caller(_DETACHED)
    return result


def _afresh(
    call: "_Call",
    plan: Plan,
    naming: tuple,
    init: Any,
    engine: Backend,
    seed: int | None,
    monitor: Monitor,
) -> tuple[Fit, Outcome]:
    coordinates, plan = _traced(call, init, plan, engine.wanted, monitor)
    whole = replace(shards.among(coordinates.model, call.ranks), backend=engine)
    shown = {name: value[None, None] for name, value in coordinates.plain.values.items()}
    result = named_fit(shown, *naming)
    seed, plan = _begin(whole, plan, {"init": init, "backend": engine.wanted}, seed, monitor)
    rows = {name: result._row_names(name) for name in shown}
    run = functools.partial(infer, coordinates, whole, plan, rows, seed, monitor)
    with monitor, naming_indices():
        outcome = engine.run(run, whole.device, monitor.checkpoint)
    result._extras = outline(coordinates.plain)
    if "local" not in result._extras and call.home in (None, whole.device):
        result._repeat = Repeat.of(call.model, coordinates, plan, outcome)
    _filled(result, outcome, plan, seed)
    if "learned" not in result.info and not call.ranks.sharded:
        result._extras["checksums"] = checksums(coordinates.plain, result)
    return result, outcome


def _repeated(
    last: Fit, call: "_Call", plan: Plan, engine: Backend, seed: int | None, monitor: Monitor
) -> tuple[Fit, Outcome] | None:
    repeat, seed = last._repeat, resolve_seed(seed)
    if not repeat or monitor.checkpoint.path or call.ranks.size > 1:
        return None
    if engine.wanted != (backend := repeat.model.backend).wanted:
        return None
    if not (found := repeat(call.model, *call.split(call.data), plan, seed)):
        return None
    result = Fit({}, 1.0, _axes=last._axes, _labels=last._labels)
    result._extras = {"deterministic": last._extras["deterministic"]}
    outcome, result._repeat = found
    engine.compiles, engine.reason = backend.compiles, backend.reason
    _filled(result, outcome, plan, seed)
    result._extras["norms"] = norms(*call.split(call.data))  # Checksums would cost another run.
    with monitor:
        monitor.scalars(
            "laplace", {"log_density": result.info["log_density"], "eta": result.eta}, 0
        )
    return result, outcome


def _last_draw(fit: Fit) -> Values:
    return {name: draws[0, -1].detach() for name, draws in fit.get_samples(True).items()}


def _filled(result: Fit, outcome: Outcome, plan: Plan, seed: int) -> Fit:
    method, chosen, drawn = outcome[:3]
    result.draws, result.eta = drawn.values, chosen.eta
    result._store(sample_stats=drawn.statistics, unadjusted=drawn.unadjusted)
    result.info = {"method": method, "approximate": method not in EXACT, "seed": seed} | drawn.info
    result.info |= {"calibration": chosen.method, "adjusted": chosen.adjustment is not None}
    calibrated = chosen.method is not None or chosen.adjustment is not None
    result.info |= {"calibrated": calibrated and chosen.holds} | plan.design.info
    return result


class _Call(NamedTuple):
    """A model with its arguments as tensors. The last of those are passed under `keys`."""

    model: Callable[..., Any]
    data: list[Any]
    keys: list[str]
    home: torch.device | None  # Where they are.
    ranks: Ranks

    def split(self, data: Sequence[Any]) -> tuple[tuple, dict[str, Any]]:
        """Return the data, or copies of them, as arguments and keyword arguments."""
        count = len(data) - len(self.keys)
        return tuple(data[:count]), dict(zip(self.keys, data[count:], strict=True))

    @classmethod
    def of(
        cls,
        model: Callable[..., Any],
        args: tuple,
        kwargs: Mapping[str, Any],
        weights: Any,
        device: Any,
        ranks: Ranks,
    ) -> "_Call":
        data = [as_tensor(widened(part)) for part in (*args, *kwargs.values())]
        data, ranks = shards.with_rows(data, ranks)
        if device is not None:
            data = [placed(part, checks.device(device), None) for part in data]
        keys, home = list(kwargs), placement(data)[0]
        with ranks.together():
            if weights is not None:
                data = [*data, check_weights(weights, *placement(data))]
                model, keys = weighted(model), [*keys, WEIGHTS]
        return cls(model, data, keys, home, ranks)


def _traced(
    call: _Call, init: Any, plan: Plan, backend: str | None, monitor: Monitor
) -> tuple[Coordinates, Plan]:
    """Trace the model where it is to run, and give it coordinates of our own if it may have any."""

    def trace(data: Sequence[Any]) -> list[PreparedModel]:
        return [traced(call.model, *call.split(data), init)]

    own = [plan.guide, *(plan.updates or {}).values()]  # The user's objects stay where they are.
    movable = all(isinstance(part, str | None) for part in own)
    copies = small_model_on_cpu(trace, call.data, call.home, backend, monitor) if movable else None
    re_expressed = monitor.checkpoint.begun_with("re-expressing", True) and movable
    with call.ranks.together():
        [model] = trace(copies or call.data)
        coordinates = Coordinates(model, re_expressed, re_expressed, plan.differentiable)
    return coordinates, plan._replace(re_expressed=re_expressed)


def _begin(
    model: PreparedModel, plan: Plan, facts: dict[str, Any], seed: int | None, monitor: Monitor
) -> tuple[int, Plan]:
    """Hold any checkpoint to this fit. Return the seed, and the plan under which it goes on."""
    fits_in_memory(
        24 * plan.chains * plan.draws * sum(value.numel() for value in model.values.values()),
        f"{plan.chains} x {plan.draws} draws of {listing(model.sites)}",
        "Keep fewer chains or draws.",
    )
    options, checkpoint = plan.options, monitor.checkpoint
    optim = options.pop("optim")
    facts["optim"] = optim and [optim.pt_optim_constructor.__name__, optim.pt_optim_args]
    facts = options | facts | plan.design.facts
    facts["frequency weights"] = plan.design.counts is not None
    seed = monitor.begin(seed, model.device, lambda: facts | fingerprint.facts(model))
    checkpoint.hold_to(functools.partial(fingerprint.densities_at, model))
    plan = plan._replace(
        **{name: checkpoint.begun_with(name, own) for name, own in options.items()}
    )
    if plan.eta is None and checkpoint.begun_with("calibrating by default", True):
        plan = plan._replace(eta=_default_eta(model))
    return seed, plan


def _warn(result: Fit, messages: list[str], drawn: Draws) -> None:
    for message in messages + drawn.warnings:
        result._warn(message)
    if drawn.convergence_warning:
        result._warn(drawn.convergence_warning, unconverged=True)
    elif lost := drawn.info.get("divergences") or drawn.info.get("non_finite_steps"):
        result._warn(
            f"{lost} steps diverged or met a NaN density, and were not taken. If the posterior "
            "reaches there, constrain the parameters. fit.plot('pairs') shows where."
        )


def _default_eta(model: PreparedModel) -> str | None:
    """A loss has no natural scale, so one that was given no eta is calibrated."""
    if not model.open_etas:
        return None
    if len(model.etas) > 1 or model.subsampled:
        cause = "a plate is subsampled" if model.subsampled else "the model has several losses"
        raise InputError(
            f"The loss at {listing(model.open_etas)} was given no eta, and cannot be calibrated, "
            f"since {cause}. Give it one: eta=1 takes the loss for minus a log likelihood."
        )
    return "calibrate"


def _point_estimates(model: PreparedModel, learned: bool) -> list[str]:
    if not model.parameters:
        return []
    state, other = ("were learned", "") if learned else ("are held fixed", ", or train them first")
    said = (
        f"The pyro.param sites {listing(model.parameters)} {state}, so their uncertainty is "
        f"left out. Give each a prior, with pyro.sample{other}."
    )
    if model.inherited:
        said += (
            f" {listing(model.inherited)} come from Pyro's store, and differ from the values that "
            "this model starts them at. If they are another model's, call pyro.clear_param_store()."
        )
    return [said]
