"""Fit everybody and then each group, and gather what a reader should be told."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchgb.core.errors import InputError, listing
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.threads import torch_on_one_thread
from torchgb.core.tables.names import twins_warning
from torchgb.methods.deconvolution import caveats
from torchgb.methods.deconvolution.assembly import assemble
from torchgb.methods.deconvolution.data.measurements import Measurements
from torchgb.methods.deconvolution.data.standardise import standardise
from torchgb.methods.deconvolution.denoised.subject_covariates import with_subject_covariates
from torchgb.methods.deconvolution.model.functionals import Mixtures, pairs
from torchgb.methods.deconvolution.model.problem import FORMS, SAMPLING
from torchgb.methods.deconvolution.preparation import Choices, Prepared, prepare
from torchgb.methods.deconvolution.result import DeconvolutionFit
from torchgb.methods.deconvolution.sampler import sampling
from torchgb.methods.deconvolution.sampler.sampling import Settings
from torchgb.methods.deconvolution.stored import Stored
from torchgb.methods.deconvolution.usual_values.survey_statistics import survey_of

_NAIVE_SUBJECTS, _NAIVE_WARMUP, _NAIVE_DRAWS = 5000, 200, 50


class Fitted(NamedTuple):
    """A result whose warnings have not been raised yet."""

    data: Measurements
    fit: DeconvolutionFit
    warnings: list[str]
    convergence_warning: str | None


def fit_all(
    parts: list[Measurements],
    choices: Choices,
    method: str,
    settings: Settings,
    seed: int,
    monitor: Monitor,
) -> list[Fitted]:
    """Fit the first of `parts`, which is everybody, and the others, which are its groups."""
    names = parts[0].groups
    # Everybody's fit is the same with groups as without.
    streams = [np.random.default_rng([seed, at] if at else seed) for at in range(len(parts))]
    prepared = [prepare(parts[0], choices, streams[0])]
    for name, part, stream in zip(names, parts[1:], streams[1:], strict=True):
        try:
            prepared.append(prepare(part, choices, stream))
        except InputError as error:
            raise InputError(f"In the group {listing([name])}: {error}") from error
    sections: list[Any] = [
        contextlib.nullcontext(),
        *(monitor.section(f"group {name}") for name in names),
    ]
    found = []
    with monitor, torch_on_one_thread() if choices.sampled else contextlib.nullcontext():
        for section, part, ready, stream in zip(sections, parts, prepared, streams, strict=True):
            with section:
                found.append(_fit(part, ready, choices, method, settings, stream, monitor))
    return found


def finish(found: list[Fitted], info: dict[str, Any]) -> DeconvolutionFit:
    """Put the groups' fits into everybody's, and raise the warnings of all."""
    whole, names, said = found[0].fit, found[0].data.groups, list[str]()
    for (data, fit, warnings, unconverged), name in zip(found, [None, *names], strict=True):
        fit.info = info | fit.info
        own = caveats.about_misfit(data, fit) + caveats.about_shared_days(data, fit) + warnings
        own += [unconverged] if unconverged else []
        if name is not None:
            fit.warnings, fit.converged = own, not unconverged
            whole._add_group(name, fit)
        prefix = "" if name is None else f"In the group {listing([name])}: "
        for message in own:
            if message == unconverged or message not in said:
                whole._warn(prefix + message, unconverged=message == unconverged)
        said = said or own
    for message in twins_warning(names, "groups"):
        whole._warn(message)
    return whole


def _fit(
    data: Measurements,
    prepared: Prepared,
    choices: Choices,
    method: str,
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Fitted:
    problem, errors = prepared.problem, choices.errors
    names = [name for name, varies in zip(data.columns, data.varying, strict=True) if varies]
    judged = sampling.Judged(problem, prepared.averaging, names, data.moments[1][:, data.varying])
    posterior = _engine(method)(problem, judged, settings, rng, monitor)
    naive = (
        None
        if errors == "naive"
        else _naive(data, choices.prior, problem.relaxed, settings, rng, monitor)
    )
    kept, extras = assemble(data, prepared, posterior, naive, rng)
    stored = Stored(kept, extras, errors)
    drawn = stored.usual().summaries()
    tilted, coding, doubts = with_subject_covariates(data, stored, drawn["sd"])
    kept, extras, info = kept | tilted, extras | coding, posterior.info
    if data.units:
        places = np.flatnonzero(data.varying)
        survey = survey_of(problem, prepared.averaging, posterior.draws, data.units, places, rng)
        kept |= {"survey_" + name: value for name, value in survey._asdict().items()}
        drawn, info = survey.widen_summaries(drawn), info | {"freedom": float(survey.freedom)}
        doubts += caveats.about_design(data, float(survey.freedom))

    axes = {"mean": ["column"], "sd": ["column"], "correlation": ["pair"]}
    assumed = caveats.rests_on_model(data, errors)
    extras |= {"named": data.named, "subject_name": data.subject_name, "rests_on_model": assumed}
    extras["reference"] = bool(choices.reference)
    weighted = not data.units and bool(np.ptp(data.weight[data.weight > 0]))
    notes = []
    if assumed:
        notes.append(caveats.TWO_REPLICATES)
    if weighted:
        notes.append(caveats.WEIGHTS_ALONE)
    fit = DeconvolutionFit(
        {name: value.to(settings.device, data.dtype) for name, value in drawn.items()},
        1.0,
        info,
        notes=data.notes + prepared.notes + notes,
        _axes={name: axes[name] for name in drawn},
        _labels={"column": data.columns, "pair": pairs(data.columns), "subject": data.subjects},
        _tensors=kept,
        _extras=extras,
    )
    points = problem.weight.sum(), problem.weight[problem.subject].sum() * (errors in FORMS)
    warnings = caveats.about_data(data, errors, extras["episodic"]) + prepared.warnings + doubts
    warnings += caveats.about_components(posterior, points, settings.components)
    if skipped := posterior.info.get("non_finite_steps"):
        warnings.append(
            f"{skipped} steps were not finite, and were skipped. Check with method='gibbs'."
        )
    return Fitted(data, fit, warnings, posterior.convergence_warning)


def _engine(method: str) -> Callable[..., sampling.Posterior]:
    if method == "gibbs":
        return sampling.sample
    from torchgb.methods.deconvolution.sampler import variational

    return variational.fit


def _naive(
    data: Measurements,
    prior: str,
    relaxed: bool,
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Mixtures:
    """Return a short run on the subjects' means, for the pictures to compare with."""
    given = data.values[:, data.varying], data.subject, data.weight
    problem, units = standardise(*given, errors="naive", prior=prior, covariance=None, rng=rng)
    problem = replace(
        problem, relaxed=relaxed
    )  # As the main fit, so that nothing more is compiled.
    chosen = rng.permutation(np.flatnonzero(problem.weight))[:_NAIVE_SUBJECTS]
    short = replace(settings, chains=1, warmup=min(settings.warmup, _NAIVE_WARMUP))
    chain, draws = sampling.warmed_up(problem.select(chosen), short, rng, monitor, "naive fit"), []
    for _ in range(min(settings.draws, _NAIVE_DRAWS)):
        chain.advance(sampling.FIRST_THIN, SAMPLING)
        draws.append(sampling.reported(chain, problem))
    own = (torch.stack([draw[name] for draw in draws], 1) for name in Mixtures._fields)
    return Mixtures(*own).affine(*map(torch.from_numpy, (units.centre, units.spread)))
