"""From summed data to a result: the first stage, the populations, and the checks of both."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from torchgb.core.errors import InputError, listing
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.tables.names import positions, twins_warning
from torchgb.methods.quantification.assembly import assemble
from torchgb.methods.quantification.checks import caveats, designs, misfit
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.joint.fit import fit_free
from torchgb.methods.quantification.model import priors
from torchgb.methods.quantification.model.clusters import with_design_effects
from torchgb.methods.quantification.model.priors import Prior
from torchgb.methods.quantification.options import Options
from torchgb.methods.quantification.overall import FirstStage
from torchgb.methods.quantification.result import QuantificationFit
from torchgb.methods.quantification.scores.fit import fit_scores
from torchgb.methods.quantification.two_stage import known_matrix
from torchgb.methods.quantification.two_stage.by_prediction import fit_by_prediction
from torchgb.methods.quantification.two_stage.own_errors import (
    labelled_unevenly,
    own_labels,
    with_own_errors,
)
from torchgb.methods.quantification.two_stage.populations import Groups, fit_populations
from torchgb.methods.quantification.two_stage.prevalence import UNMIXED
from torchgb.methods.quantification.two_stage.structured import fit_structured

_LEAST_LABELS = 5  # Of a class, to show how it is predicted.
_LEAST_SAMPLED = 100  # Of a population's rows, unless that is most of them.


def estimate(data: Data, options: Options, monitor: Monitor) -> QuantificationFit:
    """Fit the model that `options` choose."""
    settings = options.settings(data, monitor.checkpoint.facts.get("device") == "cuda")
    data, stated = with_design_effects(data, options.labeled_by), options
    seed = monitor.begin(options.seed, settings.device, lambda: vars(stated) | data.facts())
    if options.labeled_by == "random" and options.rate is None and labelled_unevenly(data):
        options = replace(options, labeled_by="class")  # They are no sample of all rows together.
    rng, calibrated = np.random.default_rng(seed), _calibrated(options.uncalibrated, data)
    whole, notes = SufficientStatistics.of(data), list(data.notes)
    prior = priors.resolve_prior(
        options.prior,
        options.matrix_prior,
        options.zeros,
        data.plain_shares(whole.mean.mean(0)),
        data.classes,
        data.classifiers,
        data.outputs,
    )
    by_default = options.whole_score and options.rate is None
    trusted = by_default and _may_trust(data, whole, options)
    single = whole.hard and len(data.classifiers) == 1  # Its counts say all that there is.
    recalibrated = trusted and not single and _has_scores(data, notes)
    stratified = options.labeled_by == "prediction" or (
        trusted and single and _one_sided(data, whole, options)
    )
    if trusted and whole.hard and not recalibrated and data.square:
        prior = priors.trusting(prior, whole, options.labeled_by == "random")
    labeled, matrices = len(whole.beliefs) > 0, None
    if options.matrix is not None:
        matrices = known_matrix.read_matrices(options.matrix, data, notes)
        prior = replace(prior, matrix=matrices.mean(0))
    elif not labeled and options.matrix_prior is None:
        prior = priors.identity_prior(prior, vague=isinstance(options.prior, str))
        settings = replace(settings, method="average")
    source = options.matrix_prior if matrices is None else options.matrix
    published = not labeled and (matrices is not None or known_matrix.is_table(source))
    if published and not known_matrix.matrix_names(source)[0] and isinstance(data.classes[0], str):
        notes.append(f"The matrix's rows and columns were taken as {listing(data.classes, 40)}.")
    caveats.check_zeros(data, whole, prior.matrix > 0)

    as_given, statistics = (data, prior), whole
    if not calibrated.all():
        data = replace(data, labeled=data.labeled.among(calibrated))
        exact = priors.without_uncalibrated(prior.matrix, calibrated, data.classes)
        if matrices is not None:
            matrices = priors.without_uncalibrated(matrices, calibrated, data.classes)
            matrices /= matrices.sum(-1, keepdims=True)
        prior = replace(prior, matrix=exact if matrices is None else matrices.mean(0))
        statistics = SufficientStatistics.of(data)
        caveats.check_zeros(data, statistics, prior.matrix > 0)

    if matrices is not None:
        overall = known_matrix.fit_given(
            statistics, matrices, prior.prevalence, options.rate, settings, rng, monitor
        )
    elif options.structure != "free" or data.terms:
        overall = fit_structured(
            data, statistics, _for_logits(prior, options), options, settings, rng, monitor
        )
    elif stratified:
        overall = fit_by_prediction(data, statistics, options.rate, settings, rng)
    elif recalibrated:
        overall = fit_scores(data, statistics, prior, options, settings, rng, monitor)
    else:
        labels = data.label_counts() if options.labeled_by == "random" else None
        overall = fit_free(
            statistics, prior, options.rate, labels, data.classes, settings, rng, monitor
        )
    populations = None
    if data.populations:
        uncorrected = prior.prevalence if settings.method == "average" else None
        populations = fit_populations(data, overall, options, uncorrected, rng, monitor)
        populations = _with_own_labels(data, populations, overall, stated, rng, notes)

    fit = assemble(*as_given, statistics, prior, overall, populations)
    hints, doubts = designs.design_remarks(data, statistics, options.labeled_by, overall.budget)
    fit.notes = notes + (hints if options is stated else [])
    fit.info = {"method": settings.method, "approximate": settings.method in caveats.APPROXIMATE}
    fit.info |= {"backend": settings.backend if settings.method == "exact" else None, "seed": seed}
    fit.info |= {"calibrated": options.rate is None, "intervals": options.intervals}
    kind = "fixed" if overall.fixed else options.structure if matrices is None else "draws"
    fit.info |= {"matrix": kind, "pooling": options.pooling, "waic": fit.waic}
    fit.info["uncalibrated"] = [data.classes[i] for i in np.flatnonzero(~calibrated)]
    fit.info |= {"labeled_by": stated.labeled_by, "whole_score": recalibrated}
    fit.info |= {"reach_zero": by_default, "design_effects": data.design_effects}
    fit.info |= {"warmup": settings.warmup} | data.sizes | overall.info

    messages = _caveats(fit, data, statistics, overall, calibrated, published)
    for message in [*messages, *doubts, *_check_fit(fit, data, statistics, overall, populations)]:
        fit._warn(message)
    if overall.convergence_warning:
        fit._warn(overall.convergence_warning, unconverged=True)
    if populations is not None and not populations.mixed.all():
        stuck = listing((data.populations or [])[g] for g in np.flatnonzero(~populations.mixed))
        fit._warn(UNMIXED.format(f" for {stuck}"), unconverged=True)
    return fit


def _with_own_labels(
    data: Data,
    populations: Groups,
    overall: FirstStage,
    options: Options,
    rng: np.random.Generator,
    notes: list[str],
) -> Groups:
    """Let the classifier err differently in each population, if their labels can show that."""
    labels = own_labels(data)
    if options.labeled_by != "class" and options.rate is None and len(labels) > 1 and labels.any():
        found = with_own_errors(data, populations.prevalence, options.labeled_by == "random", rng)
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
    if data.own_sample is not None and not data.terms:
        notes.append(
            "The labelled rows serve all populations, whichever they are from. If the classifier "
            "errs differently in each, name the population as a covariate too."
        )
    return populations


def _one_sided(data: Data, statistics: SufficientStatistics, options: Options) -> bool:
    """Whether a random sample leaves the matrix to its prior, which would then decide the shares.

    That is so if every row has one prediction, or if one of two classes has hardly a label.
    """
    plain = options.method == "exact" and isinstance(options.prior, str) and options.prior == "auto"
    rare = len(data.classes) == 2 and statistics.class_rows.min() < _LEAST_LABELS
    return bool(options.labeled_by == "random" and plain and (rare or statistics.mean.max() == 1))


def _may_trust(data: Data, statistics: SufficientStatistics, options: Options) -> bool:
    """Whether the labelled rows are left to say how far the classifier can be trusted."""
    certain = len(statistics.beliefs) > 0 and statistics.beliefs.max(1).min() == 1
    plain = not (options.spelt_out or data.terms or options.labeled_by == "prediction")
    return bool(certain and plain and options.intervals == "credible")


def _has_scores(data: Data, notes: list[str]) -> bool:
    """Whether enough rows were kept whole to be recalibrated. If they were not, say so."""
    new, old = data.sample, data.labeled_sample
    if data.counted or new is None or old is None:
        return False
    if any(
        ((part.scores.sum(-1) < 0.999) & (part.weights > 0)[:, None]).any() for part in (new, old)
    ):
        return False  # A class map leaves some predictions out.
    fraction = len(new.weights) / new.seen
    kept = np.bincount(new.tags[new.weights > 0, 0], minlength=len(data.populations or [0]))
    short = kept < np.minimum(_LEAST_SAMPLED, data.by_population().rows[:, 0] / 2)
    if (fraction < 1 and short.any()) or 2 * len(old.weights) < old.seen:
        notes.append(
            "The scores were used as they are, since too few of some population's rows, or of the "
            "labelled ones, fit in the sample that recalibration needs."
        )
        return False
    return True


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


def _for_logits(prior: Prior, options: Options) -> Prior:
    if prior.strength.any():
        raise InputError(
            "With a structure or covariates the strength of matrix_prior is not sampled. "
            "Use 'auto', or give Shrinkage a number for its strength."
        )
    # All rows inform the one accuracy, so a prior that is meant to be vague counts once in all.
    shared = options.structure == "equicorrelated" and not known_matrix.is_table(
        options.matrix_prior
    )
    return replace(prior, matrix=prior.matrix / prior.matrix.shape[-1]) if shared else prior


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
    if populations is not None and not data.terms:
        start = populations.prevalence.mean(0)
        eta, reference = populations.calibrated_eta, overall.reference
        values, gaps = misfit.misfit(populations.moments, eta, reference, start, level / len(names))
        values = np.minimum(values * len(names), 1)  # Bonferroni
        if failed := [g for g in np.argsort(values) if values[g] < level]:
            where = f" in {listing(names[g] for g in failed)}"
            yield caveats.misfit_warning(data, where, values[failed[0]], gaps[failed[0]])
