"""Find the genes that a query never measured, but has as zeros, as after an outer join.

A gene's count over all cells is taken to be geometric, which leaves room for a large batch effect.
Its mean is that of some mixture of the types, at some depth, and both are fitted to the genes that
were seen. The other genes are zero either by chance or for being absent, and the share of absent
ones is fitted by maximum likelihood. That takes only genes that most types express, since a query
of few types truly lacks the others' markers.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError
from torchgb.methods.binned.data.cells import Cells, has_genes
from torchgb.methods.binned.data.expression import Scale, least_counts
from torchgb.methods.binned.data.matrices import Matrix, Stored, blocks, summed
from torchgb.methods.binned.solver.design import reciprocal

_LEAST_ABSENT = 0.05  # A donor, a protocol or a new type may well lack a smaller share of genes.
_LEAST_EVIDENCE = 10.0  # The log of the likelihood ratio.
_BROAD = 0.125  # Of a gene's highest rate, which three in four types reach if it marks none.
_LEAST_CELLS = 10  # In fewer, to keep only the genes that were seen biases each cell upwards.
_ROUNDS = 30


def without_padding(cells: Cells, scale: Scale, genes: pd.Index, rates: np.ndarray) -> Cells:
    """Drop the columns that are more likely absent than silent. `rates` is (types, `genes`)."""

    def by_gene(x: Matrix) -> np.ndarray:
        return np.asarray(least_counts(x, scale).sum(0, dtype=float)).ravel()

    own, known = pd.Index(cells.genes), has_genes(cells, genes) & rates.any(0)
    counts = np.sum([summed(by_gene, block) for block in blocks(cells.x)], axis=0)
    at, rates = own.get_indexer_for(genes[known]), rates[:, known]
    broad = np.quantile(rates, 0.25, axis=0) >= _BROAD * rates.max(0)
    silent = np.ones(len(own))
    silent[at] = 1 / (1 + _expected(counts[at], rates, broad))
    share = _absent_share(counts[at[broad]] > 0, silent[at[broad]])
    kept = (counts > 0) | (share < (1 - share) * silent)
    if kept.all():
        return cells
    if len(cells.names) < _LEAST_CELLS:
        raise InputError(
            f"{cells.title} has far more genes that are zero in every cell than its depth "
            "explains. They may be silent, or never measured and filled in with zeros, and under "
            f"{_LEAST_CELLS} cells do not show which. Pass only the measured genes, or more cells."
        )
    note = (
        f"{cells.title} has far more genes that are zero in every cell than its depth explains. "
        f"{(~kept).sum():,} of them were taken as not measured."
    )
    x = cells.x.columns(kept) if isinstance(cells.x, Stored) else cells.x[:, kept]
    return replace(cells, x=x, genes=list(own[kept]), notes=[*cells.notes, note])


def _expected(counts: np.ndarray, rates: np.ndarray, broad: np.ndarray) -> np.ndarray:
    """Return each gene's mean count. A geometric count, if positive, exceeds 1 by that mean."""
    excess, seen = counts[counts > 0] - 1, rates[:, counts > 0]
    weights = np.ones(len(rates))
    for _ in range(_ROUNDS):
        weights *= seen @ (excess * reciprocal(weights @ seen)) * reciprocal(seen.sum(1))
    # A few markers may hold most of a cell's counts, and overstate its depth on the other genes.
    broad = broad[counts > 0]
    return weights @ rates * min(1, (excess[broad].sum() + 1) / ((weights @ seen)[broad].sum() + 1))


def _absent_share(seen: np.ndarray, silent: np.ndarray) -> float:
    """Return the share of absent genes, or 0 if none need be. `silent` is the chance of a zero."""
    shares = np.linspace(0, 1, 200, endpoint=False)
    gains = [
        seen.sum() * np.log1p(-share) + np.log1p(share * (1 / silent[~seen] - 1)).sum()
        for share in shares
    ]
    share = shares[np.argmax(gains)]
    return share if share >= _LEAST_ABSENT and max(gains) >= _LEAST_EVIDENCE else 0.0
