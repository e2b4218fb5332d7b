"""The designs of the paper's sections 6 and S.9, their measure of error, and dietary recalls."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from torchgb.distributions import GaussianMixture

STRUCTURES = ("I", "LF", "AR", "EXP")
LAWS = ("normal", "mixture", "t")
_WEIGHTS = np.array([0.25, 0.5, 0.25])
_MEANS = np.array([[0.8, 6, 4, 5], [2.5, 4, 5, 6], [6, 4, 2, 4]])
_ERROR_WEIGHTS = np.array([0.2, 0.6, 0.2])
_ERROR_MEANS = np.array([[-0.3, 0, 0.3, 0], [-0.5, 0.4, 0.5, 0], [1.8, -1.2, -1.8, 0]])
_T_DEGREES = 6


class Simulation(NamedTuple):
    """Measurements (rows, 4), whose they are, the true values and their distribution."""

    w: np.ndarray
    subject: np.ndarray
    x: np.ndarray
    truth: GaussianMixture


def simulate(
    rng: np.random.Generator,
    subjects: int = 1000,
    structure: str = "I",
    law: str = "normal",
    *,
    replicates: int = 3,
    heteroscedastic: bool = True,
) -> Simulation:
    """Draw one data set."""
    lag = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    own, errors = {
        "I": (np.eye(4), np.eye(4)),
        "LF": (0.49 + 0.51 * np.eye(4), 0.25 + 0.75 * np.eye(4)),
        "AR": (0.7**lag, 0.5**lag),
        "EXP": (np.exp(-0.5 * lag), np.exp(-0.9 * lag)),
    }[structure]
    factor = np.linalg.cholesky(0.75 * own)
    x = _MEANS[rng.choice(3, subjects, p=_WEIGHTS)] + rng.normal(size=(subjects, 4)) @ factor.T
    subject = np.repeat(np.arange(subjects), replicates)
    error = rng.normal(size=(len(subject), 4)) @ np.linalg.cholesky(0.3 * errors).T
    if law == "mixture":
        error += _ERROR_MEANS[rng.choice(3, len(subject), p=_ERROR_WEIGHTS)]
    elif law == "t":
        error /= np.sqrt(rng.chisquare(_T_DEGREES, (len(subject), 1)) / _T_DEGREES)
    w = x[subject] + error * (1 + x[subject] / 4 if heteroscedastic else 1)
    logits, loc, root = map(torch.tensor, (np.log(_WEIGHTS), _MEANS, np.stack([factor] * 3)))
    return Simulation(w, subject, x, GaussianMixture(logits, loc, root))


def recalls(
    rng: np.random.Generator,
    subjects: int,
    *,
    between: float = 0.5,
    within: float = 0.6,
    odds: tuple[float, float, float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Draw log-normal intakes on two days, (subjects, 2, 1), and each subject's usual intake.

    `between` and `within` are sds of the log. `odds` makes some days zero: it gives the mean and
    the sd of the subjects' log odds of eating, and their correlation with the log amount.
    """
    level, other = rng.normal(size=(2, subjects))
    days = np.exp(3 + between * level[:, None] + within * rng.normal(size=(subjects, 2)))
    usual = np.exp(3 + between * level + within**2 / 2)
    if odds is not None:
        mean, sd, correlation = odds
        chance = expit(mean + sd * (correlation * level + (1 - correlation**2) ** 0.5 * other))
        days, usual = days * (rng.random(days.shape) < chance[:, None]), usual * chance
    return days[..., None], usual


def squared_error(log_prob: Callable[[Tensor], Tensor], truth: GaussianMixture, x: Tensor) -> float:
    """Estimate the integrated squared error of a density, from draws `x` of the true one."""
    true = truth.log_prob(x).exp()
    return float(((log_prob(x).exp() - true).square() / true).mean())
