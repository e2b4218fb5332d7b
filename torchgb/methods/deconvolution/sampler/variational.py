"""A minibatch variational fit of the Pyro model, for many subjects.

The shared parameters get one Gaussian, trained by Gauss-Newton natural gradients (Khan and others,
"Fast and Scalable Bayesian Deep Learning by Weight-Perturbation in Adam"). The true values get no
guide: a few Gibbs sweeps draw them, so their skew and their ties to the parameters are kept. A
short Gibbs run on a subsample gives the start, the components in use and the hyperparameters.
"""

import math
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import biject_to

from torchgb.core.random import GlobalStreams, seeded
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.states import recorded
from torchgb.methods.deconvolution.model.functionals import Mixtures
from torchgb.methods.deconvolution.model.matrices import cholesky, inverse
from torchgb.methods.deconvolution.model.problem import (
    LOCAL,
    Mixture,
    Parameters,
    Problem,
)
from torchgb.methods.deconvolution.model.pyro_model import Deconvolution
from torchgb.methods.deconvolution.sampler.chains import Chains
from torchgb.methods.deconvolution.sampler.sampling import (
    MAX_THIN,
    Judged,
    Posterior,
    Settings,
    warmed_up,
)
from torchgb.methods.deconvolution.sampler.starts import Start, first_guess

_PILOT = 5000  # Subjects
_LEAST_POINTS = 3  # A component with fewer of the pilot's points is dropped.
_BATCH = 2048
_FRESH_SWEEPS, _DISCARDED_SWEEPS, _LOCAL_DRAWS, _LOCAL_THIN = 60, 3, 8, 3
_RATE = 0.3
#: These two keep a dying component, whose log weight has a flat prior, from running away.
_LEAST_CURVATURE, _LONGEST_STEP = 1.0, 0.5
_LEAST_STEPS = 24  # Per round. A round is whole passes through the data.
_LEAST_ROUNDS = 3
#: How many posterior sds the judged quantities may move in the last round, on average and at most.
#: The minibatches' noise alone moves them by about half of this.
_SETTLED = (1.0, 4.0)
_DENOISING_DRAWS = 40
_TRAINED = ("weights", "means", "root_diagonal", "root_below", "white")


class _Space:
    """The trained sites as one free vector. The other sites keep the pilot's values."""

    def __init__(self, problem: Problem, start: Parameters) -> None:
        (used, size), errors_used = start.truth.loc.shape, len(start.error.loc)
        self.model = Deconvolution(size, components=used, error_components=errors_used)
        self.model._fixed = problem.specification.map(start.spline.new_tensor)
        self._start, self._values = start, self.model._sites(start)
        self._transforms = {
            name: biject_to(site["fn"].support)
            for name, site in self._trace(self._values).nodes.items()
            if name.rpartition(".")[2] in _TRAINED
            and (problem.known is None or name.startswith("truth"))
        }
        parts = [to.inv(self._values[name]) for name, to in self._transforms.items()]
        self._shapes = [part.shape for part in parts]
        self.centre = torch.cat([part.flatten() for part in parts])

    def parameters(self, unconstrained: Tensor) -> Parameters:
        """Map (draws, size) to parameters with that first axis."""
        theta = poutine.condition(self.model.parameters, self._constrain(unconstrained)[0])(
            unconstrained
        )

        def full(own: Tensor | None, start: Tensor) -> Tensor:
            return (start if own is None else own).expand(len(unconstrained), *start.shape)

        mixtures = (Mixture(*map(full, theta[at], self._start[at])) for at in (0, 1))
        return Parameters(*mixtures, full(theta.spline, self._start.spline))  # type: ignore[call-arg]

    def prior(self, unconstrained: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log prior's gradient and its curvature, which is diagonal."""
        unconstrained = unconstrained.detach().requires_grad_()
        values, density = self._constrain(unconstrained)
        nodes = self._trace(values).nodes
        density = density + sum(
            nodes[name]["fn"].log_prob(values[name]) for name in self._transforms
        )
        (gradient,) = torch.autograd.grad(density, unconstrained, create_graph=True)
        return gradient.detach(), -torch.autograd.grad(gradient.sum(), unconstrained)[0]

    def _trace(self, values: dict[str, Tensor]) -> Any:
        conditioned = poutine.condition(self.model.parameters, values)
        return poutine.trace(conditioned).get_trace(self._start.spline)

    def _constrain(self, unconstrained: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        values, jacobian = dict(self._values), unconstrained.new_zeros(())
        parts = unconstrained.split([shape.numel() for shape in self._shapes], -1)
        for (name, to), part, shape in zip(
            self._transforms.items(), parts, self._shapes, strict=True
        ):
            values[name] = to(part.unflatten(-1, shape))
            jacobian = (
                jacobian + to.log_abs_det_jacobian(part.unflatten(-1, shape), values[name]).sum()
            )
        return values, jacobian


class _Batch:
    """Some subjects, and a chain on their true values that persists between visits."""

    _saved: ClassVar = {"chain": "_chain"}

    def __init__(self, problem: Problem, theta: Parameters, rng: np.random.Generator) -> None:
        x, errors = first_guess(problem)
        self._chain = Chains(problem, Start(theta, x[None], errors[None]), rng)
        self._chain.advance(_FRESH_SWEEPS, LOCAL)
        self._learned, self._like = problem.known is None, theta.spline
        self._measured = self._like.new_tensor(problem.measured).unsqueeze(1)
        self._subject = torch.tensor(problem.subject, device=self._like.device)
        self.weight = self._like.new_tensor(problem.weight)

    def draw(self, theta: Parameters, count: int) -> Tensor:
        """Return true values (count, subjects, p), given one set of parameters."""
        self._chain.set_parameters(theta)
        self._chain.advance(_DISCARDED_SWEEPS, LOCAL)
        draws = []
        for _ in range(count):
            self._chain.advance(_LOCAL_THIN, LOCAL)
            draws.append(self._chain.true_values())
        return torch.cat(draws).to(self._like)

    def scores(self, space: _Space, unconstrained: Tensor) -> Tensor:
        """Return each subject's gradient of its log marginal likelihood, by Fisher's identity."""
        x = self.draw(space.parameters(unconstrained[None]), _LOCAL_DRAWS)
        copies = unconstrained.repeat(len(self.weight), 1).requires_grad_()
        theta = space.parameters(copies)
        density = Mixtures(*theta.truth[:3]).distribution().log_prob(x).sum()
        if self._learned:
            by_row = theta.map(lambda field: field[self._subject])
            rows = space.model._log_likelihood(by_row, x[:, self._subject], self._measured)
            density = density + rows.sum()
        return torch.autograd.grad(density / len(x), copies)[0]


def _pilot(
    problem: Problem, settings: Settings, rng: np.random.Generator, monitor: Monitor
) -> Parameters:
    """Return a Gibbs draw given a subsample, without its empty components."""
    subjects = len(problem.weight)
    chosen = rng.permutation(np.flatnonzero(problem.weight))
    if problem.known is None:  # Replicates may be scarce, and the errors are learned from them.
        replicated = chosen[np.bincount(problem.subject)[chosen] > 1][: _PILOT // 2]
        chosen = np.concatenate([replicated, chosen[~np.isin(chosen, replicated)]])
    part = problem.select(chosen[:_PILOT])
    chains = warmed_up(part, replace(settings, chains=1), rng, monitor, "pilot")
    theta = chains.parameters().map(lambda field: field[0].to(settings.device))

    def in_use(mixture: Mixture, points: int) -> Mixture:
        order = mixture.weights.argsort(descending=True)
        kept = order[: max(1, int((mixture.weights * points >= _LEAST_POINTS).sum()))]
        fields = {
            name: getattr(mixture, name)[kept] for name in Mixture._fields[:3] + Mixture._fields[5:]
        }
        fields["weights"] = fields["weights"] / fields["weights"].sum()
        # Psi is held, so it must not count for much beside the data, or the intervals would shrink.
        degrees = mixture.degrees.clamp(max=len(mixture.shared) + 2 + subjects / 200)
        return mixture._replace(**fields, degrees=degrees)

    rows = len(part.subject) * (problem.known is None)
    return Parameters(
        in_use(theta.truth, len(part.weight)), in_use(theta.error, rows), theta.spline
    )


@recorded("_Guide", "mean precision")
@dataclass
class _Guide:
    """A Gaussian over the free vector."""

    mean: Tensor
    precision: Tensor

    def deviations(self, count: int) -> Tensor:
        whitened = self.mean.new_empty(count, len(self.mean)).normal_()
        return whitened @ inverse(cholesky(self.precision))

    def step(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        """Take a natural-gradient step, or return True if it is not finite."""
        finite = curvature.isfinite().all()
        self.precision = torch.where(finite, self.precision.lerp(curvature, _RATE), self.precision)
        change = torch.cholesky_solve(gradient[:, None], cholesky(self.precision))[:, 0]
        change = change * (_LONGEST_STEP / change.abs().max()).clamp(max=_RATE)
        self.mean = self.mean + torch.where(finite, change, 0)
        return ~finite

    def towards(self, other: "_Guide", share: float) -> "_Guide":
        return _Guide(
            self.mean.lerp(other.mean, share), self.precision.lerp(other.precision, share)
        )


def fit(
    problem: Problem, judged: Judged, settings: Settings, rng: np.random.Generator, monitor: Monitor
) -> Posterior:
    """Train in rounds until the judged quantities stand still, and draw."""
    seed = int(rng.integers(2**63))
    with poutine.block(), torch.inference_mode(False), seeded(seed, settings.device):
        space = _Space(problem, _pilot(problem, settings, rng, monitor))
        order = rng.permutation(len(problem.weight))
        groups = np.array_split(order, math.ceil(len(order) / _BATCH))
        start = space.parameters(space.centre[None])
        batches = [_Batch(problem.select(group), start, rng) for group in groups]
        guide, info, convergence_warning = _train(space, batches, judged, settings, rng, monitor)

        unconstrained = guide.mean + guide.deviations(settings.chains * settings.draws)
        shape = settings.chains, settings.draws
        drawn = space.parameters(unconstrained).reported()
        draws = {name: field.unflatten(0, shape).cpu() for name, field in drawn.items()}
        monitor.phase("denoising", len(batches))
        centre, found = space.parameters(guide.mean[None]), []
        for batch in batches:
            x = batch.draw(centre, _DENOISING_DRAWS)
            usual = judged.averaging.subjects(centre.reported(), x.flatten(0, 1)[None])
            usual = usual.view(x.shape).cpu()
            found.append(torch.stack([usual.mean(0), usual.std(0, correction=0), x[-1].cpu()]))
            monitor.advance()
    mean, sd, last = torch.cat(found, 1)[:, np.argsort(order)]
    return Posterior(draws, mean, sd, last, centre.spline[0].cpu(), info, convergence_warning)


def _train(
    space: _Space,
    batches: list[_Batch],
    judged: Judged,
    settings: Settings,
    rng: np.random.Generator,
    monitor: Monitor,
) -> tuple[_Guide, dict[str, int], str | None]:
    """Return the average of the last two rounds' iterates, some counts, and any complaint."""

    def estimates(batch: _Batch, unconstrained: Tensor) -> tuple[Tensor, Tensor]:
        scores, (gradient, curvature) = (
            batch.scores(space, unconstrained),
            space.prior(unconstrained),
        )
        weighted = scores * (len(batches) * batch.weight).unsqueeze(-1)
        curvature = curvature.clamp(min=_LEAST_CURVATURE).diag()
        return gradient + weighted.sum(0), curvature + weighted.T @ scores

    def judge(unconstrained: Tensor) -> Tensor:
        return judged(space.parameters(unconstrained).map(Tensor.cpu).reported())

    def run_round(order: np.ndarray) -> _Guide:
        guide = run.guide
        total = _Guide(torch.zeros_like(guide.mean), torch.zeros_like(guide.precision))
        for step, at in enumerate(order.tolist()):
            if step % 2 == 0:  # Opposite deviations cancel each other's noise.
                deviation = guide.deviations(1)[0]
            unconstrained = guide.mean + (-1) ** step * deviation
            run.skipped += guide.step(*estimates(batches[at], unconstrained))
            total = total.towards(guide, 1 / (step + 1))
            monitor.advance()
        return total

    def unsettled() -> bool:
        still = run.moved.mean() < _SETTLED[0] and run.moved.max() < _SETTLED[1]
        return run.done < _LEAST_ROUNDS or not still

    first, zero = _Guide(space.centre, estimates(batches[0], space.centre)[1]), space.centre[0] * 0
    run = SimpleNamespace(guide=first, earlier=None, latest=None, moved=zero, done=0)
    run.skipped, passes = zero.clone(), math.ceil(_LEAST_STEPS / len(batches))
    steps, most = passes * len(batches), max(_LEAST_ROUNDS, settings.max_thin or MAX_THIN)
    live = {"run": run, "batches": batches, "streams": [rng, GlobalStreams(settings.device)]}
    for _ in monitor.checkpoint.loop("rounds", lambda: run.done < most and unsettled(), **live):
        run.done += 1
        monitor.phase(f"round {run.done}", steps)
        order = np.concatenate([rng.permutation(len(batches)) for _ in range(passes)])
        run.earlier, run.latest = run.latest or run.guide, run_round(order)
        before, now = judge(torch.stack([run.earlier.mean, run.latest.mean]))
        report = dict(zip(judged.names, now.tolist(), strict=True))
        monitor.scalars("true_values", report, run.done * steps)
        run.moved = (now - before).abs() / judge(run.latest.mean + run.latest.deviations(200)).std(
            0
        )
    convergence_warning = (
        f"The variational fit has not settled after {run.done} rounds: in the last, "
        f"{judged.names[int(run.moved.argmax())]} moved by {run.moved.max():.1f} posterior sds. "
        "Raise rounds, or use method='gibbs'."
    )
    info = {"steps": run.done * steps, "non_finite_steps": int(run.skipped)}
    return run.earlier.towards(run.latest, 0.5), info, convergence_warning if unsettled() else None
