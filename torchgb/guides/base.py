"""What all guides share: their sites, their plates, and being seen by Pyro's SVI."""

import abc
import contextlib
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.runtime import effectful
from torch import Tensor, nn

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.latents.sites import ModelStructure, Site, Values, trace_structure
from torchgb.core.latents.space import constrain
from torchgb.core.placement import as_tensor, on_device, placement
from torchgb.core.random import seeded

Plates = dict[str, Any]

# Pyro's SVI trains what passes by as a "param" message. This sends one, and skips the global store.
_announce = effectful(lambda value: value, type="param")


class Guide(nn.Module, abc.ABC):
    """A guide for some of a model's latent sites. The model is run once here, to find them.

    Args:
        model: A Pyro model, such as a `GibbsPosterior`.
        *args: Its arguments. One minibatch will do.
        kwargs: Its keyword arguments.
        sites: The sites to cover. By default all, except those that are marked for enumeration.
        init: Values to start at, by site.
        plates: A function of the model's arguments that returns its `pyro.plate`, or a list.
            It is needed if the model is handed the indices of a minibatch of local sites.
    """

    _needs: str

    def __init__(
        self,
        model: Any,
        *args: Any,
        kwargs: Mapping[str, Any] | None = None,
        sites: Sequence[str] | None = None,
        init: Mapping[str, Any] | None = None,
        plates: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(model, ModelStructure):
            model = trace_structure(model, tuple(map(as_tensor, args)), kwargs, init)
        self._required = [name for name, site in model.sites.items() if not site.enumerated]
        names = self._required if sites is None else [sites] if isinstance(sites, str) else sites
        for name in names:
            checks.one_of("Each of sites", name, list(model.sites))
        unfit = [name for name in names if not self._takes(model.sites[name])]
        if unfit or not names:
            raise InputError(
                f"{type(self).__name__} needs {self._needs} sites, so it misses "
                f"{listing(unfit or model.sites)}. Give it sites=, and join it with another guide "
                "in guides.Product."
            )
        #: The sites, at the full size of any subsampled plate.
        self.sites = {name: _in_full(site) for name, site in model.sites.items() if name in names}
        self._frames = {plate.name: plate for site in self.sites.values() for plate in site.plates}
        self._handed = [name for name in self._frames if model.subsampled.get(name)]
        self._make_plates = plates

    def forward(self, *args: Any, **kwargs: Any) -> Values:
        """Draw the sites, as a Pyro guide with the model's arguments."""
        stored = _under_pyros_jit()
        for name, parameter in self.named_parameters():
            if parameter.requires_grad and stored:
                pyro.param(f"guide{id(self)}.{name}", parameter)
            elif parameter.requires_grad:
                view: Any = parameter.view_as(parameter)
                view.unconstrained = lambda parameter=parameter: parameter
                _announce(view, name=f"guide[{', '.join(self.sites)}].{name}")
        with on_device(self._device):
            made = self._make_plates(*args, **kwargs) if self._make_plates else []
            plates = {
                plate.name: plate for plate in (made if isinstance(made, Sequence) else [made])
            }
            unknown = [name for name in self._handed if name not in plates]
            if unknown:
                raise InputError(
                    f"The model is handed the indices of {listing(unknown)}. Give the guide "
                    "plates=, a function of the model's arguments that makes the same plate."
                )
            return self._draw(self._plates(args, plates, subsample=True), args)

    @torch.no_grad()
    def sample(self, count: int, *args: Any) -> Values:
        """Return draws (count, ...) of every site in full. Only `Amortised` needs `args`."""
        return self.rsample(count, *args)

    def rsample(self, count: int, *args: Any) -> Values:
        """As `sample`, with the continuous sites' gradients in the parameters and in `args`."""
        depth = max(len(site.batch_shape) for site in self.sites.values())
        with poutine.block(), on_device(self._device):
            plates = self._plates(args, {}, subsample=False)
            with pyro.plate("_draws", checks.whole("count", count), dim=-1 - depth):
                values = self._draw(plates, args)
        return {n: v.flatten(0, v.ndim - self.sites[n].value.ndim - 1) for n, v in values.items()}

    def median(self, *args: Any) -> Values:
        """Return each entry's median, as `quantiles` does."""
        return {name: value[0] for name, value in self.quantiles([0.5], *args).items()}

    def quantiles(self, quantiles: Sequence[float], *args: Any) -> Values:
        """Return each entry's marginal quantiles (quantiles, ...). Only `Amortised` needs `args`.

        They are exact where the entry is an elementwise function of one Gaussian coordinate. The
        others come from up to 20,000 draws, which are the same at each call.
        """
        levels = torch.as_tensor(quantiles, dtype=torch.float64, device=self._device)
        if levels.ndim != 1 or not ((levels > 0) & (levels < 1)).all():
            raise InputError(
                f"quantiles must be a list of numbers between 0 and 1, not {quantiles}."
            )
        found = self._exact_quantiles(levels)
        if found.keys() != self.sites.keys():
            with seeded(0, self._device):
                size = sum(value.numel() for value in self.sample(1, *args).values())
                draws = self.sample(min(max(2**25 // size, 200), 20_000), *args)
            for name in draws.keys() - found.keys():
                found[name] = draws[name].sort(0).values[(levels * len(draws[name])).long()]
        return {name: found[name] for name in self.sites}

    def _exact_quantiles(self, levels: Tensor) -> Values:
        return {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move the sites with the parameters. Their transforms hold the prior's bounds."""
        self.sites = {name: site.converted(fn) for name, site in self.sites.items()}
        return super()._apply(fn, recurse)

    @property
    def _device(self) -> torch.device | None:
        return placement(self.parameters())[0]

    @abc.abstractmethod
    def _takes(self, site: Site) -> bool: ...

    @abc.abstractmethod
    def _draw(self, plates: Plates, args: tuple) -> Values: ...

    def _plates(self, args: tuple, made: Plates, subsample: bool) -> Plates:
        """Add to `made` the plates that the sites lie in."""
        for name, frame in self._frames.items():
            if name not in made:
                full = frame.full_size if frame.size > 0 else None
                part = frame.size if subsample and full and frame.size != full else None
                made[name] = pyro.plate(name, full, part, dim=frame.dim)
        return made


class Product(Guide):
    """Independent guides for different sites. Together they must cover the model."""

    def __init__(self, *guides: Guide) -> None:
        nn.Module.__init__(self)
        if not guides or not all(isinstance(guide, Guide) for guide in guides):
            raise InputError("Product takes guides from torchgb.guides, each as an argument.")
        self.parts: Any = nn.ModuleList(guides)
        names = [name for guide in guides for name in guide.sites]
        self._required = guides[0]._required
        missing = [name for name in self._required if name not in names]
        twice = sorted({name for name in names if names.count(name) > 1})
        if missing or twice:
            fault = f"miss {listing(missing)}" if missing else f"cover {listing(twice)} twice"
            raise InputError(f"The guides {fault}. Give each latent site to exactly one of them.")
        self.sites = {name: site for guide in guides for name, site in guide.sites.items()}
        self._handed = [name for guide in guides for name in guide._handed]
        self._make_plates = next((g._make_plates for g in guides if g._make_plates), None)

    def _takes(self, site: Site) -> bool:
        return True

    def _exact_quantiles(self, levels: Tensor) -> Values:
        return {n: v for guide in self.parts for n, v in guide._exact_quantiles(levels).items()}

    def _plates(self, args: tuple, made: Plates, subsample: bool) -> Plates:
        for guide in self.parts:
            guide._plates(args, made, subsample)
        return made

    def _draw(self, plates: Plates, args: tuple) -> Values:
        return {name: v for guide in self.parts for name, v in guide._draw(plates, args).items()}


@contextlib.contextmanager
def inside(site: Site, plates: Plates) -> Iterator[Callable[[Tensor], Tensor]]:
    """Enter a site's plates. Yield a function that cuts a full-size tensor to the minibatch."""
    with contextlib.ExitStack() as scope:
        rows = {frame: scope.enter_context(plates[frame.name]) for frame in site.plates}

        def cut(tensor: Tensor) -> Tensor:
            for frame, index in rows.items():
                if frame.size != frame.full_size:
                    tensor = tensor.index_select(len(site.batch_shape) + (frame.dim or 0), index)
            return tensor

        yield cut


def emit(site: Site, unconstrained: Tensor, log_density: Tensor | float = 0.0) -> Tensor:
    """Sample a continuous site at unconstrained coordinates. Call it inside the site's plates."""
    value, log_jacobian = constrain(site, unconstrained)
    return pyro.sample(site.name, dist.Delta(value, log_density - log_jacobian, site.event_dim))


def auxiliary(name: str, distribution: Any, **marks: Any) -> Tensor:
    """Sample a site that the model does not have."""
    infer: Any = {"is_auxiliary": True} | marks
    return pyro.sample(name, distribution, infer=infer)


def _under_pyros_jit() -> bool:
    """That finds parameters only in the global store."""
    frames = traceback.walk_stack(sys._getframe())
    return any(frame.f_globals.get("__name__") == "pyro.ops.jit" for frame, _ in frames)


def _in_full(site: Site) -> Site:
    def grown(tensor: Tensor) -> Tensor:
        for plate in site.plates:
            if plate.full_size and plate.size != plate.full_size:
                axis = len(site.batch_shape) + (plate.dim or 0)
                tensor = tensor.narrow(axis, 0, 1).repeat_interleave(plate.full_size, axis)
        return tensor

    spread = None if site.spread is None else grown(site.spread)
    return replace(site, value=grown(site.value), spread=spread)
