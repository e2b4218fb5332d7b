"""How a user's files are written, as far as they say, and what reading them had to assume."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Dialect:
    """What is None is worked out from each file."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    na_values: tuple[str, ...] = ()  # Cells that count as empty, in any column.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Text that may have been misread, with what to add to an error message that quotes it.
    hints: dict[str, str] = field(default_factory=dict)
    copies: dict[Path, Any] = field(default_factory=dict)  # Of pipes, which can be read only once.
