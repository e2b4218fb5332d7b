"""Turn one or more classifiers' scores into each class's log likelihood, from labelled rows.

It is a multinomial logistic regression, whose prior is centred on the scores as they are:

    logit_c = sum_k curve_k(log s_kc) + bias_c + sum_kj mixing_ckj sqrt(s_kj).

A curve is piecewise linear. It has a temperature, a change of slope for each piece, and a step for
scores of exactly zero. The labelled rows' class shares are an offset, so they do not matter. Each
group of coefficients has a prior variance that is learned from the evidence (MacKay 1992, "The
Evidence Framework Applied to Classification Networks"), so a good classifier is left almost alone.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import log_softmax, softmax

from torchgb.core.memory import fits_in_memory

# The pieces of -log s, and their slopes before any label: no classifier means its 1e-20.
_KNOTS = np.array([0, 0.7, 2, 4.5, 9, 20, 50])
_SLOPES = np.array([1, 1, 1, 0.7, 0.3, 0.05])
# Prior sds of the temperatures, the steps at zero, the changes of slope, the biases and the mixing.
_SCALES = np.array([0.5, 1.5, 0.3, 0.5, 0.2])
_LONE_MIXING_SCALE = 2.0  # Where no score is named after a class.
_MOST_MIXING = 1024
_TUNING_STEPS, _MOST_STEPS = 6, 30
_FOLDS = 10


class Features(NamedTuple):
    """What the logits of n rows are linear in."""

    own: np.ndarray  # (n, C, F): from the class's own scores, with coefficients common to all
    shared: np.ndarray  # (n, P): a 1, and any mixing, with coefficients for each class

    def at(self, chosen: np.ndarray) -> "Features":
        return Features(self.own[chosen], self.shared[chosen])

    def logits(self, theta: np.ndarray) -> np.ndarray:
        common, each = np.split(theta, [self.own.shape[-1]])
        return self.own @ common + self.shared @ each.reshape(-1, self.shared.shape[1]).T

    def score(self, residuals: np.ndarray) -> np.ndarray:
        common = np.tensordot(residuals, self.own, 2)
        return np.concatenate([common, (residuals.T @ self.shared).ravel()])

    def information(self, chances: np.ndarray, weights: np.ndarray) -> np.ndarray:
        (rows, classes, size), width = self.own.shape, self.shared.shape[1]
        centred = self.own - chances[:, None] @ self.own
        weighted = (weights[:, None] * chances)[..., None] * centred
        common = np.tensordot(weighted, centred, ([0, 1], [0, 1]))
        across = np.tensordot(weighted, self.shared, (0, 0)).swapaxes(0, 1)
        across, root = across.reshape(size, classes * width), np.sqrt(weights)[:, None]
        joint = ((root * chances)[..., None] * self.shared[:, None]).reshape(rows, classes * width)
        each, at = -(joint.T @ joint), np.arange(classes)
        blocks = (joint.T @ (root * self.shared)).reshape(classes, width, width)
        each.reshape(classes, width, classes, width)[at, :, at] += blocks
        return np.block([[common, across], [across.T, each]])

    def response(self, chances: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the derivative (C, coefficients) of the weighted sum of the chances."""
        weighted, at = weights[:, None] * chances, np.arange(chances.shape[1])
        common = np.einsum("nc,ncf->cf", weighted, self.own - chances[:, None] @ self.own)
        each = -np.tensordot(weighted, chances[..., None] * self.shared[:, None], (0, 0))
        each[at, at] += weighted.T @ self.shared
        return np.concatenate([common, each.reshape(len(at), -1)], 1)


@dataclass(frozen=True)
class Basis:
    """How scores (n, K, J) become features."""

    classes: int
    columns: np.ndarray | None  # (C,): each class's own score, if all have one
    floor: np.ndarray  # (K, 1): what stands for a score of zero
    mixing: bool

    @classmethod
    def of(cls, scores: np.ndarray, classes: int, columns: np.ndarray | None, rows: int) -> Self:
        """Suit these scores, and so many labelled rows."""
        least = scores.min((0, 2), where=scores > 0, initial=1).astype(float)
        size = classes * scores[0].size
        mixing = columns is None or len(columns) < scores.shape[2]
        mixing |= size <= min(_MOST_MIXING, 2 * rows)
        fits_in_memory(
            40 * mixing * size**2,
            f"{classes:,} classes with {scores[0].size:,} scores",
            "Merge some, or pass whole_score=False.",
        )
        return cls(classes, columns, least[:, None] / 2, mixing)

    def features(self, scores: np.ndarray) -> Features:
        own = np.zeros((len(scores), self.classes, 0))
        if self.columns is not None:
            surprise, zero = (part[..., None] for part in self._surprise(scores))
            pieces = np.clip(surprise - _KNOTS[:-1], 0, np.diff(_KNOTS)) * _SLOPES
            own = -np.concatenate([pieces.sum(-1, keepdims=True) + zero, zero, pieces], -1)
            own = own.swapaxes(1, 2).reshape(len(scores), self.classes, -1)
        return Features(own, self._shared(scores))

    def logits(self, scores: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return `features(scores).logits(theta)`, in far less time and memory."""
        shared = self._shared(scores)
        curves, each = np.split(theta, [len(theta) - self.classes * shared.shape[1]])
        logits = shared @ each.reshape(self.classes, -1).T
        if self.columns is not None:
            surprise, zero = self._surprise(scores)
            for k, (temperature, step, *changes) in enumerate(curves.reshape(len(self.floor), -1)):
                rises = (temperature + np.array(changes)) * _SLOPES * np.diff(_KNOTS)
                logits -= np.interp(surprise[:, k], _KNOTS, np.append(0, rises.cumsum()))
                logits -= (temperature + step) * zero[:, k]
        return logits

    def prior(self, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each coefficient's mean and group, and the groups' typical variances."""
        curves, scales = 0 if self.columns is None else len(self.floor), _SCALES.copy()
        groups = np.array(
            ([0, 1] + [2] * len(_SLOPES)) * curves + ([3] + [4] * (width - 1)) * self.classes
        )
        if not curves:
            scales[4] = _LONE_MIXING_SCALE
        return (groups == 0) / len(self.floor), groups, scales**2

    def _surprise(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = scores[..., self.columns]
        return -np.log(np.maximum(own, self.floor)), own == 0

    def _shared(self, scores: np.ndarray) -> np.ndarray:
        ones = np.ones((len(scores), 1))
        if not self.mixing:
            return ones
        roots = np.sqrt(scores, dtype=float)
        roots -= roots @ np.full((roots.shape[-1], 1), 1 / roots.shape[-1])
        return np.concatenate([ones, roots.reshape(len(scores), -1)], 1)


class Recalibration(NamedTuple):
    """A fitted regression."""

    theta: np.ndarray
    precision: np.ndarray  # Of its Laplace approximation.
    held_out: np.ndarray  # (n, C): each labelled row's logits, from a fit without its fold


def recalibrate(
    features: Features, basis: Basis, labels: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> Recalibration:
    """Fit by Newton's method. Rows with the same number in `units` share a fold."""
    truth, (centre, groups, typical) = (
        np.eye(basis.classes)[labels],
        basis.prior(features.shared.shape[1]),
    )
    offset, variances, theta = np.log(weights @ truth + 1e-9), 2 * typical, 0.7 * centre

    def loss(at: np.ndarray) -> float:
        logs = log_softmax(features.logits(at) + offset, 1)[np.arange(len(labels)), labels]
        return float((np.square(at - centre) / variances[groups]).sum() / 2 - weights @ logs)

    for step in range(_MOST_STEPS):
        chances = softmax(features.logits(theta) + offset, 1)
        residuals = weights[:, None] * (truth - chances)
        precision = features.information(chances, weights) + np.diag(1 / variances[groups])
        gradient = features.score(residuals) - (theta - centre) / variances[groups]
        factor = cho_factor(precision, check_finite=False)
        move, before = cho_solve(factor, gradient), loss(theta)
        if step >= _TUNING_STEPS and move @ gradient < 0.01:
            break
        for _ in range(20):
            if loss(theta + move) <= before:
                break
            move /= 2
        theta = theta + move
        if 0 < step < _TUNING_STEPS:
            left = np.diag(cho_solve(factor, np.eye(len(theta)))) / variances[groups]
            squares, known = (np.bincount(groups, a, 5) for a in ((theta - centre) ** 2, 1 - left))
            variances = (squares + typical) / (known + 1)

    held_out = np.zeros(truth.shape)
    for fold in np.unique(units % _FOLDS):
        at = np.flatnonzero(units % _FOLDS == fold)
        own = features.at(at)
        without = cho_factor(precision - own.information(chances[at], weights[at]))
        held_out[at] = own.logits(theta + cho_solve(without, gradient - own.score(residuals[at])))
    return Recalibration(theta, precision, held_out)
