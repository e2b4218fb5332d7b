"""A matrix from elsewhere may not be what it is taken for. These checks name the other reading."""

import math
import re
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.tables.names import loose_key

_SIMPLE = 12  # A fraction with no greater denominator may be a design's, such as a die's.
_SINGLE = 1.2e-7  # The precision of float32, in which only small totals can be told.
# Words in an axis's name. scikit-learn's users call the true classes y_test.
_ROLE = re.compile(
    r"(?<![a-z])(?:(?P<true>tru(?:e|th)|actual|gold|ref|human|disease|y.?test)"
    r"|pred|judge|verdict|classifi|algorithm|model|^test$|rapid|screen|result|output|y.?hat)"
)


def refuse_margins(table: pd.DataFrame) -> None:
    """Raise if a table's last row or column holds the totals of the others."""
    for kind, own in (("column", table), ("row", table.T)):
        if own.shape[1] < 3 or loose_key(own.columns[-1]) not in ("all", "total", "sum"):
            continue
        values = own.to_numpy(float, na_value=np.nan)
        if np.allclose(values[:, :-1].sum(1), values[:, -1], rtol=0.01):
            raise InputError(
                f"The matrix's last {kind}, {own.columns[-1]!r}, holds the others' totals. Leave "
                "the totals out."
            )


def refuse_transposed(table: Any, predictions: Any) -> None:
    """Raise if the names of a table's axes say that its rows are the predictions.

    Where their words do not tell, an axis may have the name that the `predictions` have.
    """
    if isinstance(table, Mapping):
        for own in table.values():
            refuse_transposed(own, predictions)
    if not isinstance(table := getattr(table, "towards", table), pd.DataFrame):
        return
    names = {"rows": table.index.names[-1], "columns": table.columns.name}
    found = [_ROLE.search(str(name).lower()) for name in names.values()]
    rows, columns = (0 if word is None else 1 if word["true"] else -1 for word in found)
    if (
        rows == columns
        and all(names.values())
        and isinstance(predictions, pd.Series | pd.DataFrame)
    ):
        used = [*pd.DataFrame(predictions).columns, *predictions.index.names]
        rows, columns = (-(name in used) for name in names.values())
    if columns > rows:
        said = " and ".join(f"its {axis} {name!r}" for axis, name in names.items() if name)
        raise InputError(
            f"A matrix's rows are the true classes, but this one calls {said}. If its rows are "
            "the predictions, transpose the counts. If they are the true classes, call them "
            "'true' and any name of the columns 'predicted'."
        )


def remedy(matrices: np.ndarray, tolerance: float) -> str:
    """Say what matrices (draws, C, J) whose rows do not sum to 1 may be."""
    if (np.abs(matrices.sum(-1) / 100 - 1) <= tolerance).all():
        return (
            "If it holds percentages, divide by 100. If it counts 100 cases of each class, give "
            "it as matrix_prior (--dirichlet)."
        )
    for total in (1, 100):
        if (np.abs(matrices.sum(-2) / total - 1) <= tolerance).all():
            return (
                f"Its columns sum to {total}. If they are the true classes, transpose it. If they "
                "are the predictions, it holds predictive values, which change with the shares: "
                "give the counts as matrix_prior (--dirichlet)."
            )
    if (np.abs(matrices.sum((1, 2)) - 1) <= tolerance).all():
        return "The whole table does. Give the counts behind it as matrix_prior (--dirichlet)."
    return "If it holds counts or concentrations, give it as matrix_prior (--dirichlet)."


def refuse_ratios(matrix: np.ndarray) -> None:
    """Raise if a fixed matrix's rates are plainly ratios of counts.

    Short decimals and simple fractions are not, and nor is one accuracy for all classes.
    """
    if np.abs(matrix - matrix.round(4)).max() < _SINGLE:
        return
    for most, precision in ((300, _SINGLE), (10**5, 1e-13)):
        rows = [[Fraction(rate).limit_denominator(most) for rate in row] for row in matrix]
        totals, peaks = [math.lcm(*(p.denominator for p in row)) for row in rows], {*map(max, rows)}
        counted = max(totals) <= most and np.abs(matrix - np.array(rows, float)).max() < precision
        odd = any(peak.denominator > _SIMPLE and 10**4 % peak.denominator for peak in peaks)
        if counted and odd and len(peaks) > 1:
            raise InputError(
                f"The rows of matrix are counts divided by {listing(totals)}, or by multiples of "
                "those. If they come from validated cases, give the counts as matrix_prior "
                "(--dirichlet), so that the intervals include their error. If they are exact, "
                "round them to 4 decimals."
            )


def refuse_unordered(classes: Sequence[Name], matrix: Any) -> None:
    """Raise for a matrix without names, if the classes came out of order and that matters."""
    numbers = all(isinstance(name, int) for name in classes)
    order = np.argsort([name if numbers else str(name) for name in classes])
    square = isinstance(matrix, np.ndarray) and matrix.shape == (len(order), len(order))
    if (np.diff(order) > 0).all() or (square and np.allclose(matrix, matrix[np.ix_(order, order)])):
        return
    raise InputError(
        f"The matrix has no names. Its rows may be the classes as they came, {listing(classes)}, "
        f"or sorted as scikit-learn's are, {listing(classes[at] for at in order)}. Pass it as a "
        "DataFrame, or give classes in its order."
    )


def refuse_other_form(verdicts: bool, earlier: bool) -> None:
    """Raise unless the predictions and those of an earlier fit are both verdicts, or neither."""
    if verdicts != earlier:
        then, now = ("verdicts", "probabilities")[:: 1 if earlier else -1]
        raise InputError(
            f"The fit that gives the matrix was of {then}, but these predictions are {now}, whose "
            "matrix is another. Give both in one form."
        )


def refuse_probabilities() -> NoReturn:
    """Raise for probabilities beside a matrix that is not known to be theirs."""
    raise InputError(
        "The predictions are probabilities, and the matrix may be that of verdicts. If it is, as "
        "a confusion matrix or a sensitivity is, pass each row's verdict in place of its "
        "probabilities. If its rows are each class's mean probabilities, pass whole_score=False "
        "(--no-whole-score)."
    )
