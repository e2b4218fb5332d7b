"""The errors and warnings that torchgb raises on purpose."""

import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Data, an argument or a file that cannot be used. The message names cause and remedy."""


class RankLost(ConnectionError):
    """Another process of a distributed job has stopped, or could not be reached."""


class FitWarning(UserWarning):
    """A result that stands, but with a caveat that its reader should know."""


class ConvergenceWarning(FitWarning):
    """A fit that should not be trusted until it is run again as the message says."""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote names for a message, cutting a long list short."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def warn_caller(message: str, kind: type[Warning] = FitWarning) -> None:
    """Warn at the line outside this package that called into it."""
    frame, level, inside = sys._getframe(), 1, ("torchgb.", "contextlib", "torch.utils._context")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)
