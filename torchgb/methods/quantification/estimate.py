"""From summed data to a result: the first stage, the populations, and the checks of both."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchgb.core.errors import InputError, listing
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.tables.names import positions, twins_warning
from torchgb.methods.quantification import first_stage
from torchgb.methods.quantification.assembly import assemble
from torchgb.methods.quantification.checks import caveats, designs, misfit, structure
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.model import priors
from torchgb.methods.quantification.model.clusters import with_design_effects, with_shared_clusters
from torchgb.methods.quantification.options import Options
from torchgb.methods.quantification.overall import FirstStage
from torchgb.methods.quantification.result import QuantificationFit
from torchgb.methods.quantification.two_stage.borrowing import ENOUGH
from torchgb.methods.quantification.two_stage.own_errors import (
    labelled_unevenly,
    own_labels,
    population_shares,
    told_by_covariates,
    with_own_errors,
)
from torchgb.methods.quantification.two_stage.own_matrices import OwnMatrices
from torchgb.methods.quantification.two_stage.populations import (
    Groups,
    draw_groups,
    fit_populations,
)
from torchgb.methods.quantification.two_stage.prevalence import UNMIXED, Matrices


def estimate(data: Data, options: Options, monitor: Monitor) -> QuantificationFit:
    """Fit the model that `options` choose."""
    settings = options.settings(data, monitor.checkpoint.facts.get("device") == "cuda")
    data, stated = with_design_effects(data, options.labeled_by), options
    if monitor.checkpoint.begun_with("clusters across sets", True):
        data = with_shared_clusters(data, options.labeled_by)
    seed = monitor.begin(options.seed, settings.device, lambda: vars(stated) | data.facts())
    labels = _own_labels(data, options, monitor)
    if options.labeled_by == "random" and labels.any() and labelled_unevenly(data):
        options = replace(options, labeled_by="class")  # They are no sample of all rows together.
    rng, notes = np.random.default_rng(seed), list(data.notes)
    whole, calibrated = SufficientStatistics.of(data), _calibrated(options.uncalibrated, data)
    unstructured = _misfit_of_structure(data, calibrated, options, monitor)
    if unstructured:
        options = replace(options, structure="free", whole_score=False)
    kind = first_stage.choose(data, whole, options, notes)
    given = first_stage.specify(data, whole, kind, options, settings, notes)
    if monitor.checkpoint.begun_with("asking", True):
        first_stage.check_published(given, stated)
    model = given if calibrated.all() else given.among(calibrated)
    overall, populations = model.fit(options, rng, monitor), None
    if data.populations and stated.labeled_by == "class" and np.count_nonzero(labels) > 1:
        populations = _with_own_matrices(model, overall, options, seed, rng, monitor)
    elif data.populations:
        uncorrected = model.prior.prevalence if model.settings.method == "average" else None
        populations = fit_populations(model.data, overall, options, uncorrected, rng, monitor)
        if stated.labeled_by != "class" and len(labels) > 1 and labels.any():
            populations = _with_own_labels(model.data, populations, overall, stated, rng)
        elif data.own_sample is not None and not data.terms:
            notes.append(
                "The labelled rows serve all populations, whichever they are from. If the "
                "classifier errs differently in each, name the population as a covariate too."
            )
    if "shared_errors" in overall.info and (labels < ENOUGH).any():
        few = listing((data.populations or [])[g] for g in np.flatnonzero(labels < ENOUGH))
        notes.append(
            f"With under {ENOUGH} labels, a population's intervals hold only if the classifier "
            f"errs there much as in the others: {few}."
        )

    fit = assemble(data, given.prior, model.statistics, model.prior, overall, populations)
    data, statistics = model.data, model.statistics
    hints, doubts = designs.design_remarks(data, statistics, options.labeled_by, overall.budget)
    notes += [caveats.TAKEN_AS_EXACT] if kind == "given" and overall.fixed else []
    fit.notes = notes + (hints if options is stated else [])
    fit.info = _info(model, stated, overall, calibrated) | {"seed": seed, "waic": fit.waic}
    fit.info |= {"matrix": "free"} if unstructured else {}
    messages = unstructured + _caveats(fit, data, statistics, overall, calibrated, model.published)
    for message in [*messages, *doubts, *_check_fit(fit, data, statistics, overall, populations)]:
        fit._warn(message)
    if overall.convergence_warning:
        fit._warn(overall.convergence_warning, unconverged=True)
    if populations is not None and not populations.mixed.all():
        stuck = listing((data.populations or [])[g] for g in np.flatnonzero(~populations.mixed))
        fit._warn(UNMIXED.format(f" for {stuck}"), unconverged=True)
    return fit


def _misfit_of_structure(
    data: Data, calibrated: np.ndarray, options: Options, monitor: Monitor
) -> list[str]:
    """Word a warning if the labelled rows contradict the structure, which is then not used."""
    if options.structure == "free" or not monitor.checkpoint.begun_with("testing structures", True):
        return []
    statistics = SufficientStatistics.of(replace(data, labeled=data.labeled.among(calibrated)))
    given = options.prior, options.matrix_prior, options.zeros, statistics.mean.mean(0)
    allowed = priors.resolve_prior(*given, data.classes, data.classifiers, data.outputs).matrix > 0
    allowed &= np.outer(calibrated, calibrated)
    one_accuracy = options.structure == "equicorrelated" and not data.terms
    if (found := structure.p_value(statistics, allowed, one_accuracy)) >= structure.LEVEL:
        return []
    return [
        f"The labelled rows contradict structure={options.structure!r} "
        f"(p = {max(found, 1e-16):.1g}), under which intervals would miss. So the matrix was left "
        "free. Leave structure out."
    ]


def _info(
    model: first_stage.Model, options: Options, overall: FirstStage, calibrated: np.ndarray
) -> dict[str, Any]:
    data, settings = model.data, model.settings
    matrix = "fixed" if overall.fixed else options.structure if model.matrices is None else "draws"
    info: dict[str, Any] = {
        "method": settings.method,
        "approximate": settings.method in caveats.APPROXIMATE,
        "backend": settings.backend if settings.method == "exact" else None,
        "calibrated": options.rate is None and settings.method in ("exact", "nuts"),
        "intervals": options.intervals,
        "matrix": matrix,
        "pooling": options.pooling,
        "uncalibrated": [data.classes[i] for i in np.flatnonzero(~calibrated)],
        "labeled_by": options.labeled_by,
        "verdicts": bool(model.statistics.hard),
        "whole_score": model.kind == "scores",
        "reach_zero": options.whole_score and options.rate is None,
        "design_effects": data.design_effects,
        "warmup": settings.warmup,
    }
    return info | data.sizes | overall.info


def _own_labels(data: Data, options: Options, monitor: Monitor) -> np.ndarray:
    """Count each population's labels, if the classifier is to err in its own way in each."""
    labels = own_labels(data)
    if options.matrix is not None or not labels.any() or told_by_covariates(data):
        return 0 * labels
    plain = not data.terms and data.labeled.beliefs.max(1).min() == 1
    if not monitor.checkpoint.begun_with("own matrices", True):
        return labels * (plain and options.labeled_by != "class")
    if not plain and np.count_nonzero(labels) > 1:
        raise InputError(
            f"The {'labelled rows' if data.terms else 'uncertain labels'} are from several "
            "populations, in which the classifier may or may not err alike. "
            "To give each a matrix of its own, name the population's column in "
            "covariates too (--covariate), with labeled_by='class'. To have them share one, leave "
            "that column out of the labelled table."
        )
    return labels * plain


def _with_own_matrices(
    model: first_stage.Model,
    overall: FirstStage,
    options: Options,
    seed: int,
    rng: np.random.Generator,
    monitor: Monitor,
) -> Groups:
    """Fit the populations under matrices of their own, and then all rows under the mix of those."""
    shared = overall.matrices.reshape(-1, *overall.matrices.shape[2:])
    own = OwnMatrices(model.data, shared, overall.eta, seed)
    overall.own_matrices, overall.recalibrated = own, None
    overall.info["shared_errors"] = own.strength
    populations = fit_populations(model.data, overall, options, None, rng, monitor)
    rows = population_shares(model.data)[:, None] * populations.prevalence.mean(0)
    together = Matrices(own.together(rows, rng)), [model.prior.prevalence], options.rate
    found = draw_groups(model.statistics.unlabeled, *together, rng, monitor)
    overall.prevalence = found.prevalence.reshape(overall.prevalence.shape)
    if not found.mixed.all():
        overall.convergence_warning = UNMIXED.format("")
    return populations


def _with_own_labels(
    data: Data, populations: Groups, overall: FirstStage, options: Options, rng: np.random.Generator
) -> Groups:
    """Revise the populations by their own labels, which were chosen at random or by prediction."""
    labels, apart = own_labels(data), options.labeled_by == "random"
    eta = min(options.rate or 1.0, 1.0)
    found = with_own_errors(data, populations.prevalence, apart, eta, rng)
    overall.info["shared_errors"] = found.strength
    overall.prevalence = found.overall.reshape(overall.prevalence.shape)
    if np.count_nonzero(labels) == 1:
        overall.warnings.append(
            f"Only {listing([(data.populations or [])[labels.argmax()]])} has labels, so "
            "nothing shows how the classifier errs in the other populations, and their "
            "intervals are wide. Label some of their rows, or if it errs alike in all, pass "
            "labeled_by='class'."
        )
    return replace(populations, prevalence=found.prevalence)


def _calibrated(uncalibrated: object, data: Data) -> np.ndarray:
    """Return a mask (C,) of the classes to correct."""
    mask = np.ones(len(data.classes), dtype=bool)
    if uncalibrated is not None:
        names = (
            list(uncalibrated)
            if np.iterable(uncalibrated) and not isinstance(uncalibrated, str)
            else [uncalibrated]
        )
        mask[positions("uncalibrated", names, data.classes)] = False
    if mask.sum() < 2:
        raise InputError(
            "uncalibrated leaves fewer than two classes, so there is nothing to correct. Name "
            "fewer, or read fit.raw."
        )
    return mask


def _caveats(
    fit: QuantificationFit,
    data: Data,
    statistics: SufficientStatistics,
    overall: FirstStage,
    calibrated: np.ndarray,
    published: bool,
) -> list[str]:
    """Say what the data leave open. If `published`, the matrices come from elsewhere."""
    messages, method = data.warnings + overall.warnings, fit.info["method"]
    messages += twins_warning(data.populations or [], "populations")
    if "strata_rows" in overall.arrays:
        return messages
    if method == "average":
        messages.append(caveats.UNCORRECTED)
    elif not published:
        messages += caveats.data_warnings(data, statistics, calibrated)
    seen = calibrated & (published | ~caveats.unlabeled_classes(statistics))
    pairs = caveats.confounded_pairs(data.classes, seen, overall.prevalence, overall.matrices)
    if pairs and fit.info["labeled_by"] == "class":  # A random sample tells them apart itself.
        fit._extras["confounded"] = pairs
        messages.append(caveats.confounding_warning(pairs))
    if method in caveats.APPROXIMATE:
        flaw = caveats.APPROXIMATE[method]
        messages.append(f"{flaw} Use the exact method for intervals that hold.")
    return messages


def _check_fit(
    fit: QuantificationFit,
    data: Data,
    statistics: SufficientStatistics,
    overall: FirstStage,
    populations: Groups | None,
) -> Iterator[str]:
    """Test that the matrices can explain the predictions, overall and in each population."""
    names = data.populations or []
    if populations is not None and not (filled := populations.moments.rows.any(1)).all():
        empty = listing(names[g] for g in np.flatnonzero(~filled))
        yield f"No prediction counts in {empty}, so the shares there are the prior's."
    if overall.reference is None:
        return
    eta, start = np.array([overall.calibrated_eta]), overall.prevalence.mean((0, 1))[None]
    (value,), (gaps,) = misfit.misfit(statistics.unlabeled, eta, overall.reference, start)
    fit.info["misfit_p_value"], level = float(value), misfit.LEVEL / (1 + bool(names))
    if value < level:
        yield caveats.misfit_warning(data, "", value, gaps)
    if populations is not None and not (data.terms or overall.own_matrices):
        start = populations.prevalence.mean(0)
        eta, reference = populations.calibrated_eta, overall.reference
        values, gaps = misfit.misfit(populations.moments, eta, reference, start, level / len(names))
        values = np.minimum(values * len(names), 1)  # Bonferroni
        if failed := [g for g in np.argsort(values) if values[g] < level]:
            where = f" in {listing(names[g] for g in failed)}"
            yield caveats.misfit_warning(data, where, values[failed[0]], gaps[failed[0]])
