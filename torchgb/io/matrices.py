"""Read misclassification matrices from tables."""

from collections.abc import Sequence

import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.io.tables import without_row_numbers


def to_matrix(
    table: pd.DataFrame, columns: Sequence[str] | None, draw_column: str | None
) -> pd.DataFrame:
    """Index a matrix by its draws, if it has any, and its true classes.

    Args:
        table: From `read_table`. Either its first column holds the true classes and each other
            column is a predicted class, or it has a line per cell.
        columns: For a line per cell: those of the true class, the predicted class and the value.
        draw_column: The column that numbers the draws.
    """
    source, draw = table.attrs["source"], [draw_column] if draw_column else []
    if absent := [name for name in [*draw, *(columns or [])] if name not in table]:
        raise InputError(
            f"{source} has no column {listing(absent)}. Its columns are {listing(table.columns)}."
        )
    if (
        not columns
        and table.shape[1] > 1
        and pd.to_numeric(table.iloc[:, 1], errors="coerce").isna().all()
    ):
        table = without_row_numbers(table)
    others = [name for name in table.columns if name not in draw]
    if table.columns.has_duplicates or len(others) < 3:
        raise InputError(
            f"{source} has the columns {listing(table.columns)}. A matrix needs one for the true "
            "class, and then one for each predicted class."
        )
    keys, cells = [*draw, *(columns[:2] if columns else others[:1])], (columns or others)
    values = table[list(cells[2:] if columns else cells[1:])].apply(pd.to_numeric, errors="coerce")
    for name, bad in values.isna().items():
        if bad.any():
            hint = "" if columns else " For a line per cell, give --matrix-columns."
            raise InputError(
                f"{source}, line {bad.idxmax()}, column {name!r}: {table.at[bad.idxmax(), name]!r} "
                f"is not a number. Correct it.{hint}"
            )
    if (again := table.duplicated(keys)).any():
        twins = table[(table[keys] == table.loc[again.idxmax(), keys]).all(axis=1)]
        differing = [n for n in twins if n not in values and twins[n].dtype.kind != "f"]
        differing = [name for name in differing if twins[name].nunique() > 1]
        raise InputError(
            f"{source} holds several matrices: lines {listing(twins.index, 3)} are for one cell"
            + (f", and differ in {listing(differing)}" if differing else "")
            + ". Choose one with --where, or give --classifier-column or --draw-column."
        )
    matrix = values.set_axis(table.set_index(keys).index)
    if not columns:
        return matrix
    wide = pd.DataFrame(matrix.iloc[:, 0].unstack())
    for cell in wide.isna().stack().loc[lambda gap: gap].index[:1]:
        raise InputError(f"{source} has no line for the cell {listing(cell)}. Add one, even for 0.")
    return wide
