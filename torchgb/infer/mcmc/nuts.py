"""The No-U-Turn sampler, with chains as a tensor axis.

A trajectory of leapfrog steps is doubled, forwards or backwards, until its ends turn towards each
other, and a point is drawn from it in proportion to exp(-energy) (Hoffman and Gelman 2014, "The
No-U-Turn Sampler"; Betancourt 2017, "A Conceptual Introduction to Hamiltonian Monte Carlo"). All
chains double theirs together, and one that has turned ignores the rest. The device is asked once
per doubling whether any is still going, and never per step.
"""

import math
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchgb.infer.mcmc.adaptation import Learner, Windows, matched_factor
from torchgb.infer.mcmc.base import (
    DIVERGENCE,
    LONGEST_STEP,
    TARGET_ACCEPTANCE,
    Density,
    Info,
    State,
    choose,
    evaluate,
    leapfrog,
)

DEPTH, EARLY_DEPTH = 10, 6
EARLY = 0.35  # The share of the warm-up in which trajectories are kept short.


class Tuning(NamedTuple):
    """What a warm-up aims at, and what else it learns."""

    target_acceptance: float = TARGET_ACCEPTANCE
    depth: int = DEPTH  # The most doublings of a trajectory.
    learner: Learner | None = None

    def depth_at(self, progress: float) -> int:
        return min(self.depth, EARLY_DEPTH) if progress < EARLY else self.depth


class _Edge(NamedTuple):
    """The end of a trajectory."""

    state: State
    momentum: Tensor


class _Tree(NamedTuple):
    first: Tensor  # The momentum at the end where it began.
    last: _Edge
    momentum_sum: Tensor
    proposal: State
    log_weight: Tensor
    acceptance: Tensor  # The mean over its points.
    divergent: Tensor
    stopped: Tensor


class NoUTurn:
    """A transition that tunes its mass matrix and step size during its first `warmup` calls.

    `scale` is a guess at the posterior sds (size,), or at a factor of its covariance.
    """

    _saved: ClassVar = {
        "factor": "_factor",
        "windows": "_windows",
        "log_step": "_log_step",
        "log_steps": "_log_steps",
    }

    def __init__(self, scale: Tensor, warmup: int, tuning: Tuning = Tuning()) -> None:  # noqa: B008
        self._factor, self._tuning = scale, tuning
        self._windows = Windows(warmup, tuning.learner)
        self._log_step: Tensor | None = None
        self._log_steps: list[Tensor] = []
        #: How often the tuned step size is halved, in answer to divergences.
        self.halvings = 0

    def step(self, density: Density, state: State) -> tuple[State, Info]:
        if self._log_step is None:
            self._log_step, self._log_steps = first_log_step(density, state, self._factor), []
        windows = self._windows
        step_size = self._log_step.exp() * (0.8 + 0.4 * torch.rand_like(self._log_step))
        step_size = step_size / 2**self.halvings
        depth = self._tuning.depth_at(windows.progress)
        point, acceptance, divergent = self._transition(density, state, step_size, depth)
        if windows.progress < 1:
            excess = acceptance - self._tuning.target_acceptance
            self._log_step = self._log_step + 2 * windows.gain * excess
            if windows.learned:
                self._log_step = self._log_step.clamp(max=math.log(LONGEST_STEP))
            self._log_steps.append(self._log_step)
            window = windows.add(point.position, point.gradient)
            if window:
                self._factor, self._log_step = (
                    matched_factor(window[0], window[1], self._factor),
                    None,
                )
                if windows.learner:
                    point = evaluate(density, window[0][-1].to(point.position))
            elif windows.progress == 1:
                self._log_step = shared_log_step(torch.stack(self._log_steps))
        return point, Info(acceptance, divergent)

    def _transition(
        self, density: Density, point: State, step_size: Tensor, most: int
    ) -> tuple[State, Tensor, Tensor]:
        behind, energy = _kick(point)
        ahead, momentum_sum = behind, behind.momentum
        log_weight = accepted = leapfrog_steps = torch.zeros_like(energy)
        going = torch.ones_like(energy, dtype=torch.bool)
        divergent = ~going
        step_size = step_size.to(momentum_sum).unsqueeze(-1)
        for depth in range(most):
            # `ahead` is the end that grows. Turning round swaps the ends.
            turn = torch.rand_like(step_size) < 0.5
            ahead, behind = choose(turn[:, 0], behind, ahead), choose(turn[:, 0], ahead, behind)
            step_size = torch.where(turn, -step_size, step_size)
            tree = self._grow(density, ahead, step_size, energy, depth)
            accepted = accepted + going * tree.acceptance * 2**depth
            leapfrog_steps = leapfrog_steps + going * 2**depth
            divergent = divergent | (going & tree.divergent)
            going = going & ~tree.stopped
            take = going & (torch.rand_like(energy).log() < tree.log_weight - log_weight)
            point = choose(take, tree.proposal, point)
            going = going & ~_turned(behind.momentum, ahead.momentum, momentum_sum, tree)
            if not going.any():
                break
            ahead, momentum_sum = tree.last, momentum_sum + tree.momentum_sum
            log_weight = torch.logaddexp(log_weight, tree.log_weight)
        return point, accepted / leapfrog_steps, divergent

    def _grow(
        self, density: Density, edge: _Edge, step_size: Tensor, energy: Tensor, depth: int
    ) -> _Tree:
        if depth == 0:
            return _leaf(density, edge, step_size, energy, self._factor, self._windows.learned)
        near = self._grow(density, edge, step_size, energy, depth - 1)
        far = self._grow(density, near.last, step_size, energy, depth - 1)
        log_weight = torch.logaddexp(near.log_weight, far.log_weight)
        take = torch.rand_like(energy).log() < far.log_weight - log_weight
        turned = _turned(near.first, near.last.momentum, near.momentum_sum, far)
        return _Tree(
            near.first,
            far.last,
            near.momentum_sum + far.momentum_sum,
            choose(take, far.proposal, near.proposal),
            log_weight,
            (near.acceptance + far.acceptance) / 2,
            near.divergent | (far.divergent & ~near.stopped),
            near.stopped | far.stopped | turned,
        )


def first_log_step(density: Density, point: State, factor: Tensor) -> Tensor:
    """Halve each chain's step until one leapfrog step keeps the energy."""
    step_size = torch.ones_like(point.log_density)
    edge, energy = _kick(point)
    for _ in range(50):
        leaf = _leaf(density, edge, step_size.to(edge.momentum).unsqueeze(-1), energy, factor)
        if not (long := leaf.log_weight < -1).any():
            break
        step_size = torch.where(long, step_size / 2, step_size)
    return step_size.log()


def _kick(point: State) -> tuple[_Edge, Tensor]:
    momentum = torch.randn_like(point.position)
    energy = momentum.square().sum(-1) / 2 - point.log_density
    return _Edge(point, momentum), energy


def _leaf(
    density: Density,
    edge: _Edge,
    step_size: Tensor,
    energy: Tensor,
    factor: Tensor,
    whitens: bool = False,
) -> _Tree:
    point, momentum = leapfrog(density, *edge, step_size, factor, whitens)
    log_weight = energy + point.log_density - torch.linalg.vecdot(momentum, momentum) / 2
    log_weight = log_weight.nan_to_num(-math.inf, -math.inf, -math.inf)
    divergent = log_weight < -DIVERGENCE
    last = _Edge(point, momentum)
    acceptance = log_weight.clamp(max=0).exp()
    return _Tree(momentum, last, momentum, point, log_weight, acceptance, divergent, divergent)


def shared_log_step(log_steps: Tensor) -> Tensor:
    """Map the last window's (iterations, chains) to the log step size that each chain keeps."""
    own = log_steps[len(log_steps) // 3 :].mean(0)
    # Chains share a step, but one in a stiff corner keeps what lets it move.
    return torch.minimum(own + 0.7, own.median())


def _turned(first: Tensor, last: Tensor, momentum_sum: Tensor, far: _Tree) -> Tensor:
    """Check a trajectory joined to `far`, and each of the two with one step across the joint."""
    end = far.last.momentum
    sums = torch.stack(
        [momentum_sum + far.momentum_sum, momentum_sum + far.first, far.momentum_sum + last]
    )
    ends = torch.stack([first, first, last, end, far.first, end]).unflatten(0, (2, 3))
    return (torch.linalg.vecdot(ends, sums) <= 0).any((0, 1))
