"""Run the Gibbs sampler until the distribution of the true values has converged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchgb.core.fit import Name, to_numpy
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.mcmc.base import Block
from torchgb.infer.mcmc.run import run_chains
from torchgb.methods.deconvolution.data.standardise import tamed
from torchgb.methods.deconvolution.model.functionals import pairs
from torchgb.methods.deconvolution.model.problem import (
    MLFA,
    SAMPLING,
    SETTLING,
    TUNING,
    Parameters,
    Problem,
)
from torchgb.methods.deconvolution.sampler.chains import Chains
from torchgb.methods.deconvolution.sampler.starts import (
    first_guess,
    first_start,
    refitted,
    with_outliers,
)
from torchgb.methods.deconvolution.usual_values.averaging import Averaging, Draws

FIRST_THIN, MAX_THIN = 4, 16
_RELAXED_THINS = 3, 48  # The same for over-relaxed sweeps, which take about half the time.
_STRIDE = 50  # Sweeps between two chances to save.
_DENOISE_EVERY = 4  # Draws, where the true values must be mapped to usual values
_SHARES = (0.1, 0.5, 0.9)  # The CDFs are judged at these quantiles of the subjects' means.
WARMUP_BLOCKS, _GAUSSIAN_BLOCKS, _SETTLING_BLOCKS = 20, 3, 6


@dataclass(frozen=True)
class Settings:
    """The checked options of a run. See `deconvolve`."""

    components: tuple[int, int]
    chains: int
    draws: int
    warmup: int
    max_thin: int | None
    device: torch.device


class Posterior(NamedTuple):
    """What an engine found, standardised and on the CPU."""

    draws: dict[str, Tensor]  # As from `reported`, (chains, draws, ...)
    mean: Tensor  # Of each subject's usual values, (subjects, p)
    sd: Tensor
    last: Tensor  # One draw of the true values
    last_spline: Tensor  # And the splines of that draw
    info: dict[str, Any]
    convergence_warning: str | None


class Moments:
    """Running means and sds of the true values."""

    _saved: ClassVar = {"count": "_count", "origin": "_origin", "sums": "_sums"}

    def __init__(self) -> None:
        self._count, self._origin, self._sums = 0, torch.empty(0), torch.empty(0)

    def add(self, x: Tensor) -> None:
        """Count draws (draws, subjects, p)."""
        if not self._count:
            self._origin, self._sums = x[0].clone(), x.new_zeros(2, *x.shape[1:])
        offset = x - self._origin
        self._sums[0] += offset.sum(0)
        self._sums[1] += offset.square_().sum(0)
        self._count += len(x)

    def result(self) -> tuple[Tensor, Tensor]:
        """Return them."""
        first, second = self._sums / self._count
        return self._origin + first, (second - first.square()).clamp(min=0).sqrt()


def warmed_up(
    problem: Problem, settings: Settings, rng: np.random.Generator, monitor: Monitor, phase: str
) -> Chains:
    """Start the chains, and take them through the warm-up.

    At first the errors are Gaussian, and outliers are pulled in. A mixture fitted straight to
    deviations from the subjects' means has false modes, and the chains would keep them.
    """
    monitor.phase(phase, settings.warmup)
    first = replace(problem, measured=tamed(problem.measured)) if problem.known is None else problem
    start = first_start(first, settings.components[0], settings.chains, rng)
    ends = np.linspace(0, settings.warmup, WARMUP_BLOCKS + 1).astype(int).tolist()

    def run(chains: Chains, blocks: range) -> Chains:
        for step in monitor.checkpoint.loop(phase, len(blocks), chains=chains):
            at = blocks[step]
            chains.advance(ends[at + 1] - ends[at], SETTLING if at < _SETTLING_BLOCKS else TUNING)
            monitor.reach(ends[at + 1])
        return chains

    chains = run(Chains(first, start, rng, monitor.ranks), range(_GAUSSIAN_BLOCKS))
    if problem.known is None:
        state = chains.true_values(), chains.scaled_errors(), chains.parameters().spline
        x, errors, spline = map(to_numpy, state)
        x, errors = with_outliers(problem, x, errors)
        start = refitted(problem, x, errors, spline, settings.components, rng)
        if own := chains.occurrence():
            start = start._replace(occurrence=(to_numpy(own[0]), to_numpy(own[1])))
        chains = Chains(problem, start, rng, monitor.ranks)
    return run(chains, range(_GAUSSIAN_BLOCKS, WARMUP_BLOCKS))


def reported(chains: Chains, problem: Problem, curved: bool = False) -> dict[str, Tensor]:
    """Return the `REPORTED` fields, and "occurrence" if a variable is episodic.

    Empty components are draws from the prior. They are left out where that would have no sd: for
    factor analysers, whose tails are as heavy as Cauchy's, and on a `curved` scale.
    """
    truth, error, spline = chains.parameters()
    if curved or problem.specification.prior >= MLFA:
        truth, error = (
            part._replace(weights=normalize(part.weights * (part.members > 0), p=1, dim=-1))
            for part in (truth, error)
        )
        error = error._replace(loc=error.loc - error.weights.unsqueeze(1) @ error.loc)
    fields, own = Parameters(truth, error, spline).reported(), chains.occurrence()
    return fields | ({"occurrence": own[0]} if own else {})


class Judged:
    """The quantities that convergence is judged on, in the user's units."""

    def __init__(
        self, problem: Problem, averaging: Averaging, columns: Sequence[Name], means: np.ndarray
    ) -> None:
        """`means` are the subjects' own, in the user's units."""
        points = torch.from_numpy(np.quantile(first_guess(problem)[0], _SHARES, axis=0))
        self.averaging, self._points = averaging, averaging.centre + averaging.spread * points
        if averaging.curved or problem.vague is not None:
            own = np.where((means > 0) | ~averaging.box_cox.positive.numpy(), means, np.nan)
            self._points = torch.from_numpy(np.nanquantile(own, _SHARES, axis=0))
        self.names: list[Name] = [f"{kind}[{name}]" for kind in ("mean", "sd") for name in columns]
        self.names += [f"correlation[{pair}]" for pair in pairs(columns)]
        self.names += [f"cdf[{name}, {share:.0%}]" for share in _SHARES for name in columns]

    def __call__(self, draws: Draws) -> Tensor:
        """Map draws (...) on the CPU to (..., quantities)."""
        usual = self.averaging.population(draws)
        shares = [usual.marginal_cdfs(point) for point in self._points]
        return torch.cat([*usual.summaries().values(), *shares], -1)


def sample(
    problem: Problem, judged: Judged, settings: Settings, rng: np.random.Generator, monitor: Monitor
) -> Posterior:
    """Warm up and draw."""
    chains, moments = warmed_up(problem, settings, rng, monitor, "warm-up"), Moments()
    averaging = judged.averaging
    shapes = {name: field.shape[1:] for name, field in reported(chains, problem).items()}

    def fields(values: Tensor) -> dict[str, Tensor]:
        parts = values.split([shape.numel() for shape in shapes.values()], -1)
        return {n: part.unflatten(-1, shapes[n]) for n, part in zip(shapes, parts, strict=True)}

    def block(draws: int, thin: int) -> Block:
        kept, accepted = [], []
        for draw in range(draws):
            accepted.append(chains.advance(thin, SAMPLING))
            drawn = reported(chains, problem, averaging.curved)
            kept.append(torch.cat([part.flatten(1) for part in drawn.values()], 1))
            if averaging.plain:
                moments.add(chains.true_values())
            elif draw % _DENOISE_EVERY == 0:
                own = chains.occurrence()
                moments.add(averaging.subjects(drawn, chains.true_values(), own and own[1]))
        values = torch.stack(kept, 1)
        values = torch.cat([judged(fields(values)), values], -1)
        return Block(to_numpy(values), float(np.mean(accepted)), 0)

    first_thin, max_thin = _RELAXED_THINS if problem.relaxed else (FIRST_THIN, MAX_THIN)
    max_thin = settings.max_thin or max_thin
    run = run_chains(
        block,
        [chains, moments],
        stride=_STRIDE,
        draws=settings.draws,
        first_thin=min(first_thin, max_thin),
        max_thin=max_thin,
        variable="true_values",
        names=judged.names,
        monitor=monitor,
        eta=1.0,
    )
    drawn = fields(torch.from_numpy(run.values[..., len(judged.names) :]))
    return Posterior(
        drawn,
        *moments.result(),
        chains.true_values()[0],
        drawn["spline"][0, -1],
        {"thin": run.info["thin"], "acceptance": run.info["acceptance"]},
        run.convergence_warning
        and run.convergence_warning + _disagreement(run.values[..., : len(judged.names)]),
    )


def _disagreement(values: np.ndarray) -> str:
    """Say how much is at stake. Chains on skewed data settle on different sets of components."""
    if len(values) == 1:
        return ""
    gap = np.abs(values.mean(1) - values.mean((0, 1))) / values.std((0, 1)).clip(1e-300)
    return (
        f" No chain's estimate is more than {gap.max():.1f} posterior sds from the pooled one, and "
        "the intervals include that spread."
    )
