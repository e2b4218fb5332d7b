"""The last stage of principal component regression: an ordinary likelihood, given the frames."""

import torch
from torch import Tensor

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
