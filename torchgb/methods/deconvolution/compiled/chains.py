"""Lay the data out in tiles, and run the sweeps."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchgb.core.fit import to_numpy
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.core.runtime.states import InPlace
from torchgb.kernels.simd import compiled, helper
from torchgb.methods.deconvolution.compiled.covariances import (
    draw_factor_analysers,
    draw_hierarchy,
    draw_inverse_wishart,
)
from torchgb.methods.deconvolution.compiled.jumps import jump_subjects
from torchgb.methods.deconvolution.compiled.matrices import assign, gram, inverse
from torchgb.methods.deconvolution.compiled.mixtures import (
    draw_labels,
    draw_weights_and_means,
    summarise,
)
from torchgb.methods.deconvolution.compiled.splines import move_spline
from torchgb.methods.deconvolution.compiled.subjects import (
    Latent,
    Tiles,
    draw_missing,
    move_subjects,
)
from torchgb.methods.deconvolution.problem import (
    AUTO,
    JUMP_EVERY,
    LOCAL,
    MLFA,
    MLFA2,
    SETTLING,
    SPLINE,
    TUNING,
    Parameters,
    Problem,
)
from torchgb.methods.deconvolution.starts import Start

_MOST_LANES = 256


@helper
def _gaussians(mixture: Any) -> Any:
    precision = np.empty(mixture.scale_tril.shape)
    for k in range(len(precision)):
        assign(precision[k], gram(inverse(mixture.scale_tril[k])))
    return mixture.loc, precision


@compiled
def _sweeps(
    rng: Any, data: Any, latent: Any, theta: Any, fixed: Any, known: Any, mode: int, sweeps: Any
) -> float:
    """Run the sweeps numbered from `sweeps[0]` up to `sweeps[1]`."""
    accepted, learned = 0.0, len(known[0]) == 0
    for sweep in range(sweeps[0], sweeps[1]):
        if learned and sweep % JUMP_EVERY == 0:
            jump_subjects(rng, data, latent, fixed, theta)
        for centred in range(1 + learned):
            mixture = theta.error if centred else theta.truth
            points = latent.errors if centred else latent.x
            labels = latent.error_labels if centred else latent.labels
            draw_labels(rng, points, mixture, labels)
            if mode == LOCAL:
                continue
            weight = data.row_weight if centred else data.weight
            count, total, scatter = summarise(points, weight, labels, mixture.loc)
            for k in range(len(count)):
                mixture.members[k] = count[k]
            if fixed.prior == AUTO:
                draw_hierarchy(rng, mixture, count, scatter)
            if fixed.prior < MLFA:
                draw_inverse_wishart(rng, mixture, count, scatter)
            else:
                draw_factor_analysers(rng, mixture, count, scatter, fixed.prior == MLFA2)
            correlation = fixed.error_correlation if centred else fixed.truth_correlation
            draw_weights_and_means(rng, mixture, count, total, correlation, centred == 1)
        truth, error = _gaussians(theta.truth), known
        if learned:
            error = _gaussians(theta.error)
            draw_missing(rng, data, latent, error[0], error[1])
        tune = mode >= TUNING
        accepted += move_subjects(rng, data, latent, fixed, theta.spline, truth, error, tune)
        if mode != LOCAL and fixed.form == SPLINE:
            i, force = sweep % len(theta.spline), mode == SETTLING
            move_spline(rng, i, data, latent, theta.spline, fixed.anchor, error, force)
    return accepted


class CompiledChains:
    """Chains on the CPU. See `sampling.Chains`."""

    _saved: ClassVar = {"chains": "_chains", "done": "_done"}

    def __init__(
        self, problem: Problem, start: Start, rng: np.random.Generator, ranks: Ranks = ALONE
    ) -> None:
        self._ranks = ranks
        self._fixed, self._done = problem.specification.map(_own_array), 0
        self._streams = rng.spawn(len(start.x))
        rows = np.bincount(problem.subject)
        order = np.argsort(-rows, kind="stable")  # So that a tile's subjects need little padding.
        lanes = math.ceil(len(rows) / math.ceil(len(rows) / _MOST_LANES) / 16) * 16
        self._subjects = *np.divmod(np.argsort(order), lanes), lanes
        first = np.concatenate([[0], rows[order[::lanes]].cumsum()])
        tile, lane = (at[problem.subject] for at in self._subjects[:2])
        self._rows = first[tile] + problem.replicate(), lane, lanes

        seen = _tiled(~np.isnan(problem.measured), self._rows)
        self._data = Tiles(
            _tiled(np.nan_to_num(problem.measured), self._rows),
            seen,
            _tiled(problem.weight[problem.subject], self._rows),
            first,
            np.add.reduceat(seen, first[:-1]),
            _tiled(problem.weight, self._subjects),
            np.ascontiguousarray(np.argwhere(_tiled(np.isnan(problem.measured), self._rows))),
        )
        size = problem.measured.shape[1]
        known = np.empty((0, size, size)) if problem.known is None else problem.known
        self._known = np.zeros((len(known), size)), np.ascontiguousarray(known)
        self._latent = [
            Latent(
                _tiled(x, self._subjects),
                _tiled(errors, self._rows),
                np.zeros(self._data.weight.shape, np.int64),
                _tiled(np.arange(len(errors)), self._rows).astype(np.int64),  # Indexes `known`.
                np.ones(self._data.weight.shape),
            )
            for x, errors in zip(start.x, start.errors, strict=True)
        ]
        self.set_parameters(start.parameters)

    def set_parameters(self, parameters: Parameters) -> None:
        self._all = parameters.map(_own_array)
        self._own = [
            self._all.map(lambda field, chain=chain: field[chain])  # type: ignore[misc]
            for chain in range(len(self._latent))
        ]

    @property
    def _chains(self) -> list[list[Any]]:
        """What each chain's sweeps change."""
        return [
            [InPlace([*latent, *theta.truth, *theta.error, theta.spline]), stream]
            for latent, theta, stream in zip(self._latent, self._own, self._streams, strict=True)
        ]

    def parameters(self) -> Parameters:
        return self._all.map(torch.tensor)

    def true_values(self) -> Tensor:
        return _untiled([latent.x for latent in self._latent], self._subjects)

    def scaled_errors(self) -> Tensor:
        return _untiled([latent.errors for latent in self._latent], self._rows)

    def advance(self, sweeps: int, mode: int) -> Tensor:
        fixed, span = self._fixed, (self._done, self._done + sweeps)
        self._done += sweeps

        def run(chain: int) -> float:
            rng, latent, theta = self._streams[chain], self._latent[chain], self._own[chain]
            return _sweeps(rng, self._data, latent, theta, fixed, self._known, mode, span)

        accepted = np.mean(self._ranks.map(run, len(self._latent), self._chains))
        return torch.tensor(accepted) / (sweeps * self._data.weight.sum())


def _own_array(field: Any) -> np.ndarray:
    """Copy to the one type that the sweeps are compiled for."""
    return np.array(to_numpy(field) if isinstance(field, Tensor) else field, float, order="C")


def _tiled(values: np.ndarray, at: tuple[np.ndarray, np.ndarray, int]) -> np.ndarray:
    """Put rows (n, ...) at their tiles and lanes in an array of zeros (tiles, ..., lanes)."""
    result = np.zeros((at[0].max() + 1, *values.shape[1:], at[2]))
    result[at[0], ..., at[1]] = values
    return result


def _untiled(chains: list[np.ndarray], at: tuple[np.ndarray, np.ndarray, int]) -> Tensor:
    return torch.from_numpy(np.stack([tiles[at[0], :, at[1]] for tiles in chains]))
