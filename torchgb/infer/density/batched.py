"""A function of one position as a density for batches of them, compiled or in torch."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchgb.core.latents.space import Space, probes
from torchgb.core.runtime.ranks import ALONE
from torchgb.core.tensors import Tensors
from torchgb.infer.density.evaluation.bfgs import Optimum, maximise
from torchgb.infer.density.evaluation.vectorise import Vectorised
from torchgb.infer.density.prepared import PreparedModel


class Density:
    """`function(position, *others)` returns a tuple of one log density.

    Densities are those of the whole data, also where each rank has a shard of it. Those that
    share `key` within a fit are compiled once.
    """

    def __init__(self, function: Callable[..., Tensors], model: PreparedModel, key: Any) -> None:
        ranks, backend = model.ranks, model.backend
        self.function = function
        self.mapped = Vectorised(function, model.size, ranks=ranks)
        self._with_gradient = Vectorised(function, model.size, gradient=True, ranks=ranks)
        #: The ranks over which sums of rows must be added up.
        self.shards = ranks if ranks.sharded else ALONE
        self._compiled: Any = None
        if backend and backend.compiles:
            # Numba takes a while to load.
            from torchgb.infer.density.evaluation.compiled import Compiled

            if key not in backend.densities:
                space, forced = Space(model.sites.values()), backend.wanted == "compiled"
                points = probes(space.centre, space.spread)
                backend.densities[key] = Compiled(function, points, ranks, forced, model.widened)
            self._compiled = backend.densities[key]
        #: The `Compiled` that native samplers can call. Shards must be added up in between.
        self.native: Any = None if ranks.sharded else self._compiled

    def __call__(self, *inputs: Tensor, gradient: bool = True) -> Tensors:
        """Map batches to log densities (batch,) in float64, and to their gradients."""
        if self._compiled:  # A second program without the gradient would seldom pay.
            return self.shards.mean(*self._compiled(*inputs)[: 1 + gradient])
        return self.shards.mean(*(self._with_gradient if gradient else self.mapped)(*inputs))

    def expect(self, like: Tensor, calls: int) -> None:
        """Say that about so many gradients follow, for such a batch of positions."""
        self._with_gradient.expect(like, calls)

    def maximise(
        self,
        start: Tensor,
        others: Tensors,
        scale: Tensor,
        tolerance: float,
        rounds: int,
        flatter: float = 1.0,
    ) -> Optimum:
        """Maximise the density over `flatter`, as `bfgs.maximise` does."""
        if not self.native:

            def log_density(position: Tensor) -> tuple[Tensor, Tensor]:
                value, gradient = self(position, *others)
                return value / flatter, gradient / flatter

            return maximise(log_density, start, scale, tolerance, rounds)
        found = self.native.maximise(
            start, others, scale / flatter**0.5, tolerance * flatter, rounds
        )
        return found._replace(value=found.value / flatter)
