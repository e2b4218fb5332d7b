"""How the rows were sampled: in clusters, within strata, or in time order."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.memory import fits_in_memory
from torchgb.core.tables.names import encode, twins_warning
from torchgb.core.tables.row_values import given_values, one_column


@dataclass(frozen=True)
class Design:
    """Codes from 0 for each row, on the CPU. A cluster lies in one stratum.

    `lags` is how many rows apart scores may be correlated, or "auto". `counts` says how many
    identical rows each stands for, and the loss has them as weights already. `events` is given if
    the loss counts events: the eta that makes it their likelihood.
    """

    clusters: Tensor | None = None
    strata: Tensor | None = None
    lags: int | str | None = None
    ordered: bool = True  # Whether the rows are in the user's order, so that it can be checked.
    counts: Tensor | None = None
    events: float | None = None
    whole_weights: bool = False  # Whether the weights could be counts.
    twins: tuple[str, ...] = ()  # Warnings about ids that look alike.

    def __bool__(self) -> bool:
        return self.rows is not None or self.lags is not None

    @property
    def rows(self) -> int | None:
        """How many ids it has, if any."""
        return next((len(ids) for ids in (self.clusters, self.strata) if ids is not None), None)

    @property
    def facts(self) -> dict[str, Any]:
        """What a checkpoint is held to."""
        return {"clusters": self.clusters, "strata": self.strata, "lags": self.lags}

    @property
    def info(self) -> dict[str, Any]:
        """What a result says of it."""
        given = {name: value for name, value in self.facts.items() if value is not None}
        return {n: int(v.max()) + 1 if isinstance(v, Tensor) else v for n, v in given.items()}

    def at(self, rows: Any) -> Self:
        """Keep some rows, or put them in another order."""
        clusters, strata = (
            ids if ids is None else ids[rows].unique(return_inverse=True)[1]
            for ids in (self.clusters, self.strata)
        )
        return replace(self, clusters=clusters, strata=strata)

    def weighted(self, kind: str | None, weights: Tensor | None) -> Self:
        """Take note of weights, of the `kind` that `chosen_weights` gave."""
        if weights is None or kind == "sampling_weights":
            return self
        whole = not (weights % 1).any()
        if kind == "weights":  # With clusters both readings agree, and only a survey has strata.
            return replace(
                self, whole_weights=whole and self.rows is None and bool((weights > 1).any())
            )
        if not whole or not weights.all():
            raise InputError(
                "frequency_weights must be whole numbers of at least 1. Leave out the rows with 0. "
                "For a survey, pass sampling_weights."
            )
        if self and self.clusters is None:
            raise InputError("Strata and lags need a row for each observation. Repeat the rows.")
        return replace(self, counts=weights.double().cpu(), ordered=False)

    def check_weights(self, if_counts: str) -> None:
        """Refuse weights that have two readings."""
        if self.whole_weights:
            raise InputError(
                "The weights are whole numbers, which has two readings. If they count repeated "
                f"rows, {if_counts}. If they are a survey's weights, pass them as sampling_weights "
                "(--sampling-weights), which gives wider intervals."
            )

    def check_rows(self, count: int) -> None:
        """Refuse a design for another number of rows."""
        if self.rows not in (None, count):
            raise InputError(
                f"clusters and strata have {self.rows} ids, but there are {count} rows. Give one "
                "id per row."
            )
        if isinstance(self.lags, int) and self.lags > count // 2:
            raise InputError(f"lags={self.lags} is over half of the {count} rows. Lower it.")

    def units(self, count: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return each row's cluster and each cluster's stratum. Without clusters, a row is one.

        Strata of a single cluster are pooled, and the rest join them if there is only one.
        """
        clusters = torch.arange(count, device="cpu") if self.clusters is None else self.clusters
        strata = torch.zeros(int(clusters.max()) + 1, dtype=torch.long, device="cpu")
        if self.strata is not None:
            strata[clusters] = self.strata
            lonely = strata.bincount()[strata] == 1
            if lonely.sum() == 1:
                lonely |= strata == strata[~lonely].max()
            strata = strata.masked_fill(lonely, -1).unique(return_inverse=True)[1]
        return clusters.to(device), strata.to(device)

    def notes(self) -> list[str]:
        """Word warnings about what had to be assumed."""
        if self.strata is None:
            return list(self.twins)
        strata = self.strata  # One for each cluster, or else for each row.
        if self.clusters is not None:
            strata = torch.stack([strata, self.clusters]).unique(dim=1)[0]
        lonely = int((strata.bincount() == 1).sum())
        said = list(self.twins)
        if lonely:
            said.append(
                f"{lonely} strata have a single cluster or row, which shows no variance. They were "
                "pooled with others, so the intervals may be too wide. Merge them with like strata."
            )
        return said

    def resamples(self, count: int, replicates: int, like: Tensor, block: int = 1) -> Tensor:
        """Return the rows' weights in each bootstrap replicate.

        A stratum of k clusters gets k - 1 draws of them (Rao and Wu 1988, "Resampling inference
        with complex survey data"). With lags, runs of `block` rows are drawn, round a circle.
        """
        fits_in_memory(
            24 * replicates * count,
            f"{replicates} replicates of {count:,} observations",
            "Lower replicates, or use eta='sandwich'.",
        )
        if self.rows is None and self.counts is not None:
            counts = self.counts.to(like)
            return torch.poisson(counts.expand(replicates, -1)) / counts
        if self.rows is None:
            picks = torch.randint(count, (replicates, math.ceil(count / block)), device=like.device)
            if block > 1:
                picks = (picks[..., None] + torch.arange(block, device=like.device)) % count
            picks = picks.flatten(1)[:, :count]
            ones = like.new_ones(1).expand_as(picks)
            return like.new_zeros(replicates, count).scatter_add_(1, picks, ones)
        clusters, strata = self.units(count, like.device)
        ordered, order = strata.sort(stable=True)
        sizes, first = strata.bincount()[ordered], torch.searchsorted(ordered, ordered)
        uniforms = torch.rand(replicates, len(order), dtype=torch.float64, device=like.device)
        drawn = first != torch.arange(len(order), device=like.device)
        amounts = (drawn * sizes / (sizes - 1)).to(like).expand(replicates, -1)
        picks = order[first + (uniforms * sizes).long()]
        return torch.zeros_like(amounts).scatter_add_(1, picks, amounts)[:, clusters]


def chosen_weights(**given: Any) -> tuple[str | None, Any]:
    """Return the one kind of weights that was given, and its values."""
    given = {name: value for name, value in given.items() if value is not None}
    if len(given) > 1:
        raise InputError(f"{listing(given)} do not go together. Pass one of them.")
    return next(iter(given.items()), (None, None))


def read_design(clusters: Any, strata: Any, lags: Any, index: pd.Index | None = None) -> Design:
    """Check a user's arguments. `index` is that of the data, if they are a table."""
    if isinstance(clusters, Design):  # One of our own methods has read them.
        return clusters
    if lags is not None:
        if clusters is not None or strata is not None:
            raise InputError(
                "lags is for one series, and clusters allow any correlation within each. For "
                "several series, pass only clusters, with an id for each series."
            )
        if isinstance(lags, str):
            return Design(lags=checks.one_of("lags, if not a number,", lags, ["auto"]))
        return Design(lags=checks.whole("lags", lags, least=0))
    twins: list[str] = []
    ids, layers = _codes("clusters", clusters, index, twins), _codes("strata", strata, index, twins)
    if ids is not None and layers is not None:
        if len(ids) != len(layers):
            raise InputError(
                f"clusters has {len(ids)} ids and strata {len(layers)}. Give one of each per row."
            )
        # Surveys number their clusters anew in each stratum.
        ids = (layers * len(ids) + ids).unique(return_inverse=True)[1]
    if ids is not None and not ids.any():
        raise InputError("All rows are in one cluster, which shows no variance. Give several.")
    return Design(ids, layers, twins=tuple(twins))


def _codes(name: str, ids: Any, index: pd.Index | None, twins: list[str]) -> Tensor | None:
    if ids is None:
        return None
    if isinstance(ids, str):
        raise InputError(
            f"{name} needs one id per row, but is the text {ids!r}. Pass the column itself."
        )
    labels = np.asarray(one_column(name, given_values(name, ids, index)))
    codes, names = encode(labels)
    twins += twins_warning(names, name) if labels.dtype.kind in "OU" else []
    if (codes < 0).any():
        rows = listing(np.flatnonzero(codes < 0).tolist(), 5)
        raise InputError(f"{name} is missing in the rows {rows}. Fill it in, or leave those out.")
    return torch.from_numpy(codes)
