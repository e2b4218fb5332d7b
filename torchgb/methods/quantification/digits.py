"""A real classifier under dataset shift, from the digits that scikit-learn ships."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn

from torchgb.core.random import resolve_seed, seeded

_SHARES = np.array([0.22, 0.04, 0.16, 0.03, 0.18, 0.05, 0.14, 0.03, 0.05, 0.10])


class Sample(NamedTuple):
    """The first three arguments of `quantify`."""

    unlabeled: np.ndarray  # (N, C), or (K, N, C) for an ensemble
    labeled: np.ndarray  # (n, C), or (K, n, C)
    labels: np.ndarray  # (n,), or beliefs (n, C)


def shifted_digits(
    seed: int, unlabeled: int = 2000, labeled: int = 400
) -> tuple[Sample, np.ndarray]:
    """Train a small network on half the digits, and predict shifted images of the other half.

    Returns:
        The predictions and labels, and the true shares (10,) among the unlabelled rows.
    """
    rng = np.random.default_rng(resolve_seed(seed))
    digits = load_digits()
    images, classes = digits.images.astype(np.float32) / 16, digits.target
    train, test = np.array_split(rng.permutation(len(images)), 2)

    with seeded(seed), torch.device("cpu"):
        network = nn.Sequential(nn.Flatten(), nn.Linear(64, 48), nn.ReLU(), nn.Linear(48, 10))
    x, y = torch.from_numpy(images[train]), torch.from_numpy(classes[train])
    weights = list(network.parameters())
    velocities = [torch.zeros_like(weight) for weight in weights]
    for _ in range(300):  # SGD with momentum. torch.optim takes longer to load than this to run.
        gradients = torch.autograd.grad(F.cross_entropy(network(x), y), weights)
        for weight, velocity, gradient in zip(weights, velocities, gradients, strict=True):
            weight.detach().sub_(velocity.mul_(0.9).add_(gradient), alpha=0.3)

    def predict(rows: int, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = (shares / np.bincount(classes[test]))[classes[test]]
        chosen = rng.choice(test, rows, p=weights / weights.sum())
        smeared = 0.55 * images[chosen] + 0.45 * np.roll(images[chosen], 1, axis=2)
        noisy = (smeared + rng.normal(0, 0.2, smeared.shape)).clip(0, 1).astype(np.float32)
        with torch.no_grad():
            return network(torch.from_numpy(noisy)).softmax(-1).numpy(), classes[chosen]

    predictions, hidden = predict(unlabeled, _SHARES)
    truth = np.bincount(hidden, minlength=10) / unlabeled
    return Sample(predictions, *predict(labeled, np.full(10, 0.1))), truth
