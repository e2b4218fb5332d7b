"""What a training loop does around IVON's steps without telling it."""

import functools
import importlib
import sys
import traceback
import weakref
from typing import Any

from torch.nn.utils import clip_grad

#: The optimisers whose `before_clipping` is called when one of torch's functions is about to clip.
_LISTENING: weakref.WeakSet = weakref.WeakSet()
_WRITES = {"_clip_grads_with_norm_": 1, "clip_grad_value_": 2}  # To each gradient, at most.
_LIGHTNINGS = ("lightning.pytorch", "pytorch_lightning")


def listen_for_clipping(optimiser: Any) -> None:
    """Torch has no hook for that. Its functions go on as before."""
    _LISTENING.add(optimiser)
    _wrap_grouping()


@functools.cache
def _wrap_grouping() -> None:
    """Both kinds of clipping group the gradients first, by whatever name they were imported."""
    module: Any = clip_grad
    group = module._group_tensors_by_device_and_dtype

    def telling(*args: Any, **kwargs: Any) -> Any:
        if writes := _WRITES.get(sys._getframe(1).f_code.co_name):
            for optimiser in list(_LISTENING):
                optimiser.before_clipping(args[0][0], writes)
        return group(*args, **kwargs)

    module._group_tensors_by_device_and_dtype = telling


def join_lightning(optimiser: Any) -> bool:
    """If a Lightning trainer is calling, let it run each batch at a draw from now on."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        name = frame.f_globals.get("__name__", "")
        package = next((own for own in _LIGHTNINGS if name == f"{own}.trainer.trainer"), None)
        if package and "self" in frame.f_locals:
            callbacks = frame.f_locals["self"].callbacks
            if any(getattr(callback, "ivon", None) is optimiser for callback in callbacks):
                return False
            callback = importlib.import_module(package).callbacks.LambdaCallback(
                on_train_batch_start=functools.partial(_call, optimiser.train),
                on_train_batch_end=functools.partial(_call, optimiser.eval),
                on_exception=functools.partial(_call, optimiser.eval),
            )
            callback.ivon = optimiser
            callbacks.insert(0, callback)  # A checkpoint's callback must find the mean.
            return True
    return False


def _call(method: Any, *_: Any) -> None:
    method()
