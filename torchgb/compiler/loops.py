"""A loop that compiled code runs as one, where a loop in Python would be unrolled."""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

#: What records a loop, while a function is being recorded.
RECORDER: contextvars.ContextVar[Any] = contextvars.ContextVar("recorder", default=None)


def loop(
    body: Callable[..., Sequence[Tensor]],
    count: int | Tensor,
    *state: Tensor,
    until: Callable[..., Tensor] | None = None,
) -> Sequence[Tensor]:
    """Map a state through `body` so many times, or `until` a new state is good enough.

    The count may depend on a compiled function's inputs. The body keeps the state's shapes. In
    compiled code it draws nothing, and passes no gradient on. A loop within a loop is unrolled.
    """
    if (recorder := RECORDER.get()) is not None:
        outer = RECORDER.set(None)
        try:
            return recorder.loop(body, count, state, until)
        finally:
            RECORDER.reset(outer)
    for _ in range(int(count)):
        state = tuple(body(*state))
        if until is not None and until(*state):
            break
    return state
