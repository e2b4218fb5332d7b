"""Turn an engine's standardised output into the tensors that a result keeps. See `stored`."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchgb.methods.deconvolution.data.measurements import Measurements
from torchgb.methods.deconvolution.model.box_cox import BoxCox
from torchgb.methods.deconvolution.model.functionals import Mixtures
from torchgb.methods.deconvolution.model.problem import subject_moments
from torchgb.methods.deconvolution.model.variance_function import scale
from torchgb.methods.deconvolution.preparation import Adjustment, Prepared, split_zeros
from torchgb.methods.deconvolution.sampler.sampling import Posterior
from torchgb.methods.deconvolution.stored import DAYS, a_few
from torchgb.methods.deconvolution.usual_values.population import Population

_SPIKE = 1e-6  # A constant column's sd, as a share of its value


class _Columns(NamedTuple):
    """The places of the variables that vary, among so many columns."""

    at: Tensor
    size: int

    def widened(self, values: Tensor, rest: Tensor | float = 0.0, axis: int = -1) -> Tensor:
        """Any entries after those of the variables are log odds, and stay last."""
        own, odds = values.movedim(axis, -1).tensor_split([len(self.at)], -1)
        result = (own.new_zeros(*own.shape[:-1], self.size) + rest).index_copy(-1, self.at, own)
        return torch.cat([result, odds], -1).movedim(-1, axis)

    def mixtures(
        self, prefix: str, own: Mixtures, loc: Tensor | float, sd: Any
    ) -> dict[str, Tensor]:
        spikes = self.widened(own.loc.new_zeros(own.loc.shape[-1]), sd).diag()
        own = Mixtures(
            own.weights,
            self.widened(own.loc, loc),
            self.widened(self.widened(own[2]), axis=-2) + spikes,
        )
        return {prefix + name: value for name, value in own._asdict().items()}


def assemble(
    data: Measurements,
    prepared: Prepared,
    posterior: Posterior,
    naive: Mixtures | None,
    rng: np.random.Generator,
) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return to the user's units, and put the constant columns back in their places.

    `naive` is in the user's units already, and None if the fit is its own naive one.
    """
    averaging, problem, draws = prepared.averaging, prepared.problem, posterior.draws
    at, size = torch.from_numpy(np.flatnonzero(data.varying)), len(data.varying)
    widened, mixtures = _Columns(at, size).widened, _Columns(at, size).mixtures
    constant = torch.from_numpy(np.nanmax(data.values[data.weight[data.subject] > 0], 0))
    centre = widened(averaging.centre, constant)
    spread = widened(averaging.spread, _SPIKE * (constant.abs() + (constant == 0)))
    episodic = at[list(averaging.episodic)].tolist()
    extras: dict[str, Any] = {"episodic": episodic, "form": averaging.fixed.form}
    usual = averaging.population(
        draws | {"loc": draws["loc"] + _reference_error(prepared, posterior, rng)}
    )
    if isinstance(usual, Population):
        kept = mixtures("scaled_", usual.latent, centre, spread)
        parts = zip(usual.box_cox, BoxCox.identity(size), strict=True)
        kept["box_cox"] = torch.stack([widened(own, rest) for own, rest in parts])
    else:
        kept = mixtures("", usual, centre, spread)
    if naive is not None:
        kept |= mixtures("naive_", naive, centre, spread)
    if not averaging.plain:
        kept |= {"true_" + name: a_few(draws[name]) for name in Mixtures._fields}
    if averaging.episodic:
        kept["occurrence"] = draws["occurrence"]
    if averaging.days is not None:
        kept |= dict(zip(DAYS, averaging.days, strict=True))
    if (adjustment := prepared.adjustment) is not None:
        _keep_adjustment(adjustment, kept, extras)

    amounts = split_zeros(data.values, episodic)[0]
    count, means, variances = map(torch.from_numpy, subject_moments(amounts, data.subject))
    fixed = averaging.fixed
    kept |= {
        "denoised": centre + spread * widened(posterior.mean),
        "denoised_sd": spread * widened(posterior.sd),
        "subject_mean": means,
        "units": torch.stack([centre, spread, widened(fixed.level, 1), widened(fixed.origin, -1)]),
    }
    if problem.known is None:
        error_scale = averaging.spread * scale(posterior.last, posterior.last_spline, fixed)[0]
        working = torch.from_numpy(subject_moments(prepared.working, data.subject)[2])
        last = averaging.box_cox.inverse(averaging.centre + averaging.spread * posterior.last)
        errors = Mixtures(*(draws["error_" + name] for name in Mixtures._fields))
        kept |= mixtures("error_", errors, 0.0, 1.0) | {
            "spline": widened(draws["spline"], axis=-2),
            "count": count,
            "subject_variance": variances,
            "last": widened(last, constant),
            "residual_variance": widened(working / error_scale.square(), variances * 0),
        }
    return {name: value.contiguous() for name, value in kept.items()}, extras


def _keep_adjustment(
    adjustment: Adjustment, kept: dict[str, Tensor], extras: dict[str, Any]
) -> None:
    sd = np.sqrt(np.diagonal(adjustment.shifts.covariance, axis1=1, axis2=2))
    own = {"design_mean": adjustment.average, "shift": adjustment.shifts.coefficients}
    own |= {"shift_sd": sd, "shift_unit": adjustment.unit}
    kept |= {name: torch.from_numpy(value) for name, value in own.items()}
    extras["covariates"] = [list(pair) for pair in adjustment.coding.units.items()]
    extras |= {"levels": adjustment.coding.levels, "last_order": adjustment.last_order}


def _reference_error(prepared: Prepared, posterior: Posterior, rng: np.random.Generator) -> Any:
    """Draw the error of the shift from the average day to the reference, which is often zero."""
    if prepared.averaging.days is None or prepared.adjustment is None:
        return 0.0
    shares, _, covariates = prepared.averaging.days
    gap = (shares @ covariates).numpy()
    sd = np.sqrt(np.abs(gap @ prepared.adjustment.shifts.covariance @ gap))
    noise = rng.normal(size=(*posterior.draws["weights"].shape[:2], 1, len(sd)))
    return torch.from_numpy(noise * sd) / prepared.averaging.spread
