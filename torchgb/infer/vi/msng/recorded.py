"""Let a field's replays be compiled, though its parameters, data and minibatch change."""

from dataclasses import replace
from typing import Any

import pyro
import torch
from torch import Tensor

from torchgb.compiler import Unsupported
from torchgb.core.latents.sites import Values
from torchgb.core.random import seeded
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import replay
from torchgb.infer.vi.stepping.situation import Arguments, Situation

_MOST_CHANGES = 5


class Recorded:
    """Compiled code reads tensors where they lie. This keeps them there, and watches all else."""

    def __init__(self) -> None:
        self._arguments, self._changes = Arguments(), 0
        self._situation: Situation | None = None
        self._held: dict[Any, Tensor] = {}  # By the argument's place, or the plate's name.
        self._copied: set[Any] = set()

    def bind(self, model: PreparedModel) -> tuple[PreparedModel, bool]:
        """Return the model on the held data, and whether what was compiled for it still holds."""
        self._arguments.take(model.args, model.kwargs)
        values = self._arguments.values
        values[:] = [
            self._hold(at, x) if isinstance(x, Tensor) else x for at, x in enumerate(values)
        ]
        args, kwargs = self._arguments.given()
        model = replace(model, args=tuple(args), kwargs=kwargs)
        if self._situation and self._situation.holds():
            return model, True
        self._changes += 1
        if self._changes > _MOST_CHANGES:
            raise Unsupported("something that it reads, other than a tensor, keeps changing")
        self._situation = Situation([model.function], self._arguments, set(), numbers=False)
        with seeded(0, model.device), torch.no_grad():
            replay(model, model.values)
        self._situation.observe([], [])
        store = pyro.get_param_store()
        self._situation.watch.add([(vars(store), "_params"), *((store._params, n) for n in store)])
        return model, False

    def rows(self, rows: Values) -> Values:
        """Return a minibatch's indices, in the same tensors at each step."""
        return {name: self._held.setdefault(name, x.clone()).copy_(x) for name, x in rows.items()}

    def _hold(self, place: int, tensor: Tensor) -> Tensor:
        """The caller's own tensor serves until another comes."""
        if tensor.requires_grad:
            raise Unsupported("its data take a gradient")
        if place not in self._copied and self._held.setdefault(place, tensor) is not tensor:
            self._held[place] = torch.empty_like(tensor)
            self._copied.add(place)
        return self._held[place].copy_(tensor) if place in self._copied else tensor
