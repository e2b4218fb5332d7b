"""What a reader of a deconvolution should be told."""

import numpy as np

from torchgb.core.errors import listing
from torchgb.core.fit import to_numpy
from torchgb.methods.deconvolution.inputs import Measurements
from torchgb.methods.deconvolution.problem import FORMS
from torchgb.methods.deconvolution.result import DeconvolutionFit
from torchgb.methods.deconvolution.sampling import Posterior
from torchgb.methods.deconvolution.scaling import robust_spread

_FEW = 30  # Subjects
_FAR = 50  # Robust sds
_MISFIT = 3  # Standard errors
_REJECTED = 0.001  # An adjusted p-value
_MOST_FULL = 0.5  # The share of draws that may use every component

TWO_REPLICATES = (
    "Few subjects have three replicates. Two do not identify errors whose size depends on the true "
    "value, so the skew and tails rest partly on the model. Means and sds are identified."
)


def rests_on_model(data: Measurements, errors: str) -> bool:
    """Whether there are too few replicates to identify errors that vary with the true value."""
    count = data.moments[0][:, data.varying]
    return errors in ("heteroscedastic", "multiplicative") and bool((count > 2).sum(0).min() < _FEW)


def about_data(data: Measurements, errors: str) -> list[str]:
    """Return warnings that the data alone give."""
    count, _, variance = data.moments
    learned = data.varying & (errors in FORMS)
    distance = np.nanmax(np.abs(data.values - np.nanmedian(data.values, 0)), 0)
    checks = [
        (~data.varying, "constant, so left out of the model and reported as a narrow spike."),
        (
            data.varying & np.array([_spike_at_zero(column) for column in data.values.T]),
            "many exact zeros, which this model does not describe. Distrust the lower quantiles, "
            "and any bump there. If zero means 'not measured', make it missing.",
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
    ]
    names = np.array(data.columns, object)
    return [f"{listing(names[chosen])}: {message}" for chosen, message in checks if chosen.any()]


def about_misfit(data: Measurements, fit: DeconvolutionFit) -> list[str]:
    """Warn where the fit contradicts the data."""
    means, share = data.moments[1], data.weight / data.weight.sum()
    average = share @ means  # NaN, and so not checked, if a subject lacks the variable.
    error = np.sqrt(np.square(share) @ np.square(means - average))
    gap = np.abs(to_numpy(fit.draws["mean"]).mean((0, 1)) - average)
    off = data.varying & (gap > _MISFIT * error + 1e-6 * np.abs(average))
    messages = [
        f"{listing(np.array(data.columns, object)[off])}: the fitted mean is over {_MISFIT} "
        "standard errors from the measurements' own, which should equal it. Raise warmup, fit "
        "fewer variables together, or try another form of errors."
    ] * bool(off.any())
    if fit.info["errors"] in ("independent", "multiplicative"):
        least = fit.residual_tests()["adjusted"].min()
        messages += [
            f"The residual check rejects {fit.info['errors']} errors, so the sds may be off. Use "
            "errors='heteroscedastic', and see plot('residuals')."
        ] * bool(least < _REJECTED)
    return messages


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


def _spike_at_zero(column: np.ndarray) -> bool:
    """Rounding gives zeros too, but no more than it gives of the values beside zero."""
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    at = int(np.searchsorted(distinct, 0))
    if at == len(distinct) or distinct[at] != 0 or counts[at] < 5:
        return False
    beside = np.delete(counts, at)[max(at - 1, 0) : at + 1].max(initial=0)
    share = counts[at] / counts.sum()
    return bool((share >= 0.01 and counts[at] > 3 * beside) or (share >= 0.1 and at == 0))
