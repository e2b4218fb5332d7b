"""`quantify`: read the data, fix the prior and eta, sample, and report."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.core.fit import Name
from torchgb.core.monitor import Monitor
from torchgb.core.random import resolve_seed
from torchgb.infer.runner import Run
from torchgb.kernels import compositional_kl
from torchgb.methods.quantification import calibration, caveats
from torchgb.methods.quantification.calibration import Estimate
from torchgb.methods.quantification.evidence import Evidence
from torchgb.methods.quantification.inputs import Inputs, match_inputs
from torchgb.methods.quantification.model import pooled_rows
from torchgb.methods.quantification.priors import Prior, identity_prior, resolve_prior
from torchgb.methods.quantification.result import INTERVALS, QuantificationFit
from torchgb.methods.quantification.sampling import draw
from torchgb.methods.quantification.settings import Settings

_UNCORRECTED = (
    "There are no labelled rows, so this is the plain average of the predictions, uncorrected. "
    "Its intervals show sampling noise only, not the classifier's bias. Add labelled rows."
)
_APPROXIMATE = {
    "svi": "SVI is approximate, and its intervals are too narrow, most of all for small shares.",
    "coarsened": "The coarsened sampler is approximate, and its intervals are a third too narrow.",
}


def quantify(
    unlabeled: Any,
    labeled: Any = None,
    labels: Any = None,
    *,
    eta: float | str = "calibrate",
    prior: Any = "auto",
    matrix_prior: Any = None,
    zeros: Any = None,
    intervals: str = "credible",
    classes: Sequence[Name] | None = None,
    id_column: Name | None = None,
    method: str = "exact",
    coarsening: int = 100,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 500,
    max_thin: int = 16,
    seed: int | None = None,
    device: torch.device | str | None = None,
    backend: str | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    writer: Any = None,
    progress: bool | None = None,
) -> QuantificationFit:
    """Estimate the class shares among unlabelled rows from a classifier that errs.

    The loss is `sum KL(a || M'p)` over unlabelled rows plus `sum KL(a || M'b)` over labelled
    ones, for predictions `a`, prevalence `p`, misclassification matrix `M` and true-label beliefs
    `b` (Fiksel et al., "Generalized Bayes Quantification Learning under Dataset Shift"). It
    assumes that each class gets the same mean prediction in both sets of rows.

    Args:
        unlabeled: Predictions: probabilities (N, C), class names (N,), or a mix. A dict or list
            of those, or an array (K, N, C), is an ensemble.
        labeled: The same classifiers' predictions for the labelled rows.
        labels: The labelled rows' true classes (n,), beliefs over the classes (n, C), or the name
            of the column of `labeled` that holds the true classes.
        eta: The learning rate, or "calibrate" to choose it so that intervals hold.
        prior: On the prevalence: "auto", "flat", "average", Dirichlet concentrations, or a
            `Shrinkage`.
        matrix_prior: On each row of `M`: "auto", "flat", "identity", Dirichlet concentrations,
            a `Shrinkage`, or a dict of those by classifier. By default "flat" if `prior` is, and
            otherwise "auto".
        zeros: Cells of `M` that are exactly zero: (true, predicted) pairs, a boolean matrix, or
            a dict of those by classifier.
        intervals: What `summary` and `plot` show: "credible", or "sandwich" (Theorem 4).
        classes: The class names in order. They name the columns of plain arrays.
        id_column: The column that identifies rows, if it is not recognised by itself.
        method: "exact" for the compiled sampler, or "nuts" for a slower one on the Pyro model.
            "svi" and "coarsened", the paper's Gibbs sampler, are approximate.
        coarsening: The coarsened sampler's T.
        chains: The number of chains.
        draws: Draws kept per chain. By default 5,000, falling to 1,000 for large matrices.
        warmup: Iterations that tune the sampler and are dropped.
        max_thin: A run that has not converged doubles in length, and is thinned to `draws`,
            until it is this many times as long.
        seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
        device: Where to work and put the draws. By default, where `unlabeled` is.
        backend: The exact sampler's implementation: "numba" (always on the CPU) or "torch".
            By default "torch" on a CUDA device and "numba" elsewhere.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether to show a progress bar. By default, only on a terminal.
    """
    calibrate = isinstance(eta, str) and checks.one_of("eta, if not a number,", eta, ["calibrate"])
    rate = 1.0 if calibrate else checks.positive("eta", eta)
    checks.one_of("intervals", intervals, INTERVALS)
    seed = resolve_seed(seed)
    monitor = Monitor("quantify", log_dir=log_dir, writer=writer, progress=progress)

    inputs = match_inputs(unlabeled, labeled, labels, classes, id_column)
    home = checks.device(inputs.unlabeled[0].device if device is None else device)
    worker = home if home.type == "cuda" else torch.device("cpu")  # Others may lack float64.
    backend = backend or ("torch" if worker.type == "cuda" else "numba")
    entries = len(inputs.members) * len(inputs.classes) ** 2
    in_torch = backend == "torch" or method in ("nuts", "svi")
    usual = 1000 if in_torch else min(5000, max(1000, 500_000 // entries))
    settings = Settings(
        checks.one_of("method", method, ["exact", "nuts", *_APPROXIMATE]),
        checks.one_of("backend", backend, ["numba", "torch"]),
        worker,
        checks.whole("chains", chains),
        checks.whole("draws", usual if draws is None else draws, least=10),
        checks.whole("warmup", warmup, least=30),
        checks.whole("max_thin", max_thin),
        checks.whole("coarsening", coarsening),
    )
    checks.fits_in_memory(
        # Blocks of draws, their concatenation and the result coexist, and so do warm-up windows.
        8 * 3 * settings.chains * max(settings.draws, warmup) * entries,
        f"{len(inputs.classes)} classes and {settings.chains} x {settings.draws} draws",
        "Merge classes or keep fewer draws. If a column of ids was read as classes, leave it out.",
    )

    evidence = Evidence.gather(inputs.unlabeled, inputs.labeled, inputs.beliefs, worker)
    average = evidence.mean.mean(0)
    priors = resolve_prior(prior, matrix_prior, zeros, average, inputs.classes, inputs.members)
    if not len(evidence.beliefs) and matrix_prior is None:
        if zeros is not None:
            raise InputError("With no labelled rows, zeros needs a matrix_prior too. Give one.")
        priors = identity_prior(priors, vague=isinstance(prior, str))
        settings = replace(settings, method="average")
    caveats.check_zeros(inputs, evidence, priors)
    estimate = calibration.rough_estimate(evidence, priors)
    if calibrate and settings.method == "average":
        rate = calibration.average_eta(evidence)
    elif calibrate:
        rate = calibration.calibrated_eta(evidence, priors, estimate)

    with monitor:
        rng = np.random.default_rng(seed)
        run = draw(evidence, priors, estimate, rate, inputs.classes, settings, rng, monitor)

    fit = _assemble(inputs, evidence, priors, rate, run, home)
    fit.info = {"method": settings.method, "approximate": settings.method in _APPROXIMATE}
    fit.info |= {"backend": backend if settings.method == "exact" else None, "seed": seed}
    fit.info |= {"calibrated": bool(calibrate), "intervals": intervals, "warmup": settings.warmup}
    fit.info |= {"unlabeled_rows": evidence.rows, "labeled_rows": len(evidence.beliefs)} | run.info
    fit.info["loss"] = _mean_losses(inputs, fit, worker)
    if settings.method == "average":
        fit._warn(_UNCORRECTED)
    else:
        for message in caveats.data_warnings(inputs.classes, evidence):
            fit._warn(message)
    if fit.confounded:
        fit._warn(caveats.confounding_warning(fit._extras["confounded"]))
    if settings.method in _APPROXIMATE:
        fit._warn(f"{_APPROXIMATE[settings.method]} Use the exact method for intervals that hold.")
    if run.complaint:
        fit._warn(run.complaint, unconverged=True)
    return fit


def _mean_losses(inputs: Inputs, fit: QuantificationFit, device: torch.device) -> dict[str, float]:
    """Return the loss per row and classifier at the posterior mean, for each set of rows."""
    prevalence = fit.draws["prevalence"].mean((0, 1)).unsqueeze(0)
    sets = {
        "labeled": (inputs.labeled, inputs.beliefs),
        "unlabeled": (inputs.unlabeled, prevalence),
    }
    losses = {}
    for name, (predictions, truths) in sets.items():
        if len(truths):
            matrices = fit._tensors["mean_matrix"].to(device, inputs.dtype)
            truths = truths.to(device, inputs.dtype)
            each = [
                compositional_kl(a.detach().to(device, inputs.dtype), truths, matrix).mean()
                for a, matrix in zip(predictions, matrices, strict=True)
            ]
            losses[name] = float(torch.stack(each).mean())
    return losses


def _assemble(
    inputs: Inputs, evidence: Evidence, prior: Prior, eta: float, run: Run, device: torch.device
) -> QuantificationFit:
    """Name the draws, and add what the result computes from them."""
    members, size = evidence.mean.shape
    leading = run.values.shape[:2]
    prevalence, matrices, strengths = np.split(run.values, [size, size + members * size**2], -1)
    member_axis, member_shape = (["classifier"], (members,)) if inputs.ensemble else ([], ())
    draws, axes = {"prevalence": prevalence}, {"prevalence": ["class"]}

    if matrices.size:
        matrices = matrices.reshape(*leading, members, size, size)
        estimate = Estimate(prevalence.mean((0, 1)), matrices.mean((0, 1)))
        sandwich = calibration.sandwich_sd(evidence, prior, estimate, eta)
        confounded = caveats.confounded_pairs(inputs.classes, evidence, prevalence, matrices)
        draws["misclassification"] = matrices.reshape(*leading, *member_shape, size, size)
        axes["misclassification"] = [*member_axis, "true", "predicted"]
    else:
        estimate = Estimate(prevalence.mean((0, 1)), prior.matrix)
        sandwich, confounded = calibration.average_sd(evidence), []
    if strengths.size:
        draws["strength"] = strengths.reshape(*leading, *member_shape, size)
        axes["strength"] = [*member_axis, "true"]

    arrays = {"sandwich_sd": sandwich, "mean_matrix": estimate.matrix}
    arrays |= {f"prior_{name}": value for name, value in vars(prior).items()}
    labels = dict.fromkeys(["class", "true", "predicted"], inputs.classes)
    return QuantificationFit(
        {name: torch.tensor(a, dtype=inputs.dtype, device=device) for name, a in draws.items()},
        eta,
        notes=inputs.notes,
        _axes=axes,
        _labels=labels | dict.fromkeys(member_axis, inputs.members),
        _tensors=pooled_rows(evidence) | {name: torch.from_numpy(a) for name, a in arrays.items()},
        _extras={"confounded": confounded},
    )
