"""Save a fit's loops as they run, and resume them.

A seed fixes a fit. So a resumed fit sets itself up again, and then each of its loops takes back the
state that it last had. A loop that had finished ends at once.
"""

import collections
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchgb.core import storage
from torchgb.core.errors import FitWarning, InputError
from torchgb.core.runtime import identity, migrations, states
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.core.runtime.signals import Interruptions
from torchgb.core.runtime.visits import Named, Visits

T = TypeVar("T")

KIND = "checkpoint"
_VISITS = "visits"  # They are stored as a loop is.
_WRITE_EVERY = 1.0  # Seconds, at the least.
_WORK_PER_SAVE = 20  # Copying a state, and writing it, each take about a twentieth of the time.


class Checkpoint:
    """The saved loops of one fit. Without a path, loops just run. Only rank 0 touches the file."""

    def __init__(
        self, path: str | os.PathLike[str] | None, task: str, ranks: Ranks = ALONE
    ) -> None:
        if path is not None and not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be a file's path, but is {path!r}.")
        self.path = None if path is None else Path(path)
        self._task, self._ranks, self._device = task, ranks, torch.device("cpu")
        self._writes = path is not None and not ranks.rank
        #: The fingerprints of the run that the file holds.
        self.facts: dict[str, Any] = {}
        self._loops: migrations.Loops = {}
        self._entered: collections.Counter = collections.Counter()
        self._next_copy = self._next_write = 0.0
        self._unwritten = self._warned = False
        self._signals = Interruptions()
        self._visits: Visits | None = None
        self._positions: Callable[[], Named] | None = None
        if any(ranks.gather(path is not None)):
            with ranks.together():
                if self._writes:
                    self._read()
            self.facts, self._loops = ranks.first((self.facts, self._loops))
        #: Whether the file held a run already.
        self.resumed = bool(self.facts)

    def adopt(self, facts: Mapping[str, Any], device: torch.device) -> None:
        """Refuse a file from another run, or else start one. Call it before the first loop."""
        self._refuse(identity.differences(self.facts, facts))
        new, self._device = not self.facts, device
        self.facts = self.facts | dict(facts)
        with self._ranks.together():
            if self._writes and new:
                self._write()

    def hold_to(self, densities: Callable[[Named], Named]) -> None:
        """Refuse a model that differs where the run has been. Call it after `adopt`."""
        self._visits = Visits(densities, self._device)
        if _VISITS in self._loops:
            with self._ranks.together():
                if self._writes:  # Other ranks may have other rows.
                    measured = states.unpack(*self._loops[_VISITS], self._device)
                    self._refuse(self._visits.differences(measured))

    def follow(self, positions: Callable[[], Named]) -> None:
        """Say how to find where the run now is: by site, a batch of values. Each write asks."""
        self._positions = positions
        self._unwritten |= self._next_copy > 0  # Unless this call has only replayed the file.

    def begun_with(self, argument: str, given: Any) -> Any:
        """Return the value under which the run goes on. It is `given`, unless a migration says."""
        expected, used = self.facts.get("replaced", {}).get(argument, (given, given))
        if not any(given is own or identity.equal(given, own) for own in (expected, used)):
            began, now = ({argument: identity.fingerprint(value)} for value in (used, given))
            self._refuse(identity.differences(began, now))
        return used

    def start_over(self, **facts: Any) -> None:
        """Forget all loops, and remember why."""
        self.facts |= facts
        self._loops.clear()
        self._entered.clear()
        self._unwritten, self._next_write = True, 0.0

    def __enter__(self) -> Self:
        if self.path is not None:
            self._signals.__enter__()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            saved = self._writes and (not self._unwritten or self._try_to_write())
            if saved and error is not None and not isinstance(error, InputError):
                error.add_note(f"The run is saved in {self.path}. Repeat it to go on from there.")
        finally:
            self._signals.__exit__()

    def loop(self, name: str, steps: int | Callable[[], Any], **live: Any) -> Iterator[int]:
        """Yield the numbers of the steps that are left. Loops do not nest, and have no `break`.

        Args:
            name: What the loop is called in the file.
            steps: How many there are, or a function that says whether another is needed.
            **live: All that the steps change. See `states`.
        """
        self._entered[name] += 1
        key, parts = f"{name} {self._entered[name]}", SimpleNamespace(step=0, **live)
        if key in self._loops:
            try:
                states.restore(parts, states.unpack(*self._loops[key], self._device))
            except (KeyError, IndexError, TypeError, RuntimeError) as error:
                raise InputError(
                    f"The checkpoint {self.path} is damaged ({error!r}). Delete it to start afresh."
                ) from error
        copied = parts.step if key in self._loops else None
        while True:
            more = steps() if callable(steps) else parts.step < steps
            due = not more or copied is None or time.monotonic() >= self._next_copy
            if self._writes and due and copied != parts.step:
                self._copy(key, parts)
                copied = parts.step
            self._signals.check()
            if not more:
                return
            yield parts.step
            parts.step += 1

    def once(self, name: str, compute: Callable[[], T], **live: Any) -> T:
        """Return `compute()`, or what it gave before."""
        kept = SimpleNamespace(result=None)
        for _ in self.loop(name, 1, kept=kept, **live):
            kept.result = compute()
        return kept.result

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            old = (
                " An earlier release made it, so see the changelog too."
                if "migrated" in self.facts
                else ""
            )
            raise InputError(
                f"The checkpoint {self.path} was made with {'; '.join(differences)}. Pass what "
                f"that run was given.{old} To start afresh, name another file or delete this one."
            )

    def _copy(self, key: str, parts: SimpleNamespace) -> None:
        """Keep the state in memory, from where an interruption can write it at once."""
        start, tensors = time.monotonic(), list[Tensor]()
        self._loops[key] = states.pack(states.state_of(parts), tensors), tensors
        self._unwritten, now = True, time.monotonic()
        self._next_copy = now + _WORK_PER_SAVE * (now - start)
        if now >= self._next_write:
            self._try_to_write()

    def _try_to_write(self) -> bool:
        """A full disk should not end a long fit. The earlier file stays as it is."""
        try:
            self._write()
        except OSError as error:
            if not self._warned:
                message = f"{error}. The fit goes on, but its checkpoint is behind. Free some disk."
                warnings.warn(message, FitWarning, stacklevel=2)
            self._warned = True
        return not self._unwritten

    def _write(self) -> None:
        assert self.path is not None
        start, loops = time.monotonic(), self._loops.items()
        if self._visits and self._positions and (found := self._visits.measure(self._positions)):
            held = list[Tensor]()
            self._loops[_VISITS] = states.pack(found, held), held
        tensors = {f"{key}/{at}": t for key, (_, own) in loops for at, t in enumerate(own)}
        metadata: dict[str, Any] = {"kind": KIND, "task": self._task}
        metadata["facts"] = migrations.stamped(self.facts)
        metadata["loops"] = {key: [packed, len(own)] for key, (packed, own) in loops}
        try:
            storage.write(self.path, tensors, metadata, overwrite=True)
            self._unwritten = False
        finally:
            now = time.monotonic()
            self._next_write = now + max(_WRITE_EVERY, _WORK_PER_SAVE * (now - start))

    def _read(self) -> None:
        assert self.path is not None
        if self.path.is_dir():
            raise InputError(f"{self.path} is a folder. Name a file, such as {self.path / 'run'}.")
        storage.clear_partial(self.path)
        if not self.path.exists():
            return
        tensors, metadata = storage.read(self.path, "checkpoint", "Name another file.")
        if metadata.get("kind") != KIND or metadata.get("task") != self._task:
            held = f"a checkpoint of {metadata['task']!r}" if "task" in metadata else "a saved fit"
            raise InputError(
                f"{self.path} is {held}, and no checkpoint of {self._task!r}. Name another file."
            )
        try:
            self.facts = metadata["facts"]
            for key, (packed, count) in metadata["loops"].items():
                self._loops[key] = packed, [tensors[f"{key}/{at}"] for at in range(count)]
            migrations.migrate(self._task, self.facts, self._loops)
        except KeyError as error:
            raise InputError(f"{self.path} is damaged: it lacks {error}. Delete it.") from error
