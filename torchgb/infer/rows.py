"""Find the latent sites that belong to the data's rows, and say which to draw anew for new rows."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import pyro
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from torchgb.core.errors import InputError, listing, warn_caller
from torchgb.core.fit import Fit
from torchgb.core.latents.sites import Values
from torchgb.core.latents.supports import bare
from torchgb.core.placement import on_device
from torchgb.core.random import seeded
from torchgb.core.runtime import identity
from torchgb.infer.density.plates import scrambled
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay

_MOST_APART = 20  # With more sites along the rows than this, they are tried together.


def outline(model: PreparedModel) -> dict[str, Any]:
    """Return what a fit keeps for `predict`.

    - "local": the sites of which each entry acts on one row alone.
    - "fixed": those of them whose size the model sets, whatever its arguments.
    - "spanning": the others that grow with the rows, as a random walk does.
    - "data" and "orders": digests of the arguments, and of how their entries rank.
    """
    found: dict[str, Any] = {"deterministic": model.deterministic}
    local, fixed, spanning = list[str](), list[str](), list[str]()
    with seeded(0, model.device), torch.no_grad():
        for count in sorted(() if model.subsampled else row_counts(model)):
            along = [n for n, value in model.values.items() if _has_about(value.shape, count)]
            if along or len(model.sites) >= count - 1 > 1:
                rows, growing = _Rows(model, count), _growing(model, count)
                own = rows.local(along)
                local += own
                fixed += [name for name in own if name not in growing]
                spanning += rows.spanning([name for name in growing if name not in own])
    if local or spanning:
        tensors = _tensors(model.args, model.kwargs)
        found |= {"local": list(dict.fromkeys(local)), "fixed": fixed}
        found["spanning"] = [name for name in dict.fromkeys(spanning) if name not in local]
        found |= {"data": list(map(_digest, tensors)), "orders": list(map(_order, tensors))}
    return found


def checksums(model: PreparedModel, fit: Fit) -> list[float]:
    """Return the sum of the densities at a fit's first draw, and of their sizes."""
    if model.subsampled or model.ranks.sharded or not fit.draws.keys() >= model.sites.keys():
        return []
    values = {name: fit.draws[name][0, 0].detach().to(like) for name, like in model.values.items()}
    with contextlib.suppress(ArithmeticError, IndexError, RuntimeError, ValueError):
        with seeded(0, model.device), torch.no_grad():
            factors = log_factors(replay(model, values)).values()
        entries = torch.cat([own.double().flatten().nan_to_num(0, 0, 0) for own in factors])
        return [float(entries.sum()), float(entries.abs().sum())]
    return []


def norms(args: Any, kwargs: Any) -> list[float]:
    """Return the norm of each tensor among a model's arguments."""
    return [float(x.detach().double().nan_to_num(0, 0, 0).norm()) for x in _tensors(args, kwargs)]


def in_fitted_order(fit: Fit | None, data: Sequence[Any]) -> list[Any]:
    """Put the columns of a table in the order of the fit's entries that are named after them."""
    orders = {frozenset(labels): labels for labels in fit._labels.values()} if fit else {}
    return [
        part[orders[frozenset(part.columns)]]
        if isinstance(part, pd.DataFrame)
        and frozenset(part.columns) in orders
        and part.columns.is_unique
        else part
        for part in data
    ]


def changed(fit: Fit, args: Any, kwargs: Any) -> bool:
    """Whether the fit has sites along its rows, and these arguments have other data."""
    known = fit._extras.get("data")
    return known is not None and any(_digest(x) not in known for x in _tensors(args, kwargs))


def to_redraw(fit: Fit, shapes: Mapping[str, torch.Size], args: Any, kwargs: Any) -> list[str]:
    """Name the sites to draw anew on these arguments, under which the sites have `shapes`."""
    known, tensors = fit._extras, _tensors(args, kwargs)
    new, unsure, guessed = list[str](), list[str](), list[str]()
    changed = [part for part in tensors if _digest(part) not in known.get("data", [])]
    for name in known.get("local", []) + known.get("spanning", []):
        fitted = fit.draws[name].shape[2:]
        if shapes.get(name, fitted) != fitted:
            (new if name in known["local"] else unsure).append(name)
        elif name not in known["local"]:
            unsure += [name] if any(part.ndim for part in changed) and name in shapes else []
        elif name in shapes and any(set(part.shape) & set(fitted) for part in changed):
            rows = [part for part in tensors if set(part.shape) & set(fitted)]
            alike = [_order(part) in known.get("orders", []) for part in rows]
            if name in known.get("fixed", []):  # The model itself lists these units.
                unsure += [] if any(alike) else [name]
            else:
                (unsure if any(alike) else guessed).append(name)
    if unsure:
        raise InputError(
            f"{listing(unsure)} belong to the fitted rows, and the arguments have changed. If they "
            "describe the same rows, or go on from them, pass redraw=[]. If they are new ones, "
            "name in redraw all sites that should be drawn from their priors."
        )
    if guessed:
        warn_caller(
            f"The rows are taken for new ones, so {listing(guessed)} are drawn from their priors. "
            "If they are the fitted rows, pass redraw=[]. To confirm, name the sites in redraw=."
        )
    return new + guessed


def row_counts(model: PreparedModel) -> set[int]:
    """Return the lengths of the observed sites' axes."""
    laws = [law for n, law in model.laws.items() if n not in (*model.sites, *model.deterministic)]
    return {length for law in laws for length in getattr(law, "shape", tuple)() if length > 1}


def _has_about(shape: Sequence[int], count: int) -> bool:
    return any(abs(length - count) <= 1 for length in shape)


class _Rows:
    """Tries which entries of the log density some entries of the latent sites move."""

    def __init__(self, model: PreparedModel, count: int) -> None:
        self._model, self._count = model, count
        self._base, self._other = (
            {name: scrambled(site, 1)[0] for name, site in model.sites.items()} for _ in range(2)
        )
        self._before = self._entries({})

    def local(self, names: list[str]) -> list[str]:
        """Keep the sites whose entries each move one row of every factor that they move."""
        names = [name for name in names if self._count in self._base[name].shape]
        if len(names) > _MOST_APART:
            firsts = {name: self._base[name].shape.index(self._count) for name in names}
            return names if self._stay_in_rows(firsts) else []
        return [
            name
            for name in names
            if any(
                length == self._count and self._stay_in_rows({name: axis})
                for axis, length in enumerate(self._base[name].shape)
            )
        ]

    def spanning(self, names: list[str]) -> list[str]:
        """Leave out the sites of groups, which move observations that are of another length."""
        if len(names) > _MOST_APART:
            return names
        kept = []
        for name in names:
            moved = self._moved({name: self._other[name]})
            observed = [part for n, part in moved.items() if n not in self._model.sites]
            kept += [name] if all(self._count in p.shape or not p.ndim for p in observed) else []
        return kept

    def _stay_in_rows(self, axes: Mapping[str, int]) -> bool:
        half = torch.randperm(self._count, device=self._model.device) < self._count // 2
        for chosen in (half, ~half):
            values = {}
            for name, axis in axes.items():
                mask = chosen.view(-1, *[1] * (self._base[name].ndim - 1 - axis))
                values[name] = self._other[name].where(mask, self._base[name])
            for moved in self._moved(values).values():
                along = [a for a, length in enumerate(moved.shape) if length == self._count]
                if all(moved.movedim(axis, 0)[~chosen].any() for axis in along):
                    return False
        return True

    def _moved(self, values: Values) -> Values:
        found = self._entries(values)
        same = {n: part.isclose(self._before[n], 0, 0, equal_nan=True) for n, part in found.items()}
        return {name: ~part for name, part in same.items() if not part.all()}

    def _entries(self, values: Values) -> Values:
        """Return the factors, with `to_event` undone. Where the model fails, one that is NaN."""
        try:
            nodes = replay(self._model, self._base | values)
            plain = {"scale": 1.0, "mask": None}
            return log_factors({n: v | plain | {"fn": bare(v["fn"])} for n, v in nodes.items()})
        except (IndexError, RuntimeError, ValueError):
            return {}


def _growing(model: PreparedModel, count: int) -> list[str]:
    """Name the sites that shrink or vanish when the arguments lose the last of `count` rows."""

    def shortened(part: Any) -> Any:
        if isinstance(part, Tensor):
            return part[tuple(slice(-1 if n == count else None) for n in part.shape)]
        return count - 1 if type(part) is int and part == count else part

    args, kwargs = tree_map(shortened, (model.args, dict(model.kwargs)))
    found = Shapes(model.values)
    with contextlib.suppress(Exception):  # A model that sets its own size does not run so.
        with poutine.block(), pyro.validation_enabled(False), on_device(model.device), found:
            model.function(*args, **kwargs)
        gone = {_unnumbered(name) for name in model.sites if name not in found.shapes}
        return [
            name
            for name, value in model.values.items()
            if _unnumbered(name) in gone
            or (found.shapes[name] != value.shape and _has_about(value.shape, count))
        ]
    return []


def _unnumbered(name: str) -> str:
    return re.sub(r"\d+", "", name)


class Shapes(Messenger):
    """Notes the latent sites' shapes in a run, and fills them from `values` if it has them."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._values, self.shapes = values, dict[str, torch.Size]()

    def _pyro_sample(self, msg: Any) -> None:
        if (name := msg["name"]) in self._values and not msg["is_observed"]:
            value = self._values[name]
            shape = self.shapes[name] = msg["fn"].shape()
            for axis, length in enumerate(shape if len(shape) == value.ndim else ()):
                places = torch.arange(length, device=value.device) % value.shape[axis]
                value = value.index_select(axis, places)
            msg["value"] = value if value.shape == shape else None


def _tensors(args: Any, kwargs: Any) -> list[Tensor]:
    return [part for part in tree_leaves((args, dict(kwargs))) if isinstance(part, Tensor)]


def _digest(data: Tensor) -> str:
    return str(identity.fingerprint(data))


def _order(data: Tensor) -> str:
    """Digest the entries' ranks, which a shift or a change of scale keeps."""
    return _digest(data.to_dense().double().unique(return_inverse=True)[1])
