"""Tell in microseconds whether anything has changed that some Python code can read.

From the callables it follows closures, defaults, containers, and the globals and attributes whose
names their code has. Of torch's and Pyro's objects, whose code it does not read, it follows all
attributes. A tensor is watched for its identity alone, since a compiled step reads its memory.
"""

import collections
import dis
import functools
import inspect
import operator
import os
import sys
import types
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyro
import torch
from pyro.params.param_store import ParamStoreDict
from torch import Tensor

from torchgb.compiler import Unsupported, unsupported_if_failing

_OURS = {"torch", "pyro", "torchgb"}
_OPAQUE = {"numpy", "scipy", "pandas", "opt_einsum", *sys.stdlib_module_names} - {"__main__"}
_PLAIN_BASES = (torch.nn.Module, pyro.nn.PyroModule)
_IMPLICIT = {"forward", "training"}  # Names that a library reads for the user's code.
_DYNAMIC = {"getattr", "vars", "__dict__", "asdict", "attrgetter"}
_ATOMS = (Tensor, str, bytes, int, float, np.generic, type(None), torch.dtype, torch.device)
_MOST = 100_000  # Entries.
_GONE = object()


class Entry(NamedTuple):
    """`holder[key]` was `value`."""

    holder: Any
    key: Any
    value: Any
    private: bool = False  # Whether only a library writes to it.
    fixed: bool = False  # Whether no copy could stand in for it.

    @property
    def place(self) -> tuple[int, Any]:
        return id(
            self.holder.owner if isinstance(self.holder, _Attributes) else self.holder
        ), self.key

    @property
    def name(self) -> str:
        return (
            "a variable"
            if self.key == "cell_contents"
            else f"entry {self.key}"
            if isinstance(self.key, int)
            else repr(self.key)
        )

    @property
    def now(self) -> Any:
        try:
            return self.holder[self.key]
        except (LookupError, AttributeError, ValueError):
            return _GONE


class _Attributes:
    """An object without a dictionary of its own, as one."""

    def __init__(self, owner: Any) -> None:
        self.owner = owner

    def __getitem__(self, name: str) -> Any:
        return getattr(self.owner, name)

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self.owner, name, value)


class Watch:
    """What `roots` can reach, as it is now.

    Attributes:
        entries: The objects that are held, by container and key.
    """

    def __init__(self, *roots: Any) -> None:
        with unsupported_if_failing():
            walk = _Walk(roots)
        self.entries, self._sized = walk.entries, walk.sized
        self._arrays = [(array, _content(array)) for array in walk.arrays]
        self._index()

    def add(self, places: Iterable[tuple[Any, Any]]) -> None:
        """Watch these containers' keys too."""
        self.entries += [Entry(holder, key, holder[key], fixed=True) for holder, key in places]
        self._index()

    def drop(self, entries: Iterable[Entry]) -> None:
        """Let these change."""
        places = {entry.place for entry in entries}
        self.entries = [entry for entry in self.entries if entry.place not in places]
        self._index()

    def drop_scratch(self) -> None:
        """Let a library's containers change in length, if they have."""
        self._sized = [x for x in self._sized if not x.private or len(x.holder) == x.value]
        self._index()

    def holds(self) -> bool:
        """Whether all is as it was."""
        try:
            same = all(map(operator.is_, map(operator.getitem, *self._places), self._values))
        except (LookupError, AttributeError, ValueError):
            return False
        return (same or not self.changed()) and self.contents_hold()

    def contents_hold(self) -> bool:
        """Whether the containers have their lengths, and the arrays their numbers."""
        if list(map(len, self._containers)) != self._lengths:
            return False
        return not self._arrays or all(_content(array) == then for array, then in self._arrays)

    def changed(self) -> list[Entry]:
        """Return the entries that now hold another object, other than an equal number or text."""
        try:
            now = list(map(operator.getitem, *self._places))
        except (LookupError, AttributeError, ValueError):
            now = [entry.now for entry in self.entries]
        moved = np.flatnonzero(list(map(operator.is_not, now, self._values)))
        return [self.entries[at] for at in moved if not _equal(now[at], self._values[at])]

    def _index(self) -> None:
        *self._places, self._values = ([entry[at] for entry in self.entries] for at in range(3))
        self._containers = [entry.holder for entry in self._sized]
        self._lengths = [entry.value for entry in self._sized]


def _equal(first: Any, second: Any) -> bool:
    plain = isinstance(first, (*_ATOMS[1:], range, slice, torch.Size))
    return plain and type(first) is type(second) and bool(first == second)


def _content(array: Any) -> Any:
    if isinstance(array, set | frozenset):
        return frozenset(array)
    return np.shape(array), np.asarray(array).tobytes()


def _package(value: Any) -> str:
    name = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
    return (name or "").partition(".")[0]


def _is_users(value: Any) -> bool:
    """Whether a function, class or module is of no library that we know."""
    return (package := _package(value)) not in _OURS and package not in _OPAQUE


@functools.lru_cache(4096)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """Return all names in some code, and those of them that are globals or imported modules."""
    names = {*code.co_names, *(x for x in code.co_consts if isinstance(x, str))}
    found = {
        x.argval
        for x in dis.get_instructions(code)
        if x.opname.endswith(("_GLOBAL", "IMPORT_NAME"))
    }
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names, found = names | _names(inner)[0], found | _names(inner)[1]
    return frozenset(names), frozenset(found)


class _Walk:
    def __init__(self, roots: Iterable[Any]) -> None:
        self.entries, self.sized, self.arrays = list[Entry](), list[Entry](), list[Any]()
        self._names, self._seen = set(_IMPLICIT), dict[int, Any]()
        self._waiting = collections.deque((root, False) for root in roots)
        self._unnamed: list[Entry] = []  # Attributes that no code has named so far.
        while self._waiting:
            while self._waiting:
                self._visit(*self._waiting.popleft())
            unnamed, self._unnamed = self._unnamed, []
            for entry in unnamed:
                named = entry.key in self._names or self._names & _DYNAMIC
                self._take(entry) if named else self._unnamed.append(entry)

    def _take(self, entry: Entry) -> None:
        if entry.value is _GONE:
            entry = entry._replace(value=entry.now)
            if not isinstance(entry.value, _ATOMS[1:]):
                return
        self.entries.append(entry)
        self._waiting.append((entry.value, entry.private))
        if len(self.entries) > _MOST:
            raise Unsupported(f"its code can reach more than {_MOST:,} Python objects")

    def _visit(self, value: Any, private: bool) -> None:
        if type(value) in weakref.ProxyTypes:
            value = value.__repr__.__self__
        if isinstance(value, _ATOMS) or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | set):
            self.arrays.append(value)
        elif isinstance(value, dict | list | collections.deque):
            self.sized.append(Entry(value, None, len(value), private))
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                self._take(Entry(value, key, item, private))
            self._waiting.append((type(value), False))
        elif isinstance(value, types.FunctionType):
            self._function(value)
        elif isinstance(value, type | types.ModuleType):
            kinds = value.__mro__ if isinstance(value, type) else [value]
            for kind in filter(_is_users, kinds):
                self._attributes(_Attributes(kind), vars(kind), methods=isinstance(kind, type))
        else:
            self._waiting.extend((part, private) for part in _parts(value))
            self._object(value)

    def _function(self, function: types.FunctionType) -> None:
        users = _is_users(function) or function.__globals__.get("__name__") == "__main__"
        cells = map(_Attributes, function.__closure__ or ())
        for entry in (Entry(cell, "cell_contents", None, not users) for cell in cells):
            if entry.now is not _GONE:
                self._take(entry._replace(value=entry.now))
        if users:
            names, used = _names(function.__code__)
            self._names |= names
            for name in sorted(used & function.__globals__.keys()):
                self._take(Entry(function.__globals__, name, function.__globals__[name]))
            self._waiting += [(sys.modules.get(name), False) for name in sorted(used)]
            self._waiting += [(os.environ, False)] if names & {"environ", "getenv"} else []
            self._waiting += [(function.__defaults__, False), (function.__kwdefaults__, False)]
            self._attributes(vars(function), vars(function))

    def _object(self, value: Any) -> None:
        kinds = type(value).__mro__
        if isinstance(value, ParamStoreDict | pyro.infer.SVI | pyro.optim.PyroOptim):
            return
        if isinstance(value, torch.nn.parallel.DistributedDataParallel):
            raise Unsupported("DistributedDataParallel averages its gradients outside torch's view")
        self._waiting.append((type(value), False))
        slots = [
            name for kind in kinds if _is_users(kind) for name in getattr(kind, "__slots__", ())
        ]
        self._attributes(
            _Attributes(value), {n: getattr(value, n) for n in slots if hasattr(value, n)}
        )
        if all(_package(kind) in _OPAQUE for kind in kinds):  # Its state may be in native code.
            fields = [
                n for kind in kinds for n, x in vars(kind).items() if inspect.isdatadescriptor(x)
            ]
            self._unnamed += [
                Entry(_Attributes(value), n, _GONE, fixed=True) for n in fields if n[0] != "_"
            ]
        own = getattr(value, "__dict__", None)
        if not isinstance(own, dict):
            return
        users = _is_users(type(value))
        whole = any(_package(kind) in _OURS and kind not in _PLAIN_BASES for kind in kinds)
        whole = whole or type(value) in _PLAIN_BASES
        contains = isinstance(value, Mapping | Sequence)
        if users or whole:  # A new attribute may hide the class's.
            self.sized.append(Entry(own, None, len(own), True))
        for name, item in own.items():
            inherited = isinstance(value, torch.nn.Module) and name.startswith("_")
            if (
                inherited
                and "hook" in name
                and name not in ("_forward_hooks", "_forward_pre_hooks")
            ):
                continue
            if whole or inherited:
                self._take(Entry(own, name, item, not users or name.startswith("_pyro")))
            else:
                (self._take if contains else self._unnamed.append)(Entry(own, name, item))

    def _attributes(self, holder: Any, found: Mapping[str, Any], methods: bool = False) -> None:
        for name, item in found.items():
            if not name.startswith("__"):
                entry = Entry(holder, name, item)
                self._unnamed.append(entry._replace(holder=found) if _is_code(item) else entry)
            elif methods and name not in ("__init__", "__post_init__") and _is_code(item):
                self._waiting.append((item, False))


def _is_code(value: Any) -> bool:
    """Whether a class's attribute is another object when it is looked up."""
    return hasattr(type(value), "__get__")


def _parts(value: Any) -> Iterator[Any]:
    """Yield what an object holds for good."""
    if isinstance(value, tuple):
        yield from value
    elif isinstance(value, types.MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, functools.partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, weakref.ref):
        yield value()
    elif isinstance(value, property):
        yield value.fget
    elif isinstance(value, staticmethod | classmethod):
        yield value.__func__
