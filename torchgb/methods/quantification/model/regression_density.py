"""The log density of a `Logits` model, for the sampler and for its Pyro form."""

import functools

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchgb.core.linalg import FLOOR
from torchgb.losses import CompositionalKL
from torchgb.methods.quantification.model.regression import Logits


def constant(array: np.ndarray | float, device: torch.device) -> Tensor:
    """Copy one of a density's constants to a tensor that gradients may pass by."""
    with torch.inference_mode(False):
        return torch.tensor(np.array(array, order="C"), device=device)


class RegressionDensity:
    """A `MethodDensity` of whitened positions. Its values are the parameters. It has no solver.

    A group of rows with a certain label needs one row of its matrices, and the others need all.
    """

    def __init__(self, model: Logits, device: torch.device) -> None:
        place = functools.partial(constant, device=device)
        design = np.repeat(model.design, np.diff(model.starts), 0)
        beliefs, weights = model.beliefs.T, model.weights.transpose(2, 0, 1)
        certain = (np.count_nonzero(beliefs, axis=1) == 1) & (design.shape[1] > 1)
        terms = design[certain, :, None] * (beliefs[certain, None] > 0)
        self._divergence, self._eta = CompositionalKL(), place(model.eta)
        self._centre, self._factor = place(model.centre), place(model.factor)
        self._slots, self._offset = place(model.slots), place(model.offset)
        self._prior, self._precision = place(model.prior), place(model.precision)
        self._terms = place(terms.reshape(len(terms), design.shape[1] * beliefs.shape[1]))
        self._design, self._beliefs = place(design[~certain]), place(beliefs[~certain])
        self._weights = place(weights[certain]), place(weights[~certain])
        #: Puts the losses in the order of the model's groups.
        self.order = place(np.argsort(np.argsort(~certain, kind="stable")))

    def __call__(self, whitened: Tensor, solver_state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        theta, _, log_prior, losses = self.terms(whitened)
        return log_prior - self._eta * sum(part.sum(-1) for part in losses), theta, solver_state

    def terms(self, whitened: Tensor) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        """Return the parameters, the log matrices at zero terms, the log prior and the losses."""
        theta = self._centre + whitened @ self._factor.T
        effects = F.pad(theta, (0, 1))[..., self._slots]  # (..., D, K, I, J)
        effects = effects + F.pad(self._offset[None], (0, 0) * 3 + (0, len(self._slots) - 1))
        central = effects.select(-4, 0).log_softmax(-1)
        slopes = (self._precision * theta**2).sum(-1) / 2
        log_prior = (self._prior * central).sum((-1, -2, -3)) - slopes

        by_row = effects.transpose(-2, -3).flatten(-2)  # (..., D, I, K * J)
        shape = self._offset.shape[0], self._offset.shape[2]
        certain = (self._terms @ by_row.flatten(-3, -2)).unflatten(-1, shape).softmax(-1)
        if len(self._slots) == 1:
            mixed = (self._beliefs @ central.exp()).transpose(-2, -3)
        else:
            matrices = (self._design @ effects.flatten(-3)).unflatten(-1, self._offset.shape)
            mixed = (self._beliefs[:, None, :, None] * matrices.softmax(-1)).sum(-2)
        pairs = zip(self._weights, (certain, mixed), strict=True)
        return (
            theta,
            central,
            log_prior,
            [self._divergence(a, q + FLOOR).sum(-1) for a, q in pairs],
        )
