"""Lay the data out in tiles, and run the sweeps."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchgb.core.fit import to_numpy
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.core.runtime.states import InPlace
from torchgb.methods.deconvolution.model.problem import (
    LOCAL,
    MLFA,
    MLFA2,
    SETTLING,
    TUNING,
    Parameters,
    Problem,
    numbered,
)
from torchgb.methods.deconvolution.sampler.occurrences import Days
from torchgb.methods.deconvolution.sampler.starts import Start, first_occurrence
from torchgb.methods.deconvolution.sampler.subjects import Latent, Tiles
from torchgb.methods.deconvolution.sampler.sweeps import run_sweeps

_MOST_LANES = 256
_LONG = 500_000  # Updates of a measurement, which take some hundredths of a second.
_MEMORY = (-0.9, -0.9)  # Of the over-relaxed parameters, and of the true values
#: Over-relaxation gains nothing where the parameters stand still, and overshoots far from the mode.
_BARELY_RELAXED = (0.0, -0.1)


class Chains:
    """The sampler's state. The tensors that it gives have chains as their first axis."""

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
        self._rows = first[tile] + numbered(problem.subject), lane, lanes

        seen, self._relaxed = _tiled(~np.isnan(problem.measured), self._rows), problem.relaxed
        row_weight = problem.weight[problem.subject]
        if (
            problem.relaxed or problem.occurrences
        ):  # A row of draws alone would hold the errors back.
            row_weight = row_weight * ~np.isnan(problem.measured).all(1)
        self._data = Tiles(
            _tiled(np.nan_to_num(problem.measured), self._rows),
            seen,
            _tiled(row_weight, self._rows),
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
        self._days: list[Any] = [None] * len(start.x)
        if problem.occurrences:
            sign, design = (_tiled(own, self._rows).astype("f") for own in problem.occurrences[:2])
            places = np.array(problem.occurrences.variables, np.int64)
            shared = sign, design, problem.occurrences.precision(size), places
            own = start.occurrence or first_occurrence(problem, len(start.x))
            self._days = [
                Days(*shared, _own_array(coefficients), _tiled(effects, self._subjects))
                for coefficients, effects in zip(*own, strict=True)
            ]

    def set_parameters(self, parameters: Parameters) -> None:
        self._all = parameters.map(_own_array)
        self._own = [
            self._all.map(lambda field, chain=chain: field[chain])  # type: ignore[misc]
            for chain in range(len(self._latent))
        ]

    @property
    def _chains(self) -> list[list[Any]]:
        """What each chain's sweeps change."""
        own = zip(self._latent, self._own, self._days, self._streams, strict=True)
        return [
            [InPlace([*latent, *theta.truth, *theta.error, theta.spline, *(days or ())[4:]]), rng]
            for latent, theta, days, rng in own
        ]

    def parameters(self) -> Parameters:
        return self._all.map(torch.tensor)

    def true_values(self) -> Tensor:
        return _untiled([latent.x for latent in self._latent], self._subjects)

    def occurrence(self) -> tuple[Tensor, Tensor] | None:
        if self._days[0] is None:
            return None
        coefficients = torch.from_numpy(np.stack([days.coefficients for days in self._days]))
        return coefficients, _untiled([days.effects for days in self._days], self._subjects)

    def scaled_errors(self) -> Tensor:
        return _untiled([latent.errors for latent in self._latent], self._rows)

    def advance(self, sweeps: int, mode: int) -> float:
        """Sweep, and return the share of the subjects' proposals that were accepted."""
        return self._run(sweeps, *self._options(mode), mode)

    def move_subjects(self, sweeps: int) -> None:
        """As `advance` with LOCAL, but the parameters' steps are not even compiled."""
        self._run(sweeps, *self._options(LOCAL), None)

    def _run(self, sweeps: int, *options: Any) -> float:
        rest = *options, (self._done, self._done + sweeps)
        self._done += sweeps

        def run(chain: int) -> float:
            rng, latent, theta = self._streams[chain], self._latent[chain], self._own[chain]
            return run_sweeps(rng, self._data, latent, self._days[chain], theta, *rest)

        long = sweeps * len(self._latent) * self._latent[0].errors.size > _LONG
        accepted = np.mean(self._ranks.map(run, len(self._latent), self._chains, long))
        return float(accepted / (sweeps * self._data.weight.sum()))

    def _options(self, mode: int) -> tuple[Any, ...]:
        """Return the arguments of `run_sweeps` from `fixed` to `spherical`."""
        memory = _BARELY_RELAXED if mode in (LOCAL, SETTLING) else _MEMORY
        kind = (None, memory) if self._relaxed else (mode >= TUNING, None)
        spherical = None if self._fixed.prior < MLFA else self._fixed.prior == MLFA2
        return self._fixed, self._known, *kind, spherical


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
