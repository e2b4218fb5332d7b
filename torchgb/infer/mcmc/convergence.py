"""Judge a model's chains, allowing for what is rightly constant and for switched labels."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from torchgb.core.diagnostics import ess_and_r_hat, meets_standard
from torchgb.core.errors import listing
from torchgb.core.fit import to_numpy
from torchgb.core.latents.sites import Values
from torchgb.core.random import seeded
from torchgb.infer.density.plates import scrambled
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.enumeration.labels import Labelling

_ALIKE = 1.1  # The R-hat below which labellings that differ in their priors count as alike.
_VISITED = 0.05  # The share of draws in other labellings, from which chains count as visiting them.


class ConvergenceCheck(NamedTuple):
    """Judges draws (chains, draws, values), which have the sites side by side.

    Attributes:
        model: The model.
        judged: How many of the first values are judged.
        symmetry: If the draws fail as they are, they are judged under one labelling of this,
            provided that it is exact.
        certain: Maps a state to the discrete elements that may be believed if they never left it.
    """

    model: PreparedModel
    judged: int
    symmetry: Labelling | None = None
    certain: Callable[[Values], Values] | None = None

    def verdict(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the ESS and R-hat of the values that are judged."""
        verdict = self._plainly(draws)
        if self.symmetry and self.symmetry.exact and not meets_standard(*verdict).all():
            return self._plainly(self._aligned(draws)[0])
        return verdict

    def labelled(self, draws: np.ndarray, converged: bool) -> tuple[np.ndarray, str, str]:
        """Return the draws to keep, what became of their labels, and what to say of that."""
        assert self.symmetry
        sites = listing({name: None for part in self.symmetry.parts for name in part.sites})
        if (
            not converged
            and not self.symmetry.exact
            and (self._plainly(self._aligned(draws)[0])[1] < _ALIKE).all()
        ):
            said = (
                "This is label switching: the chains agree but for the order of the components of "
                f"{sites}. The priors favour some orders, so the draws cannot be relabelled. Order "
                "the components."
            )
            return draws, "unconverged", said
        if not converged:
            return (
                draws,
                "unconverged",
                "The chains differ by more than the order of the components.",
            )
        aligned, moved = self._aligned(draws)
        said = f"The model is unchanged if the components of {sites} are renumbered. "
        if moved and not meets_standard(*self._plainly(draws)).all():
            said += (
                "The chains showed label switching, and have converged apart from that. Their "
                "draws were relabelled to match, so they describe one labelling."
            )
            return aligned, "relabelled", said
        if moved > _VISITED:
            said += (
                "The chains have converged, and label switching within them gives all components "
                "one summary. Order the components to tell them apart."
            )
            return draws, "switching", said
        said += (
            "The draws describe one labelling: the chains have converged there, without label "
            "switching. Under another seed the components may come in another order."
        )
        return draws, "kept", said

    def _plainly(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ess, r_hat = ess_and_r_hat(draws[..., : self.judged], tails=True)
        if (
            still := np.isnan(ess) & (draws == draws[:1, :1])[..., : self.judged].all((0, 1))
        ).any():
            excused = still & self._excused(split(draws[0, 0], self.model))[: self.judged]
            ess[excused], r_hat[excused] = np.inf, 1.0
        return ess, r_hat

    def _excused(self, state: Values) -> np.ndarray:
        """A support can fix an entry, such as those above the diagonal of a Cholesky factor."""
        found = self.certain(state) if self.certain and self.model.discrete else {}
        with seeded(0, self.model.device):
            for name, site in self.model.sites.items():
                if name not in found:
                    found[name] = (scrambled(site, 4) == state[name]).all(0)
        return np.concatenate([found[name].cpu().numpy().ravel() for name in self.model.sites])

    def _aligned(self, draws: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the draws under one labelling, and the share that were not in the commonest."""
        assert self.symmetry
        values = split(draws.reshape(-1, draws.shape[2]), self.model)
        order = self.symmetry.order(values, len(draws))
        values = self.symmetry.relabelled(values, order)
        flat = torch.cat([values[name].reshape(len(order), -1).double() for name in values], 1)
        commonest = int(order.unique(dim=0, return_counts=True)[1].max())
        return to_numpy(flat).reshape(draws.shape), 1 - commonest / len(order)


def split(draws: np.ndarray, model: PreparedModel) -> Values:
    """Part the last axis into the sites' values."""
    parts = torch.from_numpy(draws).split([value.numel() for value in model.values.values()], -1)
    return {
        name: part.reshape(part.shape[:-1] + like.shape).to(like)
        for (name, like), part in zip(model.values.items(), parts, strict=True)
    }
