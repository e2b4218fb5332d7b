"""Ways to raise the ELBO in the logits tau of a mean field.

They are those compared by Ji, Sujono and Sudderth 2021, "Marginalized Stochastic Natural Gradients
for Black-Box Variational Inference". Each changes the field's logits in place, and returns choices
that are drawn from the result.
"""

import abc
from dataclasses import dataclass
from typing import ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.infer.vi.msng.state import Field, Variables, quantile

Choices = dict[str, Tensor]

NAMES = ("msng", "scavi", "sng", "sng-cv", "reinforce", "reinforce-cv", "concrete", "auxiliary")

_BUDGET = 2**25  # Entries that the replays of one step may make before samples are cut.
_TRACKING_BUDGET = 2**22  # The same while parameters are trained, whose many steps average noise.
_NATIVE_BUDGET = 2**25  # The same in operations of compiled code.


@dataclass
class Settings:
    """See `MSNG`."""

    samples: int | None
    step_size: float | None
    blocks: int
    temperature: float
    tracking: bool = False  # Whether the target moves, as other parameters are trained.


class Estimator(abc.ABC):
    _saved: ClassVar[dict[str, str]] = {}

    def __init__(self, name: str, settings: Settings) -> None:
        self.name, self.settings = name, settings

    def usual_samples(self, field: Field) -> int:
        return 10

    @abc.abstractmethod
    def __call__(self, field: Field, samples: int) -> Choices: ...


class Marginalised(Estimator):
    """tau <- (1 - alpha) tau + alpha * (the mean over samples of the log full conditional).

    At first alpha is small, or noise would freeze the variables at random. It then rises, so that
    noise shakes them out of shallow optima, and at last falls, to average the noise away. It is
    also large whenever successive pulls on the logits point the same way.

    Variables that move at once can overshoot together, and swing for ever. So blocks take turns.
    And the samples keep their noise through a step, so that only the variables that the step moved
    change. If log p then gains much less than their conditionals foresaw, alpha is halved.
    """

    _saved: ClassVar = {"trust": "_trust", "agreement": "_agreement"}

    def __init__(self, name: str, settings: Settings) -> None:
        super().__init__(name, settings)
        self._adaptive = name == "msng" and settings.step_size is None
        self._trust: Tensor | float = 1.0
        self._agreement: dict[str, Tensor] = {}  # By site: the cosine of the last two pulls.

    def usual_samples(self, field: Field) -> int:
        if field.direct:
            return 4
        if field.native:
            return min(max(_NATIVE_BUDGET // field.native.cost, 1), 8)
        replays = sum(c.table.shape[1] * len(c.choices) for c in field.conditionals.values())
        budget = _TRACKING_BUDGET if self.settings.tracking else _BUDGET
        return min(max(budget // (replays * field.model.size), 1), 8)

    def __call__(self, field: Field, samples: int) -> Choices:
        # Strata can cancel all noise at a symmetric start, which would then never be left.
        stratified = bool(self._agreement)
        noise = {name: v.uniforms(samples, stratified) for name, v in field.variables.items()}
        choices = {name: quantile(v.logits, noise[name]) for name, v in field.variables.items()}
        states = field.states(choices)
        before = field.log_joint(states).mean() if self._adaptive else 0.0
        foreseen = torch.zeros((), dtype=torch.float64)
        for name, variables in field.variables.items():
            pulls, alpha = torch.empty_like(variables.logits), self._alpha(name, variables)
            for block in field.blocks(name, self.settings.blocks if self.name == "msng" else None):
                index, scores = field.scores(name, states, block)
                pulls[index] = pull = scores.mean(0) - variables.logits[index]
                variables.logits[index] = logits = variables.logits[index] + alpha[index] * pull
                old, new = choices[name][:, index], quantile(logits, noise[name][:, index])
                gains = scores.gather(-1, torch.stack([old, new], -1)).diff()
                foreseen += variables.scale * gains.sum() / samples
                choices[name][:, index] = new
                states[name] = variables.values(choices[name])
            variables.pulls = pulls
            self._remember(name, variables, pulls)
        if self._adaptive:
            shortfall = foreseen - (field.log_joint(states).mean() - before) - 1  # A nat is noise.
            change = torch.where(shortfall > 0.5 * foreseen.abs(), 1.0, 1.2)
            change = change.masked_fill(shortfall > 0.75 * foreseen.abs(), 0.5)
            self._trust = (self._trust * change).clamp(0.01, 1)
        return field.draw(samples)

    def _alpha(self, name: str, variables: Variables) -> Tensor:
        """Return each element's step (elements, 1)."""
        visits = variables.memory[:, :1]
        if variables.encoded is not None:  # A gradient step moves those.
            return torch.zeros_like(visits)
        if not self._adaptive:
            return torch.full_like(visits, self.settings.step_size or 1.0)
        rising = (0.1 + 0.05 * (visits - 20)).clamp(0.1, 0.7)
        planned = torch.minimum(rising, 1 / (1 + (visits - 60).clamp(min=0) / 2))
        if self.settings.tracking:  # The logits must keep up with the parameters.
            planned = planned.maximum((0.6 / (1 + (visits / 400) ** 2)).clamp(min=0.2))
        return self._trust * planned.clamp(min=0.6 * self._agreement.get(name, 0.0) ** 2)

    def _remember(self, name: str, variables: Variables, pulls: Tensor) -> None:
        """Keep each element's number of visits and last pull, and compare that with the new."""
        visits, earlier = variables.memory[:, :1], variables.memory[:, 1:]
        earlier = torch.cat([-earlier.sum(1, keepdim=True), earlier], 1)
        pulls = pulls - pulls.mean(1, keepdim=True)
        cosine = (pulls * earlier).sum() / (pulls * (visits > 0)).norm() / earlier.norm()
        kept = self._agreement.get(name, 0.0)
        self._agreement[name] = torch.where(cosine.isnan(), kept, cosine.clamp(min=0))
        variables.memory = torch.cat([visits + 1, pulls[:, 1:]], 1)


class ScoreFunction(Estimator):
    """REINFORCE, or SNG, which is that times the inverse Fisher matrix.

    Each variable sees the factors of its own plate member. The control variate is the mean of the
    other samples.
    """

    def __call__(self, field: Field, samples: int) -> Choices:
        choices = field.draw(samples)
        states = field.states(choices)
        gradients = {name: self.gradient(field, name, choices[name], states) for name in choices}
        for name, gradient in gradients.items():
            _adagrad(field.variables[name], gradient, self.settings.step_size)
        return field.draw(samples)

    def gradient(
        self, field: Field, name: str, choices: Tensor, states: dict[str, Tensor]
    ) -> Tensor:
        variables, samples = field.variables[name], len(choices)
        log_q = variables.logits.log_softmax(-1)
        chosen = F.one_hot(choices, log_q.shape[-1])
        own = log_q.expand(samples, -1, -1).gather(-1, choices.unsqueeze(-1))
        signal = (
            field.conditionals[name].local_log_joint(states).unsqueeze(-1) / variables.scale - own
        )
        if self.name.endswith("-cv"):
            signal = (signal - signal.mean(0)) * samples / (samples - 1)
        if self.name.startswith("reinforce"):
            return (signal * (chosen - log_q.exp())).mean(0)
        natural = (signal * chosen / own.exp()).mean(0)
        return natural - natural.mean(-1, keepdim=True)


class Concrete(Estimator):
    """The Gumbel-softmax relaxation, with the exact entropy. It is biased."""

    def __call__(self, field: Field, samples: int) -> Choices:
        whole = [n for n, v in field.variables.items() if not v.site.value.is_floating_point()]
        if whole:
            raise InputError(
                f"Concrete cannot relax {listing(whole)}, whose values are indices. Use "
                "OneHotCategorical there, or another estimator."
            )
        with torch.enable_grad():
            logits = {
                name: v.logits.clone().requires_grad_() for name, v in field.variables.items()
            }
            states, elbo = dict(field.continuous), torch.zeros(())
            for name, variables in field.variables.items():
                site = variables.site
                assert site.choices is not None
                soft = (
                    (logits[name] + variables.gumbels(samples)) / self.settings.temperature
                ).softmax(-1)
                states[name] = (soft.to(site.value) @ site.choices).view(samples, *site.value.shape)
                log_q = logits[name].log_softmax(-1)
                elbo = elbo - variables.scale * (log_q.exp() * log_q).sum()
            elbo = elbo + field.differentiable_log_joint(states, relaxed=True).mean()
            gradients = torch.autograd.grad(elbo, list(logits.values()))
        for variables, gradient in zip(field.variables.values(), gradients, strict=True):
            _adagrad(variables, gradient.nan_to_num(0, 0, 0), self.settings.step_size)
        return field.draw(samples)


class Auxiliary(Estimator):
    """Coordinate ascent on a looser bound, which the model supplies as `auxiliary_step`.

    That takes the binary sites' means and changes them in place. It gets a dict for its own use.
    """

    _saved: ClassVar = {"memory": "_memory"}

    def __init__(self, name: str, settings: Settings) -> None:
        super().__init__(name, settings)
        self._memory: dict = {}

    def __call__(self, field: Field, samples: int) -> Choices:
        if not hasattr(field.offered, "auxiliary_step") or field.model.subsampled:
            raise InputError(
                "The auxiliary bounds are for NoisyOrNetwork, SigmoidBeliefNetwork and "
                "ProbitFeatures, without subsampling. Use another estimator."
            )
        means = {
            name: v.logits.softmax(-1)[:, 1].to(v.site.value).view(v.site.value.shape).clone()
            for name, v in field.variables.items()
        }
        field.offered.auxiliary_step(means, self._memory, field.model.args[0])
        for name, mean in means.items():
            field.variables[name].logits = F.pad(mean.double().logit(1e-12).view(-1, 1), (1, 0))
        return field.draw(samples)


def _adagrad(variables: Variables, gradient: Tensor, step_size: float | None) -> None:
    variables.memory += gradient.square()
    variables.logits += (step_size or 1.0) * gradient / (variables.memory.sqrt() + 1e-12)


def make(name: str, settings: Settings) -> Estimator:
    """Return the estimator of that name."""
    checks.one_of("estimator", name, NAMES)
    if name.endswith("-cv") and settings.samples == 1:
        raise InputError("A control variate needs other samples. Raise samples to 2 or more.")
    if name in ("msng", "scavi"):
        if settings.step_size and settings.step_size > 1:
            raise InputError(f"step_size must be at most 1, but is {settings.step_size}.")
        return Marginalised(name, settings)
    kinds: dict[str, type] = {"concrete": Concrete, "auxiliary": Auxiliary}
    return kinds.get(name, ScoreFunction)(name, settings)
