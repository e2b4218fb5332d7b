"""A network that maps each row of the data to the guide for that row's latent site."""

import math
from typing import Any

import pyro
import pyro.distributions as dist
import torch.nn.functional as F
from torch import nn

from torchgb.core.errors import InputError
from torchgb.core.latents.sites import Site, Values
from torchgb.core.latents.space import Space
from torchgb.guides.base import Guide, Plates, auxiliary, emit
from torchgb.guides.sitewise import sample_discrete


class Amortised(Guide):
    """A guide for one site that lies in one plate of rows. It serves new rows too.

    Args:
        model: The model. `Guide` lists the options that are not given here.
        *args: Its arguments.
        site: The site.
        encoder: Maps rows (n, ...) to (n, outputs). For a continuous site with m unconstrained
            coordinates a row, those are m means and then m numbers whose softplus is the sd. For a
            discrete site they are the logits of each value.
        argument: Which of the model's arguments the encoder reads.
    """

    _needs = "local"

    def __init__(
        self,
        model: Any,
        *args: Any,
        site: str,
        encoder: nn.Module,
        argument: int = 0,
        **options: Any,
    ) -> None:
        super().__init__(model, *args, sites=[site], **options)
        self.encoder, self._argument = encoder, argument
        if self._site.choices is None:
            self._shape = tuple(Space([self._site]).shapes[site][1:])
        else:
            self._shape = (*self._site.element_shape[1:], len(self._site.choices))

    @property
    def _site(self) -> Site:
        return next(iter(self.sites.values()))

    def _takes(self, site: Site) -> bool:
        by_row = len(site.plates) == 1 and site.plates[0].dim == -len(site.batch_shape)
        return by_row and (site.transform is not None or site.choices is not None)

    def _plates(self, args: tuple, made: Plates, subsample: bool) -> Plates:
        frame = self._site.plates[0]
        if len(args) <= self._argument:
            raise InputError(f"The encoder of {self._site.name!r} needs the data. Pass them.")
        if frame.name not in made and (frame.size == frame.full_size or not subsample):
            made[frame.name] = pyro.plate(frame.name, len(args[self._argument]), dim=frame.dim)
        elif frame.name not in made and len(args[self._argument]) != frame.full_size:
            rows = len(args[self._argument])  # The model is handed a batch, which may be short.
            made[frame.name] = pyro.plate(frame.name, frame.full_size, rows, dim=frame.dim)
        return super()._plates(args, made, subsample)

    def _draw(self, plates: Plates, args: tuple) -> Values:
        site, data = self._site, args[self._argument]
        with plates[site.plates[0].name] as rows:
            output = self.encoder(data if len(rows) == len(data) else data[rows])
            width = math.prod(self._shape) * (2 if site.choices is None else 1)
            if output.shape != (len(rows), width):
                raise InputError(
                    f"The encoder of {site.name!r} must return shape {(len(rows), width)}, but "
                    f"returned {tuple(output.shape)}. Change its last layer."
                )
            output = output.float() if output.element_size() < 4 else output
            if site.choices is not None:
                return {site.name: sample_discrete(site, output.reshape(len(rows), *self._shape))}
            loc, raw = (half.reshape(len(rows), *self._shape) for half in output.chunk(2, -1))
            normal = dist.Normal(loc, F.softplus(raw) + 1e-6).to_event(
                loc.ndim - len(site.batch_shape)
            )
            return {site.name: emit(site, auxiliary(f"_{site.name}_free", normal))}
