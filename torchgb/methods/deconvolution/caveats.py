"""What a reader of a deconvolution should be told."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchgb.core.errors import listing
from torchgb.core.fit import to_numpy
from torchgb.methods.deconvolution.data.measurements import Measurements
from torchgb.methods.deconvolution.data.powers import spike_at_zero
from torchgb.methods.deconvolution.data.standardise import robust_spread
from torchgb.methods.deconvolution.model.problem import FORMS, subject_moments
from torchgb.methods.deconvolution.preparation import split_zeros
from torchgb.methods.deconvolution.result import DeconvolutionFit
from torchgb.methods.deconvolution.sampler.sampling import Posterior

_FEW = 30  # Subjects
_LEAST_FREEDOM = 4
_FAR = 50  # Robust sds
_MISFIT = 3  # Standard errors
_REJECTED = 0.001  # An adjusted p-value
_SHARED_BIAS, _SHARED_SURE = 0.03, 4  # In a correlation, and in standard errors
_MOST_FULL = 0.5  # The share of draws that may use every component

TWO_REPLICATES = (
    "Few subjects have three replicates. Two do not identify errors whose size depends on the true "
    "value, so the skew and tails rest partly on the model. Means and sds are identified."
)
WEIGHTS_ALONE = (
    "The intervals take the weighted subjects for independent. If the survey sampled them in "
    "clusters, the intervals are too narrow: pass clusters and strata (--clusters, --strata)."
)


def rests_on_model(data: Measurements, errors: str) -> bool:
    """Whether there are too few replicates to identify errors that vary with the true value."""
    count = data.moments[0][:, data.varying]
    return errors in ("heteroscedastic", "multiplicative") and bool((count > 2).sum(0).min() < _FEW)


def about_data(data: Measurements, errors: str, episodic: Sequence[int]) -> list[str]:
    """Return warnings that the data alone give. Of episodic variables, the amounts count."""
    data = replace(data, values=split_zeros(data.values, episodic)[0])
    count, _, variance = data.moments
    learned = data.varying & (errors in FORMS)
    distance = np.nanmax(np.abs(data.values - np.nanmedian(data.values, 0)), 0)
    checks = [
        (~data.varying, "constant, so left out of the model and reported as a narrow spike."),
        (
            data.varying & np.array([spike_at_zero(column) for column in data.values.T]),
            "many exact zeros, which this fit does not describe. Distrust the lower quantiles, "
            "and any bump there. Name it in episodic, or if zero means 'not measured', make it "
            "missing.",
        ),
        (
            learned & ((count > 1).sum(0) < _FEW),
            f"fewer than {_FEW} subjects have replicates, so the errors' size is poorly known. Add "
            "replicates, or give error_covariance.",
        ),
        (
            learned & ~(variance > (1e-12 * distance) ** 2).any(0),
            "a subject's replicates never differ, so no error can be seen. Check that the rows are "
            "separate measurements.",
        ),
        (
            data.varying & (distance > _FAR * robust_spread(data.values)),
            f"outliers over {_FAR} sds from the median. They are fitted as real, and may dominate "
            "the mean and sd. If they are codes or slips, make them missing.",
        ),
        (
            learned
            & np.array([_returned_unevenly(data, at) for at in range(len(learned))])
            & ~np.isin(range(len(learned)), episodic),
            "subjects with more replicates have other values than those with fewer. The fit is "
            "right if a measurement decided who was measured again. If a trait such as sex did, "
            "the mean is biased: fit its groups with by (--by).",
        ),
    ]
    names = np.array(data.columns, object)
    return [f"{listing(names[chosen])}: {message}" for chosen, message in checks if chosen.any()]


def _returned_unevenly(data: Measurements, at: int) -> bool:
    """Whether the mean clearly moves when each subject counts for the precision of its own."""
    count, means, variances = (own[:, at] for own in data.moments)
    seen = (count > 0) & (data.weight > 0)
    if not (count[seen] > 1).any():
        return False
    count, means, share = count[seen], means[seen], data.weight[seen] / data.weight[seen].sum()
    within, offsets = np.nanmean(variances[seen][count > 1]), means - share @ means
    between = max(share @ (offsets**2 - within / count), 0)
    precision = 1 / (between + within / count + 1e-300)
    moves = share * (precision / (share @ precision) - 1) * offsets
    noise = max(_SHARED_SURE * np.linalg.norm(moves), np.linalg.norm(share * offsets))
    return bool(abs(moves.sum()) > noise)


def about_design(data: Measurements, freedom: float) -> list[str]:
    """Warn of what the clusters and strata cannot show."""
    said = data.design.notes()
    if freedom < _LEAST_FREEDOM:
        said.append(
            f"The clusters leave {freedom:.1f} degrees of freedom, so the sds are rough and the "
            "intervals wide. Check that clusters names the sampling units, and strata their strata."
        )
    return said


def about_misfit(data: Measurements, fit: DeconvolutionFit) -> list[str]:
    """Warn where the fit contradicts the data."""
    means, share = data.moments[1], data.weight / data.weight.sum()
    average = share @ means  # NaN, and so not checked, if a subject lacks the variable.
    error = np.sqrt(np.square(share) @ np.square(means - average))
    gap = np.abs(to_numpy(fit.draws["mean"]).mean((0, 1)) - average)
    off = data.varying & (gap > _MISFIT * error + 1e-6 * np.abs(average))
    messages = []
    if off.any() and not fit._extras.get("reference"):
        messages.append(
            f"{listing(np.array(data.columns, object)[off])}: the fitted mean is over {_MISFIT} "
            "standard errors from the measurements' own, which should equal it. Raise warmup, fit "
            "fewer variables together, or try another form of errors."
        )
    if fit.info["errors"] in ("independent", "multiplicative"):
        least = fit.residual_tests()["adjusted"].min()
        if least < _REJECTED:
            messages.append(
                f"The residual check rejects {fit.info['errors']} errors, so the sds may be off. "
                "Use errors='heteroscedastic', and see plot('residuals')."
            )
    return messages


def about_shared_days(data: Measurements, fit: DeconvolutionFit) -> list[str]:
    """Warn where another variable moves with an episodic one's zeros within a subject.

    The model has no term for that, so it takes some of it for a link between the usual values.
    """
    episodic, sd, pairs = fit._stored.episodic, to_numpy(fit.draws["sd"]).mean((0, 1)), set[Any]()
    count, means, _ = data.moments
    deviations = np.nan_to_num(data.values - means[data.subject])
    for at in episodic:
        own = data.values[:, at]
        steps = np.where(np.isnan(own), np.nan, own > 0) * own[own > 0].mean()
        steps = np.nan_to_num(steps - subject_moments(steps, data.subject)[1][data.subject])
        used = count[:, at] > 1
        products = subject_moments(steps[:, None] * deviations, data.subject)[1][used]
        products /= count[used, at, None] - 1  # What the days' covariance adds to that of the means
        bias, error = np.abs(products.mean(0)), products.std(0) / used.sum() ** 0.5
        clear = (bias > _SHARED_BIAS * sd * sd[at]) & (bias > _SHARED_SURE * error)
        pairs |= {
            (min(at, other), max(at, other))
            for other in np.flatnonzero(clear).tolist()
            if other != at
        }
    names = [f"{data.columns[first]}, {data.columns[second]}" for first, second in sorted(pairs)]
    if not names:
        return []
    return [
        f"{listing(names)}: within a subject, one of these differs on the days when the other is "
        "zero. The model leaves that out, so distrust their correlation and their joint shares. "
        "For one variable's distribution, fit it alone."
    ]


def about_components(
    posterior: Posterior, points: tuple[float, float], most: tuple[int, int]
) -> list[str]:
    """Warn of a mixture that has no component to spare. `points` counts subjects and rows."""
    messages = []
    kinds = (
        ("weights", "true values", "components"),
        ("error_weights", "errors", "error_components"),
    )
    for (field, what, option), count, limit in zip(kinds, points, most, strict=True):
        used = (posterior.draws[field] * count >= 1).sum(-1)
        if limit > 1 and (used == limit).double().mean() > _MOST_FULL:
            messages.append(
                f"All {limit} components of the {what} are in use, so their density may need more. "
                f"Raise {option} (--{option.replace('_', '-')})."
            )
    return messages
