"""Data from the simulation designs of Fiksel et al. 2022, sections 5 and S4.1."""

import numpy as np

from torchgb.core.random import dirichlet_draws
from torchgb.methods.quantification.digits import Sample

#: The four scenarios.
PREVALENCES = np.array(
    [
        [0.20, 0.19, 0.27, 0.27, 0.07],
        [0.11, 0.11, 0.40, 0.29, 0.09],
        [0.09, 0.18, 0.52, 0.19, 0.02],
        [0.13, 0.30, 0.35, 0.19, 0.03],
    ]
)

#: The matrix of S4.1. Its first entry is printed as 0.65, which leaves that row at 0.96.
MATRIX = np.array(
    [
        [0.69, 0.25, 0.02, 0.02, 0.02],
        [0.06, 0.25, 0.65, 0.02, 0.02],
        [0.10, 0.10, 0.60, 0.10, 0.10],
        [0.02, 0.04, 0.04, 0.70, 0.20],
        [0.02, 0.30, 0.03, 0.05, 0.60],
    ]
)

#: The matrix of section 5, whose zeros S4.4 makes use of.
SPARSE_MATRIX = np.array(
    [
        [0.65, 0.35, 0.00, 0.00, 0.00],
        [0.00, 0.35, 0.65, 0.00, 0.00],
        [0.10, 0.10, 0.60, 0.10, 0.10],
        [0.00, 0.00, 0.00, 0.80, 0.20],
        [0.00, 0.40, 0.00, 0.00, 0.60],
    ]
)


def categorical(shares: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one class for each row of `shares` (rows, C)."""
    return (shares.cumsum(-1)[:, :-1] < rng.random((len(shares), 1))).sum(-1)


def simulate(
    prevalence: np.ndarray = PREVALENCES[0],
    matrix: np.ndarray = MATRIX,
    *,
    unlabeled: int = 1000,
    labeled: int = 300,
    overdispersed: bool = False,
    uncertain: bool = False,
    seed: int = 0,
) -> Sample:
    """Draw predictions `a ~ Dirichlet(5 M_y)`, with labelled classes equally likely.

    Args:
        prevalence: The unlabelled rows' class shares (C,).
        matrix: The mean prediction for each class (C, C), or (K, C, C) for an ensemble.
        unlabeled: N.
        labeled: n.
        overdispersed: Replace the 5, row by row, with either a very small or a large number.
        uncertain: Give beliefs, from which the true classes are drawn, in place of labels.
        seed: Fixes the data.
    """
    rng = np.random.default_rng(seed)
    classes = len(prevalence)

    def dispersion(rows: int) -> np.ndarray:
        small, large = rng.uniform(0.1, 1, (rows, 1)), rng.uniform(10, 20, (rows, 1))
        return np.where(rng.random((rows, 1)) < 0.5, small, large)

    def predict(truth: np.ndarray) -> np.ndarray:
        sharpness = dispersion(len(truth)) if overdispersed else 5
        return dirichlet_draws(rng, sharpness * matrix[..., truth, :])

    hidden = rng.choice(classes, unlabeled, p=prevalence)
    if uncertain:
        labels = dirichlet_draws(rng, dispersion(labeled) * np.full(classes, 1 / classes))
        truth = categorical(labels, rng)
    else:
        labels = truth = rng.integers(classes, size=labeled)
    return Sample(predict(hidden), predict(truth), labels)
