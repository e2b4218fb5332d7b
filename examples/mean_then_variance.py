"""A mean and then a variance, each with its own learning rate, from skewed data."""

import pyro.distributions as dist
import torch

import torchgb

torch.manual_seed(0)
x = dist.Gumbel(0.0, 1.0).sample((500,))  # The mean is 0.577, and the variance 1.645.

mean = torchgb.Stage(lambda p, x: (x - p["mean"]) ** 2 / 2, {"mean": dist.Normal(0.0, 100.0)})
variance = torchgb.Stage(
    lambda p, x: (p["variance"] - (x - p["mean"]) ** 2) ** 2 / 2,
    {"variance": dist.HalfNormal(100.0)},
)
fit = torchgb.SequentialPosterior([mean, variance]).fit(x, eta="calibrate", draws=1000, seed=0)
print(fit)
