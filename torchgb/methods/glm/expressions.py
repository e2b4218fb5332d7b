"""The code inside a formula's terms: check it, and give it the meaning that it has in R.

formulaic evaluates a term as Python. A fit's file holds its formula, and opening a file must run
no code. So only arithmetic and the functions named here are let through.
"""

import ast
import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from torchgb.core.errors import InputError

_NUMPY = ["abs", "cos", "exp", "log", "log10", "log1p", "log2", "maximum", "minimum", "sin", "sqrt"]
_CONTRASTS = ["Treatment", "Sum", "contr.treatment", "contr.sum"]
_OWN = ["C", "factor", "I", "Q", *_CONTRASTS, "center", "scale", "standardize", "bs", "cc", "cr"]
_OWN += ["poly", "Surv", "cbind", "offset", "strata", "ifelse", "pmax", "pmin"]
_FUNCTIONS = [*_OWN, *_NUMPY, *(f"np.{name}" for name in _NUMPY)]
_PLAIN: tuple[type, ...] = (ast.Expression, ast.Constant, ast.Load, ast.BinOp, ast.UnaryOp)
_PLAIN += (
    ast.Compare,
    ast.BoolOp,
    ast.boolop,
    ast.operator,
    ast.unaryop,
    ast.cmpop,
    ast.keyword,
    ast.List,
    ast.Tuple,
)
#: What R users may write, and the nearest thing that we fit.
_INSTEAD = dict.fromkeys(
    ["s", "ns", "rcs", "pspline", "te"], "For a smooth curve, write cr(x, df=4)."
)
_INSTEAD["cluster"] = "For rows that come in groups, pass clusters (--clusters)."
_INSTEAD["frailty"] = "For groups, write strata(g), or pass clusters (--clusters)."
_INSTEAD["relevel"] = "For another reference level, write C(g, Treatment('name'))."

_BACKTICKED = r"`([^`'\"\\]*)`"
_QUOTED = r"""`[^`]*`|'[^']*'|"[^"]*\""""
_DOTTED = r"(?<![\w.])(?!contr\.)([^\W\d]\w*(?:\.\w+)+)(?![\w.]|\s*\()"  # As in Sepal.Length.
_COLUMN = "_column_"


def _real(value: Any) -> Any:
    """Whole numbers would wrap round, and truth values would add up as "or"."""
    return value.astype(float) if getattr(value, "dtype", np.dtype(object)).kind in "biu" else value


CONTEXT = {name: getattr(np, name) for name in _NUMPY}
CONTEXT |= dict.fromkeys(["Surv", "cbind"], lambda *parts: dict(enumerate(parts)))
CONTEXT |= {"_real": _real, "offset": _real, "TRUE": True, "FALSE": False, "pi": np.pi}
CONTEXT |= {"ifelse": np.where, "pmax": np.maximum, "pmin": np.minimum}
CONTEXT["log"] = lambda x, base=np.e: np.log(x) / np.log(base)


def from_r(formula: str) -> str:
    """Write a formula so that Python's precedence is R's. formulaic parses its terms as Python.

    There ^ binds more loosely than +, and & more tightly than >.
    """
    parts, in_call = [], [False]
    numbered = rf"{_QUOTED}|(?<![\w.])([^\W\d][\w.]*\.\d[\w.]*)"  # Python cannot parse y.1.
    formula = re.sub(numbered, lambda found: f"`{found[1]}`" if found[1] else found[0], formula)
    for token in re.findall(rf"{_QUOTED}|[\w.]*\(|[&|]+|.", formula, re.DOTALL):
        if token.endswith("("):
            in_call.append(in_call[-1] or token != "(")
        elif token == ")" and in_call[1:]:
            in_call.pop()
        logical = {"&": " and ", "|": " or "}.get(token[0]) if in_call[-1] else None
        parts.append(logical or {"^": "**", "as.factor(": "factor("}.get(token, token))
    return "".join(parts)


def as_arithmetic(formula: str) -> str:
    """Put the response in I(), unless it is one name or one call."""
    response, terms = formula.split("~")
    if re.fullmatch(rf"\s*({_QUOTED}|[^-+*/^<>=!&|()]+)\s*", response):
        return formula
    return formula if call(from_r(response).strip())[0] else f"I({response}) ~{terms}"


def as_in_r(name: str, carets: bool) -> str:
    """Undo `from_r` in a term's name."""
    words = {" ** ": "^" if carets else " ** ", " and ": " & ", " or ": " | "}
    return re.sub(
        rf"{_QUOTED}| \*\* | and | or ", lambda found: words.get(found[0], found[0]), name
    )


def variables(term: str) -> list[str]:
    """Name the columns that a term reads, having checked that it does nothing else."""
    return list(map(_column, _names(_tree(term), term)))


def compared_texts(term: str) -> list[tuple[str, str]]:
    """Return each column that a term compares with text, and that text."""
    found = []
    for node in ast.walk(_tree(term)):
        sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
        columns = [name for side in sides for name in _names(side, term)]
        texts = [x.value for x in sides if isinstance(x, ast.Constant) and isinstance(x.value, str)]
        found += [(_column(name), text) for name in columns for text in texts]
    return found


def rewritten(term: str) -> str:
    """Return code in which arithmetic is in floating point, and names are plain."""
    return ast.unparse(_Floating().visit(_tree(term)))


def as_real(column: str) -> str:
    """Return code for a column in floating point."""
    return f"_real({_plain(column)})"


def with_plain_names(table: pd.DataFrame) -> pd.DataFrame:
    """Add each column under the name that `rewritten` gives it if it is in backticks."""
    return table.assign(**{_plain(str(name)): column for name, column in table.items()})


def call(term: str) -> tuple[str, list[str | None]]:
    """Return the function that a term calls, and the column that each argument is, or None."""
    node: Any = _tree(term).body
    if not isinstance(node, ast.Call):
        return "", []
    given = [*node.args, *node.keywords]
    return ast.unparse(node.func), [
        _column(part.id) if isinstance(part, ast.Name) else None for part in given
    ]


def is_logical(term: str) -> bool:
    """Whether a term is a comparison in I()."""
    node: Any = _tree(term).body
    return call(term)[0] == "I" and any(isinstance(a, ast.Compare | ast.BoolOp) for a in node.args)


def coding(term: str) -> tuple[str, Any] | None:
    """Return "T" or "S" for a call of C() with treatment or sum contrasts, and any base level."""
    node: Any = _tree(term).body
    given = [*node.args, *(keyword.value for keyword in node.keywords)][1:]
    if not given:
        return "T", None
    name, bases = ast.unparse(getattr(given[0], "func", given[0])), getattr(given[0], "args", [])
    bases = bases + [keyword.value for keyword in getattr(given[0], "keywords", [])]
    if given[1:] or name not in _CONTRASTS or not all(isinstance(b, ast.Constant) for b in bases):
        return None
    return ("S", None) if "sum" in name.lower() else ("T", bases[0].value if bases else None)


def _plain(name: str) -> str:
    return _COLUMN + name.encode().hex()


def _column(name: str) -> str:
    own = re.fullmatch(rf"{_COLUMN}((?:[0-9a-f]{{2}})*)", name)
    return bytes.fromhex(own[1]).decode(errors="replace") if own else name


def _tree(term: str) -> ast.Expression:
    text = re.sub(_BACKTICKED, lambda found: _plain(found[1]), term)
    text = re.sub(
        rf"{_QUOTED}|{_DOTTED}", lambda found: _plain(found[1]) if found[1] else found[0], text
    )
    # A backtick inside a string could hide from the check what formulaic then runs.
    hidden = "`" in text or any(_COLUMN in own for own in re.findall(r"""'[^']*'|"[^"]*\"""", text))
    try:
        return ast.parse("`" if hidden else text, mode="eval")
    except SyntaxError as error:
        raise InputError(f"The term {term!r} cannot be read. Correct it.") from error


def _names(node: ast.AST, term: str) -> list[str]:
    children = list(ast.iter_child_nodes(node))
    called = ast.unparse(node.func) if isinstance(node, ast.Call) else None
    if isinstance(node, ast.Call) and called in _FUNCTIONS:
        children.remove(node.func)
        if called == "Q":
            if len(children) != 1 or not isinstance(name := children[0], ast.Constant):
                raise InputError(f"The term {term!r} must give Q one name in quotes. Correct it.")
            return [str(name.value)]
    elif ast.unparse(node) in [*_CONTRASTS, "TRUE", "FALSE"]:
        return []
    elif isinstance(node, ast.Name):
        return [node.id]
    elif not isinstance(node, _PLAIN):
        usual = (
            f"A formula may use arithmetic and {', '.join(_OWN + _NUMPY)}. Put anything else in a "
            "column of the table."
        )
        raise InputError(
            f"The term {term!r} has {ast.unparse(node)!r}. {_INSTEAD.get(called or '', usual)}"
        )
    return [name for child in children for name in _names(child, term)]


class _Floating(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:
        called = ast.unparse(node.func)
        if called == "Q":
            return ast.Name(_plain(str(node.args[0].value)))  # type: ignore[attr-defined]
        if called in ("C", "factor"):  # Its levels keep their names: 2, and not 2.0.
            return ast.Call(ast.Name("C"), node.args, node.keywords)
        self.generic_visit(node)
        node.args = list(map(_as_real, node.args))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        node.left, node.right = _as_real(node.left), _as_real(node.right)
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        join = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        truths: list[ast.expr] = [
            ast.Compare(v, [ast.NotEq()], [ast.Constant(0)]) for v in node.values
        ]
        return functools.reduce(lambda left, right: ast.BinOp(left, join, right), truths)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        node.operand = _as_real(node.operand)
        return node


def _as_real(node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Constant) else ast.Call(ast.Name("_real"), [node], [])
