"""Cutting long work into blocks that fit the memory budget, and running through them."""

import collections
import contextlib
import contextvars
import functools
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from lsmjax.engine.options import current
from lsmjax.engine.precision import usual_promotion

T = TypeVar("T")
U = TypeVar("U")

PROGRESS_DELAY = 3.0
_MOST_THREADS = 8
_threaded = contextvars.ContextVar("threaded", default=False)


def block_length(total: int, numbers_each: int, memory: float = math.inf) -> int:
    """The length of equal blocks of items that each need `numbers_each` floats.

    A block keeps within the option `memory`, and within any lower limit given.
    """
    most = max(1, int(min(current().memory, memory)) // (8 * max(1, numbers_each)))
    count = max(1, -(-total // most))
    return max(1, -(-total // count))


def spans(total: int, length: int) -> list[slice]:
    """Consecutive slices that cover `total` items."""
    return [slice(start, min(start + length, total)) for start in range(0, total, length)]


def thread_count() -> int:
    """How many threads share NumPy's work."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_THREADS)


def in_threads(function: Callable[[T], U], items: Sequence[T]) -> list[U]:
    """A function of each item, under this thread's options and precision."""
    if len(items) == 1 or _threaded.get():
        return [function(item) for item in items]
    context, x64 = contextvars.copy_context(), jax.enable_x64.value
    context.run(_threaded.set, True)
    waiting, results = collections.deque(enumerate(items)), {}

    # Threads help themselves: handing each item over would wake this one, which stalls them.
    def work() -> None:
        with jax.enable_x64(x64), usual_promotion():
            try:
                for index, item in _emptying(waiting):
                    results[index] = function(item)
            finally:
                waiting.clear()

    with ThreadPoolExecutor(thread_count()) as pool:
        others = [pool.submit(context.copy().run, work) for _ in range(thread_count() - 1)]
        context.copy().run(work)
        for other in others:
            other.result()
    return [results[index] for index in range(len(items))]


@functools.cache
def keep_freed_memory() -> None:
    """Spare each array the page faults of fresh memory, which can cost as much as its arithmetic.

    glibc keeps freed memory up to twice the largest array yet freed. This one is never touched.
    """
    np.empty(30 * 2**20, np.uint8)


def _emptying(queue: collections.deque[T]) -> Iterator[T]:
    with contextlib.suppress(IndexError):
        while True:
            yield queue.popleft()


@contextlib.contextmanager
def progress(total: int, description: str) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished work. The bar appears only after a few seconds."""
    start, done, lock = time.monotonic(), 0, threading.Lock()
    bar: Any = None

    def advance(count: int) -> None:
        nonlocal done, bar
        with lock:
            done += count
            if bar is not None:
                bar.update(count)
            elif current().progress and done < total and time.monotonic() - start > PROGRESS_DELAY:
                from tqdm import tqdm

                bar = tqdm(
                    total=total, initial=done, desc=description, unit_scale=True, leave=False
                )

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
