"""Constants, such as quadrature points, that NumPy would otherwise compute for each table."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec

import jax
import numpy as np

from lsmjax.engine.arrays import Array

P = ParamSpec("P")

# In bytes: all that is kept, one result, and one argument.
_ROOM, _LARGEST, _LARGEST_ARGUMENT = 2**25, 2**22, 2**12
# What a small result counts for, which bounds their number.
_LEAST = 2**14


class _Store:
    """The results that were last used, within `_ROOM`."""

    def __init__(self) -> None:
        self._results: collections.OrderedDict[Hashable, np.ndarray] = collections.OrderedDict()
        self._lock, self.size = threading.Lock(), 0

    def get(self, key: Hashable) -> np.ndarray | None:
        with self._lock:
            if key in self._results:
                self._results.move_to_end(key)
            return self._results.get(key)

    def put(self, key: Hashable, result: np.ndarray) -> None:
        with self._lock:
            self.size += 0 if key in self._results else max(result.nbytes, _LEAST)
            self._results[key] = result
            while self.size > _ROOM:
                self.size -= max(self._results.popitem(last=False)[1].nbytes, _LEAST)


_store = _Store()


def remembered(function: Callable[P, Array]) -> Callable[P, Array]:
    """Keep a pure function's results at small NumPy arguments. They are read-only."""

    @functools.wraps(function)
    def either(*args: P.args, **kwargs: P.kwargs) -> Array:
        if kwargs or not all(map(_is_small, args)):
            return function(*args, **kwargs)
        key = function, *map(_hashable, args)
        if (result := _store.get(key)) is None:
            result = np.asarray(function(*args, **kwargs))
            result.flags.writeable = False
            if result.nbytes <= _LARGEST:
                _store.put(key, result)
        return result

    return either


def _is_small(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.nbytes <= _LARGEST_ARGUMENT
    return isinstance(value, Hashable) and not isinstance(value, jax.Array)


def _hashable(value: Any) -> Hashable:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype, value.shape, value.tobytes()
    return value
