"""Calibration by the bootstrap. The replicates are rows of one batch of observation weights."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.special import ndtri
from torch import Tensor

from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.threads import torch_on_one_thread
from torchgb.infer.calibration.sandwich import Sandwich
from torchgb.infer.calibration.units import Units
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.laplace import TOLERANCE
from torchgb.infer.mcmc.adaptation import window_ends, within_factor
from torchgb.infer.mcmc.base import evaluate
from torchgb.infer.mcmc.gradient_free import Metropolis

LEVEL = 0.95
_ROUNDS = 15
_ANCHOR_CHAINS = 32


class Matched(NamedTuple):
    eta: float
    convergence_warning: str | None
    shortfalls: Tensor | None = None  # By coordinate: how much wider its interval should be.


def match_width(
    excess: Callable[[float], float], eta: float, monitor: Monitor, group: str = "calibration"
) -> Matched:
    """Find the eta at which `excess(eta)`, a width over the width that is wanted, is 1.

    Widths go as eta^(-1/2), which gives the step. It shrinks once the noise makes it turn round.
    """
    previous, turns = 0.0, 0
    monitor.phase("calibrating", _ROUNDS)
    for count in range(_ROUNDS):
        ratio = excess(eta)
        monitor.scalars(group, {"eta": eta, "width_ratio": ratio}, count)
        monitor.advance()
        step = 2 * math.log(min(max(ratio, 0.1), 10))
        turns += step * previous < 0
        eta, previous = eta * math.exp(step / (1 + turns)), step
        if count and abs(step) / (1 + turns) < 0.05:
            return Matched(eta, None)
    return Matched(
        eta,
        f"No eta matches the bootstrap: at {eta:.3g} the posterior is still {ratio:.2g} times as "
        "wide. The data may not identify the parameters. Widen the prior, or simplify the model.",
    )


def match_radius(units: Units, start: Sandwich, replicates: int, monitor: Monitor) -> Matched:
    """Give the 95% credible ball the radius of the bootstrap's, both centred on the mode.

    Winter, Melikechi and Dunson 2023, "Sequential Gibbs Posteriors with Applications to Principal
    Component Analysis", Algorithm 2. Distances are Euclidean, between the parameters' own values.
    """
    mode, factor = start.posterior.mode, start.posterior.factor
    target, (weights, widening) = units.resampled, units.resamples(replicates, mode, factor)
    rates = start.eta * weights
    starts, rounds = mode.repeat(replicates, 1), 500 + 50 * len(mode)
    refits = target.maximise(starts, rates, factor, 10 * TOLERANCE, rounds)

    def radius(unconstrained: Tensor) -> float:
        values, centre = (
            target.space.constrain(part)[0] for part in (unconstrained.flatten(0, -2), mode)
        )
        offsets = [(values[name] - centre[name]).reshape(len(values[name]), -1) for name in values]
        return float(torch.cat(offsets, 1).norm(dim=1).quantile(LEVEL))

    wanted = widening * radius(refits.position)
    chains = _Chains(target, start.posterior.draws(2 * _ANCHOR_CHAINS), factor)
    matched = match_width(lambda eta: radius(chains.run(eta, 300)) / wanted, start.eta, monitor)
    stuck = int((~refits.reached).sum())
    if stuck > (1 - LEVEL) * replicates / 2:
        return matched._replace(
            convergence_warning=f"{stuck} of {replicates} bootstrap fits did not converge, so eta "
            "may be off. Standardise the data, or use eta='coverage'."
        )
    return matched


def match_coverage(
    units: Units, start: Sandwich | None, replicates: int, monitor: Monitor
) -> Matched:
    """Make 95% of the replicates' intervals hold the whole data's posterior median.

    Syring and Martin 2019, "Calibrating general posterior credible regions". Each replicate has one
    Metropolis chain, so the loss needs no gradient. Coverage is averaged over the coordinates.
    """
    target, reaches = units.resampled, []
    if start is None:
        best, factor = scout(target, 1.0)
        eta, position = 1.0, best.repeat(_ANCHOR_CHAINS + replicates, 1)
    else:
        eta, factor = start.eta, start.posterior.factor
        position = start.posterior.draws(_ANCHOR_CHAINS + replicates)
    counts, widening = units.resamples(replicates, position[0], factor)
    counts = torch.cat([counts.new_ones(_ANCHOR_CHAINS, counts.shape[1]), counts])
    chains = _Chains(target, position, factor)

    def excess(eta: float) -> float:
        whole, resampled = chains.run(eta * counts, 400).tensor_split([_ANCHOR_CHAINS], 1)
        ordered = resampled.sort(0).values
        tail = round(len(ordered) * (1 - LEVEL) / 2) - 1
        low, median, high = ordered[tail], ordered[len(ordered) // 2], ordered[-1 - tail]
        miss = whole.flatten(0, 1).median(0).values - median
        # How far out the anchor lies, where 1 is the end of the interval.
        reach = miss.abs() / torch.where(miss > 0, high - median, median - low)
        reaches.append(reach.nan_to_num(0))
        return float(1 / reaches[-1].flatten().quantile(LEVEL))

    eta, warning, _ = match_width(excess, eta, monitor)
    shortfalls = reaches[-1].quantile(LEVEL, 0) / reaches[-1].flatten().quantile(LEVEL)
    return Matched(eta / widening**2, warning, shortfalls)


def scout(target: LogJoint, eta: float) -> tuple[Tensor, Tensor]:
    """Find a high point and a factor of the covariance, without gradients."""
    scattered = target.starts(_ANCHOR_CHAINS, optimise=False)
    scouts = _Chains(target, scattered, target.space.spread.diag())
    scouts.run(eta, 10, warmup=400)
    return scouts.position[target.value(scouts.position, eta).argmax()], scouts.factor


class _Chains:
    """Metropolis chains that go on from one eta to the next."""

    def __init__(self, target: LogJoint, position: Tensor, factor: Tensor) -> None:
        self._target, self.position, self.factor = target, position, factor.to(position)

    def run(self, rates: Tensor | float, draws: int, warmup: int = 60) -> Tensor:
        """Return draws (draws, chains, size)."""
        if self._target.density.native:
            return self._run_natively(rates, draws, warmup)

        def density(position: Tensor) -> tuple[Tensor]:
            return (self._target.value(position.flatten(1), rates).view(position.shape[:-1]),)

        walk, kept = Metropolis(self.factor.unsqueeze(0), warmup), []
        state = evaluate(density, self.position.unsqueeze(1))
        for _ in range(warmup + draws):
            state = walk.step(density, state)[0]
            kept.append(state.position[:, 0])
        self.position, self.factor = kept[-1], walk.factor[0]
        return torch.stack(kept[warmup:])

    @torch_on_one_thread()
    def _run_natively(self, rates: Tensor | float, draws: int, warmup: int) -> Tensor:
        """The chains share their proposals, which are tuned between short runs."""
        from torchgb.infer.density.evaluation.compiled import seeds
        from torchgb.infer.mcmc.native import metropolis

        (count, size), ends = self.position.shape, window_ends(warmup)
        others = (self._target.own_rates(rates, self.position),)

        def advance(steps: int, length: float) -> tuple[Tensor, float]:
            proposal = (self.factor.double() * length * 2.38 / math.sqrt(size)).contiguous()
            _, position, kept, accepted = self._target.density.native.drive(
                metropolis.run,
                others,
                [seeds(count), self.position],
                [(steps, size), ()],
                (proposal.numpy(),),
                steps * size,
                gradient=False,
            )
            self.position = position.to(self.position)
            return kept.transpose(0, 1), float(accepted.mean())

        length, window = 1.0, list[Tensor]()
        for done, stop in itertools.pairwise(sorted({*range(0, warmup, 8), *ends, warmup})):
            kept, accepted = advance(stop - done, length)
            # On a Gaussian, the length is in proportion to this quantile of the acceptance.
            wanted, found = (-ndtri(share / 2) for share in (0.23 + 0.21 / size, accepted))
            length, window = length * min(max(wanted / (found + 1e-9), 0.05), 10), [*window, kept]
            if stop in ends:
                self.factor = within_factor(torch.cat(window).unsqueeze(2), self.factor[None])[0]
                length, window = 1.0, []
        return advance(draws, length)[0].to(self.position)
