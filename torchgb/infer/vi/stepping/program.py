"""One compiled step of SVI, and the conditions under which it stands for Pyro's."""

import contextlib
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchgb.compiler import Step, Unsupported
from torchgb.infer.vi.stepping.adam import Adam
from torchgb.infer.vi.stepping.rows import Batches, Subsamples
from torchgb.infer.vi.stepping.watch import Entry

#: Runs the loss and its backward pass, and returns the loss and the parameters that it met.
Gradients = Callable[[], tuple[Any, list[Tensor]]]

_VERSION, _HOOKS = operator.attrgetter("_version"), operator.attrgetter("_backward_hooks")
_GRAD, _LEARNED = operator.attrgetter("grad"), operator.attrgetter("requires_grad")


class Program:
    """Records a step. One just like it must have left the parameters with gradients.

    Args:
        gradients: See `Gradients`.
        optim: Pyro's optimiser. If it is of Adam's family, it is part of the program.
        leaves: The parameters.
        plates: The sizes of the subsampled plates and of their batches.
        varying: What may change, and is copied in at each step: numbers, and tensors of one shape.
        normed: Whether the gradient's norm follows the loss in each result.
    """

    def __init__(
        self,
        gradients: Gradients,
        optim: pyro.optim.PyroOptim,
        leaves: list[Tensor],
        plates: list[tuple[int, int]],
        varying: Sequence[Entry] = (),
        normed: bool = False,
    ) -> None:
        self._optim, self.leaves, self._normed = optim, leaves, normed
        self._learned = [leaf for leaf in leaves if leaf.grad is not None]
        if not self._learned:
            raise Unsupported("it has no parameter with a gradient")
        like = max(self._learned, key=lambda leaf: not leaf.is_cpu)
        if like.device.type not in ("cpu", "cuda"):
            raise Unsupported(f"it is on {like.device.type}")
        self._adam = Adam(optim, self._learned) if Adam.serves(optim, self._learned) else None
        self._gradients = [] if self._adam else list(map(torch.zeros_like, self._learned))
        self._texts = [entry for entry in varying if isinstance(entry.now, str)]
        self._buffers = [(x, _buffer(x.now, like)) for x in varying if not isinstance(x.now, str)]
        self._batches = Batches(plates)
        rows = [torch.arange(batch, device=like.device) for _, batch in plates]
        self.feed()
        with self._stand_ins(), torch.random.fork_rng([like.device] if like.is_cuda else []):
            self.step = Step(lambda: self._take(gradients, rows, plates), like.device, rows)
        self._check_writes()
        self._rows = rows
        self._memory = self._addresses()
        self._hooks = [dict(leaf._backward_hooks or {}) for leaf in leaves]
        self._zeros: list[Any] = list(map(_GRAD, self._learned))
        self._versions = [-1] * len(self._zeros)

    def watched(self) -> list[tuple[Any, Any]]:
        """Return the containers and keys of what must stay the same object."""
        store, optim = pyro.get_param_store(), self._optim
        held: list[Any] = [(vars(store), "_params"), (vars(optim), "optim_objs")]
        held += [(own, name) for own in (store._params, store._constraints) for name in own]
        held += [(optim.optim_objs, leaf) for leaf in self._learned]
        return held + (self._adam.watched() if self._adam else [])

    @property
    def block(self) -> int:
        """How many steps `run` can take at once."""
        return self.step.block if self._adam else 1

    def holds(self) -> bool:
        """Whether the tensors lie where they did, and the optimiser is of the same kind."""
        if self._addresses() != self._memory:
            return False
        hooked = any(self._hooks) or any(map(_HOOKS, self.leaves))
        if hooked and [dict(x._backward_hooks or {}) for x in self.leaves] != self._hooks:
            return False
        return not self._adam or self._adam.refresh()

    def settle(self, cleared: Sequence[Tensor]) -> None:
        """Note the zeros that Pyro has just left as these parameters' gradients."""
        own = set(map(id, cleared))
        for at, leaf in enumerate(self._learned):
            if id(leaf) in own and leaf.grad is not None:
                self._zeros[at], self._versions[at] = leaf.grad, leaf.grad._version

    def is_settled(self) -> bool:
        """Whether nobody has added to those. Pyro's next step would count that in."""
        same = all(map(operator.is_, map(_GRAD, self._learned), self._zeros))
        return same and list(map(_VERSION, self._zeros)) == self._versions

    def seeds(self, count: int) -> np.ndarray:
        """Draw a seed for each step from torch's stream, if rows or native draws need one."""
        if not self._rows and self.step.form != "native":
            return np.zeros(count)
        return torch.randint(2**53, (count,), dtype=torch.float64, device="cpu").numpy()

    def feed(self) -> None:
        """Copy in what varies."""
        for entry, buffer in self._buffers:
            value = entry.holder[entry.key]
            buffer.copy_(value) if isinstance(value, Tensor) else buffer.fill_(value)

    def run(self, seeds: np.ndarray) -> np.ndarray:
        """Take a step for each seed, and return their results. See `Step.run`."""
        self.feed()
        done = None
        try:
            results = self.step.run(seeds, self._batches(seeds))
            done = len(results)
        finally:
            if self._adam:
                self._adam.advance(done)
        if done and not self._adam:
            for leaf, gradient in zip(self._learned, self._gradients, strict=True):
                leaf.grad = gradient
            try:
                self._optim(self.leaves)
            finally:
                for leaf, zero in zip(self._learned, self._zeros, strict=True):
                    leaf.grad = zero
        return results

    def rows(self, seed: float) -> Subsamples:
        """Return a handler that gives the plates the rows of that seed's step."""
        tables = self._batches(np.array([seed]))
        pairs = zip(self._rows, tables, strict=True)
        return Subsamples([own.copy_(torch.from_numpy(table[0])).clone() for own, table in pairs])

    def rehearse(self, writes: bool = True) -> Callable[[float], bool | None]:
        """Take a step and undo it. Return a test of Pyro's next, by its loss and any `writes`."""
        self.feed()
        agrees = self.step.rehearse()
        own = {id(x) for x in [*self._gradients, *([self._adam.table] if self._adam else [])]}
        return lambda loss: agrees(
            torch.tensor([loss], dtype=torch.float64, device="cpu"),
            lambda x: writes and id(x) not in own,
        )

    def _take(self, gradients: Gradients, rows: list[Tensor], plates: list) -> Tensor:
        with Subsamples(rows) as met, _LossesStayTensors():
            loss, leaves = gradients()
        if met.plates != plates or list(map(id, leaves)) != list(map(id, self.leaves)):
            raise Unsupported("its parameters or plates differ from step to step")
        if not isinstance(loss, Tensor):
            raise Unsupported("its loss is not one number that torch computes")
        with torch.no_grad():
            found = [torch.zeros_like(x) if x.grad is None else x.grad for x in self._learned]
            result = [loss.reshape(()).double(), *([norm(found)] if self._normed else [])]
            if self._adam:
                self._adam.step(found)
            for target, gradient in zip(self._gradients, found, strict=False):
                target.copy_(gradient)
            return torch.stack(result)

    @contextlib.contextmanager
    def _stand_ins(self) -> Iterator[None]:
        with contextlib.ExitStack() as scope:
            for leaf in self._learned:
                scope.callback(setattr, leaf, "grad", leaf.grad)
                leaf.grad = None
            for entry, buffer in [*self._buffers, *((own, _Unread()) for own in self._texts)]:
                scope.callback(operator.setitem, entry.holder, entry.key, entry.now)
                entry.holder[entry.key] = buffer
            yield

    def check_reach(self) -> None:
        """Pyro would leave gradients in other tensors too, which the program does not."""
        known = {leaf.data_ptr() for leaf in self.leaves}
        if any(x.requires_grad and x.data_ptr() not in known for x in self.step.outside):
            raise Unsupported(
                "a tensor that is no pyro.param takes a gradient. Register its module with "
                "pyro.module, or call requires_grad_(False) on it"
            )

    def _check_writes(self) -> None:
        if {x.data_ptr() for x in self.step.written} & {x.data_ptr() for _, x in self._buffers}:
            raise Unsupported("it writes to its data")

    def _addresses(self) -> tuple[list[int], list[bool]]:
        tensors = self.step.outside + self.leaves
        return list(map(Tensor.data_ptr, tensors)), list(map(_LEARNED, tensors))


def norm(gradients: Sequence[Tensor]) -> Tensor:
    """Return the length of all gradients as one vector."""
    return torch.stack([own.norm().double().to(gradients[0].device) for own in gradients]).norm()


def _buffer(value: Any, like: Tensor) -> Tensor:
    return torch.empty_like(value) if isinstance(value, Tensor) else like.new_empty(())


class _Unread:
    """Stands in for a text that changes, such as a file's name, to show that nothing reads it."""

    def _refuse(self, *_: Any) -> Any:
        raise Unsupported("it reads a text that changes")

    __eq__ = __hash__ = __bool__ = __repr__ = __format__ = __getattr__ = _refuse


class _LossesStayTensors(TorchFunctionMode):
    """Pyro's ELBOs add their terms up as Python numbers, which a program could not follow."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.item and args[0].is_floating_point():
            caller = sys._getframe(1)
            while caller.f_code.co_name == "__torch_function__" and caller.f_back:
                caller = caller.f_back
            if caller.f_globals["__name__"].startswith("pyro.infer."):
                return args[0].detach().reshape(()).to(torch.float64, copy=True)
        return func(*args, **(kwargs or {}))
