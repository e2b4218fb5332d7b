"""Along which plates a site's members are independent, given all other sites.

A plate is the user's claim about its own sites, and a claim can be wrong. It is taken only if every
factor that depends on the site lies in that plate, and if, in trials, changing some members leaves
the other members' entries as they were.
"""

import contextlib
import functools
from typing import Any

import torch
from pyro.poutine.indep_messenger import CondIndepStackFrame
from torch import Tensor

from torchgb.core.latents.sites import Site
from torchgb.core.random import seeded
from torchgb.infer.density.evaluation.vectorise import Vectorised, quiet_vmap
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay

Plates = tuple[CondIndepStackFrame, ...]

_LEAST_TRIALS, _MOST_TRIALS = 8, 128
_BUDGET = 2**27  # Entries that the trials may make in all.


def separable_plates(model: PreparedModel, site: Site) -> Plates:
    """Return the plates whose members may be updated together, from left to right."""
    plates = sorted((plate for plate in site.plates if plate.size > 1), key=lambda p: p.dim or 0)
    with seeded(0, model.device), torch.no_grad():
        touched = _touched(model, site) if plates else set()
        return tuple(plate for plate in plates if _separates(model, site, plate, touched))


def lies_in(node: Any, plates: Plates) -> bool:
    """Whether a trace's site is inside all of `plates`."""
    own = {(frame.name, frame.dim) for frame in node["cond_indep_stack"]}
    return all((plate.name, plate.dim) in own for plate in plates)


def _touched(model: PreparedModel, site: Site) -> set[str]:
    """Name the factors that the site's value flows into, whether or not it changes them."""
    names: set[str] = set()

    def watch(value: Tensor) -> Tensor:
        factors = log_factors(replay(model, model.values | {site.name: value}))
        names.update(name for name, f in factors.items() if torch._C._functorch.is_batchedtensor(f))
        return value

    # Where vmap cannot follow the model, the trials stand alone.
    with contextlib.suppress(Exception):
        quiet_vmap(watch, site.value.unsqueeze(0))
    return names


def _separates(
    model: PreparedModel, site: Site, plate: CondIndepStackFrame, touched: set[str]
) -> bool:
    trailing = [1] * (-1 - (plate.dim or -1))
    differ = functools.partial(_differ, widened=model.widened)

    def trial(changed: Tensor, new: Tensor, *values: Tensor) -> tuple[Tensor]:
        """Count the entries that move when they should not."""
        state, changed = dict(zip(model.sites, values, strict=True)), changed.view(-1, *trailing)
        old = state[site.name]
        mixed = torch.where(changed[(..., *[None] * site.event_dim)], new, old)
        runs = [replay(model, state | {site.name: value}) for value in (old, new, mixed)]
        before, after, between = map(log_factors, runs)
        faults = torch.zeros((), device=model.device)
        if not before.keys() == after.keys() == between.keys():
            return (faults + 1,)
        for name, found in between.items():
            if lies_in(runs[0][name], (plate,)):
                faults = faults + differ(found, torch.where(changed, after[name], before[name]))
            else:
                faults = faults + differ(found, before[name]) + differ(found, after[name])
                faults = faults + (name in touched)
        return (faults,)

    # One coupled pair of binary members shows in about one trial in eight.
    mapped = Vectorised(trial, 3 * model.size, fixed=False)
    left, count = min(max(_BUDGET // (3 * model.size), _LEAST_TRIALS), _MOST_TRIALS), 4
    while left > 0:
        states = [scrambled(other, count) for other in model.sites.values()]
        new = scrambled(site, count)
        if site.choices is not None:  # Some couplings show only when all agree.
            new[0], new[-1] = site.choices[0], site.choices[-1]
        changed = torch.rand(count, plate.size, device=model.device) < 0.5
        if mapped(changed, new, *states)[0].any():
            return False
        left, count = left - count, min(left - count, max(mapped.chunk(new), 4))
    return True


def _differ(found: Tensor, expected: Tensor, widened: bool) -> Tensor:
    rounding = 8 * torch.finfo(torch.float32 if widened else found.dtype).eps
    same = (found == expected) | (found.isnan() & expected.isnan())
    limit = rounding * (1 + torch.minimum(found.abs(), expected.abs()))
    return (~(same | ((found - expected).abs() <= limit))).sum()


def scrambled(site: Site, count: int) -> Tensor:
    """Return random values. Discrete ones are uniform, so that rare states are tried too."""
    if site.choices is not None:
        shape = (count, *site.element_shape)
        return site.choices[torch.randint(len(site.choices), shape, device=site.value.device)]
    value = site.value.expand(count, *site.value.shape)
    if site.transform is None:
        return value + torch.randint_like(value, 2)
    unconstrained = site.transform.inv(value)
    assert site.spread is not None and unconstrained is not None
    return site.transform(
        unconstrained + site.spread.clamp(max=1) * torch.randn_like(unconstrained)
    )
