"""`torchgb.deconvolve`."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.core.fit import Name
from torchgb.core.memory import fits_in_memory
from torchgb.core.placement import on_device, placement
from torchgb.core.precision import full_precision
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import join
from torchgb.methods.deconvolution import caveats, sampling
from torchgb.methods.deconvolution.assembly import assemble
from torchgb.methods.deconvolution.functionals import Mixtures, pairs
from torchgb.methods.deconvolution.inputs import Measurements, read_measurements, require_replicates
from torchgb.methods.deconvolution.problem import FORMS, PRIORS, SAMPLING, Problem
from torchgb.methods.deconvolution.result import DeconvolutionFit
from torchgb.methods.deconvolution.sampling import Settings
from torchgb.methods.deconvolution.scaling import standardise

ERRORS = (*FORMS, "known", "naive")
_NAIVE_SUBJECTS, _NAIVE_WARMUP, _NAIVE_DRAWS = 5000, 200, 50


@full_precision()
def deconvolve(
    w: Any,
    subject: Any = None,
    *,
    columns: Sequence[Name] | None = None,
    errors: str | None = None,
    error_covariance: Any = None,
    weights: Any = None,
    prior: str = "auto",
    components: int = 12,
    error_components: int = 12,
    method: str = "gibbs",
    chains: int = 4,
    draws: int = 500,
    warmup: int = 1000,
    max_thin: int = 16,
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
        columns: The measured columns. By default, all but the subjects' and the weights'.
        errors: "heteroscedastic", the default, lets the errors' size depend smoothly on the true
            value. "independent" does not, and "multiplicative" makes it proportional. "known" is
            implied by `error_covariance`. "naive" takes the subjects' means for the truth.
        error_covariance: That of Gaussian errors, if known: a matrix, a matrix per row, or the
            variances of independent ones, shared or per row. No replicates are then needed.
        weights: Survey weights: a column's name, or a value per row. A subject has one weight.
        prior: That of the components' covariances: "auto", which learns how alike and how sparse
            they are, "miw" (inverse Wishart), or "mlfa" and "mlfa2" (factor analysers).
        components: The most Gaussians that the true values may use.
        error_components: The most that the errors may use.
        method: "gibbs", or "svi", an approximate fit on minibatches for many subjects.
        chains: The number of chains.
        draws: The draws kept per chain.
        warmup: The sweeps before the first draw.
        max_thin: The run starts at 4 sweeps per draw, and doubles until it has converged or has
            this many.
        rounds: For "svi": the most rounds of steps. By default `max_thin`.
        backend: The sampler's implementation: "numba" (always on the CPU) or "torch". By default,
            "numba" if the device is the CPU.
        seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
        device: Where to work and put the draws. By default the CPU, or where a tensor `w` is.
        checkpoint: A file in which the run is saved as it goes, and from which it resumes.
        distributed: Whether the ranks of a `torchrun` job split the chains.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether to show a progress bar. By default, only on a terminal.
    """
    errors, prior = _errors(errors, error_covariance), checks.one_of("prior", prior, PRIORS)
    method = checks.one_of("method", method, ["gibbs", "svi"])
    if method == "svi" and prior.startswith("mlfa"):
        raise InputError(f"prior={prior!r} needs method='gibbs'. With 'svi', use 'auto' or 'miw'.")
    ranks = join(distributed)  # It sets the rank's GPU.
    home = checks.device(device or placement([w])[0] or "cpu")
    backend = backend or ("numba" if home.type == "cpu" or distributed else "torch")
    if rounds is not None:
        if method != "svi":
            raise InputError("rounds is for method='svi'. Pass that too, or leave rounds out.")
        max_thin = checks.whole("rounds", rounds)
    settings = Settings(
        (
            checks.whole("components", components),
            checks.whole("error_components", error_components),
        ),
        checks.whole("chains", chains),
        checks.whole("draws", draws, least=10),
        checks.whole("warmup", warmup, least=sampling.WARMUP_BLOCKS),
        checks.whole("max_thin", max_thin),
        checks.one_of("backend", backend, ["numba", "torch"]),
        home,
    )
    if distributed and (method, backend) != ("gibbs", "numba"):
        raise InputError("Only the Gibbs sampler on the CPU is distributed. Leave distributed out.")
    monitor = Monitor("deconvolve", log_dir, writer, progress, checkpoint, ranks)
    with on_device(torch.device("cpu")):
        data = read_measurements(w, subject, columns, weights, error_covariance)
        if errors in FORMS:
            require_replicates(data)
        _check_memory(settings, data)
        facts: dict[str, Any] = {"data": [data.values, data.subject, data.weight, data.covariance]}
        facts |= vars(settings) | {"errors": errors, "prior": prior, "method": method}
        seed = monitor.begin(seed, home, lambda: facts | {"device": home.type})
        rng, varying = np.random.default_rng(seed), data.varying
        known = None if data.covariance is None else data.covariance[:, varying][..., varying]
        prepare = functools.partial(
            standardise, data.values[:, varying], data.subject, data.weight, prior=prior, rng=rng
        )
        problem, units = prepare(errors=errors, covariance=known)
        names = [name for name, varies in zip(data.columns, varying, strict=True) if varies]
        judged = sampling.Judged(problem, units, names)
        with monitor:
            posterior = _engine(method)(problem, judged, settings, rng, monitor)
            naive = Mixtures(*(posterior.draws[name] for name in Mixtures._fields))
            if errors != "naive":
                naive = _naive(prepare(errors="naive", covariance=None)[0], settings, rng, monitor)
        kept = assemble(data, problem, units, posterior, naive)
        drawn = Mixtures(*(kept[name] for name in Mixtures._fields)).summaries()

    info = {"method": method, "errors": errors, "prior": prior, "backend": backend, "seed": seed}
    info |= {"independent": method == "svi", "approximate": method == "svi" or weights is not None}
    axes = {"mean": ["column"], "sd": ["column"], "correlation": ["pair"]}
    assumed = caveats.rests_on_model(data, errors)
    fit = DeconvolutionFit(
        {name: value.to(home, data.dtype) for name, value in drawn.items()},
        1.0,
        info | posterior.info,
        notes=data.notes + [caveats.TWO_REPLICATES] * assumed,
        _axes={name: axes[name] for name in drawn},
        _labels={"column": data.columns, "pair": pairs(data.columns), "subject": data.subjects},
        _tensors=kept,
        _extras={"named": data.named, "subject_name": data.subject_name, "rests_on_model": assumed},
    )
    points = problem.weight.sum(), problem.weight[problem.subject].sum() * (errors in FORMS)
    crowded = caveats.about_components(posterior, points, settings.components)
    for message in caveats.about_data(data, errors) + caveats.about_misfit(data, fit) + crowded:
        fit._warn(message)
    if skipped := posterior.info.get("non_finite_steps"):
        fit._warn(f"{skipped} steps were not finite, and were skipped. Check with method='gibbs'.")
    if posterior.convergence_warning:
        fit._warn(posterior.convergence_warning, unconverged=True)
    return fit


def _errors(errors: Any, covariance: Any) -> str:
    if errors is None:
        return "heteroscedastic" if covariance is None else "known"
    if (checks.one_of("errors", errors, ERRORS) == "known") != (covariance is not None):
        raise InputError(
            "errors='known' and error_covariance (--error-sd, --error-covariance) go together. "
            "Give the covariance alone, or let the errors be learned from replicates."
        )
    return str(errors)


def _engine(method: str) -> Callable[..., sampling.Posterior]:
    if method == "gibbs":
        return sampling.sample
    from torchgb.methods.deconvolution import variational

    return variational.fit


def _check_memory(settings: Settings, data: Measurements) -> None:
    (rows, size), subjects = data.values.shape, len(data.subjects)
    stored = 5 * settings.draws * sum(settings.components) * (size + 1) ** 2
    working = (rows + subjects) * (4 * size if settings.backend == "numba" else 6 * size**2)
    fits_in_memory(
        8 * settings.chains * (stored + working) + 96 * (rows + subjects) * size,
        f"{settings.chains} chains of {settings.draws} draws on {rows:,} rows",
        "Lower chains, draws or components.",
    )


def _naive(
    problem: Problem, settings: Settings, rng: np.random.Generator, monitor: Monitor
) -> Mixtures:
    """Return a short run on the subjects' means, for the pictures to compare with."""
    chosen = rng.permutation(np.flatnonzero(problem.weight))[:_NAIVE_SUBJECTS]
    short = replace(settings, chains=1, warmup=min(settings.warmup, _NAIVE_WARMUP))
    chain, draws = sampling.warmed_up(problem.select(chosen), short, rng, monitor, "naive fit"), []
    for _ in range(min(settings.draws, _NAIVE_DRAWS)):
        chain.advance(sampling.FIRST_THIN, SAMPLING)
        draws.append(sampling.reportable(chain, problem).truth[:3])
    return Mixtures(*(torch.stack(field, 1).cpu() for field in zip(*draws, strict=True)))
