"""The paper's simulation: 12 types in 6 pairs, and 6 data sets of which 4 are labelled coarsely."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

TYPES = np.array([f"{pair}{half}" for pair in "ABCDEF" for half in "12"])


class Sample(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    dataset: np.ndarray


class Simulated(NamedTuple):
    label_map: pd.DataFrame
    train: Sample
    validation: Sample
    x: np.ndarray  # Test rows, with no batch effect.
    types: np.ndarray
    probabilities: pd.DataFrame


def simulate(rng: np.random.Generator, cells: int = 800, features: int = 500) -> Simulated:
    """Draw `cells` rows per data set. A fifth of the features matter."""
    beta = np.zeros((features, 12))
    useful = rng.choice(features, features // 5, replace=False)
    beta[useful] = rng.normal(0, 2, (len(useful), 12))
    shared = useful[: len(useful) * 2 // 5]
    beta[shared, 1::2] = beta[shared, ::2]
    alpha = rng.uniform(-2, 2, 12)
    root = np.linalg.cholesky(0.5 ** abs(np.arange(features) - np.arange(features)[:, None]))
    names = np.array([f"d{k + 1}" for k in range(6)])
    labels = np.array([[t[0] if k < 4 and t[0] != "F" else t for t in TYPES] for k in range(6)])

    def rows(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x = rng.normal(size=(count, features)) @ root.T
        logits = alpha + x @ beta
        return x, (logits + rng.gumbel(size=logits.shape)).argmax(1), softmax(logits, 1)

    def sample() -> Sample:
        (x, types, _), dataset = rows(6 * cells), np.arange(6).repeat(cells)
        shifts = rng.normal(size=(6, features))[dataset]
        x = x + 0.1 * np.linalg.norm(x) / np.linalg.norm(shifts) * shifts
        return Sample(x, labels[dataset, types], names[dataset])

    label_map = pd.DataFrame(
        {"dataset": names.repeat(12), "label": labels.ravel(), "fine_type": np.tile(TYPES, 6)}
    )
    train, validation, (x, types, truth) = sample(), sample(), rows(10 * cells)
    return Simulated(
        label_map, train, validation, x, TYPES[types], pd.DataFrame(truth, columns=TYPES)
    )
