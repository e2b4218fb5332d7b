"""One table, `RULES`, from each torch operation to what it becomes.

Views need no rule, since their strides say all. An operation that has none is first taken apart by
torch's own decompositions.
"""

from torchgb.compiler.rules import implicit, indexing, linalg, pointwise, reductions
from torchgb.compiler.rules.table import RULES, Rule

__all__ = ["RULES", "Rule", "implicit", "indexing", "linalg", "pointwise", "reductions"]
