"""Threads for compiled functions that release the GIL."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

T = TypeVar("T")

_lent = threading.local()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 2), thread_name_prefix="torchgb")


if hasattr(os, "register_at_fork"):  # A forked child, such as a DataLoader worker, has no threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def thread_count() -> int:
    """Return the number of threads that the caller has given to torch."""
    return getattr(_lent, "count", 0) or torch.get_num_threads()


@contextlib.contextmanager
def torch_on_one_thread() -> Iterator[None]:
    """Leave the cores to `thread_map`. After an operation, torch's own threads spin for a while."""
    outer, own = getattr(_lent, "count", 0), torch.get_num_threads()
    _lent.count = outer or own
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _lent.count = outer
        torch.set_num_threads(own)


def thread_map(task: Callable[[int], T], count: int) -> list[T]:
    """Return `[task(0), ..., task(count - 1)]`, on at most `thread_count()` threads."""
    threads = max(1, min(count, thread_count()))

    def share(thread: int) -> list[T]:
        return [task(i) for i in range(count * thread // threads, count * (thread + 1) // threads)]

    others = [_pool().submit(share, thread) for thread in range(1, threads)]
    try:
        results = share(0)
    finally:
        shares = [other.result() for other in others]
    return results + [result for results in shares for result in results]
