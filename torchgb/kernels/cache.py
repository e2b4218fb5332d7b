"""Numba's cache on disk, keyed on the content of the whole package.

Numba's own key is a function's file, though its code holds the helpers and constants of other
files too. And its index is rewritten by every process that compiles. Here each entry is one file,
which is put in place whole and carries a checksum. Whatever goes wrong, the function is compiled.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import uuid
import warnings
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from torchgb.core.runtime.notices import announce_compiling


def cache_for(function: Any) -> Any:
    """Return a cache beside the source, or else in the user's cache folder, or else none."""
    try:
        return _Cache(function)
    except (RuntimeError, OSError):
        _warn_of_no_cache()
        return NullCache()


@functools.cache
def package_digest() -> str:
    """Return a digest of the package's source."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]


package_digest()  # Now, while the files are those that were imported.


@functools.cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "No folder can hold compiled code, so every run compiles again. Set NUMBA_CACHE_DIR to one "
        "that you can write to.",
        stacklevel=2,
    )


class _Cache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        name = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
        self._cache_file = _Entries(Path(self.cache_path), name)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would first import all that it can compile, which takes most of a second.
        with contextlib.suppress(Exception):
            rtsys.initialize(target_context)
            if (found := self._load_overload(sig, target_context)) is not None:
                return found
        announce_compiling()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


class _Entries:
    """One function's files, each named by the package and by what it was compiled for."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        intact = hashlib.sha256(content[32:]).digest() == content[:32]
        stored, entry = pickle.loads(content[32:]) if intact else (None, None)
        return entry if stored == key else None

    def save(self, key: Any, entry: Any) -> None:
        self.flush(keep=package_digest())
        path, content = self._path(key), dumps((key, entry))
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)

    def flush(self, keep: str | None = None) -> None:
        for path in self._folder.glob(f"{self._name}-*.numba"):
            if keep is None or keep not in path.name:
                path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        target = hashlib.sha256(f"{numba.__version__} {key}".encode()).hexdigest()[:16]
        return self._folder / f"{self._name}-{package_digest()}-{target}.numba"
