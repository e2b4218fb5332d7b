"""Let Ctrl-C and SIGTERM unwind the stack, so that what is open gets saved and closed."""

import signal
import threading
from typing import Any, ClassVar, Self

_USUAL: dict[signal.Signals, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Interruptions:
    """Inside the block SIGTERM raises `SystemExit`. A program's own handlers are left alone."""

    _received: ClassVar[int | None] = None  # Shared, since only the outermost block handles them.

    def __init__(self) -> None:
        self._replaced: list[signal.Signals] = []

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._replaced = [n for n, usual in _USUAL.items() if signal.getsignal(n) == usual]
        for number in self._replaced:
            signal.signal(number, _handle)
        return self

    def __exit__(self, *error: object) -> None:
        for number in self._replaced:
            signal.signal(number, _USUAL[number])
            Interruptions._received = None

    @staticmethod
    def check() -> None:
        """Raise if a signal has come. One that comes during a compiler's callback is swallowed."""
        if Interruptions._received == signal.SIGINT:
            raise KeyboardInterrupt
        if Interruptions._received is not None:
            raise SystemExit(128 + Interruptions._received)


def _handle(number: int, frame: Any) -> None:
    Interruptions._received = number
    Interruptions.check()
