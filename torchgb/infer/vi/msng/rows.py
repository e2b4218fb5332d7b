"""The rows that MSNG's logits are for: which are in a minibatch, and whether they are new."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from torch import Tensor

from torchgb.core.errors import InputError
from torchgb.core.latents.sites import Values
from torchgb.infer.density.prepared import PreparedModel


def minibatch(model: PreparedModel) -> Values:
    """Run the model for the indices of its subsampled plates, drawn by it or handed to it."""
    if not model.subsampled:
        return {}
    with poutine.block(), pyro.validation_enabled(False), torch.no_grad():
        nodes: Any = poutine.trace(poutine.condition(model.run, model.values)).get_trace().nodes
    return {name: torch.as_tensor(nodes[name]["value"]) for name in model.subsampled}


def in_turn(model: PreparedModel) -> Iterator[PreparedModel]:
    """Yield the model on minibatches that cover its rows, if it draws them for one plate."""
    plates = {plate.name: plate for site in model.sites.values() for plate in site.plates}
    drawn: Any = [plates[name] for name in model.subsampled if name in plates]
    if len(drawn) != 1 or any(model.subsampled.values()):
        yield model
        return
    [plate] = drawn
    order = torch.randperm(plate.full_size, device=model.device)
    for rows in order.repeat(2).split(plate.size)[: -(-plate.full_size // plate.size)]:
        yield replace(model, function=poutine.condition(model.function, {plate.name: rows}))


def row_counts(model: PreparedModel, names: Iterable[str]) -> set[int]:
    """Return the sizes of these sites' plates, in full."""
    return {plate.full_size or plate.size for name in names for plate in model.sites[name].plates}


class Seen(NamedTuple):
    """The arguments that have an entry for each row: themselves, their versions, and copies."""

    tensors: list[Tensor]
    versions: list[tuple[int, int]]
    copies: dict[Any, Tensor]

    def after(self, model: PreparedModel, names: Iterable[str]) -> tuple["Seen", bool]:
        """Return what a call shows, and whether it has other rows for these sites.

        The same rows may drift a little, as learned features do.
        """
        sizes, given = row_counts(model, names), dict(enumerate(model.args, 1)) | dict(model.kwargs)
        rowed = {k: x for k, x in given.items() if isinstance(x, Tensor) and sizes & {*x.shape}}
        versions = [(id(tensor), tensor._version) for tensor in rowed.values()]
        if model.subsampled and versions == self.versions:  # A step must not read all rows.
            return self, False
        copies = {key: tensor.detach().float().nan_to_num() for key, tensor in rowed.items()}
        smooth, changed = row_counts(model, model.sites.keys() - model.discrete), False
        for key, new in copies.items():
            old = self.copies.get(key, new)
            if old.shape != new.shape or old.equal(new):
                continue
            # Unrelated rows differ by twice their variance.
            gaps = (new - old).square().reshape(len(new), -1).mean(1)
            spread = (old - old.mean(0)).square().mean()
            changed = changed or bool(gaps.max() > spread / 4)
            if len(new) in sizes & smooth and gaps.mean() > spread:
                raise InputError(
                    f"Argument {key!r} holds other rows than before, and the guide has a "
                    "continuous posterior for each of the earlier ones. Make a new MSNG for new "
                    "rows. For minibatches, pass all rows, and subsample in a plate of them."
                )
        return Seen(list(rowed.values()), versions, copies), changed
