"""The distribution of the ratio of two usual values, under each draw of their mixture."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import ndtr, ndtri

from torchgb.methods.deconvolution.model.box_cox import BoxCox
from torchgb.methods.deconvolution.model.functionals import ENTRIES, Mixtures
from torchgb.methods.deconvolution.usual_values.population import Population, normal_rule

_POINTS, _REACH = 33, 4.0  # Quantiles are interpolated between so many, within these normal scores.


class Ratio:
    """The first variable over the second, in mixtures (chains, draws) of those two."""

    def __init__(self, pair: Mixtures | Population) -> None:
        pair = pair if isinstance(pair, Population) else Population(pair, BoxCox.identity(2))
        self._pair = pair
        pooled = pair.thinned(100).pooled()
        with torch.device("cpu"):
            cube = torch.quasirandom.SobolEngine(1 + pooled.latent.loc.shape[-1], True, 0)
            points = cube.draw(2**15, dtype=torch.float64).clamp(1e-9, 1 - 1e-9)
        weights, loc, factor = pooled.latent
        at = torch.searchsorted(weights.cumsum(0)[:-1], points[:, 0].contiguous())
        latent = loc[at] + (factor[at] @ ndtri(points[:, 1:, None]))[..., 0]
        values, amounts = pooled.values(latent), pair.box_cox.inverse(latent[:, :2])
        #: The share of each variable that is not above zero.
        self.negative = (values <= 0).double().mean(0)
        positive = (values > 0).all(1)
        self._logs, self._swap = (
            values[positive].log(),
            bool(amounts[positive].log().std(0).diff() > 0),
        )

    def below(self, limits: Tensor) -> Tensor:
        """Map limits (m,) to the share whose ratio is under each, (chains, draws, m).

        The amount that varies more is integrated exactly, given the other and the log odds.
        """
        swap = self._swap
        pair, limits = self._pair.marginal([1, 0] if swap else [0, 1]), limits.clamp(1e-300, 1e300)
        weights, loc, factor = pair.latent.marginal([*range(1, 2 + len(pair.episodic)), 0])
        used = weights > 1e-6
        loc, factor, own = loc[used], factor[used], pair.box_cox.select([0])
        found = []
        nodes, masses = normal_rule(len(loc), loc.shape[-1] - 1)
        step = 1 + ENTRIES // 8 // nodes.shape[1]
        parts = (part.split(step) for part in (loc, factor, nodes, masses))
        for centre, root, node, mass in zip(*parts, strict=True):
            given = centre.unsqueeze(1) + node @ root[..., :-1].mT
            other = pair.box_cox.select([1]).inverse(given[..., :1])
            for place, variable in enumerate(pair.episodic, 1):
                log_chance = logsigmoid(given[..., place, None])
                other = other * (log_chance if variable else -log_chance).exp()
            ends = (own.forward(other / c if swap else other * c)[..., 0] for c in limits)
            shares = (ndtr((end - given[..., -1]) / root[:, -1:, -1]) for end in ends)
            found.append(torch.stack([(mass * share).sum(-1) for share in shares], -1))
        each = weights.new_zeros(*weights.shape, len(limits))
        each[used] = 1 - torch.cat(found) if swap else torch.cat(found)
        return (weights.unsqueeze(-1) * each).sum(-2).clamp(0, 1)

    def quantiles(self, shares: Sequence[float]) -> Tensor:
        """Return (chains, draws, shares), by interpolating normal scores against the log ratio."""
        scores = torch.linspace(-_REACH, _REACH, _POINTS, dtype=torch.float64, device="cpu")
        grid = (self._logs[:, 0] - self._logs[:, 1]).quantile(ndtr(scores))
        found = ndtri(self.below(grid.exp()).clamp(1e-12, 1 - 1e-12)).cummax(-1).values
        wanted = ndtri(grid.new_tensor(shares)).expand(*found.shape[:-1], -1).contiguous()
        right = torch.searchsorted(found, wanted).clamp(1, _POINTS - 1)
        low, high = found.gather(-1, right - 1), found.gather(-1, right)
        place = ((wanted - low) / (high - low).clamp(min=1e-12)).clamp(0, 1)
        return grid[right - 1].lerp(grid[right], place).exp()
