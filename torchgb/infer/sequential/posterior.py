"""The sequential Gibbs posterior: a product of stages, each normalised given the earlier ones.

Winter, Melikechi and Dunson 2023, "Sequential Gibbs Posteriors with Applications to Principal
Component Analysis". It is a cut posterior, and not the joint one of the summed losses.
"""

import functools
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit, Name
from torchgb.core.placement import CPU, on_device, placed, placement
from torchgb.core.random import GlobalStreams, seeded
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import join
from torchgb.core.runtime.visits import outermost
from torchgb.infer.calibration.design import read_design
from torchgb.infer.density.evaluation.backend import Backend
from torchgb.infer.factor import check_weights
from torchgb.infer.hosting import small_model_on_cpu
from torchgb.infer.plan import check_eta
from torchgb.infer.posterior import GibbsPosterior
from torchgb.infer.sequential.run import PATH_LENGTH, Stagewise
from torchgb.infer.sequential.stage import (
    AdjustedStage,
    Stage,
    stage_densities,
    stage_facts,
    structures,
)
from torchgb.infer.tables import as_data, index_of, named_fit

_LEAST_DRAWS = 1000  # For the radii and for the check on mixing, however few are kept.


class SequentialPosterior:
    """Stages that each have a loss, a prior and an eta, and see the earlier stages' values.

    Args:
        stages: `Stage`s in order. A `GibbsPosterior` serves too.
    """

    def __init__(self, stages: Sequence[Stage | GibbsPosterior]) -> None:
        listed = isinstance(stages, Sequence) and len(stages) > 0
        if not listed or not all(isinstance(part, Stage | GibbsPosterior) for part in stages):
            raise InputError("stages must be a list of torchgb.Stage(loss, prior, eta).")
        self.stages = [part if isinstance(part, Stage) else _as_stage(part) for part in stages]

    @entry_point
    def fit(
        self,
        *data: Any,
        method: str = "chains",
        eta: Any = None,
        weights: Any = None,
        clusters: Any = None,
        strata: Any = None,
        lags: int | str | None = None,
        draws: int = 2000,
        replicates: int = 1000,
        init: Mapping[str, Any] | None = None,
        names: Mapping[str, Sequence[Name]] | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        distributed: bool = False,
        log_dir: str | os.PathLike[str] | None = None,
        writer: Any = None,
        progress: bool | None = None,
        backend: str | None = None,
    ) -> Fit:
        """Draw from the posterior. The result's `eta` has each stage's rate.

        Args:
            *data: What every stage's loss takes after the parameters.
            method: For the stages that supply no conditional: "chains" runs a short chain per
                earlier draw, "path" leads each chain from one earlier draw to the next, and
                "laplace" is the Gaussian large-sample approximation.
            eta: Replaces the stages' rates: a number or "calibrate", or a list with one per stage.
            weights: A weight for each entry of every stage's loss. A conditional does not get them.
            clusters: An id for each row. Rows with one id are resampled together.
            strata: An id for each row, if the clusters or rows were sampled within strata.
            lags: For rows in time order: how far apart they may be correlated, or "auto".
            draws: The number of draws. They come as one chain.
            replicates: The number of bootstrap data sets.
            init: Values to start near, by parameter.
            names: By parameter, a name for each entry of a vector.
            seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
            device: Where to put the data and the draws, as in `torchgb.infer.fit`.
            checkpoint: A file in which each finished stage is saved, and from which a run resumes.
            distributed: Whether the ranks of a `torchrun` job split the chains and replicates.
            log_dir: A folder for TensorBoard.
            writer: A `SummaryWriter` of your own, in place of `log_dir`.
            progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
            backend: "compiled" or "torch", as in `torchgb.infer.fit`.
        """
        method = checks.one_of("method", method, ["chains", "path", "laplace"])
        draws, rates = checks.whole("draws", draws, 10), self._rates(eta)
        replicates = checks.whole("replicates", replicates, least=40)
        design = read_design(clusters, strata, lags, index_of(data))
        if design and "calibrate" not in rates and not isinstance(self.stages[0], AdjustedStage):
            raise InputError(
                "clusters, strata and lags act through calibration. Pass eta='calibrate' too."
            )
        count = PATH_LENGTH * math.ceil(max(draws, _LEAST_DRAWS) / PATH_LENGTH)
        monitor = Monitor("sequential", log_dir, writer, progress, checkpoint, join(distributed))
        settings = {"method": method, "eta": rates, "draws": count, "replicates": replicates}
        engine, settings["backend"] = Backend(backend), backend
        settings |= design.facts

        with torch.inference_mode(False), torch.enable_grad():
            tensors = as_data(data, weights)
            home, dtype = placement(tensors)
            device = home = home if device is None else checks.device(device)
            tensors = [placed(t, home, dtype) if isinstance(t, Tensor) else t for t in tensors]
            trace = functools.partial(structures, self.stages, init=init or {})
            movable = not any(stage.conditional for stage in self.stages)
            if movable and (copies := small_model_on_cpu(trace, tensors, home, backend, monitor)):
                tensors, device = copies, CPU
            weights = None if weights is None else check_weights(weights, device, dtype)
            settings["weights"] = weights
            facts = functools.partial(stage_facts, self.stages, tensors, init or {})
            seed = monitor.begin(seed, device, lambda: settings | {"init": init} | facts())
            monitor.checkpoint.hold_to(functools.partial(stage_densities, self.stages, tensors))

            entries = {
                name: [f"{name}[{label}]" for label in own] for name, own in (names or {}).items()
            }

            def run_stages() -> Stagewise:
                run = Stagewise(
                    tensors,
                    method,
                    count,
                    replicates,
                    init or {},
                    monitor,
                    engine,
                    design,
                    weights,
                    entries,
                )
                with seeded(seed, device), on_device(device):
                    _add_stages(run, self.stages, rates, GlobalStreams(device), monitor)
                return run

            with monitor:
                run = engine.run(run_stages, device, monitor.checkpoint)

        outcomes = run.outcomes
        if unknown := [name for name in init or {} if name not in run.draws]:
            raise InputError(
                f"init names {listing(unknown)}, but the stages have {listing(run.draws)}."
            )
        fit = named_fit(
            {name: value[None, :draws].to(home) for name, value in run.draws.items()}, names, data
        )
        fit.eta = next(iter(fit.draws.values())).new_tensor([outcome.eta for outcome in outcomes])
        holds = all(outcome.info.get("holds", True) for outcome in outcomes)
        used = {outcome.info["method"] for outcome in outcomes}
        fit.info = {"method": method, "seed": seed, "calibrated": "calibrate" in rates and holds}
        fit.info |= design.info
        fit.info |= {
            "approximate": bool(used & {"path", "laplace"}),
            "independent": "path" not in used,
        }
        fit.info["stages"] = [outcome.info for outcome in outcomes]
        engine.report(fit)
        for message in design.notes():
            fit._warn(message)
        for at, outcome in enumerate(outcomes):
            title = f"Stage {at + 1} ({listing(outcome.info['parameters'])})"
            for message in outcome.warnings:
                fit._warn(f"{title}: {message}")
            if outcome.convergence_warning:
                fit._warn(f"{title}: {outcome.convergence_warning}", unconverged=True)
        return fit

    def _rates(self, eta: Any) -> list[float | str]:
        rates = checks.one_each("eta", eta, len(self.stages), "stages")
        return [
            check_eta(stage.eta if rate is None else rate, ["calibrate"])
            for stage, rate in zip(self.stages, rates, strict=True)
        ]


def _add_stages(
    run: Stagewise,
    stages: Sequence[Stage],
    rates: Sequence[float | str],
    streams: GlobalStreams,
    monitor: Monitor,
) -> None:
    monitor.checkpoint.follow(lambda: outermost({n: v[None] for n, v in run.draws.items()}))
    for at in monitor.checkpoint.loop("stages", len(rates), run=run, streams=streams):
        try:
            outcome = run.add(stages[at], rates[at], "calibrate" in rates[at:])
        except InputError as error:
            raise InputError(f"Stage {at + 1}: {error}") from error
        numbers = {name: value for name, value in outcome.info.items() if isinstance(value, float)}
        monitor.scalars("stages", numbers | {"eta": outcome.eta}, at + 1)


def _as_stage(posterior: GibbsPosterior) -> Stage:
    prior: Any = posterior.prior
    return Stage(posterior.loss, (lambda _: prior()) if callable(prior) else prior, posterior.eta)
