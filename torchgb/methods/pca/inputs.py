"""From a user's table to its spectrum. Nothing is left out unless the user says so."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name, to_numpy
from torchgb.core.tables.columns import Columns, read_beside, read_columns
from torchgb.core.tables.names import positions
from torchgb.infer.calibration.design import Design, read_design
from torchgb.methods.pca.imputation import impute

MISSING = ("error", "drop-rows", "drop-columns", "impute")
CONSTANT = ("error", "drop")


@dataclass(frozen=True)
class Prepared:
    table: Columns
    response: Tensor | None  # (n,)
    width: int  # The columns that were given.
    notes: list[str]
    warnings: list[str]
    design: Design
    weights: Tensor  # (n,), with mean 1
    expected: Tensor  # (n, p): the table, with any gaps' expected values in place of draws
    widening: float  # What the gaps cost.


@dataclass(frozen=True)
class Spectrum:
    """The table, centred and scaled, is `rows @ basis.T`. Its rank is r."""

    centre: Tensor  # (p,)
    scale: Tensor  # (p,)
    rows: Tensor  # (n, r): all the scores.
    values: Tensor  # (r,): the eigenvalues of X'WX.
    basis: Tensor  # (p, r)
    weights: Tensor  # (n,)

    @property
    def null(self) -> int:
        """The number of dimensions that the rows do not reach."""
        return self.basis.shape[0] - self.basis.shape[1]


def prepare(
    x: Any,
    response: Any,
    *,
    components: int,
    ignore: Sequence[Name] | Name,
    missing: str,
    constant: str,
    scale: bool,
    device: torch.device | None,
    sampling: Mapping[str, Any],
) -> Prepared:
    """Set the response aside, and deal with columns that PCA cannot take.

    `sampling` has the weights, clusters, strata and lags. The first three may name columns.
    Its "kind" says under which name the weights were given.
    """
    checks.one_of("missing", missing, MISSING)
    checks.one_of("constant", constant, CONSTANT)
    ignore = [ignore] if isinstance(ignore, str | int) else list(ignore)
    table = read_columns(x, "x", device)
    sampling = dict(sampling)
    for name in ("weights", "clusters", "strata"):
        if isinstance(column := sampling[name], str):
            (at,) = positions(f"{name} (--{name})", [column], table.names)
            sampling[name], ignore = x.iloc[:, at], [*ignore, table.names[at]]
    design = read_design(
        sampling["clusters"],
        sampling["strata"],
        sampling["lags"],
        table.rows if table.named else None,
    )
    design.check_rows(len(table.rows))
    weights = torch.ones_like(table.values[:, 0])
    if sampling["weights"] is not None:
        weights = read_beside(sampling["weights"], table, "weights")[:, 0]
        if bad := table.rows_where(~(weights > 0) | weights.isinf()):
            raise InputError(
                f"weights must be above 0, but are not in the rows {listing(bad)}. Correct them, "
                "or leave those out."
            )
        design.weighted(sampling["kind"], weights).check_weights("repeat the rows")
    y, width, notes, warnings = None, len(table.names), [], []
    if isinstance(response, str | int):
        y, ignore = table.select([response], "response (--response)"), [*ignore, response]
        y.refuse_text("The response must be numbers. Recode it.")
    elif response is not None:
        y = replace(table, values=read_beside(response, table, "response"), names=["response"])
    table = table.without(ignore, "ignore (--ignore-column)")
    table.refuse_text(
        "Leave them out with ignore= (--ignore-column), or name the rows by one with --id-column."
    )

    parts = [table] if y is None else [table, y]
    for part in parts:
        part.refuse(part.values.isinf(), "infinite values", "Correct them, or make them missing.")
    if missing == "drop-rows":
        whole = ~torch.cat([part.values for part in parts], 1).isnan().any(1)
        if dropped := table.rows_where(~whole):
            notes.append(
                f"{len(dropped)} rows with missing values were left out: {listing(dropped)}."
            )
        table, y = table.keep_rows(whole), y and y.keep_rows(whole)
        design, weights = design.at(whole.cpu()), weights[whole]
    elif missing == "drop-columns" and (gaps := table.where(table.values.isnan().any(0))):
        notes.append(f"{len(gaps)} columns with missing values were left out: {listing(gaps)}.")
        table = table.without(gaps, "missing")
    by_rows = "Leave those rows out with missing='drop-rows' (--missing drop-rows)"
    others = "or those columns with 'drop-columns', or fill the gaps with 'impute'"
    if missing != "impute":
        table.refuse(table.values.isnan(), "missing values", f"{by_rows}, {others}.")
    if y is not None:
        y.refuse(y.values.isnan(), "missing values", f"{by_rows}.")

    gaps_at = table.values.isnan()
    if gaps_at.any():
        bare = gaps_at & (gaps_at.all(1, keepdim=True) | ((~gaps_at).sum(0) < 3))
        table.refuse(
            bare,
            "too few values to fill their gaps from",
            "Leave out empty rows, and columns with under three values.",
        )
    flat = []
    if len(table.rows) > 2:
        first = table.values.gather(0, gaps_at.byte().argmin(0, keepdim=True))  # That is no gap.
        flat = table.where(((table.values == first) | gaps_at).all(0))
    remedy = "Leave them out with constant='drop' (--constant drop)."
    if flat and constant == "drop":
        notes.append(f"{len(flat)} constant columns were left out: {listing(flat)}.")
        table = table.without(flat, "constant")
    elif flat and scale:
        raise InputError(
            f"The columns {listing(flat)} are constant, and cannot be scaled. {remedy}"
        )
    elif flat:
        warnings.append(
            f"The columns {listing(flat)} are constant, so their loadings are 0. {remedy}"
        )
    if len(table.rows) < 3 or len(table.names) < 2:
        raise InputError(
            f"PCA needs at least 3 rows and 2 columns, but has {len(table.rows)} and "
            f"{len(table.names)}. {' '.join(notes)}{(' ' if notes else '')}Give it more."
        )
    if y is not None and (y.values == y.values[0]).all():
        raise InputError(f"The response {y.names[0]!r} is constant. Choose another (--response).")
    expected, widening, size = table.values, 1.0, len(table.names)
    if count := int(table.values.isnan().sum()):
        known = torch.cat([part.values for part in (table, y) if part is not None], 1)
        drawn, expected, widening = impute(known, components, size, scale)
        table, expected = replace(table, values=drawn[:, :size]), expected[:, :size]
        notes.append(
            f"{count:,} gaps ({count / expected.numel():.0%} of the cells) were filled from the "
            f"other columns, which widens calibrated intervals {widening:.2f} times. That assumes "
            "that a value is not missing because of its own size."
        )
    return Prepared(
        table,
        None if y is None else y.values[:, 0],
        width,
        notes,
        warnings + design.notes(),
        design,
        weights / weights.mean(),
        expected,
        widening,
    )


def decompose(table: Columns, weights: Tensor, components: int, scale: bool) -> Spectrum:
    """Take the SVD. Each eigenvector's largest entry is made positive."""
    x = table.values
    centre, roots = weights @ x / len(x), weights.sqrt().unsqueeze(1)
    standard = (x - centre).mul_(roots)
    spread = standard.norm(dim=0) / math.sqrt(len(x) - 1) if scale else torch.ones_like(centre)
    standard /= spread
    left, singular, right = torch.linalg.svd(standard, full_matrices=False)
    # Below the first level lies the SVD's own rounding, and below the second, the input's.
    kept = int((singular > singular[0] * max(x.shape) * torch.finfo(x.dtype).eps).sum())
    rounding = torch.finfo(table.dtype).eps * (x / spread).norm() / math.sqrt(min(x.shape))
    rank = min(int((singular > 4 * rounding).sum()), kept, len(x) - 1)
    if components >= rank:
        raise _too_many(table, standard, components, rank)
    basis = right[:kept].T
    signs = basis.gather(0, basis.abs().argmax(0, keepdim=True)).sign()
    rows = left[:, :kept] * (singular[:kept] * signs) / roots
    return Spectrum(centre, spread, rows, singular[:kept].square(), basis * signs, weights)


def _too_many(table: Columns, standard: Tensor, components: int, rank: int) -> InputError:
    count, width = standard.shape
    cause = f"{count} rows of the {width} columns {listing(table.names, 4)}"
    if rank < min(count - 1, width):
        from scipy.linalg import qr

        spare = sorted(qr(to_numpy(standard), mode="r", pivoting=True)[1][rank:])
        cause = f"the columns {listing(table.names[at] for at in spare)} follow from the others"
    remedy = f"Set components (--components) to at most {rank - 1}"
    return InputError(
        f"components is {components}, but the table's rank is {rank} ({cause}), and the "
        "uncertainty comes from the variance that is left over. "
        f"{remedy if rank > 1 else 'Add columns that vary on their own'}."
    )
