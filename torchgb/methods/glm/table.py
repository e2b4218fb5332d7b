"""Read the rows that a formula needs from a table, with the columns that stand beside them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError, listing
from torchgb.core.tables import factors
from torchgb.core.tables.names import key, plain, positions
from torchgb.core.tables.row_values import check_length, given_values, one_column
from torchgb.core.tables.totals import refuse_totals
from torchgb.methods.glm.formula import Parsed


class Table(NamedTuple):
    parsed: Parsed
    frame: pd.DataFrame  # The formula's columns.
    beside: dict[str, pd.Series]
    levels: factors.Levels
    available: list[str]  # What a dot in the formula stands for.
    notes: list[str]
    labelled: np.ndarray  # The rows that have a response. Without predictions, all do.

    def at(self, rows: np.ndarray) -> "Table":
        beside = {name: own[rows] for name, own in self.beside.items()}
        return self._replace(frame=self.frame[rows], beside=beside, labelled=self.labelled[rows])

    def numbers(self, name: str) -> np.ndarray | None:
        """Return one of the columns beside the formula's, if it was given."""
        return _numbers(self.beside[name], name) if name in self.beside else None


def read_table(formula: str, table: Any, beside: dict[str, Any], missing: str) -> Table:
    """`beside` has arguments of `regress`, each a column's name, a value per row, or None."""
    if not isinstance(table, pd.DataFrame) or not len(table):
        raise InputError("table must be a DataFrame with rows. Call regress(formula, table).")
    refuse_totals(table, "table")
    names, extra, taken = list(map(key, table.columns)), {}, []
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"The table has the columns {listing(twice)} twice. Rename them.")
    for name, value in beside.items():
        if isinstance(value, list) and len(value) == 1 < len(table):
            value = value[0]
        if isinstance(value, str):
            taken += positions(f"{name} (--{name.replace('_', '-')})", [value], names)
            extra[name] = table.iloc[:, taken[-1]]
        elif value is not None:
            values = given_values(name, value, table.index)
            check_length(name, values, len(table), "the table")
            extra[name] = one_column(name, values).set_axis(table.index)
    available = [name for at, name in enumerate(names) if at not in taken]
    parsed = Parsed(formula, available, pi="pi" not in map(str.casefold, names))
    used = list(dict.fromkeys(parsed.outcomes + parsed.predictors + parsed.strata))
    frame = table.iloc[:, positions("The formula", used, names)].set_axis(used, axis=1)

    levels = factors.find_levels(frame)
    typed, notes = factors.typed(frame, levels), []
    gaps = typed.isna().assign(
        **{f"({name})": own.isna().to_numpy() for name, own in extra.items()}
    )
    if "predicted" in extra:
        gaps = gaps.drop(columns=["(predicted)", *set(parsed.outcomes) - set(parsed.predictors)])
    kept = ~gaps.any(axis=1).to_numpy()
    if not kept.all():
        lost = list(map(plain, table.index[~kept]))
        said = f"{listing(gaps.columns[gaps.any()])} are missing in {len(lost)} of {len(kept)} rows"
        said += f" ({listing(lost, 3)})"
        if missing == "error" or not kept.any():
            remedy = "leave those rows out with missing='drop-rows' (--missing drop-rows)"
            if "predicted" not in extra and (gaps[parsed.outcomes].mean() > 0.5).any():
                remedy += ", or name a column that predicts the response as predicted (--predicted)"
            raise InputError(f"{said}. Take them out of the formula, or {remedy}.")
        notes.append(f"{said}, which were left out.")
    for name in extra.keys() & {"frequency_weights", "trials"}:
        amounts = _numbers(extra[name], name)
        if (wrong := kept & ~((amounts >= 0) & (amounts % 1 == 0))).any():
            raise InputError(
                f"{name} must be whole numbers of at least 0, but is not in the rows "
                f"{listing(map(plain, table.index[wrong]), 3)}. Correct those. For a survey, pass "
                "sampling_weights."
            )
        kept = kept & (amounts > 0)
        if not kept.any():
            raise InputError(f"{name} is 0 in every row. Check it.")
    if not kept.all():
        levels, extra = factors.find_levels(frame[kept]), {n: own[kept] for n, own in extra.items()}
        typed = factors.typed(frame[kept], levels)
    parsed.refuse_bare_logicals(typed, [name for name in used if frame[name].dtype.kind == "b"])
    labelled = typed[parsed.outcomes].notna().all(axis=1).to_numpy()
    return Table(parsed, typed, extra, levels, available, notes, labelled)


def _numbers(column: pd.Series, name: str) -> np.ndarray:
    return factors.typed(column.to_frame(name), {})[name].to_numpy(float, copy=True)
