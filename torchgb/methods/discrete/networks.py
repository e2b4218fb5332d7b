"""Layered belief networks of binary units, and their auxiliary-variable bounds."""

import abc
import itertools
from collections.abc import Mapping, Sequence

import pyro
import pyro.distributions as dist
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.special import entr

from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.core.latents.sites import Values
from torchgb.core.placement import on_device
from torchgb.core.random import seeded

_ENTRIES = 2**21  # In one chunk of (samples, units, children).


class _Network(nn.Module, abc.ABC):
    """Each unit is on with a probability that depends on a weighted sum of the layer above.

    Args:
        sizes: The layers' sizes from the top down. The last is observed, and the others are the
            sites "z0", "z1", ..., each (rows, size).
        seed: Fixes the first weights. MSNG trains them, unless given `train_model=False`.
    """

    _first_bias: float
    _first_weight: float

    def __init__(self, sizes: Sequence[int], seed: int = 0) -> None:
        super().__init__()
        self.sizes = [checks.whole("Each of sizes", size) for size in sizes]
        if len(self.sizes) < 2:
            raise InputError("sizes needs a latent layer and then the observed one, as in (8, 64).")
        with seeded(seed):
            shapes = itertools.pairwise(self.sizes)
            weights = [self._first_weight + 0.5 * torch.randn(shape) for shape in shapes]
        self.weights = nn.ParameterList(weights)
        self.biases = nn.ParameterList(torch.full((size,), self._first_bias) for size in self.sizes)

    def forward(self, x: Tensor, batch_size: int | None = None) -> None:
        """Run the model on zeros and ones (rows, size), or on `batch_size` random rows."""
        if x.ndim != 2 or x.shape[1] != self.sizes[-1]:
            raise InputError(f"x must be (rows, {self.sizes[-1]}), but is {tuple(x.shape)}.")
        above = None
        with on_device(x.device), pyro.plate("rows", len(x), batch_size, dim=-2) as rows:
            for layer, size in enumerate(self.sizes):
                units = dist.Bernoulli(logits=self._logit(self._input(layer, above)))
                with pyro.plate(f"units{layer}", size, dim=-1):
                    if layer < len(self.weights):
                        above = pyro.sample(f"z{layer}", units)
                    else:
                        pyro.sample("x", units, obs=x[rows].to(units.logits))

    def conditionals(
        self,
        site: str,
        values: Mapping[str, Tensor],
        index: Tensor,
        x: Tensor,
        batch_size: int | None = None,
    ) -> Tensor:
        """See `infer.MSNG`, which calls it only when the batch is all the rows."""
        layer, z = int(site[1:]), values[site]
        own = self._logit(self._input(layer, values.get(f"z{layer - 1}"))).expand_as(z)
        total, weight = self._input(layer + 1, z), self._positive(self.weights[layer])
        children = values.get(f"z{layer + 1}", x.to(z).unsqueeze(0))
        odds = []
        for part in index.split(1 + _ENTRIES // (len(z) * weight.shape[1])):
            row, unit = part // z.shape[-1], part % z.shape[-1]
            off = self._floor(layer + 1, total[:, row] - z[:, row, unit, None] * weight[unit])
            on = off + weight[unit]
            gain = children[:, row] * (self._logit(on) - self._logit(off))
            odds.append(
                own[:, row, unit] + (gain - self._log_norm(on) + self._log_norm(off)).sum(-1)
            )
        return F.pad(torch.cat(odds, 1).unsqueeze(-1), (1, 0))

    def _input(self, layer: int, above: Tensor | None) -> Tensor:
        bias = self._positive(self.biases[layer])
        return bias if above is None else bias + above @ self._positive(self.weights[layer - 1])

    def _layers(self, means: Values, x: Tensor) -> list[Tensor]:
        latent = [means[f"z{layer}"] for layer in range(len(self.weights))]
        return [*latent, x.to(latent[0])]

    def _positive(self, parameter: Tensor) -> Tensor:
        return parameter

    def _floor(self, layer: int, total: Tensor) -> Tensor:
        return total

    @abc.abstractmethod
    def _logit(self, total: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def _log_norm(self, total: Tensor) -> Tensor:
        """Return minus the log probability of being off."""


class NoisyOrNetwork(_Network):
    """P(on) = 1 - exp(-leak - sum of the weights from parents that are on).

    The leaks are `softplus(biases)` and the weights `softplus(weights)`. See `_Network`.
    """

    _first_bias, _first_weight = -3.0, -3.0

    def auxiliary_step(self, means: Values, memory: dict, x: Tensor) -> Tensor:
        """Raise the bound of Ji et al., which shares each unit out among its parents by r."""
        q = self._layers(means, x)
        leaks = [self._positive(bias) for bias in self.biases]
        weights = [self._positive(weight) for weight in self.weights]
        gains = []  # r (f(u) - f(leak)), as (rows, parents, children)
        for layer, weight in enumerate(weights):
            leak = leaks[layer + 1]
            r = memory.get(layer, (weight / weight.sum(0)).expand(len(x), -1, -1))
            for _ in range(3):
                u = leak + weight / r
                slope = _log_on(u) - _log_on(leak) - weight / r / u.expm1()
                r = (q[layer].unsqueeze(-1) * r * slope).clamp(min=1e-20)
                r = r / r.sum(1, keepdim=True)
            memory[layer] = r
            gains.append(r * (_log_on(leak + weight / r) - _log_on(leak)))

        def on_and_off(layer: int) -> tuple[Tensor, Tensor]:
            on = _log_on(leaks[layer])
            if layer:
                on = on + (q[layer - 1].unsqueeze(1) @ gains[layer - 1]).squeeze(1)
            return on, -self._input(layer, q[layer - 1] if layer else None)

        for layer, weight in enumerate(weights):  # The bound is linear in a whole layer.
            on, off = on_and_off(layer)
            below = (gains[layer] @ q[layer + 1].unsqueeze(-1)).squeeze(-1) - (
                1 - q[layer + 1]
            ) @ weight.T
            q[layer].copy_((on - off + below).sigmoid())
        terms = [torch.lerp(*on_and_off(layer)[::-1], mean).sum() for layer, mean in enumerate(q)]
        return sum(terms, entropy(means))

    def _positive(self, parameter: Tensor) -> Tensor:
        return F.softplus(parameter)

    def _floor(self, layer: int, total: Tensor) -> Tensor:
        return total.maximum(self._positive(self.biases[layer]))  # Rounding can pass the leak.

    def _logit(self, total: Tensor) -> Tensor:
        return total + _log_on(total)

    def _log_norm(self, total: Tensor) -> Tensor:
        return total


class SigmoidBeliefNetwork(_Network):
    """P(on) = sigmoid(bias + sum of the weights from parents that are on). See `_Network`."""

    _first_bias, _first_weight = 0.0, 0.0

    def auxiliary_step(self, means: Values, memory: dict, x: Tensor) -> Tensor:
        """Raise the Polya-Gamma bound of Gan et al., which is quadratic in the units."""
        q = self._layers(means, x)

        def mean_and_root(layer: int) -> tuple[Tensor, Tensor]:
            """Return the mean of each unit's input, and the root of its mean square."""
            mean = self._input(layer, q[layer - 1] if layer else None).expand_as(q[layer])
            spread = (
                (q[layer - 1] * (1 - q[layer - 1])) @ self.weights[layer - 1] ** 2 if layer else 0
            )
            return mean, (mean**2 + spread).sqrt().clamp(min=1e-6)

        for layer, weight in enumerate(self.weights):
            own, (below, root) = mean_and_root(layer)[0], mean_and_root(layer + 1)
            gamma = (root / 2).tanh() / (2 * root)
            for unit, w in enumerate(weight):
                below = below - q[layer][:, unit, None] * w
                pull = (q[layer + 1] - 0.5 - gamma * (below + w / 2)) @ w
                q[layer][:, unit] = (own[:, unit] + pull).sigmoid()
                below = below + q[layer][:, unit, None] * w
        bound = entropy(means)
        for layer, units in enumerate(q):
            mean, root = mean_and_root(layer)
            bound = bound + ((units - 0.5) * mean - root / 2 - F.softplus(-root)).sum()
        return bound

    def _logit(self, total: Tensor) -> Tensor:
        return total

    def _log_norm(self, total: Tensor) -> Tensor:
        return F.softplus(total)


def _log_on(total: Tensor) -> Tensor:
    return (-(-total).expm1()).log()


def entropy(means: Values) -> Tensor:
    """Return the entropy of independent binary variables."""
    return torch.stack([(entr(mean) + entr(1 - mean)).sum() for mean in means.values()]).sum()
