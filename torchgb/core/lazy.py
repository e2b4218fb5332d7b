"""Public names that load on first use, so that importing a package does not import torch."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def exporter(package: str, homes: Mapping[str, str | None]) -> Callable[[str], Any]:
    """Return a module `__getattr__`. `homes` gives each name's submodule, or None if it is one."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"{package}.{homes[name] or name}")
        return getattr(module, name) if homes[name] else module

    return find
