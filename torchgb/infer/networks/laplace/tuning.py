"""Choose eta and the prior's precision, by held-out predictions or by the evidence.

`exp(-eta * loss)`, normalised, is a predictive distribution. So for a cross-entropy eta is the
inverse of a temperature, and for a loss of the residual it sets the noise.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.networks import linearised
from torchgb.infer.networks.derivatives.outputs import LossShape
from torchgb.infer.networks.forward import Form
from torchgb.infer.networks.gaussian import Gaussian
from torchgb.infer.networks.laplace.scoring import DECADES, HeldOut
from torchgb.infer.networks.laplace.weighting import MOST_APART
from torchgb.infer.networks.variances import Variances, corrected

# Where the data hardly care, the choice is drawn to its start by normal priors with these sds.
_LOG_ETA_SD, _LOG_RATIO_SD = 2.0, 5.0
# Wider draws of sharper logits predict almost alike, but far along that ridge the probabilities
# rest on a few draws. So eta stays this near the temperature that suits the plain network.
_LOG_SHARPNESS_SD = 0.25
_MOST_RESIDUALS = 2**16


class Totals(NamedTuple):
    """Sums over the training rows."""

    rows: float
    entries: float  # Rows times outputs.
    trace: float  # Of the loss's Hessians in the outputs.
    squares: float  # Of its gradients there.
    distance: float  # The weights' squared distance from the prior's mean, in its sds.

    @property
    def eta(self) -> float:
        """The eta at which the gradient's variance is the Hessian, as it is for a likelihood."""
        return self.trace / max(self.squares, 1e-30)


@dataclass
class Choice:
    """Eta, the multiplier of the prior's precision, and what follows from them."""

    eta: float
    precision: float
    temperature: float = 1.0
    # For a loss of the residual: "noise_sd" (outputs or 1,), and a sample of the held-out
    # "residuals" (rows, outputs or 1) in units of their predicted sd. For a weighted loss of
    # labels: "logit_offsets". For predicted variances: their "variance_terms" (2, targets or 1).
    tensors: dict[str, Tensor] = field(default_factory=dict)
    info: dict[str, Any] = field(default_factory=dict)


class Spectrum:
    """The curvature's eigenvalues in units of the prior's sd, in narrow bins."""

    def __init__(self, gaussian: Gaussian) -> None:
        self.counts, self.values = np.zeros(4000), np.exp((np.arange(4000) - 2000) / 25)
        for block in gaussian.blocks:
            logs = (block.left_values * block.right_values).log_().mul_(25).add_(2000.5)
            places = logs.clamp_(0, 3999).short().flatten()
            self.counts += places.bincount(minlength=4000).cpu().numpy()

    def freedom(self, ratio: float) -> float:
        """Return the number of weights that the data determine, at a precision of eta * `ratio`."""
        return float(self.counts @ (self.values / (self.values + ratio)))

    def divergence(self, ratio: float) -> float:
        """Return the KL divergence of the Gaussian from the prior, if their means were equal."""
        return float(self.counts @ np.log1p(self.values / ratio) - self.freedom(ratio)) / 2


def by_quadratic_evidence(
    spectrum: Spectrum, totals: Totals, kind: str, eta: float | None, precision: float | None
) -> Choice:
    """Iterate the conditions of MacKay 1992, "Bayesian interpolation"."""
    choice = Choice(eta or (1.0 if kind == "labels" else totals.eta), precision or 1.0)
    for _ in range(100):
        freedom = spectrum.freedom(choice.precision / choice.eta)
        choice.precision = precision or max(freedom, 1.0) / (totals.distance or 1.0)
        if eta is None and kind != "labels":
            choice.eta = totals.eta * max(1 - freedom / totals.entries, 0.05)
    return choice


def by_evidence_bound(
    train: HeldOut, spectrum: Spectrum, totals: Totals, start: Choice, monitor: Monitor
) -> Choice:
    """Choose the precision by the ELBO of the linearised network.

    For a quadratic loss that is the evidence. A cross-entropy is flat at weights that separate the
    classes and steep a little further off, which the ELBO sees and the Hessian does not.
    """

    def bound(eta: float, precision: float) -> float:
        losses = float(train.total(v.mean(0).sum() for v in train.losses(eta, precision, 1.0)))
        expected = eta * losses * totals.rows / train.count
        return expected + spectrum.divergence(precision / eta) + precision * totals.distance / 2

    def log(step: int, value: float, eta: float, precision: float) -> None:
        monitor.scalars("evidence", {"elbo": -value, "prior_scale": precision**-0.5}, step)

    return Choice(*_minimise(bound, start, start.eta, None, log))


def by_validation(
    held: HeldOut,
    shape: LossShape,
    variances: Variances | None,
    eta: float | None,
    precision: float | None,
    monitor: Monitor,
) -> Choice:
    """Choose what is None so as to predict the held-out rows best."""
    offsets = held.use_log_loss(shape)
    kind = {"labels": _Labels, "residuals": _Residuals}.get(shape.kind, _Score)
    score = _Variances(held, variances, eta) if variances else kind(held, shape, eta)
    logging, plain = any(held.ranks.gather(monitor.logging)), score.report(score.plain, math.inf)
    monitor.scalars("validation", plain, 0)

    def log(step: int, value: float, eta: float, precision: float) -> None:
        if logging:
            monitor.scalars("validation", score.report(eta, precision), step)
            monitor.scalars("choice", {"eta": eta, "prior_scale": precision**-0.5}, step)

    start = Choice(score.start, score.start * held.centre)
    choice = Choice(*_minimise(score, start, score.fixed, precision, log, score.leeway))
    score.complete(choice)
    choice.tensors |= {} if offsets is None else {"logit_offsets": offsets}
    choice.info = {"validation": score.report(choice.eta, choice.precision)}
    choice.info |= {"plain_validation": plain, "validation_rows": held.count}
    return choice


class _Score:
    """The negative log predictive density of the held-out rows, up to a constant.

    The loss's normaliser is not known in general, so eta is the one at which it acts as a
    likelihood does.
    """

    leeway = _LOG_ETA_SD

    def __init__(self, held: HeldOut, shape: LossShape, eta: float | None) -> None:
        self.held, self.shape, self.fixed = held, shape, eta
        self.start = self.plain = eta or 1.0
        if shape.kind != "labels":
            roots = [shape.root(held.network, *g[:3], linearised.FEW)[1:] for g in held.groups]
            squares, trace = (
                float(held.total(own[at].square().sum() for own in roots)) for at in (0, 1)
            )
            self.matched = trace / max(squares, 1e-30)
            self.start = self.plain = eta or self.matched
            self.fixed = self.start if shape.kind == "other" else eta

    def __call__(self, eta: float, precision: float) -> float:
        return self.held.mixture_loss(eta, precision, 1.0, eta)

    def report(self, eta: float, precision: float) -> dict[str, float]:
        """Return the figures that are logged. An infinite precision is the plain network."""
        return {"loss": self(eta, precision) / (eta * self.held.count)}

    def complete(self, choice: Choice) -> None:
        """Add what prediction needs."""


class _Labels(_Score):
    """The predictive log loss, starting from temperature scaling."""

    leeway = _LOG_SHARPNESS_SD

    def __init__(self, held: HeldOut, shape: LossShape, eta: float | None) -> None:
        super().__init__(held, shape, eta)

        def scaled(log_eta: float) -> float:
            runs = ((math.exp(log_eta) * g.outputs, g.form, g.target) for g in held.groups)
            loss = float(held.total(held.network.losses(*run).sum() for run in runs))
            return loss + (log_eta / _LOG_ETA_SD) ** 2 / 2 if math.isfinite(loss) else 1e300

        if eta is None:
            self.start = math.exp(optimize.minimize_scalar(scaled, bounds=(-7, 7)).x)

    def __call__(self, eta: float, precision: float) -> float:
        return self.held.mixture_loss(eta, precision, self._sharpness(eta), 1.0)

    def report(self, eta: float, precision: float) -> dict[str, float]:
        error = self.held.calibration_error(self.shape, eta, precision, self._sharpness(eta))
        found = {"loss": self(eta, precision) / self.held.count}
        return found | ({} if error is None else {"calibration_error": error})

    def complete(self, choice: Choice) -> None:
        choice.temperature = 1 / self._sharpness(choice.eta)

    def _sharpness(self, eta: float) -> float:
        return 1.0 if self.fixed else eta


class _Residuals(_Score):
    """A Gaussian score, in which the noise and the outputs' spread share the variance."""

    def __init__(self, held: HeldOut, shape: LossShape, eta: float | None) -> None:
        super().__init__(held, shape, eta)
        forms = held.ranks.gather(
            [group.form._replace(tree=None, holder=None) for group in held.groups]
        )
        self.width = noises(form for own in forms for form in own)
        self.residuals = [
            (g.target.reshape_as(g.outputs) - g.outputs).reshape(-1, self.width)
            for g in held.groups
        ]
        self.size = float(held.total(r.new_tensor(len(r)) for r in self.residuals))
        self.variance = held.total(r.square().sum(0) for r in self.residuals) / self.size + 1e-30

    def __call__(self, eta: float, precision: float) -> float:
        pairs = zip(self.residuals, self._variances(eta, precision), strict=True)
        return float(
            self.held.total((r**2 / v + (2 * math.pi * v).log()).sum() / 2 for r, v in pairs)
        )

    def report(self, eta: float, precision: float) -> dict[str, float]:
        inside = self.held.total(
            (z.abs() < 1.96).double().mean(1).sum() for z in self._scores(eta, precision)
        )
        return {
            "loss": self(eta, precision) / self.held.count,
            "coverage": float(inside) / self.size,
        }

    def complete(self, choice: Choice) -> None:
        own = [z.cpu() for z in self._scores(choice.eta, choice.precision)]
        scores = torch.cat([z for theirs in self.held.ranks.gather(own) for z in theirs])
        choice.tensors["residuals"] = scores[:: -(-scores.numel() // _MOST_RESIDUALS)].contiguous()
        choice.tensors["noise_sd"] = (self.variance * self.matched / choice.eta).sqrt()

    def _variances(self, eta: float, precision: float) -> Iterator[Tensor]:
        for _, deviations in self.held.spread(eta, precision):
            spread = deviations.square().mean(0).reshape(-1, self.width)
            yield self.variance * (self.matched / eta) + spread

    def _scores(self, eta: float, precision: float) -> list[Tensor]:
        pairs = zip(self.residuals, self._variances(eta, precision), strict=True)
        return [residuals * variances.rsqrt() for residuals, variances in pairs]


class _Variances(_Score):
    """The predictive log density, once the network's own variances are corrected.

    The correction that suits the plain network is the start. Eta divides it, as it does the spread.
    """

    def __init__(self, held: HeldOut, variances: Variances, eta: float | None) -> None:
        self.held, self.variances, self.fixed = held, variances, eta
        parts = [variances.residuals(g.outputs, g.target).double().cpu() for g in held.groups]
        parts = [part for own in held.ranks.gather(parts) for part in own]
        widths = {part.shape[2] for part in parts}
        width = max(widths) if len(widths) == 1 and max(widths) <= MOST_APART else 1
        squares, own = torch.cat([part.reshape(2, -1, width) for part in parts], 1)
        units = squares.mean(0) / torch.stack([own.mean(0), torch.ones_like(own[0])]) / 2

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            logs = units.new_tensor(point).view_as(units).requires_grad_()
            total = corrected(own, units * logs.exp())
            value = (squares / total + total.log()).sum() + (logs / _LOG_ETA_SD).square().sum()
            return float(value.detach()), torch.autograd.grad(value, logs)[0].flatten().numpy()

        found = optimize.minimize(loss, np.zeros(units.numel()), jac=True, method="L-BFGS-B").x
        self.terms = units * units.new_tensor(found).view_as(units).exp()
        growth = float((corrected(own, self.terms) / own).median())
        self.start = self.plain = eta or variances.eta / growth

    def __call__(self, eta: float, precision: float) -> float:
        logs = (-(z**2 + (2 * math.pi * v).log()) / 2 for z, v in self._scores(eta, precision))
        return float(self.held.total((math.log(len(x)) - x.logsumexp(0)).sum() for x in logs))

    def report(self, eta: float, precision: float) -> dict[str, float]:
        levels = (torch.special.ndtr(z).mean(0) for z, _ in self._scores(eta, precision))
        inside = self.held.total(((p - 0.5).abs() < 0.475).double().mean(1).sum() for p in levels)
        found = {"loss": self(eta, precision), "coverage": float(inside)}
        return {name: value / self.held.count for name, value in found.items()}

    def complete(self, choice: Choice) -> None:
        choice.tensors["variance_terms"] = self.terms * self.start / choice.eta

    def _scores(self, eta: float, precision: float) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the residuals in sds, and the variances, at each draw of the latter."""
        for group, deviations in self.held.spread(eta, precision):
            total = self.variances.at(group.outputs, torch.cat([deviations, -deviations]))
            if math.isfinite(precision):
                total = corrected(total, self.terms * self.start / eta)
            means, spread = (self.variances.split(x)[0] for x in (group.outputs, deviations))
            total = total + spread.square().mean(0)
            yield (group.target.reshape_as(means) - means) * total.rsqrt(), total


def noises(forms: Iterable[Form]) -> int:
    """Return how many noises some outputs have: one each, or one for all of a sequence or image."""
    shapes = {form.shapes[0] for form in forms}
    shape = shapes.pop() if len(shapes) == 1 else ()
    return shape[0] if len(shape) == 1 and shape[0] <= MOST_APART else 1


def _minimise(
    objective: Callable[[float, float], float],
    start: Choice,
    eta: float | None,
    precision: float | None,
    log: Callable[[int, float, float, float], None],
    leeway: float = _LOG_ETA_SD,
) -> tuple[float, float]:
    """Search in the logs of eta and of the precision over eta, for those that are None."""
    lowest, highest = (decade * math.log(10) for decade in (DECADES[0], DECADES[-1]))
    best, count = (math.inf, start.eta, start.precision), itertools.count(1)

    def value(point: Sequence[float]) -> float:
        nonlocal best
        rate = eta or start.eta * math.exp(point[0])
        tried = rate, precision or rate * start.precision / start.eta * math.exp(point[-1])
        found = objective(*tried)
        penalty = (not eta) * (point[0] / leeway) ** 2
        penalty += (not precision) * (point[-1] / _LOG_RATIO_SD) ** 2
        if found + penalty / 2 < best[0]:
            best = (found + penalty / 2, *tried)
            log(next(count), found, *tried)
        return found + penalty / 2 if math.isfinite(found) else 1e300

    first, bounds = ([0.0] if not eta else []), ([(-7.0, 7.0)] if not eta else [])
    if not precision:
        tries = [[*first, place] for place in np.linspace(lowest, highest, len(DECADES))]
        first, bounds = min(tries, key=value), [*bounds, (lowest, highest)]
    if not first:
        value([0.0])
        return eta or start.eta, precision or start.precision
    steps = []
    if not eta:
        steps.append(min(leeway, 0.7))
    if not precision:
        steps.append(0.7 if first[-1] < 1 else -0.7)
    simplex = np.vstack([first, first + np.diag(steps)])
    options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": 0.02, "maxfev": 80}
    optimize.minimize(value, first, method="Nelder-Mead", bounds=bounds, options=options)
    return best[1], best[2]
