"""Join labelled sources into one matrix, and bring later ones to the same genes."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from torchgb.core.errors import InputError, listing
from torchgb.methods.binned.data.cells import Cells, few_genes_match, take_genes
from torchgb.methods.binned.data.expression import (
    Normalised,
    Scale,
    find_scale,
    normalise,
    variability_ranks,
)
from torchgb.methods.binned.data.label_map import UNMAPPED, Bins, factorized
from torchgb.methods.binned.data.matrices import Matrix, Shard, by_row, locally, stacked

_LEAST_SHARED = 0.25  # Of the genes of the reference that has fewest.
_PANEL = 0.9  # Genes that hold less than this share of the references' counts are a panel.


@dataclass(frozen=True)
class Recipe:
    """How expression is prepared. `shares` is each gene's share of the references' counts."""

    n_genes: int | None
    min_genes: int
    max_mito: float
    shares: pd.Series | None = None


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


def prepared(
    cells: Cells, recipe: Recipe, scale: Scale | None = None
) -> tuple[Cells, np.ndarray, pd.Series]:
    """Return normalised cells, whether each passes the filters, and each gene's share of counts.

    A block of a file is given the whole file's `scale`.
    """
    genes, covered = cells.genes or [], 1.0
    if recipe.shares is not None:
        covered = recipe.shares[recipe.shares.index.isin(genes)].sum() / recipe.shares.sum()
        covered = covered if 0 < covered < _PANEL and len(genes) < len(recipe.shares) else 1.0
    if isinstance(cells.x, Shard):
        found, scale = _normalised_shards(cells.title, cells.x, genes, covered)
    else:
        scale = scale or find_scale(cells.title, cells.x)
        found = normalise(cells.x, genes, scale, covered)
    notes = [*cells.notes, f"{cells.title} holds {scale.found}."]
    if covered < 1:
        notes.append(
            f"Its genes hold {covered:.0%} of the references' counts. Totals allow for that."
        )
    passed = (found.expressed > recipe.min_genes) & (found.mitochondrial < recipe.max_mito)
    shares = pd.Series(found.shares, genes)
    return replace(cells, x=found.x, notes=notes), passed, shares[~shares.index.duplicated()]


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
    message = (
        f"{(~passed).sum()} of the {len(passed)} cells of {cells.title} have at most "
        f"{recipe.min_genes} genes, or at least {recipe.max_mito:g}% mitochondrial counts"
    )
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
        [f"{label!r}" + f" in {owner}" * (owner is not None) for label, owner in lost]
    ).value_counts()
    listed = ", ".join(f"{name} ({count})" for name, count in counts[:30].items())
    message = (
        f"{len(lost)} rows have labels that the map lacks: {listed}{', ...' * (len(counts) > 30)}."
    )
    if unmapped == "error" or not any(found.any() for found in known):
        remedy = ", or leave those rows out with unmapped='drop' (--unmapped drop)" * (
            unmapped == "error"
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
        if len(shared) < _LEAST_SHARED * min(map(len, lists)):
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
