"""NUTS on a compiled density. It is tuned as `mcmc.nuts` is, with the chains' windows pooled."""

import bisect
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchgb.infer.density.evaluation.compiled import WORK_PER_CALL, Compiled, seeds
from torchgb.infer.mcmc.adaptation import (
    MOST_DENSE,
    Factor,
    matched_factor,
    refined,
    row_norms,
    widened,
    window_ends,
)
from torchgb.infer.mcmc.base import TARGET_ACCEPTANCE
from torchgb.infer.mcmc.low_rank import LowRank
from torchgb.infer.mcmc.native import nuts_transition
from torchgb.infer.mcmc.native.nuts_transition import (
    ACCEPTANCE,
    COLUMNS,
    CUT_SHORT,
    DIVERGENT,
    ENERGY,
    LEAPFROG_STEPS,
    LOG_DENSITY,
    LOG_STEP,
    TREE_DEPTH,
)
from torchgb.infer.mcmc.nuts import DEPTH, EARLY, EARLY_DEPTH, shared_log_step

_LEAPFROG_STEPS = 30  # What a trajectory is taken to have, in sizing the calls.
_MOST_REFINED = 1000  # Coordinates.
_FEW, _FIRST_DEPTH = 30, 4  # So few coordinates show their curvature in short trajectories.
_OFTEN = 0.05
_LOOSE = 0.12  # An sd, in a log or a logit.
_SETTLED = 0.3  # The share of the warm-up after which chains are compared closely.


class Options(NamedTuple):
    target_acceptance: float = TARGET_ACCEPTANCE
    depth: int = DEPTH
    dense: bool | Tensor = True  # Whether the mass matrix may be, or a mask of where.
    tunes_step: bool = True
    tunes_mass: bool = True
    # Whether the caller sets `position` and `others` before each iteration. Chains then differ.
    within_gibbs: bool = False
    # By coordinate, the sd of a jump to try before each draw, or 0. It is for scales, whose prior
    # may have a mode of its own, far below the data's.
    jumps: Tensor | None = None
    learner: Any = None  # A `Learner`. It also gives the density's `others`.


class Moves(NamedTuple):
    positions: Tensor  # (chains, draws, size)
    acceptance: Tensor  # (chains, iterations)
    divergent: Tensor
    leapfrog_steps: Tensor
    energy: Tensor
    tree_depth: Tensor


class NativeNuts:
    """Chains from `start`, on `density(position, *others)`.

    `scale` is a guess at the posterior sds (size,), or at a factor of its covariance.
    """

    _saved: ClassVar = {
        "position": "position",
        "factor": "factor",
        "log_step": "log_step",
        "done": "done",
        "window": "_window",
        "log_steps": "_log_steps",
    }

    def __init__(
        self,
        density: Compiled,
        others: tuple[Tensor, ...],
        start: Tensor,
        scale: Tensor,
        warmup: int,
        options: Options | None = None,
    ) -> None:
        self._density, self.others, self._options = density, others, options or Options()
        self.position, self.factor = start.double(), scale.double()
        self.log_step = torch.full_like(self.position[:, 0], math.nan)
        self.done, self._warmup = 0, warmup
        self._window: list[Tensor] = []  # Positions and gradients, since the last new mass matrix.
        self._log_steps: list[Tensor] = []
        size, cost = start.shape[1], density.cost(start, *others)
        # A dense mass matrix is worth having if it costs less than a gradient.
        affordable = MOST_DENSE < size <= _MOST_REFINED and 2 * size**2 < cost
        self._refines = affordable and self._options.dense is True
        work = _LEAPFROG_STEPS * len(start) * cost
        #: The most iterations to ask of one call of `sample`.
        self.stride = max(1, int(WORK_PER_CALL / work))
        self._ends = window_ends(warmup) if self._options.tunes_mass else []
        #: Where the calls of the warm-up end. A checkpoint counts them, so no cost may move them.
        every = 1 if self._options.within_gibbs else 100
        self.stops = sorted({*self._ends, *range(0, warmup, every), warmup} - {0})

    def tune(self) -> Moves:
        """Go on to the warm-up's next stop."""
        options, stop = self._options, self.stops[bisect.bisect(self.stops, self.done)]
        depth = min(options.depth, EARLY_DEPTH) if stop <= EARLY * self._warmup else options.depth
        if not self.done and self._ends and self.position.shape[1] <= _FEW:
            depth = min(depth, _FIRST_DEPTH)
        count, target = stop - self.done, options.target_acceptance * options.tunes_step
        self.log_step, kept, records = self._run(self.log_step, count, 1, depth, target, 2)
        self._window.append(kept)
        self._log_steps.append(records[..., LOG_STEP])
        self.done = stop
        if stop in self._ends:
            window = torch.cat(self._window, 1)
            if learner := options.learner:
                window = torch.stack(learner.learn(*window.unbind(2)), 2)
                self.position = window[:, -1, 0]
            if options.within_gibbs:
                window = window - window.mean(1, keepdim=True)
            else:
                window = window[self._fetch_stragglers(window, records[..., LOG_DENSITY])]
            positions, gradients = window.unbind(2)
            self.factor = matched_factor(positions, gradients, self.factor, options.dense)
            if stop in self._ends[-2:] and not options.within_gibbs:
                if self._refines:
                    self.factor = refined(self.factor, positions, gradients)
                self.factor = widened(self.factor, gradients)
            self._window, self._log_steps = [], []
            if options.tunes_step:
                self.log_step = torch.full_like(self.log_step, math.nan)
        elif stop == self._warmup:
            self.log_step = shared_log_step(torch.cat(self._log_steps, 1).T)
            self._window, self._log_steps = [], []
        return _moves(kept, records)

    def sample(self, draws: int, thin: int, halvings: int = 0) -> Moves:
        """Go on with the step size halved so many times.

        The tuning is fixed, except that the step shrinks for good if splitting it has cut many
        trajectories short. The warm-up has then missed a narrow region.
        """
        log_step = self.log_step - halvings * math.log(2)
        found, kept, records = self._run(log_step, draws, thin, self._options.depth, 0.0, 1)
        self.log_step = self.log_step.where(~self.log_step.isnan(), found)  # With no warm-up.
        cut = records[..., CUT_SHORT]
        careful = self._options.tunes_step and self._options.target_acceptance >= 0.8
        allowed = _OFTEN * cut.numel()
        if careful and cut.sum() > max(allowed + 2 * allowed**0.5, 5):
            self.log_step = self.log_step - math.log(2) / 2
        return _moves(kept, records)

    def _fetch_stragglers(self, window: Tensor, log_densities: Tensor) -> Tensor:
        """Move the chains that are stuck far below most to the middle one. Say which were not.

        A lower mode keeps its chains if its volume makes up for that. It is estimated from the
        window's positions and gradients, once the chains have had time to settle.
        """
        size = self.position.shape[1]
        middle, chain = log_densities[:, -1].median(0)
        usual = ~(log_densities[:, -1] < middle - 50 - 10 * size)
        if self.done >= _SETTLED * self._warmup:
            levels, (x, g) = log_densities.mean(1), window.var(1).log().unbind(1)
            masses = levels + (x - g).sum(1) / 4
            gaps = torch.minimum(levels[chain] - levels, masses[chain] - masses)
            usual &= ~(gaps > 10 + 2 * size**0.5)
        self.position = self.position.where(usual[:, None], self.position[chain])
        return usual

    def _jumps(self, sampling: bool) -> np.ndarray:
        """List those in coordinates that the data leave loose."""
        if self._options.jumps is None or not sampling:
            return np.empty((0, 2))
        places = (self._options.jumps * (row_norms(self.factor) > _LOOSE)).nonzero()[:, 0]
        return torch.stack([places, self._options.jumps[places].double()], 1).numpy()

    def _run(
        self, log_step: Tensor, draws: int, thin: int, depth: int, target: float, parts: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        (chains, size), learner = self.position.shape, self._options.learner
        whitens = bool(self._ends) and self.done >= self._ends[0]
        tuned = sum(part.shape[1] for part in self._log_steps)
        _, self.position, log_step, kept, records = self._density.drive(
            nuts_transition.run,
            learner.others(self.position) if learner else self.others,
            [seeds(chains), self.position, log_step],
            [(draws, parts, size), (draws * thin, COLUMNS)],
            (
                _laid_out(self.factor).numpy(),
                whitens,
                depth,
                float(target),
                tuned,
                self._jumps(parts == 1),
            ),
            _LEAPFROG_STEPS * draws * thin,
        )
        return log_step, kept, records


def _laid_out(factor: Factor) -> Tensor:
    """Return a factor as `nuts_transition.run` takes it."""
    if isinstance(factor, LowRank):
        gains = F.pad(factor.gains, (0, len(factor.after) - len(factor.gains)))
        return torch.vstack([factor.before, factor.after, gains, factor.vectors])[None]
    return torch.stack([factor, factor.T]) if factor.ndim == 2 else factor[None, None].contiguous()


def _moves(kept: Tensor, records: Tensor) -> Moves:
    columns = ACCEPTANCE, DIVERGENT, LEAPFROG_STEPS, ENERGY, TREE_DEPTH
    return Moves(kept[:, :, 0], *(records[..., at] for at in columns))
