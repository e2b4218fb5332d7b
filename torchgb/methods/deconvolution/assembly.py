"""Turn an engine's standardised output into the tensors that a result keeps."""

import numpy as np
import torch
from torch import Tensor

from torchgb.methods.deconvolution.functionals import Mixtures
from torchgb.methods.deconvolution.inputs import Measurements
from torchgb.methods.deconvolution.problem import Problem
from torchgb.methods.deconvolution.sampling import Posterior
from torchgb.methods.deconvolution.scales import scale
from torchgb.methods.deconvolution.scaling import Units

_SPIKE = 1e-6  # A constant column's sd, as a share of its value


def assemble(
    data: Measurements, problem: Problem, units: Units, posterior: Posterior, naive: Mixtures
) -> dict[str, Tensor]:
    """Return to the user's units, and put the constant columns back in their places."""
    at, size = torch.from_numpy(np.flatnonzero(data.varying)), len(data.varying)

    def widened(values: Tensor, rest: Tensor | float = 0.0, axis: int = -1) -> Tensor:
        values = values.movedim(axis, -1)
        result = values.new_zeros(*values.shape[:-1], size) + rest
        return result.index_copy(-1, at, values).movedim(-1, axis)

    def mixtures(prefix: str, own: Mixtures) -> dict[str, Tensor]:
        spikes = torch.from_numpy(~data.varying).diag()
        own = Mixtures(own.weights, widened(own.loc), widened(widened(own[2]), axis=-2) + spikes)
        own = own if prefix == "error_" else own.affine(centre, spread)
        return {prefix + name: value for name, value in own._asdict().items()}

    constant = torch.from_numpy(np.nanmax(data.values[data.weight[data.subject] > 0], 0))
    centre = widened(torch.from_numpy(units.centre), constant)
    spread = widened(torch.from_numpy(units.spread), _SPIKE * (constant.abs() + (constant == 0)))
    drawn = list(posterior.draws.values())
    count, means, variances = map(torch.from_numpy, data.moments)
    kept = mixtures("", Mixtures(*drawn[:3])) | mixtures("naive_", naive)
    kept |= {
        "denoised": centre + spread * widened(posterior.mean),
        "denoised_sd": spread * widened(posterior.sd),
        "subject_mean": means,
    }
    if problem.known is None:
        fixed = problem.specification.map(torch.from_numpy)
        error_scale = spread * widened(scale(posterior.last, posterior.last_spline, fixed)[0], 1)
        kept |= mixtures("error_", Mixtures(*drawn[3:6]))
        kept |= {
            "spline": widened(drawn[6], axis=-2),
            "units": torch.stack(
                [centre, spread, widened(fixed.level, 1), widened(fixed.origin, -1)]
            ),
            "count": count,
            "subject_variance": variances,
            "last": centre + spread * widened(posterior.last),
            "residual_variance": variances / error_scale.square() * torch.from_numpy(data.varying),
        }
    return {name: value.contiguous() for name, value in kept.items()}
