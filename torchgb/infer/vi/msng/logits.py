"""Find the tensor that holds a discrete site's logits, in our guides or in a user's own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pyro
import torch
import torch.nn.functional as F
from pyro import poutine
from torch import Tensor

from torchgb import guides
from torchgb.core.errors import InputError
from torchgb.core.latents.sites import Site
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_probabilities


@dataclass
class Logits:
    """A guide's parameter, seen as logits (elements, K) over the site at its full size."""

    leaf: Tensor
    shape: torch.Size  # Of the elements.
    scale: float = 1.0  # That the guide puts on the site, apart from subsampling.

    @property
    def _table(self) -> Tensor:
        return self.leaf.detach().view(self.shape.numel(), -1)

    def read(self, index: Tensor, choices: int) -> Tensor:
        rows = self._table[index].double()
        return rows if rows.shape[1] == choices else F.pad(rows, (1, 0))

    def write(self, index: Tensor, logits: Tensor) -> None:
        binary = self._table.shape[1] < logits.shape[1]
        self._table[index] = (logits.diff() if binary else logits.log_softmax(-1)).to(self.leaf)


def full_shape(site: Site) -> torch.Size:
    """Return the shape of a site's elements, with no plate subsampled."""
    shape = list(site.element_shape)
    for plate in site.plates:
        if plate.full_size and plate.size != plate.full_size:
            shape[len(site.batch_shape) + (plate.dim or 0)] = plate.full_size
    return torch.Size(shape)


def in_minibatch(site: Site, rows: Mapping[str, Tensor]) -> tuple[Tensor, float]:
    """Return where the minibatch's elements lie among all, and the inverse of their share."""
    shape = full_shape(site)
    index = torch.arange(shape.numel(), device=site.value.device).view(shape)
    for plate in site.plates:
        if plate.name in rows:
            index = index.index_select(len(site.batch_shape) + (plate.dim or 0), rows[plate.name])
    return index.flatten(), shape.numel() / index.numel()


def find_logits(guide: Callable[..., Any], model: PreparedModel, site: Site) -> Logits:
    """Return the site's logits. In a user's guide, check that setting them has the right effect."""
    for part in guide.modules() if isinstance(guide, torch.nn.Module) else ():
        if isinstance(part, guides.Discrete) and site.name in part.sites:
            leaf = part.logits[list(part.sites).index(site.name)]
            return Logits(leaf, leaf.shape[:-1])

    def run() -> Any:
        with poutine.block():
            return poutine.trace(guide).get_trace(*model.args, **model.kwargs).nodes

    assert site.choices is not None
    shape, choices = full_shape(site), len(site.choices)
    leaves = _leaves(log_probabilities(run()[site.name]["fn"], site).grad_fn)
    widths = (choices, 1) if choices == 2 else (choices,)
    if (
        len(leaves) == 1
        and leaves[0].is_contiguous()
        and leaves[0].numel() / shape.numel() in widths
    ):
        found, kept = Logits(leaves[0], shape), leaves[0].detach().clone()
        trial = torch.randn(shape.numel(), choices, dtype=torch.float64, device=kept.device)
        found.write(torch.arange(len(trial), device=kept.device), trial)
        nodes = run()
        index, scale = in_minibatch(
            site, {n: nodes[n]["value"] for n in model.subsampled if n in nodes}
        )
        seen = log_probabilities(nodes[site.name]["fn"], site).double().exp()
        found.leaf.detach().copy_(kept)
        if seen.shape == trial[index].shape and torch.allclose(
            seen, trial[index].softmax(-1), atol=1e-4
        ):
            found.scale = float(nodes[site.name]["scale"]) / scale
            return found
    raise InputError(
        f"MSNG sets the logits of {site.name!r} directly, so the guide must take its logits= or "
        "probs= straight from one parameter, with an entry for each variable. For an encoder, use "
        "guides.Amortised. Or pass no guide."
    )


def start_at_prior(logits: Mapping[str, Logits], model: PreparedModel, rounds: int = 4) -> None:
    """Set each site's logits to its prior, averaged over draws of the discrete sites before it."""
    sums: dict[str, Any] = dict.fromkeys(logits, 0.0)
    fixed = {name: value for name, value in model.values.items() if name not in logits}
    for _ in range(rounds):
        with poutine.block(), pyro.validation_enabled(False):
            nodes = poutine.trace(poutine.condition(model.run, fixed)).get_trace().nodes
        for name in logits:
            sums[name] = sums[name] + log_probabilities(nodes[name]["fn"], model.sites[name]).exp()
    for name, target in logits.items():
        site = model.sites[name]
        prior = sums[name].nan_to_num(1).view(*site.element_shape, -1)
        for axis, size in enumerate(target.shape):  # A minibatch's mean stands in for all rows.
            prior = prior if prior.shape[axis] == size else prior.mean(axis, keepdim=True)
        target.leaf.copy_(prior.clamp(min=1e-30).log().expand_as(target.leaf))


def _leaves(node: Any) -> list[Tensor]:
    """Return the tensors that an autograd graph starts from."""
    found, seen, waiting = [], set(), [node]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            waiting += [source for source, _ in node.next_functions]
    return found
