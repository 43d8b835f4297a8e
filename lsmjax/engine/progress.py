"""A progress bar that appears only once the work has proved to be slow."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from lsmjax.engine.options import current_options

# Work that ends within this many seconds shows no bar.
_DELAY_SECONDS = 3.0


@contextlib.contextmanager
def progress_bar(total: int, description: str) -> Iterator[Callable[[int], None]]:
    """Yield a function to call, from any thread, with the count of items that it just finished.

    The bar appears after a few seconds, unless the option `progress` is off.

    Args:
        total: The number of items in all.
        description: What the bar calls them.
    """
    start_time = time.monotonic()
    finished_count = 0
    lock = threading.Lock()
    bar: Any = None

    def advance(count: int) -> None:
        nonlocal finished_count, bar
        with lock:
            finished_count += count
            if bar is not None:
                bar.update(count)
                return
            is_slow = time.monotonic() - start_time > _DELAY_SECONDS
            if is_slow and finished_count < total and current_options().progress:
                from tqdm import tqdm

                bar = tqdm(
                    total=total,
                    initial=finished_count,
                    desc=description,
                    unit_scale=total >= 1000,
                    leave=False,
                )

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
