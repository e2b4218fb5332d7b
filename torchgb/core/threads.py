"""Threads for compiled functions that release the GIL."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

T = TypeVar("T")


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 2), thread_name_prefix="torchgb")


if hasattr(os, "register_at_fork"):  # A forked child, such as a DataLoader worker, has no threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def thread_map(task: Callable[[int], T], count: int) -> list[T]:
    """Return `[task(0), ..., task(count - 1)]`, on at most `torch.get_num_threads()` threads."""
    threads = max(1, min(count, torch.get_num_threads()))

    def share(thread: int) -> list[T]:
        return [task(i) for i in range(count * thread // threads, count * (thread + 1) // threads)]

    others = [_pool().submit(share, thread) for thread in range(1, threads)]
    try:
        results = share(0)
    finally:
        shares = [other.result() for other in others]
    return results + [result for results in shares for result in results]
