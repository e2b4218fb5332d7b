"""Run a fit on compiled densities where that is possible, right and quicker, and else in torch."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from torchgb.compiler import Mismatch, Unsupported
from torchgb.core import checks
from torchgb.core.errors import InputError
from torchgb.core.fit import Fit
from torchgb.core.runtime.checkpoint import Checkpoint

T = TypeVar("T")

BACKENDS = ("compiled", "torch")


class Backend:
    """Which of the two evaluates a fit's densities, and why."""

    def __init__(self, wanted: str | None) -> None:
        self.wanted = None if wanted is None else checks.one_of("backend", wanted, BACKENDS)
        self.compiles, self.note = wanted != "torch", ""
        self.reason = "it was asked for" if wanted else "the model compiles, and runs on the CPU"
        #: The compiled densities, by what they are of.
        self.densities: dict[Any, Any] = {}

    @property
    def name(self) -> str:
        return "compiled" if self.compiles else "torch"

    def decline(self, reason: str) -> None:
        """Go on in torch."""
        if self.wanted == "compiled":
            raise InputError(
                f"backend='compiled' cannot fit this model: {reason}. Leave backend out."
            )
        if self.compiles:
            self.compiles, self.reason = False, reason

    def run(self, fit: Callable[[], T], device: torch.device | None, checkpoint: Checkpoint) -> T:
        """Return `fit()`. If compiled code fails it, all is discarded and it runs in torch."""
        if device is not None and device.type != "cpu":
            self.decline(f"it is on {device}, and only the CPU has a compiler")
        if reason := checkpoint.facts.get("declined"):
            self.note = checkpoint.facts["note"]
            self.decline(reason)
        try:
            try:
                result = fit()
            except InputError:
                self.release()  # The fault may not be the user's.
                raise
            self.release()
            return result
        except Unsupported as error:
            self.decline(str(error))
            if isinstance(error, Mismatch):
                self.note = (
                    f"The fit was run again in torch, and its compiled run discarded: {error}."
                )
        finally:
            self.densities.clear()
        checkpoint.start_over(declined=self.reason, note=self.note)
        return fit()

    def release(self) -> None:
        """Check every compiled density where it was last used, and let go of it."""
        while self.densities:
            self.densities.popitem()[1].verify()

    def report(self, fit: Fit) -> None:
        fit.info |= {"backend": self.name, "backend_reason": self.reason}
        if self.note:
            fit._warn(self.note)
