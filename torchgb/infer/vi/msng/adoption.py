"""Take a guide up for MSNG: check it, and find its logits, its encoders and its other tensors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro import poutine
from torch import Tensor, nn

from torchgb import guides
from torchgb.core.errors import InputError, listing
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.vi.msng.logits import Logits, find_logits, start_at_prior


class Adopted(NamedTuple):
    logits: dict[str, Logits]
    encoded: list[str]  # The discrete sites whose logits an encoder gives.
    leaves: list[Tensor]  # What gradient steps train.


def automatic_guide(model: PreparedModel, plates: Callable[..., Any]) -> Any:
    """Return a mean-field guide. `plates` makes the subsampled ones."""
    discrete = guides.Discrete(model, sites=model.discrete, plates=plates)
    smooth = [name for name in model.sites if name not in model.discrete]
    return guides.Product(discrete, guides.MeanField(model, sites=smooth)) if smooth else discrete


def adopt(guide: Any, model: PreparedModel, automatic: bool, trained: list[Tensor]) -> Adopted:
    """An `automatic` guide is given its start too. `trained` are the model's own tensors."""
    with poutine.block():
        trace: Any = poutine.trace(guide).get_trace(*model.args, **model.kwargs)
    unfit = [
        name
        for name in model.sites
        if name not in trace.nodes
        or not (name in model.discrete or trace.nodes[name]["fn"].has_rsample)
    ]
    if unfit:
        raise InputError(
            f"The guide misses the sites {listing(unfit)}, or cannot reparameterise them. "
            "Cover every latent site, or pass no guide."
        )
    modules = list(guide.modules()) if isinstance(guide, nn.Module) else []
    encoded = [n for part in modules if isinstance(part, guides.Amortised) for n in part.sites]
    tabled = [name for name in model.discrete if name not in encoded]
    logits = {name: find_logits(guide, model, model.sites[name]) for name in tabled}
    if automatic:
        with torch.no_grad():
            start_at_prior(logits, model)
            for part in modules:
                if isinstance(part, guides.MeanField):  # Components that start alike stay alike.
                    part.loc.uniform_(-1, 1)
    leaves = [trace.nodes[name]["value"].unconstrained() for name in trace.param_nodes]
    leaves += [*module_parameters(guide), *trained]
    held = {id(found.leaf) for found in logits.values()}
    leaves = list({id(leaf): leaf for leaf in leaves if id(leaf) not in held}.values())
    return Adopted(logits, [name for name in encoded if name in model.discrete], leaves)


def module_parameters(function: Any) -> list[Tensor]:
    """Return those of a module, or of the one whose method this is."""
    owner = getattr(function, "__self__", function)
    return list(owner.parameters()) if isinstance(owner, nn.Module) else []
