"""Hold the state on a device, and run the sweeps."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchgb.core.random import seeded
from torchgb.methods.deconvolution.batched import covariances
from torchgb.methods.deconvolution.batched.jumps import jump_subjects
from torchgb.methods.deconvolution.batched.matrices import gram, inverse
from torchgb.methods.deconvolution.batched.mixtures import (
    draw_labels,
    draw_weights_and_means,
    pick,
    summarise,
)
from torchgb.methods.deconvolution.batched.subjects import (
    Gaussians,
    ReplicateRows,
    draw_missing,
    move_spline,
    move_subjects,
)
from torchgb.methods.deconvolution.problem import (
    ACCEPTANCE,
    AUTO,
    GAIN,
    JUMP_EVERY,
    LOCAL,
    LONGEST_STEP,
    MLFA,
    MLFA2,
    SETTLING,
    SPLINE,
    TUNING,
    Mixture,
    Parameters,
    Problem,
    subject_moments,
)
from torchgb.methods.deconvolution.starts import Start


class BatchedChains:
    """Chains on any device. See `sampling.Chains`. `path` is that of the mixture operator."""

    _saved: ClassVar = {
        "x": "_x",
        "errors": "_errors",
        "steps": "_steps",
        "theta": "_theta",
        "done": "_done",
        "rng": "_rng",
    }

    def __init__(
        self,
        problem: Problem,
        start: Start,
        rng: np.random.Generator,
        device: torch.device,
        path: str = "auto",
    ) -> None:
        self._rng, self._device, self._path, self._done = rng, device, path, 0
        seen = ~np.isnan(problem.measured)
        count = subject_moments(problem.measured, problem.subject)[0]
        parts = np.nan_to_num(problem.measured), seen, problem.subject, count, problem.weight
        self._data = ReplicateRows(*map(self._tensor, parts))
        self._incomplete = np.flatnonzero(~seen.all(0)).tolist()
        self._fixed = problem.specification.map(self._tensor)
        self._known = None if problem.known is None else self._tensor(problem.known)
        self._x, self._errors = self._tensor(start.x), self._tensor(start.errors)
        self._steps = torch.ones_like(self._x[..., 0])
        self.set_parameters(start.parameters)

    def set_parameters(self, parameters: Parameters) -> None:
        self._theta = parameters.map(self._tensor)

    def parameters(self) -> Parameters:
        return self._theta.map(torch.clone)

    def true_values(self) -> Tensor:
        return self._x

    def occurrence(self) -> None:
        return None

    def scaled_errors(self) -> Tensor:
        return self._errors

    def advance(self, sweeps: int, mode: int) -> Tensor:
        with seeded(int(self._rng.integers(2**63)), self._device):
            return torch.stack([self._sweep(mode) for _ in range(sweeps)]).mean()

    def _sweep(self, mode: int) -> Tensor:
        data, fixed, (truth, error, spline) = self._data, self._fixed, self._theta
        if self._known is None and self._done % JUMP_EVERY == 0:
            state = self._x, self._errors, self._theta
            self._x, self._errors = jump_subjects(data, *state, fixed, self._path)
        truth, own = self._update(truth, self._x, mode, centred=False)
        if self._known is None:
            error, rows = self._update(error, self._errors, mode, centred=True)
            for i in self._incomplete:
                draw_missing(i, data, self._errors, rows)
        else:
            rows = self._known.new_zeros(()), self._known
        self._x, self._errors, chance = move_subjects(
            data, self._x, self._errors, self._steps, spline, fixed, own, rows
        )
        if mode >= TUNING:
            self._steps = (self._steps * (1 + GAIN * (chance - ACCEPTANCE))).clamp(max=LONGEST_STEP)
        if mode != LOCAL and fixed.form == SPLINE:
            i, force = self._done % spline.shape[1], mode == SETTLING
            move_spline(i, data, self._x, self._errors, spline, fixed.anchor, rows, force)
        self._theta, self._done = Parameters(truth, error, spline), self._done + 1
        return (chance @ data.weight).mean() / data.weight.sum()

    def _update(
        self, mixture: Mixture, points: Tensor, mode: int, centred: bool
    ) -> tuple[Mixture, Gaussians]:
        """Draw labels and then the mixture. Return it, and each point's component."""
        labels, fixed, weight = (
            draw_labels(points, mixture, self._path),
            self._fixed,
            self._data.weight,
        )
        if mode != LOCAL:
            weight = weight[self._data.subject] if centred else weight
            count, total, scatter = summarise(points, weight, labels, mixture.loc)
            mixture = mixture._replace(members=count)
            if fixed.prior == AUTO:
                mixture = covariances.draw_hierarchy(mixture, count, scatter)
            if fixed.prior < MLFA:
                mixture = covariances.draw_inverse_wishart(mixture, count, scatter)
            else:
                spherical = fixed.prior == MLFA2
                mixture = covariances.draw_factor_analysers(mixture, count, scatter, spherical)
            correlation = fixed.error_correlation if centred else fixed.truth_correlation
            mixture = draw_weights_and_means(mixture, count, total, correlation, centred)
        return mixture, (pick(mixture.loc, labels), pick(gram(inverse(mixture.scale_tril)), labels))

    def _tensor(self, array: Any) -> Tensor:
        return torch.asarray(array, device=self._device, copy=True)
