"""Whether a model's density stays the same when its components are renumbered, and by what.

Such a mixture has K! copies of each mode, and chains that sit in different copies agree in all but
the labels. Draws are given one labelling by matching each to their common centre, much as in
Stephens 2000, "Dealing with label switching in mixture models".
"""

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.distributions import constraints

from torchgb.core.latents.sites import Site, Values
from torchgb.core.latents.supports import elementwise
from torchgb.core.random import seeded
from torchgb.infer.density.evaluation.vectorise import mapped_once
from torchgb.infer.density.plates import scrambled
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay

_MOST_COMPONENTS, _MOST_PARTS = 64, 9
_ENTRIES = 2**25  # That the trials of one set of labels may make.
_STATES = 4  # At one, a swap might change nothing by chance.
_MOST_FEATURES = 400  # Of each component and part.


class Part(NamedTuple):
    """One way in which sites carry the components' numbers."""

    # "labels": as their values. "axis": along that. "names": one site each. "share": as x, 1 - x.
    kind: str
    sites: tuple[str, ...]
    axis: int = 0  # Counted from the right.


class Labelling(NamedTuple):
    """The parts of a model that are renumbered together. Values have a leading axis of draws."""

    model: PreparedModel
    size: int  # The number of components.
    parts: tuple[Part, ...]
    exact: bool = False  # Whether that leaves the priors unchanged, as well as the fit.

    def relabelled(self, values: Values, order: Tensor) -> Values:
        """Let the new component k be the old `order[:, k]`. Sites may be missing from `values`."""
        values = dict(values)
        for kind, names, axis in self.parts:
            if names[0] not in values:
                continue
            first = values[names[0]]
            along = order.view(-1, *[1] * (first.ndim - 1), self.size)
            if kind == "axis":
                values[names[0]] = first.take_along_dim(along.transpose(axis - 1, -1)[..., 0], axis)
            elif kind == "share":
                values[names[0]] = first.where(along[..., 0] == 0, 1 - first)
            elif kind == "names":
                stack = torch.stack([values[name] for name in names], -1)
                values |= zip(names, stack.take_along_dim(along, -1).unbind(-1), strict=True)
            else:
                for name in names:
                    site, old = self.model.sites[name], values[name]
                    index = order.argsort(1).gather(1, site.index(old).reshape(len(old), -1))
                    values[name] = site.choices[index].view(old.shape)  # type: ignore[index]
        return values

    def order(self, values: Values, chains: int = 1) -> Tensor:
        """Return for each draw the order that matches it to the centre of them all."""
        features = self._features(values)  # (draws, K, features)
        # Successive draws mostly share a labelling, so their steps show the spread within one.
        noise = features.unflatten(0, (chains, -1)).diff(dim=1).square().flatten(0, 1)
        floor = 1e-2 * features.var(1).mean(0) + 1e-30
        centre, spread = features[0], floor + (noise.mean(1).median(0).values if len(noise) else 0)
        for _ in range(3):
            gains = ((features / spread) @ centre.T).mT.cpu().numpy()
            found = np.array([linear_sum_assignment(gain, maximize=True)[1] for gain in gains])
            order = torch.from_numpy(found).to(features.device)
            matched = features.take_along_dim(order.unsqueeze(-1), 1)
            centre, spread = matched.mean(0), floor + matched.var(0, correction=0).mean(0)
        return order

    def _features(self, values: Values) -> Tensor:
        found, axes = [], [part.sites for part in self.parts if part.kind == "axis"]
        for kind, names, axis in self.parts:
            if names[0] not in values:
                continue
            value = values[names[0]]
            if kind == "axis" and axes.count(names) > 1:  # Such as a matrix of transitions.
                rows = value.movedim(axis, 1).reshape(len(value), self.size, -1).sort(-1).values
            elif kind == "axis":
                rows = value.movedim(axis, 1)
            elif kind == "labels":
                own = [self.model.sites[n].index(values[n]).reshape(len(value), -1) for n in names]
                index = torch.cat(own, 1)
                index = index[:, None, :: 1 + index.shape[1] // _MOST_FEATURES]
                rows = index == torch.arange(self.size, device=index.device).unsqueeze(1)
            else:
                each = [value, 1 - value] if kind == "share" else [values[n] for n in names]
                rows = torch.stack(each, 1)
            rows = rows.reshape(len(value), self.size, -1)
            found.append(rows[..., :: 1 + rows.shape[2] // _MOST_FEATURES].double())
        features = torch.cat(found, -1)
        return features - features.mean((0, 1))


def candidates(model: PreparedModel) -> Iterator[Labelling]:
    """Yield, for each set of discrete sites that may be labels, all the parts that may go along."""
    listed = {n: len(s.choices) for n, s in model.sites.items() if s.choices is not None}
    for count in sorted(set(listed.values()) & set(range(2, _MOST_COMPONENTS + 1))):
        names = [name for name in listed if listed[name] == count]
        families = _families(names)
        for labels in [names, *(families if 1 < len(families) <= 4 else [])]:
            if sum(model.sites[name].element_shape.numel() for name in labels) > 1:
                parts = Part("labels", tuple(labels)), *_parts(model.sites, count)[:_MOST_PARTS]
                yield Labelling(model, count, parts)


def symmetry(model: PreparedModel) -> Labelling | None:
    """Return parts whose renumbering leaves the observed sites' density as it is, if any do.

    They are the fewest that leave as many of the priors as they are.
    """
    near = None
    with seeded(0, model.device), torch.no_grad(), contextlib.suppress(torch.linalg.LinAlgError):
        state = {name: scrambled(site, _STATES) for name, site in model.sites.items()}
        for whole in candidates(model):
            labels, *others = whole.parts
            # A switch that is as likely on as off is no mixture.
            switches = whole.size == 2 and state[labels.sites[0]].is_floating_point()
            sizes = range(int(switches), len(others) + 1)
            subsets = (chosen for n in sizes for chosen in itertools.combinations(others, n))
            trials = [whole._replace(parts=(labels, *chosen)) for chosen in subsets]
            found = _most_invariant(trials[: max(_ENTRIES // model.size // _STATES, 32)], state)
            if found and found.exact:
                return found
            near = near or found
    return near


def _most_invariant(trials: Sequence[Labelling], state: Values) -> Labelling | None:
    if not trials:
        return None
    model, count = trials[0].model, trials[0].size
    # A swap and a rotation generate all orders.
    orders = torch.tensor([[1, 0, *range(2, count)], [*range(1, count), 0]], device=model.device)
    orders = orders.repeat(_STATES // 2, 1)
    labels = trials[0]._replace(parts=trials[0].parts[:1]).relabelled(state, orders)
    moved = [t._replace(parts=t.parts[1:]).relabelled(labels, orders) for t in trials]
    batch = {name: torch.cat([state[name], *(own[name] for own in moved)]) for name in state}

    observed: list[bool] = []

    def densities(values: Values) -> tuple[Tensor]:
        factors = log_factors(replay(model, values))
        groups = _families([name for name in factors if name not in model.discrete])
        groups += [[name] for name in model.discrete]
        observed[:] = [own[0] not in model.sites for own in groups]
        joined = [torch.cat([factors[name].flatten() for name in own]) for own in groups]
        return (torch.stack([entries.sum(dtype=torch.float64) for entries in joined]),)

    (found,) = mapped_once(densities, batch, model.size)
    found = found.unflatten(0, (-1, _STATES))
    same = ((found[1:] - found[0]).abs() <= 1e-3 + 1e-5 * found[0].abs()).all(1)
    allowed = same[:, observed].all(1)
    for name, site in model.sites.items():
        if site.transform is not None:  # An ordered vector leaves its support.
            allowed &= (
                site.transform.codomain.check(batch[name][_STATES:]).reshape(len(same), -1).all(1)
            )
    scores = same.sum(1).where(allowed, -1)
    best = int(scores.argmax())
    return (
        trials[best]._replace(exact=bool(scores[best] == len(observed)))
        if scores[best] >= 0
        else None
    )


def _parts(sites: Mapping[str, Site], count: int) -> list[Part]:
    continuous = {name: site for name, site in sites.items() if site.transform is not None}
    parts = []
    for family in _families([*continuous]):
        if len(family) == count and len({sites[name].value.shape for name in family}) == 1:
            parts.append(Part("names", tuple(family)))
    for name, site in continuous.items():
        shape, support = site.value.shape, elementwise(getattr(site.transform, "codomain", None))
        parts += [Part("axis", (name,), a) for a in range(-len(shape), 0) if shape[a] == count]
        if count == 2 and isinstance(support, type(constraints.unit_interval)):
            parts.append(Part("share", (name,)))
    return parts


def _families(names: Sequence[str]) -> list[list[str]]:
    """Group the names that differ only in their digits."""
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(re.sub(r"\d+", "", name), []).append(name)
    return list(found.values())
