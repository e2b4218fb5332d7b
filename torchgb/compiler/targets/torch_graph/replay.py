"""Run a trace again and again: as it is on the CPU, and on a GPU as one CUDA graph.

A long run goes through torch's compiler first, which fuses its kernels. That is held to the plain
replay before it is used. Which form runs depends on counts alone, and never on the clock.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchgb.compiler.agreement import close
from torchgb.compiler.graph import Mismatch, Unsupported, unsupported_if_failing
from torchgb.compiler.targets.torch_graph.module import flatten
from torchgb.compiler.targets.torch_graph.tracing import Trace, guard
from torchgb.core.tensors import Tensors

# In seconds: what fusing saves for each kernel and byte, and what compiling takes.
_SAVED_BY_KERNEL, _SAVED_BY_BYTE = 1.3e-6, 2.5e-13
_COMPILING, _COMPILING_KERNEL = 8.0, 0.02


def torch_graph(
    function: Callable[..., Tensors], *examples: Tensors, calls: int = 0
) -> Callable[..., Tensors]:
    """Return a pure function as a graph for inputs like the first example, and check it at all.

    All else that it reads is frozen. Where a guard fails, the function itself is called. The graph
    is fused if so many `calls` repay that.
    """
    held = [tensor.detach().clone() for tensor in examples[0]]
    with unsupported_if_failing():
        trace = Trace(lambda: function(*held), fused=not held[0].is_cpu)
    if trace.written or trace.draws:
        raise Unsupported("it draws, or changes a tensor that is not its own")
    own = {tensor.data_ptr() for tensor in held}
    with unsupported_if_failing():
        replay = Replay(trace, held[0].device, lambda tensor: tensor.data_ptr() not in own)
        replay.expect(calls)
        replay.tried()

    def call(*tensors: Tensor) -> Tensors:
        for target, tensor in zip(held, tensors, strict=True):
            target.copy_(tensor.detach())
        outputs = replay()
        if replay.guarded and not replay.holds:
            replay.holds.fill_(True)
            return function(*tensors)
        return tuple(output.clone() for output in outputs)

    if not all(close(call(*inputs), function(*inputs), trace.outside) for inputs in examples):
        raise Mismatch("its graph differs from it, as it does if it has hidden state")
    return call


class Replay:
    """Calling it repeats the function's effects, and returns results that the next call may reuse.

    Attributes:
        holds: Is cleared when a guard fails. That call had no effect. On a GPU the next ones have
            none either, until it is set again.
        guarded: Whether that can happen.
        form: "replayed", "captured" as a CUDA graph, or "fused" too.
        reason: Why a quicker form has failed, if one has.
    """

    def __init__(
        self,
        trace: Trace,
        device: torch.device,
        fixed: Callable[[Tensor], bool] = lambda _: False,
        fusable: bool = False,
    ) -> None:
        """`fixed` says which tensors stay as they are. If `fusable`, the CPU acts as a GPU."""
        self.reason: str | None = None
        self._trace, self._device, self._fixed = trace, device, fixed
        self.holds = torch.ones((), dtype=torch.bool, device=device)
        on_gpu = device.type == "cuda"
        if not (on_gpu or fusable):
            self._plainly()
            return
        # A CUDA graph has the host's numbers built in, so those are watched.
        written = set(map(id, trace.written))
        hosted = [x for x in trace.outside if x.is_cpu and id(x) not in written and not fixed(x)]
        self._hosted = [(x, x.detach().clone()) for x in hosted if on_gpu]
        frozen = {id(tensor) for tensor, _ in self._hosted}
        with _inert():
            self.flat = flatten(trace, lambda x: id(x) in frozen or fixed(x), self.holds)
            if not self.flat.devices <= {device}:
                self._plainly()
                self.reason = "it computes on another device too"
                return
            self._plain, self._fusable = False, True
            self.guarded = any(x.data_ptr() == self.holds.data_ptr() for x in self.flat.inputs)
            self._call, captured = self._captured(self.flat.module.forward)
        self.form = "captured" if captured else "replayed"

    def __call__(self) -> Tensors:
        return self._call()

    @property
    def plain(self) -> bool:
        """Whether the host tests each guard. Ask before a block of calls, unless all is fixed."""
        if self._hosted and not all(now.equal(then) for now, then in self._hosted):
            self._plainly()
        return self._plain

    def expect(self, calls: int) -> None:
        """Fuse the kernels, if that takes less time than it saves in so many calls."""
        flat = self.flat
        saved = calls * (_SAVED_BY_KERNEL * flat.kernels + _SAVED_BY_BYTE * flat.traffic)
        if (
            self._fusable
            and torch.version.cuda
            and saved > _COMPILING + _COMPILING_KERNEL * flat.kernels
        ):
            self.fuse()

    def fuse(self) -> bool:
        """Go on with torch's compiler, if it takes the whole graph and gets the same results."""
        self._fusable, flat = False, self.flat
        try:
            with _inert(), warnings.catch_warnings(action="ignore"):
                # With that option it draws by torch's own kernels, and so draws the same.
                fused = torch.compile(
                    flat.module.forward,
                    fullgraph=True,
                    dynamic=False,
                    options={"fallback_random": True},
                )
                if not close(self._tried(lambda: fused(*flat.inputs)), self.tried(), flat.inputs):
                    raise Mismatch("its results differ")
                self._call, self.form = self._captured(fused)[0], "fused"
        except Exception as error:  # It has many ways to fail, such as for want of a C compiler.
            self.reason = f"torch.compile failed ({type(error).__name__}: {error})"
        return self.form == "fused"

    def _plainly(self) -> None:
        with _inert():
            self.flat = flat = flatten(self._trace, self._fixed)
        self._fusable, self._hosted, self._plain, self.form = False, [], True, "replayed"
        self.guarded = any(node.target is guard for node in flat.module.graph.nodes)

        def call() -> Tensors:
            try:
                with _inert():
                    return flat.module.forward(*flat.inputs)
            except (IndexError, RuntimeError, Unsupported):  # The function may yet take them.
                self.holds.fill_(False)
                return self._trace.results

        self._call = call

    def tried(self) -> list[Tensor]:
        """Return a call's results, what it wrote and `holds`. The call is undone, draws and all."""
        _ = self.plain
        return self._tried(self)

    def _tried(self, call: Callable[[], Tensors]) -> list[Tensor]:
        with self._undone() as written:
            return [tensor.clone() for tensor in (*call(), *written)]

    @contextlib.contextmanager
    def _undone(self) -> Iterator[Sequence[Tensor]]:
        written = [tensor.detach() for tensor in (*self._trace.written, self.holds)]
        before = [tensor.clone() for tensor in written]
        try:
            with torch.random.fork_rng([self._device] if self._device.type == "cuda" else []):
                yield written
        finally:
            for tensor, old in zip(written, before, strict=True):
                tensor.copy_(old)

    def _captured(self, forward: Callable[..., Tensors]) -> tuple[Callable[[], Tensors], bool]:
        """Return a call of `forward`, and whether that is one of a CUDA graph."""
        inputs = self.flat.inputs

        def launch_each() -> Tensors:
            with _inert():
                return forward(*inputs)

        if not (torch.version.cuda and self._device.type == "cuda"):
            return launch_each, False
        with self._undone():
            forward(*inputs)  # Kernels are loaded and tuned at their first use.
            try:
                graph, outputs = _capture(launch_each, self._device)
            except RuntimeError as error:
                self.reason = f"it cannot be a CUDA graph ({error})"
                return launch_each, False

        def launch_all() -> Tensors:
            graph.replay()
            return outputs

        return launch_all, True


def _capture(call: Callable[[], Tensors], device: torch.device) -> tuple[Any, Tensors]:
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    generator = torch.cuda.default_generators[device.index]
    torch.cuda.synchronize(device)
    with torch.cuda.stream(stream), contextlib.ExitStack() as scope:
        scope.callback(torch.cuda.synchronize, device)
        if _waits(call):
            raise RuntimeError("an operation makes the host wait")
        sound = generator.clone_state()
        graph.capture_begin(capture_error_mode="thread_local")
        try:
            try:
                return graph, call()
            finally:
                graph.capture_end()
        except RuntimeError:  # The generator would go on taking itself for captured.
            generator.graphsafe_set_state(sound)
            raise


def _waits(call: Callable[[], Any]) -> bool:
    """Whether the host waits for the GPU during a call, which a CUDA graph cannot do."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(record=True, action="always") as seen:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            call()
        finally:
            torch.cuda.set_sync_debug_mode(before)
    return any("called a synchronizing" in str(warning.message) for warning in seen)


@contextlib.contextmanager
def _inert() -> Iterator[None]:
    """A graph has its casts, devices and gradients written out."""
    with torch.no_grad(), torch._C._DisableAutocast(), torch._C.DisableTorchFunction():
        yield
