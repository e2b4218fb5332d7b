"""A model that subsamples its rows: its density on all of them, and estimates from a few."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor

from torchgb.core.random import seeded
from torchgb.infer.density.batched import Density
from torchgb.infer.density.log_joint import LogJoint, log_density
from torchgb.infer.density.prepared import PreparedModel, prepare_model
from torchgb.infer.density.replay import log_factors, replay, total

_TRIED = 16  # Minibatches, against which the density on all rows is held.


def local_sites(model: PreparedModel) -> list[str]:
    """Return the latent sites that lie in a subsampled plate."""
    sites = model.sites.values()
    return [site.name for site in sites if any(p.name in model.subsampled for p in site.plates)]


def takes_any_rows(model: PreparedModel) -> bool:
    """Whether `Minibatches` can choose its rows: they are one tensor, and have no latent sites."""
    nodes = replay(model, model.values).values()
    looped = any(not plate.vectorized for node in nodes for plate in node["cond_indep_stack"])
    return not (looped or local_sites(model) or _chosen_elsewhere(model))


def on_all_rows(model: PreparedModel) -> PreparedModel | None:
    """Return the model with its plates whole, unless it counts on its minibatches as they are."""
    if _chosen_elsewhere(model):
        return None
    function, local = functools.partial(_with_whole_plates, model.function), local_sites(model)
    try:
        traced = prepare_model(function, model.args, model.kwargs, None if local else model.values)
    except (IndexError, RuntimeError, ValueError):
        return None
    whole = replace(model, function=function, subsampled={}, size=traced.size, laws=traced.laws)
    if local:
        return replace(whole, sites=traced.sites)
    with seeded(0, model.device), torch.no_grad():
        runs = [whole, *[model] * _TRIED]
        heights = torch.stack([total(log_factors(replay(own, model.values))) for own in runs])
    # A scale of the model's own, such as n / 64, would count the rows twice over.
    mean, sd = heights[1:].mean(), heights[1:].std()
    return None if (heights[0] - mean).abs() > 3 * sd + mean.abs() / 2 else whole


def _chosen_elsewhere(model: PreparedModel) -> bool:
    return any(model.subsampled.values()) or model.ranks.sharded


def _with_whole_plates(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """No handler can do this, since Pyro holds a plate's indices to the size that it was given."""
    plates: Any = SubsampleMessenger
    subsample = plates._subsample

    def whole(name: str, size: Any = None, _: Any = None, *rest: Any, **more: Any) -> Any:
        return subsample(name, size, None, *rest, **more)

    plates._subsample = staticmethod(whole)
    try:
        return function(*args, **kwargs)
    finally:
        plates._subsample = staticmethod(subsample)


class QuickRows(Messenger):
    """Lets a plate draw its rows without shuffling all of them."""

    def _pyro_sample(self, msg: Any) -> None:
        law = msg["fn"]

        def sample(_: Any = ()) -> Tensor:
            rng = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
            rows = rng.choice(law.size, law.subsample_size, replace=False)
            return torch.from_numpy(rows).to(law.device)

        if law.subsample_size < law.size / 50:
            law.sample = sample


class Minibatches:
    """Unbiased estimates of a log density and its gradient, each from a minibatch of its own.

    A batch errs at a position about as it does at a point nearby. So its error at an `anchor`,
    where the whole density is known, is taken off (Baker et al. 2019, "Control Variates for
    Stochastic Gradient MCMC"). Rows are drawn with replacement, at a cost that does not grow with
    their number.
    """

    def __init__(self, model: PreparedModel, whole: LogJoint, anchor: Tensor | None) -> None:
        with poutine.block(), seeded(0, model.device), torch.no_grad():
            nodes: Any = poutine.trace(model.run).get_trace().nodes
        self._plates = {n: (nodes[n]["fn"].size, len(nodes[n]["value"])) for n in model.subsampled}

        def batch_density(position: Tensor, *rows: Tensor) -> tuple[Tensor]:
            function = poutine.condition(model.function, dict(zip(self._plates, rows, strict=True)))
            own = replace(model, function=function)
            return log_density(own, whole.space, position, position.new_ones(1))

        self._density, self._anchor = Density(batch_density, model, key=self), anchor
        if anchor is not None:
            self._value, self._gradient = whole.value_and_gradient(anchor.unsqueeze(0))

    def __call__(self, positions: Tensor) -> tuple[Tensor, ...]:
        """Map positions (count, size) to log densities and their gradients."""
        positions, count = positions.detach(), len(positions)
        rows = [
            torch.randint(size, (count, part), device=positions.device)
            for size, part in self._plates.values()
        ]
        if self._anchor is None:
            return self._density(positions, *rows)
        both = torch.cat([positions, self._anchor.expand_as(positions)])
        value, gradient = self._density(both, *(own.repeat(2, 1) for own in rows))
        error = gradient[count:] - self._gradient
        drift = value[count:] - self._value + (error * (positions - self._anchor)).sum(-1)
        return value[:count] - drift, gradient[:count] - error
