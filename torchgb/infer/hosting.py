"""Take a small model from a GPU to the CPU, where a step costs less than launching its kernels."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch

from torchgb.core.placement import CPU, SMALL, placed
from torchgb.core.random import seeded
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.density.prepared import PreparedModel
from torchgb.infer.density.replay import log_factors, replay


def small_model_on_cpu(
    trace: Callable[[Sequence[Any]], Iterable[PreparedModel]],
    data: Sequence[Any],
    device: torch.device | None,
    backend: str | None,
    monitor: Monitor,
) -> list[Any] | None:
    """Return copies of the data on the CPU, if the fit should run there.

    Args:
        trace: Runs the model, or each of its stages, on such data.
        data: The model's arguments.
        device: Where those are.
        backend: The user's choice. "torch" keeps the fit where it is.
        monitor: Has the checkpoint, which goes on where it began, and the ranks, which must agree.
    """
    if device is None or device.type != "cuda" or backend == "torch":
        return None
    begun, copies = monitor.checkpoint.facts.get("device"), None
    size = sum(part.numel() for part in data if isinstance(part, torch.Tensor))
    if begun != "cuda" and size <= SMALL:
        # A model that holds tensors of its own on the GPU fails on the copies.
        with contextlib.suppress(Exception), seeded(0, device), torch.no_grad():
            # A pyro.param stays for good on the device of the run that first meets it.
            if all(not model.parameters and model.size <= 16 * SMALL for model in trace(data)):
                with torch.enable_grad():
                    moved = [placed(part, CPU, None) for part in data]
                copies = moved if all(map(_on_host, trace(moved))) else None
    return copies if all(monitor.ranks.gather(copies is not None)) else None


def _on_host(model: PreparedModel) -> bool:
    tensors = [*model.values.values(), *log_factors(replay(model, model.values)).values()]
    return all(tensor.is_cpu for tensor in tensors)
