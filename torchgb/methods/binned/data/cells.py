"""Rows of features with their names and labels, from arrays, tables or AnnData."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy import sparse

from torchgb.core.errors import InputError, listing
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.core.tables.columns import check_order, read_columns
from torchgb.core.tables.names import key
from torchgb.methods.binned.data.expression import choose_matrix
from torchgb.methods.binned.data.matrices import Matrix, Shard, Stored, blocks, locally


@dataclass(frozen=True)
class Cells:
    """One source's rows. Labels and data sets are None where they are not given."""

    title: str
    x: Matrix
    genes: list[str] | None
    names: pd.Index
    labels: np.ndarray
    datasets: np.ndarray
    covariates: np.ndarray | None
    notes: list[str] = field(default_factory=list)

    def keep(self, chosen: np.ndarray) -> Self:
        """Keep the rows at which a mask is true."""
        if chosen.all():
            return self
        parts = {
            name: getattr(self, name) for name in ("x", "names", "labels", "datasets", "covariates")
        }
        return replace(self, **{n: part[chosen] for n, part in parts.items() if part is not None})

    def blocks(self) -> Iterator[Self]:
        """Yield the rows of a stored matrix block by block, and any others at once."""
        done = 0
        for x in blocks(self.x):
            at, done = slice(done, done + x.shape[0]), done + x.shape[0]
            by_row = {name: getattr(self, name)[at] for name in ("names", "labels", "datasets")}
            yield replace(self, x=x, **by_row)


@dataclass(frozen=True)
class Source:
    """What a user passes. `y`, `dataset` and `covariates` may name columns of `x` or of its obs."""

    x: Any
    y: Any = None
    dataset: Any = None
    covariates: Any = None
    layer: str | None = None
    gene_column: str | None = None
    ranks: Ranks = ALONE
    streamed: bool = False  # Whether backed AnnData's matrix stays in its file.

    @property
    def annotated(self) -> bool:
        """Whether it holds AnnData."""
        own = any(map(is_anndata, self.x.values() if isinstance(self.x, Mapping) else [self.x]))
        return any(self.ranks.gather(own))

    def read(self, expression: bool) -> list[Cells]:
        """Return each source's rows. With `expression`, AnnData's counts or logs are sought out."""
        with self.ranks.together():
            tables = {"X": (self.x, self.dataset)}
            if isinstance(self.x, Mapping) and not sparse.issparse(self.x):
                named = all(isinstance(part, str | None) for part in (self.y, self.dataset))
                if not named or not (self.x or self.ranks.sharded):
                    raise InputError(
                        "Give a dict of data sets by name, and y as their label column's name."
                    )
                tables = {
                    str(n): (x, self.dataset or np.array(n, object)) for n, x in self.x.items()
                }
            parts = [
                self._one(title, x, dataset, expression)
                for title, (x, dataset) in tables.items()
                if not self.ranks.sharded or np.shape(x)[:1] != (0,)
            ]
        return _of_all_ranks(parts, self.ranks) if self.ranks.sharded else parts

    def _one(self, title: str, x: Any, dataset: Any, expression: bool) -> Cells:
        from sklearn.utils.validation import column_or_1d  # Slow to load, so not for every command.

        table = x.obs if is_anndata(x) else x if isinstance(x, pd.DataFrame) else None
        notes, genes, covariates = [], None, self.covariates
        by_name = isinstance(covariates, list) and all(isinstance(c, str) for c in covariates)
        if isinstance(dataset, str) and (table is None or dataset not in table):
            dataset = np.array(dataset, object)  # The one data set's name.
        taken = [part for part in (self.y, dataset) if isinstance(part, str)]
        taken += covariates if by_name else []
        if absent := [name for name in taken if table is None or name not in table]:
            raise InputError(
                f"{title} has no column {listing(absent)}, but "
                f"{listing([] if table is None else table) or 'none'}. Name the labels' column "
                "(--label-column), or pass the values."
            )
        if is_anndata(x):
            check = functools.partial(_matrix, title) if self.streamed else None
            x, genes, note = choose_matrix(
                title, x, self.layer, self.gene_column, expression, check
            )
            notes.append(note)
        elif table is not None:
            columns = read_columns(table.drop(columns=taken), title)
            columns.refuse_text(
                "Leave them out (--ignore-column), or name the rows by one (--id-column)."
            )
            x, genes = (
                columns.complete(title).to(columns.dtype).numpy(),
                list(map(key, columns.names)),
            )
        x = x if isinstance(x, Stored) else _matrix(title, x)
        names = pd.RangeIndex(x.shape[0]) if table is None else table.index

        def beside(part: Any, what: str) -> np.ndarray:
            if table is not None and isinstance(part, pd.Series):
                check_order(names, part.index)
            part = table[part] if table is not None and isinstance(part, str) else part
            part = np.asarray(part.cpu() if isinstance(part, torch.Tensor) else part)
            part = (
                np.broadcast_to(part, len(names))
                if not part.ndim
                else column_or_1d(part, warn=True)
            )
            if len(part) != len(names):
                raise InputError(
                    f"{what} has {len(part)} rows, but {title} {len(names)}. Give one each."
                )
            return part

        if covariates is not None:
            given = table[covariates] if table is not None and by_name else covariates
            covariates = read_columns(given, "covariates").complete("covariates").cpu().numpy()
            beside(covariates[:, 0], "covariates")
        labels, datasets = beside(self.y, "y"), beside(dataset, "dataset")
        if dataset is not None and pd.isna(datasets).any():
            rows = listing(names[pd.isna(datasets)])
            raise InputError(f"The rows {rows} of {title} have no data set. Give each one.")
        return Cells(title, x, genes, names, labels, datasets, covariates, notes)


def _of_all_ranks(parts: list[Cells], ranks: Ranks) -> list[Cells]:
    """Join the sources of one title, rank after rank. Everything but the features is exchanged."""
    everyone = ranks.gather({part.title: replace(part, x=part.x[:0].copy()) for part in parts})
    own, joined = {part.title: part.x for part in parts}, []
    for title in dict.fromkeys(title for theirs in everyone for title in theirs):
        held = {rank: theirs[title] for rank, theirs in enumerate(everyone) if title in theirs}
        first, *others = shards = list(held.values())
        forms = [
            (p.genes, p.x.shape, p.x.dtype, getattr(p.covariates, "shape", ())[1:]) for p in shards
        ]
        if any(form != forms[0] for form in forms):
            raise InputError(
                f"The shards of {title} differ in their columns, dtype or covariates. Give them "
                "the same, or pass each as a data set of its own name."
            )
        owner = np.repeat(list(held), [len(part.names) for part in shards])
        by_row = {
            name: np.concatenate([getattr(part, name) for part in shards])
            for name in ("labels", "datasets", "covariates")
            if getattr(first, name) is not None
        }
        whole = replace(first, names=first.names.append([part.names for part in others]), **by_row)  # type: ignore[arg-type]
        joined.append(replace(whole, x=Shard(own.get(title, first.x), owner, ranks)))
    if not joined:
        raise InputError("Every rank's shard is empty. Pass at least one row.")
    return joined


def has_genes(cells: Cells, genes: list[str] | pd.Index) -> np.ndarray:
    """Return whether each gene names exactly one column."""
    return pd.Index(genes).isin(pd.Index(cells.genes or []).drop_duplicates(keep=False))


def take_genes(cells: Cells, genes: list[str]) -> tuple[Matrix, np.ndarray]:
    """Return these columns, with zeros for those that are absent, and a mask of the present ones.

    A name that two columns share is no match for either.
    """
    if cells.genes is None or cells.genes == genes:
        return cells.x, np.ones(len(genes), bool)
    single = np.flatnonzero(~pd.Index(cells.genes).duplicated(keep=False))
    found = pd.Index(cells.genes)[single].get_indexer(genes)
    present = found >= 0

    def take(x: Matrix) -> Matrix:
        x = x[:, single[found[present]]]
        if sparse.issparse(x):
            columns = np.flatnonzero(present).astype(x.indices.dtype)[x.indices]
            whole = sparse.csr_matrix((x.data, columns, x.indptr), (x.shape[0], len(genes)))
            return whole.sorted_indices()
        whole = np.zeros((len(x), len(genes)), x.dtype)
        whole[:, present] = x
        return whole

    return locally(take, cells.x), present


def few_genes_match(
    count: int, first: tuple[str, list[str]], second: tuple[str, list[str]]
) -> InputError:
    """Explain that two lists of genes, each given with its owner, have little in common."""
    folded = {name.casefold() for name in first[1]} & {name.casefold() for name in second[1]}
    remedy = (
        "They match but for letter case, as mouse and human symbols do. If these are the same "
        "genes, rename them."
        if len(folded) > 2 * count
        else "Use one species and one kind of name. If AnnData's var holds the other kind, such as "
        "symbols beside Ensembl ids, name it with gene_column= (--gene-column)."
    )
    return InputError(
        f"Only {count} genes match. {first[0]} has {listing(first[1], 4)}; {second[0]} has "
        f"{listing(second[1], 4)}. {remedy}"
    )


def is_anndata(x: Any) -> bool:
    """Tell AnnData without importing it, and from a table that has a column called obs."""
    return all(hasattr(type(x), name) for name in ("obs", "var_names", "layers"))


def _matrix(title: str, x: Any) -> Matrix:
    from sklearn.utils.validation import check_array

    if isinstance(x, torch.Tensor):
        x = x.detach().cpu()
        x = x.float() if x.dtype in (torch.float16, torch.bfloat16) else x
        if x.layout == torch.strided:
            x = x.numpy()
        else:
            x = x.to_sparse_csr()
            x = sparse.csr_matrix((x.values(), x.col_indices(), x.crow_indices()), tuple(x.shape))
    # Counts need no more than float32.
    small = getattr(x, "dtype", np.dtype(float)).kind in "iub" and sparse.issparse(x)
    try:
        x = check_array(
            x, "csr", dtype=np.float32 if small else [np.float64, np.float32], input_name=title
        )
    except ValueError as error:
        raise InputError(f"{title} cannot be used. {error}") from error
    if not sparse.issparse(x):
        return x
    x = sparse.csr_matrix(x)
    if not x.has_canonical_format:
        x = x.copy()
        x.sum_duplicates()
    return x
