"""Which implementation of an operator runs."""

import contextlib
import functools
import importlib.util
import os
import sys
import threading
import warnings
from collections.abc import Iterator

import torch
from torch.autograd import forward_ad

from torchgb.core import checks
from torchgb.core.errors import InputError

PATHS = ("auto", "reference", "cpu", "triton")

# Below these the fused CPU path loses: to the cost of a call, and to vectors left part empty.
_LEAST_WORK = 2**18
_LEAST_ROWS = 32

_TRITON_INSTALLED = importlib.util.find_spec("triton") is not None
_latest = threading.local()


def last_path() -> str | None:
    """Return the path of this thread's latest operator: "reference", "cpu" or "triton"."""
    return getattr(_latest, "path", None)


def record(path: str) -> None:
    """Note which path is running."""
    _latest.path = path


def choose(path: str, device: torch.device, rows: int, work: int) -> str:
    """Resolve `path` for `rows` rows per batch, and temporaries of `work` elements in all."""
    if checks.one_of("path", path, PATHS) == "reference" or _needs_plain_torch(path, device):
        return "reference"
    if path != "auto":
        _check_forced(path, device)
        return path
    if device.type == "cpu" and rows >= _LEAST_ROWS and work >= _LEAST_WORK:
        return "cpu"
    if device.type == "cuda" and _TRITON_INSTALLED:
        return "triton" if torch.compiler.is_compiling() or _triton_runs(device) else "reference"
    return "reference"


@contextlib.contextmanager
def plain_torch(fused: bool = False) -> Iterator[None]:
    """Let each step be seen: run no `torch.compile`, and unless `fused`, operators' references."""
    before, _latest.plain = getattr(_latest, "plain", False), not fused
    loaded = "torch._dynamo" in sys.modules  # If not, nothing is compiled, and loading is slow.
    try:
        with torch.compiler.set_stance("force_eager") if loaded else contextlib.nullcontext():
            yield
    finally:
        _latest.plain = before


def transformed() -> bool:
    """Whether a `torch.func` transform is running, so that tensors may be stand-ins."""
    return torch._C._are_functorch_transforms_active()


def _needs_plain_torch(path: str, device: torch.device) -> bool:
    """Whether the call is traced or transformed in a way that a fused operator has no rule for."""
    if torch.compiler.is_compiling():
        return transformed()
    if forward_ad._current_level >= 0 or torch.jit.is_tracing() or getattr(_latest, "plain", False):
        return True
    if not transformed():
        return False
    # Under vmap the shapes are one member's, and do not say whether fusing pays on the CPU.
    vmap = torch._C._functorch.TransformType.Vmap
    stack = torch._C._functorch.get_interpreter_stack()
    return (path == "auto" and device.type == "cpu") or any(layer.key() != vmap for layer in stack)


def _check_forced(path: str, device: torch.device) -> None:
    if path == "triton" and not _TRITON_INSTALLED:
        raise InputError("path='triton' needs Triton. Install it, or use path='auto'.")
    on_cpu = path == "cpu" or os.environ.get("TRITON_INTERPRET") == "1"
    if not ((device.type == "cpu" and on_cpu) or (device.type == "cuda" and path == "triton")):
        raise InputError(
            f"path={path!r} cannot run on tensors on {device}. Move them, or use path='auto'."
        )


@functools.cache
def _triton_runs(device: torch.device) -> bool:
    if torch.version.hip or torch.cuda.get_device_capability(device) < (8, 0):
        return False
    try:
        from triton.runtime import driver

        driver.active.get_current_target()  # Builds Triton's launcher, which needs a C compiler.
    except Exception as error:
        warnings.warn(f"Triton cannot run ({error}), so torchgb uses plain torch.", stacklevel=2)
        return False
    return True


def warn_of_failure(kernel: str, error: BaseException) -> None:
    """Say that a kernel has not compiled."""
    while error.__cause__:
        error = error.__cause__
    warnings.warn(
        f"The Triton kernel {kernel} did not compile ({type(error).__name__}: {str(error)[-200:]})"
        ", so torchgb uses plain torch for it. The results are the same, but come more slowly.",
        stacklevel=2,
    )


@contextlib.contextmanager
def probed() -> Iterator[None]:
    """Tell losses that only their dependence on the rows is being looked at."""
    _latest.probed = True
    try:
        yield
    finally:
        _latest.probed = False


def is_probed() -> bool:
    return not torch.compiler.is_compiling() and getattr(_latest, "probed", False)
