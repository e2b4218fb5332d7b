"""Tell a waiting user that code is being compiled."""

import os
import sys
from types import SimpleNamespace

#: `shown` is None to show it only on a terminal, as progress bars are.
compiling = SimpleNamespace(shown=None, said=False)


def announce_compiling() -> None:
    """Say it on stderr, once in a process and on one rank."""
    shown = compiling.shown
    if shown is None:
        shown = sys.stderr is not None and sys.stderr.isatty()
    if shown and not compiling.said and os.environ.get("RANK", "0") == "0":
        compiling.said = True
        print(
            "Compiling. This happens once after an install, and may take up to a minute.",
            file=sys.stderr,
            flush=True,
        )
