"""Populations whose own labels were chosen by class.

Such labels say nothing of a stratum's classes, so it is each row of a population's matrix that is
Dirichlet around the shared one. As in `own_errors`, all labels together give the overall matrix.
"""

import numpy as np

from torchgb.core.random import dirichlet_draws
from torchgb.methods.quantification.data.statistics import Data
from torchgb.methods.quantification.two_stage.borrowing import (
    ENOUGH,
    common_strength,
    normalised,
    own_strengths,
    rows_per_label,
)


class OwnMatrices:
    """Each population's matrices around draws (S, K, C, J) of the `shared` ones."""

    def __init__(self, data: Data, shared: np.ndarray, eta: float, seed: int) -> None:
        assert data.own_sample is not None
        rows, (classifiers, size, width) = data.own_sample.rows(), shared.shape[1:]
        rows, cells = rows.at(rows.group >= 0), len(data.populations or []) * size
        totals, squares = (np.bincount(rows.group, rows.weights**power, cells) for power in (1, 2))
        worth = rows.weights * totals[rows.group] / squares[rows.group]
        counts = np.zeros((cells, classifiers, width))
        np.add.at(counts, rows.group, worth[:, None, None] * rows.scores)
        counts = counts.reshape(-1, size, classifiers, width).swapaxes(1, 2)
        counts *= eta / data.design_effects.get("labeled", 1.0)
        # Eta counts an ensemble's members as fewer, since they err together. Each alone shows more.
        flat = classifiers * counts.reshape(len(counts), -1, width)
        strength = common_strength(flat, normalised(flat.sum(0) + 1 / width))
        others = normalised(flat.sum(0) - flat + 1 / width)
        self.strength = strength / classifiers
        self._strengths = own_strengths(flat, others, strength) / classifiers
        self._stands = np.bincount(rows.group, minlength=cells).reshape(-1, size, 1) >= ENOUGH / 2
        self._shared, self._counts, self._seed = shared, counts, seed
        self._possible = shared.any(0)  # The user may have ruled some cells out.

    def __call__(self, g: int) -> np.ndarray:
        """Draw the matrices of population g."""
        rng, counts = np.random.default_rng([self._seed, g]), self._counts[g]
        lent = np.where(self._stands[g], min(self._strengths[g], 1), self._strengths[g])
        labels = counts.sum(-1, keepdims=True)
        unseen = labels / (labels + lent) / counts.shape[-1]  # A mistake may be yet unseen.
        return dirichlet_draws(rng, (lent * self._shared + counts + unseen + 1e-3) * self._possible)

    def together(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the matrices of all populations as one, given their `rows` (G, C) in each class."""
        parts = normalised(rows.T + 1e-12).T[:, None, :, None]
        labels = self._counts.sum(-1, keepdims=True)
        known, (stand_for, typical) = parts * (labels > 0), rows_per_label(parts, labels)
        size = self._shared.shape
        masses = typical * rng.gamma(self._possible / size[-1], size=size)
        for each, counts in zip(stand_for, self._counts, strict=True):
            masses += each * rng.gamma(self._possible * counts, size=size)
        found = known.sum(0) * normalised(masses + 1e-300 * self._possible)
        for g in np.flatnonzero((labels == 0).any((1, 2, 3))).tolist():
            found += (parts[g] - known[g]) * self(g)
        return found
