"""Run a module without changing it, and see its outputs as one matrix."""

import contextlib
import copy
import operator
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

from torchgb.core.errors import InputError
from torchgb.infer.networks.batches import Batch

_MOST_TRIED = 2000  # Targets, with which a loss is tried whole.
# A module may end in one of these. The network is then linearised before it.
LINKS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": lambda logits: logits,
    "log_softmax": lambda logits: logits.log_softmax(1),
    "softmax": lambda logits: logits.softmax(1),
    "sigmoid": torch.sigmoid,
}


@contextlib.contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Turn dropout off and freeze batch statistics, inside the block."""
    training = [part for part in module.modules() if part.training]
    try:
        for part in training:  # Not eval(), in which some modules change their weights.
            part.training = False
        yield
    finally:
        for part in training:
            part.training = True


def unwrapped(module: nn.Module) -> tuple[nn.Module, str]:
    """Return the module inside a parallel or compiled one, and its parameters' prefix there."""
    parallel = isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel)
    name = "module" if parallel else "_orig_mod"
    if name not in module._modules:
        return module, ""
    inner, prefix = unwrapped(module.get_submodule(name))
    return inner, f"{name}.{prefix}"


class Form(NamedTuple):
    """How a matrix of outputs is put back into what the module returned."""

    shapes: list[tuple[int, ...]]  # Of one row of each tensor.
    tree: Any
    holder: Any = None  # A result with `logits`, as Hugging Face's models return.

    def shifted(self, outputs: Tensor, offsets: Tensor) -> Tensor:
        """Add to outputs (..., outputs) what broadcasts against one row of the module's tensor."""
        return outputs + offsets.to(outputs).expand(self.shapes[0]).flatten()

    def restore(self, outputs: Tensor, link: str) -> Any:
        """Map (rows, outputs) to the module's tensor, tuple or dict."""
        parts = outputs.split([torch.Size(shape).numel() for shape in self.shapes], 1)
        leaves = [
            LINKS[link](p.reshape(len(p), *s)) for p, s in zip(parts, self.shapes, strict=True)
        ]
        return tree_unflatten(leaves, self.tree)


@dataclass
class Network:
    """A module with some of its weights held apart, and its loss."""

    module: nn.Module
    weights: dict[str, Tensor]
    loss: Callable[[Any, Any], Tensor]
    link: str = "identity"
    wants_holder: bool = False  # Whether the loss reads `output.logits` itself.

    def __post_init__(self) -> None:
        self._matched = Matched(self.loss)
        self._fixed = {name: value.detach() for name, value in self.module.named_parameters()}
        first = next(iter(self.weights.values()))
        self.device, self.dtype = first.device, torch.promote_types(first.dtype, torch.float32)
        self.tolerance = max(1e-3, 8 * torch.finfo(first.dtype).eps)  # Relative, for comparisons.
        self._recurrent = any(isinstance(part, nn.RNNBase) for part in self.module.modules())

    def zeros(self, *shape: int) -> Tensor:
        """Return zeros of the device and dtype in which outputs and curvature are kept."""
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def call(self, batch: Batch, weights: Mapping[str, Tensor] | None = None) -> Any:
        """Return what the module does, with `weights` in place of the chosen ones."""
        values = self._fixed | self.weights | dict(weights or {})
        with evaluating(self.module), contextlib.ExitStack() as scope:
            if self._recurrent:  # cuDNN has no backward pass in eval mode.
                scope.callback(
                    setattr, torch.backends.cudnn, "enabled", torch.backends.cudnn.enabled
                )
                torch.backends.cudnn.enabled = False
            return torch.func.functional_call(self.module, values, batch.args, batch.kwargs)

    def outputs(
        self, batch: Batch, weights: Mapping[str, Tensor] | None = None
    ) -> tuple[Tensor, Form]:
        """Return the outputs (rows, outputs) before the link, and their form."""
        return self.flattened(self.call(batch, weights), batch.rows)

    def flattened(self, result: Any, rows: int) -> tuple[Tensor, Form]:
        """Turn what the module returned into a matrix."""
        holder = result if isinstance(getattr(result, "logits", None), Tensor) else None
        leaves, tree = tree_flatten(result if holder is None else holder.logits)
        if rows == 1:  # A module that ends in squeeze() has lost the axis.
            leaves = [
                v[None] if isinstance(v, Tensor) and v.shape[:1] != (1,) else v for v in leaves
            ]
        if not all(isinstance(leaf, Tensor) and leaf.shape[:1] == (rows,) for leaf in leaves):
            found = [tuple(v.shape) if isinstance(v, Tensor) else type(v).__name__ for v in leaves]
            raise InputError(
                f"For {rows} rows the module returned {found}. Wrap it so that it returns only "
                "tensors with the rows along their first axis."
            )
        flat = [leaf.reshape(rows, -1).to(self.dtype) for leaf in leaves]
        outputs, limits = flat[0] if len(flat) == 1 else torch.cat(flat, 1), torch.finfo(self.dtype)
        if self.link == "sigmoid":
            outputs = outputs.logit(limits.eps)
        elif self.link == "softmax":
            outputs = outputs.clamp(min=limits.tiny).log()
        shapes = [tuple(leaf.shape[1:]) for leaf in leaves]
        return outputs, Form(shapes, tree, holder if self.wants_holder else None)

    def losses(self, outputs: Tensor, form: Form, target: Any) -> Tensor:
        """Map outputs (rows, outputs) to losses (rows,)."""
        result = form.restore(outputs, self.link)
        if isinstance(target, Tensor) and target.is_floating_point():
            target = target.to(outputs.dtype)
        if form.holder is not None:
            logits, result = result, copy.copy(form.holder)
            result.logits = logits
        losses = self._matched(result, target)
        if not isinstance(losses, Tensor) or not losses.ndim or len(losses) % len(outputs):
            raise InputError(
                f"The loss has shape {tuple(getattr(losses, 'shape', ()))} for {len(outputs)} "
                "rows. Return one loss per observation: give torch's losses reduction='none'."
            )
        return losses.reshape(len(outputs), -1).sum(1)

    @torch.no_grad()
    def read(self, batch: Batch) -> None:
        """Check that rows stand alone, and find how the module ends and what the loss takes."""
        result = self.call(batch)
        if hasattr(result, "logits"):
            try:
                self.losses(*self.flattened(result, batch.rows), batch.target)
            except (AttributeError, IndexError, TypeError):
                self.wants_holder = True
        outputs, form = self.flattened(result, batch.rows)
        if not self.losses(outputs, form, batch.target).isfinite().all():
            raise InputError(
                "The loss is not finite in the first batch. Check the data and weights."
            )
        self._check_rows(batch, outputs, form)
        if len(form.shapes) > 1:
            return
        shaped = outputs.reshape(batch.rows, *(form.shapes[0] or (1,)))
        several, one = shaped.shape[1] > 1, torch.ones_like(shaped[:, 0])
        if several and close(shaped.exp().sum(1), one):
            self.link = "log_softmax"
        elif outputs.min() >= 0 and outputs.max() <= 1:
            beyond = [torch.full_like(outputs, value) for value in (-0.5, 1.5)]
            if not all(self.defined(value, form, batch.target) for value in beyond):
                chances = several and close(shaped.sum(1), one)
                bounded = not self.defined(beyond[1], form, batch.target)
                self.link = "softmax" if chances else "sigmoid" if bounded else "identity"

    def _check_rows(self, batch: Batch, outputs: Tensor, form: Form) -> None:
        fewer = batch.take(slice(0, -(-batch.rows // 2)))
        own, together = self.outputs(fewer)[0], outputs[: fewer.rows]
        if own.shape != together.shape or not close(own, together, 10 * self.tolerance):
            raise InputError(
                "In eval mode a row's outputs change between calls, or with the other rows of its "
                "batch. Pass training=self.training to functional dropout, let batch normalisation "
                "track its statistics, and keep the rows along the first axis."
            )
        losses = self.losses(outputs, form, batch.target)[: fewer.rows]
        if not close(self.losses(together, form, fewer.target), losses, self.tolerance):
            raise InputError(
                "A row's loss depends on the other rows of its batch, as a ranking or contrastive "
                "loss does. Batches cannot be summed for that: pass tensors, and for Laplace "
                "curvature='hessian'."
            )

    def defined(self, outputs: Tensor, form: Form, target: Any) -> bool:
        """Whether the loss is finite at these outputs."""
        # On a GPU a loss that checks its range would end the process, so the CPU is asked first.
        for device in dict.fromkeys([torch.device("cpu"), outputs.device]):
            try:
                moved = tree_map_only(Tensor, operator.methodcaller("to", device), target)
                return bool(self.losses(outputs.to(device), form, moved).isfinite().all())
            except (RuntimeError, ValueError) as error:
                if "device" not in str(error):
                    break
        return False


def close(first: Tensor, second: Tensor, tolerance: float = 1e-3) -> bool:
    """Whether two tensors agree, relative to the second's norm."""
    return bool((first - second).norm() <= tolerance * second.norm())


class Matched:
    """A loss that gets a module's output as it is, unless it would pair each row with all others.

    That is what an output (n, 1) does with a target (n,). It then gets the target's shape.
    """

    def __init__(self, loss: Callable[[Any, Any], Tensor]) -> None:
        self.loss, self._reshapes = loss, dict[tuple, bool]()

    def __call__(self, output: Any, target: Any) -> Tensor:
        if isinstance(output, Tensor) and isinstance(target, Tensor) and target.ndim:
            spare = (*target.shape, 1) == output.shape or (*output.shape, 1) == target.shape
            if spare and self._needs_reshaping(output, target):
                output = output.reshape(target.shape)
        return self.loss(output, target)

    def _needs_reshaping(self, output: Tensor, target: Tensor) -> bool:
        if (key := (output.ndim, target.ndim)) not in self._reshapes:
            if not 1 < target.numel() <= _MOST_TRIED:
                output, target = (x[:1].expand(3, *x.shape[1:]) for x in (output, target))
            try:
                with warnings.catch_warnings(action="ignore"):
                    shape = self.loss(output, target).shape
                sound = shape[:1] == target.shape[:1] and shape.numel() <= target.numel()
            except (AttributeError, IndexError, RuntimeError, ValueError):
                sound = False
            self._reshapes[key] = not sound
        return self._reshapes[key]
