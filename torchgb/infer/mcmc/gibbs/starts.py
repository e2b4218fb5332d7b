"""Starts that are dispersed in the discrete sites too. Chains that start alike can stick alike."""

import contextlib
import math
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor

from torchgb.core.latents.sites import Site, Values, centre_and_spread
from torchgb.core.latents.sphere import Stereographic
from torchgb.core.placement import on_device
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_probabilities


def dispersed(model: PreparedModel, chains: int, keep_given: bool = True) -> Values:
    """Return values (chains, ...), taken site by site in runs of the model.

    A discrete element takes all values that its prior allows equally often, however rare they are.
    A continuous site scatters around its prior's centre, given the sites before it.
    """
    uniforms = {}
    for name in model.discrete:
        site = model.sites[name]
        size = site.element_shape.numel() if site.choices is not None else 1
        noise = torch.rand(2, chains, size, device=model.device)
        uniforms[name] = (noise[0].argsort(0) + noise[1]) / chains
    runs = []
    for chain in range(chains):
        scatter = _Scatter(model, {name: own[chain] for name, own in uniforms.items()}, keep_given)
        with (
            poutine.block(),
            pyro.validation_enabled(False),
            on_device(model.device),
            torch.no_grad(),
        ):
            scatter(model.run)()
        runs.append(model.values | scatter.values)
    return {name: torch.stack([run[name] for run in runs]) for name in model.sites}


class _Scatter(Messenger):
    def __init__(self, model: PreparedModel, uniforms: Values, keep_given: bool) -> None:
        super().__init__()
        self._sites, self._uniforms, self._keep_given = model.sites, uniforms, keep_given
        self.values = Values()

    def _pyro_sample(self, msg: Any) -> None:
        if site := self._sites.get(msg["name"]):
            given = site.given and self._keep_given
            if given:
                value = site.value
            elif site.transform is not None:
                value = _around(site, msg["fn"])
            elif site.choices is None:
                value = msg["fn"].sample()
            else:
                value = _among(site, msg["fn"], self._uniforms[site.name])
            msg["value"] = self.values[site.name] = value


def _around(site: Site, prior: Any) -> Tensor:
    transform: Any = site.transform
    centre, spread = transform.inv(site.value), site.spread
    if not isinstance(transform, Stereographic):
        found = centre_and_spread(prior, transform, site.value.dtype)
        centre, spread = (part.to(centre) for part in found)
    assert spread is not None
    return transform(centre + spread.clamp(max=1) * (2 * torch.rand_like(centre) - 1))


def _among(site: Site, prior: Any, uniforms: Tensor) -> Tensor:
    assert site.choices is not None
    with contextlib.suppress(RuntimeError, ValueError):  # Its elements may not be independent.
        scores = log_probabilities(prior, site)
        if scores.shape == (len(uniforms), len(site.choices)):
            # Torch clamps a probability of zero to its precision.
            possible = (scores > math.log(2 * torch.finfo(scores.dtype).eps)).cumsum(1)
            index = (possible[:, :-1] <= uniforms[:, None] * possible[:, -1:]).sum(1)
            return site.choices[index].view(site.value.shape)
    return prior.sample()
