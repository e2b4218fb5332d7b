"""From a formula and a table to columns of numbers, in a way that a saved fit can repeat.

formulaic evaluates a formula's terms as Python. A fit's file holds its formula, and opening a file
must run no code. So only arithmetic and the functions named here are let through.
"""

import ast
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor
from torch import Tensor

from torchgb.core.errors import InputError, listing
from torchgb.core.names import plain
from torchgb.core.runtime import states

_NUMPY = ["abs", "cos", "exp", "log", "log10", "log1p", "log2", "maximum", "minimum", "sin", "sqrt"]
_OWN = ["C", "I", "Q", "Treatment", "Sum", "contr.treatment", "contr.sum", "center", "scale"]
_OWN += ["standardize", "bs", "cc", "cr", "poly", "Surv"]
_FUNCTIONS = [*_OWN, *_NUMPY, *(f"np.{name}" for name in _NUMPY)]
_CONTEXT = {name: getattr(np, name) for name in _NUMPY} | {"Surv": lambda *x: dict(enumerate(x))}
_PLAIN = (ast.Expression, ast.Constant, ast.Name, ast.Load, ast.BinOp, ast.UnaryOp, ast.Compare)
_PLAIN += (ast.operator, ast.unaryop, ast.cmpop, ast.keyword, ast.List, ast.Tuple)  # type: ignore[assignment]


class Parsed:
    """A formula "response ~ terms". A dot stands for all of `columns` that the response lacks."""

    def __init__(self, text: str, columns: Sequence[str]) -> None:
        usage = "Write it as in 'y ~ x + C(site)', with `backticks` round a name that has spaces."
        if not isinstance(text, str) or text.count("~") != 1 or text.lstrip().startswith("~"):
            raise InputError(f"The formula must be text with a response and one ~. {usage}")
        try:
            whole: Any = Formula.from_spec(
                text, context={"__formulaic_variables_available__": list(columns)}
            )
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
            raise InputError(f"The formula {text!r} cannot be read: {reason}. {usage}") from error
        self.response, self.terms = whole.lhs, whole.rhs
        if isinstance(self.terms, tuple) or isinstance(self.response, tuple):
            raise InputError("The formula has a |. For rows that come in groups, pass clusters.")
        #: The columns that the response needs, and those that the terms need.
        self.outcomes, self.predictors = _variables(self.response), _variables(self.terms)


def evaluated(side: Any, table: pd.DataFrame, state: Any = None) -> tuple[pd.DataFrame, Any]:
    """Return one side's columns, and what they have learned, from the table or else `state`."""
    transforms, levels = state or ({}, {})
    encoders = {
        name: (Factor.Kind.CATEGORICAL, {"categories": own}) for name, own in levels.items()
    }
    spec = ModelSpec(
        formula=side, na_action="ignore", transform_state=transforms, encoder_state=encoders
    )
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix: Any = spec.get_model_matrix(table, context=_CONTEXT)
    except DataMismatchWarning as error:
        new = re.search(r"\{.*\}", str(error))
        raise InputError(
            f"A factor has levels that the fit has not seen: {new[0] if new else error}. Recode "
            "those rows, or leave them out."
        ) from error
    except FormulaicError as error:
        raise InputError(
            f"{str(error).splitlines()[0]} Correct the formula or the table."
        ) from error
    found = pd.DataFrame(np.asarray(matrix, float), table.index, list(matrix.columns))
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


def _variables(side: Any) -> list[str]:
    """Name the columns that a side reads, having checked that it does nothing else."""
    found: list[str] = []
    for factor in (factor for term in side for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            found.append(factor.expr)
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            # A backtick inside a string could hide from this check what formulaic then runs.
            quoted = re.findall(r"`([^`'\"\\]*)`", factor.expr)
            text = re.sub(r"`[^`'\"\\]*`", "0", factor.expr)
            try:
                found += quoted + _names(
                    ast.parse("`" if "`" in text else text, mode="eval"), factor.expr
                )
            except SyntaxError as error:
                raise InputError(f"The term {factor.expr!r} cannot be read. Correct it.") from error
    return list(dict.fromkeys(found))


def _names(node: ast.AST, term: str) -> list[str]:
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and (called := ast.unparse(node.func)) in _FUNCTIONS:
        children.remove(node.func)
        if called == "Q":
            if len(children) != 1 or not isinstance(name := children[0], ast.Constant):
                raise InputError(f"The term {term!r} must give Q one name in quotes. Correct it.")
            return [str(name.value)]
    elif isinstance(node, ast.Name):
        return [] if node.id in ("Treatment", "Sum") else [node.id]
    elif not isinstance(node, _PLAIN):
        raise InputError(
            f"The term {term!r} has {ast.unparse(node)!r}. A formula may use arithmetic and "
            f"{', '.join(_OWN + _NUMPY)}. Put anything else in a column of the table."
        )
    return [name for child in children for name in _names(child, term)]
