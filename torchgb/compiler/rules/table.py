"""The table, and the two ways to enter a rule in it."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


class Rule(NamedTuple):
    """A function with the operation's own arguments. It may decline, with `NotImplemented`.

    Its results need only broadcast or reshape to the operation's, so `keepdim` can be ignored.
    """

    function: Callable[..., Any]
    rewrites: bool = False  # Whether it takes tensors and calls torch, or else takes arrays.


#: By the name of an ATen operation, with or without that of an overload.
RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[F], F]:
    """Enter a function from arrays to arrays."""
    return _enter(names, False)


def rewrite(*names: str) -> Callable[[F], F]:
    """Enter a function that says the same in other torch operations.

    What it computes from data alone, such as places from indices, torch computes once.
    """
    return _enter(names, True)


def _enter(names: tuple[str, ...], rewrites: bool) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        RULES.update(dict.fromkeys(names, Rule(function, rewrites)))
        return function

    return decorate
