"""A whole new method from a loss, a prior and a result: expectile regression.

An expectile is to the mean what a quantile is to the median (Newey and Powell 1987, "Asymmetric
Least Squares Estimation and Testing"). Calibration, the compiled sampler, its diagnostics, plots,
saving, checkpoints and TensorBoard all come with `GibbsPosterior`.
"""

from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch

import torchgb


class Expectile(torch.nn.Module):
    """The squared error, weighted by `level` above the fit and by 1 - `level` below it."""

    def __init__(self, level: float) -> None:
        super().__init__()
        self.level = level

    def forward(self, params: dict, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        residual = y - x @ params["coefficients"]
        return torch.where(residual > 0, self.level, 1 - self.level) * residual.square()


def regress_expectile(x: pd.DataFrame, y: pd.Series, level: float, **options: Any) -> torchgb.Fit:
    """Return calibrated draws of the coefficients, named by the columns of `x`."""
    if not 0 < level < 1:
        raise torchgb.InputError(f"level is {level}. Give a number between 0 and 1.")
    scale = 10 * y.abs().mean() / x.abs().mean()
    prior = {"coefficients": dist.Normal(0.0, torch.tensor(scale.to_numpy()))}
    fit = torchgb.GibbsPosterior(Expectile(level), prior, eta="calibrate").fit(x, y, **options)
    fit.info["level"] = level
    return fit


rng = np.random.default_rng(0)
x = pd.DataFrame({"intercept": 1.0, "dose": rng.uniform(0, 4, 1000)})
y = 1 + 2 * x["dose"] + (0.5 + x["dose"]) * rng.normal(size=1000)
fit = regress_expectile(x, y, 0.9, backend="compiled", seed=0)
above = 0.8616  # The standard normal distribution's 0.9 expectile.
print(fit.summary().assign(true=[1 + 0.5 * above, 2 + above]).round(3).to_string())
