"""Find gene expression, tell counts from logs, and prepare it as in the supplement's section 4."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from torchgb.core.errors import InputError, listing
from torchgb.core.tables.names import key
from torchgb.methods.binned.data.logs import BASES, base_of_counts
from torchgb.methods.binned.data.matrices import Matrix, Stored, blocks, stacked, summed
from torchgb.methods.binned.solver.design import moments, reciprocal

TOTAL = 1e4
PER_TOTAL = ", taken to be per 10,000"
_HIGHEST_LOG = 20.0  # log2 of a million.
_SPAN = 0.3


class Scale(NamedTuple):
    """What a matrix's values are."""

    base: float | None  # Of the logs, if they are logs.
    per_total: bool  # Whether they are taken to be per 10,000 already.
    found: str
    counted: bool = False  # Whether each cell's amounts are multiples of that of one count.
    guessed: bool = False  # Whether nothing showed the base.


class Normalised(NamedTuple):
    x: Matrix  # log(1 + counts per 10,000), as CSR in float32.
    expressed: np.ndarray  # Each cell's number of genes.
    mitochondrial: np.ndarray  # Each cell's percentage of such counts.
    shares: np.ndarray  # Each gene's mean share of a cell's counts.


def choose_matrix(
    title: str,
    data: Any,
    layer: str | None,
    gene_column: str | None,
    expression: bool,
    check: Callable[[Any], Matrix] | None = None,
) -> tuple[Matrix, list[str], str]:
    """Return one of AnnData's matrices, its genes, and a note that says which it is.

    The first that is not scaled is taken: X or raw, whichever has more genes, and then the layers,
    those named for counts first. A backed matrix is read, unless there is a `check` for its blocks.
    """
    names = sorted(
        (name for name in data.layers if name), key=lambda name: "count" not in name.lower()
    )
    places = {"X": data} if data.X is not None else {}
    if data.raw is not None:
        raw = {"raw": data.raw}
        places = raw | places if expression and data.raw.n_vars > data.n_vars else places | raw
    places |= {name: data for name in names if name not in places}
    if not places or (layer is not None and layer not in places):
        raise InputError(
            f"{title} has the matrices {listing(places)}. Name one as layer (--layer)."
        )
    first = None
    for name in [layer] if layer else places:
        x = places[name].X if name in ("X", "raw") else data.layers[name]
        if not (sparse.issparse(x) or isinstance(x, np.ndarray)):
            x = Stored(x, check) if check else x[:]
        x = x.tocsr() if sparse.issparse(x) else x
        first = first or (name, x)
        if not expression or not any(0 not in part.shape and part.min() < 0 for part in blocks(x)):
            break
    else:
        assert first is not None
        name, x = first
    var = places[name].var
    if gene_column is not None and gene_column not in var:
        raise InputError(
            f"{title} has no gene column {gene_column!r}, but {listing(var) or 'none'}. Check "
            "gene_column (--gene-column)."
        )
    genes = list(map(key, var.index if gene_column is None else var[gene_column]))
    return x, genes, f"{title}: read {name if name in ('X', 'raw') else f'the layer {name!r}'}."


def find_scale(title: str, x: Matrix) -> Scale:
    """Tell counts from logs and from other amounts, and refuse scaled values."""
    low, high, whole, samples, done = math.inf, -math.inf, True, [], 0
    stride = 1 + x.shape[0] // 1000
    for part in blocks(x):
        low, high = min(low, part.min()), max(high, part.max())
        whole = whole and _whole(part.data if sparse.issparse(part) else part)
        samples.append(sparse.csr_matrix(part[-done % stride :: stride], dtype=np.float32))
        done += part.shape[0]
    seen = f"values from {low:.3g} to {high:.3g}"
    sample = stacked(samples)
    if low >= 0 and (whole or high > _HIGHEST_LOG):
        found = f"{'counts' if whole else 'amounts that are not logs'} ({seen})"
        return Scale(None, False, found, whole or bool(base_of_counts(sample.log1p())))
    base, spread = _base(sample) if low >= 0 else (math.e, math.inf)
    steps = base_of_counts(sample) if low >= 0 else None
    if steps and spread > 1.01:
        base, normalised = steps
        if not normalised:
            return Scale(base, False, f"logs of counts that were not normalised ({seen})", True)
    # Unequal totals mean that genes were dropped after the cells were normalised. On a panel of
    # markers they are very unequal.
    totals = (_amounts(part, base).sum(1).max() for part in blocks(x))
    per_total = bool(low >= 0 and spread > 1.01 and all(total < 1.01 * TOTAL for total in totals))
    if not steps and ((spread > 10 and not per_total) or (spread > 1.01 and _unit_spread(sample))):
        how = " without centring" if low >= 0 else ""
        raise InputError(
            f"{title} has {seen}, so it looks scaled{how}. Give counts or log-normalised values, "
            "with layer= (--layer) if need be. For features that are not expression, pass "
            "preprocess=False (--no-preprocess)."
        )
    found = "log-normalised values" + PER_TOTAL * per_total
    return Scale(base, per_total, f"{found} ({seen})", bool(steps), not steps and spread > 1.01)


def least_counts(x: Matrix, scale: Scale) -> Matrix:
    """Return the fewest counts that the values can stand for."""
    x = _amounts(x, scale.base)
    if not scale.counted:
        return x.sign()
    x.data /= np.repeat(lowest(x), np.diff(x.indptr)[np.diff(x.indptr) > 0])
    return x


def lowest(x: Matrix) -> np.ndarray:
    """Return the lowest stored value of each sparse row that has one."""
    return np.minimum.reduceat(x.data, x.indptr[:-1][np.diff(x.indptr) > 0])


def normalise(x: Matrix, genes: list[str], scale: Scale, covered: float = 1.0) -> Normalised:
    """Bring counts or logs of any total to log(1 + counts per 10,000).

    Args:
        x: Cells by genes.
        genes: Their names.
        scale: What the values are.
        covered: The share of a cell's counts that these genes are expected to hold.
    """
    x = _amounts(x, scale.base)
    totals = np.asarray(x.sum(1)).ravel() / covered
    totals = np.full(x.shape[0], TOTAL) if scale.per_total else totals
    expressed = np.diff(x.indptr)
    x.data *= np.repeat(reciprocal(totals.astype(np.float32)), expressed)
    mitochondrial = 100 * (x @ np.char.startswith(np.char.upper(genes), "MT-").astype(np.float32))
    shares = np.asarray(x.sum(0)).ravel() / max(x.shape[0], 1)
    np.log1p(x.data * np.float32(TOTAL), out=x.data)
    return Normalised(x, expressed, mitochondrial, shares)


def _amounts(x: Matrix, base: float | None) -> Matrix:
    x = sparse.csr_matrix(x, dtype=np.float32, copy=True)
    x.eliminate_zeros()
    if base is not None:
        np.expm1(x.data * np.float32(math.log(base)), out=x.data)
    return x


def variability_ranks(x: Matrix) -> np.ndarray:
    """Rank genes by their variance over that of genes with a like mean. The most variable is 1.

    This is the "vst" of Stuart et al., "Comprehensive integration of single-cell data".
    """
    count, (mean, sd) = x.shape[0], moments(x)
    varying, expected = sd > 0, np.zeros_like(sd)
    if varying.any():
        expected[varying] = np.exp(_loess(np.log(mean[varying]), np.log(sd[varying])))
    inverse = reciprocal(expected)

    def beyond_zeros(part: Matrix) -> np.ndarray:
        centre, factor = mean[part.indices], inverse[part.indices]
        squares = (
            np.minimum((part.data - centre) * factor, count**0.5) ** 2 - (centre * factor) ** 2
        )
        return np.bincount(part.indices, squares, len(mean))

    total = count * (mean * inverse) ** 2 + summed(beyond_zeros, x)
    return pd.Series(-total).rank().to_numpy()


def _loess(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Fit local quadratics with tricube weights at some knots, and interpolate."""
    knots = np.union1d(np.quantile(x, np.linspace(0, 1, 30)), np.linspace(x.min(), x.max(), 30))
    heights = []
    for knot in knots:
        offset = (x - knot) / max(np.quantile(abs(x - knot), max(_SPAN, min(20 / len(x), 1))), 1e-9)
        root = (1.000001 - np.minimum(abs(offset), 1) ** 3) ** 1.5
        heights.append(np.linalg.lstsq(np.vander(offset, 3) * root[:, None], y * root)[0][-1])
    return np.interp(x, knots, heights)


def _whole(values: np.ndarray) -> bool:
    parts = np.array_split(values, 1 + values.size // 2**22)
    return values.dtype.kind != "f" or all((part == np.rint(part)).all() for part in parts)


def _base(rows: Matrix) -> tuple[float, float]:
    """Return the base of the logs, and the ratio that it gives of high to low cell totals."""
    sample = rows.astype(float)
    spreads = {}
    for base in BASES:
        totals = np.asarray((sample * math.log(base)).expm1().sum(1)).ravel()
        low, high = np.quantile(totals[totals > 0], [0.1, 0.9]) if totals.any() else (1, 1)
        spreads[base] = high / low
    base = next((base for base, spread in spreads.items() if spread < 1.01), math.e)
    return base, spreads[base]


def _unit_spread(rows: Matrix) -> bool:
    """Whether the commonly expressed genes all have about the sd, or root mean square, of 1."""
    common = rows[:, np.flatnonzero(rows.getnnz(0) >= max(0.2 * rows.shape[0], 10))]
    if common.shape[1] < 10:
        return False
    mean, sd = moments(common)
    return any(np.quantile(np.abs(size - 1), 0.75) < 0.06 for size in (sd, np.hypot(mean, sd)))
