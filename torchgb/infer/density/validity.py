"""Find parameters out of range that torch takes without a NaN, once validation is off."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchgb.core.latents.observations import unwrapped
from torchgb.core.latents.sites import Values
from torchgb.core.latents.supports import bare
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import read_at
from torchgb.infer.density.tails import complement, given_probs

_MOST_DRAWS, _ENTRIES = 128, 2**21
_ROUNDING = 1e-6
_BINARY = (torch.distributions.Bernoulli, torch.distributions.Binomial)
_SAID = {
    "rate": "a negative rate",
    "probs": "probabilities outside 0 to 1",
    "rounded": "an outcome whose probability is lost to rounding",
}


def out_of_range(model: PreparedModel, draws: Values) -> str | None:
    """Word a warning if a share of the draws gives some site an impossible probability or rate."""
    watched = [
        (name, key)
        for name, law in model.laws.items()
        for key in _watched(bare(law), observed=name not in model.sites)
    ]
    if not watched or model.subsampled or not model.sites.keys() <= draws.keys():
        return None

    def read(nodes: Mapping[str, Any]) -> tuple[Tensor, ...]:
        return tuple(_is_outside(nodes[name], key) for name, key in watched)

    flat = {name: draws[name].flatten(0, 1) for name in model.sites}
    count = min(_MOST_DRAWS, max(8, _ENTRIES // model.size))
    some = {name: value[None, :: 1 + len(value) // count] for name, value in flat.items()}
    for (name, key), outside in zip(watched, read_at(model, some, read), strict=True):
        if outside.sum() > 1:
            return (
                f"Site {name!r} has {_SAID[key]} in {outside.double().mean():.0%} of the draws, so "
                "these are not of your model. Use a link, such as logits= or exp, or bound the "
                "priors. Write a hard threshold as a bound."
            )
    return None


def _watched(law: Any, observed: bool) -> list[str]:
    if isinstance(law, torch.distributions.Poisson):
        return ["rate"]
    if given_probs(law) is not law:
        return []
    return ["probs", "rounded"] if observed and isinstance(law, _BINARY) else ["probs"]


def _is_outside(node: Any, key: str) -> Tensor:
    law, mask = unwrapped(node)
    if key == "rounded":
        lost = (law.probs == 0) & (node["value"] > 0)
        if complement(law.probs) is None:
            certain = 1 - law.probs < 4 * torch.finfo(law.probs.dtype).eps
            lost = lost | (certain & (node["value"] < getattr(law, "total_count", 1)))
        return (lost & mask).any()
    value = getattr(law, key)
    outside = (value < -_ROUNDING) | ((value > 1 + _ROUNDING) & (key == "probs"))
    if value.ndim > len(law.batch_shape):
        outside = outside.any(-1)
    return (outside & mask).any()
