"""Let denoised values follow what else is known of a subject, such as its sex.

A posterior mean m shrinks towards everybody's mean, where it should shrink towards that of like
subjects. Given covariates z, the true values' density is tilted, which moves m by its posterior
variance times a linear function of z and m. For Gaussian data that is exact. The coefficients make
the new values' errors uncorrelated with z and with the values themselves, so a linear regression on
both is consistent: Carroll, Ruppert, Stefanski and Crainiceanu 2006, "Measurement Error in
Nonlinear Models", chapter 4.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from scipy.optimize import least_squares
from scipy.special import boxcox, erfcx

from torchgb.core.errors import InputError, listing
from torchgb.methods.deconvolution.data.covariates import Coding, rank
from torchgb.methods.deconvolution.data.measurements import Measurements
from torchgb.methods.deconvolution.preparation import design_of
from torchgb.methods.deconvolution.stored import Stored

_LEAST_LEFT = 0.1  # The share of the posterior variance that stays. Less cannot be told from none.
_LEAST_PER_TERM = 5  # Subjects
_SOLVED = 0.01  # What may be left of an equation, in sds of the denoised values


class Tilt(NamedTuple):
    """The correction for the p variables that vary. Its terms are z, then 1, then the p values."""

    coefficients: np.ndarray  # (p, terms)
    narrowing: np.ndarray  # (p,): the factor on the posterior sds

    @classmethod
    def of(cls, stored: Stored) -> Self:
        """Read it from a result."""
        return cls(*(stored.tensors["tilt_" + name].numpy() for name in cls._fields))

    def apply(
        self, stored: Stored, design: np.ndarray, mean: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correct denoised values and their sds, (subjects, columns)."""
        terms, mean, sd = _terms(stored, design, mean), mean.copy(), sd.copy()
        for at, coefficients, narrowing in zip(stored.varying, *self, strict=True):
            mean[:, at], growth = _moved(stored, at, mean[:, at], sd[:, at], terms @ coefficients)
            sd[:, at] *= narrowing * growth
        return mean, sd


def coding_of(data: Measurements) -> Coding | None:
    """Code the subjects' covariates that vary, as some do not within a group."""
    table = data.subject_covariates
    if not (table := table.loc[:, table.nunique() > 1]).size:
        return None
    coding, counted = Coding.of(table), int((data.weight > 0).sum())
    if counted < _LEAST_PER_TERM * (len(coding.columns()) + 1):
        raise InputError(
            f"subject_covariates ({listing(table.columns)}) has {len(coding.columns())} terms, too "
            f"many for {counted} subjects. Merge levels, or leave some out."
        )
    design = coding.design(table)
    if rank(design[data.weight > 0]) < rank(design):
        raise InputError(
            f"Some kind of subject in subject_covariates ({listing(table.columns)}) has only "
            "weights of 0, so nothing shows where its values lie. Give those subjects their "
            "weights and use by (--by), or leave that covariate out."
        )
    return coding


def with_subject_covariates(
    data: Measurements, stored: Stored, sds: torch.Tensor
) -> tuple[dict[str, torch.Tensor], dict[str, Any], list[str]]:
    """Return what a result's tensors and extras gain, and any warnings.

    `sds` are the draws (chains, draws, columns) of the usual values' sds.
    """
    if (coding := coding_of(data)) is None:
        return {}, {}, []
    design = coding.design(data.subject_covariates[list(coding.units)])
    mean, sd = (stored.tensors[name].numpy() for name in ("denoised", "denoised_sd"))
    terms, found = _terms(stored, design, mean), []
    for at in stored.varying:
        residual, reliability = _residuals(data, stored, at, design)
        doubt = float(sds[..., at].square().std())
        found.append(_solve(stored, at, terms, design, residual, data.weight, reliability, doubt))
    coefficients, narrowing, solved = map(np.array, zip(*found, strict=True))
    tilt = Tilt(coefficients, narrowing)
    kept = dict(zip(("denoised", "denoised_sd"), tilt.apply(stored, design, mean, sd), strict=True))
    kept |= {"tilt_" + name: value for name, value in tilt._asdict().items()}
    extras = {"subject_covariates": list(map(list, coding.units.items()))}
    unsolved = [data.columns[at] for at, ok in zip(stored.varying, solved, strict=True) if not ok]
    warnings = []
    if unsolved:
        warnings.append(
            f"{listing(unsolved)}: the denoised values could not be made to agree with "
            "subject_covariates, so a regression on them may be biased. Merge rare levels, or use "
            "by."
        )
    tensors = {name: torch.from_numpy(value) for name, value in kept.items()}
    return tensors, extras | {"subject_levels": coding.levels}, warnings


def _terms(stored: Stored, design: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The values enter on their working scales, standardised."""
    columns = [np.ones(len(mean))]
    for at in stored.varying:
        power, unit, spread = _scale(stored, at)
        own = mean[:, at] - float(stored.tensors["units"][0, at])
        columns.append((own if power == 1 else unit * boxcox(mean[:, at] / unit, power)) / spread)
    return np.column_stack([design, *columns])


def _scale(stored: Stored, at: int) -> tuple[float, float, float]:
    """Return a variable's power, unit and spread. A chance multiplies, as on the log scale."""
    power = 0.0 if at in stored.episodic else float(stored.box_cox.power[at])
    return power, float(stored.box_cox.unit[at]), float(stored.tensors["units"][1, at])


def _moved(
    stored: Stored, at: int, mean: np.ndarray, sd: np.ndarray, tilt: np.ndarray
) -> tuple[np.ndarray, Any]:
    """Return tilted means, and the factor on their sds.

    A positive value is multiplied, as a log-normal one would be. Large factors grow only linearly,
    since a chance cannot pass 1.
    """
    power, unit, spread = _scale(stored, at)
    if not stored.box_cox.positive[at]:
        return mean + tilt * sd**2 / spread, 1.0
    step = tilt * np.log1p((sd / mean) ** 2) * (mean / unit) ** power * unit / spread
    factor = np.exp(np.arcsinh(step))
    return mean * factor, factor ** ((1 - power) / 2)


def _residuals(
    data: Measurements, stored: Stored, at: int, design: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each subject's measurements, on a typical day, are from its denoised value.

    Beside that is what each counts for, which must not depend on the values.
    """
    mean, seen = stored.tensors["denoised"][:, at].numpy(), ~np.isnan(data.values[:, at])
    subject, values, days = data.subject[seen], data.values[seen, at], data.values[:, :0]
    if stored.coding is not None:
        days = design_of(data, stored.coding, stored.extras["last_order"])
    precision = np.ones(len(subject))
    if data.covariance is not None:
        variance = np.broadcast_to(data.covariance[:, at, at], seen.shape)[seen]
        precision = 1 / (variance / mean.var() + 1e-12)
    total = np.bincount(subject, precision, len(mean))
    reliability = total > 0 if data.covariance is None else total / (1 + total)
    weight = (data.weight * reliability)[subject] * precision / total[subject]
    if days.size and (stored.box_cox.curved[at] or at in stored.episodic):
        values = values * (weight @ mean[subject]) / (weight @ values)  # To the days of `at`
    terms = np.column_stack([days[seen], design[subject], np.ones(len(subject))])
    residual, root = values - mean[subject], np.sqrt(weight)
    shifts = np.linalg.lstsq(root[:, None] * terms, root * residual)[0][: days.shape[1]]
    sums = np.bincount(subject, weight * (residual - days[seen] @ shifts), len(mean))
    return sums / np.bincount(subject, weight, len(mean)).clip(1e-300), reliability


def _solve(
    stored: Stored,
    at: int,
    terms: np.ndarray,
    design: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    reliability: np.ndarray,
    doubt: float,
) -> tuple[np.ndarray, float, bool]:
    """Return one variable's coefficients and narrowing, and whether its equations hold.

    `doubt` is the posterior sd of the usual values' variance.
    """
    values, sd = stored.tensors["denoised"].numpy(), stored.tensors["denoised_sd"][:, at].numpy()
    mean, share = values[:, at], weight / weight.sum()
    measured = share * reliability / (share @ reliability)
    # Of the true values, the measurements show the link with z, and the fit that with m.
    by_design = measured[:, None] * _standardised(design, measured)
    own = _standardised(values[:, stored.varying], share)
    by_values = share[:, None] * np.column_stack([np.ones(len(mean)), own])
    unit = np.sqrt(share @ ((mean - share @ mean) ** 2 + sd**2))
    # The search is in terms that are standardised, and that move a value by about its sd.
    centre, reach = share @ terms, np.sqrt(share @ (terms - share @ terms) ** 2)
    centre[design.shape[1]], reach[design.shape[1]] = 0, 1
    basis = np.diag(1 / np.where(reach > 0, reach, np.inf))
    basis[design.shape[1]] -= centre @ basis
    basis *= _scale(stored, at)[2] * unit / (share @ sd**2)

    def excess(free: np.ndarray) -> np.ndarray:
        step = _moved(stored, at, mean, sd, terms @ (basis @ free))[0] - mean
        return np.concatenate([(step - residual) @ by_design, step @ by_values]) / unit

    found = least_squares(excess, np.zeros(len(basis)), x_scale=1.0, gtol=1e-12, max_nfev=100)
    moved, growth = _moved(stored, at, mean, sd, terms @ (basis @ found.x))
    # The steps take their variance out of the error, but for the noise in the coefficients.
    noise = design.shape[1] * np.square(measured) @ np.square(residual - (moved - mean))
    left = share @ (sd**2 - (moved - mean) ** 2) + noise
    # That cannot be negative, which rules out the lower of the variances that the fit allows.
    doubt = doubt * (share @ sd**2 / unit**2) ** 2 + 1e-300
    left += doubt * np.sqrt(2 / np.pi) / erfcx(-left / doubt / np.sqrt(2))
    left = max(left, _LEAST_LEFT * share @ sd**2) + noise
    narrowing = np.sqrt(left / (share @ (sd * growth) ** 2))
    return basis @ found.x, float(narrowing), bool(np.abs(found.fun).max() < _SOLVED)


def _standardised(values: np.ndarray, share: np.ndarray) -> np.ndarray:
    offsets = values - share @ values
    sd = np.sqrt(share @ offsets**2)
    return offsets / np.where(sd > 1e-9 * np.abs(values).max(0), sd, np.inf)


def for_new_subjects(
    stored: Stored, table: pd.DataFrame, mean: torch.Tensor, sd: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """Correct the denoised values of subjects that the fit has not seen."""
    if (coding := stored.subject_coding) is None:
        return mean, sd
    design = coding.design(table[list(coding.units)])
    found = Tilt.of(stored).apply(stored, design, mean.numpy(), sd.numpy())
    return torch.from_numpy(found[0]), torch.from_numpy(found[1])
