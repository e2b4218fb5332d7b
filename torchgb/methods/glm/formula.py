"""From a formula and a table to columns of numbers, in a way that a saved fit can repeat."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name
from torchgb.core.runtime import states
from torchgb.core.tables.names import plain
from torchgb.methods.glm import expressions

_GROUPS = (
    "regress fits no random effects such as (1|g). For rows that come in groups, pass clusters "
    "(--clusters). For each group's own effect, write C(g). For effects that are shrunk towards "
    "common ones, use torchgb.glm with groups."
)


class Absorbed(NamedTuple):
    """A factor whose columns are not built."""

    column: str
    levels: list[Any]
    codes: np.ndarray  # Each row's level.
    names: list[Name]  # Of the levels' coefficients.
    coding: str  # "T" if the first level is the reference, "S" for a sum of zero, or "" for none.
    rest: Any  # The other terms, with an intercept.

    @property
    def stored(self) -> dict[str, Any]:
        return {
            "column": self.column,
            "levels": list(map(plain, self.levels)),
            "coding": self.coding,
        }


class Parsed:
    """A formula "response ~ terms". A dot stands for all of `columns` that the response lacks.

    Unless it is `rewritten`, its terms are Python's, as they were for the fits of early releases.
    With `pi`, that name is the number, and no column.
    """

    def __init__(
        self, text: str, columns: Sequence[str], rewritten: bool = True, pi: bool = False
    ) -> None:
        usage = "Write it as in 'y ~ x + C(site)', with `backticks` round a name that has spaces."
        if not isinstance(text, str) or text.count("~") != 1 or text.lstrip().startswith("~"):
            raise InputError(f"The formula must be text with a response and one ~. {usage}")
        if rewritten and re.search(r"%in%(?=(?:[^`]*`[^`]*`)*[^`]*$)", text):
            raise InputError(
                "The formula has %in%. Write x:g for nesting, or I(g == 'a' | g == 'b')."
            )
        try:
            whole: Any = Formula.from_spec(
                expressions.from_r(expressions.as_arithmetic(text)) if rewritten else text,
                context={"__formulaic_variables_available__": list(columns)},
            )
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
            said = _GROUPS if "`|`" in reason or "||" in reason else usage
            raise InputError(f"The formula {text!r} cannot be read: {reason}. {said}") from error
        if isinstance(whole.rhs, tuple) or isinstance(whole.lhs, tuple):
            raise InputError(f"The formula has a |. {_GROUPS}")
        apart = {name: _calls(whole.rhs, name) for name in ("offset", "strata")}
        self._carets = "**" not in text
        self.response, self._offsets = whole.lhs, apart["offset"]
        self.terms = _side(t for t in whole.rhs if t not in apart["offset"] + apart["strata"])
        #: The columns that the response needs, those of the terms, and those of Cox's strata.
        self.outcomes, self.strata = _variables(self.response, pi), _variables(apart["strata"])
        self.predictors, self.pi = _variables([*self.terms, *self._offsets], pi), pi
        if any(None in _call(term.factors[0])[1] for term in apart["strata"]):
            raise InputError("strata() takes names of columns. Put anything else in a column.")

    @property
    def compared(self) -> list[tuple[str, str]]:
        """Each column that the response compares with text, and that text."""
        codes = [f.expr for term in self.response for f in term.factors if _call(f)[0]]
        return [pair for code in codes for pair in expressions.compared_texts(code)]

    def shown(self, names: Iterable[str]) -> list[str]:
        """Name columns with the operators that the formula has."""
        for code in {f.expr for term in self.terms for f in term.factors if _call(f)[0]}:
            names = [name.replace(code, expressions.as_in_r(code, self._carets)) for name in names]
        return list(names)

    def offset(self, table: pd.DataFrame) -> np.ndarray | None:
        """Return the sum of the offset() terms, if there are any."""
        if not self._offsets:
            return None
        found, (learned, _) = evaluated(_side(self._offsets), table)
        if learned:
            raise InputError(
                "An offset cannot learn from the rows, as scale() does. Make a column."
            )
        if found.shape[1] != len(self._offsets):
            raise InputError("offset() needs a column of numbers. Correct it.")
        return found.to_numpy().sum(1)

    def refuse_bare_logicals(self, table: pd.DataFrame, truths: Sequence[str]) -> None:
        """R takes a logical for a factor. That differs from a number where its margin is absent."""
        present = {frozenset(f.expr for f in term.factors) - {"1"} for term in self.terms}
        if any(_factor_column(term, table) for term in self.terms):
            present.add(frozenset())  # That factor's levels make up the intercept.
        for term in self.terms:
            for f in term.factors:
                logical = expressions.is_logical(f.expr) if _call(f)[0] else f.expr in truths
                if (
                    logical
                    and frozenset(own.expr for own in term.factors) - {f.expr} not in present
                ):
                    [name] = self.shown([f.expr])
                    raise InputError(
                        f"The logical {name} has two readings in this formula. For a coefficient "
                        f"for each of its values, as in R, write C({name}). For one where it is "
                        f"true, write I(1 * {name})."
                    )

    def largest_factor(self, table: pd.DataFrame, least: int) -> Absorbed | None:
        """Return the factor with the most levels, if it has over `least` and stands alone."""
        plain_factors = {
            term: column for term in self.terms if (column := _factor_column(term, table))
        }
        sizes = {term: table[column].nunique() for term, column in plain_factors.items()}
        if max(sizes.values(), default=0) <= least:
            return None
        term = max(sizes, key=sizes.__getitem__)
        column, rest = plain_factors[term], self.without(plain_factors[term], table)
        contrasted = any(term.degree == 0 for term in self.terms)
        if any(column in _variables([other]) for other in rest):
            return None
        if not contrasted and term != next(iter(plain_factors)):
            return None  # Without an intercept, it is the first factor that has all its levels.
        levels, (coding, reference) = pd.Categorical(table[column]), _coding(term) or ("T", None)
        if reference is not None:
            if reference not in levels.categories:
                raise InputError(f"{column!r} has no level {reference!r}. Name one that it has.")
            levels = levels.reorder_categories([reference, *levels.categories.drop(reference)])
        coding, expr = coding * contrasted, term.factors[0].expr
        names: list[Name] = [f"{expr}[{coding and coding + '.'}{own}]" for own in levels.categories]
        codes = levels.codes.astype(np.int64)
        return Absorbed(column, list(levels.categories), codes, names, coding, rest)

    def without(self, column: str, table: pd.DataFrame) -> Any:
        """Return the terms but for one factor's own, with an intercept."""
        kept = [t for t in self.terms if t.degree and _factor_column(t, table) != column]
        return _side([Term([Factor("1", eval_method="literal")]), *kept])


def width(side: Any, table: pd.DataFrame) -> int:
    """Return about how many columns a side has, without building them."""

    def levels(factor: Factor) -> int:
        names = [name for name in _variables([Term([factor])]) if name in table]
        counted = _call(factor)[0] in ("C", "factor") and _call(factor)[1][0]
        if counted or (
            factor.eval_method is Factor.EvalMethod.LOOKUP and _is_factor(table[names[0]])
        ):
            return max(table[names[0]].nunique() - 1, 1)
        return 1

    return sum(math.prod(map(levels, term.factors)) for term in side)


def evaluated(
    side: Any, table: pd.DataFrame, state: Any = None, rewritten: bool = True
) -> tuple[pd.DataFrame, Any]:
    """Return one side's columns, and what they have learned, from the table or else `state`."""
    transforms, levels = state or ({}, {})
    code = _rewritten(side, table) if rewritten else {}
    side = _side(
        Term(Factor(code[f.expr], eval_method="python") if f.expr in code else f for f in t.factors)
        for t in side
    )

    def as_written(text: str) -> str:
        written = {own: term for term, own in sorted(code.items(), key=lambda pair: -len(pair[1]))}
        pattern = "|".join(map(re.escape, written))
        return re.sub(pattern, lambda found: written[found[0]], text) if written else text

    encoders = {
        name: (Factor.Kind.CATEGORICAL, {"categories": own}) for name, own in levels.items()
    }
    spec = ModelSpec(
        formula=side, na_action="ignore", transform_state=transforms, encoder_state=encoders
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            named = expressions.with_plain_names(table) if code else table
            matrix: Any = spec.get_model_matrix(named, context=expressions.CONTEXT)
    except DataMismatchWarning as error:
        new = re.search(r"\{.*\}", str(error))
        raise InputError(
            f"A factor has levels that the fit has not seen: {new[0] if new else error}. Recode "
            "those rows, or leave them out."
        ) from error
    except FormulaicError as error:
        raise InputError(
            f"{as_written(str(error).splitlines()[0])} Correct the formula or the table."
        ) from error
    found = pd.DataFrame(
        np.asarray(matrix, float), table.index, list(map(as_written, matrix.columns))
    )
    if not (finite := np.isfinite(found)).all(axis=None):
        rows = list(map(plain, found.index[~finite.all(axis=1)]))
        raise InputError(
            f"{listing(found.columns[~finite.all()])} are missing or infinite in {len(rows)} rows "
            f"({listing(rows, 3)}). Correct those, or leave them out."
        )
    learned = matrix.model_spec
    levels = {
        n: list(own["categories"])
        for n, (_, own) in learned.encoder_state.items()
        if "categories" in own
    }
    return found, (dict(learned.transform_state), levels)


def packed(state: Any) -> tuple[Any, dict[str, Tensor]]:
    """Lay what `evaluated` has learned out for a file."""
    tensors: list[Tensor] = []
    return states.pack(state, tensors), {f"formula_{at}": t for at, t in enumerate(tensors)}


def unpacked(state: Any, tensors: dict[str, Tensor]) -> Any:
    """Invert `packed`."""
    own = [tensors[f"formula_{at}"] for at in range(sum(n.startswith("formula_") for n in tensors))]
    return states.unpack(state, own, "cpu")  # type: ignore[arg-type]


def _rewritten(side: Any, table: pd.DataFrame) -> dict[str, str]:
    """Map factors to their code. An interaction multiplies numbers, which is arithmetic too."""
    code = {}
    for term in side:
        for factor in term.factors:
            if factor.eval_method is Factor.EvalMethod.PYTHON:
                code[factor.expr] = expressions.rewritten(factor.expr)
            elif term.degree > 1 and factor.expr in table and table[factor.expr].dtype.kind in "iu":
                code[factor.expr] = expressions.as_real(factor.expr)
    return code


def _side(terms: Iterable[Term]) -> Any:
    return SimpleFormula(list(terms))


def _call(factor: Factor) -> tuple[str, list[str | None]]:
    coded = factor.eval_method is Factor.EvalMethod.PYTHON
    return expressions.call(factor.expr) if coded else ("", [])


def _calls(side: Any, name: str) -> list[Term]:
    """Return the terms that are calls of a function that stands alone, as offset() does."""
    found = [term for term in side if any(_call(factor)[0] == name for factor in term.factors)]
    if any(len(term.factors) > 1 for term in found):
        raise InputError(f"{name}() is in an interaction. Make it a term of its own.")
    return found


def _is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _coding(term: Term) -> tuple[str, Any] | None:
    """Return `Absorbed.coding` and any reference level, if a call of C() has a plain coding."""
    factor = term.factors[0]
    return expressions.coding(factor.expr) if _call(factor)[0] else None


def _factor_column(term: Term, table: pd.DataFrame) -> str | None:
    """Return the column, if a term is just a factor."""
    factor, *others = term.factors
    called, given = _call(factor)
    if not others and called in ("C", "factor") and _coding(term):
        return given[0]
    looked_up = not others and factor.eval_method is Factor.EvalMethod.LOOKUP
    return factor.expr if looked_up and _is_factor(table[factor.expr]) else None


def _variables(side: Any, pi: bool = False) -> list[str]:
    """Name the columns that a side reads, having checked that it does nothing else."""
    found: list[str] = []
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            found.append(factor.expr)
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            names = expressions.variables(factor.expr)
            found += [name for name in names if not (pi and name == "pi")] or names
    return list(dict.fromkeys(found))
