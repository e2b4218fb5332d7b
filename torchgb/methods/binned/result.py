"""A fitted classifier's state, as the result type that is saved, printed and plotted."""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Fit, to_numpy
from torchgb.core.placement import placed
from torchgb.methods.binned.adaptation import LEAST_CELLS, PRIOR_ROWS, Adapted, sample_size, shifted
from torchgb.methods.binned.data import references
from torchgb.methods.binned.data.cells import Cells, Source, few_genes_match, has_genes, take_genes
from torchgb.methods.binned.data.expression import Scale, find_scale
from torchgb.methods.binned.data.label_map import Bins
from torchgb.methods.binned.data.matrices import Matrix, Stored, row_blocks, stacked
from torchgb.methods.binned.data.references import Labelled, Quality, Recipe
from torchgb.methods.binned.lineages import lineages
from torchgb.methods.binned.padding import without_padding
from torchgb.methods.binned.panels import LEAST_GENES, REFIT, Panel, check_names, find_panel
from torchgb.methods.binned.profiles import LEAST_ROWS, Linear, Profiles
from torchgb.methods.binned.solver.design import as_torch, reciprocal

COLUMNS = ("rho", "lam", "features", "objective", "validation", "iterations")  # Of the path.
_LEAST_MATCHED = 0.5  # Of the selected genes.
_LEAST_WEIGHT = 0.9  # Of the squared slopes, for the fitted weights to serve a query.


class Query(NamedTuple):
    """Rows on the model's or the `panel`'s genes. One that they lack is 0, and not `present`."""

    cells: Cells
    x: Matrix
    present: np.ndarray
    quality: Quality
    warning: str | None
    panel: Panel | None = None
    adapted: Adapted | None = None


class BinnedFit(Fit):
    """The weights' rows are the intercept, the batch effects, and the standardised genes."""

    _kind: ClassVar[str] = "binned"

    @functools.cached_property
    def bins(self) -> Bins:
        entries = [(dataset, label) for dataset, label in self._extras["entries"]]
        return Bins(self._labels["type"], entries, self._tensors["members"].numpy())

    @functools.cached_property
    def genes(self) -> list[str]:
        return list(map(str, self._labels["gene"]))

    @property
    def moments(self) -> np.ndarray:
        """The genes' training means and sds (2, genes)."""
        return self._tensors["moments"].numpy()

    @property
    def seen(self) -> np.ndarray:
        """Whether any training row could be of each type. The others have probability 0."""
        return self._tensors["seen"].numpy()

    @property
    def slopes(self) -> np.ndarray:
        """The weights (genes, types), per sd."""
        return to_numpy(self._tensors["weights"][-len(self.genes) :])

    @property
    def path(self) -> pd.DataFrame:
        table = pd.DataFrame(to_numpy(self._tensors["path"]), columns=COLUMNS)
        return table.astype({"features": int, "iterations": int})

    @property
    def recipe(self) -> Recipe | None:
        if self._extras["recipe"] is None:
            return None
        shares = pd.Series(to_numpy(self._tensors["shares"]), self._labels["shared_gene"])
        return Recipe(**self._extras["recipe"], shares=shares)

    @property
    def linear(self) -> Linear:
        intercept = np.where(self.seen, to_numpy(self._tensors["weights"][0]), -math.inf)
        return Linear(self.moments, self.slopes, intercept)

    @property
    def profiles(self) -> Profiles | None:
        """On the model's genes. None for features that are not expression, and in early files."""
        if self._profiled is None:
            return None
        profiles, genes = self._profiled
        return profiles.on(genes.get_indexer(self.genes))

    @functools.cached_property
    def _profiled(self) -> tuple[Profiles, pd.Index] | None:
        """All the profiles, and their genes."""
        if "profile_means" in self._tensors:
            arrays = (to_numpy(self._tensors[f"profile_{name}"]) for name in Profiles._fields)
            return Profiles(*arrays), pd.Index(self._labels["shared_gene"])
        if "type_means" not in self._tensors:
            return None
        # These files have only the model's genes, standardised, with shrunk variances.
        means, shrunk, rows = (
            to_numpy(self._tensors[f"type_{name}"]) for name in ("means", "variances", "rows")
        )
        rows, (mean, sd) = rows * (rows >= LEAST_ROWS), self.moments
        variances = shrunk + (shrunk - 1) * PRIOR_ROWS * reciprocal(rows)[:, None]
        found = Profiles(mean + means * sd, variances.clip(0) * sd**2, means[:0], rows)
        return (found, pd.Index(self.genes)) if np.count_nonzero(rows) > 1 else None

    def lineages(self) -> dict[tuple[bool, ...], str]:
        """Return masks of related types, with their names."""
        if (profiles := self.profiles) is None:
            return {}
        return lineages(self.bins, self.linear.standard(profiles.means), profiles.rows > 0)

    def module(self, device: torch.device) -> nn.Linear:
        """Return the map from features to logits, with the standardisation folded in."""
        weights, (mean, sd) = self._tensors["weights"], self.moments
        slopes = self.slopes * reciprocal(sd)[:, None]
        bias = np.where(self.seen, to_numpy(weights[0]) - mean @ slopes, -math.inf)
        linear = nn.Linear(len(slopes), len(bias), device="meta")  # So no weights are drawn.
        linear.weight, linear.bias = (
            nn.Parameter(placed(torch.from_numpy(part.copy()), device, weights.dtype))
            for part in (slopes.T, bias)
        )
        return linear

    def selected_genes(self, top: int | None = 10) -> pd.DataFrame:
        """Tabulate the genes that speak most for each type, with their weight per sd."""
        table = pd.DataFrame(self.slopes, pd.Index(self.genes, name="gene"))
        parts = [table[at][table[at] > 0].sort_values(ascending=False)[:top] for at in table]
        return pd.concat(parts, keys=self.bins.types, names=["type"]).to_frame("weight")

    def summary(self, variable: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each type's finely and coarsely labelled rows, and its leading genes."""
        members, counts = self.bins.members, self._tensors["counts"].numpy()
        fine = members.sum(1) == 1
        table = pd.DataFrame({"fine": counts * fine @ members, "coarse": counts * ~fine @ members})
        table.index = pd.Index(self.bins.types, name="type")
        genes = self.selected_genes(4).reset_index().groupby("type")["gene"].agg(", ".join)
        return table.assign(genes=genes.reindex(table.index, fill_value=""))

    def _facts(self) -> list[str]:
        info = self.info
        facts = [
            f"{self.slopes.any(1).sum():,} of {len(self.genes):,} genes",
            f"lambda = {info['lam']:.3g}",
        ]
        if info["rho"]:
            facts.append(f"rho = {info['rho']:.3g}")
        loss = info["validation_loss"]
        return facts if loss is None else [*facts, f"validation loss = {loss:.3f}"]

    def queries(self, cells: Cells, adapt: bool) -> Iterator[Query]:
        """Yield one query, or for a matrix in a file, one for each block of its rows."""
        cells, scale = self.measured(cells)
        count, panel = len(cells.names), self._panel(cells)
        queries: Iterable[Query] = (self.query(block, scale, panel) for block in cells.blocks())
        profiles = panel.profiles if panel else self.profiles
        if not (adapt and profiles and (panel or count >= LEAST_CELLS)):
            return iter(queries)
        chosen = np.arange(count) % -(-count // sample_size(profiles.means.shape[1])) == 0
        if isinstance(cells.x, Stored) and not chosen.all():  # The file is then read twice.
            parts, done = [], 0
            for block in cells.blocks():
                own, done = chosen[done : done + len(block.names)], done + len(block.names)
                parts += [self.query(block.keep(own), scale, panel)] if own.any() else []
            sample = stacked([part.x for part in parts])
        else:
            queries = parts = list(queries)
            sample = stacked([part.x for part in parts])[chosen]
        sample, present, adapted = sample[sample.getnnz(1) > 0], parts[0].present, None
        if not sample.nnz:
            return iter(queries)
        panel = panel and panel.as_deep_as(sample, bool(scale and scale.counted))
        linear, profiles = (panel.linear, panel.profiles) if panel else (self.linear, profiles)
        if sample.shape[0] >= LEAST_CELLS:
            adapted = Adapted(sample, present, linear, profiles, panel is not None)
        elif panel:
            panel = panel._replace(linear=shifted(sample, present, linear, profiles))
        return (query._replace(panel=panel, adapted=adapted) for query in queries)

    def measured(self, cells: Cells) -> tuple[Cells, Scale | None]:
        """Leave out the genes that were only filled in with zeros, and say what the values are."""
        if not (cells.genes and self._extras["named"] and (recipe := self.recipe)):
            stored = isinstance(cells.x, Stored) and self._extras["recipe"]
            return cells, find_scale(cells.title, cells.x) if stored else None
        assert recipe.shares is not None
        scale = find_scale(cells.title, cells.x)
        rates = recipe.shares.to_numpy()[None]
        if "profile_means" in self._tensors and self._profiled:
            profiles = self._profiled[0]
            levels = np.expm1(profiles.means[profiles.rows > 0])
            rates = np.vstack([rates, rates * levels * reciprocal(levels.mean(0))])
        return without_padding(cells, scale, recipe.shares.index, rates), scale

    def _panel(self, cells: Cells) -> Panel | None:
        """Return a classifier on the cells' own genes, if the fitted one would miss too much."""
        recipe, whole = self.recipe, "profile_means" in self._tensors
        if not (recipe and self._profiled and cells.genes and self._extras["named"]):
            return None
        (profiles, genes), present = self._profiled, has_genes(cells, self.genes)
        weights, used = np.square(self.slopes).sum(1), np.asarray(self.slopes.any(1))
        enough = used[present].sum() >= _LEAST_MATCHED * used.sum()
        # Profiles without factors make a poor classifier, so they are only the last resort.
        if whole and has_genes(cells, genes).sum() >= LEAST_GENES:
            enough &= weights[present].sum() >= _LEAST_WEIGHT * weights.sum()
        if enough:
            return None
        check_names(cells, pd.Index(self._labels["shared_gene"]))
        lost = [self.bins.types[at] for at in np.flatnonzero(self.seen & (profiles.rows == 0))]
        return find_panel(cells, profiles, genes, self._lacks(cells, present), lost, whole)

    def _lacks(self, cells: Cells, present: np.ndarray) -> str:
        used = self.slopes.any(1)
        lacking = [self.genes[at] for at in np.flatnonzero(used & ~present)]
        return (
            f"{cells.title} lacks {len(lacking)} of the model's {used.sum()} genes, has them "
            f"twice, or has only zeros in their place: {listing(lacking)}."
        )

    def query(self, cells: Cells, scale: Scale | None = None, panel: Panel | None = None) -> Query:
        """Prepare rows as the training rows were, and match their genes by name."""
        genes, used, recipe = self.genes, np.asarray(self.slopes.any(1)), self.recipe
        if panel and recipe:
            cells, quality, _ = references.prepared(cells, recipe, scale)
            return Query(cells, *take_genes(cells, panel.genes), quality, panel.warning, panel)
        if cells.genes is None or not self._extras["named"]:
            if cells.x.shape[1] != self._extras["width"] or (recipe and self._extras["named"]):
                raise InputError(
                    f"X has {cells.x.shape[1]} features, but BinnedClassifier is expecting "
                    f"{self._extras['width']} features as input. Pass the fitted columns"
                    + (", with their names." if self._extras["named"] else ".")
                )
            cells = references.numbered(cells, genes if self._extras["named"] else None)
        own = cells.genes or []
        wanted = [gene for gene, flag in zip(genes, used, strict=True) if flag] or genes
        cut = _cut_down(cells, recipe, "profile_means" in self._tensors)
        if (count := len(set(wanted) & set(own))) < _LEAST_MATCHED * len(wanted):
            if cut:
                raise InputError(f"Only {count} of the model's {len(wanted)} genes match. {cut}")
            raise few_genes_match(count, ("The model", wanted), (cells.title, own))
        quality = Quality(np.ones(len(cells.names), bool), np.ones(len(cells.names)))
        if recipe:
            cells, quality, _ = references.prepared(cells, recipe, scale)
        x, present = take_genes(cells, genes)
        warning = (
            f"{self._lacks(cells, present)} They were set to their training means. {cut or ''}"
        )
        return Query(
            cells, x, present, quality, warning.strip() if (used & ~present).any() else None
        )

    def labelled(self, source: Source, unmapped: str) -> Labelled:
        """Read labelled rows, as the training rows were."""
        parts = references.mapped(source.read(bool(self.recipe)), self.bins, unmapped)
        queries = [self.query(part) for part in parts]
        matrices = [references.filled(q.x, q.present, self.moments[0]) for q in queries]
        passed = np.concatenate([query.quality.passed for query in queries])
        return references.joined(parts, matrices, self.bins).keep(passed)

    @torch.no_grad()
    def logits(self, module: nn.Linear, query: Query) -> Tensor:
        """Return the logits (rows, types), without the references' batch effects."""
        if query.adapted:
            logits = torch.from_numpy(query.adapted(query.x)[0]).to(module.weight)
        elif query.panel:
            logits = torch.from_numpy(query.panel.linear.logits(query.x)).to(module.weight)
        else:
            logits = self._fitted_logits(module, query)
        return self.discounted(logits, query)

    def discounted(self, logits: Tensor, query: Query) -> Tensor:
        """Flatten the logits of cells with too few genes. Those with none favour no type."""
        evidence = logits.new_tensor(query.quality.evidence)[:, None]
        return torch.where(logits.isfinite(), logits * evidence, logits)

    def _fitted_logits(self, module: nn.Linear, query: Query) -> Tensor:
        absent = module.weight.new_tensor(self.moments[0] * ~query.present)
        blocks = (as_torch(query.x[at], module.weight) for at in row_blocks(query.x))
        return torch.cat([block @ module.weight.T for block in blocks]) + module(absent)


def _cut_down(cells: Cells, recipe: Recipe | None, profiled: bool) -> str | None:
    """Say so if the query's genes are well known, but few."""
    if recipe is None or recipe.shares is None or not cells.genes:
        return None
    known, count = pd.Index(cells.genes).isin(recipe.shares.index).mean(), len(cells.genes)
    if known < 0.5 or 2 * count > len(recipe.shares):
        return None
    return (
        f"{cells.title} has only {count:,} genes, against the references' {len(recipe.shares):,}, "
        "so it looks cut down to its variable genes or to a panel. "
        + ("Pass all its genes if it has more." if profiled else REFIT)
    )


def plain_parameters(parameters: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's settings as JSON can hold them."""
    kept = {n: v for n, v in parameters.items() if n not in ("label_map", "device")}
    return {name: np.asarray(value).tolist() for name, value in kept.items()}
