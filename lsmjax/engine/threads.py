"""Sharing NumPy's work among threads, each with the caller's options and precision."""

import collections
import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from lsmjax.engine.precision import standard_promotion

T = TypeVar("T")
U = TypeVar("U")

# The most threads that share one job, however many cores there are.
_MAX_THREADS = 8

# True within work that is already shared, which must start no threads of its own.
_inside_worker = contextvars.ContextVar("inside_worker", default=False)


def thread_count() -> int:
    """Return how many threads share NumPy's work: one for each usable core, up to a limit."""
    if hasattr(os, "sched_getaffinity"):
        return min(len(os.sched_getaffinity(0)) or 1, _MAX_THREADS)
    return min(os.cpu_count() or 1, _MAX_THREADS)


def map_in_threads(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """Return `function(item)` for each item, in order, computed by several threads.

    Each thread has the calling thread's `lsm.options` and JAX precision.
    """
    if len(items) == 1 or _inside_worker.get():
        return [function(item) for item in items]

    context = contextvars.copy_context()
    context.run(_inside_worker.set, True)
    x64_enabled = jax.enable_x64.value
    queue = collections.deque(enumerate(items))
    results = {}

    # Threads take items from the queue themselves. Handing each item over would wake the calling
    # thread, which stalls them.
    def work_through_queue() -> None:
        with jax.enable_x64(x64_enabled), standard_promotion():
            try:
                for index, item in _drain(queue):
                    results[index] = function(item)
            finally:
                # After an error, this stops the other threads too.
                queue.clear()

    with ThreadPoolExecutor(thread_count()) as pool:
        workers = [
            pool.submit(context.copy().run, work_through_queue) for _ in range(thread_count() - 1)
        ]
        context.copy().run(work_through_queue)
        for worker in workers:
            worker.result()
    return [results[index] for index in range(len(items))]


def _drain(queue: collections.deque[T]) -> Iterator[T]:
    """Yield items from a queue that other threads also take from, until it is empty."""
    with contextlib.suppress(IndexError):
        while True:
            yield queue.popleft()
