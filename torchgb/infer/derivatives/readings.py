"""Sites that the model computes from others, as functions of those and of its sources."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchgb.core.latents.sites import Values
from torchgb.core.tensors import Tensors
from torchgb.infer.density.evaluation.vectorise import Vectorised
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import replay
from torchgb.infer.derivatives.slopes import Run

_ENTRIES = 2**22


class Readings(Run):
    """What `read` takes from a run's sites. `values` are the latent ones of one draw."""

    def __init__(
        self, model: PreparedModel, read: Callable[[Mapping[str, Any]], Tensors], values: Values
    ) -> None:
        self._names = names = list(values)

        def run(*state: Tensor) -> Tensors:
            return read(replay(model, dict(zip(names, state, strict=True))))

        super().__init__(run, model, *values.values())

    def moving(self, draws: Values, known: Tensors) -> Tensors:
        """Return `known`, the readings at `draws` (draws, ...). Only the backward pass replays."""
        return _Moving.apply(self, known, *(draws[name] for name in self._names), *self.sources)

    def pull(self, draws: Tensors, cotangents: tuple[Tensor | None, ...]) -> list[Tensor | None]:
        stand_ins, rows = self.stand_ins(), max(1, _ENTRIES // self._model.size)
        mapped = Vectorised(functools.partial(self.rehearsal, sources=stand_ins), self._model.size)
        draws = tuple(own.detach().requires_grad_(own.requires_grad) for own in draws)
        with self.again():
            for at in range(0, len(draws[0]), rows):
                found = mapped.differentiable(*(own[at : at + rows] for own in draws))
                pairs = zip(found, cotangents, strict=True)
                total = sum((x * own[at : at + rows]).sum() for x, own in pairs if own is not None)
                leaves = [own for own in (*draws, *stand_ins) if own.requires_grad]
                if isinstance(total, Tensor) and total.requires_grad:
                    total.backward(inputs=leaves)
        return [own.grad for own in (*draws, *stand_ins)]


class _Moving(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, readings: Readings, known: Tensors, *inputs: Tensor) -> Tensors:
        ctx.readings = readings
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        return tuple(own.clone() for own in known)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple:
        draws = ctx.saved_tensors[: len(ctx.saved_tensors) - len(ctx.readings.sources)]
        return None, None, *ctx.readings.pull(draws, cotangents)
