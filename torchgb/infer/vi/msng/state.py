"""A mean-field distribution over a model's discrete sites, as one step of an estimator sees it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from pyro.distributions import OneHotCategorical
from torch import Tensor
from torch.special import entr

from torchgb import compiler
from torchgb.core.errors import InputError
from torchgb.core.latents.sites import Site, Values
from torchgb.core.linalg import IMPOSSIBLE
from torchgb.core.tensors import Tensors
from torchgb.infer.density.conditionals import DiscreteConditional
from torchgb.infer.density.evaluation.vectorise import Vectorised
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, no_start, replay, total


@dataclass
class Variables:
    """The elements of one discrete site that are in the present minibatch."""

    site: Site
    logits: Tensor  # (elements, K), in float64
    memory: Tensor  # (elements, K): the estimator's own, zero at first
    scale: float  # By which the ELBO multiplies their entropy, as subsampling does.
    encoded: Tensor | None = None  # The logits with their graph, if an encoder gives them.
    pulls: Tensor | None = None  # From the logits to the mean log conditionals, in this step.

    def pulled(self) -> Tensor | float:
        """Return zero, with the ELBO's gradient in an encoder's logits."""
        if self.encoded is None or self.pulls is None:
            return 0.0
        shares = self.encoded.softmax(-1)
        return self.scale * ((shares - shares.detach()) * self.pulls).sum()

    def gumbels(self, samples: int) -> Tensor:
        return -self.logits.new_empty(samples, *self.logits.shape).exponential_().log()

    def uniforms(self, samples: int, stratified: bool) -> Tensor:
        """Return uniforms (samples, elements). Stratified, each has one in every part of [0, 1].

        A conditional is nearly linear in each other variable, so its mean is then far less noisy.
        """
        uniform = self.logits.new_empty(samples + 1, len(self.logits)).uniform_()
        return (uniform[1:].argsort(0) + uniform[:1]) / samples if stratified else uniform[1:]

    def values(self, index: Tensor) -> Tensor:
        """Map choices (samples, elements) to the site's values."""
        assert self.site.choices is not None
        return self.site.choices[index].view(len(index), *self.site.value.shape)


class Field:
    """Evaluates a model of fixed shapes at batches of states. `bind` gives it each step's data.

    Args:
        model: The model's structure.
        offered: The object whose methods `conditionals` and `auxiliary_step` are used, if any.
    """

    def __init__(self, model: PreparedModel, offered: Any) -> None:
        self.model, self.offered = model, offered
        self.variables: dict[str, Variables] = {}
        self.continuous: Values = {}  # Draws (samples, ...) of the other sites.
        self.direct = callable(getattr(offered, "conditionals", None)) and not model.subsampled
        #: Any compiled conditionals, which `MSNG` sets.
        self.native: Any = None
        #: What keeps the tensors in place for compiled replays, if `MSNG` wants those.
        self.recorded: Any = None
        self.graphs: dict[Any, Callable[..., Tensors]] = {}
        self._joint = Vectorised(self._log_joint, model.size, fixed=False)
        self._relaxed = Vectorised(lambda *state: self._log_joint(*state, soft=True), model.size)

    @cached_property
    def conditionals(self) -> dict[str, DiscreteConditional]:
        sites = self.model.sites
        return {n: DiscreteConditional(self.model, sites[n], fixed=False) for n in self.variables}

    def bind(
        self, model: PreparedModel, variables: dict[str, Variables], continuous: Values
    ) -> None:
        self.model, self.variables, self.continuous = model, variables, continuous
        for conditional in vars(self).get("conditionals", {}).values():
            conditional.model = model

    def draw(self, samples: int) -> dict[str, Tensor]:
        """Return choices (samples, elements) for each site."""
        return {n: (v.logits + v.gumbels(samples)).argmax(-1) for n, v in self.variables.items()}

    def states(self, choices: Mapping[str, Tensor]) -> Values:
        """Return every latent site's values."""
        return self.continuous | {n: v.values(choices[n]) for n, v in self.variables.items()}

    def log_joint(self, states: Values, many: bool = False) -> Tensor:
        """Return log p (samples,). It is minus infinity for an impossible state, and never NaN."""
        if self.native and not many:
            return self.native.log_joint(states)
        values = [states[name] for name in self.model.sites]
        if self.recorded and not many:
            return self._compiled("joint", self._joint.plainly, *values)[0]
        return self._joint(*values)[0]

    def mean_log_joint(self, states: Values, leaves: Sequence[Tensor]) -> Tensor:
        """Return the mean of log p, differentiable in the continuous sites and in `leaves`."""
        if not self.recorded:
            return self.differentiable_log_joint(states).mean()
        names, smooth = list(self.model.sites), list(self.continuous)

        def with_slopes(*values: Tensor) -> Tensors:
            own = dict(zip(names, values, strict=True))
            own |= {name: own[name].detach().requires_grad_() for name in smooth}
            with torch.enable_grad():
                mean = self.differentiable_log_joint(own).mean()
                sources = [*(own[name] for name in smooth), *leaves]
                if not mean.requires_grad:
                    return mean, *map(torch.zeros_like, sources)
                return mean.detach(), *torch.autograd.grad(mean, sources, materialize_grads=True)

        key = "slopes", *map(id, leaves)
        mean, *slopes = self._compiled(key, with_slopes, *(states[name] for name in names))
        pairs = zip([*(states[name] for name in smooth), *leaves], slopes, strict=True)
        return sum((((x - x.detach()) * slope).sum() for x, slope in pairs), mean)

    def _compiled(self, name: Any, function: Callable[..., Tensors], *inputs: Tensor) -> Tensors:
        if (key := (name, *(tensor.shape for tensor in inputs))) not in self.graphs:
            try:
                self.graphs[key] = compiler.live_graph(function, inputs)
            except compiler.Unsupported:
                self.graphs[key] = function
        return self.graphs[key](*inputs)

    def differentiable_log_joint(self, states: Values, relaxed: bool = False) -> Tensor:
        mapped = self._relaxed if relaxed else self._joint
        return mapped.differentiable(*map(states.__getitem__, self.model.sites))[0]

    def entropy(self) -> Tensor:
        parts = [v.scale * entr(v.logits.softmax(-1)).sum() for v in self.variables.values()]
        return torch.stack(parts).sum()

    def blocks(self, name: str, count: int | None) -> Iterator[Tensor]:
        """Split a site's positions at random into `count` blocks, or into single positions."""
        logits = self.variables[name].logits
        each = self.native or (self.direct and count)
        size = len(logits) if each else self.conditionals[name].table.shape[1]
        positions = torch.randperm(size, device=logits.device)
        for block in positions.tensor_split(min(size, count or size)):
            yield block if each or not self.direct else self.conditionals[name].table[:, block[0]]

    def scores(self, name: str, states: Values, block: Tensor) -> tuple[Tensor, Tensor]:
        """Return a block's elements, and their log conditionals (samples, elements, K).

        These are at most 0, and free of the scale of a minibatch.
        """
        variables = self.variables[name]
        if self.direct:
            index, model = block, self.model
            scores = self.offered.conditionals(name, states, index, *model.args, **model.kwargs)
            shape = (len(states[name]), len(index), variables.logits.shape[1])
            if scores.shape != shape:
                raise InputError(
                    f"The model's conditionals of {name!r} must have shape {shape}, but have "
                    f"{tuple(scores.shape)}. Return (samples, elements, values)."
                )
            scores = scores.double().nan_to_num(IMPOSSIBLE, -IMPOSSIBLE, IMPOSSIBLE)
        elif self.native:
            index, scores = block, self.native.scores(name, states, block)
        else:
            index = self.conditionals[name].table[:, block].flatten()
            scores = self._replayed(name, states, block).flatten(1, 2)
        return index, (scores - scores.amax(-1, keepdim=True)) / variables.scale

    def _replayed(self, name: str, states: Values, block: Tensor) -> Tensor:
        conditional, names = self.conditionals[name], list(self.model.sites)
        if not self.recorded:
            return conditional.log_scores(states, block)

        def scores(block: Tensor, *values: Tensor) -> Tensors:
            own = dict(zip(names, values, strict=True))
            return (conditional.log_scores(own, block, recorded=True),)

        return self._compiled(name, scores, block, *(states[own] for own in names))[0]

    def check(self) -> None:
        """Refuse NaN data, and offered conditionals that are not the model's. Bind one sample."""
        always: dict[str, Any] = {}
        for _ in range(20):  # An entry that is NaN in every state is bad data, not a constraint.
            state = {name: value[0] for name, value in self.states(self.draw(1)).items()}
            factors = log_factors(replay(self.model, state))
            always = {name: always.get(name, True) & f.isnan() for name, f in factors.items()}
            if not any(entries.any() for entries in always.values()):
                break
        else:
            raise no_start(self.model, state)
        for name in self.variables if self.direct else ():
            self._check_offered(name)

    def _check_offered(self, name: str) -> None:
        """Try one element. A subclass with a new `forward` inherits conditionals that are wrong."""
        choices, (size, values) = self.draw(1), self.variables[name].logits.shape
        element = torch.randint(size, (1,), device=self.model.device)
        states, old = self.states(choices), choices[name][0, element]
        scores = self.scores(name, states, element)[1][0, 0] * self.variables[name].scale
        before = self.log_joint(states)
        choices[name][0, element] = new = (old + 1) % values
        change = self.log_joint(self.states(choices)) - before
        if (
            change.isfinite()
            and (scores[new] - scores[old] - change).abs() > 0.01 + 1e-5 * before.abs()
        ):
            raise InputError(
                f"The model's conditionals of {name!r} disagree with its density. Correct them, or "
                "set `conditionals = None` on its class, to use replays."
            )

    def _log_joint(self, *state: Tensor, soft: bool = False) -> tuple[Tensor]:
        nodes = replay(self.model, dict(zip(self.model.sites, state, strict=True)))
        for node in nodes.values() if soft else ():
            if isinstance(node["fn"], OneHotCategorical):
                node["fn"] = _SoftOneHot(node["fn"].probs, validate_args=False)
        return (total(log_factors(nodes)).nan_to_num(-math.inf, -math.inf, -math.inf),)


class _SoftOneHot(OneHotCategorical):
    """Torch's own takes the largest entry of a relaxed value, which leaves no gradient."""

    def log_prob(self, value: Tensor) -> Tensor:
        return (value * self.logits).sum(-1)


def quantile(logits: Tensor, uniform: Tensor) -> Tensor:
    """Map logits (elements, K) and uniforms (samples, elements) to choices (samples, elements)."""
    if logits.shape[1] == 2:  # Torch's softmax is slow along so short an axis.
        return (uniform >= (logits[:, 0] - logits[:, 1]).sigmoid()).long()
    return (uniform.unsqueeze(-1) >= logits.softmax(-1).cumsum(-1)[:, :-1]).sum(-1)
