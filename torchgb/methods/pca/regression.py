"""The last stage of principal component regression: the coefficients, given the frames."""

import torch
from torch import Tensor

from torchgb.core.linalg import matrix_power
from torchgb.infer.calibration.design import Design
from torchgb.infer.calibration.meat import meat
from torchgb.methods.pca.inputs import Spectrum


def regress(spectrum: Spectrum, frames: Tensor, response: Tensor) -> dict[str, Tensor]:
    """Draw once per frame from the conjugate posterior, in the user's units.

    The paper's prior is beta ~ N(0, sigma^2 I) and 1 / sigma^2 ~ Gamma(1, 1). It is applied with
    the response at unit variance and the columns at unit mean variance, so that units do not
    matter. The intercept's prior is flat.
    """
    count, (width, rank) = len(response), spectrum.basis.shape
    y = (response - response.mean()) / response.std()
    unit = (spectrum.values.sum() / (width * (count - 1))).sqrt()
    inside = frames[:, :rank] / unit
    precision = inside.mT * spectrum.values @ inside
    precision.diagonal(0, 1, 2).add_(1)
    lower = torch.linalg.cholesky(precision)
    moment = (y @ spectrum.rows @ inside).unsqueeze(2)
    whitened = torch.linalg.solve_triangular(lower, moment, upper=False)
    rate = 1 + (y @ y - whitened.square().sum((1, 2))) / 2
    sd = torch.distributions.Gamma(rate.new_tensor((count + 1) / 2), rate).sample().rsqrt()
    whitened = whitened + sd.view(-1, 1, 1) * torch.randn_like(whitened)
    coefficient = torch.linalg.solve_triangular(lower.mT, whitened, upper=True)[..., 0]
    sd = sd * response.std()
    return {
        "coefficient": coefficient * response.std() / unit,
        "intercept": response.mean() + sd * torch.randn_like(sd) / count**0.5,
        "noise_sd": sd,
    }


def regress_by_design(
    spectrum: Spectrum, frames: Tensor, response: Tensor, design: Design
) -> dict[str, Tensor]:
    """Draw once per frame around the weighted least-squares fit, with the sandwich covariance."""
    rows, weights, (count, rank) = spectrum.rows, spectrum.weights, spectrum.rows.shape
    level, components = weights @ response / count, frames.shape[2]
    x = torch.cat([torch.ones_like(rows[:, :1]), rows[:, :components]], 1)
    sds = (weights @ x.square()).rsqrt()
    residuals = response - x @ (sds.square() * (weights * response @ x))
    scores = x * sds * (weights * residuals).unsqueeze(1)
    found = meat(design, scores, sds.diag(), weights * (x * sds).square().sum(1)).covariance
    noise = (
        x.new_empty(len(frames), 1 + components).normal_() @ matrix_power(found, 0.5, least=0) * sds
    )
    inside = frames[:, :rank]
    fitted = torch.linalg.solve(
        inside.mT * spectrum.values @ inside, weights * (response - level) @ rows @ inside
    )
    squares = weights * residuals.square()
    mean, error = (
        squares.mean(),
        meat(design, squares[:, None], sds.new_ones(1, 1)).covariance.sqrt()[0] / count,
    )
    return {
        "coefficient": fitted + noise[:, 1:],
        "intercept": level + noise[:, 0],
        "noise_sd": mean.sqrt() * (error / mean / 2 * torch.randn_like(noise[:, 0])).exp(),
    }
