"""A traced model, with what the engines have decided about how to evaluate it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchgb.core.latents.sites import ModelStructure, trace_structure
from torchgb.core.runtime.ranks import ALONE, Ranks
from torchgb.infer.density.evaluation.backend import Backend

if TYPE_CHECKING:
    from torchgb.infer.enumeration.summed import Summed


@dataclass(frozen=True)
class PreparedModel(ModelStructure):
    """A step that decides something returns a copy, by `dataclasses.replace`."""

    ranks: Ranks = ALONE  # The processes that fit it.
    backend: Backend | None = None  # Without one, densities run in torch.
    summed: "Summed | None" = None  # If discrete sites are summed out.
    # Whether an entry's gradient of NaN counts as 0, as at a rate of zero or in an unused branch.
    guarded: bool = False
    widened: bool = False  # Whether it is written in float32, and run in float64.

    @property
    def compiles(self) -> bool:
        return self.backend is not None and self.backend.compiles


def prepare_model(*args: Any, **kwargs: Any) -> PreparedModel:
    """Trace a model as `trace_structure` does, with nothing decided yet."""
    return PreparedModel(**vars(trace_structure(*args, **kwargs)))
