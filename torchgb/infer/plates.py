"""Along which plates a site's members are independent, given all other sites.

A plate is the user's claim about its own sites, and a claim can be wrong. It is taken only if every
factor that depends on the site lies in that plate, and if, in trials, changing some members leaves
the other members' entries as they were.
"""

import contextlib
from typing import Any

import torch
from pyro.poutine.indep_messenger import CondIndepStackFrame
from torch import Tensor

from torchgb.core.random import seeded
from torchgb.core.sites import Site, Survey
from torchgb.infer.mapped import quiet_vmap
from torchgb.infer.replay import log_factors, replay

Plates = tuple[CondIndepStackFrame, ...]

_TRIALS = 8


def separable_plates(model: Survey, site: Site) -> Plates:
    """Return the plates whose members may be updated together, from left to right."""
    plates = sorted((plate for plate in site.plates if plate.size > 1), key=lambda p: p.dim or 0)
    with seeded(0, model.device), torch.no_grad():
        touched = _touched(model, site) if plates else set()
        return tuple(plate for plate in plates if _separates(model, site, plate, touched))


def lies_in(node: Any, plates: Plates) -> bool:
    """Whether a trace's site is inside all of `plates`."""
    own = {(frame.name, frame.dim) for frame in node["cond_indep_stack"]}
    return all((plate.name, plate.dim) in own for plate in plates)


def _touched(model: Survey, site: Site) -> set[str]:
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


def _separates(model: Survey, site: Site, plate: CondIndepStackFrame, touched: set[str]) -> bool:
    assert plate.dim is not None
    for trial in range(_TRIALS):
        state = {name: _scrambled(other) for name, other in model.sites.items()}
        old, new = state[site.name], _scrambled(site)
        if trial < 2 and site.choices is not None:  # Some couplings show only when all agree.
            new = site.choices[-trial].expand_as(old)
        changed = torch.randperm(plate.size, device=model.device) < plate.size // 2
        changed = changed.reshape(-1, *[1] * (-1 - plate.dim))
        mixed = torch.where(changed[(..., *[None] * site.event_dim)], new, old)
        runs = [replay(model, state | {site.name: value}) for value in (old, new, mixed)]
        before, after, between = map(log_factors, runs)
        if not before.keys() == after.keys() == between.keys():
            return False
        for name, found in between.items():
            if lies_in(runs[0][name], (plate,)):
                fits = _same(found, torch.where(changed, after[name], before[name]))
            else:
                fits = (
                    name not in touched and _same(found, before[name]) and _same(found, after[name])
                )
            if not fits:
                return False
    return True


def _same(found: Tensor, expected: Tensor) -> bool:
    rounding = 8 * torch.finfo(found.dtype).eps
    return torch.allclose(found, expected, rounding, rounding, equal_nan=True)


def _scrambled(site: Site) -> Tensor:
    """Return a random value. Discrete ones are uniform, so that rare states are tried too."""
    if site.choices is not None:
        return site.choices[
            torch.randint(len(site.choices), site.element_shape, device=site.value.device)
        ]
    if site.transform is None:
        return site.value + torch.randint_like(site.value, 2)
    free = site.transform.inv(site.value)
    assert site.spread is not None and free is not None
    return site.transform(free + site.spread.clamp(max=1) * torch.randn_like(free))
