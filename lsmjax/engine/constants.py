"""A bounded cache of constants, such as quadrature points, that NumPy would otherwise recompute.

It is for pure functions of a few small arguments, whose results serve one table after another.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec

import jax
import numpy as np

from lsmjax.engine.arrays import Array
from lsmjax.engine.backend import after_fork

P = ParamSpec("P")

# The most that all the cached results may hold together.
_MAX_CACHE_BYTES = 2**25
# A larger result is not cached, as it would push out too many others.
_MAX_RESULT_BYTES = 2**22
# An argument's bytes are copied into the key, so a call with a larger array is not cached.
_MAX_ARGUMENT_BYTES = 2**12
# A small result counts as this large, which bounds the number of results.
_MIN_CHARGED_BYTES = 2**14


class _ArrayCache:
    """A thread-safe cache that drops the least recently used arrays when it is full.

    Attributes:
        charged_bytes: The size of the cached arrays, with each counted as at least a minimum.
    """

    def __init__(self) -> None:
        self._arrays: collections.OrderedDict[Hashable, np.ndarray] = collections.OrderedDict()
        self._lock = threading.Lock()
        self.charged_bytes = 0

    def get(self, key: Hashable) -> np.ndarray | None:
        """Return the array under a key, and mark it as just used. Return None if there is none."""
        with self._lock:
            if key in self._arrays:
                self._arrays.move_to_end(key)
            return self._arrays.get(key)

    def put(self, key: Hashable, array: np.ndarray) -> None:
        """Cache an array, and drop the least recently used ones until the rest fit."""
        with self._lock:
            if key not in self._arrays:
                self.charged_bytes += max(array.nbytes, _MIN_CHARGED_BYTES)
            self._arrays[key] = array
            while self.charged_bytes > _MAX_CACHE_BYTES:
                _, oldest = self._arrays.popitem(last=False)
                self.charged_bytes -= max(oldest.nbytes, _MIN_CHARGED_BYTES)


_cache = _ArrayCache()


def _renew_cache() -> None:
    """Give a forked process an empty cache, as another thread may have locked the parent's."""
    global _cache
    _cache = _ArrayCache()


after_fork(_renew_cache)


def cache_constants(function: Callable[P, Array]) -> Callable[P, Array]:
    """Decorate a pure function, so that its results at small NumPy arguments are cached.

    Those results are read-only. A call with a JAX array, a large array or a keyword goes straight
    to the function.
    """

    @functools.wraps(function)
    def cached(*args: P.args, **kwargs: P.kwargs) -> Array:
        if kwargs or not all(map(_can_be_key, args)):
            return function(*args, **kwargs)
        key = (function, *map(_as_key, args))
        result = _cache.get(key)
        if result is None:
            result = np.asarray(function(*args, **kwargs))
            result.flags.writeable = False
            if result.nbytes <= _MAX_RESULT_BYTES:
                _cache.put(key, result)
        return result

    return cached


def _can_be_key(argument: object) -> bool:
    if isinstance(argument, np.ndarray):
        return argument.nbytes <= _MAX_ARGUMENT_BYTES
    return isinstance(argument, Hashable) and not isinstance(argument, jax.Array)


def _as_key(argument: Any) -> Hashable:
    if isinstance(argument, np.ndarray | np.generic):
        return argument.dtype, argument.shape, argument.tobytes()
    return argument
