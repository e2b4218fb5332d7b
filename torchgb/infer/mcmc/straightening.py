"""Sample in coordinates without the funnels that a model's trace does not show.

A chain in a funnel changes the scale by a random walk. Its visits to the neck are few and long, so
a run that has had none passes every test, with too little of the neck in it.
"""

import functools
import itertools
from typing import Any

from torch import Tensor

from torchgb.core.errors import listing
from torchgb.core.latents.sites import Values
from torchgb.core.tensors import Tensors
from torchgb.infer.density.batched import Density
from torchgb.infer.density.centring import Centring
from torchgb.infer.density.log_joint import LogJoint
from torchgb.infer.factor import unscaled
from torchgb.infer.mcmc.adaptation import window_ends
from torchgb.infer.mcmc.funnel import Funnel, Slopes, fitted, through, undone
from torchgb.infer.mcmc.funnel_search import search

_FEWEST_DRAWS = 40
_REFITS = 3, 1  # The windows that are left when the funnels are fitted again.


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
        inner = undone(self.funnels, positions.double())[0].to(positions)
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
            window = positions.flatten(0, 1), gradients.flatten(0, 1)
            density = functools.partial(self._in_float64, self)
            self.further, self.crooked, straight = search(
                *window, density, self._target.space, self.funnels
            )
            self.spread = straight.std(0).to(self.spread) if self.further else self.spread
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
        slopes: Slopes = lambda x: self._in_float64(self._inner, x)[1]  # noqa: E731
        x, funnels = undone(self.funnels, positions.flatten(0, 1))[0], []
        g, necks = slopes(x), [(own.scale, float(own.line[1].sign())) for own in self.funnels]
        for at, old in enumerate(self.funnels):
            funnels.append(fitted(necks[at:], old.block, x, g, slopes) or old)
            x, g, slopes = through(funnels[-1], x, g, slopes)
        if not (x + g).isfinite().all():
            return positions, gradients
        self.funnels = funnels
        return x.view_as(positions), g.view_as(gradients)

    def _in_float64(self, density: Any, positions: Tensor) -> Tensors:
        return tuple(
            part.double() for part in density.value_and_gradient(positions.to(self.spread))
        )

    def _log_density(self, position: Tensor, *others: Any) -> tuple[Tensor]:
        given = iter(others)
        funnels = [Funnel(*own[:2], *itertools.islice(given, len(own) - 2)) for own in self.funnels]
        position, log_jacobian = undone(funnels, position)
        return (self._inner.density.function(position, *given)[0] + log_jacobian,)
