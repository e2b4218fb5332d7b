"""Small posteriors whose answers are known."""

import numpy as np
import pyro.distributions as dist
import torch
from scipy.integrate import trapezoid

import torchgb

COUNTS = torch.tensor([0.0, 1.0, 0.0, 2.0], dtype=torch.float64)


def gamma_posterior(eta=0.5):
    """A rate under the Poisson loss. Returns it with its posterior's shape and rate."""
    posterior = torchgb.GibbsPosterior(
        lambda p, y: p["rate"] - y * p["rate"].log(), {"rate": dist.Gamma(1.0, 1.0)}, eta
    )
    return posterior, 1 + eta * float(COUNTS.sum()), 1 + eta * len(COUNTS)


def regression(loss, size, eta=1.0, scale=10.0):
    prior = {"beta": dist.Normal(0.0, scale).expand([size]).to_event(1)}
    return torchgb.GibbsPosterior(lambda p, x, y: loss(x @ p["beta"], y), prior, eta)


def linear_data(rows=60, size=3, seed=0):
    """Correlated columns on scales from 0.1 to 10."""
    rng = np.random.default_rng(seed)
    x = (rng.normal(size=(rows, size)) + rng.normal(size=(rows, 1))) * np.geomspace(0.1, 10, size)
    return torch.tensor(x), torch.tensor(x.sum(1) + rng.normal(size=rows))


def gaussian_answer(x, y, eta, scale=10.0, weights=1.0):
    """The mean and precision under the squared loss."""
    precision = 2 * eta * (x.T * weights) @ x + torch.eye(x.shape[1]) / scale**2
    return torch.linalg.solve(precision, 2 * eta * (x.T * weights) @ y), precision


def quadrature(log_density, low, high):
    """The mean and sd of a density on an interval."""
    grid = np.linspace(low, high, 20001)
    heights = log_density(grid)
    density = np.exp(heights - heights.max())
    mean, second = (trapezoid(grid**k * density) / trapezoid(density) for k in (1, 2))
    return mean, np.sqrt(second - mean**2)
