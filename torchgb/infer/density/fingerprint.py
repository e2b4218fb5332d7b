"""What identifies a model and its data, so that a checkpoint or another rank can be held to it."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchgb.core.latents.sites import Values
from torchgb.core.random import seeded
from torchgb.core.runtime import identity
from torchgb.core.runtime.ranks import warn_of_copies
from torchgb.infer.density.float64 import in_float64
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay
from torchgb.infer.density.shards import is_data


def facts(model: PreparedModel) -> dict[str, Any]:
    """Describe a model by its densities at one point, which shows data in closures too."""
    with seeded(0, model.device), torch.no_grad():
        nodes = replay(model, scattered(model))
        sketches = {name: identity.Sketch(f) for name, f in log_factors(nodes).items()}
    data: Any = model.args, model.kwargs
    if model.ranks.sharded:
        own = {n: sketch.numbers for n, sketch in sketches.items() if is_data(n, nodes[n], model)}
        data, everyone = zip(*model.ranks.gather((identity.fingerprint(data), own)), strict=True)
        for name in own:
            found = [numbers.get(name, [0.0, 0.0]) for numbers in everyone]
            sketches[name] = identity.Sketch(torch.tensor(found, device="cpu"))
            if found[0][0] and all(numbers == found[0] for numbers in found):
                warn_of_copies(f"Site {name!r} has the same data")
    densities = {f"densities at site {name!r}": sketch for name, sketch in sketches.items()}
    return {"data": data, "sites": list(sketches), "etas": model.etas} | densities


def densities_at(model: PreparedModel, position: Mapping[str, Tensor]) -> Values:
    """Return each site's log density. A site that `position` lacks keeps its traced value."""
    model = in_float64(model) if any(v.dtype == torch.float64 for v in position.values()) else model
    values = {
        name: position[name].to(like)
        for name, like in model.values.items()
        if name in position and position[name].shape == like.shape  # Not so in a subsampled plate.
    }
    factors = log_factors(replay(model, model.values | values))
    return {f"densities at site {name!r}": factor for name, factor in factors.items()}


def scattered(model: PreparedModel) -> Values:
    """Return values off the traced. At a coefficient of 0, its column would not show."""
    values = model.values
    for name, site in model.sites.items():
        if site.transform is not None and site.spread is not None:
            unconstrained: Any = site.transform.inv(site.value)
            turns = (
                torch.arange(unconstrained.numel(), device=unconstrained.device)
                .view(unconstrained.shape)
                .to(unconstrained)
            )
            values[name] = site.transform(
                unconstrained + site.spread.clamp(max=1) * turns.cos() / 2
            )
    return values
