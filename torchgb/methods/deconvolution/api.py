"""`torchgb.deconvolve`."""

import os
from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import torch

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.memory import fits_in_memory
from torchgb.core.placement import CPU, on_device, placement
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import join
from torchgb.methods.deconvolution import fitting
from torchgb.methods.deconvolution.data.covariates import Coding
from torchgb.methods.deconvolution.data.inputs import read_measurements
from torchgb.methods.deconvolution.data.measurements import Measurements, require_replicates
from torchgb.methods.deconvolution.data.powers import read_transform
from torchgb.methods.deconvolution.denoised.subject_covariates import coding_of
from torchgb.methods.deconvolution.model.problem import FORMS, PRIORS
from torchgb.methods.deconvolution.preparation import Choices
from torchgb.methods.deconvolution.result import DeconvolutionFit
from torchgb.methods.deconvolution.sampler import sampling
from torchgb.methods.deconvolution.sampler.sampling import Settings

ERRORS = (*FORMS, "known", "naive")
_BY_ROW = ("subject", "weights", "by", "covariates", "subject_covariates", "clusters", "strata")


@entry_point
def deconvolve(
    w: Any,
    subject: Any = None,
    *,
    columns: Sequence[Name] | None = None,
    errors: str | None = None,
    error_covariance: Any = None,
    weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    transform: Any = "auto",
    episodic: Sequence[Name] | None = None,
    covariates: Any = None,
    subject_covariates: Any = None,
    order_effect: bool | None = None,
    at: Mapping[Name, Any] | None = None,
    by: Any = None,
    prior: str = "auto",
    components: int = 12,
    error_components: int = 12,
    method: str = "gibbs",
    chains: int = 4,
    draws: int = 500,
    warmup: int = 1000,
    max_thin: int | None = None,
    rounds: int | None = None,
    backend: str | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    writer: Any = None,
    progress: bool | None = None,
) -> DeconvolutionFit:
    """Estimate the joint distribution of true values from noisy, repeated measurements.

    Sarkar, Pati, Mallick and Carroll 2018, "Bayesian Semiparametric Multivariate Density
    Deconvolution".

    Args:
        w: A table (measurements, variables), or an array (subjects, replicates, variables). NaN is
            missing.
        subject: Whose each row is: a column's name, or an id per row.
        columns: The measured columns. By default, all that no other argument names.
        errors: "heteroscedastic" lets the errors' size depend smoothly on the true value. So does
            the default, which leaves that to the Box-Cox scale where that is enough. "independent"
            does not, and "multiplicative" makes it proportional. "known" is implied by
            `error_covariance`. "naive" takes the subjects' means for the truth.
        error_covariance: That of Gaussian errors, if known: a matrix, a matrix per row, or the
            variances of independent ones, shared or per row. No replicates are then needed.
        weights: Survey weights: a column's name, or a value per row. A subject has one weight.
        clusters: A survey's primary sampling units, likewise. Their ids may repeat between strata.
            All sds and intervals then follow the design.
        strata: Its strata, likewise.
        transform: The scale on which the model holds, for all columns or as {column: value}.
            "auto" keeps positive variables positive, and gives skewed ones a Box-Cox power. "log"
            or a power from 0 to 1 sets it. "none" fits the values as they are. The results are
            in your units in every case.
        episodic: The columns that are zero on some days, to be fitted as a chance times an amount.
            By default those with a spike at zero, unless their transform is "none".
        covariates: What shifts a measurement and is no part of the true value, such as a weekend:
            names of columns, or a table with a row per measurement.
        subject_covariates: What describes a subject and goes with its true values, such as sex
            or age, likewise. Each denoised value then shrinks towards those of like subjects.
            Name all that a later regression on the denoised values will hold.
        order_effect: Whether a row's place among its subject's is a covariate, named "order". By
            default, if the data show clearly that it matters.
        at: The covariates' values to which usual values refer, as in {"order": 1,
            "weekend": 3 / 7}. Each is a value or {value: share}. By default, the sample's own mix.
        by: The names of columns that put the subjects in groups, or a value per row. Each group
            gets a fit of its own, beside that of everybody. See `DeconvolutionFit.group`.
        prior: That of the components' covariances: "auto", which learns how alike and how sparse
            they are, "miw" (inverse Wishart), or "mlfa" and "mlfa2" (factor analysers).
        components: The most Gaussians that the true values may use.
        error_components: The most that the errors may use.
        method: "gibbs", or "svi", an approximate fit on minibatches for many subjects.
        chains: The number of chains.
        draws: The draws kept per chain.
        warmup: The sweeps before the first draw.
        max_thin: The sweeps per draw double until the run has converged, up to this many. By
            default 16, or 48 where the errors are of one size on the working scale.
        rounds: For "svi": the most rounds of steps. By default `max_thin`, or 16.
        backend: "numba" or "torch". Both run the one Gibbs sampler, which is on the CPU.
        seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
        device: Where to work and put the draws. By default the CPU, or where a tensor `w` is.
        checkpoint: A file in which the run is saved as it goes, and from which it resumes.
        distributed: Whether the ranks of a `torchrun` job split the chains.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
    """
    arguments = dict(locals())
    method = checks.one_of("method", method, ["gibbs", "svi"])
    checks.one_of("backend", backend or "numba", ["numba", "torch"])
    if distributed and method != "gibbs":
        raise InputError("Only the Gibbs sampler is distributed. Leave distributed out.")
    if rounds is not None:
        if method != "svi":
            raise InputError("rounds is for method='svi'. Pass that too, or leave rounds out.")
        arguments["max_thin"] = checks.whole("rounds", rounds)
    ranks = join(distributed)  # It sets the rank's GPU.
    home = checks.device(device or placement([w])[0] or "cpu")
    monitor = Monitor("deconvolve", log_dir, writer, progress, checkpoint, ranks)
    for name in ("max_thin", "transform", "covariates", "episodic", "order_effect"):
        arguments[name] = monitor.checkpoint.begun_with(name, arguments[name])
    given, form = SimpleNamespace(**arguments), _errors(errors, error_covariance)
    settings = _settings(given, home)

    with on_device(CPU):
        beside = {name: arguments[name] for name in _BY_ROW}
        data = read_measurements(w, columns, error_covariance, **beside).fit_to_learn_from()
        choices = _choices(given, form, data.columns)
        choices = choices._replace(asks=monitor.checkpoint.begun_with("asking", True))
        facts = _facts(data, choices) | vars(settings) | {"method": method, "device": home.type}
        if monitor.checkpoint.begun_with("setting vague cells aside", True):
            data = data.with_vague_aside()
        parts = _with_groups(data, form)
        _check_memory(settings, data)
        seed = monitor.begin(seed, home, lambda: facts)
        fit = fitting.fit_all(parts, choices, method, settings, seed, monitor)
    info = {"method": method, "errors": form, "prior": prior, "backend": "numba", "seed": seed}
    info |= {"independent": method == "svi", "approximate": method == "svi" or weights is not None}
    return fitting.finish(fit, info | data.design.info)


def _settings(given: SimpleNamespace, device: torch.device) -> Settings:
    errors = checks.whole("error_components", given.error_components)
    return Settings(
        (checks.whole("components", given.components), errors),
        checks.whole("chains", given.chains),
        checks.whole("draws", given.draws, least=10),
        checks.whole("warmup", given.warmup, least=sampling.WARMUP_BLOCKS),
        None if given.max_thin is None else checks.whole("max_thin", given.max_thin),
        device,
    )


def _choices(given: SimpleNamespace, form: str, columns: list[Name]) -> Choices:
    choices = Choices(
        form,
        checks.one_of("prior", given.prior, PRIORS),
        read_transform(given.transform, columns),
        [given.episodic] if isinstance(given.episodic, str | int) else given.episodic,
        given.order_effect,
        {} if given.at is None else given.at,
        spline_if_needed=given.errors is None and form == "heteroscedastic",
        sampled=given.method == "gibbs",
    )
    _check_choices(choices)
    return choices


def _facts(data: Measurements, choices: Choices) -> dict[str, Any]:
    """Return what a checkpoint must agree with."""
    facts: dict[str, Any] = {"data": [data.values, data.subject, data.weight, data.covariance]}
    facts |= {"covariates": data.covariates, "by": [data.group, data.groups]}
    facts |= {"clusters": data.design.clusters, "strata": data.design.strata}
    facts |= {"subject_covariates": data.subject_covariates}
    facts |= {"errors": choices.errors, "prior": choices.prior}
    facts |= {"transform": choices.transform, "episodic": choices.episodic}
    facts |= {"order_effect": choices.order_effect, "at": choices.reference}
    return facts | {"variance function": "if needed" if choices.spline_if_needed else "as given"}


def _check_choices(choices: Choices) -> None:
    if choices.prior.startswith("mlfa") and not choices.sampled:
        raise InputError(
            f"prior={choices.prior!r} needs method='gibbs'. With 'svi', use 'auto' or 'miw'."
        )
    if choices.order_effect not in (None, True, False):
        raise InputError(f"order_effect is {choices.order_effect!r}. Pass True, False or None.")
    if not isinstance(choices.reference, Mapping):
        raise InputError("at must be a dict, as in {'order': 1} or {'weekend': 3 / 7}.")
    if not isinstance(choices.episodic, Sequence | None):
        raise InputError("episodic must be a list of columns, or None to look for them.")
    curved = any(own not in ("auto", "none", 1) for own in choices.transform)
    if curved and choices.errors not in ("heteroscedastic", "independent"):
        raise InputError(
            f"With errors={choices.errors!r} the fit is on your own scale, so transform cannot "
            "give a power. Leave one of them out."
        )
    if choices.reference and choices.errors == "multiplicative":
        raise InputError("at needs other errors. transform='log' makes them multiplicative.")


def _with_groups(data: Measurements, errors: str) -> list[Measurements]:
    """Return all subjects and then each group's, once it is clear that each can be fitted."""
    parts = [data]
    if errors in FORMS:
        require_replicates(data)
    if data.subject_covariates.size:
        Coding.of(data.subject_covariates)  # It refuses gaps and constants.
        coding_of(data)
    for place, name in enumerate(data.groups):
        try:
            parts.append(data.of_group(place))
            if errors in FORMS:
                require_replicates(parts[-1])
            coding_of(parts[-1])
        except InputError as error:
            raise InputError(
                f"In the group {listing([name])}: {error} Or merge it with another group."
            ) from error
    return parts


def _errors(errors: Any, covariance: Any) -> str:
    if errors is None:
        return "heteroscedastic" if covariance is None else "known"
    if (checks.one_of("errors", errors, ERRORS) == "known") != (covariance is not None):
        raise InputError(
            "errors='known' and error_covariance (--error-sd, --error-covariance) go together. "
            "Give the covariance alone, or let the errors be learned from replicates."
        )
    return str(errors)


def _check_memory(settings: Settings, data: Measurements) -> None:
    (rows, size), subjects = data.values.shape, len(data.subjects)
    stored = (5 + len(data.groups)) * settings.draws * sum(settings.components) * (size + 1) ** 2
    working = (rows + subjects) * 4 * size
    fits_in_memory(
        8 * settings.chains * (stored + working) + 96 * (rows + subjects) * size,
        f"{settings.chains} chains of {settings.draws} draws on {rows:,} rows",
        "Lower chains, draws or components.",
    )
