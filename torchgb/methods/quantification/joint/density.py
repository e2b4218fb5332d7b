"""The log density of the prevalence and the matrices. It is compiled on the CPU."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchgb.core.linalg import FLOOR
from torchgb.losses import CompositionalKL
from torchgb.methods.quantification.joint.coordinates import JointTarget

# The solver cannot ask whether it has converged, so it takes a fixed number of steps. A position
# where that is too few gets density NaN. A compiled chain then asks again, and can do with fewer.
# A chain in torch rejects it, and counts a divergence.
_NEWTON_STEPS, _FEW_NEWTON_STEPS = 7, 3
_COLD_STARTS = 20  # Rounds of those steps that find the first pull.
_TOLERANCE = 1e-4  # On the last step, whose error is about its square.


class JointDensity:
    """A `MethodDensity` in float64, whose solver's state is the pull. See `coordinates`."""

    def __init__(self, target: JointTarget, device: torch.device, repeated: bool = False) -> None:
        def place(array: np.ndarray) -> Tensor:
            with torch.inference_mode(False):
                return torch.tensor(array, device=device)

        self._target, self._steps = target, _FEW_NEWTON_STEPS if repeated else _NEWTON_STEPS
        self._divergence = CompositionalKL()
        self._sums, self._counts = place(target.sums), place(target.counts)
        self._beliefs, self._weights = place(target.beliefs.T), place(target.weights.swapaxes(1, 2))
        self._mixture, self._norms = place(target.prevalence_prior), place(target.prevalence_norms)
        self._prior, self._ruled_out = place(target.matrix_prior), place(target.matrix_prior == 0)
        self._strength = place(target.strength_prior.T[..., None])  # shape and rate, (2, K, 1)
        self._row_mass, self._slack = place(target.row_mass), place(target.slack)

    def first_pull(self, y: Tensor) -> Tensor:
        """Solve for the pull from a cold start."""
        pull = y.new_zeros(len(y), *self._target.sums.shape)
        for _ in range(_COLD_STARTS if self._target.tilted else 0):
            pull = self(y, pull)[2]
        return pull

    def __call__(self, y: Tensor, pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        target = self._target
        classifiers, classes, outputs = target.matrix_prior.shape
        free, log_strength = y.tensor_split([classes + target.matrix_prior.size], -1)
        x = free - (-free).exp()
        value = F.softplus(-free, threshold=40).sum(-1)

        x_p, log_g = x[:, :classes], x[:, classes:].unflatten(-1, (classifiers, classes, outputs))
        log_weight = torch.where(x_p < -30, x_p, F.softplus(x_p.clamp(min=-30), threshold=40).log())
        log_total = log_weight.logsumexp(-1)
        log_p = log_weight - log_total.unsqueeze(-1)
        p = log_p.exp()[:, None, :]  # (chains, 1, C)
        value = value + (F.logsigmoid(x_p) - log_weight).sum(-1)
        value = value + target.total_mass * log_total - target.knee * log_total.exp()
        value = value + (log_p @ self._mixture.T + self._norms).logsumexp(-1)

        log_g = log_g.masked_fill(self._ruled_out, -math.inf)
        if target.tilted:
            log_g, pull, log_jacobian = self._tilt(log_g, p, pull)
            value = value + log_jacobian
        log_totals = log_g.logsumexp(-1)
        log_matrix = log_g - log_totals.unsqueeze(-1)
        matrix = log_matrix.exp()
        value = value + (self._row_mass * log_totals - log_totals.exp()).sum((1, 2))

        alpha, values = self._prior, [p[:, 0], matrix.flatten(1)]
        if log_strength.numel():
            log_strength = log_strength.unflatten(-1, (classifiers, classes))
            strength = torch.where(self._strength[0] > 0, log_strength.exp(), 1)
            alpha = strength.unsqueeze(-1) * alpha
            norms = alpha.sum(-1).lgamma() - alpha.masked_fill(self._ruled_out, 1).lgamma().sum(-1)
            prior = self._strength[0] * log_strength - self._strength[1] * strength
            value = value + (prior + norms).sum((1, 2))
            values.append(strength.flatten(1))
        log_matrix = log_matrix.masked_fill(self._ruled_out, 0)
        value = value + ((alpha + self._counts) * log_matrix).sum((1, 2, 3))

        floored = matrix + FLOOR
        value = value - self._divergence(self._sums[:, None], p[:, None], floored).sum((1, 2))
        if len(self._beliefs):
            value = value - self._divergence(self._weights, self._beliefs, floored).sum((1, 2))
        return value, torch.cat(values, -1), pull

    def _tilt(self, log_g: Tensor, p: Tensor, pull: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the tilted log G, the pull, and the log Jacobian (chains,)."""
        lever = ((p + self._target.least_share) / self._row_mass).unsqueeze(-1)  # (chains, K, C, 1)
        mean = self._sums / self._sums.sum(-1, keepdim=True)

        def linearise(pull: Tensor) -> tuple[Tensor, Tensor]:
            matrix = (log_g + lever * pull.unsqueeze(-2)).softmax(-1)
            joint = p.unsqueeze(-1) * matrix
            spread = lever * joint
            curvature = torch.diag_embed(self._slack + spread.sum(-2)) - spread.mT @ matrix
            return curvature, joint.sum(-2) + self._slack * pull - mean

        def newton(pull: Tensor) -> tuple[Tensor, Tensor]:
            curvature, residual = linearise(pull)
            factor = torch.linalg.cholesky_ex(curvature.detach()).L
            move = torch.cholesky_solve(residual.unsqueeze(-1), factor).squeeze(-1)
            return move, 2 * lever.amax(-2) * move.abs().amax(-1, keepdim=True)

        with torch.no_grad():
            for _ in range(self._steps - 1):
                move, size = newton(pull)
                pull = pull - move * torch.where(size < 0.5, 1, size.log1p() / size)
        # One differentiable step at the solution carries the implicit gradient.
        move, size = newton(pull)
        solved = pull - move
        factor = torch.linalg.cholesky_ex(linearise(solved)[0]).L
        log_jacobian = -2 * factor.diagonal(dim1=-2, dim2=-1).log().sum((1, 2))
        log_jacobian = log_jacobian.masked_fill(~(size < _TOLERANCE).all(1).squeeze(-1), math.nan)
        return (
            log_g + lever * solved.unsqueeze(-2),
            torch.where(size < 0.5, solved, pull),
            log_jacobian,
        )
