"""How a gamma or Dirichlet draw moves with its concentration, at a fixed quantile.

That is minus the distribution function's slope over the density (Figurnov, Mohamed and Mnih 2018,
"Implicit Reparameterization Gradients"). The slope is a central difference in the nearer tail,
which is good to about 1e-7. Torch's own are approximations, good to about 1e-3.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from torchgb.compiler.graph import Array, apply, where
from torchgb.compiler.rules import functions
from torchgb.compiler.rules.table import rule


def _special(name: str, *args: Any) -> Any:
    """Apply a function in a graph, or in NumPy."""
    if not isinstance(args[0], Array):
        return getattr(np if hasattr(np, name) else special, name)(*args)
    own: Any = {"gammaln": functions.lgamma, "log1p": functions.log1p, "where": where}.get(name)
    return own(*args) if own else apply(name, *args)


def _slope(function: Callable[[Any], Any], at: Any) -> Any:
    step = 1e-4 * at / _special("sqrt", 1 + at)
    return (function(at + step) - function(at - step)) / (2 * step)


def gamma_slope(shape: Any, x: Any) -> Any:
    below = _slope(lambda own: _special("gammainc", own, x), shape)
    above = _slope(lambda own: _special("gammaincc", own, x), shape)
    log_density = (shape - 1) * _special("log", x) - x - _special("gammaln", shape)
    return _special("where", x < shape, -below, above) * _special("exp", -log_density)


def dirichlet_slope(x: Any, own: Any, total: Any) -> Any:
    """Return that of an entry's beta distribution, over 1 - x."""
    rest, low = total - own, x * total < own

    def tail(own: Any) -> Any:
        pairs = (own, rest), (rest, own), (x, 1 - x)
        return _special("betainc", *(_special("where", low, *pair) for pair in pairs))

    logs = [_special("gammaln", part) for part in (total, own, rest)]
    log_density = (own - 1) * _special("log", x) + rest * _special("log1p", -x)
    scaled = _slope(tail, own) * _special("exp", logs[1] + logs[2] - logs[0] - log_density)
    return _special("where", low, -scaled, scaled)


#: By the name of torch's operation.
SLOPES: dict[str, Any] = {"_standard_gamma_grad": gamma_slope, "_dirichlet_grad": dirichlet_slope}
for _name, _function in SLOPES.items():
    rule(_name)(_function)
