"""Threads for compiled functions that release the GIL, and the lock that the user's share."""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits

T = TypeVar("T")

#: Set while a sampler's threads are told to give up. Compiled code reads it by `simd.interrupted`.
INTERRUPTED = ctypes.c_bool(False)

_lent = threading.local()
_lock, _has_worked = threading.RLock(), False


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 2), thread_name_prefix="torchgb")


def _after_fork() -> None:
    """A forked child has none of its parent's threads. OpenMP would wait for them for ever."""
    global _lock
    _lock, INTERRUPTED.value = threading.RLock(), False
    _pool.cache_clear()
    if _has_worked:
        torch.set_num_threads(1)
        threadpool_limits(1, "openmp")  # scikit-learn has a copy of its own.


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """Let one thread in at a time. All share Pyro's handlers, and torch's streams and switches."""
    global _has_worked
    with _lock:
        _has_worked = True
        yield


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


def thread_map(task: Callable[[int], T], count: int, long: bool = False) -> list[T]:
    """Return `[task(0), ..., task(count - 1)]`, on at most `thread_count()` threads.

    Python handles a signal only between two native calls. So if a task may be `long`, the caller's
    thread just waits. After a signal, the tasks' compiled code finds `simd.interrupted()` true.
    """
    if getattr(_lent, "mapping", False):  # The threads are taken.
        return [task(i) for i in range(count)]
    threads, given_up = max(1, min(count, thread_count())), False

    def share(thread: int) -> list[T]:
        own = range(count * thread // threads, count * (thread + 1) // threads)
        _lent.mapping = threads > 1 or long
        try:
            return [task(i) for i in own if not given_up]
        finally:
            _lent.mapping = False

    others: list[Future] = []
    try:
        for thread in range(0 if long else 1, threads):
            others.append(_pool().submit(share, thread))
        results = [] if long else share(0)
        while long and wait(others, timeout=0.1).not_done:  # Windows sees no signal in a wait.
            pass
        return results + [result for other in others for result in other.result()]
    except BaseException:
        given_up = True
        _stop(others, long)
        raise


def _stop(running: list[Future], long: bool) -> None:
    """Wait until no task uses the caller's arrays. Only `long` tasks run under `exclusive`."""
    if long:
        INTERRUPTED.value = True
    while not all(future.done() for future in running):
        with contextlib.suppress(KeyboardInterrupt, SystemExit):
            wait(running)
    if long:
        INTERRUPTED.value = False
