"""Small designs for quantification, and references that share no code with its samplers."""

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import dirichlet

import torchgb

SKEWED = np.array([0.65, 0.3, 0.05])
THREE = np.array([[0.7, 0.2, 0.1], [0.15, 0.7, 0.15], [0.1, 0.3, 0.6]])
PAIR = np.stack([THREE, 0.6 * np.eye(3) + 0.4 * THREE[::-1]])
NAMES = ["a", "b", "c"]
QUICK = {"draws": 300, "warmup": 150, "seed": 0}


def auto_prior(predictions):
    return [np.full(3, 0.5), np.ones(3), 1 + 10 * predictions.reshape(-1, 3).mean(0)]


def quadrature(sums, matrices, components, points=120):
    """Mean and sd of three shares given sums (K, 3), over equally likely matrices (S, K, 3, 3).

    The grid is over an octant of a sphere, whose squared coordinates are the shares.
    """
    first, second = np.meshgrid(*[(np.arange(points) + 0.5) * np.pi / 2 / points] * 2)
    sine = np.sin(first)
    root = np.stack([np.cos(first), sine * np.cos(second), sine * np.sin(second)], -1).reshape(
        -1, 3
    )
    p = root**2
    prior = logsumexp([dirichlet.logpdf(p.T, alpha) for alpha in components], 0)
    prior += np.log(root.prod(1) * sine.ravel())
    total = np.zeros((2, 3))
    for matrix in matrices:
        height = prior + (np.log(p @ matrix) * sums[:, None]).sum((0, 2))
        total += np.exp(height - logsumexp(height)) @ np.stack([p, p**2]) / len(matrices)
    return total[0], np.sqrt(total[1] - total[0] ** 2)


def nuts(model, *args, chains=32, draws=60):
    fit = torchgb.infer.fit(model, *args, chains=chains, draws=draws, warmup=80, max_thin=1, seed=0)
    return fit.draws


def doubles(*arrays):
    return [torch.as_tensor(np.array(a), dtype=torch.float64) for a in arrays]


def scored(truth, rng, classes=3, gap=2.0, sharpness=1.0):
    """A Gaussian classifier's probabilities, which are calibrated at a sharpness of 1."""
    signal = gap * np.eye(classes)[truth] + rng.standard_normal((len(truth), classes))
    return softmax(sharpness * gap * signal, 1)


def shifted(shares, rows=1000, labeled=90, seed=0, **classifier):
    """Return the arguments of `quantify` with balanced labels, and the unlabelled rows' classes."""
    rng, size = np.random.default_rng(seed), len(shares)
    hidden, labels = rng.choice(size, rows, p=shares), np.arange(labeled) % size
    scores = (scored(truth, rng, size, **classifier) for truth in (hidden, labels))
    return (*scores, labels), hidden


def holds(fit, truth):
    table = fit.summary()
    return ((table.lower <= truth) & (truth <= table.upper)).to_numpy()
