"""The processes that make one call together, under `torchrun`.

All ranks run the same steps on the same shared state. They split only the costly part of a step,
and exchange its results. So any rank holds all that a checkpoint needs.
"""

import atexit
import contextlib
import functools
import importlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchgb.core.errors import FitWarning, InputError, RankLost
from torchgb.core.runtime import states
from torchgb.core.runtime.threads import thread_map

T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """This process's place among the others. Alone, every exchange returns what it is given."""

    rank: int = 0
    size: int = 1
    sharded: bool = False  # Whether each rank has rows of its own, or else all have the same.
    host: Any = None  # The group for what is not on a GPU.
    empty: bool = False  # Whether this rank's shard has no rows.

    def share(self, count: int, rank: int | None = None) -> range:
        """Return which of `count` things are this rank's, or another's."""
        rank = self.rank if rank is None else rank
        return range(count * rank // self.size, count * (rank + 1) // self.size)

    def gather(self, value: T) -> list[T]:
        """Return every rank's value. Tensors in it must be on the CPU."""
        values: list[Any] = [value] * self.size
        if self.size > 1:
            with _exchange():
                dist.all_gather_object(values, value, self.host)
        return values

    def first(self, value: T, rank: int = 0) -> T:
        """Return the value that `rank` gives."""
        values = [value]
        if self.size > 1:
            with _exchange():
                dist.broadcast_object_list(values, rank, self.host)
        return values[0]

    def align(self, live: Any, device: torch.device) -> None:
        """Give live objects the state that they have on rank 0."""
        if self.size > 1:
            tensors: list[Tensor] = []
            packed, tensors = self.first((states.pack(states.state_of(live), tensors), tensors))
            states.restore(live, states.unpack(packed, tensors, device))

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks if the block refuses its input on any. It must exchange nothing."""
        if self.size == 1:
            yield
            return
        fault = None
        try:
            yield
        except (InputError, OSError) as error:
            fault = error
        for rank, message in enumerate(self.gather(fault and str(fault))):
            if message is not None:
                raise InputError(f"Rank {rank}: {message}") from fault

    def sum(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Add each tensor up over the ranks, in float64 and in one exchange."""
        if self.size == 1:
            return tensors
        flat = torch.cat([tensor.detach().flatten().double() for tensor in tensors])
        with _exchange():
            dist.all_reduce(flat, group=self._group(flat))
        parts = flat.split([tensor.numel() for tensor in tensors])
        return tuple(p.view(t.shape).to(t.dtype) for p, t in zip(parts, tensors, strict=True))

    def mean(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Average each tensor over the ranks."""
        return tensors if self.size == 1 else self.sum(*(t / self.size for t in tensors))

    def split(self, function: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> Any:
        """Return `function(*inputs)`, with each rank working on its share of their first axis."""
        count = len(inputs[0])
        if self.size == 1 or count < self.size:
            return function(*inputs)
        own = self.share(count)
        outputs = function(*(tensor[own.start : own.stop] for tensor in inputs))
        widths = [output[0].numel() for output in outputs]
        sent = outputs[0].new_zeros(-(-count // self.size), sum(widths), dtype=torch.float64)
        for place, output in zip(sent[: len(own)].split(widths, 1), outputs, strict=True):
            place.copy_(output.reshape(place.shape))
        received = [torch.empty_like(sent) for _ in range(self.size)]
        with _exchange():
            dist.all_gather(received, sent, self._group(sent))
        whole = torch.cat([part[: len(self.share(count, r))] for r, part in enumerate(received)])
        return tuple(
            part.reshape(count, *output.shape[1:]).to(output.dtype).contiguous()
            for part, output in zip(whole.split(widths, 1), outputs, strict=True)
        )

    def map(self, task: Callable[[int], T], count: int, moved: Sequence[Any] = ()) -> list[T]:
        """Run tasks on the ranks' threads. Task i may change the arrays of the live `moved[i]`."""
        own = self.share(count)
        results = thread_map(lambda at: task(own[at]), len(own))
        if self.size == 1:
            return results
        gathered = self.gather((results, [states.state_of(moved[i]) for i in own if moved]))
        for rank, (_, theirs) in enumerate(gathered):
            if moved and rank != self.rank:
                states.restore([moved[i] for i in self.share(count, rank)], theirs)
        return [result for results, _ in gathered for result in results]

    def _group(self, tensor: Tensor) -> Any:
        return self.host if tensor.is_cpu else None


ALONE = Ranks()


def join(distributed: Any, shards: bool = False) -> Ranks:
    """Read a `distributed=` argument. `shards` says whether the caller can reduce over those."""
    if isinstance(distributed, Ranks):
        return distributed
    if not isinstance(distributed, bool) and not (shards and distributed == "shards"):
        raise InputError(
            f"distributed is {distributed!r}. Pass True if all ranks have the same data"
            + (", or 'shards' if each has rows of its own." if shards else ". This needs them all.")
        )
    if not distributed or not (dist.is_available() and (dist.is_initialized() or _start())):
        return ALONE
    if dist.get_world_size() == 1:
        return ALONE
    host = _host_group(dist.group.WORLD)
    return Ranks(dist.get_rank(), dist.get_world_size(), distributed == "shards", host)


def under_torchrun() -> bool:
    """Whether `torchrun`, or a launcher like it, started this process."""
    return {"RANK", "WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys()


def warn_of_copies(what: str) -> None:
    """Say that shards are no shards."""
    message = f"{what} on every rank, and each copy is counted. For copies, pass distributed=True."
    warnings.warn(message, FitWarning, stacklevel=2)


def _start() -> bool:
    """Make the default process group, if `torchrun` started this process."""
    if not under_torchrun():
        return False
    # Optimisers load this module, which keeps for good any group that exists by then. That group's
    # threads would outlive the interpreter, and can abort a job as it exits.
    importlib.import_module("torch.distributed.nn")
    gpus = torch.cuda.device_count()
    if gpus:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % gpus)
    with _exchange():
        dist.init_process_group("cpu:gloo,cuda:nccl" if gpus else "gloo")
    atexit.register(_stop)
    return True


def _stop() -> None:
    _host_group.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()


@functools.lru_cache(1)
def _host_group(world: Any) -> Any:
    """Return a gloo group of all ranks, having checked once that they will round alike."""
    host = None if "gloo" in dist.get_backend(world) else dist.new_group(backend="gloo")
    gpu = torch.cuda.get_device_name() if torch.cuda.is_initialized() else "no GPU"
    own = f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads, {gpu}"
    kinds = set(Ranks(0, dist.get_world_size(), host=host).gather(f"{torch.__version__}, {own}"))
    if len(kinds) > 1 and not dist.get_rank():
        warnings.warn(
            f"The ranks differ ({'; '.join(sorted(kinds))}). If they round differently they can "
            "fall out of step, and the job then fails. Use one kind of machine.",
            FitWarning,
            stacklevel=4,
        )
    return host


@contextlib.contextmanager
def _exchange() -> Iterator[None]:
    try:
        with torch.inference_mode(False):
            yield
    except RuntimeError as error:
        raise RankLost(
            "Another rank has stopped, or cannot be reached. Look at its output, and start the job "
            "again. With a checkpoint it goes on where it was."
        ) from error
