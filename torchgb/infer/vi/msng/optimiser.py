"""Gradient steps on the parameters that MSNG does not update itself."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torchgb.core.errors import FitWarning
from torchgb.guides.amortised import Amortised
from torchgb.guides.gaussian import Gaussian


class Descent:
    """Trains `leaves` with a Pyro optimiser, or else with an Adam that slows down."""

    def __init__(self, guide: Any, leaves: list[Tensor]) -> None:
        self.leaves, self._guide = leaves, guide
        self._adam: torch.optim.Adam | None = None

    def step(self, loss: Tensor, optim: Any, number: int, skipped: int) -> bool:
        """Take step `number` if it is finite, and say whether it was. So many were `skipped`."""
        leaves = [leaf for leaf in self.leaves if leaf.requires_grad]
        gradients = (
            torch.autograd.grad(loss, leaves, materialize_grads=True) if loss.requires_grad else []
        )
        if not sum((gradient.square().sum() for gradient in gradients), loss.detach()).isfinite():
            if skipped == 9:
                warnings.warn(
                    "Ten gradient steps were not finite and were skipped; non_finite_steps counts "
                    "them. Constrain the parameters to where the model's density is finite.",
                    FitWarning,
                    stacklevel=3,
                )
            return False
        for leaf, gradient in zip(leaves, gradients, strict=False):
            leaf.grad = gradient
        if optim is None:
            self._adam = self._adam or self._usual_optimiser()
            self._set_rates(self._adam.param_groups, number)
            self._adam.step()
        else:
            optim(leaves)
        for leaf in leaves:
            leaf.grad = None
        return True

    def state(self, optim: Any) -> dict[str, Any]:
        """Return the optimisers' states. Pyro's own go by names in its store, which ours lack."""
        each = [_parts(getattr(optim, "optim_objs", {}).get(leaf)) for leaf in self.leaves]
        own = [[part.state_dict() for part in parts] or None for parts in each]
        return {"adam": self._adam and self._adam.state_dict(), "optim": own}

    def load(self, state: dict[str, Any], optim: Any) -> None:
        """Invert `state`."""
        self._adam = self._usual_optimiser() if state["adam"] else None
        if self._adam:
            self._adam.load_state_dict(state["adam"])
        for leaf, own in zip(self.leaves, state["optim"], strict=True):
            if own and optim is not None:
                optim.grad_clip[leaf] = optim._get_grad_clip(leaf)
                optim.optim_objs[leaf] = optim._get_optim(leaf)
                for part, saved in zip(_parts(optim.optim_objs[leaf]), own, strict=True):
                    part.load_state_dict(saved)

    @torch.no_grad()
    def _set_rates(self, groups: list[dict[str, Any]], number: int) -> None:
        """Early on, a model's parameter takes steps in proportion to the way that it has come.

        See Ivgi, Hinder and Carmon 2023, "DoG is SGD's Best Friend".
        """
        guided = set(
            map(id, self._guide.parameters() if isinstance(self._guide, nn.Module) else ())
        )
        ways = []
        for group, leaf in zip(groups, self.leaves, strict=True):
            start = group.setdefault("start", leaf.clone()).to(leaf)
            way = 0.3 * (leaf - start).square().mean().sqrt()
            most = 0.5 * (start.std(correction=0) / 3).clamp(min=1)
            ways.append(way.minimum(most).float() * (id(leaf) not in guided))
        for group, way in zip(groups, torch.stack(ways).tolist(), strict=True):
            early = way * math.exp(-((number / 300) ** 2))
            group["lr"] = max(group["first_lr"] / math.hypot(1, number / 100), early)

    def _usual_optimiser(self) -> torch.optim.Adam:
        """Means move fastest, or a mixture's noise would explain the data before they part."""
        parts = list(self._guide.modules()) if isinstance(self._guide, nn.Module) else []
        means = {id(part.loc) for part in parts if isinstance(part, Gaussian)}
        rates = dict.fromkeys(means, 0.3)
        for part in parts:
            rates |= dict.fromkeys(
                map(id, part.parameters()) if isinstance(part, Amortised) else (), 0.01
            )
        groups = [{"params": [p], "first_lr": rates.get(id(p), 0.05)} for p in self.leaves]
        return torch.optim.Adam(groups, betas=(0.9, 0.99))


def _parts(optimiser: Any) -> list[Any]:
    """Pyro may hold a scheduler, with the optimiser inside it."""
    return [part for part in (optimiser, getattr(optimiser, "optimizer", None)) if part]
