"""All that a step of SVI depends on beside its tensors' values: arguments, attributes and modes."""

import contextlib
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torchgb.compiler import Unsupported
from torchgb.infer.vi.stepping.program import Program
from torchgb.infer.vi.stepping.watch import Entry, Watch

_CONTAINERS = (list, tuple, dict)


class Arguments:
    """The latest call's arguments, in one list that stays the same object."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self.form: Any = None

    def take(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> None:
        self.values[:] = *args, *kwargs.values()
        self.form = len(args), *kwargs
        if any(isinstance(value, _CONTAINERS) for value in self.values):
            self.values[:], self.form = pytree.tree_flatten((tuple(args), dict(kwargs)))

    def given(self) -> tuple[Sequence[Any], dict[str, Any]]:
        if not isinstance(self.form, tuple):
            return pytree.tree_unflatten(self.values, self.form)
        count, *keys = self.form
        return self.values[:count], dict(zip(keys, self.values[count:], strict=True))


def modes() -> tuple:
    """Return the switches of torch and Pyro on which a step's operations depend."""
    casts = [torch.get_autocast_dtype(x) for x in ("cpu", "cuda") if torch.is_autocast_enabled(x)]
    checks = pyro.infer.is_validation_enabled(), pyro.distributions.is_validation_enabled()
    return torch.get_default_dtype(), torch.is_grad_enabled(), casts, checks


class Situation:
    """Made before a step that Pyro takes, and completed by `observe` after it.

    Args:
        roots: The model, the guide and the loss.
        arguments: Theirs.
        varying: The places that have been seen to change.
        numbers: Whether numbers and texts at such places may have stand-ins.
    """

    def __init__(
        self, roots: Sequence[Any], arguments: Arguments, varying: set, numbers: bool
    ) -> None:
        self.watch, self._arguments = Watch(*roots, arguments.values), arguments
        self._form, self._modes, self._numbers = arguments.form, modes(), numbers
        found = {x.place: x for x in self.watch.entries if x.place in varying}
        self.varying = [x for x in found.values() if self._alike(x.value, x.value)]
        self._scratch: list[Entry] = []
        self.leaves: list[Tensor] = []
        self.plates: list[tuple[int, int]] = []
        self.program: Program | None = None
        #: The steps that Pyro has taken in it, and those of its program.
        self.seen = self.steps = 0
        #: After how many of those the program is next held to Pyro.
        self.due = 0

    def observe(self, leaves: list[Tensor], plates: list[tuple[int, int]]) -> None:
        """Take what the step met. What it has itself changed must be a library's scratch."""
        self.leaves, self.plates = leaves, plates
        self._scratch = self.watch.changed()
        for entry in self._scratch:
            if not entry.private or (_is_number(entry.value) and _is_number(entry.now)):
                raise Unsupported(f"each step changes {entry.name}, which it can also read")
        self.watch.drop(self._scratch + self.varying)
        self.watch.drop_scratch()
        if not self.watch.contents_hold():
            raise Unsupported("each step changes a list, a dictionary or an array")

    @contextlib.contextmanager
    def scratch_kept(self) -> Iterator[None]:
        """Leave the libraries' caches as they are found, whatever the block runs."""
        with contextlib.ExitStack() as scope:
            for entry in self._scratch:
                with contextlib.suppress(LookupError, AttributeError):
                    scope.callback(
                        operator.setitem, entry.holder, entry.key, entry.holder[entry.key]
                    )
            yield

    def difference(self) -> str:
        """Name what has changed since."""
        changed = [] if self._form != self._arguments.form else self.watch.changed()
        given = any(entry.holder is self._arguments.values for entry in changed)
        return "an argument" if given or not changed else changed[0].name

    def holds(self) -> bool:
        return (
            self._same_frame() and self.watch.holds() and (not self.program or self.program.holds())
        )

    def drift(self) -> list[Entry]:
        """Return what has changed, if a program that copied that in would still hold."""
        if not (self._same_frame() and self.watch.contents_hold()):
            return []
        changed = self.watch.changed()
        return changed if all(not x.fixed and self._alike(x.value, x.now) for x in changed) else []

    @property
    def has_numbers(self) -> bool:
        """Whether anything but a tensor has a stand-in."""
        return any(not isinstance(entry.value, Tensor) for entry in self.varying)

    def _same_frame(self) -> bool:
        if self._form != self._arguments.form or self._modes != modes():
            return False
        return not self.varying or all(self._alike(x.value, x.now) for x in self.varying)

    def _alike(self, then: Any, now: Any) -> bool:
        if isinstance(then, Tensor) and isinstance(now, Tensor):
            kinds = [(x.shape, x.dtype, x.device, x.layout) for x in (then, now)]
            return kinds[0] == kinds[1] and not (then.requires_grad or now.requires_grad)
        texts = isinstance(then, str) and isinstance(now, str)
        return self._numbers and (texts or (_is_number(then) and _is_number(now)))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
