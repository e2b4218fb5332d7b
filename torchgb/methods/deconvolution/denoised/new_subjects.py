"""Denoise subjects that a fit has not seen, under a few of its draws."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables.names import positions
from torchgb.methods.deconvolution.data.inputs import read_measurements
from torchgb.methods.deconvolution.data.measurements import Measurements
from torchgb.methods.deconvolution.data.standardise import as_exact, pooled
from torchgb.methods.deconvolution.denoised.subject_covariates import for_new_subjects
from torchgb.methods.deconvolution.model.functionals import Mixtures
from torchgb.methods.deconvolution.model.problem import (
    BASES,
    CONSTANT,
    REPORTED,
    Mixture,
    Parameters,
    Problem,
)
from torchgb.methods.deconvolution.preparation import (
    design_of,
    occurrences,
    split_zeros,
    without_shifts,
)
from torchgb.methods.deconvolution.sampler.chains import Chains
from torchgb.methods.deconvolution.sampler.sampling import Moments
from torchgb.methods.deconvolution.sampler.starts import Start, first_guess, first_occurrence
from torchgb.methods.deconvolution.stored import Stored, a_few
from torchgb.methods.deconvolution.usual_values.averaging import Averaging

_DISCARDED, _DRAWS, _THIN = 96, 64, 3  # Under each draw of the parameters
_AT_ONCE = 20_000  # Subjects


def read_new(
    w: Any,
    subject: Any,
    covariates: Any,
    subject_covariates: Any,
    covariance: Any,
    columns: list[Name],
    named: bool,
    stored: Stored,
) -> Measurements:
    """Read measurements, and hold them to the variables, covariates and errors of a fit."""
    if (covariance is not None) != (stored.errors == "known"):
        raise InputError(
            "Give error_covariance (--error-sd) for new subjects if, and only if, the fit was "
            f"given it. Its errors are {stored.errors!r}."
        )
    wanted = list(stored.coding.units) if stored.coding else []
    wanted = wanted[:-1] if stored.extras.get("last_order") else wanted
    if covariates is None and isinstance(w, pd.DataFrame) and wanted:
        covariates = w.iloc[:, positions("The fit", wanted, list(w.columns))]
    traits = list(stored.subject_coding.units) if stored.subject_coding else []
    if subject_covariates is None and isinstance(w, pd.DataFrame) and traits:
        subject_covariates = w.iloc[:, positions("The fit", traits, list(w.columns))]
    chosen = columns if named and isinstance(w, pd.DataFrame) else None
    beside = {
        "subject": subject,
        "covariates": covariates,
        "subject_covariates": subject_covariates,
    }
    data = read_measurements(w, chosen, covariance, **beside)
    if len(data.columns) != len(columns):
        raise InputError(f"w has {len(data.columns)} variables. Give it {listing(columns)}.")
    if set(data.covariates) != set(wanted):
        raise InputError(f"Give covariates as the fit had them: {listing(wanted) or 'none'}.")
    if set(data.subject_covariates) != set(traits):
        raise InputError(
            f"Give subject_covariates as the fit had them: {listing(traits) or 'none'}."
        )
    bounded = stored.box_cox.curved.numpy() | np.isin(range(len(columns)), stored.episodic)
    if (negative := ((data.values < 0) & bounded).any(0)).any():
        raise InputError(
            f"{listing(np.array(columns, object)[negative])} have negative values, but were fitted "
            "as positive. Correct them, or make them missing."
        )
    return replace(data, covariates=data.covariates[wanted])


def denoise(data: Measurements, stored: Stored, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return the posterior mean and sd of each subject's usual values, (subjects, p)."""
    at = stored.varying
    averaging = stored.averaging(at, days=True)
    problem, draws = _problem(data, stored, averaging), _draws(stored, averaging)
    theta, count, found = _parameters(draws), len(draws["weights"]), []
    for chosen in np.array_split(np.arange(len(data.subjects)), 1 + len(data.subjects) // _AT_ONCE):
        part, moments = problem.select(chosen), Moments()
        x, errors = (np.stack([guess] * count) for guess in first_guess(part))
        start = Start(theta, x, errors)
        if part.occurrences:
            effects = first_occurrence(part, count)[1]
            start = start._replace(occurrence=(draws["occurrence"].numpy(), effects))
        chains = Chains(part, start, rng)
        chains.move_subjects(_DISCARDED)
        for _ in range(_DRAWS):
            chains.move_subjects(_THIN)
            own = chains.occurrence()
            moments.add(averaging.subjects(draws, chains.true_values(), own and own[1]))
        found.append(torch.stack(moments.result()))
    mean = stored.tensors["denoised"][:1].repeat(len(data.subjects), 1)  # For constant columns
    sd, (own_mean, own_sd) = torch.zeros_like(mean), torch.cat(found, 1) * averaging.spread
    mean[:, at], sd[:, at] = averaging.centre + own_mean, own_sd
    return for_new_subjects(stored, data.subject_covariates, mean, sd)


def _problem(data: Measurements, stored: Stored, averaging: Averaging) -> Problem:
    """Prepare the rows as those of the fit were."""
    at, spread, design = stored.varying, averaging.spread.numpy(), None
    amounts, sign = split_zeros(data.values[:, at], averaging.episodic)
    working = averaging.box_cox.measured(torch.from_numpy(amounts)).numpy()
    if stored.coding is not None:
        design = design_of(data, stored.coding, stored.extras["last_order"])
        design = design - stored.tensors["design_mean"].numpy()
        shifts = design @ (stored.tensors["shift"] / stored.tensors["shift_unit"]).numpy().T
        working = without_shifts(working, shifts, stored.errors)
    measured, subject, known = (working - averaging.centre.numpy()) / spread, data.subject, None
    if stored.errors == "naive":
        measured, known = as_exact(measured, subject)
    elif data.covariance is not None:
        covariance = data.covariance[:, at][..., at] / np.outer(spread, spread)
        measured, known = pooled(measured, subject, covariance)
    identity = np.eye(len(at))
    fixed = averaging.fixed._replace(
        truth_correlation=identity, error_correlation=identity, anchor=np.zeros((1, 1, 1))
    ).map(np.asarray)
    return Problem(
        measured,
        subject if known is None else np.arange(len(known)),
        np.ones(len(data.subjects)),
        fixed,
        known,
        occurrences=occurrences(sign, design, averaging.episodic),
        relaxed=fixed.form == CONSTANT,
    )


def _draws(stored: Stored, averaging: Averaging) -> dict[str, Tensor]:
    """Return a few draws of the sampler's parameters."""
    at, tensors = stored.varying, stored.tensors
    if "true_loc" in tensors:
        truth = stored.mixtures("true_")
    else:
        truth = Mixtures(*map(a_few, stored.mixtures(""))).marginal(at)
        truth = truth.affine(-averaging.centre / averaging.spread, 1 / averaging.spread)
    errors, spline = truth, truth.loc.new_zeros(len(truth.loc), len(at), BASES)  # Never read
    if "spline" in tensors:
        errors = Mixtures(*map(a_few, stored.mixtures("error_"))).marginal(at)
        spline = a_few(tensors["spline"])[:, at]
    found = dict(zip(REPORTED, (*truth, *errors, spline), strict=True))
    return found | ({"occurrence": a_few(tensors["occurrence"])} if averaging.episodic else {})


def _parameters(draws: dict[str, Tensor]) -> Parameters:
    """Fill in the priors' parameters, which sweeps of the subjects alone do not read."""
    fields: list[Any] = [draws[name].numpy() for name in REPORTED]
    rest = [np.zeros((len(fields[0]), *[1] * axes)) for axes in (1, 2, 3, 2, 2, 1)]
    return Parameters(Mixture(*fields[:3], *rest), Mixture(*fields[3:6], *rest), fields[6])
