"""Join labelled sources into one matrix, and bring later ones to the same genes."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from torchgb.core.errors import InputError, listing
from torchgb.methods.binned.data.cells import Cells, few_genes_match, take_genes
from torchgb.methods.binned.data.expression import (
    PER_TOTAL,
    Normalised,
    Scale,
    find_scale,
    normalise,
    variability_ranks,
)
from torchgb.methods.binned.data.label_map import UNMAPPED, Bins, factorized
from torchgb.methods.binned.data.matrices import Matrix, Shard, by_row, locally, stacked

LEAST_SHARED = 0.25  # Of the genes of the reference that has fewest.
# Where genes hold less than these shares of the references' counts, a cell's total allows for the
# others, and is then only a guess.
_PART, _PANEL = 0.9, 0.5
_NARROW = 5000  # Fewer genes than this are no whole transcriptome.
_USUAL_MIN_GENES, _USUAL_GENES = 200, 1000  # The limit for whole cells, and what a sound one has.
_FALSE_ALARMS = 0.01  # Among a panel's cells that are just good enough on all their genes.


@dataclass(frozen=True)
class Recipe:
    """How expression is prepared. `shares` is each gene's share of the references' counts."""

    n_genes: int | None
    min_genes: int
    max_mito: float
    min_panel_genes: int | None = None  # For narrow sources, if the references were panels.
    shares: pd.Series | None = None


class Quality(NamedTuple):
    passed: np.ndarray  # Whether each cell passes the filters.
    evidence: np.ndarray  # Its share, up to 1, of the genes that it needs to pass.


@dataclass(frozen=True)
class Labelled:
    x: Matrix
    codes: np.ndarray  # Each row's bin.
    datasets: np.ndarray
    covariates: np.ndarray | None

    def keep(self, chosen: np.ndarray) -> "Labelled":
        """Keep the rows at which a mask is true."""
        if chosen.all():
            return self
        covariates = None if self.covariates is None else self.covariates[chosen]
        return Labelled(self.x[chosen], self.codes[chosen], self.datasets[chosen], covariates)


def allowing_for_panels(parts: list[Cells], recipe: Recipe, warnings: list[str]) -> Recipe:
    """Lower the usual `min_genes` for references that were cut down, if it would drop many cells.

    What the cells had on all genes is unknown, so the median cell is taken to be a sound one.
    """
    limits = []
    for part in parts:
        if recipe.min_genes == _USUAL_MIN_GENES < part.x.shape[1] < _NARROW:
            expressed = by_row(lambda x: np.asarray((x > 0).sum(1)).ravel(), part.x)
            if (failing := (expressed <= recipe.min_genes).mean()) > 0.25:
                limits.append(int(np.median(expressed) * recipe.min_genes / _USUAL_GENES))
                warnings.append(
                    f"{part.title} has only {part.x.shape[1]:,} genes, and {failing:.0%} of its "
                    f"cells express at most {recipe.min_genes}, so it was taken for a panel. Its "
                    f"cells need over {limits[-1]} genes, and max_mito does not apply. Pass all "
                    "its genes if it has more, even for a query that lacks them, or set another "
                    "min_genes (--min-genes)."
                )
    return replace(recipe, min_panel_genes=min(limits, default=None))


def _least_expressed(least: int, shares: np.ndarray, measured: np.ndarray) -> float:
    """Return the limit on the `measured` genes that `least` is on all of them.

    A cell at that limit has Poisson counts with these `shares`, and the depth that shows so many.
    """
    from scipy.optimize import brentq
    from scipy.stats import binom

    def shown(log_depth: float) -> np.ndarray:
        return -np.expm1(-np.exp(log_depth) * shares)

    if not 0 < least < shown(30).sum():
        return least * measured.mean()
    chances = shown(brentq(lambda log_depth: shown(log_depth).sum() - least, -30, 30))
    return max(binom.ppf(_FALSE_ALARMS, least, chances[measured].sum() / chances.sum()) - 1, 0)


def prepared(
    cells: Cells, recipe: Recipe, scale: Scale | None = None
) -> tuple[Cells, Quality, pd.Series]:
    """Return normalised cells, their quality, and each gene's share of counts.

    A block of a file is given the whole file's `scale`.
    """
    genes, covered = cells.genes or [], 1.0
    least: float = recipe.min_genes
    max_mito = recipe.max_mito
    if recipe.min_panel_genes is not None and len(genes) < _NARROW:
        least, max_mito = recipe.min_panel_genes, np.inf
    if recipe.shares is not None and len(genes) < len(recipe.shares):
        measured = recipe.shares.index.isin(genes)
        if 0 < (held := recipe.shares[measured].sum() / recipe.shares.sum()) < _PART:
            covered = held
        if covered < 1 or 2 * measured.sum() < len(measured):
            least = _least_expressed(int(least), recipe.shares.to_numpy(), measured)
    if isinstance(cells.x, Shard):
        found, scale = _normalised_shards(cells.title, cells.x, genes, covered)
    else:
        scale = scale or find_scale(cells.title, cells.x)
        if covered < _PANEL and scale.guessed:
            raise InputError(
                f"{cells.title} is a panel whose values may be natural logs, or logs to another "
                "base such as 2: neither its cells' totals nor steps of whole counts show which. "
                "Give counts, or undo the logs, with expm1(x) or 2**x - 1."
            )
        if covered < _PANEL:  # The total to which it was once normalised cannot be told.
            scale = scale._replace(per_total=False, found=scale.found.replace(PER_TOTAL, ""))
        found = normalise(cells.x, genes, scale, covered)
    notes = [*cells.notes, f"{cells.title} holds {scale.found}."]
    if covered < 1:
        notes.append(
            f"Its genes hold {covered:.0%} of the references' counts. Totals allow for that."
        )
    passed = (found.expressed > least) & ((found.mitochondrial < max_mito) | (covered < _PANEL))
    shares = pd.Series(found.shares, genes)
    quality = Quality(passed, np.minimum(found.expressed / (least + 1), 1))
    return replace(cells, x=found.x, notes=notes), quality, shares[~shares.index.duplicated()]


def _normalised_shards(
    title: str, x: Shard, genes: list[str], covered: float
) -> tuple[Normalised, Scale]:
    """Each shard's values are judged by themselves, as a file's are."""
    with x.ranks.together():
        scale = find_scale(title, x.local) if x.own.any() else Scale(None, False, "")
    own = normalise(x.local, genes, scale, covered)
    texts, shares = zip(*x.ranks.gather((scale.found, own.shares * x.own.mean())), strict=True)
    quality = by_row(lambda _: np.stack([own.expressed, own.mitochondrial], 1), x)
    found = Normalised(replace(x, local=own.x), quality[:, 0], quality[:, 1], sum(shares))
    return found, scale._replace(found=" and ".join(filter(None, dict.fromkeys(texts))))


def filtered(cells: Cells, passed: np.ndarray, recipe: Recipe, warnings: list[str]) -> Cells:
    """Leave out the cells that fail the filters, and say so."""
    why = f"at most {recipe.min_genes} genes, or at least {recipe.max_mito:g}% mitochondrial counts"
    if recipe.min_panel_genes is not None and cells.x.shape[1] < _NARROW:
        why = f"at most {recipe.min_panel_genes} genes"
    message = f"{(~passed).sum()} of the {len(passed)} cells of {cells.title} have {why}"
    remedy = "Change min_genes (--min-genes) or max_mito (--max-mito) to keep them."
    if not passed.any():
        raise InputError(f"{message}. {remedy}")
    if passed.mean() < 0.75:
        warnings.append(f"{message}, and were left out. {remedy}")
    elif not passed.all():
        cells.notes.append(f"{message}, and were left out.")
    return cells.keep(passed)


def mapped(parts: list[Cells], bins: Bins, unmapped: str) -> list[Cells]:
    """Refuse the labels that the map lacks, or leave their rows out."""
    known = [bins.codes(part.labels, part.datasets) != UNMAPPED for part in parts]
    lost = [
        (label, dataset)
        for part, found in zip(parts, known, strict=True)
        for label, dataset in zip(
            part.labels[~found].tolist(), part.datasets[~found].tolist(), strict=True
        )
    ]
    if not lost:
        return parts
    counts = pd.Series(
        [f"{label!r}" + (f" in {owner}" if owner is not None else "") for label, owner in lost]
    ).value_counts()
    listed = ", ".join(f"{name} ({count})" for name, count in counts[:30].items())
    more = ", ..." if len(counts) > 30 else ""
    message = f"{len(lost)} rows have labels that the map lacks: {listed}{more}."
    if unmapped == "error" or not any(found.any() for found in known):
        remedy = (
            ", or leave those rows out with unmapped='drop' (--unmapped drop)"
            if unmapped == "error"
            else ""
        )
        raise InputError(f"{message} Add them to the label map{remedy}.")
    kept = [part.keep(found) for part, found in zip(parts, known, strict=True) if found.any()]
    kept[-1].notes.append(f"{message} They were left out.")
    return kept


def shared_genes(parts: list[Cells]) -> list[str]:
    """Return the genes that every source has once, in the first one's order."""
    lists = [part.genes or [] for part in parts]
    shared = pd.Index(lists[0])
    for part, genes in zip(parts, map(pd.Index, lists), strict=True):
        if genes.has_duplicates:
            twice = genes[genes.duplicated()].unique()
            part.notes.append(
                f"{part.title} has the genes {listing(twice)} twice. They were left out."
            )
        shared = shared[shared.isin(genes[~genes.duplicated(keep=False)])]
        if len(shared) < LEAST_SHARED * min(map(len, lists)):
            raise few_genes_match(
                len(shared), (parts[0].title, lists[0]), (part.title, list(genes))
            )
    if len(shared) < max(map(len, lists)):
        parts[-1].notes.append(
            f"{len(shared):,} genes are in every reference. The others were left out."
        )
    return list(shared)


def most_variable(parts: list[Cells], genes: list[str], count: int | None) -> list[str]:
    """Return the genes with the best mean rank over the data sets."""
    if count is None or count >= len(genes):
        return genes
    total = np.zeros(len(genes))
    for part in parts:
        x, (codes, names) = take_genes(part, genes)[0], factorized(part.datasets)
        total += sum(variability_ranks(x[codes == at]) for at in range(len(names)))
    parts[-1].notes.append(f"The {count:,} most variable genes were kept.")
    return [genes[at] for at in np.argsort(total, kind="stable")[:count]]


def joined(parts: list[Cells], matrices: list[Matrix], bins: Bins) -> Labelled:
    """Stack the sources' rows."""
    codes = np.concatenate([bins.codes(part.labels, part.datasets) for part in parts])
    datasets = np.concatenate([part.datasets.astype(object) for part in parts])
    given = [part.covariates for part in parts if part.covariates is not None]
    return Labelled(stacked(matrices), codes, datasets, np.vstack(given) if given else None)


def numbered(cells: Cells, genes: list[str] | None = None) -> Cells:
    """Name the columns by position."""
    return replace(cells, genes=genes or list(map(str, range(cells.x.shape[1]))))


def filled(x: Matrix, present: np.ndarray, mean: np.ndarray) -> Matrix:
    """Put the training mean in the columns that a source lacks."""
    row = (mean * ~present).astype(x.dtype)
    if not row.any():
        return x
    if isinstance(x, Shard):
        return locally(lambda local: filled(local, present, mean), x)
    ones = sparse.csr_matrix(np.ones((x.shape[0], 1), x.dtype))
    return x + (ones @ sparse.csr_matrix(row) if sparse.issparse(x) else row)
