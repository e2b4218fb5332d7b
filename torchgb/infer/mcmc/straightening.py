"""Find the funnels that a model's trace does not show, and sample in coordinates without them.

A chain in a funnel changes the scale by a random walk. Its visits to the neck are few and long, so
a run that has had none passes every test, with too little of the neck in it.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchgb.core.errors import listing
from torchgb.core.latents.sites import Values
from torchgb.core.tensors import Tensors
from torchgb.infer.density.batched import Density
from torchgb.infer.density.centring import Centring
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.factor import unscaled
from torchgb.infer.mcmc.adaptation import window_ends
from torchgb.infer.mcmc.funnel import Funnel, Slopes, fitted, ridge

_MOST_SCALES, _LARGEST_BLOCK, _FEWEST_DRAWS = 8, 1000, 40
_LEAST_NARROWING, _MILD = 1.0, 2.5  # A mild funnel must explain much of its block's density.
_NOISE = 0.2  # Twice the error of a mean over a window, in sds.
# The diagnostics miss the neck if the log density gains so much by the scale's sd, and if the scale
# takes so many iterations to cross that.
_DEEP, _SLOW = 10, 10
_REFITS = 3, 1  # The windows that are left when the funnels are fitted again.
_MOST_COMPARED, _PROBES = 256, 32


class Straightening:
    """The density of `target`, or of its `centring`, in coordinates without some funnels.

    Each funnel is in the coordinates that the one before gives. A warm-up's windows fit them
    again, or else teach the centring. The last looks for more.

    Attributes:
        further: The funnels that it found.
        spread: The sds of its draws, with those straightened too.
        crooked: The scales of the funnels in which draws cannot be trusted, and their sds.
    """

    def __init__(
        self, target: LogJoint, centring: Centring | None, funnels: list[Funnel], warmup: int
    ) -> None:
        self._target, self._centring, self._inner = target, centring, centring or target
        self.funnels, self._left, self.spread = (
            funnels,
            len(window_ends(warmup)),
            target.space.spread,
        )
        self.further: list[Funnel] = []
        self.crooked: list[tuple[int, float]] = []
        self.density = self._inner.density
        if funnels:
            self.density = Density(self._log_density, unscaled(target.model)[0], key=self)

    @property
    def _saved(self) -> dict[str, str]:
        own = {name: name for name in ("funnels", "further", "spread", "crooked")} | {
            "left": "_left"
        }
        return own | ({"centring": "_centring"} if self._centring else {})

    def others(self, positions: Tensor) -> Tensors:
        """Return what `density` takes beside the positions."""
        own = [part.to(self.spread) for funnel in self.funnels for part in funnel[2:]]
        each = [part.expand(len(positions), *part.shape) for part in own]
        if self._centring:
            return *each, *self._centring.others(positions)
        return *each, self._target.own_rates(1.0, positions)

    def value_and_gradient(self, positions: Tensor) -> Tensors:
        return self.density(positions, *self.others(positions))

    def plain(self, positions: Tensor) -> Tensor:
        """Map positions (..., size) to those of `target`."""
        inner = _back(self.funnels, positions.double())[0].to(positions)
        return self._centring.plain(inner) if self._centring else inner

    def onward(self, positions: Tensor) -> Tensor:
        """Map positions to those in which the further funnels are straight too."""
        found = functools.reduce(lambda x, own: own.entered(x), self.further, positions.double())
        return found.to(positions)

    def learn(self, positions: Tensor, gradients: Tensor) -> Tensors:
        """Take a window (..., size), and return it in the coordinates that then hold."""
        enough, self._left = positions[..., 0].numel() >= _FEWEST_DRAWS, self._left - 1
        if self.funnels and enough and self._left in _REFITS:
            positions, gradients = self._refit(positions, gradients)
        elif self._centring and not self.funnels:
            positions, gradients = self._centring.learn(positions, gradients)
        if enough and not self._left:
            self._search(positions.flatten(0, 1), gradients.flatten(0, 1))
        return positions, gradients

    def doubt(self, values: Values) -> str | None:
        """Say so if a funnel remains in the draws. A warm-up may only have passed through one."""
        space = self._target.space
        some = {name: own[:, :: 1 + own.shape[1] // 50] for name, own in values.items()}
        sds = space.unconstrain(some).std(1).median(0).values
        sites = [name for name, shape in space.shapes.items() for _ in range(shape.numel())]
        if not (scales := {sites[at]: None for at, sd in self.crooked if sds[at] > sd / 4}):
            return None
        return (
            f"The posterior has a funnel in {listing(scales)}, whose neck the chains visit too "
            "seldom for their draws or diagnostics to hold. Write the values that it scales as "
            "that scale times standard ones, or give it a prior that keeps it from the neck."
        )

    def _refit(self, positions: Tensor, gradients: Tensor) -> Tensors:
        """The window may have gone deeper into the necks than any before."""
        slopes: Slopes = functools.partial(self._slopes, self._inner)
        x, funnels = _back(self.funnels, positions.flatten(0, 1))[0], []
        g, necks = slopes(x), [(own.scale, float(own.line[1].sign())) for own in self.funnels]
        for at, old in enumerate(self.funnels):
            funnels.append(fitted(necks[at:], old.block, x, g, slopes) or old)
            x, g, slopes = _through(funnels[-1], x, g, slopes)
        if not (x + g).isfinite().all():
            return positions, gradients
        self.funnels = funnels
        return x.view_as(positions), g.view_as(gradients)

    def _search(self, x: Tensor, g: Tensor) -> None:
        """Take the widest funnel first: in a nest, the lowest level."""
        slopes: Slopes = functools.partial(self._slopes, self)
        necks = filter(None, (_neck(scale, x, g, slopes) for scale in self._suspects(x, g)))
        for scale, *_ in sorted(necks, key=lambda neck: -neck.narrowing):
            known = self.funnels + self.further
            if any(scale in own.block for own in known) or not (neck := _neck(scale, x, g, slopes)):
                continue
            gain, spread = self._gain(neck, x)
            # In a funnel the density gains what the volume loses. Along a curved ridge it does not.
            mild = neck.narrowing < _MILD and gain < 0.6 * spread
            if mild or gain + _NOISE * spread < neck.narrowing / 2:
                continue
            slowness = (g @ ridge(scale, x)).var()
            if gain > max(_DEEP, 0.7 * float(spread)) and slowness > _SLOW:
                self.crooked = [*self.crooked, (scale, float(x[:, scale].std()))]
            scales = [own.scale for own in known]
            block = neck.block[~torch.isin(neck.block, neck.block.new_tensor(scales))]
            if scale in scales or len(known) == _MOST_SCALES or len(block) > _LARGEST_BLOCK:
                continue
            if len(block) and (funnel := fitted([(scale, neck.side)], block, x, g, slopes)):
                straight, found, further = _through(funnel, x, g, slopes)
                if (found @ ridge(scale, straight)).var() < slowness / 2:
                    x, g, slopes = straight, found, further
                    self.further, self.spread = [*self.further, funnel], x.std(0).to(self.spread)

    def _gain(self, neck: "_Neck", x: Tensor) -> Tensors:
        """Return the log density's rise by the scale's sd, and its own sd, with all else held."""
        own, held = [neck.scale, *neck.block.tolist()], x.mean(0).repeat(len(x), 1)
        held[:, own] = x[:, own]
        held, log_jacobians = _back(self.further, held)
        levels = self.value_and_gradient(held.to(self.spread))[0] + log_jacobians
        t = (x[:, neck.scale] - x[:, neck.scale].mean()) / x[:, neck.scale].std()
        return neck.side * (t * (levels - levels.mean())).mean(), levels.std()

    def _suspects(self, x: Tensor, g: Tensor) -> list[int]:
        """List the coordinates with which the gradients' sizes vary most.

        Under a Gaussian, the slope along a regression on one of them has variance 1, by its sd. A
        funnel's is to be halved.
        """
        sizes = torch.tensor([shape.numel() for shape in self._target.space.shapes.values()])
        own = sizes.repeat_interleave(sizes).argsort(stable=True)[:_MOST_COMPARED].to(x.device)
        centred, logs = x - x.mean(0), g.abs().clamp(min=1e-30).log()
        t = centred[:, own] / centred[:, own].std(0)
        uneven = (g @ (centred.T @ t) / len(x)).var(0) > 2
        scores = (t[:, uneven].T @ (logs - logs.mean(0))).square().sum(1).nan_to_num(0)
        return own[uneven][scores.argsort(descending=True)[:_MOST_SCALES]].tolist()

    def _slopes(self, density: Any, positions: Tensor) -> Tensor:
        return density.value_and_gradient(positions.to(self.spread))[1].double()

    def _log_density(self, position: Tensor, *others: Any) -> tuple[Tensor]:
        given = iter(others)
        funnels = [Funnel(*own[:2], *itertools.islice(given, len(own) - 2)) for own in self.funnels]
        position, log_jacobian = _back(funnels, position)
        return (self._inner.density.function(position, *given)[0] + log_jacobian,)


def _back(funnels: list[Funnel], positions: Tensor) -> tuple[Tensor, Any]:
    """Undo some straightenings. Return the log Jacobians too."""
    total: Any = 0.0
    for funnel in reversed(funnels):
        positions, log_jacobian = funnel.plain(positions)
        total = total + log_jacobian
    return positions, total


class _Neck(NamedTuple):
    scale: int
    side: float
    block: Tensor  # The coordinates whose gradients the scale changes.
    narrowing: float  # The fall in their log volume, by the scale's sd.


def _neck(scale: int, x: Tensor, g: Tensor, slopes: Slopes) -> _Neck | None:
    """Move some draws to either side of a scale, and see whether their gradients grow on one."""
    points, step = x[:: max(1, len(x) // _PROBES)], ridge(scale, x)
    t = (points[:, scale] - x[:, scale].mean()) / step[scale]
    moved = points + (x.new_tensor([[-2], [2]]) - t)[..., None] * step
    low, high = slopes(moved.flatten(0, 1)).chunk(2)
    changed = (high - low).square().mean(0) > 1e-6 * g.var(0)
    changed[scale] = False
    growth = (high.std(0) / low.std(0)).log().nan_to_num(0, 0, 0) * changed
    total = float(growth.sum()) / 8  # A gradient grows as the precision does, over four sds here.
    if abs(total) < _LEAST_NARROWING or growth.abs().max() < math.log(2):
        return None
    return _Neck(scale, math.copysign(1, total), changed.nonzero()[:, 0], abs(total))


def _through(funnel: Funnel, x: Tensor, g: Tensor, slopes: Slopes) -> tuple[Tensor, Tensor, Slopes]:
    """Return draws, their gradients and the gradient's function, with a funnel straightened."""
    straight, further = funnel.entered(x), functools.partial(funnel.slopes, of_plain=slopes)
    return straight, funnel.slopes(straight, lambda _: g), further
